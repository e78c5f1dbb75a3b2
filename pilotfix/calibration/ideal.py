"""An array model from geometry alone, for users with no chamber."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fitting import fit
from pilotfix.calibration.scan import Scan, port_indices
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from pilotfix.core.tables import Table

_MAX_RADIUS = 7.0  # wavelengths: the fit's modes reach no further


def line_positions(count: int, spacing_m: float) -> Floats:
    """A row along +y, so broadside is +x. Shape (count, 3)."""
    return np.outer(np.arange(count) * spacing_m, [0.0, 1.0, 0.0])


def grid_positions(columns: int, rows: int, spacing_m: float) -> Floats:
    """Upright rows along +y, from the lowest up."""
    row = line_positions(columns, spacing_m)
    return np.concatenate([row + np.array([0, 0, level * spacing_m]) for level in range(rows)])


def circle_positions(count: int, spacing_m: float) -> Floats:
    """A level ring, counter-clockwise from +x, with `spacing_m` between neighbours."""
    outward = spherical_basis(math.tau * np.arange(count) / count, math.pi / 2)[0]
    return np.asarray(outward * spacing_m / (2 * math.sin(math.pi / count)))


def read_positions(path: Path) -> Floats:
    """A table of x_m, y_m and perhaps z_m, one row for each port in turn."""
    table = Table(path, ["x_m", "y_m"], ["z_m"])
    table.refuse_misspelt_columns()
    columns = table.read_columns(["x_m", "y_m", "z_m"])
    table.require_finite(columns, *(name for name in columns.arrays if name in table.columns))
    return np.nan_to_num(np.stack(list(columns.arrays.values()), axis=1))


def ideal_array(
    positions_m: Floats,
    carrier_hz: float,
    azimuth_deg: tuple[float, float] = (-180, 180),
    coelevation_deg: tuple[float, float] = (30, 150),
    model_error: float = 0.1,
) -> Eadf:
    """Equal, uncoupled, vertically polarised elements at these places (ports, 3).

    A pattern that all elements share has no bearing on direction, so they are isotropic.
    `model_error` is how far the built array is expected to be from this.
    """
    port_indices(range(len(positions_m)), "the array")
    wavelengths = (positions_m - positions_m.mean(0)) * carrier_hz / SPEED_OF_LIGHT
    radius = float(np.linalg.norm(wavelengths, axis=1).max())
    if not 0.01 <= radius <= _MAX_RADIUS:
        raise PilotfixError(
            "the array",
            f"its elements lie up to {radius:.3g} wavelengths from its centre.",
            f"Give metres and hertz, for a radius of 0.01 to {_MAX_RADIUS:g} wavelengths.",
        )
    step = 90 / (math.tau * radius + 12)  # twice as fine as the highest mode needs

    def axis(start: float, stop: float) -> Floats:
        return np.linspace(start, stop, max(math.ceil((stop - start) / step), 8) + 1)

    azimuth, coelevation = map(np.ravel, np.meshgrid(axis(*azimuth_deg), axis(*coelevation_deg)))
    toward = spherical_basis(np.radians(azimuth), np.radians(coelevation))[0]
    values = np.exp(1j * math.tau * toward @ wavelengths.T)
    array = fit(Scan.from_degrees(azimuth, coelevation, 0, values, carrier_hz)).array
    return replace(array, model_error=max(model_error, array.model_error))
