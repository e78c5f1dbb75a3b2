"""Bearings from an array whose chains have unknown gains and phases.

Like elements at r hear a source in the direction u with the phases 2π r·u. An unknown phase in each
chain then only adds a constant to u, so its changes can be followed. Elements that face different
ways show a rough direction by their levels alone, and the chains follow from that.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.calibration.directions import find_directions
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import Candidates, chain_gains, subspaces, unexplained
from pilotfix.calibration.walk.pilots import Window, unit
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.geometry import spherical_basis

_ALIKE = 0.8  # of the response's power, that like elements must explain
_THIN = 0.25  # of its longest extent: along a shorter one the array measures nothing
_DIRECTIONS, _ROUNDS, _MOST_STEPS = 1500, 3, 120
_STAY = 0.1  # of the match, that a step of one in u costs. It only chooses between equal lobes
_MEMORY = 0.7
_LEAST_MISFIT = 0.003
_CHANGED = 2.0  # times the misfit that is left with the best gains


class Elements(NamedTuple):
    """Like elements, along the axes in which they are spread."""

    axes: Floats  # (axes, 3), in the array's frame
    places: Floats  # (ports, axes), in wavelengths from their mean


class Sweep(NamedTuple):
    """How a user's direction changed, at some times."""

    cosines: Floats  # (times, axes): its parts along the axes, each up to a constant
    sigma: Floats  # the same shape
    gains: Complexes  # (ports,): with them, those constants are zero


def like_elements(array: Eadf) -> Elements | None:
    """The places that explain the slopes of the ports' phases, if any places do."""
    angles = array.sector.spread(400)
    toward, down, around = spherical_basis(*angles)
    column = int((abs(array.response(*angles)) ** 2).sum(axis=(0, 1)).argmax())
    response = array.response(*angles)[..., column]
    moves = [((1, 0), around * np.sin(angles[1])[:, None])]
    if array.sector.coelevation_max > array.sector.coelevation_min:
        moves.append(((0, 1), down))
    level = np.sqrt((abs(response) ** 2).mean(axis=1, keepdims=True))
    slopes = [(array.response(*angles, by)[..., column] * unit(response).conj()) for by, _ in moves]
    design = np.vstack([move * level for _, move in moves])
    places = np.linalg.lstsq(design, np.vstack(slopes).imag / math.tau, rcond=0.01)[0].T
    places -= places.mean(axis=0)
    _, extents, axes = np.linalg.svd(places, full_matrices=False)
    axes = axes[extents > max(_THIN * extents[0], 0.01)]
    axes *= np.sign(axes[np.arange(len(axes)), abs(axes).argmax(axis=1)])[:, None]
    rest = response * np.exp(-1j * math.tau * toward @ axes.T @ axes @ places.T)
    powers = np.linalg.svd(rest, compute_uv=False) ** 2
    return Elements(axes, places @ axes.T) if powers[0] > _ALIKE * powers.sum() else None


def onto_cut(array: Eadf, offsets: Floats) -> Floats:
    """Unit vectors toward offsets (n, 3) in the array's frame.

    If its model is one level cut through a line's pattern, each is moved along its cone onto that.
    """
    sector, toward = array.sector, offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    is_level = np.allclose([sector.coelevation_min, sector.coelevation_max], math.pi / 2)
    elements = like_elements(array) if is_level else None
    if not (elements and len(elements.axes) == 1):
        return np.asarray(toward)
    along, across = (toward @ elements.axes[0]).clip(-1, 1), np.cross(elements.axes[0], [0, 0, 1])
    outward = np.copysign(np.sqrt(1 - along**2), toward @ across)
    return np.asarray(np.outer(along, elements.axes[0]) + np.outer(outward, across))


def strongest(ports: Complexes, window: Window) -> Complexes:
    """The strongest eigenvector (times, ports) of the covariance in each window, or zeros."""
    vectors = np.zeros((window.weights.shape[0], ports.shape[1]), complex)
    starts = window.weights.indptr
    for row, span in enumerate(map(slice, starts[:-1], starts[1:])):
        some = ports[window.weights.indices[span]] * np.sqrt(window.weights.data[span, None])
        if some.any():
            vectors[row] = np.linalg.svd(some, full_matrices=False)[2][0]
    return vectors


