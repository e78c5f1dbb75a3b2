"""Learning the nodes' poses, online and from the whole log."""

from dataclasses import replace

import numpy as np
import pytest

from tests.fusion.scenario import (
    BEACON_M,
    EXACT,
    TAPE,
    WITH_BEACON,
    Scenario,
    assert_honest,
    circling,
    make_session,
    pooled,
    rms,
)

ROUTES = {"rover": circling(12, 3.0)}


@pytest.fixture(scope="module")
def runs():
    session = make_session(survey=TAPE)
    scenarios = [Scenario(session, ROUTES, 15, seed, (0.3, 0.5, 0.2)) for seed in range(24)]
    return {
        "online": [each.fuse() for each in scenarios],
        "refined": [each.refine() for each in scenarios[:12]],
    }


@pytest.mark.parametrize(("solver", "limit_m"), [("online", 0.25), ("refined", 0.12)])
def test_a_tape_and_a_compass_are_enough(runs, solver, limit_m):
    results = runs[solver]
    assert rms([result.rmse_m() for result in results]) < limit_m  # 4° at 25 m is 1.7 m
    assert_honest(*pooled(result.positions(0) for result in results))
    assert_honest(*pooled(result.node_clock_ns() for result in results))
    assert_honest(*pooled(result.user_clock_ns() for result in results))
    assert not any(result.problems for result in results)


@pytest.mark.parametrize("solver", ["online", "refined"])
def test_every_figure_of_a_pose_is_learnt_within_its_sigma(runs, solver):
    errors, sigmas = np.stack([result.poses() for result in runs[solver]], axis=1)
    for figure in range(6):
        assert_honest(errors[..., figure], sigmas[..., figure])
    assert rms(errors[..., 3]) < 0.25


def test_refining_serves_the_first_second_as_well_as_the_last(runs):
    first, last = (rms([x.rmse_m(*span) for x in runs["refined"]]) for span in ((-1, 1), (14, 16)))
    assert first < 1.5 * last < 0.3 * rms([result.rmse_m(-1, 1) for result in runs["online"]])


def test_the_frame_of_the_network_is_never_better_known_than_its_survey(runs):
    for result in runs["refined"]:
        assert result.positions()[1].min() > 0.05 / np.sqrt(4)


@pytest.mark.parametrize("yaw_deg", [10, -25, 90])
def test_a_blunder_in_a_yaw_is_followed_and_reported(yaw_deg):
    session = make_session(survey={})
    blunders = {"c": [0, 0, 0, yaw_deg]}
    results = [Scenario(session, ROUTES, 15, seed, blunders=blunders).refine() for seed in range(5)]
    for result in results:
        assert [(each.source, each.kind) for each in result.problems] == [("c", "survey")]
        assert "Check the survey, or set nodes.c.orientation_deg to [" in result.problems[0].text
    assert rms([result.poses()[0][2, 3] for result in results]) < 1
    assert rms([result.rmse_m() for result in results]) < 0.25


def test_laps_that_repeat_their_errors_do_not_sharpen_the_survey_for_ever():
    session, routes = make_session(survey=TAPE), {"rover": circling(3, 3.0)}
    once, often = (Scenario(session, routes, s).fuse().poses()[1][:, 3] for s in (6.3, 63))
    assert 1.1 < np.mean(once / often) < 2.4  # independent laps would give √10


def test_bearings_that_a_beacons_echoes_have_turned_are_not_taken_for_a_yaw():
    survey = EXACT | {"calibration": {"beacon": "beacon"}}
    session, results = make_session(users=WITH_BEACON, survey=survey), []
    for seed in range(6):
        scenario = Scenario(session, ROUTES | {"beacon": lambda t: BEACON_M}, 8, seed)
        turns = dict(zip(session.nodes, scenario.rng.normal(0, np.radians(4), 4), strict=True))
        turned = [
            replace(each, azimuth=each.azimuth + turns[each.node] * (each.user == "rover"))
            for each in scenario.measurements
        ]
        results.append(scenario.fuse(turned))
    assert rms([result.rmse_m() for result in results]) < 0.2
    assert_honest(*pooled(result.positions() for result in results))
    assert not any(result.problems or result.poses()[0].any() for result in results)


def test_an_error_that_changes_slowly_with_direction_is_not_taken_for_a_sure_yaw():
    session, poses = make_session(survey=TAPE), []
    for seed in range(6):
        scenario = Scenario(session, {"rover": circling(12, 3.0)}, 25, seed, (0.3, 0.5, 0.2))
        turns = dict(zip(session.nodes, scenario.rng.uniform(0, 7, 4), strict=True))
        log = [
            replace(m, azimuth=m.azimuth + 0.02 * np.sin(5 * m.azimuth + turns[m.node]))
            for m in scenario.measurements
        ]
        poses.append(scenario.fuse(log).poses())
    errors, sigmas = np.stack(poses, axis=1)
    assert rms(errors[..., 3] / sigmas[..., 3]) < 2
    assert_honest(errors, sigmas)


def test_an_array_that_is_knocked_is_followed():
    session, misses_deg = make_session(survey=TAPE), []
    for seed, turn in enumerate([0.15, -0.3, 0.6, -1.4]):
        run = Scenario(session, ROUTES, 26, seed, (0.3, 0.5, 0.2))
        knocked = [m.node == "b" and run.time_s(m) > 10 for m in run.measurements]
        pairs = zip(run.measurements, knocked, strict=True)
        result = run.fuse([replace(m, azimuth=m.azimuth + turn * after) for m, after in pairs])
        assert result.worst_sigmas(10) < 5
        misses_deg.append(result.poses()[0][1, 3] + np.degrees(turn))
    assert rms(misses_deg) < 0.5
