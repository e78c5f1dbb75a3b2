"""Each factor against geometry and finite differences, and the measurements that few logs have."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pilotfix.core.records import Event
from pilotfix.fusion import Fusion, tuning
from pilotfix.fusion.factors import FACTORS, Azimuth, Coelevation, Cone
from pilotfix.fusion.factors.doppler import Doppler
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.online import estimator
from pilotfix.fusion.solver.tables import GIVEN
from tests.fusion.scenario import (
    SQUARE,
    WALKER,
    WAVEFORM,
    Result,
    Scenario,
    assert_honest,
    circling,
    make_session,
    pooled,
    rms,
)

MANUAL = Path(__file__).parents[2] / "docs"
ANGLES = [Azimuth, Cone, Coelevation]


@pytest.mark.parametrize("kind", [each for each in FACTORS if each.variables])
def test_a_jacobian_is_the_slope_of_its_prediction(kind):
    factor, rng = kind(make_session()), np.random.default_rng(0)
    terms = Model(factor.session, [factor]).schema.layouts["count"][0]
    values, given = rng.normal(0, 4, (9, terms)), rng.uniform(0, 1, (9, GIVEN))
    if issubclass(kind, Azimuth | Coelevation | Cone):
        given[:, 5], given[:, -1] = math.nan, ANGLES.index(kind)  # no rival bearing
    if terms > 9 and kind is not Doppler:
        values[:, 9] *= 1e-4 if issubclass(kind, Azimuth | Cone) else 1  # an array's turn is small
    steps = 1e-6 * np.eye(terms)
    slopes = [
        factor.linearise(values - h, given)[0] - factor.linearise(values + h, given)[0]
        for h in steps
    ]
    compared = slice(6 * (kind is Doppler), None)
    found, expected = factor.linearise(values, given)[1], np.transpose(slopes) / 2e-6
    np.testing.assert_allclose(
        found[:, compared], expected[:, compared], atol=3e-3 if kind is Cone else 1e-6
    )
    assert abs(found).max() > 0.01


@pytest.mark.parametrize("seed", range(5))
def test_angles_are_those_of_the_rotated_direction(seed):
    rng, session = np.random.default_rng(seed), make_session()
    user, node, turn, surveyed = rng.normal(0, [[15], [9], [0.7], [0.7]], (4, 3))
    axis, values = (
        Rotation.random(random_state=seed).apply([1, 0, 0]),
        np.r_[user, node, turn, 0][None],
    )
    own = Rotation.from_euler("ZYX", turn).inv().apply(user - node)
    world = Rotation.from_euler("ZYX", surveyed).apply(own)

    def predicted(kind, last, measured=(0.0, 0.0)):
        given = np.r_[measured, 1.0, np.full(9, math.nan), last, ANGLES.index(kind)][None]
        return -kind(session).linearise(values, given)[0][0]

    assert predicted(Azimuth, surveyed) == pytest.approx(math.atan2(world[1], world[0]))
    assert predicted(Coelevation, surveyed) == pytest.approx(
        math.acos(world[2] / np.linalg.norm(world))
    )
    expected = math.acos(own @ axis / np.linalg.norm(own)) - math.acos(axis[2])  # measured along z
    assert predicted(Cone, 3 * axis) == pytest.approx(expected)


def as_ranges(run, sigma_m=0.1):
    delays_m = dict(zip(run.poses, run.rng.normal(0, 0.1, len(run.poses)), strict=True))
    log = []
    for each in run.measurements:
        sent_s = min(run.sent["rover"], key=lambda t: abs(t - run.time_s(each)))
        range_m = (
            math.dist(run.routes["rover"](sent_s), run.poses[each.node][:3]) + delays_m[each.node]
        )
        log.append(replace(each, range_m=run.rng.normal(range_m, sigma_m), sigma_range_m=sigma_m))
    return log


def test_two_way_ranges_alone_locate_a_user_at_nodes_with_unknown_clocks():
    runs = [Scenario(make_session(), duration_s=6, seed=n, sigmas=(None,) * 3) for n in range(8)]
    results = [run.fuse(as_ranges(run)) for run in runs]
    assert rms([result.rmse_m(1) for result in results]) < 0.17
    assert_honest(*pooled(result.positions(1) for result in results), least=0.35)
    assert not any(result.events for result in results)


def with_wheels(folder, seed, late_s=0.0):
    """Only one node hears the user from 9 to 17 s. The wheels read 3% fast; the gyro has a bias."""
    route, table = circling(7, 1.2, phase=seed), folder / "wheels.csv"
    session = make_session(users={"rover": WALKER | {"odometry": str(table)}})
    run = Scenario(
        session, {"rover": route}, 17, seed, (0.5, None, None),
        path=lambda t, _, node, place: place if node == "a" or t < 9 else None,
    )  # fmt: skip
    times_s = np.arange(-1, 18, 0.05)
    speeds = run.rng.normal(1.03 * 1.2, 0.02, len(times_s))
    turns = run.rng.normal(math.degrees(1.2 / 7) + 0.3, 0.5, len(times_s))
    columns = np.c_[times_s + run.reference.offset_ps(0) * 1e-12 + late_s, speeds, turns]
    np.savetxt(table, columns, "%.5f", ",", header="time_s,speed_m_s,turn_rate_deg_s", comments="")
    return run


def test_wheel_odometry_bridges_a_stretch_with_one_bearing(tmp_path):
    aided, alone = [], []
    for seed in range(5):
        run = with_wheels(tmp_path, seed)
        aided.append(run.fuse())
        alone.append(Result(run, list(Fusion(make_session()).process(run.measurements))))
    with_m, without_m = (rms([each.rmse_m(12) for each in some]) for some in (aided, alone))
    assert with_m < 0.4 and with_m < 0.25 * without_m
    assert_honest(*pooled(result.positions() for result in aided), least=0.35)
    assert not any(result.problems for result in aided)


def test_odometry_on_another_time_is_said_to_be_unused(tmp_path):
    run = with_wheels(tmp_path, 0, late_s=1000)
    (problem,) = run.fuse(run.measurements[:80]).problems
    assert (problem.source, problem.kind) == ("rover", "odometry") and "time_s" in problem.text


def setting_off(t):
    return circling(3, 1.0)(t - 1 + math.exp(-t))


def phases_alone(seed, duration_s, **fusion):
    """A log with no waveform in its session, and with nothing but phases."""
    room = {name: (x / 3, y / 3, 2.5) for name, (x, y, _) in SQUARE.items()}
    start_m = np.random.default_rng(seed).normal(setting_off(0), (0.01, 0.01, 0))
    users = {"rover": WALKER | {"start_m": start_m.tolist(), "sigma_position_m": 0.01}}
    made = make_session(room, users, WAVEFORM | {"period_s": 0.02})
    run = Scenario(made, {"rover": setting_off}, duration_s, seed, (None,) * 3, phase_sigma=0.15)
    run.session = make_session(room, users, None, **fusion)
    return run


def test_phases_alone_carry_a_user_on_from_a_given_start():
    results = [phases_alone(seed, 5, carrier_hz=3.5e9).fuse() for seed in range(4)]
    assert rms([result.rmse_m() for result in results]) < 0.03  # after a walk of 4 m
    assert_honest(*pooled(result.positions() for result in results), least=0.2)


def test_phases_of_an_unknown_carrier_are_not_dropped_without_a_word():
    (event,) = [x for x in phases_alone(0, 0.2).fuse().outputs if isinstance(x, Event)]
    assert event.kind == "carrier-phase" and "fusion.carrier_hz" in event.text


def test_an_azimuth_in_the_arrays_frame_needs_no_coelevation():
    run = Scenario(
        make_session(survey={"orientation_deg": [70, 0, 0]}), duration_s=4, sigmas=(0.5, None, None)
    )
    log = [
        replace(
            m,
            azimuth=None,
            array_azimuth=m.azimuth - math.radians(70),
            sigma_array_azimuth=m.sigma_azimuth,
        )
        for m in run.measurements
    ]
    assert run.fuse(log).rmse_m(1) == pytest.approx(run.fuse().rmse_m(1), abs=1e-4)


def test_links_beyond_those_with_states_of_their_own_count_too(monkeypatch):
    monkeypatch.setattr(tuning, "FULL_LINKS", 3)
    monkeypatch.setattr(tuning, "LEAST_FULL_LINKS", 3)
    nodes = {f"n{n}": (30 * math.cos(n), 30 * math.sin(n), 6) for n in range(19)}
    every, nearest = [], []
    for seed in range(6):
        run = Scenario(make_session(nodes), {"rover": circling(4)}, 4, seed, (0.5, None, None))
        by_distance = sorted(nodes, key=lambda name: math.dist(nodes[name], circling(4)(2)))
        every.append(run.fuse().positions(1))
        nearest.append(
            run.fuse([m for m in run.measurements if m.node in by_distance[:3]]).positions(1)
        )
    assert rms(pooled(every)[0]) < 0.4 * rms(pooled(nearest)[0])
    assert_honest(*pooled(every), least=0.35)


def list_barometer(monkeypatch, right="", wrong=""):
    """The manual's, perhaps with a mistake."""
    page = (MANUAL / "factors.md").read_text()
    code = re.search(r"```python\n(.*?class Barometer.*?)```", page, re.S)[1]
    assert right in code
    exec(code.replace(right, wrong), names := {})
    monkeypatch.setattr(estimator, "FACTORS", (*FACTORS[:3], names["Barometer"], *FACTORS[3:]))


