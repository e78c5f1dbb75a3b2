"""Chamber scans as tables, long or wide. docs/calibration-files.md lists the columns."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.scan import (
    POLARIZATIONS,
    Scan,
    choose_frequency,
    gather_scan,
    port_indices,
)
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.files.tables.layout import column_name
from pilotfix.files.tables.table import Columns, Table, write_table
from pilotfix.files.text import quoted

HEADER = ("azimuth_deg", "coelevation_deg", "polarization", "port", "real", "imag", "frequency_hz")
COLUMNS = (*HEADER, "elevation_deg", "magnitude_db", "phase_deg")
COORDINATES = ("azimuth_deg", "coelevation_deg", "elevation_deg", "polarization", "port")

_LOOK_ALIKES = {
    ("coelevation_deg", "elevation_deg"): (
        r"(el|elev|(co_?)?elevation|theta|zenith)(_\w+)?",
        "Call it elevation_deg (up from the horizon) or coelevation_deg (down from +z).",
    ),
    ("polarization",): ("pol", "Call it polarization."),
    ("frequency_hz",): (r"freq\w*", "Call it frequency_hz, and give hertz."),
}
_PAIRS = (("real", "imag"), ("magnitude_db", "phase_deg"))
_PARTS = {"re": "real", "im": "imag", "db": "magnitude_db", "deg": "phase_deg"}
_PARTS |= {"mag_db": "magnitude_db", "gain_db": "magnitude_db"}
_PORT_NUMBER = re.compile(r"(?:^(?:port|ch|rx|p)|_port|_ch|_rx)?_?(\d+)")
POLARIZATION_NAMES = {"": 0, "v": 0, "vertical": 0, "theta": 0, "h": 1, "horizontal": 1, "phi": 1}


@dataclass(frozen=True, eq=False)
class ScanRows:
    """A table's rows, as they stand."""

    path: Path
    directions: Floats  # (rows, 3): azimuth and co-elevation in degrees, and polarisation
    ports: Floats | None  # (rows,), of a long table
    values: Complexes  # (rows, 1), or (rows, ports) of a wide table
    is_numbered: bool  # it says which port a value is of
    frequency_hz: float | None
    frequencies_hz: Floats | None = None  # (rows,), if the table has the column

    def at(self, frequency_hz: float | None) -> "ScanRows":
        """The rows at the frequency that the user means."""
        if self.frequencies_hz is None:
            return replace(self, frequency_hz=frequency_hz)
        frequency_hz = choose_frequency(self.frequencies_hz, frequency_hz, self.path)
        kept = self.frequencies_hz == frequency_hz
        ports = None if self.ports is None else self.ports[kept]
        rows = self.directions[kept], ports, self.values[kept]
        return ScanRows(self.path, *rows, self.is_numbered, frequency_hz)

    def scan(self) -> Scan:
        place = str(self.path)
        if self.ports is not None:
            values = self.values[:, 0]
            return gather_scan(self.directions, self.ports, values, self.frequency_hz, place)
        azimuth, coelevation, polarization = self.directions.T
        return Scan.from_degrees(
            azimuth, coelevation, polarization, self.values, self.frequency_hz, place
        )


def read_scan(path: str | Path, frequency_hz: float | None = None) -> Scan:
    """Read a scan, at `frequency_hz` if it has several."""
    return read_numbered(Path(path)).at(frequency_hz).scan()


def read_numbered(path: Path) -> ScanRows:
    """A scan's rows at all of its frequencies."""
    rows = _read_table(path, {}, {})
    if not rows.is_numbered:
        cure = "Add it. Or, if each port has a file, join them with `pilotfix calibrate import`."
        raise PilotfixError(path, "there is no column port.", cure)
    return rows


def read_rows(
    path: Path, frequency_hz: float | None, headers: Mapping[str, str], known: Mapping[str, float]
) -> ScanRows:
    """`headers` gives the file's own for the columns that it calls otherwise.

    `known` gives the coordinates that are the same in every row, and have no column.
    """
    return _read_table(path, headers, known).at(frequency_hz)


def _read_table(path: Path, headers: Mapping[str, str], known: Mapping[str, float]) -> ScanRows:
    name = {column: column_name(headers.get(column, column)) for column in (*COLUMNS, *headers)}
    required = [name[c] for c in dict.fromkeys(["azimuth_deg", *headers]) if c not in known]
    table = Table(path, required, [n for n in name.values() if n not in required])
    present = [c for c in (*COORDINATES, "frequency_hz") if name[c] in table.columns]
    if twice := {c.removeprefix("co") for c in present} & {c.removeprefix("co") for c in known}:
        cause = f"the {twice.pop()} is both in a column and in the file's name."
        raise PilotfixError(path, cause, "Leave it out of --names.")
    is_long = "port" in (*present, *known)
    parts = {} if is_long else _wide_parts(table, {name[column]: column for column in headers})
    is_numbered = is_long or bool(parts)
    parts = parts or _long_parts(table, name)
    numbers = [name[column] for column in present if column != "polarization"]
    _refuse_unclear_columns(table, name, known)
    columns = table.read_columns([*numbers, *parts.values()], [name["polarization"]])

    frequencies_hz = None
    if np.isfinite(columns.arrays.get(name["frequency_hz"], np.nan)).any():
        table.require_finite(columns, name["frequency_hz"])
        frequencies_hz = columns[name["frequency_hz"]]
    table.require_finite(columns, *(n for n in numbers if n != name["frequency_hz"]))
    given = {column: columns[name[column]] for column in present}
    given["polarization"] = _polarizations(table, columns, name["polarization"])
    given |= {column: np.full(len(columns), value) for column, value in known.items()}
    labels = sorted({port for port, _ in parts})
    port_indices(labels, path)
    values = np.stack([_values(columns, parts, port) for port in labels], axis=1)
    ports = given.get("port")
    return ScanRows(path, directions(given), ports, values, is_numbered, None, frequencies_hz)


