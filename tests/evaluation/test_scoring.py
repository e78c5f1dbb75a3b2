import math

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.scoring import score
from pilotfix.evaluation.truth import find_truth
from pilotfix.files.tables.table import write_table
from pilotfix.session import load_session

SESSION = """
waveform: {carrier_hz: 3.5e9, subcarrier_spacing_hz: 75e3, fft_size: 64, cyclic_prefix: 8, period_s: 0.1}
users: {rover: {}, beacon: {position_m: [0, 0, 1]}}
nodes: {an0: {position_m: [0, 0, 7]}, an1: {position_m: [9, 0, 7]}}
"""  # noqa: E501
TIMES = 5000 + 0.1 * np.arange(130)  # 30 while the filter settles, then 100


@pytest.fixture
def scored(tmp_path):
    (tmp_path / "session.yaml").write_text(SESSION)
    session, out = load_session(tmp_path / "session.yaml"), tmp_path / "out"
    out.mkdir()

    def scored_(fixes, truth_times=TIMES):
        """The rover drives east at 2 m/s. Each fix is a time and its errors in x and clock."""
        truth = [(t, "rover", 2 * t, 1, 99_999_999) for t in truth_times]
        truth += [(t, "beacon", 0, 0, None) for t in truth_times]
        header = ["time_s", "user", "x_m", "y_m", "clock_offset_ns"]
        write_table(tmp_path / "truth.csv", header, truth[::-1])
        track = [(t, "rover", 2 * t + x, 1, clock - 1, 0.1, 0.1) for t, x, clock in fixes]
        track += [(t, "beacon", 0, 0, 5, 0, 0) for t, *_ in fixes]
        write_table(out / "track.csv", [*header, "sigma_x_m", "sigma_y_m"], track)
        return score(out, find_truth(out, session), session)

    return scored_


def test_figures_equal_their_closed_forms_and_leave_out_the_start_and_beacons(scored):
    errors = np.concatenate([np.full(30, 50.0), 0.01 * np.arange(100) + 0.005])
    figures = scored([(t, x, 2) for t, x in zip(TIMES, errors, strict=True)]).figures()
    rmse = math.sqrt(1 / 3 - 0.01**2 / 12)
    assert {key: v for key, v in figures.items() if not math.isnan(v)} == pytest.approx(
        {
            "coverage": 1,
            "position_rmse_m": rmse,
            **{f"position_p{p}_m": 0.005 + 0.99 * p / 100 for p in (50, 67, 80, 90)},
            "position_max_m": 0.995,
            "inside_3_sigma": 0.3,
            "error_over_sigma": rmse / 0.1 / math.sqrt(2),
            "user_clock_rmse_ns": 2,  # across the wrap at one period
        }
    )


def test_missed_pilots_lower_the_coverage(scored):
    assert scored([(t, 0, 0) for t in TIMES[::2]]).coverage == 0.5
    assert scored([]).coverage == 0


def test_truth_at_another_rate_is_interpolated(scored):
    found = scored([(t, 0.25, 0) for t in TIMES], truth_times=5000.003 + np.arange(0, 12.92, 0.013))
    assert found.position_errors_m == pytest.approx(0.25, abs=1e-6)
    assert found.coverage == 1


def test_fixes_beyond_the_truth_or_in_a_hole_of_it_are_not_scored(scored):
    known = np.concatenate([TIMES[:50], TIMES[80:100]])
    fixes = [(t, 0.5 if abs(known - t).min() < 0.15 else 99, 0) for t in TIMES]
    assert scored(fixes, truth_times=known).position_errors_m.max() == pytest.approx(0.5)


def test_node_clocks_count_from_a_second_after_they_are_first_known(scored, tmp_path):
    header = ["time_s", "node", "offset_ns", "sigma_ns"]
    truth = [(t, node, n * (t - 4000), 0) for t in TIMES for n, node in enumerate(["an0", "an1"])]
    write_table(tmp_path / "truth-clocks.csv", header, truth)
    clocks = [(t, "an1", t - 4000 + (70 if n < 11 else 0.3), 1) for n, t in enumerate(TIMES[60:])]
    write_table(tmp_path / "out/clocks.csv", header, clocks + [(t, "an0", 0, 0) for t in TIMES])
    assert scored([]).figures()["node_clock_rmse_ns"] == pytest.approx(0.3)


def test_a_truth_row_with_no_position_is_refused(scored):
    with pytest.raises(PilotfixError, match=r"truth\.csv, line 2: time_s has no usable value"):
        scored([], truth_times=[1.0, math.nan])
