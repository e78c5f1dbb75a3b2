"""The one reader for CSV files and workbooks. docs/files.md lists the forms that it takes."""

import csv
import difflib
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import replacing
from pilotfix.files.tables.cells import CellReader, Row
from pilotfix.files.tables.layout import column_name, find_layout
from pilotfix.files.text import open_text, quoted
from pilotfix.files.workbooks import is_workbook, read_sheets

__all__ = ["MAX_CELLS_IN_MEMORY", "Columns", "Row", "Table", "write_table"]

MAX_LINE_CHARACTERS = 2**20
MAX_CELLS_IN_MEMORY = 100_000_000

_SAMPLE_LINES = 400
_BLOCK_CHARACTERS = 2**16
_CELL_LINES = 100

_Cells = tuple[Sequence[int], Mapping[str, Any]]  # line numbers, and columns by name


@dataclass(frozen=True)
class Columns:
    """Whole columns, each of shape (rows,)."""

    lines: Integers  # where in the file each row stands
    arrays: dict[str, NDArray[Any]]

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(self.lines)


class Table:
    """A CSV file whose header has been found. It can be read any number of times.

    Columns go by their `column_name`. One that the file lacks reads as empty, unless it is
    `required`. With `may_be_cut`, half a row at the very end is left out and not an error:
    a log ends so when its writer was killed.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
        *,
        may_be_cut: bool = False,
    ) -> None:
        self.path = path
        self.cut_line: int | None = None  # the half row that was left out
        self._may_be_cut = may_be_cut
        self._sheet = _choose_sheet(path, required, optional) if is_workbook(path) else None
        _, start = next(self._blocks(0), (1, ""))
        self._layout = find_layout(path, start.split("\n")[:_SAMPLE_LINES], required, optional)
        self.columns = tuple(map(column_name, self._layout.header))
        self._reader = CellReader(path, self._layout.decimal_comma)
        self._known = (*required, *optional)

    def error(self, line: int, cause: str, cure: str) -> PilotfixError:
        return self._reader.error(line, cause, cure)

    def refuse_misspelt_columns(self) -> None:
        """Refuse a column that nearly has the name of a missing one, so is likely meant as it."""
        absent = [name for name in self._known if name not in self.columns]
        for name, typed in zip(self.columns, self._layout.header, strict=True):
            near = [known for known in absent if known.rpartition("_")[0] == name != ""]
            near += difflib.get_close_matches(name, absent, n=1, cutoff=0.8)
            if near and name not in self._known:
                raise self.error(
                    self._layout.header_line,
                    f"the column {quoted(typed.strip())} would be ignored.",
                    f"Call it {near[0]} if it holds that, in that unit; else remove it.",
                )

    def __iter__(self) -> Iterator[Row]:
        """One row at a time, so that the file may be of any length."""
        places = {name: place for place, name in enumerate(self.columns)}
        for first, text in self._blocks(self._layout.header_line):
            for line, cells in self._records(first, text):
                yield Row(self._reader, places, line, cells)

    def chunks(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Columns]:
        """About a thousand rows at a time. Empty cells give NaN among `numbers`, else ''."""
        for first, text in self._blocks(self._layout.header_line):
            lines, cells = self._parse_clean(first, text, numbers) or self._parse(first, text)
            if lines:
                empty, read = [""] * len(lines), self._reader
                arrays: dict[str, NDArray[Any]] = {}
                for name in numbers:
                    arrays[name] = read.numbers(lines, name, cells.get(name, empty))
                for name in texts:
                    arrays[name] = read.texts(lines, name, cells.get(name, empty))
                yield Columns(np.array(lines), arrays)

    def read_columns(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Columns:
        """All of `chunks` at once. Refuses a table with no rows."""
        names, parts, rows = [*numbers, *texts], [], 0
        for part in self.chunks(numbers, texts):
            parts.append(part)
            rows += len(part)
            if rows * len(names) > MAX_CELLS_IN_MEMORY:
                raise PilotfixError(
                    self.path, f"there are more than {MAX_CELLS_IN_MEMORY:,} values.", "Thin it."
                )
        if not parts:
            raise PilotfixError(self.path, "there is a header but no rows.", "Check the export.")
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
        return Columns(np.concatenate([part.lines for part in parts]), arrays)

    def require_finite(self, columns: Columns, *names: str) -> None:
        """Refuse the first empty, NaN or infinite cell in these columns."""
        for name in names:
            if len(bad := columns.lines[~np.isfinite(columns[name])]):
                raise self._reader.no_value(int(bad[0]), name)

    def _blocks(self, skipped_lines: int) -> Iterator[tuple[int, str]]:
        """Stretches of whole rows, each with the number of its first line."""
        with (
            open_text(self.path, "CSV") if self._sheet is None else io.StringIO(self._sheet) as file
        ):
            for _ in range(skipped_lines):
                self._read_line(file)
            first = skipped_lines + 1
            while text := file.read(_BLOCK_CHARACTERS) + self._read_line(file):
                quotes, parts = text.count('"'), [text]
                while quotes % 2 and len(parts) < _CELL_LINES:  # a cell goes on in the next line
                    parts.append(self._read_line(file))
                    quotes += parts[-1].count('"')
                yield first, (text := "".join(parts))
                first += text.count("\n")

    def _read_line(self, file: TextIO) -> str:
        if len(line := file.readline(MAX_LINE_CHARACTERS + 1)) > MAX_LINE_CHARACTERS:
            cause = f"a line is longer than {MAX_LINE_CHARACTERS:,} characters."
            raise PilotfixError(self.path, cause, "Check that this is the table.")
        return line

    def _parse_clean(self, first: int, text: str, numbers: Sequence[str]) -> _Cells | None:
        """NumPy's parser is several times faster, but takes only a block with nothing odd in it."""
        if '"' in text or text.isspace() or not set(numbers).intersection(self.columns):
            return None
        comma, separator = self._layout.decimal_comma, self._layout.separator
        if comma and ("." in text or separator == ","):
            return None
        lines = (text.replace(",", ".") if comma else text).removesuffix("\n").split("\n")
        kinds = [("", float if name in numbers else object) for name in self.columns]
        try:
            rows = np.loadtxt(lines, kinds, comments=None, delimiter=separator, ndmin=1)
        except ValueError:
            return None
        cells = {name: rows[f"f{place}"] for place, name in enumerate(self.columns)}
        names = [column for column in cells.values() if column.dtype == object]
        if len(rows) != len(lines) or (comma and any("." in "".join(each) for each in names)):
            return None
        return range(first, first + len(rows)), cells

    def _parse(self, first: int, text: str) -> _Cells:
        records = dict(self._records(first, text))
        columns = zip(*records.values(), strict=True)
        return list(records), dict(zip(self.columns, columns, strict=False))

    def _records(self, first: int, text: str) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and cells of a block's data rows, each as wide as the header."""
        lines, header = list(io.StringIO(text)), self._layout.header
        reader = csv.reader(lines, delimiter=self._layout.separator, skipinitialspace=True)
        width, line = len(header), first
        try:
            for cells in reader:
                last_line = lines[reader.line_num - 1]
                if first + reader.line_num > line + 1 and '"' not in last_line:
                    raise csv.Error  # the quote ran on to the end
                if len(cells) == width and cells[0][-1:].isdigit() and cells[0] != header[0]:
                    yield line, cells  # by far the usual case
                elif self._is_data(line, cells, ended=last_line.endswith("\n")):
                    yield line, cells[:width] + [""] * (width - len(cells))
                line = first + reader.line_num
        except csv.Error:
            cause = "a quote is not closed, or a cell is far too long."
            raise self.error(line, cause, "Correct that row.") from None

    def _is_data(self, line: int, cells: list[str], ended: bool) -> bool:
        """False for blank rows, comments and further headers."""
        width = len(self.columns)
        if not "".join(cells).strip(" \t\xa0\0\x1a"):
            return False
        if len(cells) == width:
            return not self._repeats_the_header(cells)
        if cells[0].startswith("#"):
            return False
        if "".join(cells[width:]).strip():
            raise self.error(
                line,
                f"this row has {len(cells)} cells, but the header has {width}.",
                "Remove what is extra. Numbers with decimal commas need semicolons between them.",
            )
        if len(cells) < width and not ended:
            if not self._may_be_cut:
                raise self.error(
                    line, "the file ends within this row.", "Copy it again, or complete the row."
                )
            self.cut_line = line
            return False
        return True

    def _repeats_the_header(self, cells: list[str]) -> bool:
        """True for the header again, where files were joined, and for a row of its units."""
        words = zip(map(column_name, cells), self.columns, strict=True)
        return all(word in ("", column, column.rpartition("_")[2]) for word, column in words)


def _choose_sheet(path: Path, required: Sequence[str], optional: Sequence[str]) -> str:
    """The text of the one sheet that has the columns; else of the first, to be refused."""
    sheets, fitting = read_sheets(path), []
    for name, text in sheets.items():
        with suppress(PilotfixError):
            find_layout(path, text.split("\n", _SAMPLE_LINES)[:-1], required, optional)
            fitting.append(name)
    if len(fitting) > 1:
        cause = f"the sheets {quoted(fitting[0])} and {quoted(fitting[1])} both hold such a table."
        raise PilotfixError(path, cause, f"Name the sheet, as in {path.name}#{fitting[0]}")
    return sheets[next(iter(fitting or sheets))]


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a whole table at once. None gives an empty cell, and floats keep every digit."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
