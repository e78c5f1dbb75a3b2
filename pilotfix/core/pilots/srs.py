"""The 5G NR sounding reference signal, after 3GPP TS 38.211 5.2.1, 5.2.2 and 6.4.1.4."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK, SYMBOLS_PER_SLOT, Numerology
from pilotfix.core.pilots.srs_tables import BANDWIDTHS, CYCLIC_SHIFTS, SHORT_SEQUENCES, STAGGER

if TYPE_CHECKING:
    from pilotfix.session.sections.pilots import SrsPilot

SequenceHopping = Literal["neither", "groupHopping", "sequenceHopping"]

_GROUPS = 30
_TWO_SEQUENCES_FROM = 72  # a group has only one base sequence that is shorter
_GOLD_SKIPPED = 1600


class SrsSymbol(NamedTuple):
    """What one port sends in one OFDM symbol."""

    symbol: int  # in the slot
    first: int  # the lowest subcarrier, signed, with 0 at the carrier
    comb: int
    length: int
    group: int  # u
    number: int  # v
    cyclic_shift: int

    @property
    def pilot(self) -> Pilot:
        return _pilot(*self[1:])

    @property
    def last(self) -> int:
        """The highest subcarrier."""
        return self.first + self.comb * (self.length - 1)


@dataclass(frozen=True, kw_only=True)
class SrsResource:
    """An SRS-Resource or SRS-PosResource of TS 38.331 that is sent periodically."""

    period: int  # slots
    offset: int = 0
    ports: int = 1
    comb: int = 2
    comb_offset: int = 0
    cyclic_shift: int = 0
    start_position: int = 0  # of its first symbol, counted back from the slot's last
    symbol_count: int = 1
    repetition: int = 1  # symbols in each hop
    freq_domain_position: int = 0
    freq_domain_shift: int = 0  # resource blocks
    c_srs: int = 0
    b_srs: int = 0
    b_hop: int = 0
    sequence_hopping: SequenceHopping = "neither"
    sequence_id: int = 0
    positioning: bool = False  # its comb is staggered from symbol to symbol

    @property
    def first_symbol(self) -> int:
        return SYMBOLS_PER_SLOT - 1 - self.start_position

    @property
    def blocks_needed(self) -> int:
        return self.freq_domain_shift + BANDWIDTHS[self.c_srs][0]

    @property
    def hops(self) -> int:
        """How many bands it visits in turn."""
        widths = BANDWIDTHS[self.c_srs]
        return widths[min(self.b_hop, self.b_srs)] // widths[self.b_srs]

    def cycle(self, numerology: Numerology) -> int:
        """The slots after which it repeats, for as long as the frame number does not wrap."""
        hops_per_slot = self.symbol_count // self.repetition
        cycle = self.period * self.hops // math.gcd(self.hops, hops_per_slot)
        if self.sequence_hopping == "neither":
            return cycle
        return math.lcm(cycle, numerology.slots_per_frame)

    def symbols(
        self, numerology: Numerology, blocks: int, slot: int, port: int = 0
    ) -> list[SrsSymbol]:
        """What a port sends in a slot, on a carrier of this many resource blocks."""
        occasion, idle = divmod(slot - self.offset, self.period)
        if idle:
            return []
        length = BANDWIDTHS[self.c_srs][self.b_srs] * SUBCARRIERS_PER_BLOCK // self.comb
        comb_offset, cyclic_shift = self._place_of(port)
        symbols = []
        for index in range(self.symbol_count):
            symbol = self.first_symbol + index
            count = occasion * (self.symbol_count // self.repetition) + index // self.repetition
            stagger = STAGGER[self.comb][index % self.comb] if self.positioning else 0
            first = SUBCARRIERS_PER_BLOCK * (2 * self._first_block(count) - blocks) // 2
            first += (comb_offset + stagger) % self.comb
            in_frame = slot % numerology.slots_per_frame * SYMBOLS_PER_SLOT + symbol
            sequence = self._sequence(in_frame, length)
            symbols.append(SrsSymbol(symbol, first, self.comb, length, *sequence, cyclic_shift))
        return symbols

    def _place_of(self, port: int) -> tuple[int, int]:
        """A port's comb offset and cyclic shift. Four ports may take two combs."""
        shifts, step = CYCLIC_SHIFTS[self.comb], port
        two_combs = self.ports == 4 and (self.comb == 8 or 2 * self.cyclic_shift >= shifts)
        if self.ports == 4 and self.comb == 8:
            step = port // 2 * 2
        comb_offset = self.comb_offset + (self.comb // 2 if two_combs and port % 2 else 0)
        return comb_offset % self.comb, (self.cyclic_shift + shifts * step // self.ports) % shifts

    def _first_block(self, count: int) -> int:
        """Of hop number n_SRS. Each level of the tree of bandwidths picks one branch, n_b."""
        widths, block, above = BANDWIDTHS[self.c_srs], self.freq_domain_shift, 1
        for level in range(1, self.b_srs + 1):
            branches = widths[level - 1] // widths[level]
            branch = 4 * self.freq_domain_position // widths[level]
            if level > self.b_hop:
                turn = count // above % branches
                branch += branches // 2 * turn + (0 if branches % 2 else turn // 2)  # F_b
                above *= branches
            block += widths[level] * (branch % branches)
        return block

    def _sequence(self, symbol_in_frame: int, length: int) -> tuple[int, int]:
        """The group u and the number v."""
        hop = number = 0
        if self.sequence_hopping == "groupHopping":
            hop = _hopping_bits(self.sequence_id) >> 8 * symbol_in_frame & 0xFF
        elif self.sequence_hopping == "sequenceHopping" and length >= _TWO_SEQUENCES_FROM:
            number = _hopping_bits(self.sequence_id) >> symbol_in_frame & 1
        return (hop + self.sequence_id) % _GROUPS, number


def gold_sequence(seed: int, length: int) -> int:
    """The standard's c(n) for c_init = `seed`, as the bits of a number: c(0) is the lowest."""
    x1, x2, bits = 1, seed, 0
    for n in range(-_GOLD_SKIPPED, length):
        if n >= 0:
            bits |= ((x1 ^ x2) & 1) << n
        x1 = x1 >> 1 | (x1 & 0b1001).bit_count() % 2 << 30
        x2 = x2 >> 1 | (x2 & 0b1111).bit_count() % 2 << 30
    return bits


@lru_cache(maxsize=256)
def _hopping_bits(sequence_id: int) -> int:
    """Eight for each symbol of a frame, at the widest spacing."""
    return gold_sequence(sequence_id, 8 * SYMBOLS_PER_SLOT * Numerology(60_000).slots_per_frame)


@lru_cache(maxsize=4096)
def _pilot(first: int, comb: int, length: int, group: int, number: int, shift: int) -> Pilot:
    values = low_papr_sequence(group, number, math.tau * shift / CYCLIC_SHIFTS[comb], length)
    return Pilot(first + comb * np.arange(length), values)


def low_papr_sequence(group: int, number: int, shift: float, length: int) -> Complexes:
    """The standard's r(n) for u = `group`, v = `number` and α = `shift` in radians."""
    n = np.arange(length)
    if length in SHORT_SEQUENCES:
        digits = np.array([int(digit) for digit in SHORT_SEQUENCES[length].split()[group]])
        half_turns = (2 * digits - 3) / 4
    elif length == 30:
        half_turns = -((group + 1) * (n + 1) * (n + 2) % 62) / 31
    else:
        prime = next(p for p in range(length - 1, 1, -1) if _is_prime(p))
        exact_root = prime * (group + 1) / 31
        root = math.floor(exact_root + 0.5) + number * (-1) ** math.floor(2 * exact_root)
        m = n % prime
        half_turns = -(root * m * (m + 1) % (2 * prime)) / prime
    return np.asarray(np.exp(1j * (np.pi * half_turns + shift * n)))


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))


def srs_symbol(srs: SrsPilot) -> tuple[Integers, Complexes]:
    """A `pilot` of kind srs: the subcarriers, from the middle of the grid, and their values."""
    keys = srs.model_dump(exclude={"kind", "carrier_blocks"})
    resource = SrsResource(period=1, b_hop=srs.b_srs, **keys)
    blocks = srs.carrier_blocks or resource.blocks_needed
    (symbol,) = resource.symbols(Numerology(15_000), blocks, slot=0)
    return symbol.pilot.subcarriers, symbol.pilot.values
