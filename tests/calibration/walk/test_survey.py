"""One simulated walk past six home-made arrays, of which each test uses some nodes or some time."""

import math
from dataclasses import replace

import numpy as np
import pytest

import pilotfix
from pilotfix.calibration.walk.verdict import warnings
from pilotfix.testbed.offline.walk.listening import listen
from pilotfix.testbed.offline.walk.start import surveyed_by_walk
from tests.calibration.walk.scenes import node_errors, pattern_errors, scene
from tests.support import call_pilotfix


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """Elements lie 5% of a wavelength out of place. Pilots are barely fast enough for phase."""
    folder = tmp_path_factory.mktemp("walk")
    changes = {"simulation.array.displacement_wavelengths": 0.05, "waveform.period_s": 0.05}
    recording = pilotfix.simulate(scene(folder, "six nodes", **changes), folder / "recording")
    session = pilotfix.load_session(recording / "session.yaml")
    return session, listen(session)[0]


def fewer(session, count):
    names = list(session.nodes)[:count]
    true = session.simulation.model_copy(
        update={"nodes": {n: session.simulation.nodes[n] for n in names}}
    )
    return session.model_copy(
        update={"nodes": {n: session.nodes[n] for n in names}, "simulation": true}
    )


def surveyed(walk, count, start_s=0.0, stop_s=math.inf):
    session, log = fewer(walk[0], count), walk[1]
    some = [
        m
        for m in log
        if m.node in session.nodes and start_s <= (m.order_ns - log[0].order_ns) / 1e9 < stop_s
    ]
    return session, surveyed_by_walk(
        session, some, [pilotfix.load_array(session.nodes["an0"].array)] * count
    )


@pytest.mark.parametrize(("count", "limit_m"), [(3, 0.6), (6, 0.15)])
def test_a_loop_gives_the_layout_and_the_patterns_within_their_sigmas(walk, count, limit_m):
    session, survey = surveyed(walk, count)
    error_m, ratios = node_errors(session, survey)
    assert error_m.max() < limit_m and abs(ratios).max() < 3
    assert survey.sigma.poses[:, :2].max() < 2 * limit_m
    missed, claimed = np.hstack([pattern_errors(session, survey, n) for n in range(count)])
    assert np.sqrt(np.mean(missed**2)) < 0.06
    assert 0.45 < np.sqrt(np.mean((missed / claimed) ** 2)) < 1.35
    assert np.mean(missed < 3 * claimed) > 0.97
    for array in survey.arrays:  # no array saw the walk at 88° from its front
        assert array.error_at(np.radians([-88, 88]), math.pi / 2).max() > 1.5 * array.model_error


@pytest.mark.parametrize(("start_s", "stop_s"), [(0, 6), (5.5, 9)], ids=["straight", "corner"])
def test_a_poor_walk_is_refused_or_warned_of_and_never_confidently_wrong(walk, start_s, stop_s):
    try:
        session, survey = surveyed(walk, 4, start_s, stop_s)
    except pilotfix.PilotfixError as error:
        assert "does not settle the layout" in error.cause and "wide loop" in error.cure
    else:
        assert abs(node_errors(session, survey)[1]).max() < 3
        assert any("Walk again, by way of" in each.text for each in warnings(session, survey))


def test_the_command_writes_a_session_that_the_next_job_uses_as_it_is(walk, tmp_path):
    session, out = fewer(walk[0], 4), tmp_path / "learnt"
    pilotfix.session.save_session(session, tmp_path / "session.yaml")
    assert "position_m" not in (tmp_path / "session.yaml").read_text().partition("simulation")[0]
    said = call_pilotfix("calibrate", "walk", tmp_path / "session.yaml", "--out", out)
    assert "an0: (0.00, 0.00) m" in said and "Problem" not in said
    learnt = pilotfix.load_session(out / "session.yaml")
    assert not learnt.unsurveyed and learnt.nodes["an1"].position_m[1] == 0
    for name, node in learnt.nodes.items():
        assert math.dist(node.position_m, session.simulation.nodes[name].position_m) < 0.3
        assert (
            node.array == out / f"array-{name}.npz" and pilotfix.load_array(node.array).errors.any()
        )
        assert node.radio.path[0].samefile(session.nodes[name].radio.path[0])
    figures = pilotfix.score(out, walk[0].path.with_name("truth.csv"))
    assert figures["position_rmse_m"] < 0.2
    assert "Directions covered" in (out / "walk.html").read_text("utf-8")
    with pytest.raises(pilotfix.PilotfixError, match="would replace this file"):
        pilotfix.calibrate_walk(learnt, out, force=True)


def test_before_the_calibration_nobody_is_located_and_the_cure_is_named(walk):
    session, log = walk
    records = pilotfix.fuse(session, log[:60])
    assert {(type(each), each.kind) for each in records} == {(pilotfix.Event, "unsurveyed")}
    assert [each.source for each in records] == list(session.nodes)


def test_a_beacon_that_is_yet_to_be_placed_does_not_stop_the_nodes_from_recording(walk):
    post = {"pilot": {"kind": "contiguous", "count": 150}, "motion": "static", "height_m": 1.6}
    changes = {"users.post": post, "nodes.an0.calibration": {"beacon": "post"}}
    assert (
        next(pilotfix.channel_estimates(pilotfix.load_session(walk[0].path, changes), "an0")).user
        == "walker"
    )


def test_a_node_that_heard_nothing_is_named(walk):
    session, log = walk
    with pytest.raises(pilotfix.PilotfixError, match="an2 did not hear the walk"):
        surveyed_by_walk(session, [m for m in log[:600] if m.node != "an2"], [None] * 6)


def test_swapped_ports_are_named_and_not_learnt_as_a_pattern(walk):
    def swapped(each):
        values = np.reshape(each.port_values, (4, 2))[[0, 2, 1, 3]]
        return replace(each, port_values=tuple(values.ravel())) if each.node == "an2" else each

    with pytest.raises(
        pilotfix.PilotfixError, match=r"an2 heard does not suit.*order of its ports"
    ):
        surveyed((walk[0], list(map(swapped, walk[1]))), 4)


def test_a_line_and_a_ring_cannot_be_of_one_build(walk, tmp_path):
    call_pilotfix(
        "calibrate", "model", "circle:4", "--carrier-hz", 3.5e9, "--out", tmp_path / "r.npz"
    )
    changes = {
        "nodes.an0.build": "a",
        "nodes.an1.build": "a",
        "nodes.an1.array": str(tmp_path / "r.npz"),
    }
    with pytest.raises(pilotfix.PilotfixError, match="an0 and an1 are of one build, but"):
        pilotfix.calibrate_walk(pilotfix.load_session(walk[0].path, changes), tmp_path / "out")
