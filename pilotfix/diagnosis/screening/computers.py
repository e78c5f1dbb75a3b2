"""The computers' clocks, by which pilots are matched between nodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.diagnosis.fitting.history import ByUser, spread
from pilotfix.files.digits import Entry
from pilotfix.session import Session

NTP_CURE = "Synchronise the computers with NTP, or correct core:datetime or start_time."

_NTP_S = 0.01  # computers that are synchronised agree at least this well
_GAP_S = 20.0  # between two nodes' hearing a user
_PILOTS = 30  # of a user


def host_gaps_s(session: Session, pilots: ByUser) -> dict[str, float]:
    """The nodes whose computers stamp the same pilot otherwise than most, and by how much."""
    period_s = (session.waveform and session.waveform.period_s) or 0.1
    reference = session.fusion.reference or next(iter(session.nodes))
    gaps: dict[str, list[float]] = {}
    for pilot in (pilot for each in pilots.values() for pilot in spread(each, _PILOTS)):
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


class Spans:
    """Finds the nodes that heard their pilots at another time than all others: a time zone."""

    def __init__(self) -> None:
        self._spans_ns: dict[str, list[int]] = {}  # first and last

    def note(self, measurements: Sequence[Entry]) -> None:
        for each in measurements:
            if each.host_time_ns is not None:
                self._spans_ns.setdefault(each.node, [each.host_time_ns] * 2)[1] = each.host_time_ns

    def disjoint(self) -> Iterator[Event]:
        spans = self._spans_ns
        overlaps = {
            node: sum(first <= end and start <= last for start, end in spans.values())
            for node, (first, last) in spans.items()
        }
        usual = max(overlaps, key=overlaps.__getitem__, default="")
        for node, (first, last) in spans.items():
            # Along a street, nodes hear a user one after another.
            others = [span for name, span in spans.items() if name != node]
            gap_ns = min((max(start - last, first - end) for start, end in others), default=0)
            alone = gap_ns > _GAP_S * NS_PER_S or overlaps[usual] == len(others) > 1
            if overlaps[node] == 1 and node != usual and alone:
                later_s = (first - spans[usual][0]) / NS_PER_S
                text = (
                    f"It shares no pilot with another node: its first is {abs(later_s):.1f} s "
                    f"{'after' if later_s > 0 else 'before'} that of {usual}. Check that the "
                    f"recording is of this run, and its computer's clock and time zone. {NTP_CURE}"
                )
                yield Event(node, "computer-clock", text, "problem")
