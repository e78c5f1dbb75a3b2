"""Small dense steps that allocate nothing. Products of whole matrices go to BLAS instead, whose
calls cost more than a vector's work."""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, inner_brief


@inner_brief
def clear(vector: Floats) -> None:
    for j in range(len(vector)):
        vector[j] = 0.0


@inner_brief
def dot(a: Floats, b: Floats, count: int) -> float:
    """Of their first so many. Four sums run side by side, since each must wait for itself."""
    w = x = y = z = 0.0
    for j in range(count // 4):
        w, x = w + a[4 * j] * b[4 * j], x + a[4 * j + 1] * b[4 * j + 1]
        y, z = y + a[4 * j + 2] * b[4 * j + 2], z + a[4 * j + 3] * b[4 * j + 3]
    for j in range(count - count % 4, count):
        w += a[j] * b[j]
    return (w + x) + (y + z)


@inner_brief
def add_row(target: Floats, factor: float, matrix: Floats, row: int) -> None:
    """target += factor · matrix[row]"""
    for j in range(len(target)):
        target[j] += factor * matrix[row, j]


@inner
def add_rows(target: Floats, factors: Floats, matrix: Floats, first: int, stop: int) -> None:
    """target += factors[first:stop] · matrix[first:stop]"""
    for n in range(first, stop - 3, 4):
        a, b, c, d = factors[n], factors[n + 1], factors[n + 2], factors[n + 3]
        for j in range(len(target)):
            target[j] += (a * matrix[n, j] + b * matrix[n + 1, j]) + (
                c * matrix[n + 2, j] + d * matrix[n + 3, j]
            )
    for n in range(stop - (stop - first) % 4, stop):
        add_row(target, factors[n], matrix, n)


@inner_brief
def set_row(matrix: Floats, row: int, factor: float, source: Floats) -> None:
    """matrix[row] = factor · source, as far as it has room."""
    for j in range(matrix.shape[1]):
        matrix[row, j] = factor * source[j]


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
    for j in range(wide.shape[1] if gain != 0 else 0):
        wide[target, j] = keep * wide[target, j] + gain * wide[source, j]
    for j in range(wide.shape[1] if gain == 0 else 0):  # apart, since only this is vectorised
        wide[target, j] *= keep
    wide[target, target] = keep * wide[target, target] + gain * wide[target, source]
    for j in range(len(wide)):
        wide[j, target] = wide[target, j]


@inner
def add_product(target: Floats, factor: float, left: Floats, right: Floats) -> None:
    """target += factor · leftᵀ right. Its square part stays exactly symmetric."""
    product = np.dot(left.T, right)
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] += factor * product[i, j]
    for i in range(len(target)):
        for j in range(i):
            target[j, i] = target[i, j]
