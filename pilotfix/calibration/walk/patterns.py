"""An array's response, learnt from snapshots of known direction.

Port p's response is g_p (a_p + Σ_q c_pq a_q + a_p (j 2π δ_p·u + ripple_p(u))), for the first guess
a. That is linear in the coupling c, the displacement δ and the ripple's Fourier series. Each has a
Gaussian prior, so the posterior says how well each direction is known. What all ports share cannot
be told from the user's signal, and stays as in the guess: so does the phase centre.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import chain_gains, subspaces, unexplained
from pilotfix.calibration.walk.bearings import onto_cut
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import direction_angles, spherical_basis

# The priors' sigmas, as shares of the response; the displacement's in wavelengths.
_GAIN, _COUPLING, _DISPLACEMENT, _RIPPLE = 0.3, 0.2, 0.03, 0.04
_ORDERS = 4  # of the ripple's series in azimuth
_UNKNOWN = math.hypot(_COUPLING, math.tau * _DISPLACEMENT, 2 * _RIPPLE)  # all but the gain
_LEAST_ERROR = 0.03  # echoes that turn with the direct path, such as the floor's, stay in a pattern
_ERROR_GRID = 37, 73  # steps of 5°
_NEGLIGIBLE = 1e-8  # of the power, in the outer modes
_EARLIER_DIRECTIONS, _LOOK = 600, math.radians(20)  # the angle over which a learnt error lasts
_ROUNDS = 4


class Snapshots(NamedTuple):
    """What one array heard by the direct path."""

    directions: Floats  # (snapshots, 3): unit vectors in the array's frame
    values: Complexes  # (snapshots, ports), on any scale
    share: float  # of an independent snapshot, that each one is


def is_guess(array: Eadf) -> bool:
    """Whether a walk should learn its pattern: it is of ideal elements, or was learnt by a walk."""
    levels = abs(array.response(*array.sector.spread(100)))
    ideal = len(array.polarizations) == 1 and levels.std() < 0.01 * levels.mean()
    return array.ports > 1 and (array.errors is not None or bool(ideal))


def modelled_directions(array: Eadf, offsets: Floats) -> Floats:
    """For offsets (n, 3) in the array's frame, the unit vectors at which its model is read."""
    return spherical_basis(*array.sector.nearest(*direction_angles(onto_cut(array, offsets))))[0]


def unexplained_share(array: Eadf, heard: Snapshots) -> float:
    """The mean share of a snapshot's power that no gains of the chains can explain."""
    spans = subspaces(array, modelled_directions(array, heard.directions))
    values = heard.values / np.linalg.norm(heard.values, axis=1, keepdims=True)
    gains = chain_gains(values, spans, np.ones(len(values)))
    return float(np.mean(unexplained(values / gains, spans)))


def with_gains(array: Eadf, gains: Complexes) -> Eadf:
    """The array behind chains with these gains (ports,)."""
    scale = gains[:, None, None, None]
    band = array.band and replace(array.band, slope=array.band.slope * scale)
    return replace(array, coefficients=array.coefficients * scale, band=band)


def with_direction_error(array: Eadf, sigma: float) -> Eadf:
    """A learnt pattern is also as wrong as the directions were for which it was learnt."""
    if array.errors is None:
        return array
    more = sigma * float(np.median(array.turning(*array.sector.spread(50))))
    errors = np.hypot(array.errors, more).clip(0, 1)
    return replace(array, errors=errors, model_error=min(math.hypot(array.model_error, more), 1.0))


