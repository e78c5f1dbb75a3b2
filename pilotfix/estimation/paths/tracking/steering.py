"""The factor of a column of the article's B that runs across the ports."""

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Singles
from pilotfix.core.compiled import inner, kernel_brief
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.algebra.products import product


def hartley_series(coefficients: Complexes) -> Complex64s:
    """An EADF on the real basis cos + sin, which halves the work of evaluating it.

    Shape (azimuth modes, co-elevation modes, polarizations, ports), from `Eadf.coefficients`.
    """
    series = coefficients.T
    for axis in (0, 1):
        series = ((1 + 1j) * series + (1 - 1j) * np.flip(series, axis)) / 2
    return np.ascontiguousarray(series, np.complex64)


@kernel_brief
def array_parts(series: Complex64s, paths: Floats) -> Complexes:
    """The response and its derivatives by azimuth and co-elevation: (paths, 3, pols, ports)."""
    columns, rows, pols, ports = series.shape
    count = len(paths)
    around, down = _harmonics(paths, 1, columns), _harmonics(paths, 2, rows)
    cuts = product(around, series.reshape(columns, -1))
    parts = np.empty((count, 3, pols, ports), np.complex128)
    for path in range(count):
        both = down[2 * path : 2 * path + 2]
        level = product(both, cuts[2 * path].reshape(rows, -1))
        turned = product(both, cuts[2 * path + 1].reshape(rows, -1))
        for pol in range(pols):
            for port in range(ports):
                n = np.uint64(pol * ports + port)
                parts[path, 0, pol, port] = level[0, n]
                parts[path, 1, pol, port] = turned[0, n]
                parts[path, 2, pol, port] = level[1, n]
    return parts


@inner
def _harmonics(paths: Floats, angle: int, modes: int) -> Singles:
    """cos + sin of each multiple of one angle, negative ones first; below it, its derivative."""
    rows, middle = np.empty((2 * len(paths), modes), np.float32), (modes - 1) // 2
    for path in range(len(paths)):
        value, slope = 2 * path, 2 * path + 1
        step, phasor = unit_phasor(paths[path, angle]), 1 + 0j
        for mode in range(middle + 1):
            plus, minus = phasor.real + phasor.imag, phasor.real - phasor.imag
            rows[value, middle + mode], rows[slope, middle + mode] = plus, mode * minus
            rows[value, middle - mode], rows[slope, middle - mode] = minus, -mode * plus
            phasor *= step
    return rows
