"""The array file. docs/calibration-files.md gives its layout."""

import math
from dataclasses import astuple
from pathlib import Path

import numpy as np

from pilotfix.calibration.archives import read_versioned, write_versioned
from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.calibration.scans.scan import MAX_PORTS
from pilotfix.core.errors import PilotfixError

_VERSION = 1
_CURE = "Make the array file with `pilotfix calibrate fit` or `pilotfix calibrate model`."


def save_array(array: Eadf, path: str | Path) -> None:
    """Write an array file, replacing any that is there."""
    arrays = {
        "coefficients": array.coefficients,
        "polarizations": array.polarizations,
        "sector_rad": astuple(array.sector),
        "carrier_hz": array.carrier_hz or math.nan,
        "model_error": array.model_error,
    }
    write_versioned(Path(path), "array", _VERSION, arrays)


def load_array(path: str | Path) -> Eadf:
    """Read an array file."""
    arrays = read_versioned(Path(path), "array", _VERSION, _CURE)
    try:
        carrier_hz = float(arrays["carrier_hz"])
        array = Eadf(
            np.ascontiguousarray(arrays["coefficients"], complex),
            tuple(map(str, arrays["polarizations"])),
            Sector(*map(float, arrays["sector_rad"].reshape(4))),
            carrier_hz if carrier_hz > 0 else None,
            float(arrays["model_error"]),
        )
        if _is_sound(array):
            return array
    except (KeyError, ValueError, TypeError):
        pass
    raise PilotfixError(path, "this array file is damaged.", _CURE)


def _is_sound(array: Eadf) -> bool:
    ports, polarizations, rows, columns = array.coefficients.shape
    sector = array.sector
    return bool(
        0 < ports <= MAX_PORTS
        and array.polarizations in (("V",), ("H",), ("V", "H"))
        and polarizations == len(array.polarizations)
        and rows % 2 == columns % 2 == 1
        and np.isfinite(array.coefficients).all()
        and array.coefficients.any()
        and math.isfinite(sector.azimuth_start)
        and 0 <= sector.azimuth_span <= math.tau
        and 0 <= sector.coelevation_min <= sector.coelevation_max <= math.pi
        and 0 <= array.model_error <= 1
    )
