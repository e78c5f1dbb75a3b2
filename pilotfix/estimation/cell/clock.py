"""The cell's slots on a node's sample counter, and its carrier against the node's."""

import math
from dataclasses import dataclass

from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.numerology import SYMBOLS_PER_SLOT

PHONE_TOLERANCE = 1e-7  # of a phone's carrier, against the cell's

# Standard deviations after one second.
_CARRIER_WALK = 1e-7
_SKEW_WALK = 5e-8
_TIMING_WALK_S = 1e-7


@dataclass(slots=True)
class Frequency:
    """A frequency offset that walks at random, in subcarriers."""

    value: float
    variance: float
    walk: float
    time_s: float = 0.0

    def update(self, time_s: float, measured: float, variance: float) -> None:
        self.variance += self.walk**2 * abs(time_s - self.time_s)
        gain = self.variance / (self.variance + variance)
        self.value += gain * (measured - self.value)
        self.variance, self.time_s = (1 - gain) * self.variance, time_s


class SlotClock:
    """A Kalman filter on the slots' timing and skew. Slots count from the one first heard.

    Where a radio's carrier and sample clock share an oscillator, the frequency offset gives the
    skew, and the filter learns only what is left.
    """

    def __init__(
        self, cell: Cell, fft_size: int, offset: float, skew: float | None, sigma_skew: float
    ) -> None:
        """`offset` is in subcarriers. Without a `skew`, the offset gives it."""
        numerology = cell.numerology
        self.rate_hz, self.slot_s = fft_size * numerology.spacing_hz, numerology.slot_s
        self.subcarrier = numerology.spacing_hz / cell.carrier_hz  # as a share of the carrier
        self.frequency = Frequency(offset, 0.1**2, _CARRIER_WALK / self.subcarrier)
        self._skew_per_subcarrier = -self.subcarrier if skew is None else 0.0
        self._bodies_s = [float(numerology.body_s(0, n)) for n in range(SYMBOLS_PER_SLOT)]
        self._sigma_phone_s = cell.timing_spread_s / 4
        # The counter at the start of `_slot`. Floats hold only what follows a whole number.
        self._slot, self._origin, self._start = 0, 0, 0.0
        self._rest = skew or 0.0
        self._covariance = self._sigma_phone_s**2, 0.0, sigma_skew**2  # timing, both, skew

    @property
    def carrier_skew(self) -> float:
        """The part of the skew that the frequency offset stands for."""
        return self._skew_per_subcarrier * self.frequency.value

    @property
    def skew(self) -> float:
        """By how much the counter runs faster than the cell's time."""
        return self.carrier_skew + self._rest

    def place(self, symbol: int, body: int, plus: float) -> None:
        """Say where the body of a symbol of slot 0 begins."""
        self._origin, self._start = body, plus - self._samples(self._bodies_s[symbol])

    def body(self, slot: int, symbol: int) -> tuple[int, float]:
        """Where a symbol's prefix ends: a counter value, and the part of a sample after it."""
        after = self._start + self._samples(
            (slot - self._slot) * self.slot_s + self._bodies_s[symbol]
        )
        whole = round(after)
        return self._origin + whole, after - whole

    def between_s(self, earlier: int, later: int) -> float:
        """The time from one symbol of a slot to another, by the counter."""
        return (self._bodies_s[later] - self._bodies_s[earlier]) * (1 + self.skew)

    def slot_at(self, index: int, symbol: int) -> float:
        """The slot, with a fraction, in which this symbol's body would begin at a counter value."""
        since_s = (index - self._origin - self._start) / self._samples(1.0)
        return self._slot + (since_s - self._bodies_s[symbol]) / self.slot_s

    def update(self, slot: int, late_s: float, phones: int) -> None:
        """Take in by how much these phones' pilots came later than expected, on average."""
        interval_s = (slot - self._slot) * self.slot_s
        timing, both, skew = self._covariance
        timing += interval_s * (2 * both + interval_s * skew + _TIMING_WALK_S**2)
        both += interval_s * skew
        skew += interval_s * _SKEW_WALK**2
        total = timing + self._sigma_phone_s**2 / phones
        start = self._start + self._samples(interval_s + timing / total * late_s)
        self._slot, self._origin, self._start = slot, self._origin + math.floor(start), start % 1
        self._rest += both / total * late_s
        kept = 1 - timing / total
        self._covariance = kept * timing, kept * both, skew - both**2 / total

    def _samples(self, seconds: float) -> float:
        return seconds * self.rate_hz * (1 + self.skew)
