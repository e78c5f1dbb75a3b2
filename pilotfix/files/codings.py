"""Between a column's values, the whole numbers that are its digits, and its text in the log."""

import math
from collections.abc import Sequence
from itertools import chain
from operator import call
from typing import Any, Protocol, TypeGuard

from pilotfix.files.measurement_columns import COLUMNS, LARGEST, TIME, Column, Exact, Real, Several

MOST_DIGITS = 2**63 - 1


class Coding(Protocol):
    """Between the values of one column, their cells and their text."""

    def cell(self, value: Any) -> Any:
        """None if the value is not finite."""

    def value(self, cell: Any) -> Any: ...

    def texts(self, cells: Sequence[Any]) -> list[str]: ...


class Whole:
    """A count, or a time in its smallest unit."""

    def __init__(self, column: Exact) -> None:
        self.texts = column.texts
        self.cell = self.value = int


class Fixed:
    """The number without its decimal point."""

    def __init__(self, column: Real, decimals: int) -> None:
        self._style, self._unit, self._scale = f"%{column.style}", column.unit, int(10**decimals)
        self.limits = [int(limit) * self._scale for limit in column.limits]

    def cell(self, value: float) -> int | None:
        if abs(value) <= LARGEST * self._unit:
            return int((self._style % (value / self._unit)).replace(".", ""))
        return MOST_DIGITS if _is_given(value) else None  # which can be sent, and is refused

    def value(self, cell: int) -> float:
        return cell / self._scale * self._unit

    def texts(self, cells: Sequence[int | None]) -> list[str]:
        style, scale = self._style, self._scale
        return ["" if cell is None else style % (cell / scale) for cell in cells]


class Significant:
    """A pair (m, e) for m × 10^e. Whole numbers divide to the float that the text reads as."""

    def __init__(self, column: Real, digits: int) -> None:
        self.digits, self._unit, self._style = digits, column.unit, f"%{column.style}"
        self._scientific = f"%.{digits - 1}e"
        self.least = int(column.field.startswith("sigma"))

    def cell(self, value: float) -> tuple[int, int] | None:
        if not _is_given(number := value / self._unit):
            return None
        mantissa, exponent = (self._scientific % number).split("e")
        return int(mantissa.replace(".", "")), int(exponent) - self.digits + 1

    def value(self, cell: tuple[int, int]) -> float:
        mantissa, exponent = cell
        number: float = mantissa / 10**-exponent if exponent < 0 else mantissa * 10**exponent
        return number * self._unit

    def texts(self, cells: Sequence[tuple[int, int] | None]) -> list[str]:
        style = self._style
        return [
            style % (cell[0] / 10 ** -cell[1] if cell[1] < 0 else cell[0] * 10 ** cell[1])
            if cell
            else ""
            for cell in cells
        ]


class Flat:
    """Numbers of one kind. Ports' values are most of a row, so theirs are looked up."""

    def __init__(self, column: Several) -> None:
        self.part = _real(column.parts[0])
        self.length = len(column.parts) if column.shape == "single" else None
        common = range(-1000, 1001)
        self._values = dict(zip(common, map(self.part.value, common), strict=True))
        self._texts = dict(zip(common, self.part.texts(common), strict=True))

    def cell(self, value: Sequence[float]) -> tuple[Any, ...] | None:
        return tuple(map(self.part.cell, value)) if value and _is_given(sum(value)) else None

    def value(self, cell: Sequence[int]) -> tuple[float, ...]:
        try:
            return tuple(map(self._values.__getitem__, cell))
        except KeyError:
            return tuple(map(self.part.value, cell))

    def texts(self, cells: Sequence[Sequence[int] | None]) -> list[str]:
        return [self._text(cell) if cell else "" for cell in cells]

    def _text(self, cell: Sequence[int]) -> str:
        try:
            return " ".join(map(self._texts.__getitem__, cell))
        except KeyError:
            return " ".join(self.part.texts(cell))


class Nested:
    """Groups of numbers, each of its own kind."""

    def __init__(self, column: Several) -> None:
        self.parts = [_real(part) for part in column.parts]
        self._cells = [part.cell for part in self.parts]
        self._values = [part.value for part in self.parts]

    def cell(self, value: Sequence[Sequence[float]]) -> tuple[Any, ...] | None:
        if not (value and _is_given(sum(chain(*value)))):
            return None
        return tuple(tuple(map(call, self._cells, group)) for group in value)

    def value(self, cell: Sequence[Sequence[object]]) -> tuple[Any, ...]:
        return tuple(tuple(map(call, self._values, group)) for group in cell)

    def texts(self, cells: Sequence[Sequence[Sequence[object]] | None]) -> list[str]:
        return [self._text(cell) if cell else "" for cell in cells]

    def _text(self, groups: Sequence[Sequence[Any]]) -> str:
        by_part = zip(self.parts, zip(*groups, strict=True), strict=True)
        return " ".join(chain(*zip(*(part.texts(cells) for part, cells in by_part), strict=True)))


def _is_given(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def _real(column: Real) -> Any:
    return (Fixed if column.style.endswith("f") else Significant)(column, int(column.style[1:-1]))


def _coding(column: Column) -> Any:
    if isinstance(column, Exact):
        return Whole(column)
    if isinstance(column, Real):
        return _real(column)
    return Nested(column) if column.shape == "nested" else Flat(column)


CODINGS: dict[str, Coding] = {each.field: _coding(each) for each in (TIME, *COLUMNS.values())}
FIELDS = tuple(CODINGS)
