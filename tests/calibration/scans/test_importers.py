"""Each format is written here from its description, with values known in closed form."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from pilotfix.calibration.scans.importers import Hints, import_scan
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from tests.calibration.support import Dipoles
from tests.support import missing

MODEL, CARRIER = Dipoles(3), 2e9
PHI, THETA = np.arange(0, 361, 45.0), np.arange(0, 181, 30.0)
MEASURED = Hints(azimuth_sense="counterclockwise", polarization="V")


def response(phi, theta=90):
    return MODEL.response(np.radians(phi), np.radians(theta))


def assert_true(scan, rows, ports=slice(None)):
    expected = MODEL.response(scan.azimuth, scan.coelevation)[np.arange(rows), :, scan.polarization]
    np.testing.assert_allclose(scan.values, expected[:, ports], atol=1e-8)


def lines(*columns):
    return "\n".join(" ".join(f"{x:.10e}" for x in row) for row in np.column_stack(columns)) + "\n"


def write_hfss(path, port, origin_m=(0, 0, 0)):
    phi, theta = map(np.ravel, np.meshgrid(PHI, THETA))
    cycles = spherical_basis(*np.radians([phi, theta]))[0] @ origin_m * CARRIER / SPEED_OF_LIGHT
    field = (response(phi, theta)[:, port] * np.exp(-2j * np.pi * cycles)[:, None]).view(float)
    blocks = f"Frequency 1e9\n{lines(0 * field)}Frequency {CARRIER}\n{lines(field)}"
    path.write_text(f"0 180 7\n0 360 9\nFrequencies 2\n{blocks}")
    return path


def write_cst(path, z_axis="0 0 1"):
    theta, phi = map(np.ravel, np.meshgrid(THETA, PHI))
    field = np.ascontiguousarray(response(phi, theta)[:, 0]).view(float)
    text = "// CST Farfield Source File\n\n// Version:\n3.0\n\n// Data Type\nFarfield\n\n"
    text += f"// #Frequencies\n2\n\n// Position\n0 0 0\n\n// zAxis\n{z_axis}\n\n// xAxis\n1 0 0\n\n"
    text += (
        f"// Radiated/Accepted/Stimulated Power , Frequency\n1\n1\n1\n1e9\n\n1\n1\n1\n{CARRIER}\n"
    )
    for scale in (0, 1):
        text += "\n// >> Total #phi samples, total #theta samples\n9 7\n\n"
        text += "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi):\n"
        text += lines(phi, theta, scale * field)
    path.write_text(text)
    return path


def write_feko(path):
    """One block for each port, with θ running through the pole."""
    theta, phi = map(np.ravel, np.meshgrid(np.arange(-150, 181, 30.0), PHI[:4]))
    text = "##File Type: Far field\n##File Format: 6\n** a comment\n"
    for port in range(3):
        field = np.ascontiguousarray(response(phi, theta)[:, port]).view(float)
        text += f"\n#Frequency: {CARRIER}\n#Coordinate System: Spherical\n"
        text += "#No. of Theta Samples: 12\n#No. of Phi Samples: 4\n#No. of Header Lines: 1\n"
        text += (
            '#  "Theta"  "Phi"  "Re(Etheta)"  "Im(Etheta)"  "Re(Ephi)"  "Im(Ephi)""Gain(Total)"\n'
        )
        text += lines(theta, phi, field, 0 * phi)
    path.write_text(text)
    return path


def test_hfss_patterns_with_one_origin(tmp_path):
    paths = [write_hfss(tmp_path / f"e{port}.ffd", port) for port in range(3)]
    assert_true(import_scan(paths, Hints(frequency_hz=CARRIER, phase_reference="common")), 126)
    with pytest.raises(PilotfixError, match="--phase-reference"):
        import_scan(paths, Hints(frequency_hz=CARRIER))


@pytest.mark.parametrize("listing", ["hfss", "csv"])
def test_hfss_patterns_each_with_its_own_origin(tmp_path, listing):
    origins = MODEL.positions * SPEED_OF_LIGHT / CARRIER
    paths = [write_hfss(tmp_path / f"e{port}.ffd", port, origins[port]) for port in range(3)]
    rows = [f"A[1,{port}] a:1 e{port} {lines(*origins[port])}" for port in (2, 0, 1)]
    (positions := tmp_path / "list.txt").write_text(
        "Source Name  File Name  X  Y  Z\n" + "".join(rows)
        if listing == "hfss"
        else "x_m y_m z_m\n" + lines(origins)
    )
    hints = Hints(frequency_hz=CARRIER, phase_reference="element", positions=positions)
    assert_true(import_scan(paths, hints), 126)


def test_cst_and_feko_patterns(tmp_path):
    scan = import_scan([write_cst(tmp_path / "a.ffs")], Hints(frequency_hz=CARRIER))
    assert_true(scan, 126, slice(1))
    assert scan.carrier_hz == CARRIER
    assert_true(import_scan([write_feko(tmp_path / "a.FFE")], Hints(phase_reference="common")), 96)
    with pytest.raises(PilotfixError, match="axes are turned"):
        import_scan([write_cst(tmp_path / "b.ffs", "0 1 0")], Hints(frequency_hz=CARRIER))


@pytest.mark.parametrize("kept", [0, 0.001, 0.01, 0.3, 0.9])
def test_a_pattern_file_that_is_cut_off_is_refused(tmp_path, kept):
    for path in (
        write_hfss(tmp_path / "a.ffd", 0),
        write_cst(tmp_path / "a.ffs"),
        write_feko(tmp_path / "a.ffe"),
    ):
        path.write_text(path.read_text()[: int(kept * path.stat().st_size)])
        with pytest.raises(PilotfixError, match="not a whole"):
            import_scan([path], Hints(frequency_hz=CARRIER))


def test_a_matlab_array_with_named_axes(tmp_path):
    values = response(PHI[:, None], 90 - np.array([-10.0, 25])).transpose(2, 1, 0, 3)
    by_frequency = np.stack([0 * values, values], axis=1)
    variables = {"A": by_frequency, "B": 1j, "az": PHI, "frequency_hz": [1e9, CARRIER]}
    scipy.io.savemat(tmp_path / "a.mat", variables | {"pol": np.array(["V", "H"], object)})
    axes = ["port", "frequency_hz", "elevation_deg=-10,25", "azimuth_deg=az", "polarization=pol"]
    hints = Hints(azimuth_sense="counterclockwise", axes=axes, variable="A", frequency_hz=CARRIER)
    assert_true(import_scan([tmp_path / "a.mat"], hints), 36)
    for change, message in [
        ({"variable": None}, "Choose one with --variable"),
        ({"axes": []}, r"shape \(3, 2, 2, 9, 2\)"),
        ({"axes": axes[::-1]}, "in the array's order"),
        ({"azimuth_sense": None}, "which way its azimuth runs"),
        ({"source_port": 1}, "--source-port means nothing"),
    ]:
        with pytest.raises(PilotfixError, match=message):
            import_scan([tmp_path / "a.mat"], replace(hints, **change))


def test_a_numpy_array_in_other_conventions(tmp_path):
    np.save(tmp_path / "a.npy", response(-PHI)[..., 1].conj())
    np.savez(tmp_path / "a.npz", response=response(PHI)[..., 0], azimuth_deg=PHI)
    axes = ["azimuth_deg=0:360:45", "port"]
    hints = Hints(azimuth_sense="clockwise", polarization="H", conjugate=True, axes=axes)
    assert_true(import_scan([tmp_path / "a.npy"], hints), 9)
    assert_true(
        import_scan([tmp_path / "a.npz"], replace(MEASURED, axes=["azimuth_deg", "port"])), 9
    )


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.s2p"])
def test_junk_is_refused(tmp_path, name):
    (tmp_path / name).write_text("not what the name says\n" * 20)
    hints = replace(MEASURED, names="{azimuth_deg}a", source_port=1) if "s2p" in name else MEASURED
    with pytest.raises(PilotfixError):
        import_scan([(tmp_path / name).rename(tmp_path / f"5{name}")], hints)


def test_a_table_with_headers_of_its_own(tmp_path):
    values = response(PHI)[:, 0, 0]
    rows = lines(PHI, 0 * PHI + 1, 20 * np.log10(abs(values)), np.angle(values, deg=True))
    (tmp_path / "a.csv").write_text("Table angle,Rx,S21 (dB),S21 (deg)\n" + rows.replace(" ", ","))
    columns = {"azimuth_deg": "Table angle", "port": "Rx"}
    columns |= {"magnitude_db": "S21 (dB)", "phase_deg": "S21 (deg)"}
    assert_true(import_scan([tmp_path / "a.csv"], replace(MEASURED, columns=columns)), 9, slice(1))
    with pytest.raises(PilotfixError, match="--azimuth-sense"):
        import_scan([tmp_path / "a.csv"], Hints(columns=columns))


def test_touchstone_files_named_by_their_angles(tmp_path):
    if not importlib.util.find_spec("skrf"):
        missing("Install the `vna` extra.")
    for name, phi in [("m12p5", -12.5), ("7.5", 7.5), ("-40", -40)]:
        matrix = np.full((4, 4), 0.1j)
        matrix[[0, 2, 3], 1] = response(phi, 80)[:, 1]  # the source is on port 2
        blocks = (f"{ghz} {lines((matrix * (ghz == 2)).view(float))}" for ghz in (1, 2))
        (tmp_path / f"az{name}_el10_H.s4p").write_text("# GHz S RI R 50\n" + "".join(blocks))
        for port, s21 in enumerate(response(phi)[:, 0], start=1):
            row = f"2000 -9 0 {20 * np.log10(abs(s21))} {np.angle(s21, deg=True)} -50 0 -9 0"
            (tmp_path / f"rx{port} {name}.s2p").write_text(f"# MHz S DB R 50\n{row}\n")
    names = "az{azimuth_deg}_el{elevation_deg}_{polarization}"
    hints = replace(MEASURED, polarization=None, names=names, source_port=2, frequency_hz=CARRIER)
    assert_true(import_scan(sorted(tmp_path.glob("*.s4p")), hints), 3)
    by_port = replace(MEASURED, names="rx{port} {azimuth_deg}", source_port=1)
    assert_true(import_scan(sorted(tmp_path.glob("*.s2p")), by_port), 3)
    for change, message in [
        ({"source_port": None}, "--source-port"),
        ({"names": None}, "--names"),
        ({"names": "a{azimuth_deg}{polarization}"}, "does not fit"),
        ({"names": "az{azimut_deg}"}, "Did you mean azimuth_deg"),
    ]:
        with pytest.raises(PilotfixError, match=message):
            import_scan(sorted(tmp_path.glob("*.s4p")), replace(hints, **change))
