"""Truth in a table with a header, or in TUM's eight columns."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.trajectory import about_z
from pilotfix.evaluation.truth_files.rows import TruthRows, lines_of, rotations, unix_s
from pilotfix.files.tables.table import Table
from pilotfix.files.text import quoted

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
        (("altitude", "alt", "elevation", "ele", "height"), "_m"),
    )
]
_QUATERNION = ("qx", "qy", "qz", "qw")
_OTHERS = ("user", "date", "clock_offset_ns", "yaw_deg", *_QUATERNION)
_NO_ZONE = "The truth's times name no time zone, and are taken as UTC."


def read_table(path: Path) -> TruthRows:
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
        attitude = rotations(np.column_stack([columns[name] for name in _QUATERNION]))
    units = [names[name] for names, name in zip(axes, places, strict=True)]
    place = np.column_stack([columns[name] for name in places]) * units
    clock = columns.arrays.get("clock_offset_ns")
    rows = TruthRows(time_s, columns["user"], place, geodetic, attitude, clock, notes)
    return replace(rows, unit_m=units[0])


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
        times.append(unix_s(moment))
    if not zoned and "utc" not in column:
        notes.append(_NO_ZONE)
    return np.array(times)


def is_tum(start: str, suffix: str) -> bool:
    """No header, unless in a comment, and eight numbers."""
    if suffix not in ("", ".txt"):
        return suffix == ".tum"
    lines = start.split("\n")
    first = next((line for line in lines if line.strip() and line.lstrip()[0] != "#"), "")
    return len(first.split()) == 8 and re.fullmatch(r"[-+.\deE\s]+", first) is not None


def read_tum(path: Path) -> TruthRows:
    cure = "A TUM row is: time tx ty tz qx qy qz qw. Correct it, or copy the file again."
    rows = []
    for number, line in lines_of(path, "TUM"):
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
    return TruthRows(time_s, np.full(len(rows), ""), table[:, 1:4], False, rotations(table[:, 4:]))
