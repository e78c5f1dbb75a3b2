"""The columns of measurements.csv, whose digits are all that is ever fused of a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, cycle
from operator import attrgetter, itemgetter, mul, truediv
from typing import Any, Literal

from pilotfix.core.records import Measurement
from pilotfix.core.time import format_fixed
from pilotfix.files.tables.table import Row
from pilotfix.files.text import quoted

DEGREE = math.pi / 180
LARGEST = 1e12  # far beyond any real figure, and safe to square
_POSITIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Exact:
    """A column of whole numbers, written with a decimal point so that no digit is lost."""

    field: str
    decimals: int

    def texts(self, values: Sequence[int | None]) -> list[str]:
        if not (decimals := self.decimals):
            return ["" if value is None else str(value) for value in values]
        whole = 10**decimals  # from here on, the point only has to be put between the digits
        return [
            f"{(digits := str(value))[:-decimals]}.{digits[-decimals:]}"
            if value is not None and abs(value) >= whole
            else ("" if value is None else format_fixed(value, decimals))
            for value in values
        ]

    def rounded(self, value: int) -> int:
        return int(value)

    def read(self, row: Row, name: str) -> int | None:
        return row.optional_fixed(name, self.decimals)


@dataclass(frozen=True)
class Real:
    """A column of real numbers. `unit` is the column's unit in SI units or radians."""

    field: str
    style: str
    unit: float = 1.0
    limits: tuple[float, float] = (-LARGEST, LARGEST)

    def texts(self, values: Sequence[float | None]) -> list[str]:
        unit, style, finite = self.unit, f"z{self.style}", math.isfinite
        return [
            f"{value / unit:{style}}" if value is not None and finite(value) else ""
            for value in values
        ]

    def rounded(self, value: float) -> float | None:
        number = float(f"{value / self.unit:z{self.style}}")
        return number * self.unit if math.isfinite(number) else None

    def read(self, row: Row, name: str) -> float | None:
        number = row.optional_number(name)
        low, high = self.limits
        if number is not None and not low <= number <= high:
            raise row.error(f"{name} is {number:g}.", f"Give a value from {low:g} to {high:g}.")
        return None if number is None else number * self.unit


@dataclass(frozen=True)
class Several:
    """A column of groups of numbers, with spaces between all of them."""

    field: str
    parts: tuple[Real, ...]  # of a group
    shape: Literal["single", "flat", "nested"]  # one group, or many in one tuple or in their own
    cure: str

    def texts(self, values: Sequence[tuple[Any, ...] | None]) -> list[str]:
        return [self._text(value) if value else "" for value in values]

    def rounded(self, value: tuple[Any, ...]) -> tuple[Any, ...] | None:
        return self._value(text) if value and (text := self._text(value)) else None

    def read(self, row: Row, name: str) -> tuple[Any, ...] | None:
        if not (text := row.raw(name).strip()):
            return None
        try:
            return self._value(text)
        except ValueError:
            raise row.error(f"{name} is {quoted(text)}.", self.cure) from None

    @cached_property
    def _units(self) -> list[float]:
        return [part.unit for part in self.parts]

    @cached_property
    def _styles(self) -> list[str]:
        return [f"z{part.style}" for part in self.parts]

    @cached_property
    def _known(self) -> dict[float, str]:
        """Ports' values are most of a row's numbers, and once rounded they are thousandths."""
        values = [count / 1000 for count in range(-1000, 1001)]
        return dict(zip(values, self.parts[0].texts(values), strict=True))

    def _text(self, value: tuple[Any, ...]) -> str:
        if self.shape == "flat" and len(value) > 1:
            try:
                return " ".join(itemgetter(*value)(self._known))
            except KeyError:
                pass
        numbers = [*chain(*value)] if self.shape == "nested" else value
        if not math.isfinite(sum(numbers)):
            return ""
        return " ".join(map(format, map(truediv, numbers, cycle(self._units)), cycle(self._styles)))

    def _value(self, text: str) -> tuple[Any, ...]:
        numbers = tuple(map(mul, map(float, text.split()), cycle(self._units)))
        size = len(self.parts)
        whole = len(numbers) == size if self.shape == "single" else len(numbers) % size == 0
        if not (whole and sum(map(abs, numbers)) < LARGEST):
            raise ValueError(text)
        if self.shape == "nested":
            return tuple(numbers[first : first + size] for first in range(0, len(numbers), size))
        return numbers


