"""From a table's cells to numbers and names, or to a message that says which cell is wrong."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.time import parse_fixed
from pilotfix.files.text import UNREADABLE, UNREADABLE_CURE, quoted

MAX_TEXT_CHARACTERS = 256

_NO_NUMBER = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"])
# Thousands are unmistakable when spaces part them, when a mark repeats, or when decimals follow.
_SPACED = re.compile(r"[-+]?\d{1,3}([ \xa0\u202f'’])\d{3}(?:\1\d{3})*(?:[.,]\d+)?")
_MARKED = re.compile(r"[-+]?\d{1,3}([.,])\d{3}(?:(?:\1\d{3})+|(?:\1\d{3})*(?!\1)[.,]\d+)")

Value = TypeVar("Value")


class CellReader:
    """Reads the cells of one file. Each method takes the cell's line and column for messages."""

    def __init__(self, path: Path, decimal_comma: bool) -> None:
        self._path, self._decimal_comma = path, decimal_comma

    def error(self, line: int, cause: str, cure: str) -> PilotfixError:
        return PilotfixError(f"{self._path}, line {line}", cause, cure)

    def not_a_number(self, line: int, name: str, cell: str) -> PilotfixError:
        cause = f"{name} is {quoted(cell)}, which is not a number."
        return self.error(line, cause, "Write a plain number, in the column's unit.")

    def no_value(self, line: int, name: str) -> PilotfixError:
        return self.error(line, f"{name} has no usable value.", "Fill it in, or remove the row.")

    def digits(self, line: int, name: str, cell: str) -> str:
        """The cell as Python spells numbers, or '' if it holds none."""
        text = cell.strip().replace("−", "-")
        if text.lower() in _NO_NUMBER:
            return ""
        if grouped := _SPACED.fullmatch(text) or _MARKED.fullmatch(text):
            return text.replace(grouped[1], "").replace(",", ".")
        if ("." if self._decimal_comma else ",") in text:
            raise self.error(
                line,
                f"{name} is {quoted(cell)}, where a mark may stand for decimals or for thousands.",
                "Use one decimal mark in the whole file, and no thousands separators.",
            )
        return text.replace(",", ".")

    def number(self, line: int, name: str, cell: str) -> float:
        """NaN if the cell holds none."""
        if not self._decimal_comma:
            try:
                return float(cell or "nan")
            except ValueError:
                pass
        try:
            return float(self.digits(line, name, cell) or "nan")
        except ValueError:
            raise self.not_a_number(line, name, cell) from None

    def numbers(self, lines: Sequence[int], name: str, cells: Sequence[str] | Floats) -> Floats:
        if isinstance(cells, np.ndarray):  # parsed already
            return cells.copy()
        if not self._decimal_comma:
            with suppress(ValueError):
                return np.array([float(cell or "nan") for cell in cells])
        return np.array([self.number(n, name, cell) for n, cell in zip(lines, cells, strict=True)])

    def text(self, line: int, name: str, cell: str) -> str:
        if UNREADABLE in cell:
            raise self.error(line, f"{name} is {quoted(cell)}: not UTF-8.", UNREADABLE_CURE)
        if len(cell) > MAX_TEXT_CHARACTERS:
            cause = f"{name} is longer than {MAX_TEXT_CHARACTERS} characters."
            raise self.error(line, cause, "Correct that cell.")
        return unicodedata.normalize("NFC", cell.strip())

    def texts(self, lines: Sequence[int], name: str, cells: Sequence[str]) -> NDArray[np.str_]:
        cells = list(cells)
        kinds = {cell: kind for kind, cell in enumerate(dict.fromkeys(cells))}
        clean = np.array([self.text(lines[cells.index(cell)], name, cell) for cell in kinds])
        return np.take(clean, [kinds[cell] for cell in cells])


class Row:
    """One row of a Table. `optional_` methods give None for an empty cell; the others refuse it."""

    __slots__ = ("_cells", "_places", "_reader", "line")

    def __init__(
        self, reader: CellReader, places: Mapping[str, int], line: int, cells: list[str]
    ) -> None:
        self._reader, self._places, self.line, self._cells = reader, places, line, cells

    def error(self, cause: str, cure: str) -> PilotfixError:
        return self._reader.error(self.line, cause, cure)

    def raw(self, name: str) -> str:
        """The cell as it stands in the file."""
        place = self._places.get(name)
        return "" if place is None else self._cells[place]

    def optional_text(self, name: str) -> str | None:
        return self._reader.text(self.line, name, self.raw(name)) or None

    def optional_number(self, name: str) -> float | None:
        number = self._reader.number(self.line, name, self.raw(name))
        if math.isinf(number):
            raise self._reader.not_a_number(self.line, name, self.raw(name))
        return None if math.isnan(number) else number

    def optional_fixed(self, name: str, decimals: int) -> int | None:
        """The number times 10**decimals, exactly: 12 decimals turn seconds into picoseconds."""
        digits = self._reader.digits(self.line, name, self.raw(name))
        try:
            return parse_fixed(digits, decimals) if digits else None
        except ValueError:
            raise self._reader.not_a_number(self.line, name, self.raw(name)) from None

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

    def _present(self, name: str, value: Value | None) -> Value:
        if value is None:
            raise self._reader.no_value(self.line, name)
        return value
