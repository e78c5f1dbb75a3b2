"""The fusion host's filter: measurements in; fixes, clock offsets and events out."""

import heapq
import math
from collections.abc import Iterable, Iterator

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement
from pilotfix.core.session import Session
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.fusion.article import ArticleTrack
from pilotfix.fusion.clocks import NodeClocks
from pilotfix.fusion.grouping import Grouper, HeardPilot
from pilotfix.fusion.models import ERRORS
from pilotfix.fusion.timeline import Timeline
from pilotfix.fusion.track import Track

Output = Fix | ClockOffset | Event

_OFFSETS_EVERY_PS = PS_PER_S * 9 // 100


class Fusion:
    """Tracks every user of a session and synchronises its nodes.

    Use `process` on a stored sequence. Live, `feed` each measurement as it comes and call
    `advance` as time passes.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        period_ps = session.waveform.period_ps if session.waveform else None
        self._events: list[Event] = []
        self._clocks = NodeClocks(session, ERRORS)
        self._grouper = Grouper(list(session.users), len(session.nodes), period_ps)
        self._timeline = Timeline(self._clocks, period_ps, self._events)
        self._tracks: dict[str, Track] = {}
        self._offsets_ps: int | None = None

    @property
    def dropped(self) -> int:
        """How many measurements came too late for their pilot, or came twice."""
        return self._grouper.dropped

    def process(self, measurements: Iterable[Measurement]) -> Iterator[Output]:
        """Fuse a whole sequence that is in order of `order_ns`, give or take a second."""
        for measurement in _in_order(measurements):
            complete_ns = measurement.order_ns - self._grouper.window_ns
            yield from self._fuse(self._grouper.close_before(complete_ns))
            yield from self.feed(measurement)
        yield from self.flush()

    def feed(self, measurement: Measurement) -> list[Output]:
        """Take one measurement. Its pilot is fused at once if every node has now reported."""
        session = self._session
        if measurement.node not in session.nodes or measurement.user not in session.users:
            session.node(measurement.node)
            cause = f"there is no user {measurement.user}."
            raise PilotfixError(session.place, cause, suggest(measurement.user, session.users))
        pilots = self._grouper.add(measurement)
        return self._fuse(pilots) if pilots else []

    def advance(self, order_ns: int) -> list[Output]:
        """Fuse what is complete, given that no measurement before this time will come."""
        return self._fuse(self._grouper.close_likely_complete(order_ns))

    def flush(self) -> list[Output]:
        """Fuse everything that is waiting."""
        return self._fuse(self._grouper.close_before(math.inf))

    def warm_up(self) -> None:
        """Compile the kernels, or load them, so that the first pilot does not have to wait."""
        node, user = next(iter(self._session.nodes)), next(iter(self._session.users))
        measurements = (
            Measurement(time_ps=step * PS_PER_S // 10, node=node, user=user, azimuth=0.0, toa_ps=0)
            for step in range(3)
        )
        list(Fusion(self._session).process(measurements))

    def _fuse(self, pilots: list[HeardPilot]) -> list[Output]:
        outputs: list[Output] = []
        for pilot in pilots:
            time_ps, heard = self._timeline.place(pilot)
            fix = self._track(pilot.user).step(time_ps, heard) if heard else None
            if fix is not None:
                outputs.append(fix)
                if self._offsets_ps is None or abs(time_ps - self._offsets_ps) >= _OFFSETS_EVERY_PS:
                    self._offsets_ps = time_ps
                    outputs += self._clocks.offsets(fix.time_ps)
            outputs += self._events
            self._events.clear()
        return outputs

    def _track(self, user: str) -> Track:
        if user not in self._tracks:
            self._tracks[user] = ArticleTrack(user, self._session, self._clocks, self._events)
        return self._tracks[user]


def _in_order(measurements: Iterable[Measurement]) -> Iterator[Measurement]:
    """The same order whichever way the last second was merged, so that results repeat exactly."""
    waiting: list[tuple[int, str, str, int, Measurement]] = []
    for number, each in enumerate(measurements):
        order_ns = each.order_ns
        heapq.heappush(waiting, (order_ns, each.node, each.user, number, each))
        while waiting[0][0] < order_ns - NS_PER_S:
            yield heapq.heappop(waiting)[-1]
    while waiting:
        yield heapq.heappop(waiting)[-1]
