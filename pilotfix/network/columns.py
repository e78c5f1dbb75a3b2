"""A block's measurements as columns of whole numbers: the digits that the log gives them.

That is a quarter of the size of maps of floats. The host need not round, and the decoder's types
do most of its checks. docs/live.md has the format.
"""

import math
import re
from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Annotated, Any, Protocol, TypeGuard

import msgspec
from msgspec import Meta

from pilotfix.core.records import Measurement
from pilotfix.files.measurement_columns import COLUMNS, LARGEST, TIME, Column, Exact, Real, Several

MOST_ROWS = 256
MOST_RIVALS = 16
PICOSECONDS = r"-?[0-9]{1,24}"
_MOST_DIGITS = 2**63 - 1
_LARGEST_NORM = 1e8  # of a cell's numbers, whose sum the log's reader then takes
_WITH_SIGMAS = {
    "azimuth": "sigma_azimuth",
    "coelevation": "sigma_coelevation",
    "toa_ps": "sigma_toa_s",
    "phase": "sigma_phase",
    "range_m": "sigma_range_m",
}

Coder = Callable[[Sequence[Any]], Sequence[Any]]


class _Coding(Protocol):
    """Between a column's values and its cells in a message. None is a missing one in both."""

    cell: Any  # the type that the decoder holds each to

    def cells(self, values: Sequence[Any]) -> list[Any]: ...

    def values(self, cells: Sequence[Any]) -> Sequence[Any]: ...


class _Whole:
    cell: Any = int

    def cells(self, values: Sequence[int | None]) -> list[int | None]:
        return [None if value is None else int(value) for value in values]

    def values(self, cells: Sequence[int | None]) -> Sequence[int | None]:
        return cells


class _Picoseconds:
    """As text after 106 days, when 64 bits no longer hold them."""

    cell: Any = int | Annotated[str, Meta(pattern=rf"^{PICOSECONDS}\Z")]

    def cells(self, values: Sequence[int | None]) -> list[int | str | None]:
        return [
            None if value is None else int(value) if abs(value) <= _MOST_DIGITS else str(value)
            for value in values
        ]

    def values(self, cells: Sequence[int | str | None]) -> list[int | None]:
        return [None if cell is None else int(cell) for cell in cells]


class _Fixed:
    """The number without its decimal point."""

    def __init__(self, column: Real, decimals: int) -> None:
        self._style, self._unit, self._scale = f"%{column.style}", column.unit, 10**decimals
        low, high = (int(limit) * self._scale for limit in column.limits)
        self.cell: Any = Annotated[int, Meta(ge=low, le=high)]

    def cells(self, values: Sequence[float | None]) -> list[int | None]:
        style, unit, largest = self._style, self._unit, LARGEST * self._unit
        return [
            int((style % (value / unit)).replace(".", ""))
            if value is not None and abs(value) <= largest
            else (_MOST_DIGITS if _is_given(value) else None)  # which can be sent, and is refused
            for value in values
        ]

    def values(self, cells: Sequence[int | None]) -> list[float | None]:
        scale, unit = self._scale, self._unit
        return [None if cell is None else cell / scale * unit for cell in cells]


class _Significant:
    """A pair (m, e) for m × 10^e."""

    def __init__(self, column: Real, digits: int) -> None:
        self._digits, self._unit = digits, column.unit
        least = int(column.field.startswith("sigma"))
        self.cell: Any = tuple[
            Annotated[int, Meta(ge=least, lt=10**digits)],
            Annotated[int, Meta(ge=-310, le=round(math.log10(LARGEST)) - digits)],
        ]

    def cells(self, values: Sequence[float | None]) -> list[tuple[int, int] | None]:
        return [self._cell(value) if _is_given(value) else None for value in values]

    def values(self, cells: Sequence[tuple[int, int] | None]) -> list[float | None]:
        unit = self._unit  # whole numbers divide to the float that the log's text reads as
        return [
            cell and (cell[0] / 10 ** -cell[1] if cell[1] < 0 else cell[0] * 10 ** cell[1]) * unit
            for cell in cells
        ]

    def _cell(self, value: float) -> tuple[int, int]:
        mantissa, exponent = f"{value / self._unit:.{self._digits - 1}e}".split("e")
        return int(mantissa.replace(".", "")), int(exponent) - self._digits + 1


class _Flat:
    """Numbers of one kind. Ports' values are most of a message, so theirs are looked up."""

    def __init__(self, column: Several) -> None:
        self._part, single = _coding(column.parts[0]), column.shape == "single"
        parts = (self._part.cell,) * len(column.parts) if single else (self._part.cell, ...)
        self.cell: Any = tuple[parts]  # type: ignore[valid-type]
        self._none = None if single else ()
        common = range(-1000, 1001)
        self._known = dict(zip(common, self._part.values(common), strict=True))

    def cells(self, values: Sequence[Sequence[float] | None]) -> list[list[int] | None]:
        return [self._part.cells(v) if v and _is_given(sum(v)) else None for v in values]

    def values(self, cells: Sequence[Sequence[int] | None]) -> list[tuple[float, ...] | None]:
        return [self._value(cell) if cell else self._none for cell in cells]

    def _value(self, cell: Sequence[int]) -> tuple[float, ...]:
        try:
            return tuple(itemgetter(*cell)(self._known))
        except (KeyError, TypeError):  # a rare number, or only one
            return tuple(self._part.values(cell))


