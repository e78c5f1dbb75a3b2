"""The latest pilots, as the nodes heard them."""

import bisect
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pilotfix.core.records import Fix, Measurement
from pilotfix.core.time import NS_PER_S
from pilotfix.files.digits import Entry, record_of

WINDOW_S = 30.0
_MOST_PILOTS = 10_000


@dataclass(slots=True, eq=False)
class Pilot:
    time_s: float  # since the first, by the computers' clocks
    user: str
    by_node: dict[str, Entry]
    fix: Fix | None


ByUser = dict[str, list[Pilot]]  # each user's, in order of time


class History:
    def __init__(self, forgets: bool = True, start_ns: int | None = None) -> None:
        self.time_s, self._forgets, self._start_ns = 0.0, forgets, start_ns
        self._pilots: deque[Pilot] = deque(maxlen=_MOST_PILOTS if forgets else None)

    def add(self, measurements: Sequence[Entry], fix: Fix | None) -> None:
        first = measurements[0]
        if self._start_ns is None:
            self._start_ns = first.order_ns
        time_s = (first.order_ns - self._start_ns) / NS_PER_S
        if time_s < self.time_s - WINDOW_S:  # the computers' clocks were set back
            self._start_ns -= round((self.time_s - time_s) * NS_PER_S)
            time_s = self.time_s
            self._pilots.clear()
        self.time_s = max(self.time_s, time_s)
        self._pilots.append(Pilot(time_s, first.user, {m.node: m for m in measurements}, fix))
        while self._forgets and self._pilots[0].time_s < time_s - WINDOW_S:
            self._pilots.popleft()

    def rewrite(self, change: Callable[[Measurement], Measurement]) -> None:
        for pilot in self._pilots:
            pilot.by_node = {node: change(record_of(each)) for node, each in pilot.by_node.items()}

    def forget_fixes(self) -> None:
        for pilot in self._pilots:
            pilot.fix = None

    def by_user(self) -> ByUser:
        users: ByUser = {}
        for pilot in self._pilots:
            users.setdefault(pilot.user, []).append(pilot)
        return users


def index_at(pilots: Sequence[Pilot], time_s: float) -> int:
    """That of the first pilot at or after this time."""
    return bisect.bisect_left(pilots, time_s, key=lambda pilot: pilot.time_s)


def spread(pilots: Sequence[Pilot], count: int) -> list[Pilot]:
    """At most so many, at even steps from the first to the last."""
    if len(pilots) <= count:
        return list(pilots)
    return [pilots[k * (len(pilots) - 1) // (count - 1)] for k in range(count)]
