"""The one reader for CSV files. docs/files.md lists the forms that it takes."""

import csv
import difflib
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.output import replacing
from pilotfix.core.table_layout import column_name, find_layout
from pilotfix.core.text import UNREADABLE, UNREADABLE_CURE, open_text, quoted
from pilotfix.core.time import parse_fixed

MAX_LINE_CHARACTERS = 2**20
MAX_TEXT_CHARACTERS = 256
MAX_CELLS_IN_MEMORY = 100_000_000

_SAMPLE_LINES = 400
_CHUNK_ROWS = 512  # few enough to stay in the processor's cache
_NO_NUMBER = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"])

Value = TypeVar("Value")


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
        self._last_line = ""
        self._layout = find_layout(path, self._sample(), required, optional)
        self.columns = tuple(map(column_name, self._layout.header))
        self._index = {name: index for index, name in enumerate(self.columns)}
        self._known = (*required, *optional)

    def error(self, line: int, cause: str, cure: str) -> PilotfixError:
        return PilotfixError(f"{self.path}, line {line}", cause, cure)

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

    def __iter__(self) -> Iterator["Row"]:
        """One row at a time, so that the file may be of any length."""
        return (Row(self, line, cells) for line, cells in self._records())

    def chunks(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Columns]:
        """A few hundred rows at a time. Empty cells give NaN among `numbers`, else ''."""
        records = self._records()
        while chunk := list(islice(records, _CHUNK_ROWS)):
            lines, rows = zip(*chunk, strict=True)
            cells = dict(zip(self.columns, zip(*rows, strict=True), strict=True))
            empty = ("",) * len(lines)
            arrays: dict[str, NDArray[Any]] = {
                name: self._numbers(name, cells.get(name, empty), lines) for name in numbers
            }
            for name in texts:
                arrays[name] = self._texts(name, cells.get(name, empty), lines)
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
                raise self._no_value(int(bad[0]), name)

    def _lines(self) -> Iterator[str]:
        with open_text(self.path, "CSV") as file:
            for line in iter(partial(file.readline, MAX_LINE_CHARACTERS + 1), ""):
                if len(line) > MAX_LINE_CHARACTERS:
                    raise PilotfixError(
                        self.path,
                        f"a line is longer than {MAX_LINE_CHARACTERS:,} characters.",
                        "Check that this is the table.",
                    )
                self._last_line = line
                yield line

    def _sample(self) -> list[str]:
        sample, size = [], 0
        for line in islice(self._lines(), _SAMPLE_LINES):
            sample.append(line.rstrip("\n"))
            if (size := size + len(line)) > MAX_LINE_CHARACTERS:
                break
        return sample

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and cells of the data rows, each as wide as the header."""
        above, header = self._layout.header_line, self._layout.header
        lines = islice(self._lines(), above, None)
        reader = csv.reader(lines, delimiter=self._layout.separator, skipinitialspace=True)
        width, line = len(header), above + 1
        try:
            for cells in reader:
                following = above + reader.line_num + 1
                if following > line + 1 and '"' not in self._last_line:
                    raise csv.Error  # the quote ran on to the end of the file
                usual = len(cells) == width and cells[0][-1:].isdigit()
                if usual and cells[0] != header[0]:
                    yield line, cells
                elif self._is_data(line, cells):
                    yield line, cells[:width] + [""] * (width - len(cells))
                line = following
        except csv.Error:
            raise self.error(
                line, "a quote is not closed, or a cell is far too long.", "Correct that row."
            ) from None

    def _is_data(self, line: int, cells: list[str]) -> bool:
        """False for blank rows, comments, and the header again where files were joined."""
        width = len(self.columns)
        if not "".join(cells).strip(" \t\xa0\0\x1a"):
            return False
        if len(cells) == width:
            return cells[1:] != self._layout.header[1:] or width == 1
        if cells[0].startswith("#"):
            return False
        if "".join(cells[width:]).strip():
            raise self.error(
                line,
                f"this row has {len(cells)} cells, but the header has {width}.",
                "Remove what is extra. Numbers with decimal commas need semicolons between them.",
            )
        if len(cells) < width and not self._last_line.endswith("\n"):
            if not self._may_be_cut:
                raise self.error(
                    line, "the file ends within this row.", "Copy it again, or complete the row."
                )
            self.cut_line = line
            return False
        return True

    def _plain_number(self, line: int, name: str, cell: str) -> str:
        """The cell as Python spells numbers, or '' if it holds none."""
        text = cell.strip().replace("−", "-")
        if text.lower() in _NO_NUMBER:
            return ""
        if ("." if self._layout.decimal_comma else ",") in text:
            raise self.error(
                line,
                f"{name} is {quoted(cell)}, where a mark may stand for decimals or for thousands.",
                "Use one decimal mark in the whole file, and no thousands separators.",
            )
        return text.replace(",", ".")

    def _number(self, line: int, name: str, cell: str) -> float:
        try:
            return float(self._plain_number(line, name, cell) or "nan")
        except ValueError:
            raise self._not_a_number(line, name, cell) from None

    def _numbers(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        plain = cells
        if self._layout.decimal_comma:  # a stray point must fail here, to be explained below
            plain = "\n".join(cells).replace(".", "?").replace(",", ".").split("\n")
        try:
            if len(plain) == len(cells):
                return np.array([float(cell or "nan") for cell in plain])
        except ValueError:
            pass
        return np.array([self._number(n, name, cell) for n, cell in zip(lines, cells, strict=True)])

    def _text(self, line: int, name: str, cell: str) -> str:
        if UNREADABLE in cell:
            raise self.error(
                line, f"{name} is {quoted(cell)}, which is not UTF-8.", UNREADABLE_CURE
            )
        return unicodedata.normalize("NFC", cell.strip())

    def _texts(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.str_]:
        clean = {cell: self._text(lines[cells.index(cell)], name, cell) for cell in set(cells)}
        if len(longest := max(clean.values(), key=len)) > MAX_TEXT_CHARACTERS:
            raise PilotfixError(
                self.path, f"{name} is {quoted(longest)}, which is too long.", "Correct that cell."
            )
        return np.array([clean[cell] for cell in cells])

    def _not_a_number(self, line: int, name: str, cell: str) -> PilotfixError:
        return self.error(
            line, f"{name} is {quoted(cell)}, which is not a number.", "Write a plain number."
        )

    def _no_value(self, line: int, name: str) -> PilotfixError:
        return self.error(line, f"{name} has no usable value.", "Fill it in, or remove the row.")


class Row:
    """One row of a Table. `optional_` methods give None for an empty cell; the others refuse it."""

    __slots__ = ("_cells", "_table", "line")

    def __init__(self, table: Table, line: int, cells: list[str]) -> None:
        self._table, self.line, self._cells = table, line, cells

    def error(self, cause: str, cure: str) -> PilotfixError:
        return self._table.error(self.line, cause, cure)

    def optional_text(self, name: str) -> str | None:
        return self._table._text(self.line, name, self.raw(name)) or None

    def optional_number(self, name: str) -> float | None:
        number = self._table._number(self.line, name, self.raw(name))
        if math.isinf(number):
            raise self._table._not_a_number(self.line, name, self.raw(name))
        return None if math.isnan(number) else number

    def optional_fixed(self, name: str, decimals: int) -> int | None:
        """The number times 10**decimals, exactly: 12 decimals turn seconds into picoseconds."""
        text = self._table._plain_number(self.line, name, self.raw(name))
        try:
            return parse_fixed(text, decimals) if text else None
        except ValueError:
            raise self._table._not_a_number(self.line, name, self.raw(name)) from None

    def optional_integer(self, name: str) -> int | None:
        millionths = self.optional_fixed(name, 6)
        if millionths is not None and millionths % 10**6:
            raise self.error(f"{name} is {quoted(self.raw(name))}.", "Write a whole number.")
        return None if millionths is None else millionths // 10**6

    def text(self, name: str) -> str:
        return self._present(name, self.optional_text(name))

    def number(self, name: str) -> float:
        return self._present(name, self.optional_number(name))

    def fixed(self, name: str, decimals: int) -> int:
        return self._present(name, self.optional_fixed(name, decimals))

    def integer(self, name: str) -> int:
        return self._present(name, self.optional_integer(name))

    def raw(self, name: str) -> str:
        """The cell as it stands in the file."""
        index = self._table._index.get(name)
        return "" if index is None else self._cells[index]

    def _present(self, name: str, value: Value | None) -> Value:
        if value is None:
            raise self._table._no_value(self.line, name)
        return value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a whole table at once. None gives an empty cell, and floats keep every digit."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
