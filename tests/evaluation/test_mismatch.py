"""A truth that is not as `score` takes it gets a warning, whose advice gives the right figure."""

import re
import shlex

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.trajectory import about_z
from pilotfix.files.tables.table import write_table
from pilotfix.testbed.offline.scoring import score
from tests.evaluation.support import START_S, USER, walk, write_result, write_truth
from tests.support import call_pilotfix

TIMES = np.arange(-30, 70, 0.02)
PLACES, UNIX = walk(TIMES), START_S + TIMES
X, Y, Z = PLACES.T
TURNED = PLACES @ about_z(0.7) + [3, -8, 0]
SPOILT = {
    "Y up": (UNIX, np.c_[X, Z, -Y], "with Y up"),
    "left-handed": (UNIX, np.c_[X, Z, Y], "other axes"),
    "north, east, down": (UNIX, np.c_[Y, X, -Z], "other axes"),
    "millimetres": (UNIX, 1e3 * PLACES, "another unit"),
    "feet, Y up": (UNIX, np.c_[X, Z, -Y] / 0.3048, "other axes and another unit"),
    "GPS time": (UNIX + 18, PLACES, "GPS time against UTC"),
    "late": (UNIX + 0.3, PLACES, r"reads \+0\.30 s more"),
    "own frame": (UNIX, TURNED, "own frame"),
    "all at once": (UNIX - 4, 100 * TURNED[:, [1, 2, 0]], "unit and a clock .* and other axes"),
}


@pytest.mark.parametrize("name", SPOILT)
def test_the_cause_is_named_and_the_advice_works(tmp_path, name):
    write_result(tmp_path)
    time_s, places, cause = SPOILT[name]
    path = write_truth(tmp_path / "take.csv", time_s, places)
    (warning,) = re.findall("Warning: .*", call_pilotfix("score", tmp_path, path))
    assert re.search(cause, warning)
    flags = shlex.split(re.search(r"Give (.*?)(, or|\. The)", warning)[1])
    said = call_pilotfix("score", tmp_path, path, *flags)
    assert re.search(r" 4\.\d\d cm  position RMSE", said) and "Warning" not in said


def test_a_time_zone_a_time_unit_a_datum_and_another_run_are_named(tmp_path):
    write_result(tmp_path)

    def notes(time_s, places, **options):
        found = score(tmp_path, write_truth(tmp_path / "a.csv", time_s, places), **options)
        assert found["doubtful"]
        return found["notes"][-1]

    with pytest.raises(PilotfixError, match=r"\+7200\.00 s more \(as from a time zone"):
        notes(UNIX + 7200, PLACES)
    assert "46.90 m above" in notes(UNIX, np.c_[X, Y, Z + 46.9])
    assert "point down" in notes(UNIX, np.c_[X, Y, -Z])
    assert "far from the track" in notes(UNIX, walk(TIMES, seed=5))
    write_truth(
        tmp_path / "track.csv", TIMES[1500:], [[USER, *p] for p in PLACES[1500:]], HEADER[:5]
    )
    assert "time_ms" in notes(1e3 * TIMES, PLACES)


@pytest.mark.parametrize("seed", range(8))
def test_a_sound_truth_gets_no_warning_however_poor_the_track(tmp_path, seed):
    write_result(tmp_path, seed, error_m=0.03 * (1 + seed))
    found = score(tmp_path, tmp_path / "truth.csv")
    assert not found["doubtful"] and not found["notes"]


@pytest.mark.parametrize("filler", [0.0, -9999.0, "held", "stray"])
def test_filler_rows_are_gaps(tmp_path, filler):
    write_result(tmp_path)
    places, unseen = PLACES.copy(), np.r_[2000:2100, 3000:3070]
    if filler == "stray":
        places[unseen := np.r_[2000, 2500, 3000], 0] += 7
    else:
        places[unseen] = places[[1999] * 100 + [2999] * 70] if filler == "held" else filler
    found = score(tmp_path, write_truth(tmp_path / "take.csv", UNIX, places))
    assert found["position_max_m"] < 0.12 and found["notes"][-1].endswith(f": {len(unseen)}.")


def test_a_body_that_waits_at_the_origin_or_is_surveyed_point_by_point_has_no_filler(tmp_path):
    write_result(tmp_path)
    for places in (walk(TIMES.clip(10)) - walk([10]), walk(TIMES.round(-1))):
        found = score(tmp_path, write_truth(tmp_path / "take.csv", UNIX, places))
        assert not any("Filler" in note for note in found["notes"])


HEADER = ["time_s", "user", "x_m", "y_m", "z_m", "sigma_x_m", "sigma_y_m", "sigma_z_m"]


@pytest.mark.parametrize(
    ("sigma_m", "expected"), [(0.1, pytest.approx((0.683, 3), rel=0.03)), (0.0, (None, None))]
)
def test_heights_are_scored_against_their_sigmas_unless_they_were_given(
    tmp_path, sigma_m, expected
):
    places = PLACES + np.random.default_rng(0).normal(0, [0.01, 0.01, 0.3], PLACES.shape)
    rows = ([t, USER, *place, 0.01, 0.01, sigma_m] for t, place in zip(UNIX, places, strict=True))
    write_table(tmp_path / "track.csv", HEADER, rows)
    found = score(tmp_path, write_truth(tmp_path / "truth.csv", UNIX, PLACES))
    figures = found["height_inside_3_sigma"], found["height_error_over_sigma"]
    assert figures == expected
