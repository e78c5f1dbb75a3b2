"""Scans from the files that people already have. docs/calibration-files.md lists the formats."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.importers.arrays import read_arrays
from pilotfix.calibration.scans.importers.hints import Hints
from pilotfix.calibration.scans.importers.patterns.formats import find_format
from pilotfix.calibration.scans.importers.patterns.ports import read_patterns
from pilotfix.calibration.scans.importers.tables import read_tables
from pilotfix.calibration.scans.importers.touchstone import is_touchstone, read_touchstone
from pilotfix.calibration.scans.scan import POLARIZATIONS, Scan
from pilotfix.core.errors import PilotfixError

__all__ = ["Hints", "import_scan"]


def import_scan(paths: Sequence[Path], hints: Hints) -> Scan:
    """Read files of one format, and bring them to pilotfix's conventions."""
    readers = [_reader(path) for path in paths]
    for path, reader in zip(paths, readers, strict=True):
        if reader != readers[0]:
            raise PilotfixError(
                path, f"this is of another kind than {paths[0]}.", "Import each kind by itself."
            )
    read, uses = _READERS[readers[0]]
    hints.refuse_unused(uses, paths[0])
    scan = read(paths, hints)
    if not len(scan.values):
        raise PilotfixError(scan.place, "this holds no values.", "Check the export.")
    if hints.polarization:
        if scan.polarization.any():
            raise PilotfixError(
                scan.place, "this names its polarisations itself.", "Leave out --polarization."
            )
        scan = replace(
            scan, polarization=scan.polarization + POLARIZATIONS.index(hints.polarization)
        )
    azimuth = -scan.azimuth if hints.azimuth_sense == "clockwise" else scan.azimuth
    return Scan.from_degrees(
        np.degrees(azimuth),
        np.degrees(scan.coelevation),
        scan.polarization,
        scan.values.conj() if hints.conjugate else scan.values,
        scan.carrier_hz,
        scan.place,
    )


def _reader(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npy", ".npz"):
        return "arrays"
    if is_touchstone(path):
        return "touchstone"
    return "patterns" if find_format(path) else "table"


_MEASURED = ("azimuth_sense", "polarization")
_READERS = {
    "table": (read_tables, (*_MEASURED, "columns", "names")),
    "arrays": (read_arrays, (*_MEASURED, "axes", "variable")),
    "touchstone": (read_touchstone, (*_MEASURED, "names", "source_port")),
    "patterns": (read_patterns, ("phase_reference", "positions", "sets")),
}
