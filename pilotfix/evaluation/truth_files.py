"""The formats that ground truth comes in: tables, TUM and GPX (docs/scoring.md)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.trajectory import about_z
from pilotfix.files.tables.table import MAX_LINE_CHARACTERS, Table
from pilotfix.files.text import open_text, quoted

MAX_GPX_BYTES = 50 * 2**20
MAX_TUM_BYTES = 2**30

_SECONDS = {"_s": 1.0, "_seconds": 1.0, "_ms": 1e-3, "_us": 1e-6, "_μs": 1e-6, "_ns": 1e-9, "": 1.0}
_TIMES = {
    stem + ending: unit
    for stem in ("time", "timestamp", "unix_time", "t", "time_utc", "utc", "datetime", "date_time")
    for ending, unit in _SECONDS.items()
}
_METRES = {"_m": 1.0, "_cm": 1e-2, "_mm": 1e-3, "": 1.0}
_AXES = [
    {
        stem + ending: unit
        for ending, unit in _METRES.items()
        for stem in (axis, f"t{axis}", f"pos_{axis}", f"position_{axis}", other)
    }
    for axis, other in zip("xyz", ("east", "north", "up"), strict=True)
]
_GEODETIC = [
    {stem + ending: 1.0 for stem in stems for ending in (unit, "")}
    for stems, unit in (
        (("latitude", "lat"), "_deg"),
        (("longitude", "lon", "lng"), "_deg"),
        (("altitude", "alt", "elevation", "ele"), "_m"),
    )
]
_QUATERNION = ("qx", "qy", "qz", "qw")
_OTHERS = ("user", "date", "clock_offset_ns", "yaw_deg", *_QUATERNION)
_NO_ZONE = "The truth's times name no time zone, and are taken as UTC."


@dataclass(frozen=True)
class TruthRows:
    """A file's rows as they stand in it. A row with no place marks a gap."""

    time_s: Floats  # (rows,)
    names: NDArray[np.str_]  # (rows,): '' where the file does not say whose it is
    place: Floats  # (rows, 3): x, y and z, or latitude, longitude and altitude
    geodetic: bool = False
    attitude: Floats | None = None  # (rows, 3, 3)
    clock_offset_ns: Floats | None = None
    notes: list[str] = field(default_factory=list)  # what was assumed


def read_rows(path: Path) -> TruthRows:
    ending = path.suffix.lower()
    if ending == ".gpx":
        return _read_gpx(path)
    if ending == ".tum" or (ending in ("", ".txt") and _looks_like_tum(path)):
        return _read_tum(path)
    return _read_table(path)


def _read_table(path: Path) -> TruthRows:
    known = [name for names in (_TIMES, *_AXES, *_GEODETIC, _OTHERS) for name in names]
    try:
        table = Table(path, (), known)
    except PilotfixError as error:
        if "no column is known" not in error.cause:
            raise
        cure = "Begin with a header such as time_s,x_m,y_m,z_m, or give a .tum or .gpx file."
        raise PilotfixError(error.place, error.cause, cure) from None

    def find(names: Iterable[str]) -> str:
        return next((name for name in names if name in table.columns), "")

    geodetic = not find(_AXES[0]) and bool(find(_GEODETIC[0]))
    axes = _GEODETIC if geodetic else _AXES
    for names in (_TIMES, *axes[:2]):
        if not find(names):
            cure = "Name the columns time_s, x_m and y_m, or latitude_deg and longitude_deg."
            raise PilotfixError(path, f"there is no column {next(iter(names))}.", cure)
    time, places = find(_TIMES), [find(names) or next(iter(names)) for names in axes]
    first = next((row.raw(time) for row in table), "")
    dated = bool(re.search("[:/T]", first))
    extras = [name for name in ("clock_offset_ns", "yaw_deg", *_QUATERNION) if find([name])]
    columns = table.read_columns([*places, *extras, *[time] * (not dated)], ["user"])
    notes: list[str] = []
    if dated:
        time_s = _dated_times(table, time, notes)
    else:
        table.require_finite(columns, time)
        time_s = columns[time] * (
            unit if (unit := _TIMES[time]) < 1 else _unit_of_time(columns[time])
        )
    if not geodetic and not places[0].endswith(("_m", "_cm", "_mm")):
        notes.append("The truth's columns name no unit, and are taken as metres.")
    attitude = about_z(np.radians(columns["yaw_deg"])) if "yaw_deg" in extras else None
    if set(_QUATERNION) <= set(extras):
        attitude = _rotations(np.column_stack([columns[name] for name in _QUATERNION]))
    units = [names[name] for names, name in zip(axes, places, strict=True)]
    place = np.column_stack([columns[name] for name in places]) * units
    clock = columns.arrays.get("clock_offset_ns")
    return TruthRows(time_s, columns["user"], place, geodetic, attitude, clock, notes)


