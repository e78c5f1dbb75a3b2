import math

import numpy as np
import pytest

from pilotfix.fusion.article import models
from pilotfix.fusion.article.models import ERRORS, linearise, measured_rows

NODES = np.array([[-12.0, 3, 7], [20, -9, 4.5]])


def linearised(state, lead_s=0.013):
    mean, clocks = state[:ERRORS].copy(), state[ERRORS:].copy()
    links = np.array([[node, 0.3, 1.7, 25.0, -4.0, 1, 1, 1, 1] for node in (1, 0)])
    rows = measured_rows(links)
    innovation, jacobian = linearise(mean, clocks, mean[:3].copy(), NODES, links, rows, lead_s, 0.0)
    return innovation[: len(rows)], jacobian[: len(rows)]


@pytest.mark.parametrize("clock_states", [2, 4], ids=["offsets", "offsets and skews"])
@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_equals_finite_differences(clock_states, seed):
    state = np.random.default_rng(seed).normal(0, 5, ERRORS + clock_states)
    steps = 1e-5 * np.eye(len(state))
    differences = [(linearised(state - d)[0] - linearised(state + d)[0]) / 2e-5 for d in steps]
    np.testing.assert_allclose(linearised(state)[1], np.transpose(differences), atol=1e-7)


def test_values_follow_the_conventions():
    mean = np.array([-12.0, 7, 4, 0, 5, 0, 100, 30])  # 4 m north of the node and 3 m below it
    links = np.array([[0, math.pi / 2, math.atan2(4, -3), 5 + 100 + 8, 4 + 30, 1, 1, 1, 1]])
    clocks, rows = np.array([8.0, 0]), measured_rows(links)
    innovation, _ = linearise(mean, clocks, mean[:3].copy(), NODES, links, rows, 0.0, 0.0)
    np.testing.assert_allclose(innovation, 0, atol=1e-12)


def test_azimuths_and_arrivals_wrap():
    mean = np.array([-22.0, 2.9, 7, 0, 0, 0, 0, 0])  # just short of −180°
    links = np.array([[0, math.pi - 0.01, math.nan, 3e7 + 11, math.nan, 1, 1, 1, 1]])
    rows = measured_rows(links)
    innovation, _ = linearise(mean, np.zeros(2), mean[:3].copy(), NODES, links, rows, 0.0, 3e7)
    assert rows[:, 1].tolist() == [models.AZIMUTH, models.ARRIVAL]
    np.testing.assert_allclose(innovation[:2], [-0.02, 1], atol=1e-3)
