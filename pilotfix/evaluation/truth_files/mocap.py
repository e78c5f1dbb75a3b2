"""CSV exports of OptiTrack's Motive, and of Vicon's Tracker and Nexus."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.truth_files.rows import (
    Bodies,
    TruthRows,
    lines_of,
    of_bodies,
    rotations,
    skipped,
)
from pilotfix.files.text import quoted

_METRES = {
    "meters": 1.0,
    "m": 1.0,
    "centimeters": 0.01,
    "cm": 0.01,
    "millimeters": 1e-3,
    "mm": 1e-3,
}
_MOTIVE_KINDS = ("Rigid Body", "Marker", "Bone")
_VICON_PARTS = ("Objects", "Segments", "Trajectories")  # the parts of an export that hold places
_VICON_OTHERS = ("Devices", "Joints", "Model Outputs", "Events")
_HEADER_LINES = 12
_CURE = "Export it again as CSV, with its header."

_Lines = Iterator[tuple[int, list[str], bool]]  # each one's number, its cells, and if it is whole
_Columns = dict[str, dict[str, int]]  # by body, and then by quantity


def is_motive(start: str) -> bool:
    return re.match(r'\s*"?Format Version"?[,;\t]', start) is not None


def is_vicon(start: str) -> bool:
    titles = "|".join((*_VICON_PARTS, *_VICON_OTHERS))
    return re.match(rf"\s*({titles})[,;\t]*\n[\d.,]+[,;\t]*\n", start) is not None


def read_motive(path: Path, bodies: Bodies) -> TruthRows:
    lines, header = _cells(path), []
    for _, cells, _ in lines:
        header.append(cells)
        if cells[:1] == ["Frame"] or len(header) > _HEADER_LINES:
            break
    take = dict(zip(header[0][::2], header[0][1::2], strict=False))
    # Older versions do not label these rows.
    typed = [n for n, row in enumerate(header[1:-2], 1) if set(row) & set(_MOTIVE_KINDS)]
    if not (typed and header[-1][0] == "Frame"):
        raise PilotfixError(path, "this Motive export names no rigid body or marker.", _CURE)
    kinds, names = header[typed[0] : typed[0] + 2]
    if take.get("Coordinate Space", "Global") != "Global":
        raise PilotfixError(path, "its coordinates are local.", "Export it in world coordinates.")
    columns: _Columns = {}
    described = zip(kinds, names, header[-2], header[-1], strict=False)
    for column, (kind, name, quantity, axis) in enumerate(described):
        if kind in _MOTIVE_KINDS and quantity in ("Position", "Rotation"):
            columns.setdefault(name, {})[f"{quantity[0]}{axis}"] = column
    placed = [name for name, own in columns.items() if {"PX", "PY", "PZ"} <= own.keys()]
    rigid = [name for name in placed if kinds[columns[name]["PX"]] == "Rigid Body"]
    chosen = bodies.choose(path, rigid, placed)
    # Euler angles have no W. Their order is the user's choice, so they are not read.
    wanted = ("PX", "PY", "PZ", "RX", "RY", "RZ", "RW")
    table, notes = _numbers(path, lines, [1, *(columns[n].get(q) for n in chosen for q in wanted)])
    unit_m = _unit(path, take.get("Length Units", ""))
    parts = {
        user: (table[:, 0], unit_m * own[:, :3], rotations(own[:, 3:]))
        for user, own in zip(chosen.values(), np.hsplit(table[:, 1:], len(chosen)), strict=True)
    }
    began = take.get("Capture Start Time")
    notes.append(
        f"The truth is Motive's {', '.join(map(quoted, chosen))}, timed from the start of the take"
        + (f", which was {quoted(began)} on that computer." if began else ".")
    )
    return replace(of_bodies(parts), notes=notes, axes="x,-z,y", unit_m=unit_m)


def read_vicon(path: Path, bodies: Bodies) -> TruthRows:
    """The first part that holds places: a title, a rate, names, quantities, units and rows."""
    lines = _cells(path)
    if not any(cells[:1] and cells[0] in _VICON_PARTS for _, cells, _ in lines):
        cure = "Export objects, segments or trajectories."
        raise PilotfixError(path, "this Vicon export holds no positions.", cure)
    rate, names, quantities, units = (next(lines, (0, [], True))[1] for _ in range(4))
    if quantities[:1] != ["Frame"] or not 0 < (rate_hz := _number([*rate, ""][0])) < math.inf:
        raise PilotfixError(path, "this Vicon export has no frame rate or no row Frame.", _CURE)
    columns: _Columns = {}
    name = ""
    for column, quantity in enumerate(quantities):
        if title := "".join(names[column : column + 1]):  # it stands over its first column only
            parts = re.sub(r"^Global Angle (\(.*?\) )?", "", title).split(":")
            name = ":".join(dict.fromkeys(parts))  # a lone segment repeats its object's name
        columns.setdefault(name, {}).setdefault(quantity.removeprefix("T"), column)
    chosen = bodies.choose(path, [n for n, own in columns.items() if {*"XYZ"} <= own.keys()])
    wanted = ("X", "Y", "Z", "RX", "RY", "RZ", "RW")
    table, notes = _numbers(path, lines, [0, *(columns[n].get(q) for n in chosen for q in wanted)])
    found, unit_m = {}, 1.0
    for (name, user), own in zip(chosen.items(), np.hsplit(table[:, 1:], len(chosen)), strict=True):
        unit_m = _unit(path, "".join(units[columns[name]["X"] :][:1]))
        turns = own[:, 3:]
        if "RX" in columns[name] and "RW" not in columns[name]:
            turns = _from_helical(own[:, 3:6], "deg" in units[columns[name]["RX"] :][:1])
        found[user] = (table[:, 0] - 1) / rate_hz, unit_m * own[:, :3], rotations(turns)
    notes.append(f"The truth is Vicon's {', '.join(map(quoted, chosen))}, timed from frame 1.")
    return replace(of_bodies(found), notes=notes, unit_m=unit_m)


def _from_helical(vectors: Floats, in_degrees: bool) -> Floats:
    """Quaternions (rows, 4) from axes (rows, 3) whose lengths are the angles."""
    with np.errstate(all="ignore"):
        halves = (np.radians(vectors) if in_degrees else vectors) / 2
        angles = np.linalg.norm(halves, axis=1, keepdims=True)
        return np.hstack([halves * np.sinc(angles / np.pi), np.cos(angles)])


def _cells(path: Path) -> _Lines:
    """The separator is a semicolon or a tab after a spreadsheet, or with decimal commas."""
    separator = None
    for number, line in lines_of(path, "CSV"):
        if separator is None and (found := re.search(r"[,;\t]", line)):
            separator = found[0]
        try:
            cells = next(csv.reader([line], delimiter=separator or ","), [])
        except csv.Error:
            cells = ["unreadable"]
        if any(cells):
            yield number, [cell.strip() for cell in cells], line.endswith("\n")


def _numbers(path: Path, lines: _Lines, columns: list[int | None]) -> tuple[Floats, list[str]]:
    """These columns, of which the first tells the time, up to the next part of the file."""
    rows, bad, width = [], [], 0
    for number, cells, ended in lines:
        if cells[0] in (*_VICON_PARTS, *_VICON_OTHERS):
            break
        row = [math.nan if at is None or at >= len(cells) else _number(cells[at]) for at in columns]
        cut = not ended and len(cells) < width
        width = max(width, len(cells))
        if cut or not math.isfinite(row[0]):
            bad.append(number)
        else:
            rows.append(row)
    if not rows:
        raise PilotfixError(path, "there is a header but no rows.", "Check the export.")
    return np.array(rows), skipped(bad)


def _number(cell: str) -> float:
    """NaN for an empty cell, which is how an unseen body is written."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _unit(path: Path, name: str) -> float:
    if name.lower() not in _METRES:
        raise PilotfixError(path, f"its unit of length is {quoted(name)}.", _CURE)
    return _METRES[name.lower()]