def directions(coordinates: Mapping[str, Floats]) -> Floats:
    """Azimuth, co-elevation and polarisation, shape (values, 3), from named coordinates."""
    zero = np.zeros(len(coordinates["azimuth_deg"]))
    coelevation = coordinates.get("coelevation_deg", 90 - coordinates.get("elevation_deg", zero))
    polarization = coordinates.get("polarization", zero)
    return np.stack([coordinates["azimuth_deg"], coelevation, polarization], axis=1)


def write_scan(scan: Scan, path: Path) -> None:
    write_table(path, HEADER, scan_rows(scan))


def scan_rows(scan: Scan) -> Iterator[tuple[object, ...]]:
    """The cells under `HEADER`, one row for each port of each capture."""
    azimuth, coelevation = np.degrees([scan.azimuth, scan.coelevation]).round(8).tolist()
    for row, values in enumerate(scan.values):
        where = azimuth[row], coelevation[row], POLARIZATIONS[scan.polarization[row]]
        for port, value in enumerate(values):
            yield *where, port, f"{value.real:.9g}", f"{value.imag:.9g}", scan.carrier_hz


def _refuse_unclear_columns(table: Table, name: Mapping[str, str], given: Collection[str]) -> None:
    """Refuse a column that seems meant as a coordinate, but would be ignored."""
    for column in sorted(set(table.columns) - set(name.values())):
        for known, (pattern, cure) in _LOOK_ALIKES.items():
            is_given = any(name[each] in table.columns or each in given for each in known)
            is_misspelt = difflib.get_close_matches(column, known, cutoff=0.8)
            if not is_given and (is_misspelt or re.fullmatch(pattern, column)):
                raise PilotfixError(table.path, f"the column {column} would be ignored.", cure)


def _long_parts(table: Table, name: Mapping[str, str]) -> dict[tuple[int, str], str]:
    for pair in _PAIRS:
        if all(name[part] in table.columns for part in pair):
            return {(0, part): name[part] for part in pair}
    raise PilotfixError(
        table.path,
        "there are no columns for the values.",
        "Call them real and imag, or magnitude_db and phase_deg. With no column port, "
        "give each port two, such as real_0 and imag_0.",
    )


def wide_part(column: str) -> tuple[int, str] | None:
    """The port and the part that a name such as real_3, port3_db or re_3 stands for."""
    if not (found := _PORT_NUMBER.search(column)):
        return None
    rest = column_name(_PORT_NUMBER.sub("_", column, count=1))
    part = _PARTS.get(rest, rest)
    return (int(found[1]), part) if any(part in pair for pair in _PAIRS) else None


def _wide_parts(table: Table, meant: Mapping[str, str]) -> dict[tuple[int, str], str]:
    """The column for each port and part. `meant` gives our name for some of the file's."""
    columns = sorted(table.columns, key=meant.__contains__)  # what the user named comes last
    parts = {key: column for column in columns if (key := wide_part(meant.get(column, column)))}
    for port, _ in parts:
        if not any(all((port, part) in parts for part in pair) for pair in _PAIRS):
            raise PilotfixError(
                table.path,
                f"port {port} has only half of its columns.",
                f"Give real_{port} and imag_{port}, or magnitude_db_{port} and phase_deg_{port}.",
            )
    return parts


def _values(columns: Columns, parts: Mapping[tuple[int, str], str], port: int) -> Complexes:
    with np.errstate(invalid="ignore", over="ignore"):
        if (port, "real") in parts and (port, "imag") in parts:
            return np.asarray(columns[parts[port, "real"]] + 1j * columns[parts[port, "imag"]])
        level, phase = (columns[parts[port, part]] for part in _PAIRS[1])
        return np.asarray(10 ** (level / 20) * np.exp(1j * np.radians(phase)))


def _polarizations(table: Table, columns: Columns, column: str) -> Integers:
    names, first, which = np.unique(columns[column], return_index=True, return_inverse=True)
    for typed, line in zip(names, columns.lines[first], strict=True):
        if typed.lower() not in POLARIZATION_NAMES:
            raise table.error(line, f"the polarization is {quoted(typed)}.", "Write V or H.")
    return np.array([POLARIZATION_NAMES[typed.lower()] for typed in names])[which]
