"""Scans kept as one Touchstone file for each angle."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.importers.hints import (
    COORDINATES,
    Hints,
    directions,
    polarization_index,
)
from pilotfix.calibration.scans.scan import Scan, choose_frequency, gather_scan
from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted

_NUMBER = r"[-+m]?\d+(?:[.p]\d+)?"  # instruments write -2.5 as m2p5 too
_FIELDS = {"polarization": "[A-Za-z]+", "port": r"\d+"}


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
    literals, names = (re.split(r"\{(\w*)\}", hints.names)[first::2] for first in (0, 1))
    hints.require_coordinates(names, COORDINATES, "--names")
    hints.require_azimuth_sense(paths[0])
    groups = [f"(?P<{name}>{_FIELDS.get(name, _NUMBER)})" for name in names]
    pattern = "".join(re.escape(a) + b for a, b in zip(literals, [*groups, ""], strict=True))

    coordinates: dict[str, list[float]] = {name: [] for name in (*names, "port")}
    values, frequency_hz = [], hints.frequency_hz
    for path in paths:
        found = re.fullmatch(pattern, path.stem) or re.fullmatch(pattern, path.name)
        if found is None:
            raise PilotfixError(
                path, f"this name does not fit {quoted(hints.names)}.", "Correct --names."
            )
        frequency_hz, received = _transmission(path, frequency_hz, hints.source_port)
        if "port" in names and len(received) > 1:
            raise PilotfixError(path, "this holds several ports.", "Leave {port} out of --names.")
        for port, value in enumerate(received):
            values.append(value)
            named = {name: _value(name, text, path) for name, text in found.groupdict().items()}
            for name, number in ({"port": float(port)} | named).items():
                coordinates[name].append(number)
    arrays = {name: np.array(column) for name, column in coordinates.items()}
    place = str(paths[0].parent)
    return gather_scan(directions(arrays), arrays["port"], np.array(values), frequency_hz, place)


def _value(name: str, text: str, path: Path) -> float:
    if name == "polarization":
        return polarization_index(text, path)
    return float(text.replace("m", "-").replace("p", "."))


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
