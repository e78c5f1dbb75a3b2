"""The information-form EKF on K paths (docs/theory.md, equation 6).

A path's state is (delay, azimuth, co-elevation) and their rates. An update is joint over all
paths; between pilots each path keeps only its own 6 × 6 covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.calibration.eadf import Sector
from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel, kernel_brief
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.solving import solve_in_place
from pilotfix.estimation.algebra.matrices import inverse
from pilotfix.estimation.algebra.products import product
from pilotfix.estimation.paths.tracking.likelihood import Fit, Problem, evaluate

_CONVERGED = 1.0  # gain in log-likelihood for each path that is worth another pass over the data
# Densities of white acceleration, and spreads of a new path, for a car passing 5 m from the array.
_DENSITIES = ((6 / SPEED_OF_LIGHT) ** 2, 0.8**2, 0.4**2)
_NEW_COVARIANCE = np.diag([0, 0.3, 0.3, 15 / SPEED_OF_LIGHT, 0.7, 0.3])[None] ** 2
_ANGLE_STEP = 0.2  # radians: the longest move in one pass


class Tracks(NamedTuple):
    """What is known of the paths between pilots."""

    states: Floats  # (paths, 6)
    covariances: Floats  # (paths, 6, 6)
    ages: Integers  # (paths,): how many pilots have updated each

    @staticmethod
    def born(delay_s: float, azimuth: float, coelevation: float, resolution_s: float) -> "Tracks":
        state = np.array([[delay_s, azimuth, coelevation, 0.0, 0.0, 0.0]])
        covariance = _NEW_COVARIANCE.copy()
        covariance[0, 0, 0] = resolution_s**2
        return Tracks(state, covariance, np.zeros(1, np.int64))

    def joined(self, other: "Tracks") -> "Tracks":
        return Tracks(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def chosen(self, paths: list[int]) -> "Tracks":
        return Tracks._make([part.take(paths, axis=0) for part in self])


class Update(NamedTuple):
    """The paths after a pilot."""

    paths: Floats  # (paths, 3)
    covariance: Floats  # (3 paths, 3 paths)
    objective: float  # negative log posterior
    fit: Fit


def limits_of(sector: Sector) -> Floats:
    """As `update` takes them. The delay's longest step is left for the caller to fill in."""
    start, stop = sector.azimuth_start, sector.azimuth_start + sector.azimuth_span
    if sector.azimuth_span > math.tau - 1e-6:
        start, stop = -math.inf, math.inf
    # Azimuth means nothing at a pole.
    top, bottom = np.clip([sector.coelevation_min, sector.coelevation_max], 0.01, math.pi - 0.01)
    return np.array(
        [[-math.inf, math.inf, 0.0], [start, stop, _ANGLE_STEP], [top, bottom, _ANGLE_STEP]]
    )


@kernel_brief
def predict(tracks: Tracks, interval_s: float) -> None:
    """Advance in place under continuous white acceleration."""
    for path in range(len(tracks.states)):
        state, covariance = tracks.states[path], tracks.covariances[path]
        for i in range(3):
            state[i] += interval_s * state[3 + i]
            for j in range(6):
                covariance[i, j] += interval_s * covariance[3 + i, j]
        for i in range(3):
            for j in range(6):
                covariance[j, i] += interval_s * covariance[j, 3 + i]
        for i in range(3):
            covariance[i, i] += _DENSITIES[i] * interval_s**3 / 3
            covariance[i, 3 + i] += _DENSITIES[i] * interval_s**2 / 2
            covariance[3 + i, i] += _DENSITIES[i] * interval_s**2 / 2
            covariance[3 + i, 3 + i] += _DENSITIES[i] * interval_s


@inlined
def _prior_precision(covariances: Floats, common_sigma_s: float) -> Floats:
    """Of all paths' parameters, when their delays may also move together by this much."""
    count = len(covariances)
    precision = np.zeros((3 * count, 3 * count))
    along, total = np.empty(3 * count), common_sigma_s**-2
    for path in range(count):
        block = _parameter_precision(covariances[path])
        total += block[0, 0]
        for i in range(3):
            along[3 * path + i] = block[i, 0]
            for j in range(3):
                precision[3 * path + i, 3 * path + j] = block[i, j]
    for i in range(3 * count):
        for j in range(3 * count):
            precision[i, j] -= along[i] * along[j] / total
    return precision


