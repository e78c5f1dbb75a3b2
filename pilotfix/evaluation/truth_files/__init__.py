"""The formats that ground truth comes in (docs/scoring.md, "Truth files")."""

from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.truth_files import gnss, mocap, ros, tables
from pilotfix.evaluation.truth_files.rows import Bodies, TruthRows
from pilotfix.files.bags import is_bag
from pilotfix.files.text import open_text
from pilotfix.files.workbooks import is_workbook

_START_CHARACTERS = 2**16


def read_rows(path: Path, bodies: Bodies) -> TruthRows:
    """Files go by their content, since makers and users name them in many ways."""
    if is_bag(path):
        return ros.read_poses(path, bodies)
    start = "" if is_workbook(path) else _start_of(path)
    if mocap.is_motive(start):
        return mocap.read_motive(path, bodies)
    if mocap.is_vicon(start):
        return mocap.read_vicon(path, bodies)
    if bodies.wanted is not None:
        cause = "--body is for motion capture and ROS bags, and this is neither."
        raise PilotfixError(path, cause, "Leave it out, or give --user.")
    if path.suffix.lower() == ".gpx":
        return gnss.read_gpx(path)
    if gnss.is_nmea(start):
        return gnss.read_nmea(path)
    if gnss.is_rtklib(start, path.suffix.lower()):
        return gnss.read_rtklib(path)
    if tables.is_tum(start, path.suffix.lower()):
        return tables.read_tum(path)
    return tables.read_table(path)


def _start_of(path: Path) -> str:
    try:
        with open_text(path, "GPX" if path.suffix.lower() == ".gpx" else "CSV") as file:
            return file.read(_START_CHARACTERS)
    except PilotfixError:
        # A receiver's log may have binary messages between its sentences.
        if path.is_file() and gnss.is_nmea(start := gnss.start_as_text(path, _START_CHARACTERS)):
            return start
        raise
