"""Small dense loops that allocate nothing."""

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner


@inner
def add(target: Floats, factor: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@inner
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inner
def times(vector: Floats, matrix: Floats, product: Floats) -> None:
    """product = vector · matrix"""
    for j in range(len(product)):
        product[j] = 0.0
    for i in range(len(vector)):
        if vector[i] != 0:
            add(product, vector[i], matrix[i])


@inner
def add_outer(matrix: Floats, factor: float, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        if left[i] != 0:
            row, share = matrix[i], left[i]
            for j in range(len(right)):
                row[j] += factor * (share * right[j])  # in this order it stays exactly symmetric


@inner
def copy(target: Floats, source: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def mix(square: Floats, wide: Floats, target: int, keep: float, source: int, gain: float) -> None:
    """x[target] ← keep · x[target] + gain · x[source], on both sides of `square`."""
    for j in range(wide.shape[1]):
        wide[target, j] = keep * wide[target, j] + gain * wide[source, j]
    for j in range(len(square)):
        square[target, j] = keep * square[target, j] + gain * square[source, j]
    square[target, target] = keep * square[target, target] + gain * square[target, source]
    for j in range(len(square)):
        square[j, target] = square[target, j]
