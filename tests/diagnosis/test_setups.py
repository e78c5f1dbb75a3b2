"""The fusion's fit of a whole set-up, against closed forms."""

import math

import numpy as np
import pytest

from pilotfix.core.records import Measurement
from pilotfix.fusion.factors import Azimuth
from pilotfix.fusion.hypotheses.setups import FLOORS, Look, Trial, Unknown
from pilotfix.fusion.model.observations import Heard
from pilotfix.fusion.model.variables import NODE_ORIENTATION
from tests.fusion.scenario import SQUARE, circling, make_session

SESSION, SIGMA = make_session(), math.radians(2)
PLACES_M = np.array([circling()(3.0 * k) for k in range(13)])
OFFSETS_M = [0.0, 4.1e7, -3.3e3, 12.0]
YAW = Unknown(NODE_ORIENTATION[:1], "b", (0.0,), 2.5)


def solved(unknowns=(), turn=0.0, noise=None):
    looks = []
    for k, place_m in enumerate(PLACES_M):
        heard = []
        for n, (node, node_m) in enumerate(SQUARE.items()):
            x, y, _ = place_m - node_m
            azimuth = math.atan2(y, x) - turn * (node == "b")
            azimuth += noise.normal(0, math.hypot(SIGMA, FLOORS[Azimuth])) if noise else 0.0
            fields = {"azimuth": azimuth, "sigma_azimuth": SIGMA, "sigma_toa_s": 1e-9}
            each = Measurement(time_ps=0, node=node, user="rover", **fields)
            arrival_m = math.dist(place_m, node_m) + OFFSETS_M[n] + 37.0 * k
            heard.append(Heard(each, n, arrival_m, True))
        looks.append(Look("rover", float(k), heard))
    return Trial(SESSION, looks, unknowns).solve(np.full((1, len(looks), 3), np.nan), {})


def test_exact_values_give_the_places_from_no_guess_and_whatever_the_offsets():
    np.testing.assert_allclose(solved().places_m, PLACES_M, atol=0.02)


def test_a_figure_that_is_freed_for_nothing_costs_the_share_of_its_prior_that_is_ruled_out():
    free = solved([YAW])
    occam = math.log(YAW.sigma / free.unknowns[0][1][0])
    assert free.cost - solved().cost == pytest.approx(occam, abs=0.1) and occam > 5


def test_an_unknown_yaw_is_found_with_an_honest_sigma():
    found = [solved([YAW], 0.5, np.random.default_rng(seed)).unknowns[0] for seed in range(40)]
    yaws, sigmas = np.array(found)[..., 0].T
    assert 0.7 < np.sqrt(np.mean(((yaws - 0.5) / sigmas) ** 2)) < 1.4
