"""The two factors of a column of the article's B: across the ports, and across the subcarriers.

Both are laid out for real matrix products, which BLAS does far faster at these small sizes.
"""

import cmath

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating

_FINE = 16  # a slot's phasor is a coarse one times one of this many fine ones


def hartley_series(coefficients: Complexes) -> Complex64s:
    """An EADF on the real basis cos + sin, which halves the work of evaluating it.

    Shape (azimuth modes, co-elevation modes, polarizations, ports), from `Eadf.coefficients`.
    """
    series = coefficients.T
    for axis in (0, 1):
        series = ((1 + 1j) * series + (1 - 1j) * np.flip(series, axis)) / 2
    return np.ascontiguousarray(series, np.complex64)


@inner_allocating
def array_parts(series: Complex64s, paths: Floats) -> Complexes:
    """The response and its derivatives by azimuth and co-elevation: (paths, 3, pols, ports)."""
    columns, rows, pols, ports = series.shape
    count, width = len(paths), 2 * pols * ports
    around, down = np.empty((2 * count, columns), np.float32), np.empty((2, rows), np.float32)
    for path in range(count):
        _harmonics(paths[path, 1], around[2 * path], around[2 * path + 1])
    cuts = np.dot(around, series.reshape(columns, -1).view(np.float32))
    parts, sums = np.empty((count, 3, width)), np.empty((2, 2, width), np.float32)
    for path in range(count):
        _harmonics(paths[path, 2], down[0], down[1])
        for order in range(2):
            np.dot(down, cuts[2 * path + order].reshape(rows, width), sums[order])
        for n in range(width):
            parts[path, 0, n], parts[path, 1, n] = sums[0, 0, n], sums[1, 0, n]
            parts[path, 2, n] = sums[0, 1, n]
    return parts.view(np.complex128).reshape(count, 3, pols, ports)


@inner
def _harmonics(angle: float, values: NDArray[np.float32], slopes: NDArray[np.float32]) -> None:
    """Fill in cos + sin of each multiple of the angle, negative ones first, and its derivative."""
    middle, step, phasor = len(values) // 2, cmath.exp(1j * angle), 1 + 0j
    for mode in range(middle + 1):
        plus, minus = phasor.real + phasor.imag, phasor.real - phasor.imag
        values[middle + mode], slopes[middle + mode] = plus, mode * minus
        values[middle - mode], slopes[middle - mode] = minus, -mode * plus
        phasor *= step


@inner_allocating
def frequency_parts(slots: Integers, omega: float, gain: Floats, paths: Floats) -> Floats:
    """Shape (4 paths, subcarriers): real and imaginary rows in turn.

    Pairs k and K + k are path k's frequency response and its derivative by delay.
    """
    count, middle = len(paths), slots[-1] / 2
    parts = np.empty((4 * count, len(slots)))
    fine, coarse = np.empty(_FINE, np.complex128), np.empty(slots[-1] // _FINE + 1, np.complex128)
    for path in range(count):
        turn, row, derived = -omega * paths[path, 0], 2 * path, 2 * (count + path)
        _turning(0.0, turn, fine)
        _turning(-turn * middle, turn * _FINE, coarse)
        for n in range(len(slots)):
            slot = np.uint64(slots[n])  # which spares the checks for negative indices
            phasor = coarse[slot // np.uint64(_FINE)] * fine[slot % np.uint64(_FINE)]
            real, imag = gain[n] * phasor.real, gain[n] * phasor.imag
            slope = omega * (slots[n] - middle)
            parts[row, n], parts[row + 1, n] = real, imag
            parts[derived, n], parts[derived + 1, n] = slope * imag, -slope * real
    return parts


@inner
def _turning(first: float, turn: float, phasors: Complexes) -> None:
    step, phasor = cmath.exp(1j * turn), cmath.exp(1j * first)
    for n in range(len(phasors)):
        phasors[n] = phasor
        phasor *= step
