"""A result folder, read and thinned for the report."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.scoring import Score, score
from pilotfix.files import logs
from pilotfix.session import Session
from pilotfix.views.report.series import Series, points_each, read_series
from pilotfix.views.site import describe_site

ELLIPSE = ("x_m", "y_m", "sigma_x_m", "sigma_y_m", "correlation_xy")


class Results:
    """The logs by user or node, and their score if the truth could be used."""

    def __init__(self, folder: Path, session: Session, truth: Path | None) -> None:
        self.folder, self.session, self.truth = folder, session, truth
        self.site = describe_site(session)
        self.points = {
            "user": points_each(len(session.users)),
            "node": points_each(len(session.nodes)),
        }
        self.tracks = self.read(folder / logs.TRACK.name, "user", *ELLIPSE, "clock_offset_ns")
        self.clocks = self.read(
            folder / logs.CLOCKS.name, "node", "offset_ns", "sigma_ns", "skew_ppm"
        )
        heard = ("host_time_s", "azimuth_deg", "snr_db", "los_probability")
        self.heard = self.read(folder / logs.MEASUREMENTS.name, "node", *heard)
        self.start_s = min((track["time_s"][0] for track in self.tracks.values()), default=0.0)
        self.end_s = max((track["time_s"][-1] for track in self.tracks.values()), default=0.0)

        note = folder / "provenance.json"
        self.provenance: dict[str, Any] = json.loads(note.read_bytes()) if note.is_file() else {}

        self.score: Score | None = None
        self.truth_problem = ""
        try:
            self.score = self._score(truth) if truth and self.tracks else None
        except PilotfixError as error:  # a bad truth file must not cost anyone their results
            self.truth_problem = str(error)

    def read(self, path: Path, key: str, *columns: str) -> dict[str, Series]:
        return read_series(path, key, columns, self.points[key])

    def _score(self, truth: Path) -> Score:
        found = score(self.folder, truth, self.session)
        if not found.position_errors_m.size:  # a run too short to settle
            found = score(self.folder, truth, self.session, settle_s=0)
        if not found.position_errors_m.size:
            raise PilotfixError(truth, "no row belongs to a fix.", "Check its users and its times.")
        return found


def horizontal_sigma(track: Series) -> Floats:
    return np.hypot(track["sigma_x_m"], track["sigma_y_m"])


def amount(value: float, unit: str) -> str:
    """About three digits with the unit, or '' for NaN."""
    if not np.isfinite(value):
        return ""
    if unit == "m" and value < 0.995:
        value, unit = 100 * value, "cm"
    decimals = 0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 else 2
    return f"{value:,.{decimals}f} {unit}"