class _Nested:
    """Groups of numbers, each of its own kind."""

    def __init__(self, column: Several) -> None:
        self._parts = [_coding(part) for part in column.parts]
        self.cell: Any = tuple[tuple[*(part.cell for part in self._parts)], ...]  # type: ignore[misc]

    def cells(self, values: Sequence[Sequence[Sequence[float]]]) -> list[object]:
        coders = [part.cells for part in self._parts]
        return [_each(coders, v) if v and _is_given(sum(chain(*v))) else None for v in values]

    def values(self, cells: Sequence[Sequence[Sequence[object]] | None]) -> list[object]:
        coders = [part.values for part in self._parts]
        return [_each(coders, cell) if cell else () for cell in cells]


def _each(coders: Sequence[Coder], groups: Sequence[Sequence[object]]) -> tuple[object, ...]:
    parts = (code(part) for code, part in zip(coders, zip(*groups, strict=True), strict=True))
    return tuple(zip(*parts, strict=True))


def _is_given(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def _coding(column: Column) -> _Coding:
    if isinstance(column, Exact):
        return _Picoseconds() if column.field.endswith("_ps") else _Whole()
    if isinstance(column, Real):
        return (_Fixed if column.style.endswith("f") else _Significant)(
            column, int(column.style[1:-1])
        )
    return _Nested(column) if column.shape == "nested" else _Flat(column)


_CODINGS = {column.field: _coding(column) for column in (TIME, *COLUMNS.values())}
_values_of = attrgetter(*_CODINGS)
_Table = msgspec.defstruct(
    "_Table",
    [
        ("user", Annotated[list[str], Meta(max_length=MOST_ROWS)]),
        ("time_ps", list[_Picoseconds.cell]),
        *(
            (field, list[coding.cell | None] | None, None)  # type: ignore[name-defined]
            for field, coding in _CODINGS.items()
            if field != "time_ps"
        ),
    ],
    array_like=True,
    gc=False,
)
_decoder = msgspec.msgpack.Decoder(_Table)


def pack(measurements: Sequence[Measurement]) -> list[list[object] | None]:
    """The users, the times, and then the log's columns; None for one that is empty."""
    by_field = zip(*map(_values_of, measurements), strict=True)
    columns: list[list[object] | None] = [[each.user for each in measurements]]
    for coding, values in zip(_CODINGS.values(), by_field, strict=True):
        cells = [] if values.count(None) == len(values) else coding.cells(values)
        columns.append(cells if cells.count(None) < len(cells) else None)
    return columns


def unpack(node: str, data: msgspec.Raw) -> tuple[list[Measurement], list[str]]:
    """The fit measurements, as logged, and what is wrong with each of the others.

    Raises msgspec's errors, ValueError or TypeError if there are no columns to speak of.
    """
    try:
        return _measurements(node, _decoder.decode(data)), []
    except (msgspec.ValidationError, ValueError):
        columns = msgspec.msgpack.decode(data, type=list[list[object] | None])
        lengths = {len(column) for column in columns if column is not None}
        if len(lengths) != 1 or not 0 < min(lengths) <= MOST_ROWS:
            raise ValueError(f"its columns are not of one length up to {MOST_ROWS}") from None
    fit, faults = [], []
    for row in range(min(lengths)):  # so that one user's fault costs the others nothing
        try:
            alone = [column and column[row : row + 1] for column in columns]
            fit += _measurements(node, msgspec.convert(alone, _Table))
        except (msgspec.ValidationError, ValueError) as error:
            faults.append(_named(str(error)))
    return fit, faults


def check_measurement(measurement: Measurement) -> None:
    """Raises ValueError unless its values, each sound alone, also make sense together."""
    for value, sigma in _WITH_SIGMAS.items():
        if getattr(measurement, value) is not None and getattr(measurement, sigma) is None:
            raise ValueError(f"{value} has no sigma")
    if not 0 <= (measurement.los_probability or 0) <= 1:
        raise ValueError("los_probability is not between 0 and 1")
    if measurement.array_axis is not None and abs(math.hypot(*measurement.array_axis) - 1) > 0.01:
        raise ValueError("array_axis is not a unit vector")
    rivals = measurement.rivals
    if rivals and (len(rivals) > MOST_RIVALS or any(rival[2] < 0 for rival in rivals)):
        raise ValueError(f"rivals are more than {MOST_RIVALS}, or a likelihood is negative")
    if len(measurement.port_values) % 2:
        raise ValueError("port_values are not pairs of real and imaginary parts")
    if math.hypot(*measurement.port_values, *chain(*rivals)) > _LARGEST_NORM:
        raise ValueError("port_values or rivals are too large")


def _measurements(node: str, table: msgspec.Struct) -> list[Measurement]:
    users, *columns = msgspec.structs.astuple(table)
    given = {
        field: coding.values(cells)
        for (field, coding), cells in zip(_CODINGS.items(), columns, strict=True)
        if cells is not None
    }
    fields = ("node", "user", *given)
    rows = zip([node] * len(users), users, *given.values(), strict=True)
    # This makes a frozen record several times faster than its own `__init__` does.
    measurements = msgspec.convert(
        [dict(zip(fields, row, strict=True)) for row in rows], list[Measurement]
    )
    for measurement in measurements:
        check_measurement(measurement)
    return measurements


def _named(error: str) -> str:
    """The decoder tells a column by its number."""
    fields = ("user", *_CODINGS)
    return re.sub(r" - at `\$\[(\d+)\].*", lambda at: f" in {fields[int(at[1])]}", error)
