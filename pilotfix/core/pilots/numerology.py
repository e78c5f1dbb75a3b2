"""Frames, slots and symbols of 5G NR, with the normal prefix (TS 38.211 4.3, 5.3.1 and 5.4)."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.pilots.allocations import Pilot

SYMBOLS_PER_SLOT = 14
SUBCARRIERS_PER_BLOCK = 12
PREFIX = Fraction(144, 2048)  # of a symbol's body

_FRAMES = 1024  # after which their number starts again
_LONGER_S = Fraction(16, 2048 * 15_000)  # added to the first prefix of each half millisecond


@dataclass(frozen=True)
class Numerology:
    """Slots are counted from the start of frame 0."""

    spacing_hz: int  # 15,000, 30,000 or 60,000

    @property
    def slots_per_subframe(self) -> int:
        return self.spacing_hz // 15_000

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.slots_per_subframe

    @property
    def slots_per_hyperframe(self) -> int:
        """Those in 10.24 s, after which frame numbers and hopping patterns start again."""
        return _FRAMES * self.slots_per_frame

    @property
    def slot_s(self) -> float:
        """On average: at 60 kHz every other slot is 0.52 µs longer than the next."""
        return 1e-3 / self.slots_per_subframe

    @property
    def advance_step_s(self) -> float:
        """The step of a timing advance command (TS 38.213 4.2)."""
        return 1 / (128 * self.spacing_hz)

    def start_s(self, slot: int, symbol: int) -> Fraction:
        """When a symbol's prefix begins. Symbol 14 is the next slot's first."""
        count = SYMBOLS_PER_SLOT * slot + symbol
        long_prefixes = -(-count // (SYMBOLS_PER_SLOT * self.slots_per_subframe // 2))
        return count * (1 + PREFIX) / self.spacing_hz + long_prefixes * _LONGER_S

    def body_s(self, slot: int, symbol: int) -> Fraction:
        """When a symbol's prefix ends."""
        return self.start_s(slot, symbol + 1) - Fraction(1, self.spacing_hz)

    def phase_term(self, carrier_hz: float, slot: int, symbol: int) -> complex:
        """What a sender multiplies a symbol by: its carrier starts anew with each body."""
        cycles = Fraction(carrier_hz) * self.body_s(slot % self.slots_per_subframe, symbol)
        return cmath.exp(-1j * math.tau * float(cycles % 1))

    def modulate(
        self, symbols: Iterable[tuple[int, int, Pilot]], carrier_hz: float, fft_size: int
    ) -> Complexes:
        """Samples from the first symbol's start to the last one's end, at unit power in each.

        Give each symbol's slot, number and contents, in order of time.
        """
        rate, parts, done = fft_size * self.spacing_hz, [], None
        for slot, symbol, pilot in symbols:
            start, stop = (int(self.start_s(slot, symbol + n) * rate) for n in (0, 1))
            body = pilot.body(fft_size) * self.phase_term(carrier_hz, slot, symbol)
            silence = np.zeros(0 if done is None else start - done)
            parts += [silence, body[2 * fft_size - (stop - start) :], body]
            done = stop
        return np.concatenate(parts)
