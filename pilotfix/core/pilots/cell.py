"""The phones of one cell: who sounds where, and how near the others' pilots come."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pilotfix.core.pilots.numerology import Numerology
from pilotfix.core.pilots.srs import SrsResource, SrsSymbol
from pilotfix.core.pilots.srs_tables import CYCLIC_SHIFTS

_OWN_ERRORS_S = 0.6e-6  # between two phones at a node: their own timing errors, and geometry
_LEAST_ROOM = 1.5  # in timing spreads: nearer cyclic shifts leave no delays that are surely one's


class Sounding(NamedTuple):
    """One symbol of a phone's first port, and the pilots that it can be told from only by delay."""

    sent: SrsSymbol
    ports_s: tuple[float, ...]  # the delays at which the phone's other ports pass for it
    rivals_s: tuple[float, ...]  # and other phones
    confused_with: str | None  # a phone whose pilot cannot be told from it at all


@dataclass(frozen=True, eq=False)
class Cell:
    """A carrier, and each phone's SRS on it."""

    numerology: Numerology
    carrier_hz: float
    blocks: int
    resources: Mapping[str, SrsResource]

    @cached_property
    def cycle(self) -> int:
        """The slots after which every phone's pattern repeats."""
        return math.lcm(*(each.cycle(self.numerology) for each in self.resources.values()))

    @property
    def timing_spread_s(self) -> float:
        """How far apart two phones' symbols may arrive, when the gNB holds both aligned."""
        return _OWN_ERRORS_S + self.numerology.advance_step_s

    def symbols(self, user: str, slot: int, port: int = 0) -> list[SrsSymbol]:
        return self.resources[user].symbols(self.numerology, self.blocks, slot, port)

    def slots(self, user: str) -> range:
        """Those of the phone's own cycle in which it sounds."""
        resource = self.resources[user]
        return range(resource.offset, resource.cycle(self.numerology), resource.period)

    def soundings(self, slot: int) -> dict[str, tuple[Sounding, ...]]:
        """Of the phones that are due in this slot."""
        sent = [
            (user, port, symbol)
            for user, resource in self.resources.items()
            if slot % resource.period == resource.offset
            for port in range(resource.ports)
            for symbol in self.symbols(user, slot, port)
        ]
        found: dict[str, tuple[Sounding, ...]] = {}
        for user, port, symbol in sent:
            if port == 0:
                found[user] = (*found.get(user, ()), self._among(user, symbol, sent))
        return found

    def inseparable(self) -> Iterator[tuple[str, str]]:
        """Each phone that has no symbol of its own, with the one that is in its way."""
        for user, resource in self.resources.items():
            rival = None
            for slot in range(resource.offset, self.cycle, resource.period):
                rivals = [each.confused_with for each in self.soundings(slot)[user]]
                if (rival := None if None in rivals else rivals[0]) is None:
                    break
            if rival is not None:
                yield user, rival

    def _among(self, user: str, own: SrsSymbol, sent: list[tuple[str, int, SrsSymbol]]) -> Sounding:
        ambiguity_s = 1 / (own.comb * self.numerology.spacing_hz)
        ports_s, rivals_s, confused_with = [], [], None
        for sender, port, other in sent:
            if (sender, port) == (user, 0) or not _collide(own, other):
                continue
            turns = (own.cyclic_shift - other.cyclic_shift) / CYCLIC_SHIFTS[own.comb]
            delay_s = math.remainder(turns, 1) * ambiguity_s
            if sender == user:
                ports_s.append(delay_s)
            elif other.first == own.first and abs(delay_s) > _LEAST_ROOM * self.timing_spread_s:
                rivals_s.append(delay_s)
            else:
                confused_with = sender
        return Sounding(own, tuple(ports_s), tuple(rivals_s), confused_with)


def _collide(one: SrsSymbol, other: SrsSymbol) -> bool:
    """One base sequence on some of the same subcarriers. Another sequence is mere noise."""
    return (
        (one.symbol, one.comb, one.length) == (other.symbol, other.comb, other.length)
        and (one.group, one.number) == (other.group, other.number)
        and (one.first - other.first) % one.comb == 0
        and abs(one.first - other.first) < one.comb * one.length
    )