def _unit_of_time(times: Floats) -> float:
    """Seconds, unless they only make sense as Unix time in ms, µs or ns."""
    size = np.median(times)
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if 5e8 < size * unit < 5e9), 1.0)


def _dated_times(table: Table, column: str, notes: list[str]) -> Floats:
    times, zoned = [], True
    for row in table:
        text = f"{row.raw('date').strip()} {row.raw(column).strip()}".strip()
        try:
            moment = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
        except ValueError:
            cure = "Write it as 2025-03-31T14:05:09.25+02:00, or as seconds."
            raise row.error(f"{quoted(text)} is not an ISO 8601 date and time.", cure) from None
        zoned &= moment.tzinfo is not None
        times.append(_unix_s(moment))
    if not zoned and "utc" not in column:
        notes.append(_NO_ZONE)
    return np.array(times)


def _unix_s(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _rotations(quaternions: Floats) -> Floats | None:
    """From (rows, 4) of x, y, z, w. None if they never change: a stand-in for no attitude."""
    if not (quaternions != quaternions[0]).any():
        return None
    size = np.linalg.norm(quaternions, axis=1, keepdims=True)
    unit = quaternions / np.where(size > 0, size, np.nan)
    cross = np.cross(np.eye(3), unit[:, None, :3])
    return np.asarray(np.eye(3) + 2 * unit[:, 3, None, None] * cross + 2 * cross @ cross)


def _looks_like_tum(path: Path) -> bool:
    """No header, unless in a comment, and eight numbers."""
    with open_text(path, "TUM") as file:
        lines = file.read(2**16).split("\n")
    first = next((line for line in lines if line.strip() and line.lstrip()[0] != "#"), "")
    return len(first.split()) == 8 and re.fullmatch(r"[-+.\deE\s]+", first) is not None


def _read_tum(path: Path) -> TruthRows:
    cure = "A TUM row is: time tx ty tz qx qy qz qw. Correct it, or copy the file again."
    rows = []
    with open_text(path, "TUM") as file:
        _check_size(path, MAX_TUM_BYTES)
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
            if cells := line.partition("#")[0].split():
                try:
                    rows.append(np.array(cells, float).reshape(8))
                    if not np.isfinite(rows[-1][0]):
                        raise ValueError(line)
                except ValueError:
                    cause = f"{quoted(line.strip())} is not eight numbers."
                    raise PilotfixError(f"{path}, line {number}", cause, cure) from None
    if not rows:
        raise PilotfixError(path, "there are no rows.", cure)
    table = np.array(rows)
    time_s = table[:, 0] * _unit_of_time(table[:, 0])
    return TruthRows(time_s, np.full(len(rows), ""), table[:, 1:4], False, _rotations(table[:, 4:]))


def _read_gpx(path: Path) -> TruthRows:
    import gpxpy
    from gpxpy.gpx import GPXException

    with open_text(path, "GPX") as file:
        _check_size(path, MAX_GPX_BYTES)
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", file.read())  # its encoding no longer holds
    try:
        tracks = gpxpy.parse(text).tracks
    except (GPXException, ValueError) as error:
        raise PilotfixError(path, f"this is not whole GPX ({error}).", "Export it again.") from None
    rows, names = [], []
    for track in tracks:
        for segment in track.segments:
            points = [
                (_unix_s(point.time), point.latitude, point.longitude, point.elevation)
                for point in segment.points
                if point.time
            ]
            if points:  # a segment ends where the receiver lost its fix
                rows += [*points, (points[-1][0] + 1e-3, None, None, None)]
                names += [track.name or ""] * (len(points) + 1)
    if not rows:
        cure = "Export the recorded track with its times, not a route."
        raise PilotfixError(path, "no track point has a time.", cure)
    table = np.array(rows, float)
    return TruthRows(table[:, 0], np.array(names), table[:, 1:], geodetic=True)


def _check_size(path: Path, limit: int) -> None:
    if path.stat().st_size > limit:
        cure = "Cut it to the time of the run, or thin it."
        raise PilotfixError(path, f"this is larger than {limit // 2**20:,} MB.", cure)
