"""Truth from satellite receivers: RTKLIB's solutions, NMEA sentences and GPX."""

import bisect
import math
import re
from collections.abc import Iterator
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.truth_files.rows import (
    MAX_TEXT_BYTES,
    TruthRows,
    check_size,
    lines_of,
    skipped,
    unix_s,
)
from pilotfix.files.text import open_text

MAX_GPX_BYTES = 50 * 2**20

_DAY_S, _WEEK_S = 86_400, 604_800
_GPS_EPOCH_S = 315_964_800
# GPS time has been 13 s ahead of UTC since 1999, and one more since each of these.
_LEAPS_S = [
    datetime(year, month, 1, tzinfo=UTC).timestamp()
    for year, month in ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))
]
_COLUMNS = re.compile(r"^% *(GPST|UTC|JST)\b[ ,;\t]+(latitude\(d|x-ecef|e-baseline)(.)", re.M)
_SOLUTION = re.compile(r"(\d{4}/\d\d/\d\d [\d:.]+|\d{4} +[\d.]+)([ ,;\t]+-?[\d.]+){5}")
_SENTENCE = re.compile(r"\$[A-Z]{2}(?:GGA|RMC|ZDA),[ -#%-)+-~]*(?:\*[0-9A-Fa-f]{2})?")


def is_rtklib(start: str, suffix: str) -> bool:
    return bool(_COLUMNS.search(start) or (suffix == ".pos" and _SOLUTION.match(start)))


def read_rtklib(path: Path) -> TruthRows:
    """Its header tells the time scale and the coordinates. Without one, its defaults hold."""
    scale, form, size, base = "GPST", "latitude(d", 3, []
    rows, bad, notes = [], [], []
    for number, line in lines_of(path, "RTKLIB"):
        if heading := _COLUMNS.match(line):
            scale, form = heading[1], heading[2]
            size = 7 if heading[3] == "'" else 3  # degrees, minutes and seconds
        elif line.startswith("% ref pos"):
            base = re.findall(r"-?\d+(?:\.\d+)?", line)
        elif line.strip() and not line.startswith("%"):
            cells = re.split(r"[\s,;]+", line.strip())
            try:
                quality = int(cells[: -1 if line[-1] != "\n" else None][2 + size])
                rows.append(
                    [_rtklib_time_s(*cells[:2]), *_place(cells[2 : 2 + size]), quality == 1]
                )
            except (ValueError, IndexError, OverflowError):
                bad.append(number)
    if not rows:
        raise PilotfixError(path, "this RTKLIB file holds no solution.", "Check its processing.")
    table = np.array(rows, float)
    if scale == "GPST":
        table[:, 0] -= [13 + bisect.bisect(_LEAPS_S, time_s - 18) for time_s in table[:, 0]]
        notes.append("The truth's GPS time was turned into UTC.")
    table[:, 0] -= 9 * 3600 * (scale == "JST")
    geodetic = form != "e-baseline" or len(base) in (3, 7)
    if geodetic and form != "latitude(d":
        from pymap3d import ecef2geodetic, enu2geodetic

        convert, origin = (ecef2geodetic, []) if form == "x-ecef" else (enu2geodetic, _place(base))
        with np.errstate(all="ignore"):
            table[:, 1:4] = np.column_stack(convert(*table[:, 1:4].T, *origin))
    return _fixed_rows(table, geodetic, [*notes, *skipped(bad)])


def _rtklib_time_s(first: str, second: str) -> float:
    """A date and a time, or a GPS week and its seconds."""
    if "/" in first:
        return unix_s(datetime.fromisoformat(f"{first.replace('/', '-')}T{second}"))
    if not (0 <= int(first) < 10_000 and 0 <= float(second) <= _WEEK_S):
        raise ValueError(first)
    return _GPS_EPOCH_S + _WEEK_S * int(first) + float(second)


def _place(cells: list[str]) -> list[float]:
    """Three numbers, or two angles in degrees, minutes and seconds and a height."""
    numbers = [float(cell) for cell in cells]
    if len(numbers) == 3:
        return numbers
    angles = (numbers[:3], numbers[3:6])
    return [*(math.copysign(abs(d) + m / 60 + s / 3600, d) for d, m, s in angles), numbers[6]]


def start_as_text(path: Path, size: int) -> str:
    with path.open("rb") as file:
        return file.read(size).decode("latin-1")


def is_nmea(start: str) -> bool:
    return _SENTENCE.search(start) is not None


