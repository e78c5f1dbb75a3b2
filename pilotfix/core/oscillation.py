"""A sampled complex tone."""

import math

import numpy as np

from pilotfix.core.arrays import Complex64s


def oscillation(cycles: float, count: int, first: float = 0.0) -> Complex64s:
    """exp(j 2π (first + cycles · n)) for n below `count`, from two short tables."""
    width = math.isqrt(count) + 1
    turns = 2j * math.pi * cycles * np.arange(width)
    coarse = np.exp(2j * math.pi * first + width * turns).astype(np.complex64)
    return np.outer(coarse, np.exp(turns).astype(np.complex64)).ravel()[:count]
