"""Mistakes about time: the computers' clocks, and the kind of clocks that the radios have."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Measurement
from pilotfix.core.time import NS_PER_S, PS_PER_S, wrap_ps
from pilotfix.diagnosis.causes.cause import FREE_NUMBER, MISTAKE, WHOLE, Cause
from pilotfix.diagnosis.inquiry.history import Heard
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.trial import Bench, Fit
from pilotfix.session import Session

NTP_CURE = "Synchronise the computers with NTP, or correct core:datetime or start_time."

_NTP_S = 0.01  # computers that are synchronised agree at least this well
_LOOKS = 30  # pilots of a user
_MOST_SKEW = 500e-6  # between any two crystals
_DETOUR_M = 100.0  # by which echoes can change a difference of arrivals
_STEADY = 0.8  # the share of its steps that a drift takes in one direction


def host_gaps_s(session: Session, pilots: dict[str, list[Heard]]) -> dict[str, float]:
    """The nodes whose computers stamp the same pilot otherwise than most, and by how much."""
    period_s = (session.waveform and session.waveform.period_s) or 0.1
    reference = session.fusion.reference or next(iter(session.nodes))
    gaps: dict[str, list[float]] = {}
    for pilot in (pilot for each in pilots.values() for pilot in _some(each)):
        times = {n: m.host_time_ns for n, m in pilot.by_node.items() if m.host_time_ns is not None}
        if len(times) > 2 or (len(times) == 2 and reference in times):
            usual_ns = (
                sorted(times.values())[len(times) // 2] if len(times) > 2 else times[reference]
            )
            for node, time_ns in times.items():
                gaps.setdefault(node, []).append((time_ns - usual_ns) / NS_PER_S)
    medians = {node: float(np.median(each)) for node, each in gaps.items() if len(each) > 4}
    return {node: gap for node, gap in medians.items() if abs(gap) > max(period_s / 4, _NTP_S)}


def host_event(node: str, ahead_s: float, exact: bool) -> Event:
    amount = f"{abs(ahead_s) * 1e3:.0f} ms" if abs(ahead_s) < 10 else f"{abs(ahead_s):.0f} s"
    text = (
        f"Its computer's clock is {amount} {'ahead of' if ahead_s > 0 else 'behind'} the others'"
        f"{'' if exact else ', give or take whole periods'}, and tells which pilot is which. "
        f"{NTP_CURE}"
    )
    return Event(node, "computer-clock", text, "problem")


class Company:
    """Finds the nodes that heard their pilots at another time than all others: a time zone."""

    def __init__(self) -> None:
        self._spans_ns: dict[str, list[int]] = {}  # first and last

    def note(self, measurements: Sequence[Measurement]) -> None:
        for each in measurements:
            if each.host_time_ns is not None:
                self._spans_ns.setdefault(each.node, [each.host_time_ns] * 2)[1] = each.host_time_ns

    def strangers(self) -> Iterator[Event]:
        spans = self._spans_ns
        company = {
            node: sum(first <= end and start <= last for start, end in spans.values())
            for node, (first, last) in spans.items()
        }
        usual = max(company, key=company.__getitem__, default="")
        for node, (first, _) in spans.items():
            if company[node] == 1 and node != usual:
                later_s = (first - spans[usual][0]) / NS_PER_S
                text = (
                    f"It shares no pilot with another node: its first is {abs(later_s):.1f} s "
                    f"{'after' if later_s > 0 else 'before'} that of {usual}. Check that the "
                    f"recording is of this run, and its computer's clock and time zone. {NTP_CURE}"
                )
                yield Event(node, "computer-clock", text, "problem")


def of_computer(bench: Bench, setup: Setup, name: str, gap_s: float) -> Iterator[Cause]:
    """Its pilots are taken for those of some periods later."""
    waveform, times_s = bench.session.waveform, [row.time_s for row in bench.evidence.rows]
    if not (period_s := waveform and waveform.period_s):
        return
    reach_s = max(np.ptp(times_s) / 4, 2 * period_s)

    def led(*leads_s: float) -> list[Setup]:
        periods = {round(each / period_s) for each in leads_s if abs(each) <= reach_s} - {0}
        return [setup.with_node(name, lead_s=count * period_s) for count in sorted(periods)]

    def improve(fit: Fit) -> list[Setup]:
        return led(*(fit.setup.nodes[name].lead_s + period_s * np.array([-3, -1, 1, 3])))

    def describe(fit: Fit) -> str:
        return host_event(name, fit.setup.nodes[name].lead_s + gap_s, True).text

    starts = led(*np.outer([-1, 1], [period_s, 2 * period_s, 0.5, 1, 2, 4]).ravel())
    surprise = 0.0 if gap_s else MISTAKE + FREE_NUMBER
    yield Cause(name, "computer-clock", surprise, starts, describe, improve)


def of_offsets(bench: Bench, setup: Setup) -> Iterator[Cause]:
    def describe(fit: Fit) -> str:
        spread_ns = np.ptp(fit.geometry.poses[:, 4]) / SPEED_OF_LIGHT * 1e9
        return (
            f"The nodes' clocks are up to {spread_ns:.0f} ns apart, so they are not synchronized. "
            "Set fusion.clocks to phase-locked."
        )

    if bench.evidence.synchronized and setup.tied:
        yield Cause(WHOLE, "clock-kind", MISTAKE, [replace(setup, tied=False)], describe)


def free_clocks(session: Session, pilots: dict[str, list[Heard]]) -> Event | None:
    """Whether clocks that should be locked drift steadily, and further than a walk explains."""
    if session.fusion.clocks == "free-running":
        return None
    period_ps, drifts = session.waveform and session.waveform.period_ps, {}
    for user, every in pilots.items():
        some, reference = _some(every), next(iter(every[-1].by_node))
        for node in every[-1].by_node.keys() - {reference}:
            pairs = [(p, p.by_node.get(node), p.by_node.get(reference)) for p in some]
            series = [
                (p.time_s, (a.epoch, b.epoch), a.toa_ps - b.toa_ps)
                for p, a, b in pairs
                if a and b and a.toa_ps is not None and b.toa_ps is not None
            ]
            rates = [
                (wrap_ps(new - old, period_ps) if period_ps else new - old)
                / PS_PER_S
                / (now - then)
                for (then, before, old), (now, after, new) in pairwise(series)
                if before == after and now > then
            ]
            if len(rates) < 8 or abs(np.mean(np.sign(rates))) < 2 * _STEADY - 1:
                continue
            skew = float(np.median(rates))
            apart_m = math.dist(session.nodes[node].position_m, session.nodes[reference].position_m)
            walk_m = 0.0 if session.users[user].position_m else 2 * apart_m + _DETOUR_M
            drift_m = abs(skew) * (series[-1][0] - series[0][0]) * SPEED_OF_LIGHT
            if drift_m > walk_m + _DETOUR_M / 10:
                drifts[node] = f"{node} drifts by {skew * 1e6:+.3g} ppm against {reference}"
    if not drifts:
        return None
    text = (
        f"The clocks are not {session.fusion.clocks}: {', '.join(sorted(drifts.values())[:4])}. "
        "Set fusion.clocks to free-running, or check that every radio takes the shared reference."
    )
    return Event(WHOLE, "clock-kind", text, "problem")


def periods(session: Session, pilots: dict[str, list[Heard]]) -> Iterator[Event]:
    """The periodic users whose pilots do not come once a period."""
    period_ps = session.waveform and session.waveform.period_ps
    for user, every in pilots.items() if period_ps else ():
        steps_ps = [
            new.time_ps - old.time_ps
            for before, after in pairwise(every[-_LOOKS:])
            for node, new in after.by_node.items()
            if (old := before.by_node.get(node))
            and old.epoch == new.epoch
            and new.epoch is not None
        ]
        if len(steps_ps) < _LOOKS / 3 or session.users[user].clock != "periodic":
            continue
        counts = np.divide(steps_ps, period_ps or 1)
        found = f"Its pilots are found {np.median(steps_ps) / PS_PER_S:.6g} s apart"
        if np.median(abs(counts - counts.round()) - _MOST_SKEW * counts) > 0:
            cure = f"Correct waveform.period_s, or set users.{user}.clock to per-pilot."
            yield Event(user, "period", f"{found}, which fits no whole periods. {cure}", "problem")
        elif np.median(counts) > 2.5:
            cure = (
                "Unless the recording leaves them out, check waveform.period_s, or try "
                "receiver.search_share: 1 for weak pilots."
            )
            yield Event(user, "few-pilots", f"{found}, so most are missed. {cure}")


def _some(pilots: list[Heard]) -> list[Heard]:
    return pilots[:: max(len(pilots) // _LOOKS, 1)]
