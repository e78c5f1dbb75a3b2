"""Scans from far-field patterns, each of which is a port."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.ideal import read_positions
from pilotfix.calibration.scans.angles import parse_angles
from pilotfix.calibration.scans.importers.hints import Hints
from pilotfix.calibration.scans.importers.patterns.far_field import FarField
from pilotfix.calibration.scans.importers.patterns.formats import find_format, read_far_fields
from pilotfix.calibration.scans.scan import Scan, choose_frequency, port_indices
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from pilotfix.files.text import open_text


def read_patterns(paths: Sequence[Path], hints: Hints) -> Scan:
    """Each pattern at the chosen frequency is a port, in the order given."""
    frequency_hz, ports, sources = hints.frequency_hz, list[FarField](), []
    kinds = {path: kind for path in paths if (kind := find_format(path))}
    for path in paths:
        patterns = read_far_fields(path, kinds[path])
        if known := [p.frequency_hz for p in patterns if p.frequency_hz is not None]:
            frequency_hz = choose_frequency(known, frequency_hz, path)
        patterns = [p for p in patterns if p.frequency_hz in (frequency_hz, None)]
        for pattern in _chosen(patterns, hints.sets, path):
            ports.append(pattern)
            sources.append(path)
            if not np.array_equal(_grid(pattern), _grid(ports[0])):
                raise PilotfixError(
                    path, f"this has other angles than {paths[0]}.", "Export all on one grid."
                )
    port_indices(range(len(ports)), paths[0])
    azimuth, coelevation = _grid(ports[0])
    values = np.stack([port.field for port in ports], axis=-1)  # (directions, 2, ports)
    if len(paths) == 1 and kinds[paths[0]].one_origin:
        hints = replace(hints, phase_reference=hints.phase_reference or "common")
    if (positions := _positions(sources, hints)) is not None:
        if frequency_hz is None:
            raise PilotfixError(paths[0], "this names no frequency.", "Give --frequency-hz.")
        toward = spherical_basis(np.radians(azimuth), np.radians(coelevation))[0]
        cycles = toward @ positions.T * frequency_hz / SPEED_OF_LIGHT
        values *= np.exp(1j * math.tau * cycles)[:, None]
    return Scan.from_degrees(
        np.repeat(azimuth, 2),
        np.repeat(coelevation, 2),
        np.tile([0, 1], len(azimuth)),
        values.reshape(-1, len(ports)),
        frequency_hz,
        str(paths[0]),
    )


def _chosen(patterns: list[FarField], sets: str | None, path: Path) -> list[FarField]:
    groups = sorted({pattern.group for pattern in patterns})
    wanted = groups[:1] if sets is None else parse_angles(sets, "--sets").tolist()
    if (sets is None and len(groups) > 1) or not set(wanted) <= set(groups):
        raise PilotfixError(
            path,
            f"this holds the sets {groups[0]} to {groups[-1]}, and does not say how they differ.",
            f"Choose one frequency's with --sets {groups[0]}, or list those that are the ports.",
        )
    return [pattern for group in wanted for pattern in patterns if pattern.group == group]


def _grid(pattern: FarField) -> Floats:
    return np.stack([pattern.azimuth_deg, pattern.coelevation_deg])


def _positions(sources: Sequence[Path], hints: Hints) -> Floats | None:
    """Where each pattern's phase reference lies, shape (ports, 3) in metres, if they differ."""
    if hints.phase_reference is None and len(sources) > 1:
        raise PilotfixError(
            sources[0],
            "this does not say where its phases are measured from.",
            "Add --phase-reference common if all patterns share one origin, or "
            "--phase-reference element with --positions if each has its own.",
        )
    if (hints.phase_reference == "element") != (hints.positions is not None):
        raise PilotfixError(
            "--positions", "this goes with --phase-reference element.", "Give both, or neither."
        )
    if hints.positions is None:
        return None
    positions = _listed_positions(hints.positions, sources)
    if positions is None:
        positions = read_positions(hints.positions)
    if len(positions) != len(sources):
        raise PilotfixError(
            hints.positions,
            f"this has {len(positions)} positions for {len(sources)} patterns.",
            "Give one row for each.",
        )
    return positions


def _listed_positions(path: Path, sources: Sequence[Path]) -> Floats | None:
    """From the list that HFSS writes beside its patterns, or None for any other file."""
    with open_text(path, "text") as file:
        if "File Name" not in file.readline(1000):
            return None
        listed = {cells[-4]: cells[-3:] for line in file if len(cells := line.split()) >= 5}
    positions = []
    for source in sources:
        try:
            positions.append([float(cell) for cell in listed[source.stem]])
        except (KeyError, ValueError):
            raise PilotfixError(
                path, f"this has no position for {source.stem}.", "Give the list of this export."
            ) from None
    return np.array(positions)
