"""Small dense matrices inside kernels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import inner, kernel_brief
from pilotfix.estimation.algebra.products import conjugate_product


@kernel_brief
def inverse(matrix: NDArray[Any]) -> NDArray[Any]:
    """Of a positive definite matrix. Faster than LAPACK at these sizes, and it never raises."""
    work = matrix.copy()
    _sweep(matrix, work, np.empty(len(work), work.dtype))
    return work


@inner
def _sweep(matrix: NDArray[Any], work: NDArray[Any], source: NDArray[Any]) -> None:
    size = len(work)
    for pivot in range(size):
        scale = 1 / max(work[pivot, pivot].real, 1e-14 * matrix[pivot, pivot].real, 1e-300)
        work[pivot, pivot] = 1
        for column in range(size):
            source[column] = work[pivot, column] * scale
        for row in range(size):
            factor, work[row, pivot] = work[row, pivot], 0
            for column in range(size):
                work[row, column] -= factor * source[column]
        for column in range(size):
            work[pivot, column] = source[column]


@inner
def transposed(matrix: NDArray[Any]) -> NDArray[Any]:
    """A C-contiguous copy, as the right side of a product must be."""
    columns = np.empty((matrix.shape[1], len(matrix)), matrix.dtype)
    for row in range(len(matrix)):
        for column in range(len(columns)):
            columns[column, row] = matrix[row, column]
    return columns


@inner
def inner_products(left: Complexes, right: Complexes) -> Complexes:
    """Of every row of `left`, conjugated, with every row of `right`."""
    return conjugate_product(left, transposed(right))


@inner
def inner_product(left: Complexes, right: Complexes) -> complex:
    total = 0j
    for n in range(len(left)):
        total += left[n].conjugate() * right[n]
    return total


@inner
def largest(values: Floats) -> int:
    """The index of the first maximum. Numba's `argmax` and `max` are slow to compile."""
    index, highest = 0, values[0]
    for n in range(len(values)):
        if values[n] > highest:
            index, highest = n, values[n]
    return index


@inner
def unit_phasor(angle: float) -> complex:
    """exp(j angle). `cmath.exp` takes far longer to compile."""
    return complex(math.cos(angle), math.sin(angle))
