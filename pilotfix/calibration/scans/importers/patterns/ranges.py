"""The far-field text that antenna ranges export: NSI 2000 and Satimo's SatEnv."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pilotfix.calibration.scans.importers.patterns.far_field import (
    FarField,
    Unreadable,
    numbers,
    polar,
    rectangular,
    require_whole_grid,
)
from pilotfix.core.arrays import Complexes, Floats

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_NUMBER = r"([-+]?[\d.]+(?:e[-+]?\d+)?)"
_SATIMO_PARTS = [
    f"e{axis}{part}part" for axis in ("theta", "phi") for part in ("real", "imaginary")
]


def nsi(text: str) -> Iterator[FarField]:
    """A page of settings; then a table of θ, φ, dB and phase for each polarisation."""
    head, *tables = re.split(r"^.*Data starts on next line.*$", text, flags=re.MULTILINE)

    def found(pattern: str) -> list[Any]:
        return re.findall(pattern, head, re.IGNORECASE | re.MULTILINE)

    if not found("Coordinate system: Th-Phi; Polarization: L2 Eth-Eph") and tables:
        cure = "Export it with the coordinate system Th-Phi and the polarisation Eth-Eph."
        raise Unreadable("this is not E_θ and E_φ over θ and φ.", cure)
    if float(found(f"Linear, Tau = *{_NUMBER}")[0]) or float(found(f"rotation= *{_NUMBER}")[0]):
        raise Unreadable("the plot or its polarisation is turned.", "Set Tau and rotation to 0.")
    if len(tables) != 2 and tables:
        cure = "Export one beam, with both polarisations, amplitude and phase."
        raise Unreadable(f"this is not a whole pair of tables, but {len(tables)}.", cure)
    value, unit = found(rf"^\d+ +{_NUMBER} +([kmg]?hz)")[0]
    count = np.prod([int(each) for each in found(r"#pts = *(\d+)")[:2]])
    first, second = (numbers(table).reshape(count, 4) for table in tables)
    if not np.array_equal(first[:, :2], second[:, :2]):
        raise ValueError("the polarisations have other angles")
    # Each export is scaled to its own peak, which would lose the gains between ports.
    peaks = found(r"Normalization: Peak \((\w+)\)")
    peak_db = float(found(rf"Max far-field \({peaks[0]}\) = *{_NUMBER}")[0]) if peaks else 0.0
    field = [polar(10 ** ((each[:, 2] + peak_db) / 20), each[:, 3]) for each in (first, second)]
    hertz = float(value) * _HERTZ[unit.lower()]
    yield _unfolded(hertz, first[:, 1], first[:, 0], np.stack(field, axis=1))


def satimo(text: str) -> Iterator[FarField]:
    """Tab-separated, in radians and hertz: a row for each direction, or for each φ."""
    lines = text.splitlines()
    at = ["real part" in line.lower() for line in lines].index(True)
    header = lines[at].rstrip().split("\t")
    table = numbers(" ".join(lines[at + 1 :]).replace(",", ".")).reshape(-1, len(header))
    stated = re.search(rf"Frequency={_NUMBER}\(([kmg]?hz)\)", "\n".join(lines[:at]), re.I)
    columns = _satimo_columns([cell.replace(",", ".") for cell in header], table)
    if not {"phi", "theta", *_SATIMO_PARTS} <= columns.keys():
        cure = "Export Phi, Theta, and the real and imaginary parts of E(Phi) and E(Theta)."
        raise Unreadable("this is not E_θ and E_φ over θ and φ.", cure)
    phi, theta = np.degrees([columns["phi"], columns["theta"]]).round(6)
    if np.abs([phi, theta]).max() > 361:
        raise Unreadable("the angles are not in radians.", "Give the file as it was exported.")
    field = rectangular(np.column_stack([columns[name] for name in _SATIMO_PARTS]))
    field[:, 0] *= -1  # Satimo's θ̂ points toward +z
    hertz = float(stated[1]) * _HERTZ[stated[2].lower()] if stated else 0.0
    frequencies = columns.get("frequency", np.full(len(phi), hertz))
    distinct, counts = np.unique(frequencies, return_counts=True)
    if np.ptp(counts):
        raise ValueError("a frequency lacks directions")
    for frequency in distinct:
        rows = frequencies == frequency
        require_whole_grid(phi[rows], theta[rows])
        yield _unfolded(float(frequency) or None, phi[rows], theta[rows], field[rows])


def satimo_trx(text: str) -> Iterator[FarField]:
    raise Unreadable(
        "this is Satimo's own format, which is not read.",
        "Open it in SatEnv, and export the far field as text, with complex E(Phi) and E(Theta).",
    )


def _satimo_columns(header: list[str], table: Floats) -> dict[str, Floats]:
    """Flat columns by name. With a row for each φ, a quantity's header is `name=θ`, θ, θ, ..."""
    names = [re.sub("[^a-z]", "", cell.partition("=")[0].lower()) for cell in header]
    starts = [place for place, cell in enumerate(header) if "=" in cell]
    if not starts:
        return dict(zip(names, table.T, strict=True))
    blocks = np.split(table, starts, axis=1)[1:]
    theta = numbers(" ".join(header[starts[0] :][: blocks[0].shape[1]]).partition("=")[2])
    columns = {names[place]: np.repeat(table[:, place], len(theta)) for place in range(starts[0])}
    columns["theta"] = np.tile(theta, len(table))
    return columns | {names[at]: block.ravel() for at, block in zip(starts, blocks, strict=True)}


def _unfolded(hertz: float | None, phi: Floats, theta: Floats, field: Complexes) -> FarField:
    """Both programs give a direction past the pole the θ̂ and φ̂ that it has within 0 to 180°.

    On the pole itself they may take either side's, so the poles are left out.
    """
    side = np.sign(np.sin(np.radians(theta)).round(6))
    kept = side != 0
    return FarField(hertz, phi[kept], theta[kept], (field * side[:, None])[kept])
