"""The result files: measurements, track, clocks, nodes, residuals and events (docs/files.md)."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import PS_PER_NS, PS_PER_S, format_fixed
from pilotfix.files.codings import CODINGS
from pilotfix.files.digits import Digits
from pilotfix.files.measurement_columns import COLUMNS, DEGREE, TIME, values_of
from pilotfix.files.measurement_columns import as_logged as as_logged
from pilotfix.files.tables.table import Row, Table
from pilotfix.files.text import quoted

if TYPE_CHECKING:
    from pilotfix.session import Session

Record = TypeVar("Record")

_LATEST_TIME_S = 9 * 10**9  # nanoseconds still fit in 64 bits
_BATCH = 64  # records that are made into rows together: under a millisecond's work
_MEASURED = "azimuth_deg", "coelevation_deg", "toa_ns", "range_m", "carrier_phase_deg"
_names_of = attrgetter("time_ps", "node", "user")
_residual_of = attrgetter(
    "time_ps", "node", "user", "bearing", "direct", "azimuth", "coelevation", "delay_s", "phase"
)


def read_measurements(path: Path, session: Session | None = None) -> Iterator[Measurement]:
    """A log's rows in file order, without a cut-off last one. A session checks the names."""
    table = Table(path, ["time_s", "node", "user"], list(COLUMNS), may_be_cut=True)
    table.refuse_misspelt_columns()
    if not {*_MEASURED, "array_azimuth_deg"} & set(table.columns):
        cause = f"there is no {', '.join(_MEASURED[:-1])} or {_MEASURED[-1]} column."
        raise PilotfixError(path, cause, "Name the columns so, with the values in those units.")
    present = [(name, column) for name, column in COLUMNS.items() if name in table.columns]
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


def _measurement_lines(measurements: Sequence[Measurement]) -> str:
    times_ps, nodes, users = zip(*map(_names_of, measurements), strict=True)
    columns = zip(COLUMNS.values(), zip(*map(values_of, measurements), strict=True), strict=True)
    return _joined(times_ps, nodes, users, (column.texts(values) for column, values in columns))


def _digit_lines(rows: Sequence[Digits]) -> str:
    nodes, users, times_ps, *cells = zip(*rows, strict=True)
    columns = zip([*CODINGS.values()][1:], cells, strict=True)
    return _joined(times_ps, nodes, users, (coding.texts(cells) for coding, cells in columns))


def _joined(
    times_ps: Sequence[int], nodes: Sequence[str], users: Sequence[str], rest: Iterable[list[str]]
) -> str:
    """Lines from columns, with only the names looked at for what needs quotes."""
    rows = zip(TIME.texts(times_ps), map(_name_cells, nodes, users), *rest, strict=True)
    return "\n".join(map(",".join, rows)) + "\n"


@lru_cache(maxsize=2**16)
def _name_cells(node: str, user: str) -> str:
    return _lines(list, [(node, user)]).removesuffix("\n")


def _lines(row: Callable[[Record], list[str]], records: Sequence[Record]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(row, records))
    return text.getvalue()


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


def _residual_lines(residuals: Sequence[Residual]) -> str:
    """There is one for each measurement, so they too are made a column at a time."""
    times_ps, nodes, users, bearings, direct, *values = zip(
        *map(_residual_of, residuals), strict=True
    )
    seconds = {time_ps: _seconds(time_ps) for time_ps in set(times_ps)}
    columns = [
        map(seconds.__getitem__, times_ps),
        map(_name_cells, nodes, users),
        [f"{math.degrees(each):.2f}" for each in bearings],
        [f"{each:.3f}" for each in direct],
        *(
            ["" if each is None else f"{each / unit:.4g}" for each in column]
            for column, unit in zip(values, (DEGREE, DEGREE, 1e-9, DEGREE), strict=True)
        ),
    ]
    return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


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
    lines: Callable[[Sequence[Record]], str]


MEASUREMENTS = Log("measurements.csv", ",".join(["time_s,node,user", *COLUMNS]), _measurement_lines)
MEASUREMENT_DIGITS = Log(MEASUREMENTS.name, MEASUREMENTS.header, _digit_lines)
TRACK = Log(
    "track.csv",
    "time_s,user,x_m,y_m,z_m,sigma_x_m,sigma_y_m,clock_offset_ns,sigma_clock_ns,sigma_z_m,"
    "correlation_xy,vx_m_s,vy_m_s,vz_m_s,nodes,correlation_xz,correlation_yz,"
    "host_time_s,sigma_host_time_s",
    partial(_lines, _fix_row),
)
CLOCKS = Log("clocks.csv", "time_s,node,offset_ns,sigma_ns,skew_ppm", partial(_lines, _clock_row))
NODES = Log(
    "nodes.csv",
    "node,x_m,y_m,z_m,yaw_deg,pitch_deg,roll_deg,sigma_x_m,sigma_y_m,sigma_z_m,"
    "sigma_yaw_deg,sigma_pitch_deg,sigma_roll_deg",
    partial(_lines, _pose_row),
)
RESIDUALS = Log(
    "residuals.csv",
    "time_s,node,user,bearing_deg,direct_probability,azimuth_deg,coelevation_deg,toa_ns,phase_deg",
    _residual_lines,
)
EVENTS = Log("events.csv", "time_s,source,kind,text,severity", partial(_lines, _event_row))


class LogWriter(Generic[Record]):
    """Writes one log, replacing the file. The file holds whole rows only, even on a full disk.

    Rows that could not be written are dropped with an OSError, and later ones are tried afresh.
    """

    def __init__(self, path: Path, log: Log[Record]) -> None:
        self.path = path
        self._lines = log.lines
        self._records: list[Record] = []
        self._file = path.open("wb", buffering=0)
        self._header = f"{log.header}\n"
        self._waiting = io.StringIO()

    def write(self, record: Record) -> None:
        self._records.append(record)
        if len(self._records) >= _BATCH:
            self._make_rows()
            if self._waiting.tell() > 2**16:
                self.flush()

    def _make_rows(self) -> None:
        records, self._records = self._records, []
        if records:
            self._waiting.write(self._lines(records))

    def flush(self) -> None:
        """Hand the waiting rows to the operating system, where they outlive this process."""
        self._make_rows()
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
