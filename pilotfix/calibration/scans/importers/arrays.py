"""Scans kept as MATLAB or NumPy arrays."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.calibration.archives import read_archive
from pilotfix.calibration.scans.angles import parse_angles
from pilotfix.calibration.scans.importers.hints import Hints, polarization_index
from pilotfix.calibration.scans.scan import (
    MAX_VALUES,
    Scan,
    choose_frequency,
    gather_scan,
    join_scans,
)
from pilotfix.calibration.scans.scan_file import COORDINATES, directions
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.matlab import read_matlab
from pilotfix.files.text import quoted

Variables = Mapping[str, NDArray[Any]]


def read_arrays(paths: Sequence[Path], hints: Hints) -> Scan:
    return join_scans([_read_array(path, hints) for path in paths])


def _read_array(path: Path, hints: Hints) -> Scan:
    variables = _load(path)
    values = _response(path, variables, hints.variable)
    axes = [axis.partition("=")[::2] for axis in hints.axes]
    if len(axes) != values.ndim:
        values = values.squeeze()
    if len(axes) != values.ndim:
        raise PilotfixError(
            path,
            f"the array has shape {values.shape}, and does not say what its axes are.",
            "Name each in turn, such as --axis port --axis azimuth_deg=0:355:5.",
        )
    names = [name for name, _ in axes]
    hints.require_coordinates(names, (*COORDINATES, "frequency_hz"), "--axis")
    hints.require_azimuth_sense(path)
    ticks = {
        name: _ticks(path, variables, name, source, size)
        for (name, source), size in zip(axes, values.shape, strict=True)
    }
    frequency_hz = hints.frequency_hz
    if (frequencies := ticks.pop("frequency_hz", None)) is not None:
        frequency_hz = choose_frequency(frequencies, frequency_hz, path)
        values = values.take((frequencies == frequency_hz).argmax(), names.index("frequency_hz"))
    grids = np.meshgrid(*ticks.values(), indexing="ij")
    coordinates = {name: grid.ravel() for name, grid in zip(ticks, grids, strict=True)}
    ports = coordinates.get("port", np.zeros(values.size))
    return gather_scan(directions(coordinates), ports, values.ravel(), frequency_hz, str(path))


def _load(path: Path) -> Variables:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return read_archive(path, "Save plain arrays with numpy.savez.")
    if suffix == ".mat":
        return read_matlab(path, MAX_VALUES)
    try:
        values = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, TypeError, EOFError) as error:
        cause = getattr(error, "strerror", None) or "this is not a whole .npy file of numbers"
        raise PilotfixError(path, f"{cause}.", "Check the path, or save it again.") from None
    if values.size > MAX_VALUES:
        raise PilotfixError(path, f"there are over {MAX_VALUES:,} values.", "Save one frequency.")
    return {path.stem: values}


def _response(path: Path, variables: Variables, name: str | None) -> NDArray[Any]:
    candidates = [key for key, value in variables.items() if value.dtype.kind == "c" and value.size]
    if not candidates:
        raise PilotfixError(
            path, "this holds no complex array.", "Save the response as one, outside any cell."
        )
    if name is None and len(candidates) > 1:
        raise PilotfixError(
            path, f"this holds {', '.join(map(quoted, candidates))}.", "Choose one with --variable."
        )
    if name is not None and name not in candidates:
        raise PilotfixError(path, f"{quoted(name)} is no complex array.", suggest(name, candidates))
    return np.asarray(variables[name or candidates[0]])


def _ticks(path: Path, variables: Variables, name: str, source: str, size: int) -> Floats:
    """An axis's values: from the variable that is named, or of its own name, or as typed."""
    stored = variables.get(source or name)
    if stored is None and not source:
        if name == "port":
            return np.arange(size, dtype=float)
        raise PilotfixError(
            path,
            f"there is no variable {name}.",
            f"Write --axis {name}=VARIABLE, or give the values in place of VARIABLE.",
        )
    if name == "polarization":
        typed = source.split(",") if stored is None else list(stored.flat)
        ticks = np.array([polarization_index(text, path) for text in typed], float)
    elif stored is None:
        ticks = parse_angles(source, f"--axis {name}")
    elif stored.dtype.kind in "iuf" and np.isfinite(stored).all():
        ticks = stored.ravel().astype(float)
    else:
        raise PilotfixError(path, f"{source or name} is not all numbers.", "Name another variable.")
    if len(ticks) != size:
        raise PilotfixError(
            path,
            f"the axis {name} has {size} entries, but {len(ticks)} values are given for it.",
            "Give the --axis flags in the array's order.",
        )
    if name == "azimuth_deg" and stored is not None and size > 12 and abs(ticks).max() < 6.3:
        raise PilotfixError(
            path, "the azimuths look like radians.", "Give them in degrees, as START:STOP:STEP."
        )
    return ticks
