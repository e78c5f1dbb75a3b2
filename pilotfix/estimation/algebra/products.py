"""Products of small matrices inside kernels.

They run in the processor's vectors if `vectors.py` compiles, and in plain loops if it does not.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from pilotfix.core.compiled import inner

Number = TypeVar("Number", bound=np.inexact)
Matrix = NDArray[np.inexact]
Multiply = Callable[[Matrix, Matrix, Matrix, bool], None]  # left, right, out, conjugate


def product(left: Matrix, right: NDArray[Number]) -> NDArray[Number]:
    """left @ right, of one precision. `right` is C-contiguous, and complex if `left` is."""
    return np.asarray(left @ right, right.dtype)


def conjugate_product(left: Matrix, right: NDArray[Number]) -> NDArray[Number]:
    """As `product`, with `left` conjugated."""
    return product(left.conj(), right)


def _compile_as(function: Callable[[Matrix, Matrix], Matrix], conjugate: bool) -> None:
    def choose(left, right):  # type: ignore[no-untyped-def]
        real = getattr(right.dtype, "underlying_float", right.dtype)
        fits = left.ndim == right.ndim == 2 and right.layout == "C"
        if not (fits and real in numba.types.real_domain and left.dtype in (right.dtype, real)):
            return None
        multiply = _multiplier()

        def compiled(left, right):  # type: ignore[no-untyped-def]
            assert left.shape[1] == len(right)
            out = np.empty((len(left), right.shape[1]), right.dtype)
            multiply(left, right, out, conjugate)
            return out

        return compiled

    overload(function)(choose)


@inner
def _in_loops(left: Matrix, right: Matrix, out: Matrix, conjugate: bool) -> None:
    for row in range(len(left)):
        for column in range(right.shape[1]):
            out[row, column] = 0
        for n in range(len(right)):
            factor = left[row, n].conjugate() if conjugate else left[row, n]
            for column in range(right.shape[1]):
                out[row, column] += factor * right[n, column]


@cache
def _multiplier() -> Multiply:
    """Asked only when a kernel is compiled, so that a cached start does not pay for the trial."""
    try:
        from pilotfix.estimation.algebra.vectors import in_vectors

        left = np.arange(30.0).view(complex).reshape(3, 5)
        right, out = left.T.copy(), np.zeros((3, 3), complex)
        numba.njit(lambda *operands: in_vectors(*operands))(left, right, out, True)
        if not np.array_equal(out, left.conj() @ right):
            raise ArithmeticError("a product is wrong")
    except Exception as error:  # whatever a newer Numba or LLVM has changed
        text = "With Numba %s, nodes multiply matrices in plain loops, which is slower (%s)."
        logging.getLogger("pilotfix").warning(text, numba.__version__, type(error).__name__)
        return _in_loops
    return in_vectors  # type: ignore[no-any-return]


_compile_as(product, conjugate=False)
_compile_as(conjugate_product, conjugate=True)
