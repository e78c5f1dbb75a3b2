"""Carrier phase in a room with poor angles and arrivals, and what breaks it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import t as student

from pilotfix.core.records import Event
from pilotfix.fusion.online.estimator import Online
from pilotfix.fusion.refinement import solve_whole
from pilotfix.fusion.solver.kalman.ambiguities import count_odds
from tests.fusion.scenario import (
    BEACON_M,
    TAPE,
    WAVEFORM,
    WITH_BEACON,
    Scenario,
    assert_honest,
    circling,
    make_session,
    pooled,
    rms,
)

ROOM = {"a": (-7, -5, 2.5), "b": (7.5, -4.6, 2.4), "c": (7, 5, 2.7), "d": (-6.6, 5.2, 2.3)}
FAST = WAVEFORM | {"period_s": 0.025}
WALK = circling(3.2, 1.1, (0.3, -0.2))


def scenarios(seeds=3, route=WALK, path=None, waveform=FAST, **fusion):
    session = make_session(ROOM, waveform=waveform, **fusion)
    settings = {"sigmas": (3, None, 2), "phase_sigma": 0.15, "user_walk": 2e-9, "path": path}
    return [Scenario(session, {"rover": route}, 10, seed, **settings) for seed in range(seeds)]


def assert_not_misled(results, limit_m):
    errors, sigmas = pooled(result.positions() for result in results)
    assert np.mean(np.abs(errors) < 3 * sigmas) > 0.95
    assert np.abs(errors / sigmas).max() < 6
    assert rms([result.rmse_m() for result in results]) < limit_m


def test_phase_beats_angles_and_arrivals_and_sharpens_the_velocity():
    def velocity_rms(results):
        return rms(
            [
                fix.velocity_m_s - (WALK(t + 1e-3) - WALK(t - 1e-3)) / 2e-3
                for result in results
                for t, fix in result.fixes()
            ]
        )

    with_phase = [each.fuse() for each in scenarios()]
    without = [each.fuse() for each in scenarios(carrier_phase=False)]
    refined = [each.refine() for each in scenarios()]
    assert_not_misled(with_phase, 0.4 * rms([result.rmse_m() for result in without]))
    assert_not_misled(refined, 0.015)
    assert velocity_rms(with_phase) < 0.3 * velocity_rms(without)


def test_a_phase_residual_is_what_was_measured_too_much():
    misses = []
    for run in scenarios():
        odd = [m for m in run.measurements if m.node == "b"][200]
        result = run.fuse(
            [replace(m, phase=m.phase + 0.9) if m is odd else m for m in run.measurements]
        )
        misses.append(result.residuals("b", -1)[200].phase)
    assert 0.2 < np.mean(misses) < 1.1


def slip(each, t):
    """One cycle, gained within a tenth of a second and not marked."""
    return replace(each, phase=each.phase + math.tau * min(max((t - 5) / 0.1, 0), 1))


def retune(each, t):
    return replace(each, phase=each.phase + 2.2, arc=1) if t > 5 else each


def retune_unmarked(each, t):
    return replace(each, phase=each.phase + 2.2) if t > 5 else each


def fade(each, t):
    """An echo takes over for a second, and gains a cycle and a half meanwhile."""
    if not 5 < t < 6:
        return each
    return replace(each, phase=each.phase + 9.4 * (t - 5), sigma_phase=0.45)


@pytest.mark.parametrize("fault", [slip, retune, retune_unmarked, fade])
def test_a_break_in_one_nodes_phase_misleads_neither_solver(fault):
    logs = [
        (s, [fault(m, s.time_s(m)) if m.node == "b" else m for m in s.measurements])
        for s in scenarios()
    ]
    assert_not_misled([scenario.fuse(log) for scenario, log in logs], 0.15)
    assert_not_misled([scenario.refine(log) for scenario, log in logs], 0.05)


def test_cycles_that_two_nodes_gain_in_one_long_fade_are_not_guessed():
    def faded(each, t):
        cycles = {"b": 1, "c": 2}.get(each.node, 0) * min(max((t - 4) / 3, 0), 1)
        sigma = 0.8 if cycles > 0 and t < 7 else each.sigma_phase
        return replace(each, phase=each.phase + math.tau * cycles, sigma_phase=sigma)

    runs = scenarios()
    assert_not_misled(
        [s.refine([faded(m, s.time_s(m)) for m in s.measurements]) for s in runs], 0.2
    )


def test_a_partition_that_lengthens_one_path_unseen_misleads_neither_solver():
    def behind(each, t):
        return replace(each, phase=each.phase - 2.4 * min(max(t - 6, 0), 1))  # 33 mm

    logs = [
        (s, [behind(m, s.time_s(m)) if m.node == node else m for m in s.measurements])
        for s, node in zip(scenarios(4), ROOM, strict=True)
    ]
    assert_not_misled([scenario.fuse(log) for scenario, log in logs], 0.15)
    assert_not_misled([scenario.refine(log) for scenario, log in logs], 0.06)


def test_a_turning_antenna_winds_all_phases_alike_and_does_no_harm():
    def wound(scenario, each):
        sent_s = np.array(scenario.sent["rover"])
        turned = 3 * sent_s[abs(sent_s - scenario.time_s(each)).argmin()] ** 2
        return replace(each, phase=each.phase + turned)

    still_m = rms([each.fuse().rmse_m() for each in scenarios()])
    turning = [s.fuse([wound(s, each) for each in s.measurements]) for s in scenarios()]
    assert_not_misled(turning, 1.1 * still_m)


def test_a_stop_does_not_shrink_the_sigmas_below_the_errors():
    def stopping(t):
        return WALK(2 - math.exp(1 - t) if t > 1 else t)

    assert_not_misled([each.fuse() for each in scenarios(route=stopping)], 0.4)


def test_a_stretch_that_no_node_hears_is_bridged_or_owned_up_to():
    blocked = scenarios(path=lambda t, user, node, position: None if 5 < t < 5.7 else position)
    assert_not_misled([each.fuse() for each in blocked], 0.2)
    assert_not_misled([each.refine() for each in blocked], 0.08)


@pytest.mark.parametrize("nodes", [3, 4])
def test_phases_do_not_seem_to_fix_a_place_that_a_straight_walk_leaves_open(nodes):
    """A sigma that shrinks for no reason leaps back at the next smoothing."""
    session = make_session(dict(list(ROOM.items())[:nodes]), waveform=FAST, survey=TAPE)
    routes = {"rover": lambda t: np.array([1.2 * t - 3, 0.1 * t - 1, 1.5])}
    settings = {"sigmas": (8, None, 6), "phase_sigma": 0.1, "user_walk": 2e-9}
    runs = [Scenario(session, routes, 5, seed, **settings).fuse().positions(1) for seed in range(8)]
    sigmas = [np.hypot(*sigmas.T) for _, sigmas in runs]
    assert np.median([max(each / np.minimum.accumulate(each)) for each in sigmas]) < 1.25
    assert_honest(*pooled(runs))


def test_a_beacon_carries_the_phase_of_free_running_nodes():
    session = make_session(ROOM, WITH_BEACON, FAST, clocks="free-running")
    routes = {"rover": WALK, "beacon": lambda t: BEACON_M}
    settings = {"phase_sigma": 0.15, "user_walk": 2e-9, "frequency_sigma_hz": 3}
    runs = [Scenario(session, routes, 10, seed, (3, None, 2), **settings) for seed in range(6)]
    assert_not_misled([each.fuse() for each in runs], 0.15)
    assert_not_misled([each.refine() for each in runs[:3]], 0.05)


def velocity_miss(result, time_s):
    t, fix = result.fixes(time_s)[0]
    return np.linalg.norm(fix.velocity_m_s - (WALK(t + 1e-3) - WALK(t - 1e-3)) / 2e-3)


def test_arrivals_that_ripple_at_the_start_do_not_set_a_velocity_a_cycle_per_pilot_off():
    """Three nodes' phases would fit such a velocity, 1.7 m/s off or more, after the ripple."""
    session = make_session(dict(list(ROOM.items())[:3]), WITH_BEACON, FAST, clocks="free-running")
    routes = {"rover": WALK, "beacon": lambda t: BEACON_M}

    def rippled(each, t, start):
        ripple_ps = round(4000 * math.sin(5 * t + start) * min(max((2 - t) / 0.4, 0), 1))
        return replace(
            each, time_ps=each.time_ps + ripple_ps * (each.user == "rover"), sigma_toa_s=3e-9
        )

    for seed in range(30):
        run = Scenario(session, routes, 2.8, seed, (3, None, 0.7), phase_sigma=0.3, user_walk=2e-9)
        starts = dict(zip(ROOM, np.random.default_rng(seed).uniform(0, math.tau, 4), strict=True))
        log = [rippled(m, run.time_s(m), starts[m.node]) for m in run.measurements]
        result = run.fuse(log)
        if (miss := velocity_miss(result, 1.55)) > 1.2:  # the ripple alone can do that much
            without = run.fuse([replace(m, phase=None) for m in log])
            assert miss < velocity_miss(without, 1.55) + 0.15
        assert velocity_miss(result, 2.7) < 1.2


