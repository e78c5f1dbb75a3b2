"""A block's measurements as columns of their log's digits. docs/live.md has the format.

That is a quarter of the size of maps of floats. The host need not round, and the decoder's types
do nearly all of its checks.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Annotated, Any, NamedTuple, Self

import msgspec
from msgspec import Meta

from pilotfix.core.records import Measurement
from pilotfix.files.codings import CODINGS, FIELDS, MOST_DIGITS, Fixed, Flat, Nested, Significant
from pilotfix.files.digits import Digits, digits_of
from pilotfix.files.measurement_columns import LARGEST

MOST_ROWS = 256
MOST_RIVALS = 16
PICOSECONDS = r"-?[0-9]{1,24}"
WITH_SIGMAS = {
    "azimuth": "sigma_azimuth",
    "coelevation": "sigma_coelevation",
    "toa_ps": "sigma_toa_s",
    "phase": "sigma_phase",
    "range_m": "sigma_range_m",
}
# The log's reader takes a cell whose numbers add up to less than LARGEST.
_MOST_IN_A_CELL, _LARGEST_IN_A_CELL = 2**13, 10**8
_PAIRS = [(FIELDS.index(value), FIELDS.index(sigma)) for value, sigma in WITH_SIGMAS.items()]
_TIMES = [n for n, field in enumerate(FIELDS) if field.endswith("_ps")]
_AXIS, _PORTS = FIELDS.index("array_axis"), FIELDS.index("port_values")
_EMPTY = repeat(None)


class Columns(NamedTuple):
    users: list[str]
    cells: list[Any]  # for each of FIELDS: a list as long as `users`, or None if all are missing

    @classmethod
    def of(cls, measurements: Iterable[Measurement]) -> Self:
        return cls.of_rows(list(map(digits_of, measurements)))

    @classmethod
    def of_rows(cls, rows: Sequence[Digits]) -> Self:
        _, users, *columns = zip(*rows, strict=True) if rows else [()] * (2 + len(FIELDS))
        cells = [None if column.count(None) == len(rows) else list(column) for column in columns]
        return cls(list(users), cells)

    def rows(self, node: str) -> Iterator[Digits]:
        cells = [each or _EMPTY for each in self.cells]
        return map(Digits, zip(repeat(node), self.users, *cells, strict=False))


def _cell_type(coding: object, largest: float = LARGEST) -> Any:
    """What the decoder holds each cell of a column to."""
    if isinstance(coding, Fixed):
        low, high = (int(limit * largest / LARGEST) for limit in coding.limits)
        return Annotated[int, Meta(ge=low, le=high)]
    if isinstance(coding, Significant):
        return tuple[
            Annotated[int, Meta(ge=coding.least, lt=10**coding.digits)],
            Annotated[int, Meta(ge=-310, le=round(math.log10(largest)) - coding.digits)],
        ]
    if isinstance(coding, Flat):
        part = _cell_type(coding.part, _LARGEST_IN_A_CELL)
        length = Meta(min_length=coding.length or 0, max_length=coding.length or _MOST_IN_A_CELL)
        return Annotated[tuple[part, ...], length]  # type: ignore[valid-type]
    if isinstance(coding, Nested):
        group = tuple[*(_cell_type(part, 10 * _LARGEST_IN_A_CELL) for part in coding.parts)]  # type: ignore[misc, valid-type]
        return Annotated[tuple[group, ...], Meta(max_length=MOST_RIVALS)]  # type: ignore[valid-type]
    return int


# Picoseconds go as text after 106 days, when 64 bits no longer hold them.
_Picoseconds = int | Annotated[str, Meta(pattern=rf"^{PICOSECONDS}\Z")]
_CELLS = {f: _Picoseconds if f.endswith("_ps") else _cell_type(c) for f, c in CODINGS.items()}
_Table = msgspec.defstruct(
    "_Table",
    [
        ("user", Annotated[list[str], Meta(max_length=MOST_ROWS)]),
        ("time_ps", list[_Picoseconds]),
        *((field, list[_CELLS[field] | None] | None, None) for field in FIELDS[1:]),  # type: ignore[valid-type]
    ],
    array_like=True,
    gc=False,
)
_decoder = msgspec.msgpack.Decoder(_Table)


def pack(columns: Columns) -> list[object]:
    """The users, the times, and then the log's columns."""
    cells = columns.cells.copy()
    for n in _TIMES:
        cells[n] = cells[n] and [str(ps) if abs(ps or 0) > MOST_DIGITS else ps for ps in cells[n]]
    return [columns.users, *cells]


def unpack(data: msgspec.Raw) -> tuple[Columns, tuple[str, ...]]:
    """The fit measurements, and what is wrong with each of the others.

    Raises msgspec's errors, ValueError or TypeError if there are no columns to speak of.
    """
    try:
        return _checked(_decoder.decode(data)), ()
    except (msgspec.ValidationError, ValueError):
        columns = msgspec.msgpack.decode(data, type=list[list[object] | None])
        lengths = {len(column) for column in columns if column is not None}
        if len(lengths) != 1 or not 0 < min(lengths) <= MOST_ROWS:
            raise ValueError(f"its columns are not of one length up to {MOST_ROWS}") from None
    fit: list[Digits] = []
    faults = []
    for row in range(min(lengths)):  # so that one user's fault costs the others nothing
        try:
            alone = [column and column[row : row + 1] for column in columns]
            fit += _checked(msgspec.convert(alone, _Table)).rows("")
        except (msgspec.ValidationError, ValueError) as error:
            faults.append(_named(str(error)))
    return Columns.of_rows(fit), tuple(faults)


def _checked(table: msgspec.Struct) -> Columns:
    """Raises ValueError unless the cells, each sound alone, also make sense together."""
    users, *cells = msgspec.structs.astuple(table)
    if [] in cells or set(map(len, filter(None, cells))) != {len(users)}:
        raise ValueError("its columns are not of one length")
    for value, sigma in _PAIRS:
        values, sigmas = cells[value], cells[sigma]
        if values and (not sigmas or None in sigmas):
            pairs = zip(values, sigmas or _EMPTY, strict=False)
            if any(one is not None and other is None for one, other in pairs):
                raise ValueError(f"{FIELDS[value]} has no sigma")
    for axis in set(cells[_AXIS] or ()):
        if axis and abs(math.hypot(*CODINGS["array_axis"].value(axis)) - 1) > 0.01:
            raise ValueError("array_axis is not a unit vector")
    for ports in cells[_PORTS] or ():
        if ports and len(ports) % 2:
            raise ValueError("port_values are not pairs of real and imaginary parts")
    for n in _TIMES:
        if cells[n] and str in map(type, cells[n]):
            cells[n] = [None if cell is None else int(cell) for cell in cells[n]]
    return Columns(users, cells)


def _named(error: str) -> str:
    """The decoder tells a column by its number."""
    fields = ("user", *FIELDS)
    return re.sub(r" - at `\$\[(\d+)\].*", lambda at: f" in {fields[int(at[1])]}", error)
