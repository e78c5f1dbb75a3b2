"""Small linear systems inside kernels, where LAPACK is slow to call and to compile."""

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner


@inner
def solve_in_place(matrix: Floats, vector: Floats) -> None:
    """For a positive definite matrix, of which only the lower triangle is read. Its diagonal is
    left with the pivots, whose product is the determinant."""
    size = len(vector)
    for pivot in range(size - 1, -1, -1):
        source = matrix[pivot]
        source[pivot] = max(source[pivot], 1e-300)
        scale = 1 / source[pivot]
        for row in range(pivot):
            factor = source[row] * scale
            vector[row] -= factor * vector[pivot]
            for column in range(row + 1):
                matrix[row, column] -= factor * source[column]
    for row in range(size):
        total = vector[row]
        for column in range(row):
            total -= matrix[row, column] * vector[column]
        vector[row] = total / matrix[row, row]
