"""What an array model can tell about direction: the best fit, its rivals and the bound.

A source's polarisation is taken as unknown, as the tracker takes it. Angles are in radians.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import spherical_basis

_PEAKS = 8
_STEPS = 30
_CHUNK = 200
_MAX_GRID_VALUES = 4_000_000


@dataclass(frozen=True)
class Peaks:
    """The directions that fit each snapshot, best first. Each has shape (snapshots, peaks)."""

    azimuth: Floats
    coelevation: Floats
    match: Floats  # the share of the snapshot's power that the direction explains


def find_directions(array: Eadf, snapshots: Complexes) -> Peaks:
    """The maximum-likelihood directions of single sources, for snapshots (count, ports)."""
    azimuth, coelevation, step = _search_grid(array)
    beams = np.concatenate(
        [
            _orthonormal(array, array.response(*row))
            for row in zip(azimuth, coelevation, strict=True)
        ]
    )
    steering = np.moveaxis(beams, -1, 0).conj().astype(np.complex64)  # (pol, grid, ports)
    edge = "wrap" if array.sector.azimuth_span == math.tau else "nearest"
    unit = snapshots / np.linalg.norm(snapshots, axis=1, keepdims=True)
    found = []
    for start in range(0, len(unit), _CHUNK):
        chunk = unit[start : start + _CHUNK]
        power = sum(abs(chunk.astype(np.complex64) @ beam.T) ** 2 for beam in steering)
        image = np.reshape(power, (len(chunk), *azimuth.shape))
        highest = maximum_filter(image, (1, 3, 3), mode=("nearest", "nearest", edge))
        peaks = np.where(image == highest, -image, 0).reshape(len(chunk), -1)
        best = np.argpartition(peaks, _PEAKS, axis=1)[:, :_PEAKS]
        match = -np.take_along_axis(peaks, best, 1)
        table = np.stack([azimuth.ravel()[best], coelevation.ravel()[best], match])
        rows, rank = np.nonzero(match > 0.6 * match.max(1, keepdims=True))
        table[:, rows, rank] = _refine(array, chunk[rows], table[:2, rows, rank], step)
        found.append(table)
    table = np.concatenate(found, axis=1)
    return Peaks(*np.take_along_axis(table, np.argsort(-table[2:], axis=2), axis=2))


def direction_bound(
    array: Eadf, azimuth: Floats, coelevation: Floats, snr_db: float
) -> tuple[Floats, Floats]:
    """The Cramér-Rao bounds on azimuth and co-elevation, as standard deviations.

    The source has the polarisation that the array hears best. `snr_db` is per port, over the
    whole pilot, for the array's mean gain: directions of low gain get less. An angle that the
    sector holds fixed is taken as known, and gets NaN.
    """
    response = array.response(azimuth, coelevation)
    weights = np.linalg.svd(response, full_matrices=False)[2][..., 0, :].conj()
    slopes = _slopes(array, azimuth, coelevation, weights, _orthonormal(array, response))
    gain = (abs(array.response(*array.sector.spread(500))) ** 2).sum(-1).mean()
    information = 2 * 10 ** (snr_db / 10) / gain * (slopes.conj().mT @ slopes).real
    # A flat prior over a turn keeps the bound finite where the array is blind.
    variance = np.linalg.inv(information + np.eye(2) * 3 / math.pi**2).diagonal(0, -2, -1)
    sigma = np.where(_free_angles(array), np.sqrt(variance), np.nan)
    return sigma[..., 0], sigma[..., 1]


def angle_between(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Floats:
    """The great-circle angle between two (azimuth, co-elevation) directions."""
    chord = np.linalg.norm(spherical_basis(*first)[0] - spherical_basis(*second)[0], axis=-1)
    return np.asarray(2 * np.arcsin(np.minimum(chord / 2, 1)))


def _free_angles(array: Eadf) -> Floats:
    """One for azimuth and for co-elevation if the sector lets it vary, else zero."""
    sector = array.sector
    height = sector.coelevation_max - sector.coelevation_min
    return np.array([sector.azimuth_span > 0, height > 0], float)


def _search_grid(array: Eadf) -> tuple[Floats, Floats, float]:
    """Azimuths and co-elevations (rows, columns) that sample every lobe, and their step."""
    sector, (ports, polarizations, rows, columns) = array.sector, array.coefficients.shape
    height = sector.coelevation_max - sector.coelevation_min
    step = math.radians(0.5)
    if _free_angles(array).all():
        coarsest = math.sqrt(
            height * sector.azimuth_span * ports * polarizations / _MAX_GRID_VALUES
        )
        step = max(min(math.pi / max(rows, columns), math.radians(5)), math.radians(2.5), coarsest)

    def axis(start: float, span: float, closed: bool) -> Floats:
        count = max(math.ceil(span / step), _PEAKS + 1) + closed if span else 1
        return np.linspace(start, start + span, count, endpoint=closed)

    azimuth, coelevation = np.meshgrid(
        axis(sector.azimuth_start, sector.azimuth_span, sector.azimuth_span < math.tau),
        axis(sector.coelevation_min, height, True),
    )
    return azimuth, coelevation, step


def _orthonormal(array: Eadf, response: Complexes) -> Complexes:
    """A basis for the response's columns. A second one that is only model error is zeroed."""
    vectors, sizes, _ = np.linalg.svd(response, full_matrices=False)
    return np.asarray(vectors * (sizes >= _rank_threshold(array) * sizes[..., :1])[..., None, :])


def _rank_threshold(array: Eadf) -> float:
    return float(np.clip(5 * array.model_error, 1e-4, 0.5))


def _slopes(
    array: Eadf, azimuth: Floats, coelevation: Floats, weights: Complexes, basis: Complexes
) -> Complexes:
    """A snapshot's change with each angle that no weight can mimic, shape (..., ports, 2)."""
    slopes = np.concatenate(
        [array.response(azimuth, coelevation, by) @ weights[..., None] for by in ((1, 0), (0, 1))],
        axis=-1,
    )
    slopes -= basis @ (basis.conj().mT @ slopes)
    return np.asarray(slopes * _free_angles(array))


def _refine(array: Eadf, unit: Complexes, start: Floats, step: float) -> Floats:
    """Gauss-Newton from directions (2, count). Gives azimuth, co-elevation and match, stacked."""
    best = np.vstack([start, np.full(len(unit), -1.0)])
    move, active = np.zeros_like(start), np.arange(len(unit))
    for _ in range(_STEPS):
        azimuth, coelevation = array.sector.nearest(*(best[:2] + move)[:, active])
        response, snapshot = array.response(azimuth, coelevation), unit[active, :, None]
        basis = _orthonormal(array, response)
        match = (abs(basis.conj().mT @ snapshot) ** 2).sum((1, 2))
        weights = (np.linalg.pinv(response, _rank_threshold(array)) @ snapshot)[..., 0]
        slopes = _slopes(array, azimuth, coelevation, weights, basis)
        curvature = (slopes.conj().mT @ slopes).real + 1e-9 * np.eye(2)
        newton = np.linalg.solve(curvature, (slopes.conj().mT @ snapshot).real)[..., 0].T
        newton /= np.maximum(abs(newton).max(0) / (2 * step), 1)
        better = match > best[2, active]
        best[:, active] = np.where(better, [azimuth, coelevation, match], best[:, active])
        move[:, active] = np.where(better, newton, move[:, active] / 4)
        if not len(active := active[abs(move[:, active]).max(0) > 1e-5]):
            break
    return best
