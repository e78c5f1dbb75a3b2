"""Measurements as whole numbers: the digits that the log gives them.

Nodes send these. The host checks, orders, logs and fuses them as they are. It makes a record only
where one is asked for, and that is the record that the log reads back as.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter, itemgetter
from typing import Any, cast

import msgspec
import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Measurement, Vector
from pilotfix.core.time import PS_PER_NS
from pilotfix.files.codings import CODINGS, FIELDS, Whole

LARGEST_ANGLE = 1e6  # in radians; anything beyond is no angle at all
_NAMED = ("node", "user", *FIELDS)
_values_of = attrgetter(*_NAMED)
_TO_CELLS: Sequence[Callable[[Any], object]] = (
    str,
    str,
    *(coding.cell for coding in CODINGS.values()),
)
_TO_VALUES: Sequence[Callable[[Any], object]] = (
    str,
    str,
    *(coding.value for coding in CODINGS.values()),
)


def _view(field: str) -> Any:
    index, coding = _NAMED.index(field), CODINGS.get(field)
    if coding is None or isinstance(coding, Whole):
        return property(itemgetter(index))
    missing = () if field == "rivals" else None
    return property(lambda cells: missing if cells[index] is None else coding.value(cells[index]))


class Digits(tuple[Any, ...]):
    """One measurement: its node, its user, and then a cell for each of FIELDS, or None.

    What is read of it one at a time has the name and the value that it has in the record.
    """

    __slots__ = ()
    node: str = _view("node")
    user: str = _view("user")
    time_ps: int = _view("time_ps")
    toa_ps: int | None = _view("toa_ps")
    epoch: int | None = _view("epoch")
    host_time_ns: int | None = _view("host_time_ns")
    azimuth: float | None = _view("azimuth")
    sigma_azimuth: float | None = _view("sigma_azimuth")
    array_azimuth: float | None = _view("array_azimuth")
    array_axis: Vector | None = _view("array_axis")
    rivals: tuple[Vector, ...] = _view("rivals")
    frequency_offset_hz: float | None = _view("frequency_offset_hz")
    sigma_frequency_offset_hz: float | None = _view("sigma_frequency_offset_hz")

    @property
    def order_ns(self) -> int:
        time_ns = self.host_time_ns
        return self.time_ps // PS_PER_NS if time_ns is None else time_ns


Entry = Measurement | Digits  # a measurement in either form


def digits_of(measurement: Measurement) -> Digits:
    pairs = zip(_TO_CELLS, _values_of(measurement), strict=True)
    return Digits([None if value is None else cell(value) for cell, value in pairs])


def measurement_of(digits: Digits) -> Measurement:
    named = zip(_NAMED, _TO_VALUES, digits, strict=True)
    fields = {name: value(cell) for name, value, cell in named if cell is not None}
    # This makes a frozen record several times faster than its own `__init__` does.
    return msgspec.convert(fields, Measurement)


def record_of(entry: Entry) -> Measurement:
    """As a filter gets it: without an angle that is none."""
    record = measurement_of(entry) if isinstance(entry, Digits) else entry
    if not abs(record.azimuth or 0.0) < LARGEST_ANGLE:
        record = replace(record, azimuth=None)
    if not abs(record.coelevation or 0.0) < LARGEST_ANGLE:
        record = replace(record, coelevation=None)
    return record


def numbers_of(entries: Sequence[Entry], fields: Sequence[str]) -> Floats:
    """Two or more fields as columns (entries, fields). NaN is a missing value."""
    kinds, found = set(map(type, entries)), np.full((len(entries), len(fields)), math.nan)
    if are_digits := kinds == {Digits}:
        rows = map(itemgetter(*map(_NAMED.index, fields)), cast(Sequence[Digits], entries))
    else:
        rows = map(attrgetter(*fields), map(record_of, entries) if Digits in kinds else entries)
    for n, cells in enumerate(zip(*rows, strict=True)):
        if cells.count(None) < len(cells):
            found[:, n] = _values(fields[n], cells) if are_digits else cells
    return found


def _values(field: str, cells: Sequence[object]) -> list[float]:
    value = CODINGS[field].value
    return [math.nan if cell is None else value(cell) for cell in cells]
