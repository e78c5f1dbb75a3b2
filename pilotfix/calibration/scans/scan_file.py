"""Chamber scans as CSV, long or wide. docs/calibration-files.md lists the columns."""

import difflib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.scan import (
    POLARIZATIONS,
    Scan,
    choose_frequency,
    gather_scan,
    port_indices,
)
from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.files.tables.layout import column_name
from pilotfix.files.tables.table import Columns, Table, write_table
from pilotfix.files.text import quoted

HEADER = ("azimuth_deg", "coelevation_deg", "polarization", "port", "real", "imag", "frequency_hz")
COLUMNS = (*HEADER, "elevation_deg", "magnitude_db", "phase_deg")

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


def read_scan(
    path: str | Path, frequency_hz: float | None = None, headers: Mapping[str, str] | None = None
) -> Scan:
    """Read a scan, at `frequency_hz` if it has several.

    `headers` gives the file's own header for any of `COLUMNS` that it calls otherwise.
    """
    name = {column: column_name((headers or {}).get(column, column)) for column in COLUMNS}
    required = [name[column] for column in dict.fromkeys(["azimuth_deg", *(headers or ())])]
    table = Table(Path(path), required, [n for n in name.values() if n not in required])
    is_long = name["port"] in table.columns
    parts = _long_parts(table, name) if is_long else _wide_parts(table)
    numbers = [
        name[column]
        for column in ("azimuth_deg", "coelevation_deg", "elevation_deg", "frequency_hz", "port")
        if name[column] in table.columns
    ]
    _refuse_unclear_columns(table, name)
    columns = table.read_columns([*numbers, *parts.values()], [name["polarization"]])

    if np.isfinite(columns.arrays.get(name["frequency_hz"], np.nan)).any():
        table.require_finite(columns, name["frequency_hz"])
        frequency_hz = choose_frequency(columns[name["frequency_hz"]], frequency_hz, path)
        kept = columns[name["frequency_hz"]] == frequency_hz
        columns = Columns(columns.lines[kept], {n: a[kept] for n, a in columns.arrays.items()})
    table.require_finite(columns, *(n for n in numbers if n != name["frequency_hz"]))
    elevation = columns.arrays.get(name["elevation_deg"], np.zeros(len(columns)))
    directions = np.c_[
        columns[name["azimuth_deg"]],
        columns.arrays.get(name["coelevation_deg"], 90 - elevation),
        _polarizations(table, columns, name["polarization"]),
    ]
    labels = sorted({port for port, _ in parts})
    values = np.stack([_values(columns, parts, port) for port in labels], axis=1)
    if is_long:
        return gather_scan(directions, columns[name["port"]], values[:, 0], frequency_hz, str(path))
    port_indices(labels, path)
    azimuth, coelevation, polarization = directions.T
    return Scan.from_degrees(azimuth, coelevation, polarization, values, frequency_hz, str(path))


def write_scan(scan: Scan, path: Path) -> None:
    write_table(path, HEADER, scan_rows(scan))


def scan_rows(scan: Scan) -> Iterator[tuple[object, ...]]:
    """The cells under `HEADER`, one row for each port of each capture."""
    azimuth, coelevation = np.degrees([scan.azimuth, scan.coelevation]).round(8).tolist()
    for row, values in enumerate(scan.values):
        where = azimuth[row], coelevation[row], POLARIZATIONS[scan.polarization[row]]
        for port, value in enumerate(values):
            yield *where, port, f"{value.real:.9g}", f"{value.imag:.9g}", scan.carrier_hz


def _refuse_unclear_columns(table: Table, name: Mapping[str, str]) -> None:
    """Refuse a column that seems meant as a coordinate, but would be ignored."""
    for column in sorted(set(table.columns) - set(name.values())):
        for known, (pattern, cure) in _LOOK_ALIKES.items():
            is_given = any(name[each] in table.columns for each in known)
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
        "Call them real and imag, or magnitude_db and phase_deg.",
    )


def _wide_parts(table: Table) -> dict[tuple[int, str], str]:
    """The column for each port and part, from headers such as real_3, port3_db or Re(3)."""
    parts = {}
    for column in table.columns:
        if found := _PORT_NUMBER.search(column):
            rest = column_name(_PORT_NUMBER.sub("_", column, count=1))
            parts[int(found[1]), _PARTS.get(rest, rest)] = column
    parts = {key: column for key, column in parts.items() if any(key[1] in p for p in _PAIRS)}
    if not parts:
        raise PilotfixError(
            table.path,
            "there is no column port.",
            "Add it, or give each port two columns such as real_0 and imag_0.",
        )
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
