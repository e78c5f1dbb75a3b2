"""Scans kept as one Touchstone file for each angle."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.importers.hints import Hints
from pilotfix.calibration.scans.importers.names import fields_of, named_coordinates
from pilotfix.calibration.scans.scan import Scan, choose_frequency, gather_scan
from pilotfix.calibration.scans.scan_file import COORDINATES, directions
from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_touchstone(paths: Sequence[Path], hints: Hints) -> Scan:
    """The transmission from the source's port to every other one. File names give the angles."""
    if hints.names is None:
        raise PilotfixError(
            paths[0],
            "a Touchstone file does not hold its angle.",
            "Say where the name has it, such as --names 'az{azimuth_deg}_el{elevation_deg}'.",
        )
    names = fields_of(hints.names)
    hints.require_coordinates(names, COORDINATES, "--names")
    hints.require_azimuth_sense(paths[0])

    coordinates: dict[str, list[float]] = {name: [] for name in (*names, "port")}
    values, frequency_hz = [], hints.frequency_hz
    for path in paths:
        named = named_coordinates(hints.names, path)
        frequency_hz, received = _transmission(path, frequency_hz, hints.source_port)
        if "port" in names and len(received) > 1:
            raise PilotfixError(path, "this holds several ports.", "Leave {port} out of --names.")
        for port, value in enumerate(received):
            values.append(value)
            for name, number in ({"port": float(port)} | named).items():
                coordinates[name].append(number)
    arrays = {name: np.array(column) for name, column in coordinates.items()}
    place = str(paths[0].parent)
    return gather_scan(directions(arrays), arrays["port"], np.array(values), frequency_hz, place)


def _transmission(
    path: Path, frequency_hz: float | None, source_port: int | None
) -> tuple[float, Complexes]:
    try:
        # Not skrf.Network, which first tries to unpickle whatever it is given.
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise PilotfixError(
            path, "Touchstone files need scikit-rf.", "Run: pip install 'pilotfix[vna]'."
        ) from None
    try:
        file = Touchstone(str(path))
        frequencies, matrices = file.get_sparameter_arrays()
        if not len(frequencies):
            raise ValueError(path)
    except (ValueError, IndexError, KeyError, TypeError, AttributeError):
        raise PilotfixError(
            path, "this is not a whole Touchstone file.", "Save it again."
        ) from None
    count = matrices.shape[1]
    if count < 2:
        raise PilotfixError(path, "this holds no transmission.", "Save two ports or more.")
    if source_port is None or not 1 <= source_port <= count:
        raise PilotfixError(
            path,
            f"any of these {count} ports may be the one that feeds the source antenna.",
            f"Name it with --source-port, from 1 to {count}.",
        )
    chosen = choose_frequency(frequencies, frequency_hz, path)
    column = matrices[(frequencies == chosen).argmax(), :, source_port - 1]
    return chosen, np.delete(column, source_port - 1)
