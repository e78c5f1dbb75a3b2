"""All the pilots that are due are fused in one call, which changes nothing but the time taken."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.records import Event, Fix
from pilotfix.files import digits
from pilotfix.fusion import Fusion
from pilotfix.fusion.hypotheses.nodes import NodeChanges
from pilotfix.fusion.online import steps
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.online.tracks import Tracks
from pilotfix.testbed.methods import open_fusion
from tests.fusion.scenario import (
    BEACON_M,
    SQUARE,
    TAPE,
    WALKER,
    WAVEFORM,
    WITH_BEACON,
    Scenario,
    circling,
    make_session,
)

GRID = {f"n{n}": (15.0 * (n % 3), 15.0 * (n // 3), 5.0) for n in range(9)}


def walkers(count, centre=(1.0, -2.0), speed=1.3):
    return {f"u{n}": circling(5 + n / 2, speed, centre, phase=n) for n in range(count)}


def crowd():
    """Light links, whose nearest nodes change. A node loses samples, and another restarts."""
    routes = walkers(11, (11, 13), 3.0)
    run = Scenario(make_session(GRID, dict.fromkeys(routes, WALKER), survey=TAPE), routes, 5)

    def spoilt(each):
        if each.node == "n4" and run.time_s(each) > 2:
            return replace(each, time_ps=each.time_ps - 40_000)
        if each.node == "n7" and run.time_s(each) > 3.5:
            return replace(each, time_ps=each.time_ps - 10**13, epoch=1)
        return each

    return run.session, list(map(spoilt, run.measurements)), {"clock-jump", "new-clock"}


def beacon():
    """Free clocks with frequency offsets and phases. Every chain takes the beacon's pilots."""
    routes = walkers(6) | {"beacon": lambda t: BEACON_M}
    users = dict.fromkeys(routes, WALKER) | {"beacon": WITH_BEACON["beacon"]}
    session = make_session(SQUARE, users, WAVEFORM | {"period_s": 0.02}, clocks="free-running")
    run = Scenario(session, routes, 3, frequency_sigma_hz=30.0, phase_sigma=0.2)
    log = [
        replace(each, frequency_offset_hz=9e4) if (each.node, each.user) == ("b", "u1") else each
        for each in run.measurements
    ]
    return session, log, {"frequency-offset"}


def leaving():
    """One user leaves for long enough to be forgotten, and another leaps across the site."""
    routes = walkers(3)

    def path(t, user, node, position):
        if user == "u0" and 2 < t < 70:
            return None
        return position + np.array([-14, 9, 0]) * (user == "u2" and t > 40)

    session = make_session(
        users=dict.fromkeys(routes, WALKER), waveform=WAVEFORM | {"period_s": 0.4}
    )
    return session, Scenario(session, routes, 76, path=path).measurements, set()


def fused(fusion, log, sizes):
    outputs, stop = [], 0
    while stop < len(log):
        outputs += fusion.take(log[stop : (stop := stop + sizes())], in_order=True)
    return outputs + fusion.flush()


@pytest.mark.parametrize("scene", [crowd, beacon, leaving])
def test_no_digit_depends_on_the_batches_or_the_measurements_form(scene):
    (session, log, kinds), rng = scene(), np.random.default_rng(0)
    columns = list(map(digits.digits_of, log))
    log = list(map(digits.measurement_of, columns))
    one_by_one = fused(open_fusion(session), log, lambda: 1)
    assert kinds <= {each.kind for each in one_by_one if isinstance(each, Event)}
    assert fused(open_fusion(session), log, lambda: len(log)) == one_by_one
    assert fused(open_fusion(session), columns, lambda: rng.integers(1, 300)) == one_by_one


