"""Mistakes in the logs of drawn halls. benchmarks/diagnosis.py tries many more of each."""

import math

import numpy as np
import pytest

from pilotfix.core.standing import standing
from pilotfix.diagnosis.review import inquire, paired
from tests.diagnosis.halls import Hall
from tests.diagnosis.mistakes import change_rows, cure, hall_for, is_named, spoil


def last_word(hall):
    """The problems of one inquiry at the end. It needs no filter."""
    session = hall.session()
    return standing(inquire(session, paired(session, hall.log(), []), lambda node: None)[1])


@pytest.mark.parametrize(
    "name", ["own_frame", "delay", "antenna_delay", "one_spot", "knock", "wrap", "jitter", "filler"]
)
def test_a_mistake_is_named_first_and_its_cure_leaves_no_problem(name):
    right = 0
    for seed in range(3):
        hall = hall_for(name, seed)
        expected = spoil(hall, name)
        if (found := last_word(hall)) and is_named(found[0], *expected):
            cure(hall, found[0])
            right += not last_word(hall)
        if right == 2:
            break
    assert right == 2


def test_sound_halls_raise_no_problem_though_some_nodes_hear_only_echoes():
    for seed in range(6):
        assert not [event for event in Hall(seed).fused().events if event.severity == "problem"]


def test_a_user_outside_the_bounds_is_named():
    hall = hall_for("bounds", 0)
    expected = spoil(hall, "bounds")
    assert is_named(hall.fused().problems[0], *expected)


def test_a_finding_is_withdrawn_with_an_all_clear_once_the_array_is_put_right():
    hall = hall_for("yaw", 0, duration_s=56.0)
    change_rows(hall, "array_azimuth", lambda a, row: a + (row["time_ps"] < 22e12), "n0")
    outcome = hall.fused()
    story = [e.kind for e in outcome.events if e.kind.startswith(("orientation", "all-clear"))]
    assert story == ["orientation", "orientation-withdrawn", "all-clear"]
    assert not outcome.problems


def test_line_arrays_of_unknown_yaw_are_no_mistake_and_end_on_the_right_side():
    """With arrivals, since three nodes' bearings alone hardly show three yaws."""
    for seed in [seed for seed in range(20) if Hall(seed, 1.0).style == "own angles and arrivals"][
        :3
    ]:
        hall = Hall(seed, 14.0)
        for node in hall.content["nodes"].values():
            node |= {"orientation_deg": [0, 0, 0], "sigma_orientation_deg": [180, 1.5, 1.5]}
        for row in hall.rows:
            row |= {"array_axis": (0.0, 1.0, 0.0), "sigma_cone": row["sigma_array_azimuth"]}
        outcome = hall.fused()
        assert not [event for event in outcome.events if event.severity == "problem"]
        assert outcome.inside > 0.9


def test_whole_degrees_and_a_zero_at_the_first_node_are_no_filler():
    hall = hall_for("own_frame", 0)
    change_rows(hall, "azimuth", lambda angle, row: math.radians(round(math.degrees(angle))))
    assert not last_word(hall)
    hall, first_ps = hall_for("delay", 0), {}
    for row in hall.rows:
        first_ps[row["time_ps"]] = min(first_ps.get(row["time_ps"], np.inf), row["toa_ps"])
    change_rows(hall, "toa_ps", lambda toa, row: toa - first_ps[row["time_ps"]])
    assert not last_word(hall)


def test_sectors_on_one_mast_are_cleared_by_the_data():
    hall = hall_for("yaw", 1, duration_s=12.0)
    hall.poses["n1"] = hall.poses["n0"] + [0, 0, 0, 40, 0, 0]
    first = hall.content["nodes"]["n0"]
    hall.content["nodes"]["n1"] = first | {
        "orientation_deg": [first["orientation_deg"][0] + 40, 0, 0]
    }
    hall.rows = hall.measured()
    assert not [e for e in hall.fused().events if e.severity == "problem"]
