"""Scans that are spread over several tables or sheets, or have headers of their own."""

import numpy as np
import pytest

from pilotfix.calibration.scans.importers import Hints, import_scan
from pilotfix.calibration.scans.scan_file import read_scan
from pilotfix.core.errors import PilotfixError
from pilotfix.files.tables.table import write_table
from tests.calibration.scans.test_importers import PHI, assert_true, response
from tests.files.support import write_workbook
from tests.support import call_pilotfix

HEADER = ["Azimuth (deg)", "Magnitude (dB)", "Phase (deg)"]
AZIMUTHS = PHI[:-1] + 7


def polar(values):
    return 20 * np.log10(abs(values)), np.angle(values, deg=True)


def cut(port, polarization=0, elevation=0, azimuths=AZIMUTHS):
    values = response(azimuths, 90 - elevation)[:, port, polarization]
    return np.column_stack([azimuths, *polar(values)]).tolist()


def test_one_table_for_each_port_in_any_order_of_rows(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("west", "middle", "east")]
    for port, path in enumerate(paths):
        write_table(path, HEADER, np.roll(cut(port), port, axis=0).tolist())
    assert_true(import_scan(paths, Hints()), 8)
    with pytest.raises(PilotfixError, match="calibrate import"):
        read_scan(paths[0])
    write_table(paths[1], HEADER, cut(1, azimuths=AZIMUTHS + 0.01))
    with pytest.raises(PilotfixError, match="no direction is in every"):
        import_scan(paths, Hints())


def test_names_give_port_polarisation_and_elevation(tmp_path):
    for port, index, elevation in np.ndindex(3, 2, 2):
        path = tmp_path / f"ant{port + 1}_{'VH'[index]}_el{-25 * elevation}.csv"
        write_table(path, HEADER, cut(port, index, -25 * elevation))
    paths = sorted(tmp_path.glob("*.csv"), reverse=True)
    assert_true(import_scan(paths, Hints(names="ant{port}_{polarization}_el{elevation_deg}")), 32)
    with pytest.raises(PilotfixError, match="both in a column and in the file's name"):
        names = "ant{port}_{polarization}_el{azimuth_deg}"
        import_scan(paths, Hints(names=names, azimuth_sense="clockwise"))


def test_one_sheet_for_each_port(tmp_path):
    sheets = {f"Rx {port}": [["Chamber B"], [], HEADER, *cut(port)] for port in range(3)}
    book = write_workbook(tmp_path / "scan.xlsx", {"Notes": [["None"]]} | sheets)
    paths = [book.with_name(f"scan.xlsx#Rx {port}") for port in (2, 0, 1)]
    assert_true(import_scan(paths, Hints(names="Rx {port}")), 8)
    assert_true(import_scan([book], Hints(names="Rx {port}")), 8)
    with pytest.raises(PilotfixError, match="this is an input"):
        call_pilotfix("calibrate", "import", *paths, "--out", book, "--force")


def test_a_wide_table_with_headers_of_its_own(tmp_path):
    header = ["Angle", *(f"S{n}1 {part}" for n in (4, 3, 2) for part in ("Log Mag", "Phase"))]
    columns = [part for port in (2, 1, 0) for part in polar(response(AZIMUTHS)[:, port, 0])]
    write_table(tmp_path / "a.csv", header, np.column_stack([AZIMUTHS, *columns]).tolist())
    flags = ["--column=azimuth_deg=Angle", "--azimuth-sense=counterclockwise"]
    for port in (1, 2, 3):
        flags += [f"--column=port{port}_db=S{port + 1}1 Log Mag"]
        flags += [f"--column=port{port}_deg=S{port + 1}1 Phase"]
    call_pilotfix("calibrate", "import", tmp_path / "a.csv", "--out", tmp_path / "b.csv", *flags)
    assert_true(read_scan(tmp_path / "b.csv"), 8)
    with pytest.raises(PilotfixError, match="port1_deg"):
        import_scan([tmp_path / "a.csv"], Hints(columns={"port1_dge": "S21 Phase"}))


@pytest.mark.parametrize(("numbers", "noted"), [((1, 10, 2), True), ((1, 2, 10), False)])
def test_a_wildcards_order_of_ports_is_pointed_out(tmp_path, numbers, noted):
    paths = [tmp_path / f"port{number}.csv" for number in numbers]
    for port, path in enumerate(paths):
        write_table(path, HEADER, cut(port))
    printed = call_pilotfix("calibrate", "import", *paths, "--out", tmp_path / "scan.csv")
    assert ("Note: the ports follow" in printed) == noted
