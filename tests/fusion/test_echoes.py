"""The default method when some nodes hear a wall or a corner in place of the user."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.fusion.scenario import SQUARE, TAPE, Scenario, fused, make_session, pooled, rms


def mirrored(position):
    """The image in a wall along y = 25."""
    return position * [1, -1, 1] + [0, 50, 0]


def behind(node, position):
    """On the right bearing, but 8 m too far."""
    away = position - SQUARE[node]
    return position + 8 * away / np.linalg.norm(away)


def altered(session, change, seeds=8, **settings):
    """As `fused`, after `change(measurement, true time)`."""
    scenarios = [Scenario(session, seed=seed, **settings) for seed in range(seeds)]
    return [s.fuse([change(each, s.time_s(each)) for each in s.measurements]) for s in scenarios]


def worst_offsets_ns(results, start_s, node):
    return np.array([np.abs(x.node_clock_ns(start_s, node=node)[0]).max() for x in results])


def test_a_node_first_heard_by_a_reflection_keeps_a_clean_offset():
    results = fused(
        make_session(), path=lambda t, _, n, p: mirrored(p) if n == "b" and t < 5 else p
    )
    assert not any(len(result.node_clock_ns(0, 5, node="b")[0]) for result in results)
    assert worst_offsets_ns(results, 0, "b").max() < 1.5
    assert max(result.worst_sigmas(0) for result in results) < 4
    for result in results:
        assert max(each.direct for each in result.residuals("b", 0.5, 4.9)) < 0.1
        assert min(each.direct for each in result.residuals("b", 6.5)) > 0.9


@pytest.mark.parametrize("spoilt", "ab")
def test_a_skew_spoilt_by_one_wrong_arrival_is_found_again(spoilt):
    results = []
    for seed in range(5):
        scenario = Scenario(make_session(clocks="free-running"), seed=seed)
        second = [each for each in scenario.measurements if each.node == spoilt][1]
        wrong = replace(second, time_ps=second.time_ps + 200_000, toa_ps=second.toa_ps + 200_000)
        results.append(scenario.fuse([wrong if m is second else m for m in scenario.measurements]))
    assert {len(result.node_clock_ns()[0]) for result in results} == {3 * 70}
    assert rms(pooled(result.node_clock_ns() for result in results)[0]) < 1.5


def test_a_reflection_on_the_right_bearing_is_undone_when_the_direct_path_comes():
    results = fused(
        make_session(),
        path=lambda t, _, node, p: behind(node, p) if node == "b" and t < 4 else p,
        sigmas=(0.3, None, 0.3),
    )
    assert worst_offsets_ns(results, 6, "b").max() < 1.5


def test_an_early_arrival_restarts_an_offset_though_its_link_seems_blocked():
    def path(t, user, node, position):
        if node != "b" or t > 6:
            return position
        return mirrored(position) if t > 3 else behind(node, position)

    def doubted(each, t):
        return replace(each, los_probability=0.5) if each.node == "b" and t > 3 else each

    results = altered(make_session(), doubted, duration_s=12, path=path, sigmas=(1, None, 0.3))
    assert worst_offsets_ns(results, 8.5, "b").max() < 1.5


def test_a_link_whose_bearing_has_just_missed_passes_no_detour_to_a_new_node():
    nodes = {"far": (-100, 0, 7), "near": (-45, 6, 7), "new": (8, 12, 7)}

    def corner(t, user, node, position):
        if node == "new":
            return position if t > 5.15 else None
        return position + np.array([1.5, 7, 0]) * (node == "far" and t > 5)

    def vague(each, t):
        return replace(each, sigma_toa_s=4e-9) if each.node == "near" else each

    settings = {"path": corner, "sigmas": (0.6, 0.5, 0.1), "user_walk": 2e-7}
    assert worst_offsets_ns(altered(make_session(nodes), vague, **settings), 7, "new").max() < 2


def test_three_nodes_that_agree_on_a_mirror_image_do_not_lure_the_track():
    def wall(t, user, node, position):
        if node == "d":
            return None if 7 < t < 7.6 else position
        return mirrored(position) if t > {"a": 4, "b": 5, "c": 6}[node] else position

    for result in fused(make_session(), seeds=20, path=wall, sigmas=(0.3, 0.3, 0.3)):
        assert np.abs(result.positions()[0]).max() < 1.5
        assert not result.events


def test_the_start_prefers_two_direct_paths_to_two_that_share_a_wall():
    results = fused(
        make_session(reference="c"),
        path=lambda t, _, node, p: mirrored(p) if node in "ab" else p,
        sigmas=(0.3, 0.3, 0.3),
    )
    assert max(result.rmse_m(0) for result in results) < 0.3


def test_a_path_that_bends_slowly_round_a_corner_is_dropped():
    def corner(t, user, node, position):
        return position + np.array([0, 0.6 * max(t - 4, 0), 0]) if node == "a" else position

    results = fused(make_session(reference="b"), duration_s=15, path=corner)
    assert rms([result.rmse_m() for result in results]) < 0.25
    assert {fix.nodes for result in results for _, fix in result.fixes(11)} == {3}


def test_a_track_that_began_on_a_mirror_image_is_noticed_and_restarted():
    def only_reflections_at_first(t, user, node, position):
        if t < 3:
            return mirrored(position) if node in "ab" else None
        return position

    results = fused(make_session(), path=only_reflections_at_first)
    assert {result.events["track-lost"] for result in results} == {1}
    assert max(result.rmse_m(4.5) for result in results) < 0.3
    assert rms(pooled(result.node_clock_ns(7) for result in results)[0]) < 1


def test_the_fusion_chooses_among_a_nodes_rival_bearings():
    def ambiguous(each, t):
        right = each.azimuth, each.coelevation
        wrong = right[0] + 1.1 + 0.3 * "abcd".index(each.node), right[1]
        first, second = (wrong, right) if math.sin(t + ord(each.node)) > -0.3 else (right, wrong)
        return replace(
            each,
            array_azimuth=first[0],
            array_coelevation=first[1],
            sigma_array_azimuth=each.sigma_azimuth,
            sigma_array_coelevation=each.sigma_coelevation,
            rivals=((*second, 0.7),),
        )

    results = altered(make_session(), ambiguous)
    assert rms([result.rmse_m(1) for result in results]) < 0.2
    assert np.mean([fix.nodes for result in results for _, fix in result.fixes()]) > 3.9


def test_a_line_array_gives_a_cone_and_not_a_bearing_on_its_horizon():
    def on_the_horizon(each, t):
        along = math.sin(each.coelevation) * math.sin(each.azimuth)
        azimuth = math.atan2(along, math.copysign(math.sqrt(1 - along**2), math.cos(each.azimuth)))
        cone = {"array_axis": (0, 1, 0), "sigma_cone": each.sigma_azimuth}
        return replace(each, array_azimuth=azimuth, array_coelevation=math.pi / 2, **cone)

    high = {name: (x, y, 14) for name, (x, y, _) in SQUARE.items()}
    results = altered(make_session(high), on_the_horizon, sigmas=(0.1, 0.1, None))
    assert rms([result.rmse_m() for result in results]) < 0.15  # taken as bearings, they are 3° off


def test_the_nodes_own_doubts_about_their_sight_break_a_tie():
    """Two nodes see the user, and two agree on a place that is nearer to all four."""
    results = fused(
        make_session(reference="c"),
        {"rover": lambda t: np.array([t, 40, 1.5])},
        4,
        path=lambda t, _, node, p: p - [0, 38, 0] if node in "ab" else p,
        sigmas=(0.3, 0.3, None),
        los_probability=lambda is_direct: 0.95 if is_direct else 0.05,
    )
    assert max(result.rmse_m(0) for result in results) < 1


@pytest.mark.parametrize("survey", [TAPE, TAPE | {"sigma_orientation_deg": [4, 0, 0]}])
def test_a_rough_yaw_that_was_learnt_from_an_echo_is_undone_with_the_offset(survey):
    """The echo comes 6° from the side and 30 m late. A taped survey cannot tell, so neither a jump
    of the clock nor a turn of the array fits the direct path when that comes."""

    def path(t, user, node, position):
        if node != "b" or t > 4:
            return position
        away = (position - SQUARE[node]) @ Rotation.from_euler("z", 6, degrees=True).as_matrix()
        return SQUARE[node] + away * (1 + 30 / np.linalg.norm(away))

    results = fused(make_session(survey=survey), path=path, sigmas=(0.2, None, 0.3))
    assert np.median(worst_offsets_ns(results, 5.5, "b")) < 5  # of the 100 ns
    assert np.median([each.direct for x in results for each in x.residuals("b", 5.5)]) > 0.95
    assert not any(result.problems for result in results)
