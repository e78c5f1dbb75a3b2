"""Intervals hold the truth as often as they claim, where the truth is known in closed form."""

import math

import numpy as np
import pytest
from scipy import stats

from pilotfix.testbed.campaign.results.errors import COVERAGE, KINDS, table
from pilotfix.testbed.campaign.results.intervals import jackknife, leaving_out
from pilotfix.testbed.campaign.results.pooling import Comparison, Result


def result(sizes_m):
    """A row whose routes each have these position errors."""
    empty = {kind: table(kind, []) for kind in KINDS}
    empty[COVERAGE] = np.array([(1, True)], [(COVERAGE, "f4"), ("scored", "?")])
    rest = dict.fromkeys(KINDS["position"], 1.0)
    tables = (table("position", [rest | {"position_m": each}]) for each in sizes_m)
    return Result({}, {route: empty | {"position": each} for route, each in enumerate(tables)})


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.random.default_rng(1).normal(3, 2, 7)
    found = jackknife(values.mean(), np.array([values[s].mean() for s in leaving_out(range(7))]))
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert (found.low, found.high) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("routes", "spread", "least"),
    [(5, 0.2, 0.92), (10, 0.2, 0.93), (75, 0.2, 0.93), (10, 0.5, 0.87)],
)
def test_the_interval_of_an_rmse_covers_the_true_one(routes, spread, least):
    """Each route's RMSE is log-normal, so the true pooled RMSE is exp(spread²)."""
    squares = np.exp(2 * spread * np.random.default_rng(2).normal(size=(2000, routes)))
    fewer = np.sqrt([squares[:, kept].mean(axis=1) for kept in leaving_out(range(routes))]).T
    found = [jackknife(math.sqrt(s.mean()), f, True) for s, f in zip(squares, fewer, strict=True)]
    assert least < np.mean([each.low < math.exp(spread**2) < each.high for each in found]) < 0.97


def test_pairing_resolves_a_tenth_between_rows_whose_own_intervals_overlap():
    random, covered, resolved = np.random.default_rng(3), [], []
    for _ in range(30):
        hardness = np.exp(0.4 * random.normal(size=(8, 1)))
        own = np.exp(0.03 * random.normal(size=(2, 8, 1))) * np.ones(20)
        base, worse = result(hardness * own[0]), result(1.1 * hardness * own[1])
        assert worse.intervals["position_rmse_m"].low < base.intervals["position_rmse_m"].high
        ratio = Comparison(worse, base).ratio("position_rmse_m")
        covered.append(ratio.low < 1.1 < ratio.high)
        resolved.append(ratio.low > 1)
    assert np.mean(covered) > 0.8
    assert np.mean(resolved) > 0.8


def test_more_fixes_on_the_same_routes_do_not_narrow_an_interval():
    sizes = np.array([[0.1], [0.3], [0.15], [0.2]])
    few, many = (result(sizes * np.ones(n)).intervals["position_rmse_m"] for n in (3, 300))
    assert (many.low, many.high) == pytest.approx((few.low, few.high))


def test_no_interval_is_given_where_the_routes_bear_none():
    assert math.isnan(result([[0.1], [0.2]]).intervals["position_rmse_m"].low)
    found = result([[0.1], [0.2], [], [0.3]]).intervals  # one route has no fix
    assert found["position_rmse_m"].low < 0.2 < found["position_rmse_m"].high
    assert all(math.isnan(found[name].low) for name in ("coverage", "worst_route_rmse_m"))
    assert math.isnan(result([[0.1], [], []]).intervals["position_rmse_m"].low)