def test_the_manuals_barometer_is_a_working_factor(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    list_barometer(monkeypatch)
    run = Scenario(
        make_session(users={"rover": {"motion": "pedestrian"}}),
        duration_s=8,
        sigmas=(0.5, None, None),
    )
    start_s = run.reference.offset_ps(0) * 1e-12

    def climbing(t):
        return circling()(t) + np.array([0, 0, 0.25 * t])

    times_s = np.arange(-1, 10, 0.1)
    table = np.c_[start_s + times_s, [climbing(t)[2] + 40 for t in times_s]]
    assert run.fuse().fixes(2)  # with no file
    np.savetxt("rover-barometer.csv", table, delimiter=",", header="time_s,height_m")
    heights_m = np.array([fix.position_m[2] for _, fix in run.fuse().fixes(2)])
    assert np.polyfit(np.arange(len(heights_m)) * 0.1, heights_m, 1)[0] == pytest.approx(
        0.25, abs=0.08
    )


@pytest.mark.parametrize(
    ("right", "wrong", "cure"),
    [
        ("    per_link = False\n", "", "per_link = False"),
        ("    @kernel\n", "", "@kernel"),
        ("    @staticmethod\n", "", "@staticmethod"),
        ("np.ones_like(values)", "np.ones_like(values).T.copy()", "(rows, 2)"),
        ("np.c_[heights_m]", "np.array(heights_m)", "(rows, up to 16)"),
        ("np.full(len(heights_m), 0.3)", "0.3", "(rows,)"),
        ("(USER_POSITION[2:], ZERO)", "(USER_POSITION[2:])", "comma"),
        ("(USER_POSITION[2:], ZERO)", "(ZERO)", "comma"),
        ("(USER_POSITION[2:], ZERO)", "(USER_POSITION,) * 5", "at most 12"),
    ],
)
def test_a_mistake_in_a_factor_is_named_with_its_cure(monkeypatch, right, wrong, cure):
    list_barometer(monkeypatch, right, wrong)
    with pytest.raises(TypeError, match=f"^Barometer: .*{re.escape(cure)}"):
        Scenario(make_session(), duration_s=0.5).fuse()


def test_the_manual_lists_every_constant_with_its_value_and_no_other():
    rows = re.findall(
        r"^\| `([A-Z0-9_]+)` \| ([\d.]+)[^|]*\| \S.* \|$",
        (MANUAL / "fusion-constants.md").read_text(),
        re.M,
    )
    constants = {name: value for name, value in vars(tuning).items() if name.isupper()}
    assert {name: float(value) for name, value in rows} == constants
