"""Each model's slopes against finite differences, and its transitions against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from pilotfix.fusion.models import links, nodes, sight, tables
from pilotfix.fusion.models.tables import ARRIVAL, AZIMUTH, COELEVATION, PHASE, RATE, YAW
from pilotfix.fusion.solver.scatter import Scatter


def record(kind):
    return np.zeros(1, kind).view(np.recarray)[0]


def draw(seed, own_frame, cone):
    rng, link, node = np.random.default_rng(seed), record(tables.LINK), record(tables.NODE)
    link.own_frame, link.cone, link.columns = own_frame, cone, 1 + np.arange(7)
    link.axis = Rotation.random(random_state=seed).apply([1, 0, 0])
    node.survey = rng.normal(0, [9, 9, 3, 2, 0.4, 0.4, 0])
    return link, node, rng.normal(0, 15, 3), np.r_[1, rng.normal(0, 0.1, 7)]


def predicted(kind, link, node, position, border):
    frame, slopes = np.zeros((nodes.FRAME_ROWS, 3)), np.zeros(7)
    nodes.mount(link, node, border, frame)
    return nodes.predict(kind, link, position, frame, slopes), slopes


def differences(function, at):
    return np.array([function(at + h) - function(at - h) for h in 1e-6 * np.eye(len(at))]) / 2e-6


@pytest.mark.parametrize("kind", [AZIMUTH, COELEVATION, ARRIVAL])
@pytest.mark.parametrize(("own_frame", "cone"), [(0, 0), (1, 0), (1, 1)])
def test_a_value_and_its_slopes_by_the_user_and_by_the_pose(kind, own_frame, cone):
    def check(link, node, position, border):
        value, slopes = predicted(kind, link, node, position, border)
        pose = node.survey + border[1:]
        seen = Rotation.from_euler("ZYX", pose[YAW:6]).inv().apply(position - pose[:YAW])
        if not own_frame:
            seen = Rotation.from_euler("ZYX", node.survey[YAW:6]).apply(seen)
        distance = np.linalg.norm(seen)
        azimuth = np.arccos(seen @ link.axis / distance) if cone else np.arctan2(seen[1], seen[0])
        assert value == pytest.approx((azimuth, np.arccos(seen[2] / distance), distance)[kind])
        by_user = differences(lambda p: predicted(kind, link, node, p, border)[0], position)
        by_pose = differences(lambda b: predicted(kind, link, node, position, b)[0], border)
        np.testing.assert_allclose([*-slopes[:3], *slopes], [*by_user, *by_pose[1:]], atol=1e-7)

    for seed in range(10):
        check(*draw(seed, own_frame, cone))


@pytest.mark.parametrize("kind", [AZIMUTH, COELEVATION, ARRIVAL, PHASE, RATE])
@pytest.mark.parametrize("seed", range(3))
def test_a_row_is_the_tangent_of_its_whole_model(kind, seed):
    link, node, position, border = draw(seed, 1, 0)
    pilot, value, site, row = map(record, (tables.PILOT, tables.VALUE, tables.SITE, tables.ROW))
    pilot.about, pilot.state, link.clock_state, link.arc_state = position, 2, 0, 11
    value.state, site.free_running = -1 if kind == RATE else 13, 1
    about = np.r_[np.random.default_rng(seed).normal(size=14), border]
    about[2:5] = position

    def model(unknowns):
        offset, skew, *_, lateness, drift, carrier, constant, _, error = unknowns[:14]
        plain, slopes = predicted(kind, link, node, unknowns[2:5], unknowns[14:])
        if kind == RATE:  # the line of sight is taken as fixed
            slopes = predicted(kind, link, node, position, border)[1]
            return drift + skew - slopes[:3] @ unknowns[5:8]
        base = skew  # any state will do
        clocks = 0, 0, offset + unknowns[-1] + lateness, offset - base + carrier + constant
        return plain + clocks[kind] + error

    value.measured, frame = model(about) + 0.02, np.zeros((nodes.FRAME_ROWS, 3))
    value.measured -= about[13] * (kind == AZIMUTH)  # keeps the miss clear of ±π
    nodes.mount(link, node, border, frame)
    links.linearise(row, kind, pilot, link, value, site, frame, border, 14, 1, np.zeros(7))
    slopes = np.bincount(row.index[: row.count], row.slope[: row.count], len(about))
    assert slopes @ about == pytest.approx(model(about) - value.measured)
    np.testing.assert_allclose(*np.delete([slopes, differences(model, about)], 14, 1), atol=1e-7)


@pytest.mark.parametrize("elapsed_s", [0.013, 2.7])
def test_an_integrated_walk_is_the_continuous_model_sampled(elapsed_s):
    step = record(tables.TRANSITION)
    tables.integrate(step, 0, 1, elapsed_s, 0.49)
    drift = np.array([[0.0, 1], [0, 0]])  # Van Loan's method
    both = expm(np.block([[-drift, np.diag([0, 0.49])], [0 * drift, drift.T]]) * elapsed_s)
    np.testing.assert_allclose([[step.decay, step.elapsed_s], [0, step.rate_decay]], both[2:, 2:].T)
    noise = [[step.noise, step.cross_noise], [step.cross_noise, step.rate_noise]]
    np.testing.assert_allclose(noise, both[2:, 2:].T @ both[:2, 2:])


def test_a_lasting_error_depends_on_the_way_moved_and_not_on_the_pilots():
    def after_one_metre(pilots):
        link, pilot, value, step = map(
            record, (tables.LINK, tables.PILOT, tables.VALUE, tables.TRANSITION)
        )
        link.distance, pilot.speed, pilot.elapsed_s = 10, 2, 0.5 / pilots
        links.renew(link, link, pilot)
        value.correlation, value.growth, value.lasting = 1 - link.renewal, 1, 3
        links.age(step, value)
        assert 3 * step.decay**2 + step.noise == pytest.approx(3)
        return step.decay**pilots

    assert [after_one_metre(1), after_one_metre(50)] == pytest.approx([np.exp(-1 - 0.5 / 120)] * 2)


@pytest.mark.parametrize("kind", [AZIMUTH, COELEVATION, ARRIVAL])
def test_the_densities_of_sight_sum_to_one_and_a_detour_is_never_short(kind):
    misses = np.sinh(np.linspace(-14, 14, 4001)) / 100
    direct, blocked = np.transpose(
        [(sight.direct_density(x, 1e-3), sight.blocked_density(kind, x, 1e-3)) for x in misses]
    )
    assert np.trapezoid([direct, blocked], misses) == pytest.approx([1, 1], abs=0.01)
    early = np.trapezoid(blocked * (misses < -0.2), misses)
    assert (early < 0.001) == (kind == ARRIVAL)


@pytest.mark.parametrize("excess", [0.0, 3.0])
def test_scatter_finds_by_how_much_stretches_disagree(excess):
    """Twelve unknowns, each measured once in each of four stretches that have their own bias."""
    factors = []
    for seed in range(20):
        rng, scatter = np.random.default_rng(seed), Scatter()
        values = rng.normal(7, (1 + excess) ** 0.5, (4, 12))
        rows = [np.c_[-each, np.eye(12)] for each in values]
        sums = np.cumsum([np.zeros((13, 13)), *(each.T @ each for each in rows)], axis=0)
        spread = np.pad(np.eye(12) / 4, (1, 0))
        scatter.learn(list(enumerate(sums)), np.r_[1, values.mean(axis=0)], spread)
        factors.append(scatter.factor)
    assert np.mean(factors) == pytest.approx(1 + excess, rel=0.15)
