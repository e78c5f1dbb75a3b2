"""Scans kept as tables: whole ones, or one for each port, polarisation or angle."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.importers.hints import Hints, require_known
from pilotfix.calibration.scans.importers.names import fields_of, named_coordinates, named_sheets
from pilotfix.calibration.scans.scan import Scan, gather_scan, join_scans
from pilotfix.calibration.scans.scan_file import COLUMNS, COORDINATES, read_rows, wide_part
from pilotfix.core.errors import PilotfixError, suggest


def read_tables(paths: Sequence[Path], hints: Hints) -> Scan:
    """A table that does not number its ports holds one: that in its name, or the next in turn."""
    for name in hints.columns:
        if name not in COLUMNS and not wide_part(name):
            cure = suggest(name, [*COLUMNS, "port1_db", "port1_deg", "port1_real", "port1_imag"])
            raise PilotfixError("--column", f"a scan has no column {name}.", cure)
    fields = fields_of(hints.names or "")
    require_known(fields, COORDINATES, "--names")
    if hints.names:
        paths = [sheet for path in paths for sheet in named_sheets(hints.names, path)]
    if "azimuth_deg" in (*hints.columns, *fields):
        hints.require_azimuth_sense(paths[0])
    tables = [
        read_rows(
            path,
            hints.frequency_hz,
            hints.columns,
            named_coordinates(hints.names, path) if hints.names else {},
        )
        for path in paths
    ]
    numbered = [table.is_numbered for table in tables]
    if all(numbered) and "port" not in fields:
        return join_scans([table.scan() for table in tables])
    if any(numbered) and not all(numbered):
        cause = f"this does not number its ports, but {paths[numbered.index(True)]} does."
        raise PilotfixError(paths[numbered.index(False)], cause, "Import each kind by itself.")
    if fields and "port" not in fields:
        raise PilotfixError("--names", "the port is not given.", "Add {port}, or a column port.")
    ports = [
        np.full(len(table.values), number) if table.ports is None else table.ports
        for number, table in enumerate(tables)
    ]
    for table in tables:
        if not np.isclose(table.frequency_hz or 0, tables[0].frequency_hz or 0, rtol=1e-4):
            cause = f"this was taken at another frequency than {paths[0]}."
            raise PilotfixError(table.path, cause, "Choose one with --frequency-hz.")
    scan = gather_scan(
        np.concatenate([table.directions for table in tables]),
        np.concatenate(ports),
        np.concatenate([table.values[:, 0] for table in tables]),
        tables[0].frequency_hz,
        str(paths[0]),
    )
    if len(scan.values) and not np.isfinite(scan.values).all(axis=1).any():
        cure = "Round the angles to the planned stops. With several files a port, give --names."
        raise PilotfixError(paths[0], "no direction is in every port's table.", cure)
    return scan
