"""Random numbers that depend on a seed and a purpose, not on the order of drawing."""

import hashlib

import numpy as np

from pilotfix.core.arrays import Complexes


def derive_seed(seed: int, *labels: object) -> int:
    """A 63-bit seed for one purpose, such as (seed, "clock", "an3"). The same in every process."""
    text = "\0".join(map(str, (seed, *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


def generator(seed: int, *labels: object) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *labels))


def complex_normal(random: np.random.Generator, *shape: int) -> Complexes:
    """Circular Gaussian numbers of unit power."""
    real, imaginary = random.normal(0, 0.5**0.5, (2, *shape))
    return np.asarray(real + 1j * imaginary)
