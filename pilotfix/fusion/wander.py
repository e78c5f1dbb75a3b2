"""How fast a clock's skew wanders, learnt from the corrections that the filter makes to it."""

import math
from dataclasses import dataclass

from pilotfix.core.geometry import SPEED_OF_LIGHT

_MEMORY = 0.8  # of the running sums, per correction
_CAUTION = 0.7  # too little noise loses a clock, while too much only blurs it
_GREATEST = (1e-4 * SPEED_OF_LIGHT) ** 2


@dataclass(slots=True)
class Wander:
    """The spectral density of a skew's random walk, in m²/s³."""

    density: float
    least: float
    gain: float
    _change: float = 0.0
    _expected: float = 0.0

    @classmethod
    def of(cls, walk: float, least_walk: float, gain: float) -> "Wander":
        """From the skew's standard deviation after one second: a first guess and the least."""
        return cls((walk * SPEED_OF_LIGHT) ** 2, (least_walk * SPEED_OF_LIGHT) ** 2, gain)

    def learn(self, change: float, expected_variance: float) -> None:
        """Corrections that keep to one direction mean more wander; ones that alternate, less."""
        self._change = _MEMORY * self._change + change
        self._expected = _MEMORY**2 * self._expected + max(expected_variance, 0.0)
        if self._expected > 0:
            surprise = min(self._change**2 / self._expected, 10.0)
            self.scale(math.exp(self.gain * (surprise - _CAUTION)))

    def scale(self, factor: float) -> None:
        self.density = min(max(self.density * factor, self.least), _GREATEST)
