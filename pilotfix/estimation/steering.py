"""The two factors of a column of the article's B: across the ports, and across the subcarriers.

Both are laid out for real matrix products, which BLAS does far faster at these small sizes.
"""

import cmath

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating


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
    parts = np.zeros((count, 3, width))
    for path in range(count):
        _harmonics(paths[path, 2], down[0], down[1])
        _combine(down[0], cuts[2 * path], parts[path, 0])
        _combine(down[0], cuts[2 * path + 1], parts[path, 1])
        _combine(down[1], cuts[2 * path], parts[path, 2])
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


@inner
def _combine(weights: NDArray[np.float32], rows: NDArray[np.float32], total: Floats) -> None:
    """Add up rows that lie end to end."""
    for row in range(len(weights)):
        weight, part = np.float64(weights[row]), rows[row * len(total) :]
        for n in range(len(total)):
            total[n] += weight * part[n]


@inner_allocating
def frequency_parts(slots: Integers, omega: float, gain: Floats, paths: Floats) -> Floats:
    """Shape (4 paths, subcarriers): real and imaginary rows in turn.

    Pairs k and K + k are path k's frequency response and its derivative by delay.
    """
    count, middle = len(paths), slots[-1] / 2
    parts = np.empty((4 * count, len(slots)))
    for path in range(count):
        turn, row, derived = -omega * paths[path, 0], 2 * path, 2 * (count + path)
        step, phasor = cmath.exp(1j * turn), 0j
        for n in range(len(slots)):
            if n > 0 and slots[n] == slots[n - 1] + 1:
                phasor *= step
            else:
                phasor = cmath.exp(1j * turn * (slots[n] - middle))
            real, imag = gain[n] * phasor.real, gain[n] * phasor.imag
            slope = omega * (slots[n] - middle)
            parts[row, n], parts[row + 1, n] = real, imag
            parts[derived, n], parts[derived + 1, n] = slope * imag, -slope * real
    return parts