def test_a_node_that_joins_late_with_phases_before_arrivals_gets_its_clock_right():
    session = make_session(ROOM, WITH_BEACON, FAST, clocks="free-running")
    routes, worst_ns = {"rover": WALK, "beacon": lambda t: BEACON_M}, []
    for seed in range(5):
        run = Scenario(session, routes, 3, seed, (3, None, 2), phase_sigma=0.15, user_walk=2e-9)
        log = [m for m in run.measurements if m.node != "c" or run.time_s(m) > 0.4]
        early = [m.node == "c" and run.time_s(m) < 0.5 for m in log]
        result = run.fuse(
            [replace(m, toa_ps=None) if e else m for m, e in zip(log, early, strict=True)]
        )
        assert not result.events["clock-jump"]
        worst_ns.append(abs(result.node_clock_ns(1.5, node="c")[0]).max())
    assert max(worst_ns) < 10


def test_slow_pilots_fall_back_without_loss_and_say_what_would_do():
    slow, off = (
        scenarios(1, waveform=WAVEFORM, carrier_phase=on)[0].fuse() for on in (True, False)
    )
    (note,) = [each for each in slow.outputs if isinstance(each, Event)]
    assert note.severity == "note" and "waveform.period_s of 0.062 or less" in note.text
    assert slow.fixes() == off.fixes()


