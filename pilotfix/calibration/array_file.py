"""The array file. docs/calibration-files.md gives its layout."""

import math
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

import numpy as np

from pilotfix.calibration.archives import read_versioned, write_versioned
from pilotfix.calibration.eadf import Band, Eadf, Sector
from pilotfix.calibration.scans.scan import MAX_PORTS
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.session import Session

_VERSION = 1
_BAND = {"band_offsets_hz": float, "band_log_gains": complex, "band_slope": complex}
_CURE = "Make the array file with `pilotfix calibrate fit` or `pilotfix calibrate model`."


def save_array(array: Eadf, path: str | Path) -> None:
    """Write an array file, replacing any that is there."""
    arrays: dict[str, object] = {
        "coefficients": array.coefficients,
        "polarizations": array.polarizations,
        "sector_rad": astuple(array.sector),
        "carrier_hz": array.carrier_hz or math.nan,
        "model_error": array.model_error,
    }
    if band := array.band:
        arrays |= dict(zip(_BAND, (band.offsets_hz, band.log_gains, band.slope), strict=True))
    if array.errors is not None:
        arrays["model_errors"] = array.errors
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
            Band(*(arrays[name].astype(kind, casting="safe") for name, kind in _BAND.items()))
            if arrays.keys() & _BAND
            else None,
            arrays["model_errors"].astype(float, casting="safe")
            if "model_errors" in arrays
            else None,
        )
        if _is_sound(array):
            return array
    except (KeyError, ValueError, TypeError):
        pass
    raise PilotfixError(path, "this array file is damaged.", _CURE)


def array_if_any(session: Session, node: str) -> Eadf | None:
    """Fusion needs no array files, and its computer may not have them."""
    with suppress(PilotfixError, OSError):
        return load_array(path) if (path := session.nodes[node].array) else None
    return None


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
        and (array.errors is None or _are_sound_errors(array.errors))
        and (array.band is None or _is_sound_band(array.band, array))
    )


def _are_sound_errors(errors: Floats) -> bool:
    return errors.ndim == 2 and errors.size > 0 and bool(((errors >= 0) & (errors <= 1)).all())


def _is_sound_band(band: Band, array: Eadf) -> bool:
    (count,) = band.offsets_hz.shape
    return bool(
        count > 1
        and band.log_gains.shape == (array.ports, count)
        and band.slope.shape == array.coefficients.shape
        and np.isfinite(band.offsets_hz).all()
        and (np.diff(band.offsets_hz) > 0).all()
        and (abs(band.log_gains) < 1e3).all()
        and np.isfinite(band.slope).all()
    )
