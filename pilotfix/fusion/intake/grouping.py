"""Which measurements belong to the same pilot (docs/fusion.md, "Pilots and time")."""

import heapq
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pilotfix.core.time import NS_PER_S, PS_PER_NS
from pilotfix.files.digits import Entry

_WIDEST_WINDOW_NS = 50_000_000
_MARGIN_NS = 2_000_000
_MOST_OPEN = 256  # pilots for each user, should nobody call `close_before`
_STEP_BACK_NS = 2 * NS_PER_S


@dataclass(slots=True)
class HeardPilot:
    """One pilot of one user, as the nodes heard it."""

    user: str
    first_ns: int  # the earliest and the latest `order_ns`
    last_ns: int
    by_node: dict[str, Entry]
    closed: bool = False


@dataclass(slots=True)
class _Queue:
    window_ns: int  # measurements of one pilot lie no further apart
    open: list[HeardPilot] = field(default_factory=list)  # oldest first
    closed: HeardPilot | None = None  # the latest
    late_since_ns: int | None = None


def _window_ns(period_ps: int | None) -> int:
    if period_ps is None:
        return _WIDEST_WINDOW_NS
    return min(_WIDEST_WINDOW_NS, period_ps // PS_PER_NS // 2)


class Grouper:
    """Collects measurements, in any order, and gives out each user's pilots in order of time."""

    def __init__(self, periods_ps: Mapping[str, int | None], nodes: int) -> None:
        """Give each user's period, or None for one whose pilots may come at any time."""
        self.dropped = 0  # late or repeated
        self._nodes = nodes
        self._queues = {user: _Queue(_window_ns(each)) for user, each in periods_ps.items()}
        self._window_ns = max(queue.window_ns for queue in self._queues.values())
        self._spread_ns = float(self._window_ns)  # how far host times have lately disagreed
        self._by_time: list[tuple[int, int, HeardPilot]] = []  # a heap
        self._serial = itertools.count()

    def add(self, measurements: Iterable[Entry], in_order: bool = False) -> list[HeardPilot]:
        """Returns the pilots that are now complete, because every node has reported. If no later
        measurement will precede these, so are the pilots that they are past."""
        pilots, by_time = [], self._by_time
        for each in measurements:
            queue, time_ns = self._queues[each.user], each.order_ns
            if in_order and by_time and by_time[0][0] < time_ns - self._window_ns:
                pilots += self.close_before(time_ns - self._window_ns)
            if not self._join(queue, each, time_ns):
                self.dropped += 1
                continue
            while queue.open and (
                len(queue.open[0].by_node) == self._nodes or len(queue.open) > _MOST_OPEN
            ):
                pilots += self._close_through(queue.open[0])
        return pilots

    def close_before(self, order_ns: float) -> list[HeardPilot]:
        """The pilots whose first measurement came before this time."""
        pilots = []
        while self._by_time and self._by_time[0][0] < order_ns:
            pilots += self._close_through(heapq.heappop(self._by_time)[2])
        return pilots

    def close_likely_complete(self, order_ns: int) -> list[HeardPilot]:
        """As `close_before`, leaving time for the nodes whose host clocks run ahead."""
        return self.close_before(order_ns - min(int(self._spread_ns) + _MARGIN_NS, self._window_ns))

    def _join(self, queue: _Queue, new: Entry, time_ns: int) -> bool:
        """Put a measurement into its pilot. False if it is late or repeated."""
        window_ns = 0 if new.epoch is None else queue.window_ns  # shared labels are exact
        if queue.closed is None or time_ns > queue.closed.first_ns + window_ns:
            queue.late_since_ns = None
        elif self._is_late(queue, queue.closed, new, time_ns):
            return False
        pilot, nearest_ns, node = None, window_ns + 1, new.node
        for other in reversed(queue.open):
            after_ns, before_ns = time_ns - other.first_ns, other.last_ns - time_ns
            if after_ns > 2 * window_ns:
                break
            if (known := other.by_node.get(node)) is None:
                if after_ns < nearest_ns and before_ns < nearest_ns:
                    pilot, nearest_ns = other, after_ns if after_ns > before_ns else before_ns
            elif known.time_ps == new.time_ps and known.epoch == new.epoch:
                return False
        if pilot is None:
            pilot = self._open(queue, new.user, time_ns)
        elif time_ns < pilot.first_ns:
            pilot.first_ns = time_ns
        elif time_ns > pilot.last_ns:
            pilot.last_ns = time_ns
        pilot.by_node[node] = new
        return True

    def _is_late(self, queue: _Queue, closed: HeardPilot, new: Entry, time_ns: int) -> bool:
        known = closed.by_node.get(new.node)
        if time_ns > closed.first_ns:
            if known is not None and known.time_ps != new.time_ps:
                return False  # the next of a quick run of pilots
            self._spread_ns = max(self._spread_ns, time_ns - closed.first_ns)
        if queue.late_since_ns is None:
            queue.late_since_ns = time_ns
        # Seconds of nothing but very late measurements: the host clocks have been set back.
        if queue.late_since_ns + _STEP_BACK_NS < time_ns < closed.first_ns - 5 * _STEP_BACK_NS:
            queue.closed = None
        return queue.closed is not None

    def _open(self, queue: _Queue, user: str, time_ns: int) -> HeardPilot:
        pilot = HeardPilot(user, time_ns, time_ns, {})
        queue.open.append(pilot)
        if len(queue.open) > 1 and queue.open[-2].first_ns > time_ns:
            queue.open.sort(key=lambda each: each.first_ns)
        while self._by_time and self._by_time[0][2].closed:
            heapq.heappop(self._by_time)
        heapq.heappush(self._by_time, (time_ns, next(self._serial), pilot))
        return pilot

    def _close_through(self, last: HeardPilot) -> list[HeardPilot]:
        """Close this pilot and the user's earlier ones."""
        queue, pilots = self._queues[last.user], []
        while not last.closed:
            queue.closed = pilot = queue.open.pop(0)
            pilot.closed = True
            pilots.append(pilot)
            self._spread_ns = max(0.95 * self._spread_ns, pilot.last_ns - pilot.first_ns)
        return pilots
