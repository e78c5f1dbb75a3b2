"""The result files: measurements, track, clocks, nodes, residuals and events (docs/files.md)."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, cycle
from operator import attrgetter, mul, truediv
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import PS_PER_NS, PS_PER_S, format_fixed
from pilotfix.files.tables.table import Row, Table
from pilotfix.files.text import quoted

if TYPE_CHECKING:
    from pilotfix.session import Session

Record = TypeVar("Record")

_LATEST_TIME_S = 9 * 10**9  # nanoseconds still fit in 64 bits


@dataclass(frozen=True)
class _Exact:
    """A column of whole numbers, written with a decimal point so that no digit is lost."""

    field: str
    decimals: int

    def text(self, value: int) -> str:
        return format_fixed(value, self.decimals) if self.decimals else str(value)

    def rounded(self, value: int) -> int:
        return int(value)

    def read(self, row: Row, name: str) -> int | None:
        return row.optional_fixed(name, self.decimals)


@dataclass(frozen=True)
class _Real:
    """A column of real numbers. `unit` is the column's unit in SI units or radians."""

    field: str
    style: str
    unit: float = 1.0
    limits: tuple[float, float] = (-1e12, 1e12)

    def text(self, value: float) -> str:
        return format(value / self.unit, self.style) if math.isfinite(value) else ""

    def rounded(self, value: float) -> float | None:
        number = float(format(value / self.unit, self.style))
        return number * self.unit if math.isfinite(number) else None

    def read(self, row: Row, name: str) -> float | None:
        number = row.optional_number(name)
        low, high = self.limits
        if number is not None and not low <= number <= high:
            raise row.error(f"{name} is {number:g}.", f"Give a value from {low:g} to {high:g}.")
        return None if number is None else number * self.unit


