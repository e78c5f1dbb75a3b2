import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pilotfix.core.errors import PilotfixError
from pilotfix.testbed.offline.scoring import score
from tests.evaluation.support import START_S, USER, walk, write_result, write_truth
from tests.support import call_pilotfix

LONGER_S = np.arange(-25.013, 61, 1 / 37)  # the other instrument ran before and after, at 37 Hz


@pytest.mark.parametrize("seed", range(10))
def test_truth_shifted_turned_moved_and_resampled_scores_as_the_original(tmp_path, seed):
    write_result(tmp_path, seed)
    rng = np.random.default_rng(seed)
    lag_s, shift_m = rng.uniform(-9, 9) * 3600, rng.uniform(-500, 500, 3)
    angles_deg = [rng.uniform(-180, 180), 0, 90 * (seed % 2)]  # motion capture often has y up
    turn = Rotation.from_euler("ZYX", angles_deg, degrees=True)
    time_s = LONGER_S[abs(LONGER_S - 20) > 1]
    places = turn.inv().apply(walk(time_s, seed) - shift_m)
    other = write_truth(tmp_path / "other.csv", START_S + lag_s + time_s, places)

    original = score(tmp_path, tmp_path / "truth.csv")
    aligned = score(tmp_path, other, align="time,frame")
    for figure in ("position_rmse_m", "height_rmse_m"):
        assert aligned[figure] == pytest.approx(original[figure], rel=0.04)
    assert aligned["lag_s"] == pytest.approx(lag_s, abs=0.02)
    assert aligned["rotation_deg"] == pytest.approx(angles_deg, abs=0.5)
    assert (aligned["aligned"], aligned["notes"]) == (["time", "frame"], [])


def test_the_command_prints_the_lag_and_marks_the_figures(tmp_path):
    write_result(tmp_path)
    other = write_truth(tmp_path / "other.csv", LONGER_S + 12.5, walk(LONGER_S))
    with pytest.raises(PilotfixError, match=r"no row belongs to a fix.*--align time"):
        call_pilotfix("score", tmp_path, other)
    found = json.loads(call_pilotfix("score", tmp_path, other, "--align", "time", "--json"))
    assert found["lag_s"] == pytest.approx(12.5 - START_S, abs=0.01)
    text = call_pilotfix("score", tmp_path, other, "--align", "time")
    assert "aligned in time" in text
    assert f"{found['lag_s']:+.4f} s" in text
    given = score(tmp_path, other, lag_s=12.5 - START_S)
    assert given["aligned"] == []
    assert given["position_rmse_m"] == pytest.approx(found["position_rmse_m"], rel=0.01)


@pytest.mark.parametrize("align", ["", "lever", "time,frame,lever"])
def test_a_lever_arm_turns_with_the_body(tmp_path, align):
    write_result(tmp_path, error_m=0.005)
    lever_m = [0.3, -0.2, 0.15]
    attitude = Rotation.from_euler("ZYX", (walk(LONGER_S, seed=5) - [4, 3, 1.4]) * [1, 0.3, 3])
    marker_m = walk(LONGER_S) - attitude.apply(lever_m)
    np.savetxt(tmp_path / "a.tum", np.c_[START_S + LONGER_S, marker_m, attitude.as_quat()])
    options = {"align": align} if align else {"lever_arm_m": lever_m}
    found = score(tmp_path, tmp_path / "a.tum", **options)
    assert found["lever_arm_m"] == pytest.approx(lever_m, abs=0.003)
    assert found["position_3d_rmse_m"] == pytest.approx(0.005 * 3**0.5, rel=0.06)


def test_without_an_attitude_the_lever_arm_points_along_the_way(tmp_path):
    time_s, header = np.arange(0, 30, 0.1), ("time_s", "user", "x_m", "y_m")
    turned = np.exp(0.4j * time_s)
    antenna = [(USER, z.real, z.imag) for z in (3 - 0.2 + 0.5j) * turned]  # ahead, and to the left
    write_truth(tmp_path / "track.csv", time_s[:-5], antenna[:-5], header)
    write_truth(tmp_path / "a.csv", time_s, [(USER, z.real, z.imag) for z in 3 * turned], header)
    found = score(tmp_path, tmp_path / "a.csv", lever_arm_m=[0.5, 0.2, 0])
    assert found["position_max_m"] < 1e-3


def test_another_walk_is_refused_and_laps_are_doubted(tmp_path):
    write_result(tmp_path)
    other = write_truth(tmp_path / "other.csv", LONGER_S, walk(LONGER_S, seed=1) + 20)
    with pytest.raises(PilotfixError, match="at no lag"):
        score(tmp_path, other, align="time")

    def laps(time_s):
        return [(USER, 3 * np.cos(t), np.sin(2 * t)) for t in time_s]

    header, time_s = ("time_s", "user", "x_m", "y_m"), np.arange(0, 20, 0.1)
    write_truth(tmp_path / "track.csv", time_s, laps(time_s), header)
    write_truth(other, LONGER_S, laps(LONGER_S), header)
    assert "fits nearly as well" in score(tmp_path, other, align="time")["notes"][0]
