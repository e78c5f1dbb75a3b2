"""Every lock that a detection allows, until the pilots leave only one."""

import math
from collections import deque

from pilotfix.core.pilots.numerology import SYMBOLS_PER_SLOT
from pilotfix.estimation.acquisition.samples import SampleRun
from pilotfix.estimation.cell.clock import SlotClock
from pilotfix.estimation.cell.lock import Lock
from pilotfix.estimation.cell.search import Detection
from pilotfix.estimation.cell.symbols import Demodulator, Heard
from pilotfix.estimation.cell.timetable import Timetable

# A lock is given up after this silence, on trial and after it, or else after so many periods.
_PATIENCE_S, _SILENT_PERIODS = (0.3, 2.0), 6
_REMEMBERED_S = 120.0  # for which the last winner's clock holds to within a part of a symbol
_SIGMA_SKEW = 5e-7  # of what a first frequency offset gives
_DETECTIONS_KEPT = 64


class Contest:
    """The locks that are still possible. Those that explain fewer pilots drop out."""

    def __init__(
        self,
        timetable: Timetable,
        demodulator: Demodulator,
        max_offset: float,
        shared_oscillator: bool,
    ) -> None:
        """`max_offset` is in subcarriers."""
        self._timetable, self._demodulator = timetable, demodulator
        self._max_offset, self._shared_oscillator = max_offset, shared_oscillator
        self.locks: list[Lock] = []
        self.drift_disagreed = False
        self._former: Lock | None = None  # the winner before every phone fell silent
        self._detections: deque[Detection] = deque(maxlen=_DETECTIONS_KEPT)

    @property
    def has_candidate(self) -> bool:
        return any(not lock.tentative for lock in self.locks)

    @property
    def winner(self) -> Lock | None:
        if len(self.locks) == 1 and not (self.locks[0].trial or self.locks[0].tentative):
            return self.locks[0]
        return None

    def forget(self) -> None:
        """For a new sample counter."""
        self.locks, self._former = [], None
        self._detections.clear()

    def enter(self, run: SampleRun, detection: Detection) -> None:
        """Add each reading of a detection. All scores start again if any is new."""
        changed = False
        for new in self._recalled(self._readings(run, detection)):
            twins = (old for old in self.locks if old.tentative == new.tentative)
            if (old := next(filter(new.coincides_with, twins), None)) is None:
                self.locks.append(new)
                changed = True
            elif added := self._renumbered(new, old) - set(old.scores):
                old.renumber([*old.scores, *added])
                changed = True
        if changed:
            self.locks = [lock for lock in self.locks if not lock.tentative] or self.locks
            for lock in self.locks:
                lock.reset_scores()

    def move_on(self, lock: Lock) -> None:
        """After its look at a slot: to its next slot, or out of the contest."""
        lock.go_to(lock.slot + 1)
        self._judge(lock)

    def skip_to(self, index: int) -> None:
        """After a gap that ends at this counter value."""
        for lock in [lock for lock in self.locks if lock.windows[1] < index]:
            lock.skip_to(index)
            self._judge(lock)

    def _judge(self, lock: Lock) -> None:
        failed = False
        if trial := lock.trial:
            verdicts = trial.drift_agrees, trial.prefix_agrees
            failed, lock.trial = False in verdicts, None if all(verdicts) else trial
            self.drift_disagreed |= verdicts[0] is False
        lock.tentative &= lock.phones_heard < 2
        passed = (max(each.scores.values()) for each in self.locks if not each.trial)
        lock.prune(max(passed, default=0))
        periods_s = _SILENT_PERIODS * self._timetable.longest_period_s
        patience_s = max(_PATIENCE_S[lock.trial is None], periods_s)
        if silent := (lock.slot - lock.heard_slot) * lock.clock.slot_s > patience_s:
            self._former = lock if lock is self.winner else self._former
        if failed or silent or not lock.scores:
            self.locks.remove(lock)

    def _readings(self, run: SampleRun, detection: Detection) -> list[Lock]:
        """A lock for each whole offset in subcarriers and each symbol that shows a pilot."""
        skew, sigma_skew = None, _SIGMA_SKEW
        if not self._shared_oscillator:
            if (measured := self._skew_from_earlier(detection)) is None:
                return []
            skew, sigma_skew = measured
        found = self._pilots_in(run, detection)
        if not self._shared_oscillator:
            found = _fullest(found)
        locks: dict[tuple[float, int], Lock] = {}
        for heard, slots in found:
            offset, symbol = heard.spectrum.offset, heard.sent.symbol
            if (lock := locks.get((offset, symbol))) is None:
                cell, size = self._timetable.cell, self._demodulator.size
                clock = SlotClock(cell, size, offset, skew, sigma_skew)
                clock.place(symbol, detection.body, heard.late_s * clock.rate_hz)
                lock = Lock(self._timetable, self._demodulator, clock, self._shared_oscillator)
                locks[offset, symbol] = lock
            lock.slot = 1  # the one after the detection's
            lock.renumber([*lock.scores, *slots])
        return list(locks.values())

    def _pilots_in(self, run: SampleRun, detection: Detection) -> list[tuple[Heard, set[int]]]:
        """Each with the slots of the timetable that have it."""
        found, reach = [], math.ceil(self._max_offset)
        for offset in (detection.fraction + whole for whole in range(-reach, reach + 1)):
            spectrum = self._demodulator.spectrum(run, detection.body, 0.0, offset, 0.0)
            if spectrum and abs(offset) < self._max_offset + 0.25:
                for sounding, slots in self._timetable.uses(detection.template).items():
                    if heard := self._demodulator.find(spectrum, sounding):
                        found.append((heard, slots))
        return found

    def _skew_from_earlier(self, new: Detection) -> tuple[float, float] | None:
        """The skew and its sigma, if the same pilot was detected whole recurrences before."""
        cell, rate_hz = self._timetable.cell, self._demodulator.rate_hz
        recurrence = new.template.recurrence * cell.numerology.slot_s * rate_hz
        most = self._max_offset * cell.numerology.spacing_hz / cell.carrier_hz
        earlier = [old.body for old in self._detections if old.template == new.template]
        self._detections.append(new)
        for body in reversed(earlier):
            if nominal := round((new.body - body) / recurrence) * recurrence:
                sigma = cell.timing_spread_s / 2 * rate_hz / nominal
                if abs(skew := (new.body - body) / nominal - 1) < most + 3 * sigma:
                    return skew, sigma
        return None

    def _recalled(self, readings: list[Lock]) -> list[Lock]:
        """After a silence the slots' numbers are still known, so one phone alone is enough.

        A pilot that fits the old symbols but no listed phone may be a new phone's, or samples were
        lost unnoticed. Such a lock is tentative until it has heard two phones.
        """
        former = self._former
        if former is None or not readings:
            return readings
        slots = readings[0].slots_after(former)
        if (slots - former.heard_slot) * former.clock.slot_s > _REMEMBERED_S:
            return readings
        for lock in readings:
            known = self._renumbered(former, lock) & set(lock.scores)
            if known and lock.coincides_with(former):
                lock.renumber(known)
                return [lock]
        symbol_s = former.clock.slot_s / SYMBOLS_PER_SLOT
        off_grid_s = abs(math.remainder(slots * SYMBOLS_PER_SLOT, 1)) * symbol_s
        for lock in readings:
            lock.tentative = off_grid_s < 2 * self._timetable.cell.timing_spread_s
        return readings

    def _renumbered(self, lock: Lock, onto: Lock) -> set[int]:
        """A lock's numberings as one that coincides with it would have them."""
        newer, older = sorted((lock, onto), key=lambda each: -each.clock.body(0, 0)[0])
        slots = round(newer.slots_after(older)) * (1 if newer is onto else -1)
        return {(numbering + slots) % self._timetable.cycle for numbering in lock.scores}


def _fullest(found: list[tuple[Heard, set[int]]]) -> list[tuple[Heard, set[int]]]:
    """Of offsets that lie whole combs apart, the one that keeps most energy on the pilot's tones.

    A Zadoff-Chu sequence fits them all nearly as well, and here no drift will decide.
    """
    best: dict[tuple[object, int], tuple[Heard, set[int]]] = {}
    for heard, slots in sorted(found, key=lambda each: each[0].profile.total):
        whole = round(heard.spectrum.offset - found[0][0].spectrum.offset)
        best[heard.sent, whole % heard.sent.comb] = heard, slots
    return list(best.values())
