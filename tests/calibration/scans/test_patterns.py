"""Far-field text and QuaDRiGa files, written here as their programs do, from a closed form."""

import numpy as np
import pytest

from pilotfix.calibration.scans.importers import Hints, import_scan
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from tests.calibration.scans.test_importers import CARRIER, MODEL, assert_true, lines, response

# Every cut runs through both poles, as on a range.
THETAS, PHIS = np.arange(-180, 181, 30.0), np.arange(10, 180, 40.0)
THETA, PHI = map(np.ravel, np.meshgrid(THETAS, PHIS))
ROWS, OFF_POLE = 2 * len(PHI), 2 * len(PHIS) * (len(THETAS) - 3)
COMMON = Hints(phase_reference="common")


def ludwig3(field, phi=PHI):
    """By projecting the field vector on the two unit vectors."""
    _, down, along = spherical_basis(np.radians(phi), 0 * phi)
    vector = field[:, :1] * down + field[:, 1:] * along
    return vector[:, 0], vector[:, 1]


def level_and_phase(values, level=lambda x: 20 * np.log10(x)):
    return level(abs(values)), np.angle(values, deg=True)


def cst(port, total="Dir.", unit="dBi", level=lambda x: 20 * np.log10(x), names=("Theta", "Phi  ")):
    field = response(PHI, THETA)[:, port]
    parts = ludwig3(field) if names[0] == "Horiz" else field.T
    header = f"Theta [deg.]  Phi   [deg.]  Abs({total})[{unit:6}]   "
    header += "".join(f"Abs({name})[{unit:6}]  Phase({name})[deg.]  " for name in names)
    columns = [column for part in parts for column in level_and_phase(part, level)]
    return f"{header}Ax.Ratio[dB    ]\n{'-' * 90}\n{lines(THETA, PHI, 0 * PHI, *columns, 0 * PHI)}"


def grasp(port, components=1, conical=False):
    text = ""
    for fixed in THETAS if conical else PHIS:
        phi, theta = np.broadcast_arrays(*((PHIS, fixed) if conical else (fixed, THETAS)))
        field = response(phi, theta)[:, port]
        co, cross = ludwig3(field, phi)
        circular = (co + 1j * cross) / 2**0.5, (co - 1j * cross) / 2**0.5
        first, second = {2: circular, 3: (co, cross)}.get(components, field.T)
        sweep = "10 40 5" if conical else "-180 30 13"
        text += f"2 cuts\n {sweep} {fixed} {components} {1 + conical} 2\n"
        text += lines(first.real, first.imag, second.real, second.imag)
    return text


def folded(port):
    return response(PHI, THETA)[:, port] * np.where(THETA <= 0, -1, 1)[:, None]


def nsi(port):
    field = folded(port)
    peak = abs(field).max()
    text = f"""Far-field amplitude, Eprincipal: Linear, Tau = 0.000  deg, X-pol at peak = -9  dB
Gain = None  Max far-field (global) = {20 * np.log10(peak)}  dB, Max far-field (plot) = 1.0  dB
Normalization: Peak (Global), Network offset = 0.000  dB
NSI2000 V4.13.45, Filename:a.NSI
     Span = 360.000  deg, Center = 0.000  deg, #pts = 13
     Span = 160.000  deg, Center = 90.000  deg, #pts = 5
   Plot rotation= 0.000  deg
   Coordinate system: Th-Phi; Polarization: L2 Eth-Eph, Auto Tau: Off
Beam    Frequency        Phi axis  Azimuth  Pol axis
1       2000.0000  MHz  Phi axis  Azimuth  Dual-pol
     Span = 240.000  deg, Center = 0.000  deg, #pts = 129
"""
    for name, part in zip("PX", field.T / peak, strict=True):
        text += f"\nTheta(deg)  Phi(deg)    Amp     Phase    {name}-pol Data starts on next line:\n"
        text += lines(THETA, PHI, *level_and_phase(part))
    return text


def satimo(port, by_rows=False):
    minus_theta, along_phi = (folded(port) * [-1, 1]).T
    parts = along_phi.real, along_phi.imag, minus_theta.real, minus_theta.imag
    names = [f"E({a}). {b} part" for a in ("Phi", "Theta") for b in ("Real", "Imaginary")]
    if not by_rows:
        table = "".join(
            lines(hertz + 0 * PHI, *np.radians([PHI, THETA]), *(scale * each for each in parts))
            for hertz, scale in ((1e9, 0), (CARRIER, 1))
        )
        return (
            "3\n"
            + "\t".join(["Frequency", "Phi", "Theta", *names])
            + "\n"
            + table.replace(" ", "\t")
        )
    angles = "\t".join(map(str, np.radians(THETAS)))
    header = "\t".join(["Phi", *(f"{name}={angles}" for name in names)])
    table = lines(np.radians(PHIS), *(part.reshape(len(PHIS), -1) for part in parts))
    return f"2\nFrequency=2000(MHz)\n\n{header}\n" + table.replace(" ", "\t")


