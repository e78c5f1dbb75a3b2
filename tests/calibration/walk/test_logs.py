"""`refine` on logs from elsewhere, whose nodes have no places."""

import math

import numpy as np
import pytest

import pilotfix
from pilotfix.testbed.offline.walk.start import Start, surveyed_by_walk

PLACES = {"a": 103 + 51j, "b": 117 + 48j, "c": 119 + 60j, "d": 101 + 62j}
YAWS = {"a": 2.9, "b": -1.1, "c": 0.3, "d": -2.4}
TIME_S = np.arange(0, 24, 0.4)
TRACK = 110 + 55j + 5.5 * np.cos(TIME_S / 3.7) + 3.8j * np.sin(TIME_S / 3.7)


def log(bearings=True, ranges=False):
    random = np.random.default_rng(0)
    rows = []
    for time_s, place in zip(TIME_S, TRACK, strict=True):
        for node, own in PLACES.items():
            values = {}
            if bearings:
                azimuth = np.angle(place - own) - YAWS[node] + random.normal(0, 0.01)
                values |= {"azimuth": math.remainder(azimuth, math.tau), "sigma_azimuth": 0.01}
            if ranges:
                range_m = math.hypot(abs(place - own), 1.5) + random.normal(0, 0.05)
                values |= {"range_m": range_m, "sigma_range_m": 0.05}
            rows.append(
                pilotfix.Measurement(time_ps=round(time_s * 1e12), node=node, user="u", **values)
            )
    return rows


def session(placed, **user):
    nodes = {
        name: {"position_m": [at.real, at.imag, 2.5], "sigma_orientation_deg": [180, 3, 3]}
        if name in placed
        else {"height_m": 2.5}
        for name, at in PLACES.items()
    }
    return pilotfix.load_session(
        {"users": {"u": {"height_m": 1, "motion": "pedestrian"} | user}, "nodes": nodes}
    )


def test_two_places_and_bearings_give_the_other_places_and_all_yaws():
    records = pilotfix.refine(session("ac"), log())
    poses = [each for each in records if isinstance(each, pilotfix.Pose)]
    assert len(poses) == 4
    for pose in poses:
        error = complex(*pose.position_m[:2]) - PLACES[pose.node]
        assert abs(error) < 3 * math.hypot(*pose.sigma_position_m[:2]) < 2
        assert abs(math.remainder(pose.orientation[0] - YAWS[pose.node], math.tau)) < 0.04
    track = [complex(*each.position_m[:2]) for each in records if isinstance(each, pilotfix.Fix)]
    assert abs(track - TRACK).mean() < 0.25


def test_ranges_leave_the_mirror_image_open_until_a_third_node_is_placed():
    rows = log(bearings=False, ranges=True)
    with pytest.raises(pilotfix.PilotfixError, match=r"mirror image fits as well.*three nodes"):
        Start(session("ab"), rows)
    found = Start(session("abc"), rows).session.nodes["d"]
    assert abs(complex(*found.position_m[:2]) - PLACES["d"]) < 0.3


def test_what_gives_no_scale_or_no_height_is_refused():
    with pytest.raises(pilotfix.PilotfixError, match="bearings alone give no scale"):
        Start(session("a"), log()[:60])
    with pytest.raises(pilotfix.PilotfixError, match="walker's height_m"):
        Start(session("ab", height_m=None), log())


def test_a_start_point_in_a_frame_that_no_node_fixes_is_refused():
    with pytest.raises(pilotfix.PilotfixError, match=r"users.u.start_m is in a frame.*two placed"):
        Start(session("a", start_m=[115.5, 55, 1]), log(ranges=True))


def test_guessed_places_are_held_to_the_same_limits_as_none():
    guess = {"sigma_position_m": [3, 3, 0.03], "sigma_orientation_deg": [180, 3, 3]}
    nodes = {name: {"position_m": [at.real, at.imag, 2.5]} | guess for name, at in PLACES.items()}
    guessed = pilotfix.load_session({"users": {"u": {"height_m": 1}}, "nodes": nodes})
    with pytest.raises(pilotfix.PilotfixError, match="does not settle the layout"):
        surveyed_by_walk(guessed, log()[:40], [None] * 4)
