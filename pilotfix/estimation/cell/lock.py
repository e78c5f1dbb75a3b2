"""One reading of the cell's timing and carrier, with the slot numbers that are still possible."""

import bisect
import math
from collections.abc import Iterable
from itertools import chain, islice
from operator import attrgetter
from typing import NamedTuple

from pilotfix.core.pilots.cell import Sounding
from pilotfix.estimation.acquisition.samples import SampleRun
from pilotfix.estimation.cell.clock import PHONE_TOLERANCE, SlotClock
from pilotfix.estimation.cell.symbols import Demodulator, Heard, Spectrum
from pilotfix.estimation.cell.timetable import Layout, Timetable
from pilotfix.estimation.cell.trial import Trial

_MARGIN = 3  # a numbering is given up once another has explained more symbols than this beyond it
_TIMING_KEPT_S = 1.0  # after this silence a phone is looked for at the cell's timing, not its own
_SAME_SYMBOL = 0.4  # of a symbol: two locks that lie closer are one, or one is on an alias

Pilots = dict[str, list[Heard]]  # by phone
_power = attrgetter("power")


class Reception(NamedTuple):
    """One phone's pilot in one slot."""

    user: str
    slot: int
    symbols: list[Heard]
    offsets: list[tuple[float, float]]  # each symbol's frequency offset, and its variance
    certain: bool  # every reading that is left says that it is this phone's


class _Explained(NamedTuple):
    """A slot, by the layout that finds the most in it."""

    score: float
    pilots: Pilots
    disputed: set[str]  # phones of which a layout that finds as much says otherwise


class Lock:
    """Looks at each slot in which some numbering expects an SRS.

    A numbering is the number in the timetable of the clock's slot 0. Phones may be silent, so a
    missing pilot says nothing against one. Only a pilot that another explains and it does not.
    """

    def __init__(
        self, timetable: Timetable, demodulator: Demodulator, clock: SlotClock, check_drift: bool
    ) -> None:
        self._timetable, self._demodulator, self.clock = timetable, demodulator, clock
        self.trial: Trial | None = Trial(demodulator, clock, check_drift)  # None once passed
        self.scores: dict[int, float] = {}  # the symbols that each numbering has explained
        self.slot = 0  # the next to look at
        self.heard_slot = 0
        self.tentative = False  # it may be on a phone that the session does not list
        self._bar = 0.0  # the best score at the last look, which all have had time to reach
        self._due: list[int] = []
        self._timings: dict[str, tuple[int, float]] = {}  # each phone's last slot and delay

    @property
    def phones_heard(self) -> int:
        return len(self._timings)

    @property
    def windows(self) -> tuple[int, int]:
        """The counter values at which the next slot's first and last windows open."""
        lead, timetable = self._demodulator.prefix // 2, self._timetable
        return (
            self.clock.body(self.slot, timetable.first_symbol)[0] - lead,
            self.clock.body(self.slot, timetable.last_symbol)[0] - lead,
        )

    def renumber(self, numberings: Iterable[int]) -> None:
        """Consider these, and no others. New ones start from a score of zero."""
        cycle = self._timetable.cycle
        self.scores = {n: self.scores.get(n, 0) for n in sorted({n % cycle for n in numberings})}
        self._due = sorted({(due - n) % cycle for due in self._timetable.due for n in self.scores})
        if self._due:
            self.go_to(self.slot)

    def reset_scores(self) -> None:
        self.scores, self._bar = dict.fromkeys(self.scores, 0), 0

    def go_to(self, slot: int) -> None:
        """The first slot from this one on in which anything is due."""
        cycles, within = divmod(slot, cycle := self._timetable.cycle)
        place = bisect.bisect_left(self._due, within)
        more, place = divmod(place, len(self._due))
        self.slot = (cycles + more) * cycle + self._due[place]

    def skip_to(self, index: int) -> None:
        """Past the slots whose windows all open before this counter value."""
        lead = self._demodulator.prefix // 2
        slot = math.ceil(self.clock.slot_at(index + lead, self._timetable.last_symbol))
        self.go_to(max(slot, self.slot))

    def slots_after(self, other: "Lock") -> float:
        """Where this clock's slot 0 lies on the other's."""
        return other.clock.slot_at(self.clock.body(0, 0)[0], 0)

    def coincides_with(self, other: "Lock") -> bool:
        apart_s = math.remainder(self.slots_after(other), 1) * self.clock.slot_s
        symbols = apart_s * self._timetable.cell.numerology.spacing_hz
        subcarriers = self.clock.frequency.value - other.clock.frequency.value
        return abs(symbols) < _SAME_SYMBOL and abs(subcarriers) < 0.5

    def look(self, run: SampleRun) -> list[Reception]:
        """At the next slot, as far as these samples hold it."""
        slot = _Slot(self._demodulator, run, self.clock, self.slot, self._timings)
        found = {n: slot.best_of(self._timetable.layouts(self.slot + n)) for n in self.scores}
        for numbering, explained in found.items():
            self.scores[numbering] += explained.score
        best = max(found, key=lambda n: (found[n].score, self.scores[n]))
        _, pilots, disputed = found[best]
        offsets = iter(self._demodulator.offsets_of(run, [*chain(*pilots.values())]))
        spacing = math.gcd(*(n - best for n in self.scores))  # of the numberings that are left
        receptions = [
            Reception(
                user,
                self.slot,
                symbols,
                [*islice(offsets, len(symbols))],
                user not in disputed and spacing % self._timetable.cycles[user] == 0,
            )
            for user, symbols in pilots.items()
        ]
        if receptions:
            self._follow(run, receptions, best)
        return receptions

    def prune(self, best_score: float) -> None:
        """`best_score` is that of any lock that has passed its trial."""
        kept = [n for n, score in self.scores.items() if score >= self._bar - _MARGIN]
        self._bar = max(best_score, *self.scores.values())
        if len(kept) < len(self.scores):
            self.renumber(kept)

    def _follow(self, run: SampleRun, receptions: list[Reception], numbering: int) -> None:
        clock, slot, self.heard_slot = self.clock, self.slot, self.slot
        strongest = {each.user: max(each.symbols, key=_power) for each in receptions}
        if self.trial:
            self.trial.add_prefix(run, max(strongest.values(), key=_power))
            for user, heard in strongest.items():
                self.trial.add_arrival((numbering, user), slot, heard)
        self._demodulator.learn_leakage(run, clock.body(slot, self._timetable.first_symbol)[0])
        self._timings |= {user: (slot, heard.late_s) for user, heard in strongest.items()}
        late_s = sum(heard.late_s for heard in strongest.values()) / len(strongest)
        clock.update(slot, late_s, len(strongest))
        between_phones = (PHONE_TOLERANCE / 2 / clock.subcarrier) ** 2
        for offset, variance in (pair for each in receptions for pair in each.offsets):
            clock.frequency.update(slot * clock.slot_s, offset, variance + between_phones)


