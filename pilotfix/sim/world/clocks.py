"""Simulated clocks. True time is float seconds from the simulation's start."""

import math
from array import array

import numpy as np

from pilotfix.sim.seeds import RandomWalk, derive_seed, generator

# The article's skew moves by 6.3e-8 in each 100 ms.
ARTICLE_SKEW_WALK = 6.3e-8 / math.sqrt(0.1)  # per √s
_STEP_S = 0.01
_STEPS_AT_ONCE = 4096


class Clock:
    """The article's model: the offset sums a skew that walks at random.

    The clock reads `t + offset(t)` at true time t. Skews are in seconds per second, and
    `skew_walk` is the standard deviation of the skew's change in one second. `offset_walk` is
    that of the offset's own change, in seconds: white frequency noise with this Allan deviation
    at 1 s.
    """

    def __init__(
        self,
        offset_s: float = 0.0,
        skew: float = 0.0,
        skew_walk: float = 0.0,
        seed: int = 0,
        offset_walk: float = 0.0,
    ) -> None:
        self._walk = skew_walk * math.sqrt(_STEP_S)
        self.drifts = bool(skew or skew_walk or offset_walk)
        self._noise = RandomWalk(offset_walk, derive_seed(seed, "offset"))
        self._random = generator(seed, "skew")
        self._offsets, self._skews = array("d", [offset_s]), array("d", [skew])

    def offset(self, time_s: float) -> float:
        step = self._step(time_s)
        smooth = self._offsets[step] + self._skews[step] * (time_s - step * _STEP_S)
        return smooth + self._noise.value(time_s)

    def skew(self, time_s: float) -> float:
        return self._skews[self._step(time_s)] + self._noise.rate(time_s)

    def time_at(self, reading_s: float) -> float:
        """The true time at which the clock shows this reading."""
        time_s = reading_s - self._offsets[0]
        for _ in range(3):  # each pass shrinks the error by a factor of the skew
            time_s = reading_s - self.offset(time_s)
        return time_s

    def _step(self, time_s: float) -> int:
        if not self._walk:
            return 0
        step = max(0, int(time_s / _STEP_S))
        while step >= len(self._skews):
            changes = self._random.normal(0, self._walk, _STEPS_AT_ONCE)
            skews = self._skews[-1] + np.cumsum(changes)
            offsets = self._offsets[-1] + np.cumsum(skews - changes) * _STEP_S
            self._skews.extend(skews.tolist())
            self._offsets.extend(offsets.tolist())
        return step
