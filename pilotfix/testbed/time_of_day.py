"""Gives each fix its time of day, which a robot needs to join it with its other sensors."""

import bisect
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar, cast

from pilotfix.core.records import Fix, Measurement
from pilotfix.core.time import NS_PER_S, PS_PER_NS, PS_PER_S
from pilotfix.files.digits import Entry
from pilotfix.fusion.engine import BatchMethod, Fusion, Method, Output, update_all
from pilotfix.session import Session

Record = TypeVar("Record")

_COMPUTER_S = 1e-3  # taken as the error of a computer's clock under NTP on a local network
_SKEW = 25e-6  # between a radio's clock and a computer's
_STEP_PS = PS_PER_S // 4  # between the readings that are kept
_NEAR_PS = PS_PER_S // 2
_KEPT_ONLINE = 240  # readings: a minute's, for a filter whose fixes come late


class TimeOfDay:
    """Readings of the reference node's clock against its computer's, taken at pilots."""

    def __init__(self, session: Session, kept: int | None = None) -> None:
        reference = session.fusion.reference or next(iter(session.nodes))
        self._nodes = set(session.nodes) if session.fusion.clocks == "synchronized" else {reference}
        # Each is the node's time in ps, the computer's lead in ns, and the variance of that in s².
        self._by_age: deque[tuple[int, int, float]] = deque(maxlen=kept)
        self._by_time: list[tuple[int, int, float]] = []

    def update(self, measurements: Sequence[Entry]) -> list[Output]:
        """Take one pilot. The other nodes' computers show how well the time of day is known."""
        if self._by_age and any(
            0 <= each.time_ps - self._by_age[-1][0] < _STEP_PS for each in measurements
        ):
            return []
        stamped = [(each, ns) for each in measurements if (ns := each.host_time_ns) is not None]
        for each, own_ns in stamped:
            if each.epoch is None or each.node in self._nodes:
                squares = sum(((ns - own_ns) / NS_PER_S) ** 2 for _, ns in stamped)
                lead_ns = own_ns - each.time_ps // PS_PER_NS
                self._keep((each.time_ps, lead_ns, squares / max(len(stamped) - 1, 1)))
                break
        return []

    def dated(self, record: Record) -> Record:
        """A fix with its time of day, if that is known. Any other record as it is."""
        if not (isinstance(record, Fix) and record.host_time_ns is None and self._by_time):
            return record
        time_ps, readings = record.time_ps, self._by_time
        after = bisect.bisect(readings, (time_ps,))
        age_ps = min(abs(each[0] - time_ps) for each in readings[max(after - 1, 0) : after + 1])
        reach_ps = age_ps + _NEAR_PS
        first, stop = (bisect.bisect(readings, (time_ps + side * reach_ps,)) for side in (-1, 1))
        near = readings[first:stop]
        lead_ns = sorted(each[1] for each in near)[len(near) // 2]
        scatter = sum(each[2] + ((each[1] - lead_ns) / NS_PER_S) ** 2 for each in near) / len(near)
        fix = replace(
            record,
            host_time_ns=time_ps // PS_PER_NS + lead_ns,
            sigma_host_time_s=math.hypot(_COMPUTER_S, scatter**0.5, _SKEW * age_ps / PS_PER_S),
        )
        return cast(Record, fix)

    def _keep(self, reading: tuple[int, int, float]) -> None:
        if len(self._by_age) == self._by_age.maxlen:
            self._by_time.remove(self._by_age[0])
        self._by_age.append(reading)
        bisect.insort(self._by_time, reading)


class Dated:
    """A filter whose fixes have their time of day. In all else it is that filter."""

    def __init__(self, method: Method | BatchMethod, session: Session) -> None:
        self._method, self._time = method, TimeOfDay(session, _KEPT_ONLINE)

    def update_all(self, pilots: Sequence[Sequence[Entry]]) -> Iterator[list[Output]]:
        for measurements, records in zip(pilots, update_all(self._method, pilots), strict=True):
            self._time.update(measurements)
            yield [self._time.dated(each) if isinstance(each, Fix) else each for each in records]

    def finish(self) -> list[Output]:
        return list(map(self._time.dated, getattr(self._method, "finish", list)()))

    def __getattr__(self, name: str) -> object:
        return getattr(self._method, name)


def dated(
    session: Session, measurements: Iterable[Measurement], records: Iterable[Record]
) -> list[Record]:
    """The records of a whole log, with each fix's time of day."""
    time = TimeOfDay(session)
    list(Fusion(session, time).process(sorted(measurements, key=lambda each: each.order_ns)))
    return list(map(time.dated, records))