class _Slot:
    """Transforms each symbol once, and looks for each pilot once, whoever asks."""

    def __init__(
        self,
        demodulator: Demodulator,
        run: SampleRun,
        clock: SlotClock,
        slot: int,
        timings: dict[str, tuple[int, float]],
    ) -> None:
        self._demodulator, self._run, self._clock, self._slot = demodulator, run, clock, slot
        self._timings = timings
        self._spectra: dict[int, Spectrum | None] = {}
        self._heard: dict[Sounding, Heard | None] = {}

    def best_of(self, layouts: list[Layout]) -> _Explained:
        """A faint symbol scores little, since a rival lock may miss it by chance."""
        found = [self._pilots(layout) for layout in layouts]
        counts = [sum(map(len, pilots.values())) for pilots in found]
        best, *ties = (each for each, n in zip(found, counts, strict=True) if n == max(counts))
        disputed = {
            user
            for tie in ties
            for user, symbols in best.items()
            if _sent(tie.get(user, [])) != _sent(symbols)
        }
        score = sum(heard.clarity for symbols in best.values() for heard in symbols)
        return _Explained(score, best, disputed)

    def _pilots(self, layout: Layout) -> Pilots:
        self._look_for(layout)
        found = {
            user: [heard for each in soundings if (heard := self._heard.get(each))]
            for user, soundings in layout.items()
        }
        return {user: symbols for user, symbols in found.items() if symbols}

    def _look_for(self, layout: Layout) -> None:
        due: dict[int, dict[Sounding, float]] = {}  # by symbol: how late each was last time
        for user, soundings in layout.items():
            slot, late_s = self._timings.get(user, (self._slot, 0.0))
            late_s *= (self._slot - slot) * self._clock.slot_s < _TIMING_KEPT_S
            for each in soundings:
                if each not in self._heard:
                    due.setdefault(each.sent.symbol, {}).setdefault(each, late_s)
        for symbol, pilots in due.items():
            if spectrum := self._spectrum(symbol):
                self._heard |= self._demodulator.find_all(spectrum, pilots)

    def _spectrum(self, symbol: int) -> Spectrum | None:
        if symbol not in self._spectra:
            clock = self._clock
            self._spectra[symbol] = self._demodulator.spectrum(
                self._run, *clock.body(self._slot, symbol), clock.frequency.value, clock.skew
            )
        return self._spectra[symbol]


def _sent(symbols: list[Heard]) -> list[object]:
    return [heard.sent for heard in symbols]