def learn_pattern(guess: Eadf, heard: Sequence[Snapshots]) -> list[Eadf]:
    """One pattern for arrays of one build, behind the gains of each."""
    owner = np.repeat(np.arange(len(heard)), [len(each.values) for each in heard])
    owns = owner == np.arange(len(heard))[:, None]
    share = np.array([each.share for each in heard])[owner]
    true = np.vstack([each.directions for each in heard])
    values, toward = np.vstack([each.values for each in heard]), modelled_directions(guess, true)
    angles, spans = direction_angles(toward), subspaces(guess, toward)
    gains = np.array([chain_gains(values[own], spans[own], share[own]) for own in owns])
    model = nominal = guess.response(*angles)[..., 0]
    terms = _terms(guess, *angles)
    count = terms.shape[2]
    # Every array but the first has further unknowns: what its gains still lack.
    design = np.concatenate([terms, terms[..., :1] * owns[1:].T], axis=2)
    prior = np.tile(np.eye(design.shape[2], dtype=complex), (guess.ports, 1, 1))
    prior[:, :count, :count] += _earlier_information(guess)
    for _ in range(_ROUNDS):
        level = values / gains[owner]
        level *= (np.vecdot(model, model) / np.vecdot(model, level))[:, None]
        misfit = (abs(level - model) ** 2).sum(axis=1) / (guess.ports - 1)
        weight = 2 * share / (misfit + np.median(misfit) + _LEAST_ERROR**2)  # Cauchy's
        weighted = design.conj().mT * weight
        covariance = np.linalg.inv(weighted @ design + prior)
        unknowns, lacking = np.split(
            covariance @ (weighted @ (level - nominal).T[..., None]), [count], 1
        )
        model = nominal + (terms @ unknowns)[..., 0].T
        gains[1:] *= 1 + _GAIN * lacking[..., 0].T

    # Off its cut, displaced elements do what a line's model cannot hold.
    unheld = (math.tau * _DISPLACEMENT) ** 2 * ((true - toward) ** 2).sum(axis=1)

    def error(azimuth: Floats, coelevation: Floats) -> Floats:
        some = _terms(guess, azimuth, coelevation)
        variance = (
            ((some @ covariance[:, :count, :count]) * some.conj()).real.sum(axis=2).mean(axis=0)
        )
        near = np.exp((np.cos(azimuth[:, None] - angles[0]) - 1) / (_LOOK / 2) ** 2)
        variance = variance / np.mean(abs(model) ** 2) + near @ unheld / near.sum(axis=1)
        return np.asarray(np.sqrt(variance + _LEAST_ERROR**2).clip(0, 1))

    rows, columns = _ERROR_GRID
    grid = np.meshgrid(np.linspace(-math.pi, math.pi, columns), np.linspace(0, math.pi, rows))
    learnt = replace(
        guess,
        coefficients=_series(guess, unknowns),
        model_error=float(np.median(error(*angles))),
        errors=error(*guess.sector.nearest(*map(np.ravel, grid))).reshape(_ERROR_GRID),
    )
    return [with_gains(learnt, each / np.sqrt(np.mean(abs(each) ** 2))) for each in gains]


def _terms(guess: Eadf, azimuth: Floats, coelevation: Floats) -> Complexes:
    """What each unknown adds at one sigma, shape (ports, directions, unknowns)."""
    response, toward = (
        guess.response(azimuth, coelevation)[..., 0],
        spherical_basis(azimuth, coelevation)[0],
    )
    orders = np.r_[-_ORDERS:0, 1 : _ORDERS + 1]
    waves = np.exp(1j * np.outer(azimuth, orders)) / np.sqrt(abs(orders))
    ripple = _RIPPLE * np.hstack(
        [waves * np.sin(coelevation)[:, None], waves * np.sin(2 * coelevation)[:, None] / 2]
    )
    own = np.hstack([1j * math.tau * _DISPLACEMENT * toward, ripple]) * response.T[..., None]
    others = (
        _COUPLING
        / math.sqrt(guess.ports)
        * np.broadcast_to(response, (guess.ports, *response.shape))
    )
    return np.concatenate([_GAIN * response.T[..., None], own, others], axis=2)


def _earlier_information(guess: Eadf) -> Complexes | float:
    """On the unknowns. What an earlier walk taught counts as measurements that found no change."""
    if guess.errors is None:
        return 0.0
    sector = guess.sector
    angles, height = (
        sector.spread(_EARLIER_DIRECTIONS),
        sector.coelevation_max - sector.coelevation_min,
    )
    terms = _terms(guess, *angles)
    terms[..., 0] = 0  # the chains' gains are new
    share = max(sector.azimuth_span / _LOOK, 1) * max(height / _LOOK, 1) / _EARLIER_DIRECTIONS
    weight = share * np.maximum(guess.error_at(*angles) ** -2 - _UNKNOWN**-2, 0)
    return np.asarray(terms.conj().mT * weight @ terms)


def _series(guess: Eadf, unknowns: Complexes) -> Complexes:
    """The learnt response's Fourier series. It is a product of such series, so an FFT is exact."""
    rows, columns = np.add(guess.coefficients.shape[2:], 2 * _ORDERS)
    is_cut = guess.sector.coelevation_min == guess.sector.coelevation_max
    down = [guess.sector.coelevation_min] if is_cut else math.tau * np.arange(rows) / rows
    azimuth, coelevation = map(np.ravel, np.meshgrid(math.tau * np.arange(columns) / columns, down))
    values = guess.response(azimuth, coelevation)[..., 0].T
    values = values + (_terms(guess, azimuth, coelevation) @ unknowns)[..., 0]
    series = np.fft.fftshift(
        np.fft.fft2(values.reshape(guess.ports, 1, -1, columns), norm="forward"), (2, 3)
    )
    least = _NEGLIGIBLE * (abs(series) ** 2).sum()
    for axis in 2, 3:
        while series.shape[axis] > 1 and (abs(series.take([0, -1], axis)) ** 2).sum() < least:
            series = np.delete(series, [0, -1], axis)
    return np.ascontiguousarray(series)
