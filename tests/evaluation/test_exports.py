import json

import gpxpy
import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

from pilotfix.core.errors import PilotfixError
from pilotfix.testbed.offline.scoring import export, score
from tests.evaluation.support import START_S, USER, walk, write_result, write_truth
from tests.support import call_pilotfix, missing


def test_evo_finds_the_same_error_in_the_exported_files(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo keeps its settings there
    try:
        from evo.core import metrics, sync
        from evo.tools.file_interface import read_tum_trajectory_file
    except ImportError:
        missing("Install the `test` extra.")
    write_result(tmp_path)
    time_s = np.arange(-5.003, 50, 0.017)
    places = Rotation.from_euler("z", 2).apply(walk(time_s)) + 40
    other, out = write_truth(tmp_path / "other.csv", time_s + 7200, places), tmp_path / "out"
    call_pilotfix("export", tmp_path, "--out", out, "--truth", other, "--align", "time,frame")
    paths = [read_tum_trajectory_file(out / f"{USER}{end}") for end in (".truth.tum", ".tum")]
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data(sync.associate_trajectories(*paths))
    ours = score(tmp_path, other, align="time,frame")
    assert len(error.error) == ours["fixes"] > 350
    rmse = error.get_statistic(metrics.StatisticsType.rmse)
    assert rmse == pytest.approx(ours["position_3d_rmse_m"], rel=1e-4)


def test_geojson_and_gpx_put_the_track_on_the_earth_and_keep_names(tmp_path):
    errors, out = write_result(tmp_path), tmp_path / "out"
    export(tmp_path, out)
    x, y, z = (walk(0.1 * np.arange(400)) + errors)[-1]
    track, _, an1 = json.loads((out / "track.geojson").read_text())["features"]
    assert track["properties"]["name"] == USER
    longitude, latitude, altitude = track["geometry"]["coordinates"][0][-1]
    east, north, up = pymap3d.geodetic2enu(latitude, longitude, altitude, 61.45, 23.86, 130)
    assert (np.hypot(east, north), up) == pytest.approx((np.hypot(x, y), z), abs=1e-3)
    longitude, latitude, _ = an1["geometry"]["coordinates"]
    heading, _, metres = pymap3d.geodetic2aer(latitude, longitude, 130, 61.45, 23.86, 130)
    assert (heading, metres) == pytest.approx((25, 9), abs=1e-2)

    (track,) = gpxpy.parse((out / "track.gpx").read_text()).tracks
    assert (track.name, track.segments[0].points[0].time.timestamp()) == (USER, START_S)
    for name in ("track.gpx", "track-wgs84.csv"):
        assert score(tmp_path, out / name)["position_3d_rmse_m"] < 2e-4
    with pytest.raises(PilotfixError, match="--force"):
        export(tmp_path, out)