@dataclass(frozen=True)
class _List:
    """A column of groups of numbers, with spaces between all of them."""

    field: str
    styles: tuple[str, ...]  # of each number in a group
    units: tuple[float, ...]
    shape: Literal["single", "flat", "nested"]
    cure: str

    def text(self, value: tuple[Any, ...]) -> str:
        numbers = [*chain(*value)] if self.shape == "nested" else value
        if not math.isfinite(sum(numbers)):
            return ""
        styles = " ".join(self.styles * (len(numbers) // len(self.styles)))
        return styles % tuple(map(truediv, numbers, cycle(self.units)))

    def rounded(self, value: tuple[Any, ...]) -> tuple[Any, ...] | None:
        return self._value(text) if (text := self.text(value)) else None

    def _value(self, text: str) -> tuple[Any, ...]:
        numbers, size = (
            tuple(map(mul, map(float, text.split()), cycle(self.units))),
            len(self.units),
        )
        whole = len(numbers) == size if self.shape == "single" else len(numbers) % size == 0
        if not (whole and sum(map(abs, numbers)) < 1e12):
            raise ValueError(text)
        if self.shape == "nested":
            return tuple(numbers[first : first + size] for first in range(0, len(numbers), size))
        return numbers

    def read(self, row: Row, name: str) -> tuple[Any, ...] | None:
        if not (text := row.raw(name).strip()):
            return None
        try:
            return self._value(text)
        except ValueError:
            raise row.error(f"{name} is {quoted(text)}.", self.cure) from None


_Column = _Exact | _Real | _List
_DEGREE = math.pi / 180
_POSITIVE = (0.0, math.inf)
_NUMBERS: dict[str, _Column] = {
    "azimuth_deg": _Real("azimuth", ".5f", _DEGREE),
    "sigma_azimuth_deg": _Real("sigma_azimuth", ".4g", _DEGREE, _POSITIVE),
    "coelevation_deg": _Real("coelevation", ".5f", _DEGREE, (0, 180)),
    "sigma_coelevation_deg": _Real("sigma_coelevation", ".4g", _DEGREE, _POSITIVE),
    "toa_ns": _Exact("toa_ps", 3),
    "sigma_toa_ns": _Real("sigma_toa_s", ".4g", 1e-9, _POSITIVE),
    "epoch": _Exact("epoch", 0),
    "host_time_s": _Exact("host_time_ns", 9),
    "frequency_offset_hz": _Real("frequency_offset_hz", ".2f"),
    "sigma_frequency_offset_hz": _Real("sigma_frequency_offset_hz", ".4g", 1.0, _POSITIVE),
    "los_probability": _Real("los_probability", ".4f", 1.0, (0, 1)),
    "snr_db": _Real("snr_db", ".1f"),
    "rice_db": _Real("rice_db", ".1f"),
    "paths": _Exact("paths", 0),
    "array_azimuth_deg": _Real("array_azimuth", ".4f", _DEGREE),
    "sigma_array_azimuth_deg": _Real("sigma_array_azimuth", ".4g", _DEGREE, _POSITIVE),
    "array_coelevation_deg": _Real("array_coelevation", ".4f", _DEGREE, (0, 180)),
    "sigma_array_coelevation_deg": _Real("sigma_array_coelevation", ".4g", _DEGREE, _POSITIVE),
    "array_axis": _List("array_axis", ("%.4f",) * 3, (1.0,) * 3, "single", "Write x y z."),
    "sigma_cone_deg": _Real("sigma_cone", ".4g", _DEGREE, _POSITIVE),
    "rival_bearings": _List(
        "rivals",
        ("%.3f", "%.3f", "%.3g"),
        (_DEGREE, _DEGREE, 1.0),
        "nested",
        "Write each rival's azimuth, co-elevation and likelihood, with spaces between.",
    ),
    "carrier_phase_deg": _Real("phase", ".2f", _DEGREE),
    "sigma_carrier_phase_deg": _Real("sigma_phase", ".3g", _DEGREE, _POSITIVE),
    "phase_arc": _Exact("arc", 0),
    "port_values": _List(
        "port_values",
        ("%.3f", "%.3f"),
        (1.0, 1.0),
        "flat",
        "Write each port's real and imaginary part, with spaces between.",
    ),
    "range_m": _Real("range_m", ".4f"),
    "sigma_range_m": _Real("sigma_range_m", ".4g", 1.0, _POSITIVE),
}
_MEASURED = "azimuth_deg", "coelevation_deg", "toa_ns", "range_m", "carrier_phase_deg"


_values_of = attrgetter(*(column.field for column in _NUMBERS.values()))


def as_logged(measurement: Measurement) -> Measurement:
    """The measurement exactly as it reads back from a log, so that `fuse` repeats a replay."""
    fields: dict[str, Any] = {
        column.field: rounded
        for column, value in zip(_NUMBERS.values(), _values_of(measurement), strict=True)
        if value is not None and (rounded := column.rounded(value)) is not None
    }
    return Measurement(
        time_ps=measurement.time_ps, node=measurement.node, user=measurement.user, **fields
    )


def read_measurements(path: Path, session: Session | None = None) -> Iterator[Measurement]:
    """A log's rows in file order, without a cut-off last one. A session checks the names."""
    table = Table(path, ["time_s", "node", "user"], list(_NUMBERS), may_be_cut=True)
    table.refuse_misspelt_columns()
    if not {*_MEASURED, "array_azimuth_deg"} & set(table.columns):
        cause = f"there is no {', '.join(_MEASURED[:-1])} or {_MEASURED[-1]} column."
        raise PilotfixError(path, cause, "Name the columns so, with the values in those units.")
    present = [(name, column) for name, column in _NUMBERS.items() if name in table.columns]
    for row in table:
        fields: dict[str, Any] = {
            column.field: value
            for name, column in present
            if (value := column.read(row, name)) is not None
        }
        measurement = Measurement(
            time_ps=row.fixed("time_s", 12), node=row.text("node"), user=row.text("user"), **fields
        )
        if abs(measurement.order_ns) * PS_PER_NS > _LATEST_TIME_S * PS_PER_S:
            raise row.error("this time is centuries from zero.", "Give times in seconds.")
        if session is not None:
            _check_names(row, measurement, session)
        yield measurement


def _check_names(row: Row, measurement: Measurement, session: Session) -> None:
    for kind, name, known in (
        ("node", measurement.node, session.nodes),
        ("user", measurement.user, session.users),
    ):
        if name not in known:
            raise row.error(f"{session.place} has no {kind} {quoted(name)}.", suggest(name, known))


def _measurement_row(measurement: Measurement) -> list[str]:
    names = [format_fixed(measurement.time_ps, 12), measurement.node, measurement.user]
    cells = zip(_NUMBERS.values(), _values_of(measurement), strict=True)
    return names + ["" if value is None else column.text(value) for column, value in cells]


def _seconds(time_ps: int) -> str:
    return format_fixed((time_ps + PS_PER_NS // 2) // PS_PER_NS, 9)


def _fix_row(fix: Fix) -> list[str]:
    return [
        _seconds(fix.time_ps),
        fix.user,
        *(f"{metres:.4f}" for metres in fix.position_m),
        *(f"{metres:.4g}" for metres in fix.sigma_m[:2]),
        "" if fix.clock_offset_ps is None else format_fixed(fix.clock_offset_ps, 3),
        "" if fix.sigma_clock_s is None else f"{fix.sigma_clock_s * 1e9:.4g}",
        f"{fix.sigma_m[2]:.4g}",
        f"{fix.correlation_xy:.6f}",
        *(f"{speed:.3f}" for speed in fix.velocity_m_s),
        str(fix.nodes),
        *(_correlation_with_z(fix, axis) for axis in (0, 1)),
        "" if fix.host_time_ns is None else format_fixed(fix.host_time_ns, 9),
        "" if fix.sigma_host_time_s is None else f"{fix.sigma_host_time_s:.3g}",
    ]


def _correlation_with_z(fix: Fix, axis: int) -> str:
    if (covariance := fix.covariance_m2) is None:
        return ""
    product = covariance[axis][axis] * covariance[2][2]
    return f"{covariance[axis][2] / math.sqrt(product) if product > 0 else 0:z.6f}"


def _clock_row(clock: ClockOffset) -> list[str]:
    return [
        _seconds(clock.time_ps),
        clock.node,
        format_fixed(clock.offset_ps, 3),
        f"{clock.sigma_s * 1e9:.4g}",
        "" if clock.skew is None else f"{clock.skew * 1e6:.6f}",
    ]


def _pose_row(pose: Pose) -> list[str]:
    return [
        pose.node,
        *(f"{metres:.4f}" for metres in pose.position_m),
        *(f"{math.degrees(angle):.4f}" for angle in pose.orientation),
        *(f"{metres:.4g}" for metres in pose.sigma_position_m),
        *(f"{math.degrees(angle):.4g}" for angle in pose.sigma_orientation),
    ]


def _residual_row(residual: Residual) -> list[str]:
    values = (residual.azimuth, residual.coelevation, residual.delay_s, residual.phase)
    return [
        _seconds(residual.time_ps),
        residual.node,
        residual.user,
        f"{math.degrees(residual.bearing):.2f}",
        f"{residual.direct:.3f}",
        *(
            "" if value is None else f"{value / unit:.4g}"
            for value, unit in zip(values, (_DEGREE, _DEGREE, 1e-9, _DEGREE), strict=True)
        ),
    ]


def _event_row(timed: tuple[int | None, Event]) -> list[str]:
    time_ps, event = timed
    # A spreadsheet would run a cell that begins like a formula.
    texts = [
        f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
        for text in (event.source, event.kind, " ".join(event.text.split()))
    ]
    return ["" if time_ps is None else _seconds(time_ps), *texts, event.severity]


@dataclass(frozen=True)
class Log(Generic[Record]):
    """One kind of result file."""

    name: str
    header: str
    row: Callable[[Record], list[str]]


MEASUREMENTS = Log("measurements.csv", ",".join(["time_s,node,user", *_NUMBERS]), _measurement_row)
TRACK = Log(
    "track.csv",
    "time_s,user,x_m,y_m,z_m,sigma_x_m,sigma_y_m,clock_offset_ns,sigma_clock_ns,sigma_z_m,"
    "correlation_xy,vx_m_s,vy_m_s,vz_m_s,nodes,correlation_xz,correlation_yz,"
    "host_time_s,sigma_host_time_s",
    _fix_row,
)
CLOCKS = Log("clocks.csv", "time_s,node,offset_ns,sigma_ns,skew_ppm", _clock_row)
NODES = Log(
    "nodes.csv",
    "node,x_m,y_m,z_m,yaw_deg,pitch_deg,roll_deg,sigma_x_m,sigma_y_m,sigma_z_m,"
    "sigma_yaw_deg,sigma_pitch_deg,sigma_roll_deg",
    _pose_row,
)
RESIDUALS = Log(
    "residuals.csv",
    "time_s,node,user,bearing_deg,direct_probability,azimuth_deg,coelevation_deg,toa_ns,phase_deg",
    _residual_row,
)
EVENTS = Log("events.csv", "time_s,source,kind,text,severity", _event_row)


class LogWriter(Generic[Record]):
    """Writes one log, replacing the file. The file holds whole rows only, even on a full disk.

    Rows that could not be written are dropped with an OSError, and later ones are tried afresh.
    """

    def __init__(self, path: Path, log: Log[Record]) -> None:
        self.path = path
        self._row = log.row
        self._file = path.open("wb", buffering=0)
        self._header = f"{log.header}\n"
        self._waiting = io.StringIO()
        self._writer = csv.writer(self._waiting, lineterminator="\n")

    def write(self, record: Record) -> None:
        self._writer.writerow(self._row(record))
        if self._waiting.tell() > 2**16:
            self.flush()

    def flush(self) -> None:
        """Hand the waiting rows to the operating system, where they outlive this process."""
        rest = (self._header + self._waiting.getvalue()).encode()
        self._waiting.seek(0)
        self._waiting.truncate()
        whole = self._file.tell()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            if self._file.tell() != whole:
                self._file.truncate(self._file.seek(whole))
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        self._header = ""

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