Column = Exact | Real | Several
TIME = Exact("time_ps", 12)
# Messages hold these in the same order, so a new one goes last.
COLUMNS: dict[str, Column] = {
    "azimuth_deg": Real("azimuth", ".5f", DEGREE),
    "sigma_azimuth_deg": Real("sigma_azimuth", ".4g", DEGREE, _POSITIVE),
    "coelevation_deg": Real("coelevation", ".5f", DEGREE, (0, 180)),
    "sigma_coelevation_deg": Real("sigma_coelevation", ".4g", DEGREE, _POSITIVE),
    "toa_ns": Exact("toa_ps", 3),
    "sigma_toa_ns": Real("sigma_toa_s", ".4g", 1e-9, _POSITIVE),
    "epoch": Exact("epoch", 0),
    "host_time_s": Exact("host_time_ns", 9),
    "frequency_offset_hz": Real("frequency_offset_hz", ".2f"),
    "sigma_frequency_offset_hz": Real("sigma_frequency_offset_hz", ".4g", 1.0, _POSITIVE),
    "los_probability": Real("los_probability", ".4f", 1.0, (0, 1)),
    "snr_db": Real("snr_db", ".1f"),
    "rice_db": Real("rice_db", ".1f"),
    "paths": Exact("paths", 0),
    "array_azimuth_deg": Real("array_azimuth", ".4f", DEGREE),
    "sigma_array_azimuth_deg": Real("sigma_array_azimuth", ".4g", DEGREE, _POSITIVE),
    "array_coelevation_deg": Real("array_coelevation", ".4f", DEGREE, (0, 180)),
    "sigma_array_coelevation_deg": Real("sigma_array_coelevation", ".4g", DEGREE, _POSITIVE),
    "array_axis": Several("array_axis", (Real("", ".4f"),) * 3, "single", "Write x y z."),
    "sigma_cone_deg": Real("sigma_cone", ".4g", DEGREE, _POSITIVE),
    "rival_bearings": Several(
        "rivals",
        (Real("", ".3f", DEGREE), Real("", ".3f", DEGREE), Real("", ".3g", 1.0, _POSITIVE)),
        "nested",
        "Write each rival's azimuth, co-elevation and likelihood, with spaces between.",
    ),
    "carrier_phase_deg": Real("phase", ".2f", DEGREE),
    "sigma_carrier_phase_deg": Real("sigma_phase", ".3g", DEGREE, _POSITIVE),
    "phase_arc": Exact("arc", 0),
    "port_values": Several(
        "port_values",
        (Real("", ".3f"),) * 2,
        "flat",
        "Write each port's real and imaginary part, with spaces between.",
    ),
    "range_m": Real("range_m", ".4f"),
    "sigma_range_m": Real("sigma_range_m", ".4g", 1.0, _POSITIVE),
}
values_of = attrgetter(*(column.field for column in COLUMNS.values()))


def as_logged(measurement: Measurement) -> Measurement:
    """The measurement exactly as it reads back from a log, so that `fuse` repeats a replay."""
    fields: dict[str, Any] = {
        column.field: rounded
        for column, value in zip(COLUMNS.values(), values_of(measurement), strict=True)
        if value is not None and (rounded := column.rounded(value)) is not None
    }
    return Measurement(
        time_ps=measurement.time_ps, node=measurement.node, user=measurement.user, **fields
    )
