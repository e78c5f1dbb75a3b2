"""When a pilot was heard, on the network's time and to about a microsecond.

Host times are too rough to predict clocks with: 25 ppm for one millisecond is 7.5 m. They only
place a new clock, and after that the nodes' own readings tell the time. The whole numbers of
picoseconds stay here, and the solver gets what is left, in metres.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import NamedTuple

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event
from pilotfix.core.time import PS_PER_NS, PS_PER_S, wrap_ps
from pilotfix.files.digits import Entry
from pilotfix.session import Session

METRES_PER_PS = SPEED_OF_LIGHT / PS_PER_S

_AGREEMENT_PS = 20_000_000  # between two nodes' readings of one pilot: 6 km
_SKEW = 100e-6  # the most by which clocks part
_HOST_ERROR_PS = PS_PER_S // 20
_PATIENCE_PS = PS_PER_S // 4  # so that one false detection restarts nothing
_REMINDER_PS = 10 * PS_PER_S  # snapshots bring a new clock every time, which is said once


@dataclass(eq=False, slots=True)
class RoughClock:
    """A node's reading minus the network's time."""

    name: str
    index: int
    placed: bool
    origin_ps: int = 0  # when it was placed; the solver's offset counts from here
    offset_ps: int = 0
    skew: float = 0.0
    placed_ps: int = 0
    is_heard: bool = False
    heard_ps: int = 0
    restarts: int = 0
    epoch: int | None = None
    disagreed_ps: int | None = None  # since when its readings have disagreed
    announced_ps: int | None = None


class Setting(NamedTuple):
    """What seldom changes of a node's clock."""

    placed: bool
    is_heard: bool
    origin_ps: int
    placed_ps: int
    restarts: int
    epoch: int | None


@dataclass(slots=True)
class Placed:
    """One pilot on the network's time."""

    user: str
    time_s: float  # since the first pilot
    label_ps: int | None  # its time, in a log from elsewhere
    arrival_ps: int  # the rough one, from which the user's clock bias counts
    keeps_time: bool  # pilots are a known time apart, so the user has an offset to speak of
    reference_ps: int | None  # the reference's rough offset, once that node has been heard,
    origin_ps: int  # and the one from which its clock bias counts
    clocks: Sequence[Setting]  # by node. It is the same object for as long as none changes
    heard: Sequence[Entry]  # but for those whose times are not believed. For each of them:
    nodes: list[int]
    late_m: list[float]  # the node's reading after the rough arrival, or NaN
    events: list[Event]


