"""The fusion host's filter: measurements in; fixes, clock offsets and events out."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Protocol, cast

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.files.digits import Entry, record_of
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


class BatchMethod(Protocol):
    """A filter that takes all the pilots that are due at once, and needs no records of them."""

    def update_all(self, pilots: Sequence[Sequence[Entry]]) -> Iterable[Iterable[Output]]:
        """For each pilot, what `Method.update` would give."""


def update_all(
    method: Method | BatchMethod, pilots: Sequence[Sequence[Entry]]
) -> Iterable[Iterable[Output]]:
    """By either kind of method."""
    if hasattr(method, "update_all"):
        return cast(BatchMethod, method).update_all(pilots)
    return (method.update(list(map(record_of, each))) for each in pilots)


def built_in(session: Session, learnt: Learnt | None = None) -> Method | BatchMethod:
    """The method that `fusion.method` names. Only the default one can begin from `learnt`."""
    if session.fusion.method in ("article", "doa-only"):
        return Filters(session)
    return Online(session, learnt=learnt)


class Fusion:
    """Tracks every user of a session and synchronises its nodes.

    Use `process` on a stored sequence. Live, `take` the measurements as they come, also when there
    are none. Results do not depend on how many are taken at a time.
    """

    def __init__(self, session: Session, method: Method | BatchMethod | None = None) -> None:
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
        runs: Iterable[list[Measurement]] = _in_order(measurements)
        if isinstance(measurements, Sequence):  # nobody waits for the first fix
            runs = [list(chain.from_iterable(runs))]
        for run in runs:
            yield from self.take(run, in_order=True)
        yield from self.flush()

    def take(
        self, measurements: Sequence[Entry], until_ns: int | None = None, in_order: bool = False
    ) -> Iterator[Output]:
        """The pilots that are now complete are fused together, but only as the result is read.

        A pilot is complete once every node has reported it, or when no more of it can come: no
        later measurement will precede `until_ns`, or these ones if they are `in_order`.
        """
        session, nodes, users = self._session, self._order, self._session.users
        for each in measurements:
            if each.node not in nodes or each.user not in users:
                session.node(each.node)  # one of the two raises the error
                session.user(each.user)
        pilots = self._grouper.add(measurements, in_order)
        if until_ns is not None:
            pilots += self._grouper.close_likely_complete(until_ns)
        return self._fuse(pilots)

    def feed(self, measurement: Entry) -> list[Output]:
        """As `take`, for one measurement."""
        return list(self.take([measurement]))

    def idle(self) -> None:
        """Do now the slow work that the next pilot would otherwise have to wait for."""
        getattr(self._method, "idle", list)()

    def flush(self) -> list[Output]:
        """Fuse everything that is waiting, at the end of the input."""
        outputs = list(self._fuse(self._grouper.close_before(math.inf)))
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

    def _fuse(self, pilots: list[HeardPilot]) -> Iterator[Output]:
        if not pilots:
            return iter(())
        order = self._order.__getitem__
        heard = [
            [each.by_node[node] for node in sorted(each.by_node, key=order)] for each in pilots
        ]
        return chain.from_iterable(update_all(self._method, heard))


def _in_order(measurements: Iterable[Measurement]) -> Iterator[list[Measurement]]:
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
            yield [entry[-1] for entry in waiting[:ready]]
            del waiting[:ready]
    yield [entry[-1] for entry in sorted(waiting)]
