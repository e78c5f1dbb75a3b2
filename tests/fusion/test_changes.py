"""Discrete changes of a user or a node, and users that come and go."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.time import wrap_ps
from pilotfix.fusion import Fusion, tuning
from pilotfix.fusion.model.dynamics import PER_S
from pilotfix.fusion.model.variables import USER_POSITION
from pilotfix.fusion.online.estimator import Online
from tests.fusion.scenario import (
    BEACON_ROUTES,
    PERIOD_PS,
    TAPE,
    WALKER,
    WAVEFORM,
    WITH_BEACON,
    Scenario,
    assert_honest,
    circling,
    make_session,
    pooled,
    rms,
)


@pytest.mark.parametrize("step_ps", [-260_000, 33_000])
def test_steps_of_a_users_timing_cost_no_pilot(step_ps):
    """With arrivals alone, a track that missed them would have nothing to go on."""
    stepped, plain = [], []
    for seed in range(5):
        run = Scenario(
            make_session(clocks="synchronized"), duration_s=6, seed=seed, sigmas=(None, None, 0.3)
        )
        sent_s, log = np.array(run.sent["rover"]), []
        for each in run.measurements:
            time_ps = each.time_ps + step_ps * int(abs(sent_s - run.time_s(each)).argmin() // 13)
            log.append(replace(each, time_ps=time_ps, toa_ps=wrap_ps(time_ps, PERIOD_PS)))
        stepped += [run.fuse(log), run.refine(log)]
        plain += [run.fuse(), run.refine()]
    for ours, theirs in (stepped[::2], plain[::2]), (stepped[1::2], plain[1::2]):
        assert rms([x.rmse_m(1) for x in ours]) < 1.15 * rms([x.rmse_m(1) for x in theirs])
    assert {fix.nodes for result in stepped for _, fix in result.fixes(1)} == {4}
    assert not any(result.events for result in stepped)


def test_a_node_that_is_moved_is_found_again_and_named():
    shift, misses_m = np.array([1.5, -1.0, 0.0]), []
    for seed in range(4):
        run = Scenario(
            make_session(survey=TAPE), {"rover": circling(12, 3.0)}, 30, seed, (0.3, 0.5, 0.2),
            path=lambda t, _, node, place: place - shift * (node == "b" and t > 8),
        )  # fmt: skip
        result = run.refine()
        assert [(each.source, each.kind) for each in result.problems] == [("b", "survey")]
        assert result.rmse_m() < 0.15
        misses_m.append(np.linalg.norm(result.poses()[0][1, :3] - shift))
    assert rms(misses_m) < 0.3


def test_refine_has_both_poses_of_an_array_that_was_knocked():
    results = []
    for seed in range(4):
        run = Scenario(
            make_session(survey=TAPE), {"rover": circling(12, 3.0)}, 22, seed, (0.3, 0.5, 0.2)
        )
        results.append(
            run.refine(
                [
                    replace(m, azimuth=m.azimuth + 0.3 * (m.node == "b" and run.time_s(m) > 9))
                    for m in run.measurements
                ]
            )
        )
    for span in (1, 8), (10, 22):
        assert np.mean([x.direct for each in results for x in each.residuals("b", *span)]) > 0.95
    assert_honest(*pooled(result.positions() for result in results), least=0.35)


def test_users_that_have_left_cost_nothing():
    routes = {f"u{n}": circling(3 + n, phase=n) for n in range(8)} | {
        "beacon": BEACON_ROUTES["beacon"]
    }
    users = dict.fromkeys(routes, WALKER) | {"beacon": WITH_BEACON["beacon"]}
    session = make_session(
        users=users, waveform=WAVEFORM | {"period_s": 0.5}, clocks="free-running"
    )
    run = Scenario(
        session, routes, tuning.MEMORY_S + 2 * tuning.WINDOW_S,
        path=lambda t, user, _, place: place if user == "beacon" or t < 2 else None,
    )  # fmt: skip
    online, most = Online(session), 0
    for _ in Fusion(session, online).process(run.measurements):
        most = max(most, sum(track.graph.count for track in online.tracks))
    (track,) = online.tracks
    held = 2 * 1.5 * tuning.WINDOW_S  # pilots: a window, and those since it was last solved
    assert track.graph.count <= held
    assert most < 8 * 2 * (2 + tuning.ABSENCE_S + 3) + held


def test_a_long_walk_past_many_nodes_keeps_only_the_near_ones_in_its_state():
    nodes = {f"n{n}": (12.0 * n, 9.0 * (-1) ** n, 5) for n in range(14)}
    session = make_session(nodes, waveform=WAVEFORM | {"period_s": 0.25}, survey=TAPE)
    routes, results = {"rover": lambda t: np.array([2.5 * t, 2 * math.sin(t / 3), 1.5])}, []
    for seed in range(4):
        run = Scenario(
            session, routes, 60, seed,
            path=lambda t, _, node, place: place if abs(nodes[node][0] - place[0]) < 25 else None,
        )  # fmt: skip
        online = Online(session)
        results.append(run.fuse(method=online))
        assert len(online.tracks[0].graph.columns) < 0.6 * len(online.border.ids)
    assert_honest(*pooled(result.positions() for result in results))
    assert_honest(*pooled(result.node_clock_ns() for result in results), least=0.35)


def test_a_motions_noise_that_is_set_is_not_learnt():
    def scale_and_jitter(**user):
        session = make_session(users={"rover": WALKER | user})
        online = Online(session)
        fixes = Scenario(session, {"rover": circling(30)}).fuse(method=online).fixes(6)
        steps_m_s = np.diff([fix.velocity_m_s for _, fix in fixes], axis=0)
        return online.noise.scales[online.model.family(USER_POSITION), PER_S, 0], rms(steps_m_s)

    smooth, learnt = scale_and_jitter(motion_noise_m_s=0.1), scale_and_jitter()
    rough = scale_and_jitter(motion_noise_m_s=5)
    assert [smooth[0], rough[0]] == pytest.approx([1, 1]) and learnt[0] < 0.5
    assert 1.5 * smooth[1] < learnt[1] < rough[1] / 3
