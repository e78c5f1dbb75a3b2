import pytest

from pilotfix.calibration.ideal import parse_geometry
from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.session import load_session
from pilotfix.session.pilot_loading import read_pilot_table
from pilotfix.testbed.offline.bundle import write_session
from tests.files.support import write_workbook

PILOT = [["Subcarrier", "Real", "Imag"], [-1, 0.5, -1e-7], [1, "-0.5", 0.25]]
VALUES = [0.5 - 1e-7j, -0.5 + 0.25j]


def test_the_sheet_with_the_columns_is_found_wherever_its_table_stands(tmp_path):
    rows = [[], ['The rover\'s pilot,\nas "sent"'], *([None, *row] for row in PILOT), []]
    path = write_workbook(tmp_path / "a.XLSX", {"Notes": [["Real", 1]], "Empty": [], "Data": rows})
    assert read_pilot_table(path).values.tolist() == VALUES


def test_a_log_keeps_its_digits_and_its_numbered_names(tmp_path):
    rows = [["time_s", "node", "user", "toa_ns"], [1700000000.125, 1, "tag", 12345678.901]]
    (found,) = logs.read_measurements(write_workbook(tmp_path / "log.xlsx", {"Log": rows}))
    assert (found.time_ps, found.node, found.toa_ps) == (1700000000125 * 10**9, "1", 12345678901)


def test_two_sheets_that_fit_need_a_name(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"Old": PILOT[:2], "New": PILOT})
    with pytest.raises(PilotfixError, match=r"both hold such a table.*a\.xlsx#Old"):
        read_pilot_table(path)
    assert read_pilot_table(tmp_path / "a.xlsx#New").values.tolist() == VALUES
    with pytest.raises(PilotfixError, match="no sheet 'Third'"):
        read_pilot_table(tmp_path / "a.xlsx#Third")


def test_a_bad_cell_is_named_by_its_row(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"Data": [[], [], *PILOT, [2, "high", 0]]})
    with pytest.raises(PilotfixError, match="line 6: real is 'high'"):
        read_pilot_table(path)


def test_a_stray_cell_far_away_and_a_cut_off_file_are_refused(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"Data": [*PILOT, *[[]] * 2000, {"XFD": 1}]})
    with pytest.raises(PilotfixError, match="column XFD and row 2004"):
        read_pilot_table(path)
    (tmp_path / "b.xlsx").write_bytes(path.read_bytes()[:-200])
    with pytest.raises(PilotfixError, match="not a whole workbook"):
        read_pilot_table(tmp_path / "b.xlsx")


def test_text_that_an_instrument_saved_as_xls_is_read_as_text(tmp_path):
    (tmp_path / "a.xls").write_text("\n".join("\t".join(map(str, row)) for row in PILOT))
    assert read_pilot_table(tmp_path / "a.xls").values.tolist() == VALUES


def test_a_named_sheet_serves_as_a_geometry_and_travels_with_a_session(tmp_path):
    sheets = {"Old": PILOT[:2], "New": PILOT, "Array": [["x_m", "y_m"], [0, 0.04], [0.01, 0]]}
    book = write_workbook(tmp_path / "lab.xlsx", sheets)
    assert parse_geometry(f"{book}#Array", 3e9).tolist() == [[0, 0.04, 0], [0.01, 0, 0]]
    content = {"users": {"tag": {"pilot": f"{book}#New"}}, "nodes": {"a": {"position_m": [0] * 3}}}
    moved = write_session(load_session(content), tmp_path / "recording", {})
    book.unlink()
    assert read_pilot_table(load_session(moved).users["tag"].pilot).values.tolist() == VALUES