def qdant(_=None):
    """The model's own dipoles, positions and coupling, each in its tag."""
    azimuths, elevations = np.arange(-175, 180, 50.0), np.array([-70.0, -20, 30, 80])
    phi, elevation = map(np.ravel, np.meshgrid(azimuths, elevations))
    _, *fields = spherical_basis(np.radians(phi), np.radians(90 - elevation))

    def vectors(rows):
        return " ".join(",".join(map(str, row)) for row in rows)

    text = f"<CenterFrequency>{CARRIER}</CenterFrequency><NoElements>3</NoElements>"
    text += (
        f"<ElementPosition>{vectors(MODEL.positions * SPEED_OF_LIGHT / CARRIER)}</ElementPosition>"
    )
    text += f"<ElevationGrid>{lines(elevations)}</ElevationGrid>"
    text += f"<AzimuthGrid>{lines(azimuths)}</AzimuthGrid>"
    text += f"<CouplingAbs>{vectors(abs(MODEL.mixing.T))}</CouplingAbs>"
    text += f"<CouplingPhase>{vectors(np.angle(MODEL.mixing.T, deg=True))}</CouplingPhase>"
    for element, axis in enumerate(MODEL.axes, start=1):
        for name, field in zip(("Etheta", "Ephi"), fields, strict=True):
            for kind, values in zip(("Mag", "Phase"), level_and_phase(field @ axis), strict=True):
                text += f'<{name}{kind} el="{element}">\n{lines(values)}</{name}{kind}>\n'
    root = '<?xml version="1.0" encoding="UTF-8"?>\n<qdant xmlns="urn:qdant"><layout>1</layout>'
    return f'{root}<arrayant id="1">{text}</arrayant></qdant>'


def imported(folder, suffix, texts, hints=COMMON, **how):
    paths = [folder / f"port{port}{suffix}" for port in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, **how)
    return import_scan(paths, hints)


@pytest.mark.parametrize(
    ("suffix", "write", "options", "rows"),
    [
        (".txt", cst, {}, ROWS),
        (".txt", cst, {"names": ("Horiz", "Verti")}, ROWS),
        (".txt", cst, {"total": "E   ", "unit": "V/m", "level": abs}, ROWS),
        (".txt", cst, {"total": "Grlz", "unit": "", "level": np.square}, ROWS),
        (".cut", grasp, {}, ROWS),
        (".cut", grasp, {"components": 2}, ROWS),
        (".CUT", grasp, {"components": 3, "conical": True}, ROWS),
        (".txt", nsi, {}, OFF_POLE),
        (".txt", satimo, {}, OFF_POLE),
        (".txt", satimo, {"by_rows": True}, OFF_POLE),
    ],
)
@pytest.mark.parametrize("how", [{}, {"encoding": "utf-16", "newline": "\r\n"}])
def test_each_ports_pattern_gives_the_arrays_response(tmp_path, suffix, write, options, rows, how):
    hints = Hints(phase_reference="common", frequency_hz=CARRIER * 1.001)
    scan = imported(tmp_path, suffix, [write(port, **options) for port in range(3)], hints, **how)
    assert_true(scan, rows)
    assert (scan.carrier_hz == CARRIER) == (write in (nsi, satimo))


def test_a_quadriga_array_needs_no_flag(tmp_path):
    scan = imported(tmp_path, ".qdant", [qdant()], Hints())
    assert_true(scan, 64)
    assert scan.carrier_hz == CARRIER


def test_sets_of_cuts_are_chosen_by_the_user(tmp_path):
    text = [grasp(2) + grasp(0) + grasp(1)]
    assert_true(imported(tmp_path, ".cut", text, Hints(sets="2")), ROWS, slice(1))
    assert_true(
        imported(tmp_path, ".cut", text, Hints(sets="2,3,1", phase_reference="common")), ROWS
    )
    for hints in (COMMON, Hints(sets="4")):
        with pytest.raises(PilotfixError, match="sets 1 to 3"):
            imported(tmp_path, ".cut", text, hints)


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (".txt", cst(0, names=("Left ", "Right")), "linear polarisation"),
        (".txt", cst(0, total="H   ", unit="dB(A/m)"), "magnetic"),
        (".cut", grasp(0, components=9), "with its phase"),
        (".txt", nsi(0).replace("Th-Phi", "Az/El"), "Th-Phi"),
        (".txt", nsi(0).replace("Tau = 0", "Tau = 45"), "turned"),
        (".txt", satimo(0).replace("E(Theta). Real", "Gain"), "E\\(Theta\\)"),
        (".trx", "TRXV5\n3\n4\n", "SatEnv.*text"),
        (".qdant", qdant().replace(">3</No", ">999999999</No"), "coarser"),
        (".qdant", qdant().replace("<qdant", "<!DOCTYPE qdant><qdant"), "not a whole"),
    ],
    ids=lambda value: value[:20],
)
def test_what_would_be_misread_is_refused(tmp_path, suffix, text, message):
    with pytest.raises(PilotfixError, match=message):
        imported(tmp_path, suffix, [text])


@pytest.mark.parametrize("kept", [0.35, 0.55, 0.9])
@pytest.mark.parametrize(
    ("suffix", "write"),
    [(".txt", cst), (".cut", grasp), (".txt", nsi), (".txt", satimo), (".qdant", qdant)],
)
def test_a_file_that_is_cut_off_is_refused(tmp_path, suffix, write, kept):
    text = write(0)
    with pytest.raises(PilotfixError, match="not a whole"):
        imported(tmp_path, suffix, [text[: text.index("\n", int(kept * len(text))) + 1]])