def sweep(elements: Elements, vectors: Complexes, users: Integers | None = None) -> Sweep:
    """Follow u through `vectors` (times, ports), in order of time. Zeros give NaN.

    `users` (times,) says whose each is, if one user's follow another's.
    """
    places, heard = elements.places, vectors.any(axis=1)
    step = max(0.1 / abs(places).max(), 4 / _MOST_STEPS ** (2 / max(places.shape[1], 2)))
    grid = np.stack(np.meshgrid(*[np.arange(-2, 2, step)] * places.shape[1]), axis=-1)
    grid = grid.reshape(-1, places.shape[1])
    beams, phasors = np.exp(-1j * math.tau * places @ grid.T), unit(vectors[heard])
    # The pilot that most others resemble is the least likely to have come by an echo.
    likeness = (abs(phasors.conj() @ phasors[:: len(phasors) // 200 + 1].T) ** 4).sum(axis=1)
    whose = np.zeros(len(phasors), int) if users is None else users[heard]
    first = int((likeness * (whose == np.bincount(whose).argmax())).argmax())  # of the longest walk
    gains, found = phasors[first], np.zeros((len(phasors), places.shape[1]))
    for _ in range(_ROUNDS):
        for order in range(first, len(found)), range(first, -1, -1):
            recent = found[first].copy()
            for k in order:
                # Another user may be anywhere, so the likeliest grating lobe is the middle one.
                if k != first and whose[k] != whose[k - order.step]:
                    known = found[whose == whose[first]]
                    recent = (known.min(axis=0) + known.max(axis=0)) / 2
                match = abs((phasors[k] * gains.conj()) @ beams) / len(places)
                found[k] = grid[(match - _STAY * ((grid - recent) ** 2).sum(axis=1)).argmax()]
                recent += (1 - _MEMORY) * (found[k] - recent)
        for _ in range(_ROUNDS):
            rest = phasors * gains.conj() * np.exp(-1j * math.tau * found @ places.T)
            rest *= unit(rest.sum(axis=1, keepdims=True)).conj()
            found += np.angle(rest) @ np.linalg.pinv(places).T / math.tau
        gains = gains * unit(rest.sum(axis=0))
    misfit = (abs(rest - 1) ** 2).mean(axis=1, keepdims=True)
    variance = (misfit + np.median(misfit)) / 2 + _LEAST_MISFIT
    cosines, sigma = np.full((2, len(vectors), places.shape[1]), np.nan)
    cosines[heard], sigma[heard] = found, np.sqrt(variance / (places**2).sum(axis=0)) / math.tau
    return Sweep(cosines, sigma, gains)


def are_as_scanned(array: Eadf, vectors: Complexes) -> bool:
    """The chains are taken to be so unless other gains give far purer plane waves."""
    values = vectors[vectors.any(axis=1)]
    peaks = find_directions(array, values)
    spans = subspaces(array, spherical_basis(peaks.azimuth[:, 0], peaks.coelevation[:, 0])[0])
    misfits = unexplained(values / chain_gains(values, spans, np.ones(len(values))), spans)
    least = _CHANGED * np.median(misfits) + _LEAST_MISFIT
    return bool(np.median(1 - peaks.match[:, 0]) < min(least, 1 - _ALIKE))


def known_shift(array: Eadf, elements: Elements, vectors: Complexes, cosines: Floats) -> Floats:
    """What a sweep's cosines lack, shape (axes,), if the chains are as they were scanned."""
    heard = vectors.any(axis=1)
    peaks = find_directions(array, vectors[heard])
    toward = spherical_basis(peaks.azimuth[:, 0], peaks.coelevation[:, 0])[0]
    return np.asarray(np.median(toward @ elements.axes.T - cosines[heard], axis=0))


def directions(array: Eadf, vectors: Complexes) -> tuple[Floats, Floats, Floats, Complexes]:
    """For unlike elements: azimuth, co-elevation and their sigma (times,); the gains (ports,)."""
    heard = vectors.any(axis=1)
    values, weights = vectors[heard], np.ones(heard.sum())
    spans = subspaces(array, spherical_basis(*array.sector.spread(_DIRECTIONS))[0])
    candidates, levels = Candidates(spans), np.linalg.norm(spans, axis=-1)
    by_levels = (abs(values) @ (levels / np.linalg.norm(levels, axis=1, keepdims=True)).T).argmax(1)
    fits = []
    for best in candidates.best(values), by_levels:
        for _ in range(_ROUNDS):
            gains = chain_gains(values, spans[best], weights)
            best = candidates.best(values / gains)
        fits.append((float(np.median(unexplained(values / gains, spans[best]))), gains))
    gains = min(fits, key=lambda fit: fit[0])[1]
    peaks = find_directions(array, values / gains)
    found = np.full((3, len(vectors)), np.nan)
    misfit = np.maximum(1 - peaks.match[:, 0], _LEAST_MISFIT)
    found[:, heard] = peaks.azimuth[:, 0], peaks.coelevation[:, 0], np.sqrt(misfit / array.ports)
    return found[0], found[1], found[2], gains
