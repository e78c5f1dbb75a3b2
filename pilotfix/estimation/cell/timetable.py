"""What a node may hear in each slot, given that it never learns the frame number."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pilotfix.core.pilots.cell import Cell, Sounding
from pilotfix.core.pilots.srs import SrsSymbol

Layout = dict[str, tuple[Sounding, ...]]  # by phone


class Template(NamedTuple):
    """A sequence on a band: all that a search can tell of a pilot."""

    sent: SrsSymbol  # without symbol number, comb offset and cyclic shift
    recurrence: int  # slots within which every phone that uses it has sent it


class Timetable:
    """Slot numbers count modulo `cycle`, which divides the hyperframe.

    A hopping pattern of, say, three bands does not divide it, and jumps when the frame number
    wraps. A slot therefore has a layout for each place at which such patterns may stand.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, numerology = cell, cell.numerology
        self._own_cycles = {user: each.cycle(numerology) for user, each in cell.resources.items()}
        self.cycles = {
            user: math.gcd(cycle, numerology.slots_per_hyperframe)
            for user, cycle in self._own_cycles.items()
        }
        self.cycle = math.lcm(*self.cycles.values())
        resources = cell.resources.values()
        self.due = sorted({n for r in resources for n in range(r.offset, self.cycle, r.period)})
        self.first_symbol = min(each.first_symbol for each in resources)
        self.last_symbol = max(each.first_symbol + each.symbol_count - 1 for each in resources)
        self.longest_period_s = max(each.period for each in resources) * numerology.slot_s
        self._layouts: dict[int, list[Layout]] = {}
        self._uses: dict[SrsSymbol, dict[Sounding, set[int]]] = {}

    def layouts(self, slot: int) -> list[Layout]:
        """At least one, which is empty if no phone is due."""
        if (slot := slot % self.cycle) not in self._layouts:
            cycles = (self._own_cycles[user] for user in self.cell.soundings(slot))
            slots = range(slot, math.lcm(self.cycle, *cycles), self.cycle)
            self._layouts[slot] = [_clear(self.cell.soundings(each)) for each in slots]
        return self._layouts[slot]

    def templates(self) -> list[Template]:
        """Each phone's commonest, with those that most phones share first."""
        recurrences = defaultdict(list)
        for user, cycle in self._own_cycles.items():
            sent = (symbol for n in self.cell.slots(user) for symbol in self.cell.symbols(user, n))
            recurrences[Counter(map(_plain, sent)).most_common(1)[0][0]].append(cycle)
        shared_first = sorted(recurrences.items(), key=lambda item: -len(item[1]))
        return [Template(sent, max(cycles)) for sent, cycles in shared_first]

    def uses(self, template: Template) -> dict[Sounding, set[int]]:
        """Everything that a detection of this template may be, with the slots that hold it."""
        if template.sent not in self._uses:
            uses = self._uses[template.sent] = defaultdict(set)
            for slot, sounding in self._every_sounding():
                if _plain(sounding.sent) == template.sent:
                    uses[sounding].add(slot)
        return self._uses[template.sent]

    def _every_sounding(self) -> Iterator[tuple[int, Sounding]]:
        for slot in self.due:
            for layout in self.layouts(slot):
                yield from ((slot, each) for soundings in layout.values() for each in soundings)


def _clear(layout: Layout) -> Layout:
    """Without the symbols in which two phones' pilots coincide."""
    return {
        user: tuple(each for each in soundings if each.confused_with is None)
        for user, soundings in layout.items()
    }


def _plain(sent: SrsSymbol) -> SrsSymbol:
    return sent._replace(symbol=0, first=sent.first - sent.first % sent.comb, cyclic_shift=0)
