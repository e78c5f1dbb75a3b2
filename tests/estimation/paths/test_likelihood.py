"""The fast kernels against the article's formulas, written out densely."""

import numpy as np
import pytest

from pilotfix.calibration.eadf import Eadf
from pilotfix.estimation.algebra.matrices import inverse
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.folding import fold, leftover
from pilotfix.estimation.paths.tracking.likelihood import Problem
from pilotfix.estimation.paths.tracking.steering import hartley_series
from tests.estimation.support import noise

SLOTS = np.r_[0:17, 19:30, 34]  # with holes
OMEGA = 2 * np.pi * 375e3
STEPS = np.array([1e-13, 1e-5, 1e-5])
OPEN = np.array([[-np.inf, np.inf, np.inf]] * 3)


def scenario(count, pols, slots=SLOTS):
    rng = np.random.default_rng(count + pols)
    array = Eadf(noise(rng, 7, pols, 5, 9).astype(np.complex64).astype(complex))
    gain = rng.uniform(0.5, 1.5, len(slots))

    def steering(paths):
        """B, with a column for each path and polarisation."""
        tones = gain * np.exp(-1j * OMEGA * np.outer(paths[:, 0], slots))
        responses = array.response(paths[:, 1], paths[:, 2])
        return np.hstack([np.kron(a, f[:, None]) for a, f in zip(responses, tones, strict=True)])

    truth = rng.uniform([1e-7, -3, 0.5], [3e-7, 3, 2.5], (count, 3))
    g = steering(truth) @ noise(rng, count * pols) + 2 * noise(rng, 7 * len(slots))
    g = g.astype(np.complex64)
    series, grid = hartley_series(array.coefficients), DelayGrid(slots, 375e3)
    channel = g.reshape(7, -1), gain, grid.mirrors
    problem = Problem(*fold(*channel), series, grid.distances, OMEGA / 2, 0.0)

    def dense(paths):
        """The cost, score and information, with ∂r/∂s by central differences."""

        def residual(at):
            b = steering(at)
            return g - b @ np.linalg.pinv(b) @ g

        moves = np.diag(np.tile(STEPS, count)).reshape(-1, count, 3)
        slopes = np.array(
            [(residual(paths + m) - residual(paths - m)) / (2 * m.max()) for m in moves]
        )
        r = residual(paths)
        return (
            np.vdot(r, r).real,
            -2 * (slopes.conj() @ r).real,
            2 * (slopes.conj() @ slopes.T).real,
        )

    return problem, truth + rng.normal(0, [2e-9, 0.02, 0.02], (count, 3)), dense, channel


def fitted(problem, paths):
    tracks = ekf.Tracks.born(0, 0, 0, 1)
    tracks = ekf.Tracks(*(np.repeat(part, len(paths), axis=0) for part in tracks))
    return ekf.update(problem, 1.0, tracks, paths, 1.0, OPEN, 1).fit


@pytest.mark.parametrize("slots", [SLOTS, np.r_[SLOTS, 37], np.arange(40)])
@pytest.mark.parametrize(("count", "pols"), [(1, 1), (1, 2), (3, 1), (4, 2)])
def test_score_and_information_equal_the_articles_dense_formulas(count, pols, slots):
    problem, paths, dense, channel = scenario(count, pols, slots)
    fit = fitted(problem, paths)
    cost, score, information = dense(paths)
    scale = np.sqrt(np.diag(information))
    assert fit.cost == pytest.approx(cost, rel=1e-5)
    left = leftover(*channel, fit.signatures, fit.tones)
    assert np.vdot(left, left).real == pytest.approx(cost, rel=1e-5)
    np.testing.assert_allclose(fit.score / scale, score / scale, atol=1e-3)
    np.testing.assert_allclose(
        (fit.information - information) / np.outer(scale, scale), 0, atol=1e-4
    )


@pytest.mark.parametrize("pols", [1, 2])
def test_a_path_is_needed_for_as_much_as_the_cost_rises_without_it(pols):
    problem, paths, *_ = scenario(3, pols)
    paths[1] = paths[0] + [2e-8, 0.1, 0.1]  # so that each can partly stand for the other
    fit = fitted(problem, paths)
    rises = [fitted(problem, np.delete(paths, n, axis=0)).cost - fit.cost for n in range(3)]
    np.testing.assert_allclose(fit.needed, rises, rtol=1e-6)


def test_one_pass_on_one_path_is_the_articles_information_filter():
    problem, paths, dense, _ = scenario(1, 2)
    rng, dt, variance = np.random.default_rng(0), 0.07, 4.0
    units = np.array([1e-9, 0.01, 0.01, 1e-8, 0.1, 0.1])
    root = units[:, None] * rng.normal(size=(6, 9)) / 3
    state, covariance = np.r_[paths[0], 2e-8, 0.1, -0.05], root @ root.T
    tracks = ekf.Tracks(state[None].copy(), covariance[None].copy(), np.zeros(1, np.int64))

    transition = np.kron([[1, dt], [0, 1]], np.eye(3))
    process = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.diag(ekf._DENSITIES))
    state, covariance = transition @ state, transition @ covariance @ transition.T + process
    ekf.predict(tracks, dt)
    scale = np.outer(units, units)
    np.testing.assert_allclose(tracks.covariances[0] / scale, covariance / scale, atol=1e-9)

    _, score, information = dense(state[None, :3])
    precision = np.linalg.inv(covariance / scale) + np.pad(information / variance, (0, 3)) * scale
    covariance = np.linalg.inv(precision) * scale
    state = state + covariance @ np.pad(score / variance, (0, 3))
    start = tracks.states[:, :3].copy()
    update = ekf.update(problem, variance, tracks, start, 1e-18, OPEN, 1)
    ekf.correct(tracks, update.paths, update.covariance, 1e-18)
    np.testing.assert_allclose(tracks.states[0] / units, state / units, atol=1e-3)
    np.testing.assert_allclose(tracks.covariances[0] / scale, covariance / scale, atol=1e-4)


def test_inverse_of_a_badly_scaled_hermitian_matrix():
    root = noise(np.random.default_rng(1), 5, 8) * np.logspace(-9, 9, 5)[:, None]
    matrix = root @ root.conj().T
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()).real)
    np.testing.assert_allclose((inverse(matrix) * scale) @ (matrix / scale), np.eye(5), atol=1e-10)