@kernel
def update(
    problem: Problem,
    noise: float,
    tracks: Tracks,
    start: Floats,
    common_sigma_s: float,
    limits: Floats,
    passes: int,
) -> Update:
    """Iterate the article's update from `start`. One pass from the prior is the plain EKF.

    All delays may move together by `common_sigma_s`, whatever the prior says.
    `limits`, shape (3, 3), holds each parameter's least value, greatest value and longest step.
    """
    prior, precision = tracks.states, _prior_precision(tracks.covariances, common_sigma_s)
    paths = start.copy()
    for n in range(paths.size):
        paths[n // 3, n % 3] = min(max(paths[n // 3, n % 3], limits[n % 3, 0]), limits[n % 3, 1])
    fit = evaluate(problem, paths)
    pull, penalty = _prior_terms(paths, prior, precision)
    objective, damping = fit.cost / noise + penalty, 0.0
    while True:
        trial, gain, step_share = _step(paths, fit, noise, pull, precision, limits, damping)
        passes -= 1
        # One path's likelihood is so near a parabola that a short step needs no second look.
        if gain < _CONVERGED * len(paths) or (
            len(paths) == 1 and (passes == 0 or gain * step_share**2 < _CONVERGED)
        ):
            paths = trial
            break
        if passes == 0:
            break
        trial_fit = evaluate(problem, trial)
        trial_pull, penalty = _prior_terms(trial, prior, precision)
        if trial_fit.cost / noise + penalty < objective:
            paths, fit, pull, objective = (
                trial,
                trial_fit,
                trial_pull,
                trial_fit.cost / noise + penalty,
            )
            damping *= 0.2
        else:
            damping = max(10 * damping, 3e-3)
    covariance = inverse(_posterior_precision(fit, noise, precision))
    return Update(paths, covariance, objective, fit)


@kernel_brief
def correct(tracks: Tracks, paths: Floats, posterior: Floats, common_sigma_s: float) -> None:
    """Move the states in place to an update's paths and covariance, and their rates with them."""
    states, covariances, ages = tracks
    # The move that all delays share is the clocks', and no rate's doing.
    common, total = 0.0, common_sigma_s**-2
    for path in range(len(states)):
        weight = _parameter_precision(covariances[path])[0, 0]
        common += weight * (paths[path, 0] - states[path, 0])
        total += weight
    moved, change = np.empty(3), np.empty((3, 3))
    for path in range(len(states)):
        state, covariance = states[path], covariances[path]
        ages[path] += 1
        state[0] += common / total
        # The state's regression on its first three entries, transposed.
        gain = product(_parameter_precision(covariance), covariance[:3])
        for i in range(3):
            moved[i] = paths[path, i] - state[i]
            for j in range(3):
                change[i, j] = posterior[3 * path + i, 3 * path + j] - covariance[i, j]
        spread = product(change, gain)
        for m in range(3):
            for i in range(6):
                state[i] += gain[m, i] * moved[m]
                for j in range(6):
                    covariance[i, j] += gain[m, i] * spread[m, j]


@kernel_brief
def _parameter_precision(covariance: Floats) -> Floats:
    return inverse(covariance[:3, :3].copy())


@inner
def _prior_terms(paths: Floats, prior: Floats, precision: Floats) -> tuple[Floats, float]:
    """The prior's score and negative logarithm."""
    apart, pull, penalty = np.empty(len(precision)), np.zeros(len(precision)), 0.0
    for i in range(len(apart)):
        apart[i] = prior[i // 3, i % 3] - paths[i // 3, i % 3]
    for i in range(len(apart)):
        for j in range(len(apart)):
            pull[j] += precision[i, j] * apart[i]
    for i in range(len(apart)):
        penalty += 0.5 * pull[i] * apart[i]
    return pull, penalty


@inner
def _posterior_precision(fit: Fit, noise: float, precision: Floats) -> Floats:
    total = precision.copy()
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += fit.information[i, j] / noise
    return total


@inlined
def _step(
    paths: Floats,
    fit: Fit,
    noise: float,
    pull: Floats,
    precision: Floats,
    limits: Floats,
    damping: float,
) -> tuple[Floats, float, float]:
    """A damped Gauss-Newton step, the gain it promises, and its share of the longest step."""
    curvature = _posterior_precision(fit, noise, precision)
    gradient = pull.copy()
    for n in range(len(pull)):
        gradient[n] += fit.score[n] / noise
        value, low, high = paths[n // 3, n % 3], limits[n % 3, 0], limits[n % 3, 1]
        at_limit = (value <= low and gradient[n] < 0) or (value >= high and gradient[n] > 0)
        curvature[n, n] *= 1e12 if at_limit else 1 + max(damping, 1e-12)
    steps = gradient.copy()
    solve_in_place(curvature, steps)
    trial, gain, step_share = paths.copy(), 0.0, 0.0
    for path in range(len(paths)):
        step, excess = steps[3 * path : 3 * path + 3], 0.0
        for i in range(3):
            gain += 0.5 * step[i] * gradient[3 * path + i]
            excess = max(excess, math.fabs(step[i]) / limits[i, 2])
        for i in range(3):
            trial[path, i] = min(
                max(paths[path, i] + step[i] / max(excess, 1.0), limits[i, 0]), limits[i, 1]
            )
        step_share = max(step_share, excess)
    return trial, gain, step_share
