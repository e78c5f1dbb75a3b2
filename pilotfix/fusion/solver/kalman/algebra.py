"""Small dense steps that allocate nothing. Products of whole matrices go to BLAS instead."""

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner


@inner
def add_row(target: Floats, factor: float, matrix: Floats, row: int) -> None:
    """target += factor · matrix[row]"""
    for j in range(len(target)):
        target[j] += factor * matrix[row, j]


@inner
def set_row(matrix: Floats, row: int, factor: float, source: Floats, first: int) -> None:
    """matrix[row] = factor · source[first:], as far as it has room."""
    for j in range(matrix.shape[1]):
        matrix[row, j] = factor * source[first + j]


@inner
def add_both_ways(wide: Floats, slot: int, factor: float, source: Floats) -> None:
    """Add factor · source to a row of [square rest], and to the same column of the square."""
    for j in range(wide.shape[1]):
        wide[slot, j] += factor * source[j]
    for j in range(len(wide)):
        wide[j, slot] += factor * source[j]


@inner
def mix(wide: Floats, target: int, keep: float, source: int, gain: float) -> None:
    """x[target] ← keep · x[target] + gain · x[source], on both sides of the square."""
    for j in range(wide.shape[1]):
        wide[target, j] = keep * wide[target, j] + gain * wide[source, j]
    wide[target, target] = keep * wide[target, target] + gain * wide[target, source]
    for j in range(len(wide)):
        wide[j, target] = wide[target, j]


@inner
def add_block(target: Floats, factor: float, square: Floats, first: int) -> None:
    """target += factor · square[first:, first:], as far as it has room. Its own square stays
    exactly symmetric."""
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] += factor * square[first + i, first + j]
    for i in range(len(target)):
        for j in range(i):
            target[i, j] = target[j, i]