def test_a_beacons_phase_is_left_out_where_free_clocks_can_slip_between_its_pilots():
    """A skew that is a cycle per pilot off fits it for ever, and the arrivals are given up."""
    routes, results = {"rover": WALK, "beacon": lambda t: BEACON_M}, []
    for on in True, False:
        session = make_session(ROOM, WITH_BEACON, clocks="free-running", carrier_phase=on)
        results.append(Scenario(session, routes, 5, 0, phase_sigma=0.15).fuse())
    assert results[0].fixes() == results[1].fixes()
    assert results[0].events == {"carrier-phase": 1}


@pytest.mark.parametrize(("nodes", "notes"), [(3, 1), (4, 0)])
def test_too_few_nodes_for_the_phases_to_give_the_place_are_noted(nodes, notes):
    session = make_session(dict(list(ROOM.items())[:nodes]), waveform=FAST)
    result = Scenario(session, {"rover": WALK}, 0.5, 0, (3, None, 2), phase_sigma=0.15).fuse()
    said = [each for each in result.outputs if isinstance(each, Event)]
    assert ["With 4 nodes" in each.text for each in said] == [True] * notes
    assert not result.problems


def test_refine_joins_the_arcs_that_the_filter_could_not_count_across():
    """The filter floats at the start and after each silence. Only the steps across the nine
    silences, at three links each, may stay unfixed."""

    def path(t, user, node, position):
        return None if t > 1 and t % 1 < 0.15 else position

    for run in scenarios(2, path=path):
        online = Online(run.session, keep=True)
        run.fuse(method=online)
        (graph,) = (track.graph for track in online.tracks)
        floats = graph.values["floats"].sum()
        solve_whole(online)
        assert floats > 60 and graph.values["unfixed"].sum() <= 9 * 3
        errors_m = graph.pilots["mean"][: graph.count, :2] - [
            WALK(t + run.sent["rover"][0])[:2] for t in graph.pilots["time_s"][: graph.count]
        ]
        assert rms(errors_m) < 0.02


@pytest.mark.parametrize(("miss", "sigma"), [(0.0, 0.02), (-0.011, 0.007), (0.04, 0.03)])
def test_the_odds_on_a_count_are_the_ratio_of_students_densities(miss, sigma):
    nearest, second = student.logpdf([miss, 0.0857 - abs(miss)], 6, scale=sigma)
    assert count_odds(miss, sigma**2, 0.0857, 1 / 6) == pytest.approx(nearest - second)


def test_refine_loses_nothing_by_fades_that_end_whole_cycles_off():
    """Each node's phase gains a cycle in turn. Arcs left apart there would cost the place."""

    def faded(each, t):
        share = (t - 1.5 - 2 * "abcd".index(each.node)) / 0.5
        if not 0 < share < 1:
            return each
        return replace(each, phase=each.phase + math.tau * share, sigma_phase=0.6)

    runs = scenarios(4)
    results = [s.refine([faded(m, s.time_s(m)) for m in s.measurements]) for s in runs]
    assert_not_misled(results, 0.015)
    whole, broken = (
        pooled(x.positions() for x in some)[1] for some in ([runs[0].refine()], results)
    )
    assert np.median(broken) < 1.25 * np.median(whole)
