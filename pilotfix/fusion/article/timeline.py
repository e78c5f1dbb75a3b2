"""When a pilot was heard, by the clocks that the article's filters estimate."""

from collections.abc import Sequence

from pilotfix.core.records import Event, Measurement
from pilotfix.core.time import PS_PER_NS, PS_PER_S, wrap_ps
from pilotfix.fusion.article.clocks import NodeClock, NodeClocks
from pilotfix.fusion.intake.timeline import clock_jump

_AGREEMENT_PS = PS_PER_S // 2000  # between two nodes' readings of one pilot
_HOST_ERROR_PS = PS_PER_S // 20
_PATIENCE = 3  # pilots, so that one false detection restarts nothing

Heard = list[tuple[NodeClock, Measurement]]


class Timeline:
    """Gives each pilot its time, and notices the nodes whose clocks have changed."""

    def __init__(self, clocks: NodeClocks, period_ps: int | None, events: list[Event]) -> None:
        self._clocks, self._period_ps, self._events = clocks, period_ps, events
        self._last: tuple[int, int] | None = None  # a pilot's time_ps and order_ns
        self._last_of_user: dict[str, int] = {}
        self._misses: dict[str, int] = {}
        self._announced_ns: dict[str, int] = {}

    def place(self, measurements: Sequence[Measurement]) -> tuple[int, Heard]:
        """The pilot's time, and the measurements that agree with it, in the session's order."""
        nodes = self._clocks.nodes
        heard = [(nodes[each.node], each) for each in measurements]
        if heard[0][1].epoch is None:
            time_ps = heard[0][1].time_ps
            self._clocks.advance(time_ps, [node for node, _ in heard])
            return time_ps, heard

        user, first_ns = measurements[0].user, min(each.order_ns for each in measurements)
        self._follow_epochs(heard, first_ns)
        time_ps = self._time_of(user, first_ns, heard)
        self._last, self._last_of_user[user] = (time_ps, first_ns), time_ps
        self._clocks.advance(time_ps, [node for node, _ in heard])
        if not self._misses and all(
            node.measured and abs(each.time_ps - node.origin_ps - time_ps) < _AGREEMENT_PS // 2
            for node, each in heard
        ):
            return time_ps, heard  # the usual case, without a look at the states
        return time_ps, [pair for pair in heard if self._agrees(*pair, time_ps)]

    def _follow_epochs(self, heard: Heard, order_ns: int) -> None:
        changed = []
        for node, measurement in heard:
            if node.epoch != measurement.epoch:
                if node.epoch is not None:
                    changed.append(node)
                node.epoch = measurement.epoch
        if changed:
            self._clocks.restart(changed, keep_skews=True)  # they belong to the oscillators
        for node in changed:
            node.placed = False
            # Snapshots bring a new clock every time, which is said once.
            last_ns = self._announced_ns.get(node.name)
            if last_ns is None or abs(order_ns - last_ns) > 10**10:
                text = "The node has a new clock, so its offset is being found again."
                if node is self._clocks.reference:
                    text += " Times and offsets now refer to this new clock."
                self._events.append(Event(node.name, "new-clock", text))
            self._announced_ns[node.name] = order_ns

    def _time_of(self, user: str, first_ns: int, heard: Heard) -> int:
        if self._last is None:
            return heard[0][1].time_ps
        elapsed_ps = (first_ns - self._last[1]) * PS_PER_NS
        expected_ps = self._last[0] + elapsed_ps
        previous_ps = self._last_of_user.get(user)
        if self._period_ps and previous_ps is not None:
            off_grid_ps = wrap_ps(expected_ps - previous_ps, self._period_ps)
            if abs(off_grid_ps) < _HOST_ERROR_PS // 5:
                expected_ps -= off_grid_ps
        placed = [pair for pair in heard if pair[0].measured] or [p for p in heard if p[0].placed]
        ahead_s, placed = elapsed_ps / PS_PER_S, placed[:5]
        readings = [each.time_ps - self._clocks.offset_ps(node, ahead_s) for node, each in placed]
        if not readings:
            return expected_ps
        readings.sort()
        if len(readings) > 2:  # a majority is right even if the host's clock has been set
            middle_ps = readings[len(readings) // 2]
            if sum(abs(each - middle_ps) < _AGREEMENT_PS for each in readings) > len(readings) / 2:
                return middle_ps
        elif len(readings) == 2 and readings[1] - readings[0] < _AGREEMENT_PS:
            return readings[0]
        nearest_ps = min(readings, key=lambda reading: abs(reading - expected_ps))
        plausible = abs(nearest_ps - expected_ps) < _HOST_ERROR_PS + abs(elapsed_ps) // 5000
        return nearest_ps if plausible else expected_ps

    def _agrees(self, node: NodeClock, measurement: Measurement, time_ps: int) -> bool:
        gap_ps = measurement.time_ps - self._clocks.offset_ps(node) - time_ps
        if node.measured and abs(gap_ps) > _AGREEMENT_PS:
            self._misses[node.name] = self._misses.get(node.name, 0) + 1
            if self._misses[node.name] < _PATIENCE:
                return False
            self._clocks.restart([node])
            self._events.append(clock_jump(node.name, gap_ps / PS_PER_S))
        if self._misses:
            self._misses.pop(node.name, None)
        if not node.measured:
            node.origin_ps += gap_ps
            node.placed = True
        return True
