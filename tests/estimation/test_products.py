from itertools import product as combinations

import numpy as np
import pytest
from numba.core.errors import TypingError

from pilotfix.core.compiled import kernel
from pilotfix.estimation.algebra import products, vectors
from pilotfix.estimation.algebra.products import conjugate_product, product


@kernel
def both(left, right):
    return product(left, right), conjugate_product(left, right)


@kernel
def both_in_loops(left, right):
    plain, conjugated = np.ones((2, len(left), right.shape[1]), right.dtype)
    products._in_loops(left, right, plain, False)
    products._in_loops(left, right, conjugated, True)
    return plain, conjugated


def whole_numbers(rng, shape, dtype):
    """Their products are exact in any order."""
    real, imaginary = rng.integers(-9, 10, (2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@pytest.mark.parametrize(
    ("multiply", "kinds"),
    [*((both, kinds) for kinds in ("dd", "DD", "fF", "FF")), (both_in_loops, "FF")],
)
def test_products_equal_numpys_for_every_size_of_tile_and_any_strides_on_the_left(multiply, kinds):
    rng = np.random.default_rng(0)
    for height, depth, width in combinations((0, 1, 4, 8, 11), (0, 1, 7), range(36)):
        left = whole_numbers(rng, (depth + 2, 2 * height + 4), kinds[0]).T[4::2, 2:]
        right = whole_numbers(rng, (depth, width), kinds[1])
        plain, conjugated = multiply(left, right)
        np.testing.assert_array_equal(plain, left @ right, strict=True)
        np.testing.assert_array_equal(conjugated, left.conj() @ right, strict=True)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (np.ones((2, 2), np.float32), np.ones((2, 2))),
        (np.ones((2, 2), complex), np.ones((2, 2))),
        (np.ones((2, 2)), np.ones((2, 2)).T),
    ],
)
def test_operands_that_would_be_misread_do_not_compile(left, right):
    with pytest.raises(TypingError):
        both(left, right)


def test_sizes_that_do_not_match_are_refused():
    with pytest.raises(AssertionError):
        both(np.ones((2, 3)), np.ones((2, 2)))


def test_the_installed_numba_compiles_the_vectors():
    assert products._multiplier() is vectors.in_vectors


@pytest.mark.parametrize("emit", [lambda loops: loops.renamed, lambda loops: None])
def test_vectors_that_fail_to_compile_or_to_multiply_give_way_to_loops(emit, monkeypatch, caplog):
    monkeypatch.setattr(vectors._Loops, "emit", emit)
    assert products._multiplier.__wrapped__() is products._in_loops
    assert "plain loops" in caplog.text
