"""Finding a table's header, separator and decimal mark from its first lines."""

import csv
import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted

MAX_TITLE_LINES = 100
MAX_COLUMNS = 4096

_SEPARATORS = ",;\t| "
_DECIMAL_POINT = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class TableLayout:
    header_line: int  # counted from 1
    header: list[str]  # as typed
    separator: str
    decimal_comma: bool


def column_name(cell: str) -> str:
    """A header cell as readers ask for it: ' Azimuth (°)' gives 'azimuth_deg'."""
    return "_".join(re.findall(r"[^\W_]+", cell.casefold().replace("°", " deg")))


def find_layout(
    path: Path, lines: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> TableLayout:
    """The header is the line, and the way to split it, that gives the most known columns."""
    best, best_merit = None, (-1, -1)
    for candidate in _candidates(lines):
        names = set(map(column_name, candidate[2]))
        merit = len(names.intersection(required)), len(names.intersection(optional))
        if merit > best_merit:
            best, best_merit = candidate, merit
        if names.issuperset((*required, *optional)):
            break  # none can give more
    if best is None:
        raise PilotfixError(path, "the file is empty.", _header_cure(required))

    number, separator, header = best
    _check_header(f"{path}, line {number}", header, required, optional)
    cells = [cell.strip() for line in lines[number:] for cell in _split(line, separator)]
    commas = list(filter(_DECIMAL_COMMA.fullmatch, cells))
    points = sum(1 for cell in cells if _DECIMAL_POINT.fullmatch(cell))
    if separator == ";":  # what spreadsheets use where the comma is the decimal mark
        decimal_comma = len(commas) >= points
    else:
        decimal_comma = len(commas) > points and not all(map(_THOUSANDS.fullmatch, commas))
    return TableLayout(number, header, separator, decimal_comma)


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _candidates(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[: MAX_TITLE_LINES + 1], start=1):
        for separator in _SEPARATORS if line.strip() else "":
            if separator == " ":
                line = line.lstrip("#% ")  # as NumPy and MATLAB mark a header
            yield number, separator, _split(line, separator)[: MAX_COLUMNS + 1]


def _header_cure(required: Sequence[str]) -> str:
    such_as = f", such as {','.join(required)}" if required else ""
    return f"Begin with a header that names the columns{such_as}."


def _check_header(
    place: str, header: list[str], required: Sequence[str], optional: Sequence[str]
) -> None:
    if len(header) > MAX_COLUMNS:
        raise PilotfixError(
            place, f"there are more than {MAX_COLUMNS} columns.", "Check that this is the table."
        )
    names = [column_name(cell) for cell in header]
    known = [*required, *optional]
    unknown = {name: cell for name, cell in zip(names, header, strict=True) if name not in known}
    for name in required:
        if name not in names:
            near = [other for other in unknown if name.startswith(f"{other}_")]
            near += difflib.get_close_matches(name, unknown, n=1)
            cure = _header_cure(required)
            if near:
                cure = f"If {quoted(unknown[near[0]].strip())} holds it, rename that column."
            raise PilotfixError(place, f"there is no column {name}.", cure)
    if not set(names).intersection(known):
        raise PilotfixError(
            place, "no column is known.", f"Begin with a header that uses {', '.join(known)}."
        )
    for name in known:
        if names.count(name) > 1:
            raise PilotfixError(place, f"two columns are called {name}.", "Remove one of them.")
