"""The fit of a step, against SciPy's optimum of the same posterior."""

import numpy as np
import pytest
from scipy.optimize import minimize

from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import distance_plus_biases
from pilotfix.fusion.hypotheses.fitting import Stepped, descend, errors_after
from pilotfix.fusion.solver.linearising import by_address
from pilotfix.fusion.solver.tables import GIVEN, TERMS, Layout, Row, table

SCALES = np.array([5.0, 7.0, 30.0])  # of a step in a user's x, y and clock
NU = tuning.DEGREES_OF_FREEDOM


def arrivals(rng, period=0.0, count=11):
    """From a user who has stepped. One of them is late by an echo."""
    rows, layouts = table(Row, count), table(Layout, 1)
    rows["error_variance"], rows["period"] = rng.uniform(0.05, 0.2, count) ** 2, period
    layouts["count"] = 7
    at, given = np.zeros((count, TERMS)), np.zeros((count, GIVEN))
    at[:, :3], at[:, 3:6], at[:, 6] = (3, -2, 1), rng.normal(0, 20, (count, 3)), 40.0
    moves = np.zeros((count, 3, TERMS))
    moves[:, [0, 1, 2], [0, 1, 6]] = 1.0

    def predicted(step):
        return np.linalg.norm(at[:, :3] + [*step[:2], 0] - at[:, 3:6], axis=1) + 40 + step[2]

    given[:, 0] = rng.normal(predicted(rng.normal(0, 1.5, 3)), np.sqrt(rows["error_variance"]))
    given[4, 0] += 6
    own = Stepped(rows, at, given, layouts, moves, rng.normal(0, 0.03, count))
    return own, lambda step: given[:, 0] + own.shifts - predicted(step)


@pytest.mark.parametrize("seed", range(8))
def test_a_step_ends_at_the_posteriors_peak_and_gives_its_width(seed):
    rng = np.random.default_rng(seed)
    (own, errors), shares = arrivals(rng), rng.uniform(0.3, 1, 11)
    variances, equations = own.rows["error_variance"], by_address(distance_plus_biases)

    def cost(step):
        of_rows = NU * shares @ np.log1p(errors(step) ** 2 / variances / NU)
        return (of_rows + np.log1p((step / SCALES) ** 2).sum()) / 2

    steps = rng.normal(0, 2, (3, 3))
    logs = descend(own, equations, shares, SCALES, 3.0, steps)
    peak = minimize(cost, steps[0]).x
    slopes = np.transpose([errors(peak - h) - errors(peak + h) for h in 1e-5 * np.eye(3)]) / 2e-5
    weights = shares / (variances + errors(peak) ** 2 / NU)
    information = slopes.T * weights @ slopes + np.diag(1 / (SCALES**2 + peak**2))
    assert np.max((steps - peak) @ information * (steps - peak)) < 0.1**2
    np.testing.assert_allclose(logs, np.linalg.slogdet(information)[1], atol=0.05)


def test_errors_modulo_a_period_are_the_least_that_the_step_leaves():
    rng = np.random.default_rng(0)
    (own, errors), steps = arrivals(rng, period=0.7), rng.normal(0, 2, (5, 3))
    found, _ = errors_after(own, by_address(distance_plus_biases), steps)
    np.testing.assert_allclose(found, [(errors(step) + 0.35) % 0.7 - 0.35 for step in steps])
