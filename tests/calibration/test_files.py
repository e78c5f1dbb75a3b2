import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.calibration.scans.angles import parse_angles
from pilotfix.calibration.scans.scan import join_scans
from pilotfix.calibration.scans.scan_file import read_scan, write_scan
from pilotfix.core.errors import PilotfixError
from tests.calibration.support import Dipoles, grid, noise, scan_of

ARRAY = Eadf(noise((3, 1, 5, 7), 0), ("H",), Sector(2.0, 3.0, 0.5, 1.7), 3.5e9, 0.012)


def read(folder, text, **options):
    (folder / "scan.csv").write_text(text.replace(" ", "\n") + "\n")
    return read_scan(folder / "scan.csv", **options)


def test_an_array_file_reads_back_as_written(tmp_path):
    save_array(ARRAY, tmp_path / "array")
    loaded = vars(load_array(tmp_path / "array"))
    np.testing.assert_equal(loaded, vars(ARRAY))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade pilotfix"),
        ({"format": "pilotfix receiver"}, "not a pilotfix array file"),
        ({"coefficients": np.ones((3, 1, 4, 7))}, "damaged"),
        ({"coefficients": np.full((3, 1, 5, 7), np.nan)}, "damaged"),
        ({"polarizations": ["V", "H"]}, "damaged"),
        ({"sector_rad": [0, 1]}, "damaged"),
        ({"model_error": np.array([{}], object)}, "plain arrays"),
    ],
)
def test_a_bad_array_file_is_refused(tmp_path, change, message):
    save_array(ARRAY, path := tmp_path / "array.npz")
    np.savez(path, **dict(np.load(path)) | change)
    with pytest.raises(PilotfixError, match=message):
        load_array(path)


@given(st.data())
def test_a_corrupted_array_file_loads_or_is_explained(tmp_path_factory, data):
    save_array(ARRAY, path := tmp_path_factory.mktemp("files") / "array.npz")
    content = bytearray(path.read_bytes())
    for _ in range(3):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, 900]))])
    try:
        np.testing.assert_equal(load_array(path).coefficients, ARRAY.coefficients)
    except PilotfixError as error:
        assert error.place == str(path)


def test_a_scan_reads_back_as_written(tmp_path):
    scan = scan_of(Dipoles(3), grid([350.25, 7, 7], [0, 93.5]), (0, 1))
    scan.values[4, 1] = np.nan
    write_scan(scan, tmp_path / "scan.csv")
    loaded = read_scan(tmp_path / "scan.csv")
    for name in ("azimuth", "coelevation", "polarization", "values", "carrier_hz"):
        np.testing.assert_allclose(getattr(loaded, name), getattr(scan, name), rtol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "azimuth_deg,coelevation_deg,port,real,imag 200,70,0,0,10 200,70,1,-1,0",
        "port,azimuth_deg,elevation_deg,magnitude_db,phase_deg 2,-160,20,0,180 1,-160,20,20,90",
        "azimuth_deg;coelevation_deg;real_0;imag_0;real_1;imag_1 200,0;70;0;10,0;-1;0",
        "Azimuth(°),elevation_deg,port1_db,port1_deg,port2_db,port2_deg 200,20,20,90,0,180",
        "azimuth_deg,coelevation_deg,Re(0),Im(0),Re(1),Im(1) 20,-70,0,-10,1,0",  # over the pole
    ],
)
def test_long_and_wide_tables_say_the_same(tmp_path, text):
    scan = read(tmp_path, text)
    np.testing.assert_allclose(np.degrees([scan.azimuth, scan.coelevation]), [[-160], [70]])
    np.testing.assert_allclose(scan.values, [[10j, -1]], atol=1e-12)
    assert scan.polarizations == ("V",)


def test_one_of_several_frequencies_must_be_chosen(tmp_path):
    text = "azimuth_deg,port,real,imag,frequency_hz 0,0,1,0,1e9 0,0,2,0,2e9"
    assert read(tmp_path, text, frequency_hz=2.001e9).values == [[2]]
    with pytest.raises(PilotfixError, match="--frequency-hz"):
        read(tmp_path, text)
    with pytest.raises(PilotfixError, match=r"but not 3e\+09 Hz"):
        read(tmp_path, text, frequency_hz=3e9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("azimuth_deg,elevation,port,real,imag 0,5,0,1,0", "up from the horizon"),
        ("azimuth_deg,coelevaton_deg,port,real,imag 0,5,0,1,0", "coelevation_deg"),
        ("azimuth_deg,pol,port,real,imag 0,H,0,1,0", "Call it polarization"),
        ("azimuth_deg,freq_ghz,port,real,imag 0,3.5,0,1,0", "Call it frequency_hz"),
        ("azimuth_deg,polarization,port,real,imag 0,RHCP,0,1,0", "line 2.*RHCP"),
        ("azimuth_deg,port,real,imag 0,0,1,0 0,2,1,0", "the ports are 0, 2"),
        ("azimuth_deg,port,real,imag 0,0,1,0 ,1,1,0", "line 3.*azimuth_deg"),
        ("azimuth_deg,port,real 0,0,1", "no columns for the values"),
        ("azimuth_deg,real_0,imag_0,real_1 0,0,1,1", "port 1 has only half"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, message):
    with pytest.raises(PilotfixError, match=message):
        read(tmp_path, text)


def test_scans_of_different_arrays_are_not_joined():
    with pytest.raises(PilotfixError, match="has 4 ports"):
        join_scans([scan_of(Dipoles(ports), grid([0])) for ports in (3, 4)])


def test_ranges_of_angles_include_their_end():
    assert parse_angles("0.3:0:-0.1,7", "").tolist() == [0.3, 0.2, 0.1, 0, 7]
    for text in ("0:10", "0:10:0", "10:0:1", "nan", "0:1:1e-9", ""):
        with pytest.raises(PilotfixError, match="START:STOP:STEP"):
            parse_angles(text, "--azimuth-deg")