def read_nmea(path: Path) -> TruthRows:
    """Places from GGA sentences, or else from RMC. Dates come from RMC and ZDA."""
    try:
        import pynmea2
    except ImportError:
        cure = "Run: pip install 'pilotfix[nmea]'."
        raise PilotfixError(path, "NMEA files need pynmea2.", cure) from None
    rows: dict[str, list[list[float]]] = {"GGA": [], "RMC": []}
    bad, last_s, midnight_s = [], None, None
    for number, text in _sentences(path):
        try:
            sentence = pynmea2.parse(text, check=True)
            if not sentence.data[0]:  # the receiver does not know the time yet
                continue
            of_day_s = unix_s(datetime.combine(date(1970, 1, 1), sentence.timestamp))
            # Counted on over midnight.
            time_s = of_day_s + _DAY_S * round(((last_s or of_day_s) - of_day_s) / _DAY_S)
            kind = sentence.sentence_type
            if kind != "GGA" and midnight_s is None and (kind == "ZDA" or sentence.status == "A"):
                day = datetime.combine(sentence.datestamp, datetime.min.time())
                midnight_s = unix_s(day) - (time_s - of_day_s)
            if kind in rows:
                rows[kind].append([time_s, *_solution(sentence)])
            last_s = time_s
        except (ValueError, TypeError, AttributeError, IndexError):
            bad.append(number)
    if not (table := np.array(rows["GGA"] or rows["RMC"], float)).size:
        raise PilotfixError(path, "no GGA or RMC sentence is whole.", "Log those, with checksums.")
    table[:, 0] += midnight_s or 0.0
    undated = "The truth has no RMC or ZDA sentence to date it, so its times count from midnight."
    return _fixed_rows(table, True, [*[undated] * (midnight_s is None), *skipped(bad)])


def _solution(sentence: Any) -> list[float]:
    """Of a GGA or an RMC: latitude, longitude, height over the ellipsoid, and 1 for an RTK fix."""
    is_gga = sentence.sentence_type == "GGA"
    if not (sentence.lat and (sentence.is_valid if is_gga else sentence.status == "A")):
        return [math.nan] * 3 + [0]
    height_m = math.nan
    if is_gga and sentence.altitude is not None:
        height_m = float(sentence.altitude) + float(sentence.geo_sep or 0)
    return [sentence.latitude, sentence.longitude, height_m, is_gga and sentence.gps_qual == 4]


def _sentences(path: Path) -> Iterator[tuple[int, str]]:
    """Wherever they stand in a line, since loggers add times and receivers binary messages."""
    check_size(path, MAX_TEXT_BYTES)
    try:
        lines = list(lines_of(path, "NMEA"))
    except PilotfixError:
        lines = list(enumerate(start_as_text(path, MAX_TEXT_BYTES).split("\n"), 1))
    return ((number, text) for number, line in lines for text in _SENTENCE.findall(line))


def _fixed_rows(table: Floats, geodetic: bool, notes: list[str]) -> TruthRows:
    """From rows of time, place and whether the carrier's ambiguities were fixed.

    Other solutions are off by decimetres or metres, which would pass for the track's errors.
    """
    place, loose = table[:, 1:4], (table[:, 4] == 0) & np.isfinite(table[:, 1])
    if not table[:, 4].any():
        notes.append("The truth has no RTK fix, so it may itself be off by decimetres or metres.")
    elif loose.any():
        notes.append(f"Rows of the truth without an RTK fix are left out: {loose.sum():,}.")
        place[loose] = np.nan
    return TruthRows(table[:, 0], np.full(len(table), ""), place, geodetic, notes=notes)


def read_gpx(path: Path) -> TruthRows:
    import gpxpy
    from gpxpy.gpx import GPXException, GPXTrackPoint

    def height_m(point: GPXTrackPoint) -> float | None:
        return None if point.elevation is None else point.elevation + (point.geoid_height or 0)

    with open_text(path, "GPX") as file:
        check_size(path, MAX_GPX_BYTES)
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", file.read())  # its encoding no longer holds
    try:
        tracks = gpxpy.parse(text).tracks
    except (GPXException, ValueError) as error:
        raise PilotfixError(path, f"this is not whole GPX ({error}).", "Export it again.") from None
    rows, names = [], []
    for track in tracks:
        for segment in track.segments:
            points = [
                (unix_s(point.time), point.latitude, point.longitude, height_m(point))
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
