"""The default method, on the set-ups and the faults of propagation that it is meant for."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.records import Event
from tests.fusion.scenario import SQUARE, Scenario, circling, make_session, rms

WALKER = {"height_m": 1.5, "motion": "pedestrian"}
BEACON_M = np.array([3.0, 4.0, 1.2])
WITH_BEACON = {"rover": WALKER, "beacon": {"position_m": BEACON_M.tolist()}}
BEACON_ROUTES = {"rover": circling(), "beacon": lambda t: BEACON_M}


def mirrored(position):
    """The image in a wall along y = 25."""
    return position * [1, -1, 1] + [0, 50, 0]


def assert_honest(errors, sigmas):
    assert 0.5 < rms(errors / sigmas) < 1.5
    assert np.mean(np.abs(errors) < 3 * sigmas) > 0.95


def pooled(scenarios, figures):
    """Errors and sigmas of several runs."""
    pairs = [figures(scenario.fuse()) for scenario in scenarios]
    return (np.concatenate([np.ravel(pair[part]) for pair in pairs]) for part in (0, 1))


@pytest.mark.parametrize("persistence", [0, 0.9, 0.97])
def test_error_bars_hold_when_errors_last_for_seconds(persistence):
    runs = [Scenario(make_session(), seed=seed, persistence=persistence) for seed in range(6)]
    assert_honest(*pooled(runs, lambda result: result.positions()))


@pytest.mark.parametrize("claimed", [0.2, 5])
def test_wrong_sigmas_are_corrected(claimed):
    runs = [
        Scenario(make_session(), duration_s=20, seed=seed, claimed=claimed) for seed in range(3)
    ]
    errors, sigmas = pooled(runs, lambda result: result.positions(8))
    assert rms(errors) < 0.12
    assert 0.5 < rms(errors / sigmas) < 1.5  # believing them would give 5 and 0.2


@pytest.mark.parametrize(
    ("sigmas", "clocks", "limit_m"),
    [
        ((0.5, None, None), "phase-locked", 0.3),
        ((0.5, 1, None), "phase-locked", 0.3),
        ((0.5, None, 0.3), "phase-locked", 0.2),
        ((None, None, 0.3), "synchronized", 0.15),
        ((None, 1, 0.3), "synchronized", 0.15),
    ],
)
def test_any_subset_of_values_is_enough(sigmas, clocks, limit_m):
    result = Scenario(make_session(clocks=clocks), sigmas=sigmas).fuse()
    assert len(result.fixes(-1)) == 100
    assert result.rmse_m() < limit_m


def test_one_node_locates_a_user_of_known_height():
    result = Scenario(make_session({"a": (-8, -9, 7)}), sigmas=(0.3, 0.3, 0.3)).fuse()
    assert result.rmse_m() < 0.5
    assert result.worst_sigmas() < 4


def test_a_user_without_a_height_is_tracked_in_3d():
    def climbing(t):
        return circling()(t) + np.array([0, 0, 0.3 * t])

    session = make_session(users={"rover": {"motion": "pedestrian"}})
    errors, sigmas = Scenario(session, {"rover": climbing}).fuse().positions(axes=3)
    assert rms(errors[:, 2]) < 0.3
    assert_honest(errors, sigmas)


def test_a_per_pilot_user_synchronises_the_nodes_but_has_no_offset_itself():
    result = Scenario(make_session(users={"rover": WALKER | {"clock": "per-pilot"}})).fuse()
    assert result.rmse_m() < 0.2
    assert rms(result.node_clock_ns()[0]) < 0.6
    assert {fix.clock_offset_ps for _, fix in result.fixes()} == {None}


def test_free_running_nodes_hours_apart_follow_a_beacon():
    session = make_session(users=WITH_BEACON, clocks="free-running", reference="c")
    runs = [
        Scenario(session, BEACON_ROUTES, seed=seed, node_start_ps=10**16, frequency_sigma_hz=20)
        for seed in range(3)
    ]
    errors_ns, sigmas_ns = pooled(runs, lambda result: result.node_clock_ns())
    assert rms(errors_ns) < 0.7
    assert_honest(errors_ns, sigmas_ns)
    result = runs[0].fuse()
    assert rms(result.user_clock_ns()[0]) < 0.7
    row, clocks = result.outputs[-2], runs[0].clocks
    row = row if hasattr(row, "skew") else result.outputs[-3]
    assert row.skew == pytest.approx(clocks[row.node].skew(10) - clocks["c"].skew(10), abs=1e-8)


def test_a_beacon_makes_arrivals_alone_enough():
    scenario = Scenario(make_session(users=WITH_BEACON), BEACON_ROUTES, sigmas=(None, None, 0.3))
    assert scenario.fuse().rmse_m() < 0.2


def test_frequency_offsets_from_a_separate_oscillator_are_noticed_and_left_out():
    scenario = Scenario(make_session(clocks="free-running"), frequency_sigma_hz=20)
    result = scenario.fuse(
        [
            replace(each, frequency_offset_hz=each.frequency_offset_hz + 7000 * (each.node == "b"))
            for each in scenario.measurements
        ]
    )
    assert [each.source for each in result.outputs if isinstance(each, Event)] == ["b"]
    assert result.events == {"frequency-offset": 1}
    assert rms(result.node_clock_ns()[0]) < 1.5


def test_offsets_learnt_from_one_user_serve_the_next():
    def in_turn(t, user, node, position):
        return position if (t < 8) == (user == "rover") else None

    session = make_session(users={"rover": WALKER, "next": WALKER})
    routes = {"rover": circling(), "next": circling(5, phase=2)}
    scenario = Scenario(session, routes, path=in_turn)
    result = scenario.fuse(
        [
            replace(each, azimuth=None, coelevation=None) if each.user == "next" else each
            for each in scenario.measurements
        ]
    )
    assert result.rmse_m(0, user="next") < 0.25
    assert rms(result.user_clock_ns(0, user="next")[0]) < 0.7


def test_a_user_that_comes_back_somewhere_else():
    def route(t):
        return circling()(t) if t < 10 else circling(4, centre=(-8, 6))(t)

    scenario = Scenario(
        make_session(), {"rover": route}, 50, path=lambda t, _, node, p: None if 5 < t < 45 else p
    )
    assert scenario.fuse().worst_sigmas(45) < 4


def test_a_node_first_heard_by_a_reflection_keeps_a_clean_offset():
    def late_sight(t, user, node, position):
        return mirrored(position) if node == "b" and t < 5 else position

    result = Scenario(make_session(), path=late_sight).fuse()
    assert not len(result.node_clock_ns(0, 5, node="b")[0])
    assert np.abs(result.node_clock_ns(0, node="b")[0]).max() < 1.5
    assert result.worst_sigmas(0) < 4


@pytest.mark.parametrize("spoilt", "ab")
def test_a_skew_spoilt_by_one_wrong_arrival_is_found_again(spoilt):
    scenario = Scenario(make_session(clocks="free-running"))
    second = [each for each in scenario.measurements if each.node == spoilt][1]
    wrong = replace(second, time_ps=second.time_ps + 200_000, toa_ps=second.toa_ps + 200_000)
    result = scenario.fuse([wrong if each is second else each for each in scenario.measurements])
    assert len(result.node_clock_ns()[0]) == 3 * 70
    assert rms(result.node_clock_ns()[0]) < 1.5


def test_a_reflection_on_the_right_bearing_is_undone_when_the_direct_path_comes():
    def behind(t, user, node, position):
        away = position - SQUARE[node]
        return position + 8 * away / np.linalg.norm(away) if node == "b" and t < 4 else position

    result = Scenario(make_session(), path=behind, sigmas=(0.3, None, 0.3)).fuse()
    assert result.events == {"clock-jump": 1}
    assert np.abs(result.node_clock_ns(6, node="b")[0]).max() < 1.5


def test_an_early_arrival_restarts_an_offset_though_its_link_seems_blocked():
    def behind(t, user, node, position):
        if node != "b" or t > 6:
            return position
        away = position - SQUARE[node]
        return mirrored(position) if t > 3 else position + 8 * away / np.linalg.norm(away)

    def doubted(each):
        late = each.node == "b" and scenario.time_s(each) > 3
        return replace(each, los_probability=0.5) if late else each

    scenario = Scenario(make_session(), duration_s=12, path=behind, sigmas=(1, None, 0.3))
    result = scenario.fuse([doubted(each) for each in scenario.measurements])
    assert np.abs(result.node_clock_ns(8.5, node="b")[0]).max() < 1.5


@pytest.mark.parametrize("seed", range(6))
def test_a_link_whose_bearing_has_just_missed_passes_no_detour_to_a_new_node(seed):
    nodes = {"far": (-100, 0, 7), "near": (-45, 6, 7), "new": (8, 12, 7)}

    def corner(t, user, node, position):
        if node == "new":
            return position if t > 5.15 else None
        return position + np.array([1.5, 7, 0]) * (node == "far" and t > 5)

    def vague(each):
        return replace(each, sigma_toa_s=4e-9) if each.node == "near" else each

    scenario = Scenario(
        make_session(nodes), seed=seed, path=corner, sigmas=(0.6, 0.5, 0.1), user_walk=2e-7
    )
    result = scenario.fuse([vague(each) for each in scenario.measurements])
    assert np.abs(result.node_clock_ns(7, node="new")[0]).max() < 2


def test_three_nodes_that_agree_on_a_mirror_image_do_not_lure_the_track():
    def wall(t, user, node, position):
        if node == "d":
            return None if 7 < t < 7.6 else position
        return mirrored(position) if t > {"a": 4, "b": 5, "c": 6}[node] else position

    result = Scenario(make_session(), path=wall, sigmas=(0.3, 0.3, 0.3)).fuse()
    assert np.abs(result.positions()[0]).max() < 1.5
    assert not result.events


def test_the_start_prefers_two_direct_paths_to_two_that_share_a_wall():
    def wall(t, user, node, position):
        return mirrored(position) if node in "ab" else position

    result = Scenario(make_session(reference="c"), path=wall, sigmas=(0.3, 0.3, 0.3)).fuse()
    assert result.rmse_m(0) < 0.3


def test_a_path_that_bends_slowly_round_a_corner_is_dropped():
    def corner(t, user, node, position):
        return position + np.array([0, 0.6 * max(t - 4, 0), 0]) if node == "a" else position

    result = Scenario(make_session(reference="b"), duration_s=15, path=corner).fuse()
    assert result.rmse_m() < 0.25
    assert {fix.nodes for _, fix in result.fixes(11)} == {3}


def test_a_track_that_began_on_a_mirror_image_is_noticed_and_restarted():
    def only_reflections_at_first(t, user, node, position):
        if t < 3:
            return mirrored(position) if node in "ab" else None
        return position

    result = Scenario(make_session(), path=only_reflections_at_first).fuse()
    assert result.events["track-lost"] == 1
    assert result.rmse_m(4.5) < 0.3
    assert rms(result.node_clock_ns(7)[0]) < 1


def test_an_azimuth_is_doubted_while_its_steep_coelevation_is_missing():
    scenario = Scenario(make_session(SQUARE | {"a": (4, 1, 6)}), sigmas=(0.5, 1, 2))

    def merged(each):
        if each.node != "a" or not 5 < scenario.time_s(each) < 7:
            return each
        drift = math.radians(4) * min(scenario.time_s(each) - 5, 1)
        return replace(each, azimuth=each.azimuth + drift, coelevation=None)

    assert scenario.fuse([merged(each) for each in scenario.measurements]).worst_sigmas() < 3.5


def test_a_sharp_turn_is_followed():
    def route(t):
        return np.array([-5 + 2.5 * min(t, 10 - t), 0.3, 1.5])

    result = Scenario(make_session(), {"rover": route}, sigmas=(0.05, 0.1, 0.03)).fuse()
    assert np.abs(result.positions()[0]).max() < 0.15


def test_more_nodes_than_links():
    nodes = {f"n{n}": (30 * math.cos(n), 30 * math.sin(n), 6) for n in range(17)}
    result = Scenario(make_session(nodes), {"rover": circling(20, 4)}, duration_s=25).fuse()
    assert result.rmse_m() < 0.15
    assert len(result.node_clock_ns(24.85)[0]) % 16 == 0 < len(result.node_clock_ns(24.85)[0])


@pytest.mark.parametrize(
    ("nodes", "sigmas", "advice"),
    [({"a": SQUARE["a"]}, (0.5, None, None), "no distance"), (SQUARE, (None, None, 0.3), "beacon")],
    ids=["one azimuth", "arrivals at unsynchronised nodes"],
)
def test_what_cannot_be_known_is_said_and_not_claimed(nodes, sigmas, advice):
    result = Scenario(make_session(nodes), sigmas=sigmas).fuse()
    events = [each for each in result.outputs if isinstance(each, Event)]
    assert {each.kind for each in events} == {"unobservable"}
    assert any(each.source == "rover" and advice in each.text for each in events)
    assert result.worst_sigmas(0) < 3
    assert not len(result.node_clock_ns(0)[0])


def test_a_reference_that_comes_into_sight_late():
    scenario = Scenario(make_session(), path=lambda t, _, n, p: None if n == "a" and t < 5 else p)
    result = scenario.fuse()
    assert [(x.source, x.kind) for x in result.outputs if isinstance(x, Event)] == [
        ("a", "unobservable")
    ]
    assert {fix.clock_offset_ps for _, fix in result.fixes(0, 4.9)} == {None}
    assert result.rmse_m(1) < 0.2
    assert rms(result.node_clock_ns(6)[0]) < 1
