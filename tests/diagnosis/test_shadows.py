"""A node that has fitted the session, and then misses for longer than the inquiry's window."""

from dataclasses import replace
from functools import cache

import numpy as np

from pilotfix.core.records import Event
from pilotfix.diagnosis import review
from pilotfix.testbed.methods import open_fusion
from tests.diagnosis.support import problems
from tests.fusion.scenario import WAVEFORM, Scenario, circling, make_session

SESSION = make_session(waveform=WAVEFORM | {"period_s": 0.5}, clocks="synchronized")
ROUTES = {"rover": circling(speed=0.6)}


@cache
def shadowed(seed):
    """From 25 s on, b hears only the echo off a wall."""
    wall_m = 20 + 2.7 * seed

    def path(t, user, node, position):
        image = position * [1, -1, 1] - [0, 2 * wall_m, 0]
        return image if node == "b" and t > 25 else position

    return Scenario(SESSION, ROUTES, duration_s=62, seed=seed, path=path).measurements


def test_a_long_shadow_is_a_note_and_no_mistake():
    for seed in range(4):
        records = list(open_fusion(SESSION).process(shadowed(seed)))
        assert not problems(records)
        assert ("b", "shadow") in [(x.source, x.kind) for x in records if isinstance(x, Event)]


def test_a_node_that_begins_in_a_shadow_is_not_told_to_turn():
    """For 8 s the echo fits a wrong yaw perfectly, and the others outvote it."""
    session = make_session(clocks="synchronized")
    scenario = Scenario(session, {"rover": circling(speed=2)}, duration_s=14)
    log = [
        replace(m, azimuth=m.azimuth + 0.9) if m.node == "b" and scenario.time_s(m) < 8 else m
        for m in scenario.measurements
    ]
    assert not problems(open_fusion(session).process(log))


def test_refine_takes_no_shadow_for_a_knock():
    for seed in range(4):
        log = shadowed(seed)
        log = Scenario(SESSION, ROUTES, duration_s=130, seed=seed).measurements[len(log) :] + log
        watch, events = review.inquire(SESSION, review.paired(SESSION, log, []), lambda _: None)
        assert not (watch.doubted or problems(events))


def test_a_knock_is_no_shadow():
    for seed in range(4):
        scenario, turn = Scenario(SESSION, ROUTES, duration_s=62, seed=seed), 0.4 + 0.3 * seed
        log = [
            replace(m, azimuth=m.azimuth + turn) if m.node == "b" and scenario.time_s(m) > 25 else m
            for m in scenario.measurements
        ]
        last = problems(open_fusion(SESSION).process(log))[-1]
        assert (last.source, last.kind) == ("b", "orientation")
        assert abs(float(last.text.split("by ")[1].split("°")[0]) + np.degrees(turn)) < 3
