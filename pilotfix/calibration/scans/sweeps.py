"""Scans of one array at several frequencies, in one file or in several."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.scan import Scan, choose_frequency, join_scans, require_same_ports
from pilotfix.calibration.scans.scan_file import ScanRows, read_numbered
from pilotfix.core.errors import PilotfixError

_SAME, _NEAR = 1e-4, 0.03  # shares of a frequency: one and the same, and within one band
_MOST_OTHERS = 8


def read_sweep(paths: Sequence[Path], frequency_hz: float | None) -> tuple[Scan, list[Scan]]:
    """The scan at `frequency_hz`, by default the middle of one band, and some at others near it."""
    tables = [read_numbered(path) for path in paths]
    stated = [np.unique(rows.frequencies_hz) for rows in tables if rows.frequencies_hz is not None]
    if not stated:
        return join_scans([rows.at(frequency_hz).scan() for rows in tables]), []
    known = np.unique(np.concatenate(stated))
    known = known[np.r_[True, np.diff(known) > _SAME * known[1:]]]
    middle_hz = (known[0] + known[-1]) / 2
    if frequency_hz is None and known[-1] - middle_hz <= _NEAR * middle_hz:
        frequency_hz = float(known[abs(known - middle_hz).argmin()])
    place = str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    carrier_hz = choose_frequency(known, frequency_hz, place)
    for rows in tables:
        if not _holds(rows, carrier_hz, _NEAR):
            cause = f"this holds no frequency near {carrier_hz:g} Hz."
            raise PilotfixError(rows.path, cause, "Fit one array file for each band.")
    scan = join_scans([r.at(carrier_hz).scan() for r in tables if _holds(r, carrier_hz, _SAME)])
    near = known[(abs(known - carrier_hz) <= _NEAR * carrier_hz) & (known != carrier_hz)]
    chosen = np.linspace(0, len(near) - 1, min(len(near), _MOST_OTHERS)).round().astype(int)
    swept = [rows for rows in tables if rows.frequencies_hz is not None]
    others = [
        join_scans([rows.at(hertz).scan() for rows in swept if _holds(rows, hertz, _SAME)])
        for hertz in near[chosen].tolist()
    ]
    require_same_ports([scan, *others])
    return scan, others


def _holds(rows: ScanRows, hertz: float, share: float) -> bool:
    """A table that names no frequency is taken to be at the carrier."""
    stated = rows.frequencies_hz
    return stated is None or bool((abs(stated - hertz) <= share * hertz).any())