def test_a_stop_for_room_changes_nothing_wherever_it_falls(monkeypatch):
    """Where it falls depends on the batches. It hands the chain's arrays to the steps anew."""
    routes, takers = walkers(12, (9, 9), 3.0), Tracks.takers  # whose nearest nodes keep changing
    nodes = {f"n{n}": (6.0 * (n % 4), 6.0 * (n // 4), 3.0) for n in range(16)}
    session = make_session(nodes, dict.fromkeys(routes, WALKER), survey=TAPE)
    log = Scenario(session, routes, 4).measurements
    undisturbed = fused(Fusion(session), log, lambda: 1)

    def lending(tracks, *arguments):
        tracks.lend((found := takers(tracks, *arguments))[0])
        return found

    monkeypatch.setattr(Tracks, "takers", lending)
    assert fused(Fusion(session), log, lambda: 1) == undisturbed


def test_a_beacon_that_comes_late_ties_the_clocks_of_chains_that_have_only_arrivals():
    routes = walkers(5) | {"beacon": lambda t: BEACON_M}
    users = dict.fromkeys(routes, WALKER) | {"beacon": WITH_BEACON["beacon"]}
    session = make_session(SQUARE, users, clocks="free-running")

    def path(t, user, node, position):
        return None if user == "beacon" and t < 0.3 else position

    result = Scenario(session, routes, 6, sigmas=(None, None, 0.3), path=path).fuse()
    assert np.median([result.rmse_m(4, user=user) for user in walkers(5)]) < 0.5


def test_a_note_on_phase_goes_only_to_a_user_that_has_one():
    routes, nodes = walkers(2), dict(list(SQUARE.items())[:3])
    session = make_session(nodes, dict.fromkeys(routes, WALKER))
    log = Scenario(session, routes, 1, phase_sigma=0.2).measurements
    log = [replace(each, phase=np.nan) if each.user == "u0" else each for each in log]
    notes = [each for each in Fusion(session).process(log) if isinstance(each, Event)]
    assert [(each.source, each.kind) for each in notes] == [("u1", "carrier-phase")]


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def test_a_settled_crowd_takes_few_calls_and_few_records(monkeypatch):
    routes = walkers(11, (15, 15))
    run = Scenario(make_session(GRID, dict.fromkeys(routes, WALKER)), routes, 14)
    fusion, log = open_fusion(run.session), list(map(digits.digits_of, run.measurements))
    list(fusion.take(log[: len(log) // 2], in_order=True))
    calls, records = (
        counted(monkeypatch, steps, "run"),
        counted(monkeypatch, digits, "measurement_of"),
    )
    outputs = list(fusion.take(log[len(log) // 2 :], in_order=True))
    fixes = sum(isinstance(each, Fix) for each in outputs)
    assert fixes > 750 and 0 < len(calls) < fixes / 5
    assert 0 < len(records) < len(log) / 8  # the diagnosis looks at some


def test_a_node_that_hears_only_echoes_stops_the_calls_only_for_its_tests(monkeypatch):
    routes = walkers(11, (15, 15))

    def path(t, user, node, position):
        """Each user's echo is its own, so that no change at the node explains them."""
        turn = int(user[1:])
        return position + (node == "n8") * np.array([9 * np.cos(turn), 9 * np.sin(turn), 0])

    run = Scenario(make_session(GRID, dict.fromkeys(routes, WALKER)), routes, 14, path=path)
    fusion, half = Fusion(run.session), len(run.measurements) // 2
    list(fusion.take(run.measurements[:half], in_order=True))
    calls, tests = counted(monkeypatch, steps, "run"), counted(monkeypatch, NodeChanges, "_explain")
    outputs = list(fusion.take(run.measurements[half:], in_order=True))
    fixes = sum(isinstance(each, Fix) for each in outputs)
    assert fixes > 750 and 5 <= len(tests) <= 28 and len(calls) < fixes / 4


def test_a_far_node_that_comes_into_range_brings_no_smoothing_forward(monkeypatch):
    routes, smoothings = walkers(11, (15, 15)), []
    session = make_session(GRID | {"far": (90, 15, 5)}, dict.fromkeys(routes, WALKER))
    for from_s in 8, math.inf:

        def path(t, user, node, position, from_s=from_s):
            return None if node == "far" and t < from_s else position

        with monkeypatch.context() as patch:
            calls = counted(patch, Track, "smooth")
            Scenario(session, routes, 11, path=path).fuse()
        smoothings.append(len(calls))
    assert smoothings[0] <= smoothings[1] + 2


def test_a_crowd_whose_places_stay_open_is_smoothed_all_the_same(monkeypatch):
    routes, smoothings = walkers(11, (15, 15), 0.0), counted(monkeypatch, Track, "smooth")
    session = make_session(GRID, dict.fromkeys(routes, WALKER))
    Scenario(session, routes, 1.5, sigmas=(None, None, 0.3)).fuse()
    assert len(smoothings) >= len(routes)


def test_a_fix_never_waits_for_the_smoothing_that_follows_it(monkeypatch):
    run, newest, smooth = Scenario(make_session(), duration_s=6), [], Track.smooth

    def watched(track, *arguments):
        newest.append((track.graph.count, len(fixes)))
        smooth(track, *arguments)

    monkeypatch.setattr(Track, "smooth", watched)
    fixes = []
    for each in Fusion(run.session).take(run.measurements, in_order=True):
        fixes += [each] * isinstance(each, Fix)
    assert len(newest) > 4 and all(pilots == reported for pilots, reported in newest)
