"""The default method on the set-ups that it is meant for, and its error bars there."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.records import ClockOffset, Event
from pilotfix.fusion.online.estimator import Online
from tests.fusion.scenario import (
    BEACON_ROUTES,
    SQUARE,
    WALKER,
    WAVEFORM,
    WITH_BEACON,
    Scenario,
    assert_honest,
    circling,
    fused,
    make_session,
    pooled,
    rms,
)


def position_rms_m(results, *span, **which):
    return rms([result.rmse_m(*span, **which) for result in results])


def node_clock_rms_ns(results, *span, **which):
    return rms(pooled(result.node_clock_ns(*span, **which) for result in results)[0])


@pytest.mark.parametrize("persistence", [0, 0.9, 0.97])
def test_error_bars_hold_when_errors_last_for_seconds(persistence):
    results = fused(make_session(), persistence=persistence)
    assert_honest(*pooled(result.positions() for result in results))


@pytest.mark.parametrize("pilots_per_s", [2, 10, 100])
@pytest.mark.parametrize("size_m", [5, 40, 500])
def test_one_walk_is_honest_at_any_rate_and_in_any_site(pilots_per_s, size_m):
    scale = size_m / 40
    nodes = {name: (x * scale, y * scale, 1.5 + z * scale) for name, (x, y, z) in SQUARE.items()}
    session = make_session(nodes, waveform=WAVEFORM | {"period_s": 1 / pilots_per_s})
    route = circling(min(9, 12 * scale), centre=(scale, -2 * scale))
    seeds = 6 if pilots_per_s == 100 else 16
    results = fused(session, {"rover": route}, seeds=seeds, duration_s=8 + 24 / pilots_per_s)
    assert_honest(*pooled(result.positions() for result in results), least=0.35)
    assert_honest(*pooled(result.node_clock_ns() for result in results), least=0.35)
    assert not any(result.problems for result in results)


@pytest.mark.parametrize("claimed", [0.2, 5])
def test_wrong_sigmas_are_corrected(claimed):
    results = fused(make_session(), seeds=5, duration_s=20, claimed=claimed)
    errors, sigmas = pooled(result.positions(8) for result in results)
    assert rms(errors) < 0.12
    assert 0.5 < rms(errors / sigmas) < 1.5  # believing them would give 5 and 0.2


def test_missing_sigmas_are_learnt():
    unstated = dict.fromkeys(["sigma_azimuth", "sigma_coelevation", "sigma_toa_s"])
    scenarios = [Scenario(make_session(), seed=seed, sigmas=(0.1, 0.2, 0.1)) for seed in range(6)]
    results = [s.fuse([replace(each, **unstated) for each in s.measurements]) for s in scenarios]
    assert position_rms_m(results) < 0.04
    assert_honest(*pooled(result.positions() for result in results))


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
    results = fused(make_session(clocks=clocks), seeds=5, sigmas=sigmas)
    assert {len(result.fixes(-1)) for result in results} == {100}
    assert position_rms_m(results) < limit_m


def test_a_coelevation_that_is_nan_leaves_the_azimuth():
    scenario = Scenario(make_session(), sigmas=(0.5, None, None))
    spoilt = [replace(each, coelevation=math.nan) for each in scenario.measurements]
    assert scenario.fuse(spoilt).outputs == scenario.fuse().outputs


def test_one_node_locates_a_user_of_known_height():
    results = fused(make_session({"a": (-8, -9, 7)}), sigmas=(0.3, 0.3, 0.3))
    assert position_rms_m(results) < 0.5
    assert_honest(*pooled(result.positions() for result in results))


def test_a_lone_nodes_sigmas_mostly_reach_a_user_whom_the_grounds_echo_draws_nearer():
    """Linearised ones hold none of these fixes."""
    session, sigmas, bias = make_session({"a": (-12, -9, 3.5)}), (0.3, 0.7, 0.3), math.radians(1)
    results = []
    for seed in range(4):
        run = Scenario(session, duration_s=5, seed=seed, sigmas=sigmas)
        log = [replace(each, coelevation=each.coelevation + bias) for each in run.measurements]
        results.append(run.fuse(log))
    errors_m, sigmas_m = pooled(result.positions() for result in results)
    assert np.mean(abs(errors_m) < 3 * sigmas_m) > 0.7


def test_steps_under_half_a_sample_are_not_taken_for_lost_samples():
    for step_m, severity in (-0.5, "note"), (-10.0, "problem"):
        online = Online(make_session())
        for time_s in 0, 5, 10:
            online.findings.jumped(1, step_m, time_s)
        assert [each for each in online.finish() if isinstance(each, Event)][
            -1
        ].severity == severity


def test_a_user_without_a_height_is_tracked_in_3d():
    def climbing(t):
        return circling()(t) + np.array([0, 0, 0.3 * t])

    results = fused(make_session(users={"rover": {"motion": "pedestrian"}}), {"rover": climbing})
    errors, sigmas = pooled(result.positions(axes=3) for result in results)
    assert rms(errors[2::3]) < 0.3
    assert_honest(errors[2::3], sigmas[2::3])
    assert_honest(errors, sigmas)


def test_a_per_pilot_user_synchronises_the_nodes_but_has_no_offset_itself():
    results = fused(make_session(users={"rover": WALKER | {"clock": "per-pilot"}}))
    assert position_rms_m(results) < 0.2
    assert node_clock_rms_ns(results) < 0.6
    assert {fix.clock_offset_ps for result in results for _, fix in result.fixes()} == {None}


def test_free_running_nodes_hours_apart_follow_a_beacon():
    session = make_session(users=WITH_BEACON, clocks="free-running", reference="c")
    results = fused(session, BEACON_ROUTES, seeds=5, node_start_ps=10**16, frequency_sigma_hz=20)
    assert node_clock_rms_ns(results) < 0.7
    assert_honest(*pooled(result.node_clock_ns() for result in results))
    assert rms(pooled(result.user_clock_ns() for result in results)[0]) < 0.7
    for result in results:
        row = [each for each in result.outputs if isinstance(each, ClockOffset)][-1]
        clocks = result.scenario.clocks
        assert row.skew == pytest.approx(clocks[row.node].skew(10) - clocks["c"].skew(10), abs=1e-8)


def test_frequency_offsets_tell_the_skews_long_before_poor_arrivals_do():
    def skew_rms(sigma_hz):
        session, misses = make_session(users=WITH_BEACON, clocks="free-running"), []
        for seed in range(6):
            run = Scenario(session, BEACON_ROUTES, 2, seed, (1, 1, 30), frequency_sigma_hz=sigma_hz)
            last = {x.node: x.skew for x in run.fuse().outputs if isinstance(x, ClockOffset)}
            misses += [x - run.clocks[n].skew(2) + run.reference.skew(2) for n, x in last.items()]
        return rms(misses)

    assert skew_rms(1.0) < 0.5 * skew_rms(None)


def test_a_beacon_makes_arrivals_alone_enough():
    session = make_session(users=WITH_BEACON)
    assert position_rms_m(fused(session, BEACON_ROUTES, sigmas=(None, None, 0.3))) < 0.2


def test_frequency_offsets_from_a_separate_oscillator_are_noticed_and_left_out():
    def detuned(each):
        offset_hz = each.frequency_offset_hz + 7000 * (each.node == "b")
        return replace(each, frequency_offset_hz=offset_hz)

    session = make_session(clocks="free-running")
    scenarios = [Scenario(session, seed=seed, frequency_sigma_hz=20) for seed in range(5)]
    results = [each.fuse(list(map(detuned, each.measurements))) for each in scenarios]
    for result in results:
        events = [(x.source, x.kind) for x in result.outputs if isinstance(x, Event)]
        assert events == [("b", "frequency-offset")]
    assert node_clock_rms_ns(results) < 1.5


def test_a_computers_jittery_time_does_not_spoil_free_clocks():
    """The log has timestamps as arrivals, and labels that are tens of milliseconds off."""
    users = {name: user | {"clock": "per-pilot"} for name, user in WITH_BEACON.items()}
    errors = []
    for seed in range(5):
        scenario = Scenario(
            make_session(users=users, clocks="free-running"), BEACON_ROUTES, seed=seed
        )
        sent_s = {user: np.array(times) for user, times in scenario.sent.items()}
        labels_ps = {}
        for each in scenario.measurements:
            key = each.user, abs(sent_s[each.user] - scenario.time_s(each)).argmin()
            label_s = sent_s[each.user][key[1]] + scenario.rng.uniform(0, 0.03)
            labels_ps[each] = labels_ps.setdefault(key, round(label_s * 1e12))
        log = [
            replace(m, time_ps=labels_ps[m], toa_ps=m.time_ps, epoch=None, host_time_ns=None)
            for m in scenario.measurements
        ]
        scenario.session = make_session(users=users, waveform=None, clocks="free-running")
        outputs = scenario.fuse(log).outputs
        last = [each for each in outputs if isinstance(each, ClockOffset)][-3:]
        errors += [row.sigma_s * 1e9 for row in last]
        assert not [each for each in outputs if isinstance(each, Event)]
        for row in last:
            skew = scenario.clocks[row.node].skew(10) - scenario.reference.skew(10)
            assert row.skew == pytest.approx(skew, abs=1e-8)
    assert rms(errors) < 0.7


def test_offsets_learnt_from_one_user_serve_the_next():
    def in_turn(t, user, node, position):
        return position if (t < 8) == (user == "rover") else None

    def blind(each):
        return replace(each, azimuth=None, coelevation=None) if each.user == "next" else each

    session = make_session(users={"rover": WALKER, "next": WALKER})
    routes = {"rover": circling(), "next": circling(5, phase=2)}
    scenarios = [Scenario(session, routes, seed=seed, path=in_turn) for seed in range(6)]
    results = [each.fuse(list(map(blind, each.measurements))) for each in scenarios]
    assert position_rms_m(results, 0, user="next") < 0.25
    assert rms(pooled(result.user_clock_ns(0, user="next") for result in results)[0]) < 0.7


@pytest.mark.parametrize("clocks", ["phase-locked", "free-running"])
def test_a_crowd_has_a_chain_for_each_user_and_stays_honest(clocks):
    routes = {f"u{n}": circling(3 + n, phase=n) for n in range(7)} | BEACON_ROUTES
    users = dict.fromkeys(routes, WALKER) | WITH_BEACON
    results = fused(make_session(users=users, clocks=clocks), routes, seeds=2, duration_s=6)
    walkers = [user for user in routes if user != "beacon"]
    errors, sigmas = pooled(result.positions(user=u) for result in results for u in walkers)
    assert rms(errors) < 0.12
    assert_honest(errors, sigmas)
    assert_honest(*pooled(result.node_clock_ns() for result in results), least=0.3)


def test_a_user_that_comes_back_somewhere_else():
    def route(t):
        return circling()(t) if t < 10 else circling(4, centre=(-8, 6))(t)

    def away(t, user, node, position):
        return None if 5 < t < 45 else position

    results = fused(make_session(), {"rover": route}, 50, seeds=5, path=away)
    assert max(result.worst_sigmas(45) for result in results) < 4


def test_a_sharp_turn_is_followed():
    def route(t):
        return np.array([-5 + 2.5 * min(t, 10 - t), 0.3, 1.5])

    results = fused(make_session(), {"rover": route}, sigmas=(0.05, 0.1, 0.03))
    assert max(np.abs(result.positions()[0]).max() for result in results) < 0.15


def test_more_nodes_than_links():
    nodes = {f"n{n}": (30 * math.cos(n), 30 * math.sin(n), 6) for n in range(17)}
    results = fused(make_session(nodes), {"rover": circling(20, 4)}, 25, seeds=3)
    assert position_rms_m(results) < 0.15
    for result in results:
        assert len(result.node_clock_ns(24.85)[0]) % 16 == 0 < len(result.node_clock_ns(24.85)[0])


def test_one_azimuth_is_said_to_give_no_distance_and_claims_none():
    results = fused(make_session({"a": SQUARE["a"]}), sigmas=(0.5, None, None))
    for result in results:
        assert [(x.source, "no distance" in x.text) for x in result.problems] == [("rover", True)]
    errors, sigmas = pooled(result.positions(0) for result in results)
    assert np.mean(np.abs(errors) < 3 * sigmas) > 0.99


def test_bounds_keep_an_open_track_on_the_site():
    session = make_session({"a": SQUARE["a"]}, bounds_m=[[-10, -12, 0], [12, 10, 3]])
    for result in fused(session, sigmas=(0.5, None, None)):
        assert np.abs([fix.position_m[:2] for _, fix in result.fixes()]).max() < 13


def test_arrivals_alone_at_unsynchronised_nodes_need_a_walk():
    still = fused(make_session(), {"rover": circling(speed=0)}, sigmas=(None, None, 0.3))
    assert np.mean([any("beacon" in x.text for x in each.problems) for each in still]) > 0.7
    walking = fused(make_session(), duration_s=15, sigmas=(None, None, 0.3))
    assert position_rms_m(walking, 12) < 1.5
    for results in still, walking:
        errors, sigmas = pooled(result.positions(0) for result in results)
        assert np.mean(np.abs(errors) < 3 * sigmas) > 0.9


def test_a_place_that_nothing_tells_yet_does_not_hang_on_a_picosecond():
    for seed in range(4):
        run = Scenario(make_session(), duration_s=5, seed=seed, sigmas=(None, None, 1))
        steps_ps = run.rng.integers(-1, 2, len(run.measurements)).tolist()
        log = [
            replace(m, time_ps=m.time_ps + step, toa_ps=m.toa_ps + step)
            for m, step in zip(run.measurements, steps_ps, strict=True)
        ]
        apart_m = run.fuse().positions(0)[0] - run.fuse(log).positions(0)[0]
        assert abs(apart_m).max() < 0.05


def test_a_reference_that_comes_into_sight_late():
    results = fused(make_session(), path=lambda t, _, n, p: None if n == "a" and t < 5 else p)
    for result in results:
        assert [(x.source, x.kind) for x in result.problems] == [("a", "unobservable")]
        assert {fix.clock_offset_ps for _, fix in result.fixes(0, 4.9)} == {None}
    assert position_rms_m(results, 1) < 0.2
    assert node_clock_rms_ns(results, 6) < 1
