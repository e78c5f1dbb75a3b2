"""An array as the estimators see it: behind a filter that makes its noise white."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import kernel_brief
from pilotfix.estimation.algebra.matrices import inner_products, inverse
from pilotfix.estimation.algebra.products import product
from pilotfix.estimation.paths.tracking.beamformer import Beamformer, DirectionGrid
from pilotfix.estimation.paths.tracking.steering import array_parts

_PASSES = 8
_SETTLED = 1e-3  # of the misfit: a step that promises less is not worth another look


class Source(NamedTuple):
    """The one direction that best explains a snapshot."""

    azimuth: float
    coelevation: float
    misfit: float  # the energy left over
    weights: Complexes  # (polarizations,)
    basis: Complexes  # (polarizations, ports): the array's response
    information: Floats  # (2, 2): on the angles, for noise of unit variance


class WhitenedArray:
    """The array model times a whitening matrix, shape (ports, ports)."""

    def __init__(
        self, series: Complex64s, grid: DirectionGrid, limits: Floats, whitening: Complexes
    ) -> None:
        """`series` is from `hartley_series`, and `limits` from `ekf.limits_of`."""
        self.whitening = whitening.astype(np.complex64)
        self.unwhitening = np.linalg.inv(whitening.T).astype(np.complex64)  # multiplies rows
        self.series = (series.reshape(-1, len(whitening)) @ self.whitening.T).reshape(series.shape)
        self.beamformer = Beamformer(grid, self.whitening)
        self.limits, self.ridge = limits, 1e-4 * self.beamformer.mean_energy

    def whitened(self, values: Complex64s) -> Complex64s:
        """Shape (ports, subcarriers) in and out."""
        return _whiten(self.whitening, np.ascontiguousarray(values))

    def nearest_source(self, snapshot: Complexes, azimuth: float, coelevation: float) -> Source:
        """The likelihood's peak uphill of these angles, for a snapshot of shape (ports,)."""
        return Source(*climb(self.series, self.limits, self.ridge, snapshot, azimuth, coelevation))

    def best_source(self, snapshot: Complexes) -> Source:
        azimuth, coelevation, _ = self.beamformer.scan(snapshot.astype(np.complex64))
        return self.nearest_source(snapshot, azimuth, coelevation)


@kernel_brief
def _whiten(whitening: Complex64s, values: Complex64s) -> Complex64s:
    return product(whitening, values)


@kernel_brief
def climb(
    series: Complex64s,
    limits: Floats,
    ridge: float,
    snapshot: Complexes,
    azimuth: float,
    coelevation: float,
) -> tuple[float, float, float, Complexes, Complexes, Floats]:
    """Gauss-Newton on the two angles, with the weights concentrated out."""
    pols, ports = series.shape[2:]
    point, steps, rows = np.zeros((1, 3)), np.zeros(2), np.empty((3, ports), np.complex128)
    weights, basis = np.zeros(pols, np.complex128), np.zeros((pols, ports), np.complex128)
    information, misfit = np.zeros((2, 2)), math.inf
    for _ in range(_PASSES):
        point[0, 1] = min(max(azimuth + steps[0], limits[1, 0]), limits[1, 1])
        point[0, 2] = min(max(coelevation + steps[1], limits[2, 0]), limits[2, 1])
        parts = array_parts(series, point)[0]
        gram = inner_products(parts[0], parts[0])
        for pol in range(pols):
            gram[pol, pol] += ridge
        gram_inverse, trial = inverse(gram), np.zeros(pols, np.complex128)
        # The snapshot, then its derivative by each angle, less what the response's columns span.
        for row in range(3):
            for port in range(ports):
                rows[row, port] = snapshot[port] if row == 0 else 0
                for pol in range(pols if row else 0):
                    rows[row, port] += trial[pol] * parts[row, pol, port]
            matched = inner_products(parts[0], rows[row : row + 1])
            for pol in range(pols):
                share = 0j
                for other in range(pols):
                    share += gram_inverse[pol, other] * matched[other, 0]
                for port in range(ports):
                    rows[row, port] -= share * parts[0, pol, port]
                if row == 0:
                    trial[pol] = share
        products = inner_products(rows, rows)
        if not products[0, 0].real < misfit:
            steps[0], steps[1] = steps[0] / 4, steps[1] / 4
            continue
        azimuth, coelevation, misfit = point[0, 1], point[0, 2], products[0, 0].real
        weights, basis = trial, parts[0]
        curvature = np.empty((2, 2))
        for i in range(2):
            for j in range(2):
                information[i, j] = curvature[i, j] = 2 * products[1 + i, 1 + j].real
            edge = limits[1 + i, int(products[1 + i, 0].real > 0)]
            # The damping keeps an angle that the array hardly sees from running away.
            damping = 1e30 if point[0, 1 + i] == edge else misfit + 1e-30
            curvature[i, i] += damping
        covariance, gain = inverse(curvature), 0.0
        for i in range(2):
            step = covariance[i, 0] * products[1, 0].real + covariance[i, 1] * products[2, 0].real
            steps[i] = min(max(2 * step, -limits[1 + i, 2]), limits[1 + i, 2])
            gain += steps[i] * products[1 + i, 0].real
        if gain < _SETTLED * misfit:
            break
    return azimuth, coelevation, misfit, weights, basis, information
