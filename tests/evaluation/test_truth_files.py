from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pymap3d
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.testbed.offline.scoring import score
from tests.evaluation.support import START_S, walk, write_result, write_truth

TIMES = 0.1 * np.arange(400)
PLACES, UNIX = walk(TIMES), START_S + TIMES


def iso(zone=UTC):
    return [datetime.fromtimestamp(t, zone).isoformat() for t in UNIX]


def geodetic():
    """The site's +x heads 25° east of north."""
    level = (PLACES[:, 0] + 1j * PLACES[:, 1]) * np.exp(1j * np.radians(90 - 25))
    return np.transpose(
        pymap3d.enu2geodetic(level.real, level.imag, PLACES[:, 2], 61.45, 23.86, 130)
    )


def gpx(*stretches):
    points = [
        f'<trkpt lat="{lat:.10f}" lon="{lon:.10f}"><ele>{up - 19}</ele><time>{time}</time>'
        "<geoidheight>19</geoidheight></trkpt>"
        for time, (lat, lon, up) in zip(iso(), geodetic(), strict=True)
    ]
    segments = "".join(f"<trkseg>{''.join(points[each])}</trkseg>" for each in stretches)
    return f'<gpx version="1.1"><trk><name>Morning walk</name>{segments}</trk></gpx>'


def spreadsheet(path):
    text = write_truth(path, UNIX, PLACES, ["Time (s)", "X [m]", "Y [m]", "Z [m]"]).read_text()
    path.write_text(text.replace(",", ";").replace(".", ","), encoding="utf-16")


FORMS = {
    "iso.csv": lambda path: write_truth(path, iso(timezone(timedelta(hours=2))), PLACES, "txyz"),
    "millimetres.csv": lambda path: write_truth(
        path, 1e9 * UNIX, 1e3 * PLACES, ["time_s", "x_mm", "y_mm", "z_mm"]
    ),
    "spreadsheet.csv": spreadsheet,
    "latitudes.csv": lambda path: write_truth(
        path, iso(), geodetic(), ["UTC", "Lat", "Lon", "Alt"]
    ),
    "heights.csv": lambda path: write_truth(path, UNIX, geodetic(), ["t", "lat", "lon", "height"]),
    "tum.txt": lambda path: np.savetxt(path, np.c_[UNIX, PLACES, [[0, 0, 0, 1]] * 400], header="a"),
    "walk.GPX": lambda path: path.write_text(
        '<?xml version="1.0" encoding="UTF-16"?>' + gpx(slice(None)), encoding="utf-16"
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_errors_that_were_put_in(tmp_path, name):
    errors = write_result(tmp_path)[30:]
    FORMS[name](tmp_path / name)
    found = score(tmp_path, tmp_path / name)
    squares = np.mean(errors**2, axis=0)
    assert found["fixes"] == 370
    assert found["position_rmse_m"] == pytest.approx(squares[:2].sum() ** 0.5, rel=1e-3)
    assert found["height_rmse_m"] == pytest.approx(squares[2] ** 0.5, rel=1e-3)


def test_nothing_is_interpolated_across_a_gap_however_it_is_written(tmp_path):
    write_result(tmp_path)
    lost = np.arange(400) // 10 == 20
    blank = write_truth(tmp_path / "blank.csv", UNIX, np.where(lost[:, None], None, PLACES))
    absent = write_truth(tmp_path / "absent.csv", UNIX[~lost], PLACES[~lost])
    assert [score(tmp_path, path)["fixes"] for path in (blank, absent)] == [360, 360]
    assert score(tmp_path, absent, max_gap_s=2)["fixes"] == 370
    (tmp_path / "a.gpx").write_text(gpx(slice(200), slice(201, None)))
    assert score(tmp_path, tmp_path / "a.gpx")["fixes"] == 369


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gpx", gpx(slice(3))[:-30], "not whole GPX"),
        ("a.gpx", '<gpx version="1.1"><rte/></gpx>', "no track point has a time"),
        ("a.tum", "1 0 0 0 0 0 0 1\n2 0 0 0 0", r"a\.tum, line 2.*not eight numbers"),
        ("a.csv", "time,x,y\n03/04/2025 10:00,1,2\n", "line 2.*not an ISO 8601"),
        ("a.csv", "time_s,lat,lon\n1,123,45\n", "which is the latitude"),
        ("a.csv", "time_s,x_m,y_m\n1,0,0\n1,1,0\n1,2,0\n", "repeat a time"),
        ("a.csv", "time_s,user,x_m,y_m\n1,cart,0,0\n", "are not the result's.*--user"),
        ("a.csv", "1,2,3\n4,5,6\n", "Begin with a header"),
    ],
    ids=lambda value: value[:12],
)
def test_a_cut_or_ambiguous_file_gets_a_cause(tmp_path, name, text, message):
    write_result(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(PilotfixError, match=message):
        score(tmp_path, tmp_path / name)
