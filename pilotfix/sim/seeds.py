"""Random numbers that depend on a seed and a purpose, not on the order of drawing."""

import hashlib
import math
from functools import lru_cache

import numpy as np

from pilotfix.core.arrays import Complexes, Floats

_STEP_S = 1e-3
_STEPS_AT_ONCE = 4096


def derive_seed(seed: int, *labels: object) -> int:
    """A 63-bit seed for one purpose, such as (seed, "clock", "an3"). The same in every process."""
    text = "\0".join(map(str, (seed, *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


def generator(seed: int, *labels: object) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *labels))


def uniform(seed: int, *labels: object) -> float:
    """One number from 0 up to 1, far more cheaply than a generator gives it."""
    return (derive_seed(seed, *labels) >> 10) / 2**53


def complex_normal(random: np.random.Generator, *shape: int) -> Complexes:
    """Circular Gaussian numbers of unit power."""
    real, imaginary = random.normal(0, 0.5**0.5, (2, *shape))
    return np.asarray(real + 1j * imaginary)


class RandomWalk:
    """A Wiener process from zero at time zero, straight between steps of a millisecond.

    `size` is its standard deviation after one second. Times may be asked for in any order.
    """

    def __init__(self, size: float = 0.0, seed: int = 0) -> None:
        self._step_size, self._seed = size * math.sqrt(_STEP_S), seed
        self._starts = [0.0]  # of each stretch

    def value(self, time_s: float) -> float:
        return self._at(time_s)[0] if self._step_size else 0.0

    def rate(self, time_s: float) -> float:
        return self._at(time_s)[1] if self._step_size else 0.0

    def _at(self, time_s: float) -> tuple[float, float]:
        steps = max(time_s, 0.0) / _STEP_S
        stretch, step = divmod(int(steps), _STEPS_AT_ONCE)
        while (known := len(self._starts) - 1) < stretch:
            self._starts.append(self._starts[-1] + float(_stretch(self._seed, known)[-1]))
        before, after = _stretch(self._seed, stretch)[step : step + 2].tolist()
        value = self._starts[stretch] + before + (after - before) * (steps % 1)
        return self._step_size * value, self._step_size * (after - before) / _STEP_S


@lru_cache(maxsize=512)
def _stretch(seed: int, number: int) -> Floats:
    steps = generator(seed, "walk", number).standard_normal(_STEPS_AT_ONCE)
    return np.append(0.0, np.cumsum(steps))