class Timeline:
    """Gives each pilot its time, and notices the nodes whose clocks have changed."""

    def __init__(self, session: Session) -> None:
        kind = session.fusion.clocks
        self._clocks = {
            name: RoughClock(name, index, kind == "synchronized")
            for index, name in enumerate(session.nodes)
        }
        self._reference = self._clocks[session.fusion.reference or next(iter(self._clocks))]
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self._periodic = {name for name, user in session.users.items() if user.clock == "periodic"}
        self._free, self._events = kind == "free-running", list[Event]()
        self._settings: Sequence[Setting] = ()  # empty when they are out of date
        self._start_ps: int | None = None
        self._last: tuple[int, int] | None = None  # a pilot's time_ps and order_ns
        self._last_of_user: dict[str, int] = {}
        self._first_of_user: dict[str, tuple[int, int]] = {}  # its label and its arrival
        self._stamped: tuple[int, int] | None = None  # the last pilot's label and arrival

    def place(self, heard: Sequence[Entry]) -> Placed:
        first, clocks = heard[0], [self._clocks[each.node] for each in heard]
        order_ns, period_ps, self._events = min([each.order_ns for each in heard]), None, []
        if first.epoch is None:
            readings, period_ps = [each.toa_ps for each in heard], self._period_ps
            timed = [(c, ps) for c, ps in zip(clocks, readings, strict=True) if ps is not None]
            arrival_ps = self._agreed(timed, first.time_ps, None, period_ps)
            time_ps, regular = self._interval_by_arrivals(first, arrival_ps if timed else None)
        else:
            expected_ps, times_ps = (
                self._expected(first, order_ns),
                [each.time_ps for each in heard],
            )
            self._follow_epochs(clocks, heard, expected_ps)
            pairs = zip(clocks, times_ps, strict=True)
            time_ps = arrival_ps = self._agreed(pairs, expected_ps, expected_ps, None)
            readings, regular = [*times_ps], self._period_ps is not None
        self._last, self._last_of_user[first.user] = (time_ps, order_ns), time_ps
        self._start_ps = time_ps if self._start_ps is None else self._start_ps
        late_m = self._follow(clocks, readings, arrival_ps, period_ps, time_ps)
        if math.inf in late_m:
            kept = [each != math.inf for each in late_m]
            heard, clocks = list(compress(heard, kept)), list(compress(clocks, kept))
            late_m = list(compress(late_m, kept))
        reference = self._reference
        self._settings = self._settings or [
            Setting(c.placed, c.is_heard, c.origin_ps, c.placed_ps, c.restarts, c.epoch)
            for c in self._clocks.values()
        ]
        return Placed(
            first.user,
            (time_ps - self._start_ps) / PS_PER_S,
            first.time_ps if first.epoch is None else None,
            arrival_ps,
            regular and first.user in self._periodic,
            reference.offset_ps if reference.placed else None,
            reference.origin_ps,
            self._settings,
            heard,
            [each.index for each in clocks],
            late_m,
            self._events,
        )

    def _interval_by_arrivals(self, first: Entry, arrival_ps: int | None) -> tuple[int, bool]:
        """A label's time. Arrivals that keep pace with the labels are far better timestamps."""
        label_ps, stamps = first.time_ps, False
        if arrival_ps is not None and self._period_ps is None:
            # A new user has no pace of its own yet, and is held against the last pilot.
            start = self._first_of_user.get(first.user) or self._stamped or (label_ps, arrival_ps)
            self._first_of_user.setdefault(first.user, (label_ps, arrival_ps))
            stamps = 0 < label_ps - start[0] < 2 * (arrival_ps - start[1])
        time_ps = label_ps
        if self._last is not None and self._stamped is not None:
            elapsed_ps = label_ps - self._stamped[0]
            if stamps and arrival_ps is not None:
                by_arrivals_ps = arrival_ps - self._stamped[1]
                if abs(by_arrivals_ps - elapsed_ps) < 10 * _HOST_ERROR_PS:
                    elapsed_ps = by_arrivals_ps
            time_ps = self._last[0] + elapsed_ps
        self._stamped = label_ps, arrival_ps or 0
        return time_ps, not stamps

    def _expected(self, first: Entry, order_ns: int) -> int:
        if self._last is None:
            return first.time_ps
        expected_ps = self._last[0] + (order_ns - self._last[1]) * PS_PER_NS
        previous_ps = self._last_of_user.get(first.user)
        if self._period_ps and previous_ps is not None:
            off_grid_ps = wrap_ps(expected_ps - previous_ps, self._period_ps)
            if abs(off_grid_ps) < _HOST_ERROR_PS // 5:
                expected_ps -= off_grid_ps
        return expected_ps

    def _follow_epochs(
        self, clocks: list[RoughClock], heard: Sequence[Entry], time_ps: int
    ) -> None:
        for clock, measurement in zip(clocks, heard, strict=True):
            if clock.epoch == measurement.epoch:
                continue
            if clock.epoch is not None:
                clock.placed, clock.restarts = False, clock.restarts + 1
                if clock.announced_ps is None or abs(time_ps - clock.announced_ps) > _REMINDER_PS:
                    text = "The node has a new clock, so its offset is being found again."
                    if clock is self._reference:
                        text += " Times and offsets now refer to this new clock."
                    self._events.append(Event(clock.name, "new-clock", text))
                clock.announced_ps = time_ps
            clock.epoch, self._settings = measurement.epoch, ()

    def _offset_ps(self, clock: RoughClock, time_ps: int) -> int:
        return clock.offset_ps + round(clock.skew * (time_ps - clock.heard_ps))

    def _tolerance_ps(self, clock: RoughClock, time_ps: int) -> float:
        return _AGREEMENT_PS + self._free * _SKEW * abs(time_ps - clock.heard_ps)

    def _agreed(
        self,
        timed: Iterable[tuple[RoughClock, int]],
        time_ps: int,
        expected_ps: int | None,
        period_ps: int | None,
    ) -> int:
        """The arrival by most of the placed clocks, or else by the one that was expected."""
        placed = list(islice((pair for pair in timed if pair[0].placed), 7))
        if not placed:
            return next((ps for _, ps in timed), 0) if expected_ps is None else expected_ps
        readings = [reading_ps - self._offset_ps(clock, time_ps) for clock, reading_ps in placed]
        if period_ps:
            readings = [readings[0] + wrap_ps(each - readings[0], period_ps) for each in readings]
        middle_ps = sorted(readings)[(len(readings) - 1) // 2]
        tolerance_ps = self._tolerance_ps(placed[0][0], time_ps)
        votes = sum(abs(each - middle_ps) < tolerance_ps for each in readings)
        # A majority is right even if the host's clock has been set.
        if votes > max(len(readings) / 2, 1):
            return middle_ps
        if expected_ps is None or self._last is None:
            return readings[0]
        nearest_ps = min(readings, key=lambda each: abs(each - expected_ps))
        slack_ps = _HOST_ERROR_PS + 2 * _SKEW * abs(expected_ps - self._last[0])
        return nearest_ps if abs(nearest_ps - expected_ps) < slack_ps else expected_ps

    def _follow(
        self,
        clocks: list[RoughClock],
        readings: Sequence[int | None],
        arrival_ps: int,
        period_ps: int | None,
        time_ps: int,
    ) -> list[float]:
        """Follow the nodes' clocks by their readings. Returns how far each is after the arrival,
        in metres from its origin. That is NaN with no reading, and ∞ if it is not believed."""
        found = []
        for clock, reading_ps in zip(clocks, readings, strict=True):
            if reading_ps is None:
                found.append(math.nan)
                continue
            late_ps = reading_ps - arrival_ps
            if period_ps:
                late_ps = clock.offset_ps + wrap_ps(late_ps - clock.offset_ps, period_ps)
            gap_ps = late_ps - (self._offset_ps(clock, time_ps) if clock.skew else clock.offset_ps)
            if abs(gap_ps) > _AGREEMENT_PS and not self._believes(clock, gap_ps, time_ps):
                found.append(math.inf)
                continue
            if not clock.placed:
                clock.origin_ps = clock.offset_ps = late_ps
                clock.placed, clock.placed_ps, self._settings = True, time_ps, ()
            elif self._free:
                clock.offset_ps = late_ps
                if time_ps > clock.placed_ps + PS_PER_S:
                    clock.skew = (late_ps - clock.origin_ps) / (time_ps - clock.placed_ps)
            if not clock.is_heard:
                clock.is_heard, self._settings = True, ()
            clock.heard_ps, clock.disagreed_ps = time_ps, None
            found.append((late_ps - clock.origin_ps) * METRES_PER_PS)
        return found

    def _believes(self, clock: RoughClock, gap_ps: int, time_ps: int) -> bool:
        """A reading that is far from its clock's offset. If that lasts, the clock has jumped."""
        if not clock.placed or abs(gap_ps) <= self._tolerance_ps(clock, time_ps):
            return True
        if clock.disagreed_ps is None:
            clock.disagreed_ps = time_ps
        if abs(time_ps - clock.disagreed_ps) < _PATIENCE_PS:
            return False
        clock.placed, clock.restarts = False, clock.restarts + 1
        self._events.append(clock_jump(clock.name, gap_ps / PS_PER_S))
        return True


def clock_jump(node: str, step_s: float, perhaps_echo: bool = False) -> Event:
    size = f"{abs(step_s) * 1e9:.1f} ns" if abs(step_s) < 1e-5 else f"{abs(step_s) * 1e3:.3f} ms"
    text = (
        f"Pilots arrive {size} {'later' if step_s > 0 else 'earlier'} than the node's offset "
        "allowed, so it was found again. "
    )
    if perhaps_echo:
        text += "An echo was taken for the direct path, or the radio lost samples once."
        return Event(node, "clock-jump", text)
    text += "The radio may have lost samples: lower its rate or its load."
    return Event(node, "clock-jump", text, "problem")
