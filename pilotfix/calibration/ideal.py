"""An array model from geometry alone, for users with no chamber."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.scans.scan import MAX_PORTS, Scan, port_indices
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from pilotfix.files.tables.table import Table
from pilotfix.files.workbooks import split_sheet

_SIZES = {"line": r"\d{1,4}", "circle": r"\d{1,4}", "grid": r"\d{1,4}x\d{1,4}"}
_MAX_RADIUS = 7.0  # wavelengths: the fit's modes reach no further


def parse_geometry(text: str, carrier_hz: float, spacing_m: float | None = None) -> Floats:
    """Positions (ports, 3) in metres, from line:N, circle:N, grid:COLUMNSxROWS or a table.

    Lines and grids stand in the yz plane and face +x; their ports run along +y, then up.
    A circle is level, and runs counter-clockwise from +x.
    """
    shape, _, size = text.partition(":")
    if shape not in _SIZES:
        if not split_sheet(Path(text))[0].exists():
            cure = "Write line:4, circle:5 or grid:4x2, or name a table of positions."
            raise PilotfixError(text, "this is neither a known shape nor a file.", cure)
        if spacing_m is not None:
            raise PilotfixError(text, "a table has its own spacing.", "Leave out --spacing-m.")
        return read_positions(Path(text))
    counts = [int(count) for count in size.split("x")] if re.fullmatch(_SIZES[shape], size) else [0]
    if not 1 <= math.prod(counts) <= MAX_PORTS:
        raise PilotfixError(
            text,
            f"this is no array of 1 to {MAX_PORTS} ports.",
            "Write line:4, circle:5 or grid:4x2.",
        )
    spacing = SPEED_OF_LIGHT / carrier_hz / 2 if spacing_m is None else abs(spacing_m)
    port, columns = np.arange(math.prod(counts)), counts[0]
    if shape == "circle" and columns > 1:
        outward = spherical_basis(math.tau * port / columns, math.pi / 2)[0]
        return np.asarray(outward * spacing / (2 * math.sin(math.pi / columns)))
    return np.asarray(spacing * np.stack([0 * port, port % columns, port // columns], axis=1))


def read_positions(path: Path) -> Floats:
    """A table of x_m, y_m and perhaps z_m, one row for each port in turn."""
    table = Table(path, ["x_m", "y_m"], ["z_m"])
    table.refuse_misspelt_columns()
    columns = table.read_columns(["x_m", "y_m", "z_m"])
    table.require_finite(columns, *(name for name in columns.arrays if name in table.columns))
    return np.asarray(np.nan_to_num(np.stack(list(columns.arrays.values()), axis=1)))


def ideal_array(
    positions_m: Floats,
    carrier_hz: float,
    azimuth_deg: tuple[float, float] | None = None,
    coelevation_deg: tuple[float, float] | None = None,
    model_error: float = 0.1,
) -> Eadf:
    """Equal, uncoupled, vertically polarised elements at these places (ports, 3).

    A pattern that all elements share has no bearing on direction, so they are isotropic.
    By default the sector leaves out the back of an array in the yz plane, and all but the horizon
    of a level line: it could not tell those directions from others.
    `model_error` is how far the built array is expected to be from this.
    """
    if len(positions_m) == 1:  # it has arrivals and phases to give, but no bearing
        return Eadf(np.ones((1, 1, 1, 1), complex), carrier_hz=carrier_hz)
    port_indices(range(len(positions_m)), "the array")
    wavelengths = (positions_m - positions_m.mean(0)) * carrier_hz / SPEED_OF_LIGHT
    radius = float(np.linalg.norm(wavelengths, axis=1).max())
    if not 0.01 <= radius <= _MAX_RADIUS:
        raise PilotfixError(
            "the array",
            f"its elements lie up to {radius:.3g} wavelengths from its centre.",
            f"Give metres and hertz, for a radius of 0.01 to {_MAX_RADIUS:g} wavelengths.",
        )
    extent = np.ptp(wavelengths, axis=0) > 0.01
    is_level_line = not extent[2] and np.linalg.matrix_rank(wavelengths, 0.01) == 1
    azimuth_deg = azimuth_deg or ((-180, 180) if extent[0] else (-90, 90))
    coelevation_deg = coelevation_deg or ((90, 90) if is_level_line else (30, 150))
    step = 90 / (math.tau * radius + 12)  # twice as fine as the highest mode needs

    def axis(start: float, stop: float) -> Floats:
        return np.linspace(start, stop, max(math.ceil((stop - start) / step), 8) + 1)

    azimuth, coelevation = map(np.ravel, np.meshgrid(axis(*azimuth_deg), axis(*coelevation_deg)))
    toward = spherical_basis(np.radians(azimuth), np.radians(coelevation))[0]
    values = np.exp(1j * math.tau * toward @ wavelengths.T)
    array = fit(Scan.from_degrees(azimuth, coelevation, 0, values, carrier_hz)).array
    return replace(array, model_error=max(model_error, array.model_error))
