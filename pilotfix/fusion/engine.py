"""The fusion host's filter: measurements in; fixes, clock offsets and events out."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.fusion.article.filters import Filters
from pilotfix.fusion.intake.grouping import Grouper, HeardPilot
from pilotfix.fusion.online.estimator import Online
from pilotfix.fusion.online.learnt import Learnt as Learnt
from pilotfix.session import Node, Session, User
from pilotfix.session.sections.fusion import FusionSettings

Output = Fix | ClockOffset | Pose | Residual | Event


class Method(Protocol):
    """A filter. If it has `finish()`, that is called at the end and returns more records."""

    def update(self, measurements: Sequence[Measurement]) -> Iterable[Output]:
        """Take in one pilot of one user, as the nodes heard it, in the session's order of nodes."""


def built_in(session: Session, learnt: Learnt | None = None) -> Method:
    """The method that `fusion.method` names. Only the default one can begin from `learnt`."""
    if session.fusion.method in ("article", "doa-only"):
        return Filters(session)
    return Online(session, learnt=learnt)


class Fusion:
    """Tracks every user of a session and synchronises its nodes.

    Use `process` on a stored sequence. Live, `feed` each measurement as it comes and call
    `advance` as time passes.
    """

    def __init__(self, session: Session, method: Method | None = None) -> None:
        """`method` replaces the built-in one that the session names."""
        self._session, self._method = session, method or built_in(session)
        self._order = {name: index for index, name in enumerate(session.nodes)}
        periods_ps = {user: session.period_ps(user) for user in session.users}
        self._grouper = Grouper(periods_ps, len(session.nodes))

    @property
    def dropped(self) -> int:
        """How many measurements came too late for their pilot, or came twice."""
        return self._grouper.dropped

    def process(self, measurements: Iterable[Measurement]) -> Iterator[Output]:
        """Fuse a whole sequence that is in order of `order_ns`, give or take a second."""
        for measurement in _in_order(measurements):
            yield from self.feed_in_order(measurement)
        yield from self.flush()

    def feed_in_order(self, measurement: Measurement) -> list[Output]:
        """One step of `process`, for a measurement that no later one precedes."""
        complete = self._grouper.close_before(measurement.order_ns - self._grouper.window_ns)
        return self._fuse(complete) + self.feed(measurement) if complete else self.feed(measurement)

    def feed(self, measurement: Measurement) -> list[Output]:
        """Take one measurement. Its pilot is fused at once if it and those before it are whole."""
        session = self._session
        if measurement.node not in session.nodes or measurement.user not in session.users:
            session.node(measurement.node)  # one of the two raises the error
            session.user(measurement.user)
        if not abs(measurement.azimuth or 0.0) < 1e6:
            measurement = replace(measurement, azimuth=None)
        if not abs(measurement.coelevation or 0.0) < 1e6:
            measurement = replace(measurement, coelevation=None)
        pilots = self._grouper.add(measurement)
        return self._fuse(pilots) if pilots else []

    def advance(self, order_ns: int) -> list[Output]:
        """Fuse what is complete, given that no measurement before this time will come."""
        pilots = self._grouper.close_likely_complete(order_ns)
        if not pilots:
            getattr(self._method, "idle", list)()
        return self._fuse(pilots)

    def flush(self) -> list[Output]:
        """Fuse everything that is waiting, at the end of the input."""
        outputs = self._fuse(self._grouper.close_before(math.inf))
        return [*outputs, *getattr(self._method, "finish", list)()]

    def learnt(self) -> Learnt | None:
        """What a later start could begin from, if the method can say."""
        found: object = getattr(self._method, "learnt", list)()
        return found if isinstance(found, Learnt) else None

    def warm_up(self) -> None:
        """Compile the kernels, or load them, so that the first pilot does not have to wait."""
        method = self._session.fusion.method
        session = Session(
            users={"user": User(height_m=0.0)},
            nodes={name: Node(position_m=(x, 0.0, 9.0)) for name, x in (("a", -9.0), ("b", 9.0))},
            fusion=FusionSettings(
                method="article" if method in ("article", "doa-only") else "robust"
            ),
        )
        # The two nodes disagree for long enough to bring the searches and the smoother into play.
        measurements = (
            Measurement(
                time_ps=ps, node=node, user="user", azimuth=angle, coelevation=2.4, toa_ps=0
            )
            for ps in range(0, PS_PER_S, PS_PER_S // 10)
            for node, angle in (("a", 1.5), ("b", -1.5))
        )
        list(Fusion(session).process(measurements))

    def _fuse(self, pilots: list[HeardPilot]) -> list[Output]:
        return [
            output
            for pilot in pilots
            for output in self._method.update(
                sorted(pilot.by_node.values(), key=lambda each: self._order[each.node])
            )
        ]


def _in_order(measurements: Iterable[Measurement]) -> Iterator[Measurement]:
    """The same order whichever way the last second was merged, so that results repeat exactly."""
    waiting: list[tuple[int, str, str, int, Measurement]] = []
    sorted_ns = -math.inf
    for number, each in enumerate(measurements):
        order_ns = each.order_ns
        waiting.append((order_ns, each.node, each.user, number, each))
        # Sorting what is nearly in order costs far less than keeping a heap.
        if abs(order_ns - sorted_ns) > NS_PER_S // 4:
            sorted_ns = order_ns
            waiting.sort()
            ready = bisect.bisect_left(waiting, (order_ns - NS_PER_S,))
            yield from (entry[-1] for entry in waiting[:ready])
            del waiting[:ready]
    yield from (entry[-1] for entry in sorted(waiting))
