"""The two factors of a column of the article's B: across the ports, and across the subcarriers.

Both are laid out for real matrix products, which are far faster at these small sizes.
"""

import cmath

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating

Singles = NDArray[np.float32]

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
    flat = series.reshape(columns, -1).view(np.float32)
    harmonics = np.zeros((2, max(columns, rows) + 3), np.float32)
    cuts, sums = np.empty((2, rows * width), np.float32), np.empty((2, width), np.float32)
    parts = np.empty((count, 3, width))
    for path in range(count):
        _harmonics(paths[path, 1], columns, harmonics)
        _two_sums(harmonics, flat, cuts)
        _harmonics(paths[path, 2], rows, harmonics)
        _two_sums(harmonics, cuts[0].reshape(rows, width), sums)
        for n in range(width):
            parts[path, 0, n], parts[path, 2, n] = sums[0, n], sums[1, n]
        _two_sums(harmonics, cuts[1].reshape(rows, width), sums)
        for n in range(width):
            parts[path, 1, n] = sums[0, n]
    return parts.view(np.complex128).reshape(count, 3, pols, ports)


@inner
def _two_sums(weights: Singles, rows: Singles, sums: Singles) -> None:
    """sums = weights @ rows, for weights (2, rows + 3) that end in zeros.

    BLAS would spend three times as long on copying the rows. Four at a time keep the sums from
    being the bottleneck.
    """
    first, second, last = sums[0], sums[1], len(rows) - 1
    for n in range(len(first)):
        first[n] = second[n] = 0
    for m in range(0, len(rows), 4):
        a, b, c, d = rows[m], rows[min(m + 1, last)], rows[min(m + 2, last)], rows[min(m + 3, last)]
        u0, u1, u2, u3 = weights[0, m], weights[0, m + 1], weights[0, m + 2], weights[0, m + 3]
        v0, v1, v2, v3 = weights[1, m], weights[1, m + 1], weights[1, m + 2], weights[1, m + 3]
        for n in range(len(first)):
            w, x, y, z = a[n], b[n], c[n], d[n]
            first[n] += (u0 * w + u1 * x) + (u2 * y + u3 * z)
            second[n] += (v0 * w + v1 * x) + (v2 * y + v3 * z)


@inner
def _harmonics(angle: float, count: int, rows: Singles) -> None:
    """Fill in cos + sin of each multiple of the angle, negative ones first, and its derivative."""
    values, slopes = rows[0], rows[1]
    for mode in range(count, len(values)):
        values[mode] = slopes[mode] = 0
    middle, step, phasor = count // 2, cmath.exp(1j * angle), 1 + 0j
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
