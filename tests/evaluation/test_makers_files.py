"""Truth as motion capture and satellite receivers write it."""

import re
from datetime import UTC, datetime
from functools import reduce

import numpy as np
import pymap3d
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.truth_files import read_rows
from pilotfix.evaluation.truth_files.rows import Bodies
from pilotfix.testbed.offline.scoring import score
from tests.evaluation.support import START_S, USER, write_result
from tests.evaluation.test_truth_files import PLACES, TIMES, UNIX, geodetic
from tests.support import missing

ARM = np.array([0.3, -0.1, 0.2])  # from the body's origin to the antenna
TURNS = Rotation.from_euler("ZYX", np.c_[0.2 * TIMES, 0.1 * np.sin(TIMES), 0.2 + 0 * TIMES])
ORIGINS = PLACES - TURNS.apply(ARM)
UNSEEN = slice(200, 210)


def lines(header, rows, separator=","):
    cells = (
        [f"{cell:.7f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    )
    return "\n".join([*header, *map(separator.join, cells), ""]).replace("nan", "")


def motive():
    y_up = Rotation.from_euler("x", -90, degrees=True)
    body = np.c_[(y_up * TURNS * y_up.inv()).as_quat(), 1e3 * y_up.apply(ORIGINS), 0 * TIMES]
    body[UNSEEN] = np.nan
    header = [
        "Format Version,1.23,Take Name,a,Capture Start Time,2023-11-14 11.13.20.000 PM,"
        "Rotation Type,Quaternion,Length Units,Millimeters,Coordinate Space,Global",
        "",
        ",Type" + ",Marker" * 3 + ",Rigid Body" * 8,
        ",Name" + ",cart:Marker1" * 3 + ",cart" * 8,
        ",ID" + ',"9E20"' * 11,
        "," + ",Position" * 3 + ",Rotation" * 4 + ",Position" * 3 + ",Mean Marker Error",
        "Frame,Time (Seconds),X,Y,Z,X,Y,Z,W,X,Y,Z,",
    ]
    return lines(header, ([n, TIMES[n], 1.0, 2.0, 3.0, *body[n]] for n in range(400)))


def vicon():
    body = np.c_[TURNS.as_rotvec(), 1e3 * ORIGINS]
    body[UNSEEN] = np.nan
    header = [
        *(
            "Devices",
            "1000",
            ",,Plate",
            "Frame,Sub Frame,Fx",
            ",,N",
            "1,0,3.5",
            "",
            "Objects",
            "10",
        ),
        f",,Global Angle wand:wand,,,,,,Global Angle {USER}:{USER},,,,,",
        "Frame,Sub Frame" + ",RX,RY,RZ,TX,TY,TZ" * 2,
        "," + ",rad,rad,rad,mm,mm,mm" * 2,
    ]
    return lines(header, ([n + 1, 0, *[1.0] * 6, *body[n]] for n in range(400))) + "\nJoints\n10\n"


def rtklib(scale, form):
    def time(unix_s):
        if scale == "week":
            return "{:.0f} {:.3f}".format(*divmod(unix_s + 18 - 315_964_800, 604_800))
        ahead_s = {"UTC": 0, "GPST": 18, "JST": 9 * 3600}[scale]
        return f"{datetime.fromtimestamp(unix_s + ahead_s, UTC):%Y/%m/%d %H:%M:%S.%f}"[:-3]

    def sexagesimal(angle):
        return f"{int(angle)} {int(angle % 1 * 60):02d} {angle * 3600 % 60:.6f}"

    places = {
        "latitude(deg)": [[f"{a:.10f}", f"{b:.10f}", up] for a, b, up in geodetic()],
        "latitude(d'\")": [[sexagesimal(a), sexagesimal(b), up] for a, b, up in geodetic()],
        "x-ecef(m)": np.transpose(pymap3d.geodetic2ecef(*geodetic().T)),
        "e-baseline(m)": np.transpose(pymap3d.geodetic2enu(*geodetic().T, 61.4, 23.8, 99)),
    }[form]
    header = ["% ref pos   : 61.400000000   23.800000000    99.0000", "%"]
    header.append(f"%  {scale.replace('week', 'GPST')}      {form}  second  third  Q  ns")
    quality = np.ones(400, int)
    quality[UNSEEN] = 2
    rows = zip(UNIX, places, quality, strict=True)
    return lines(header, ([time(t), *place, q, 12, 0.005] for t, place, q in rows), "  ")


def nmea(dated=True, start_s=0):
    def sentence(text):
        return f"${text}*{reduce(int.__xor__, text.encode()):02X}\r\n"

    text = sentence("GNGGA,,,,,,0,00,99.99,,,,,,")
    for n, (north, east, up) in enumerate(geodetic()):
        moment = datetime.fromtimestamp(UNIX[n] + start_s, UTC)
        place = f"61{north % 1 * 60:011.8f},N,023{east % 1 * 60:011.8f},E"
        clock, quality = f"{moment:%H%M%S.%f}"[:-4], 5 if n in range(400)[UNSEEN] else 4
        text += sentence(
            f"GNGGA,{clock},{place},{quality},12,0.6,{up - 18.7:.4f},M,18.7,M,1.0,0000"
        )
        text += sentence(f"GNRMC,{clock},A,{place},0.1,,{moment:%d%m%y},,,R") * (dated and n > 380)
    return text


BODY = {"lag_s": -START_S, "lever_arm_m": ARM}
FILES = {
    "motive.csv": (motive, BODY),
    "motive-spreadsheet.csv": (lambda: motive().replace(",", ";").replace(".", ","), BODY),
    "motive-1.21.csv": (lambda: re.sub("(?m)^,(Type|Name|ID)", ",", motive()), BODY),
    "vicon.csv": (vicon, BODY),
    "utc.pos": (lambda: rtklib("UTC", "latitude(deg)"), {}),
    "gpst.txt": (lambda: rtklib("GPST", "latitude(d'\")"), {}),
    "week.pos": (lambda: rtklib("week", "x-ecef(m)"), {}),
    "jst.pos": (lambda: rtklib("JST", "e-baseline(m)"), {}),
    "bare.pos": (lambda: rtklib("week", "latitude(deg)").split("ns\n")[1], {}),
    "rover.log": (nmea, {}),
    "midnight.ubx": (lambda: "µb\0\1\0" + nmea(start_s=6380), {"lag_s": 6380}),
    "undated.nmea": (lambda: nmea(dated=False), {"lag_s": -START_S // 86400 * 86400 + 86400}),
}


@pytest.fixture(autouse=True, scope="module")
def _pynmea2():
    try:
        import pynmea2  # noqa: F401
    except ImportError:
        missing("Run: pip install 'pilotfix[nmea]'")


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_the_errors_that_were_put_in_where_the_body_was_seen(tmp_path, name):
    errors = np.delete(write_result(tmp_path), UNSEEN, axis=0)[30:]
    text, options = FILES[name]
    (tmp_path / name).write_text(text(), encoding="latin-1")
    found = score(tmp_path, tmp_path / name, **options)
    assert (found["fixes"], found["doubtful"]) == (len(errors), False)
    assert found["position_3d_rmse_m"] == pytest.approx(np.sqrt(3 * np.mean(errors**2)), abs=1e-4)


def test_a_body_is_chosen_by_name_and_a_wrong_one_is_explained(tmp_path):
    write_result(tmp_path)
    (path := tmp_path / "take.csv").write_text(vicon().replace(USER, "cart"))
    with pytest.raises(PilotfixError, match=r"'wand', 'cart'\. Name one with --body"):
        score(tmp_path, path, **BODY)
    with pytest.raises(PilotfixError, match="Did you mean cart"):
        score(tmp_path, path, body="carts", **BODY)
    assert score(tmp_path, path, body="cart", **BODY)["position_rmse_m"] < 0.05
    assert score(tmp_path, path, body="wand", **BODY)["doubtful"]
    path.write_text(motive())
    assert read_rows(path, Bodies([], "cart:Marker1")).place[0].tolist() == [0.001, 0.002, 0.003]


SHORT = {name: "\n".join(FILES[name][0]().split("\n")[:24]) + "\n" for name in FILES}


@pytest.mark.parametrize("name", ["motive.csv", "vicon.csv", "gpst.txt", "jst.pos", "rover.log"])
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 9999), st.sampled_from(',;"\n\0 -.9e$*%é')), max_size=6
    ),
    cut=st.integers(0, 99),
)
def test_damage_gives_a_clear_error_or_keeps_the_other_rows(tmp_path_factory, name, edits, cut):
    text = list(SHORT[name])
    for place, letter in edits:
        text[place % len(text)] = letter
    (path := tmp_path_factory.getbasetemp() / name).write_text("".join(text[: len(text) - cut]))
    try:
        rows = read_rows(path, Bodies([USER]))
    except PilotfixError:
        return
    assert len(rows.time_s) >= 10 - len(edits) and np.isfinite(rows.time_s).all()


@pytest.mark.parametrize("name", ["motive.csv", "utc.pos", "rover.log"])
def test_a_last_line_that_is_cut_within_a_number_is_left_out(tmp_path, name):
    (tmp_path / name).write_text(SHORT[name])
    whole = read_rows(tmp_path / name, Bodies([]))
    (tmp_path / name).write_text(SHORT[name][:-19])
    cut = read_rows(tmp_path / name, Bodies([]))
    np.testing.assert_array_equal(cut.place, whole.place[:-1])
    assert any("Unreadable lines" in note for note in cut.notes)
