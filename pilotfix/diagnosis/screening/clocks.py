"""The radios' clocks and the users' schedules, as the arrivals show them."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event
from pilotfix.core.time import PS_PER_NS, PS_PER_S, wrap_ps
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.fitting.history import ByUser, Pilot, spread
from pilotfix.files.digits import Entry
from pilotfix.session import Session

_PILOTS = 30  # of a user
_MOST_SKEW = 500e-6  # between any two crystals
_DETOUR_M = 100.0  # by which echoes can change a difference of arrivals
_STEADY = 0.8  # the share of its steps that a drift takes in one direction
_JITTER_S = 0.5e-6  # neither an echo nor a crystal moves most pilots by as much
_LABEL_ERROR_PS = PS_PER_S // 50
_TICKS_HZ = np.array([128 * 499.2e6, 1e12, 1e9, 1e6])  # of UWB's counters, and of plain ones


def free_clocks(session: Session, pilots: ByUser) -> Event | None:
    """Whether clocks that should be locked drift steadily, and further than a walk explains."""
    if session.fusion.clocks == "free-running":
        return None
    period_ps, drifts = session.waveform and session.waveform.period_ps, {}
    for user, every in pilots.items():
        some, reference = spread(every, _PILOTS), next(iter(every[-1].by_node))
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


def schedules(session: Session, pilots: ByUser) -> Iterator[Event]:
    """The periodic users whose pilots do not come once a period."""
    for user, every in pilots.items():
        if session.users[user].clock != "periodic":
            continue
        latest, period_ps = every[-_PILOTS:], session.period_ps(user)
        steps_ps = [
            new.time_ps - old.time_ps
            for before, after in pairwise(latest)
            for node, new in after.by_node.items()
            if (old := before.by_node.get(node)) and old.epoch == new.epoch is not None
        ]
        counts = np.divide(steps_ps, period_ps or 1)
        timed = period_ps and len(steps_ps) >= _PILOTS / 3
        found = f"Its pilots are found {np.median(steps_ps or 0) / PS_PER_S:.6g} s apart"
        # A wrong period makes every step too long or too short, and jitter some of each.
        offs = counts - counts.round()
        if timed and abs(np.median(offs)) > max(
            np.median(_MOST_SKEW * counts), np.median(abs(offs)) / 2
        ):
            cure = f"Correct waveform.period_s, or set users.{user}.clock to per-pilot."
            yield Event(user, "period", f"{found}, which fits no whole periods. {cure}", "problem")
        elif (jitter_s := _jitter_s(latest, period_ps)) > _JITTER_S:
            text = (
                f"Its sending times are irregular, with a jitter of {jitter_s * 1e6:.3g} µs at "
                f"all nodes alike, as if timed in software. Set users.{user}.clock to per-pilot."
            )
            yield Event(user, "period", text, "problem")
        elif timed and np.median(counts) > 2.5:
            cure = (
                "Unless the recording leaves them out, check waveform.period_s, or try "
                "receiver.search_share: 1 for weak pilots."
            )
            yield Event(user, "few-pilots", f"{found}, so most are missed. {cure}")


def _jitter_s(pilots: list[Pilot], period_ps: int | None) -> float:
    """The sigma of each pilot's time about its neighbours', if the nodes agree on it; else 0."""
    shared, own = [], []
    for three in zip(pilots, pilots[1:], pilots[2:], strict=False):
        nodes = [node for node in three[0].by_node if all(node in p.by_node for p in three)][:3]
        misses = [_off_line_ps([p.by_node[node] for p in three], period_ps) for node in nodes]
        if known := [each for each in misses if each is not None]:
            shared.append(min(map(abs, known)))
            own.append(max(known) - min(known))
    if len(shared) < _PILOTS / 3 or np.median(own) > np.median(shared) / 3:
        return 0.0
    return float(np.median(shared)) / 0.6745 / math.sqrt(1.5) / PS_PER_S


def _off_line_ps(three: Sequence[Entry], period_ps: int | None) -> float | None:
    """By how much the middle one arrives off the line through the others, where the fusion expects
    a steady clock."""
    first, middle, last = three
    if first.toa_ps is None or middle.toa_ps is None or last.toa_ps is None:
        return None
    span_ps, part_ps = last.time_ps - first.time_ps, middle.time_ps - first.time_ps
    if first.epoch != last.epoch or not 0 < span_ps < 4 * PS_PER_S:
        return None
    early, late = middle.toa_ps - first.toa_ps, last.toa_ps - middle.toa_ps
    if period_ps:
        early, late = wrap_ps(early, period_ps), wrap_ps(late, period_ps)
    elif first.epoch is not None or early + late > span_ps / 2:  # timestamps keep no schedule
        return None
    return early - (early + late) * part_ps / span_ps


class Wraps:
    """Finds timestamps in a log that fall back again and again by one amount."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[int, int, bool]] = {}  # by node: label, ToA, and if in pace
        self._falls: list[tuple[int, int]] = []  # label and size

    def note(self, measurements: Sequence[Entry]) -> None:
        for each in measurements if measurements[0].epoch is None else ():
            if each.toa_ps is None:
                continue
            label_ps, toa_ps, paced = self._last.get(each.node, (each.time_ps, each.toa_ps, False))
            elapsed_ps = each.time_ps - label_ps
            fall_ps = elapsed_ps - (each.toa_ps - toa_ps)
            if paced and each.toa_ps < toa_ps and fall_ps > 2 * _LABEL_ERROR_PS:
                self._falls = [*self._falls[-_PILOTS:], (each.time_ps, fall_ps)]
            paced = abs(fall_ps) < elapsed_ps / 2 or (paced and not elapsed_ps)
            self._last[each.node] = each.time_ps, each.toa_ps, paced

    def found(self, session: Session) -> Event | None:
        """If all nodes wrap at one pilot, the fusion takes it for a step of the user's clock."""
        sizes_ps = sorted(size for _, size in self._falls)
        if not sizes_ps or (session.waveform and session.waveform.period_ps):
            return None
        size_ps = sizes_ps[len(sizes_ps) // 2]
        labels = [label for label, size in self._falls if abs(size - size_ps) < _LABEL_ERROR_PS]
        if len(labels) < max(2, 0.7 * len(sizes_ps)) or len(set(labels)) < 0.6 * len(labels):
            return None
        amount, counter = f"about {size_ps / PS_PER_S:.3f} s", ""
        bits = np.log2(size_ps / PS_PER_S * _TICKS_HZ).round()
        exact_ps = 2**bits / _TICKS_HZ * PS_PER_S
        k = abs(exact_ps - size_ps).argmin()
        if abs(exact_ps[k] - size_ps) < min(_LABEL_ERROR_PS, 2e-3 * size_ps):
            amount = f"{exact_ps[k] / PS_PER_NS:.3f} ns"
            counter = f", as {bits[k]:.0f} bits do at {_TICKS_HZ[k] / 1e6:.6g} MHz"
        text = (
            f"The log's toa_ns wraps every {size_ps / PS_PER_S:.3g} s{counter}, and each wrap "
            f"costs a node its clock. Unwrap it: add {amount} for each wrap so far."
        )
        return Event(WHOLE, "wrap", text, "problem")
