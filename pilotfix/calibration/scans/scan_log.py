"""The file of a scan that is under way. Each capture is on the disk before the table moves on."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.calibration.scans.positioners import Stop
from pilotfix.calibration.scans.scan_file import HEADER
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.files.output import claim_outputs, writing
from pilotfix.files.tables.table import Table

REFERENCE = "reference"

_HEADER_LINE = ",".join([*HEADER, "snr_db", "stop"]).encode() + b"\n"


@dataclass(frozen=True, eq=False)
class Capture:
    """What the ports heard at one stop."""

    label: str  # the planned stop, or REFERENCE
    stop: Stop  # as reached
    values: Complexes  # (ports,), NaN if nothing was heard
    snr_db: Floats  # (ports,), of each value


class ScanLog:
    """Goes on from what the file holds, unless `force` starts it anew."""

    def __init__(self, path: Path, ports: int, carrier_hz: float, force: bool) -> None:
        self.path, self._ports, self._carrier_hz = path, ports, carrier_hz
        self.captures: list[Capture] = []
        if path.is_file() and not force and self._is_ours():
            self._resume()
        else:
            claim_outputs([path], force)

    def append(self, capture: Capture) -> None:
        stop = capture.stop
        where = f"{stop.azimuth_deg:.10g},{stop.coelevation_deg:.10g},{stop.polarization}"
        rows = "".join(
            f"{where},{port},{value.real:.7g},{value.imag:.7g},{self._carrier_hz:.12g},"
            f"{snr_db:.1f},{capture.label}\n"
            for port, (value, snr_db) in enumerate(zip(capture.values, capture.snr_db, strict=True))
        )
        with writing(self.path), self.path.open("ab" if self.captures else "wb") as file:
            file.write(_HEADER_LINE * (not self.captures) + rows.encode())
            file.flush()
            os.fsync(file.fileno())
        self.captures.append(capture)

    def _is_ours(self) -> bool:
        with self.path.open("rb") as file:
            return _HEADER_LINE.startswith(file.readline(len(_HEADER_LINE)))

    def _resume(self) -> None:
        """Read the whole captures, and cut off what a kill or a full disk left of another."""
        lines = self.path.read_bytes().split(b"\n")[:-1]
        if len(lines) < 2:
            return
        rows = [row for row in Table(self.path, HEADER, may_be_cut=True) if row.line <= len(lines)]
        for number, row in enumerate(rows):
            same_carrier = abs(row.number("frequency_hz") / self._carrier_hz - 1) < 1e-9
            if not same_carrier or row.integer("port") != number % self._ports:
                raise row.error(
                    f"this is not a scan of {self._ports} ports at {self._carrier_hz:g} Hz.",
                    "Choose another --out, or add --force to start again.",
                )
        for start in range(0, len(rows) - self._ports + 1, self._ports):
            first, whole = rows[start], rows[start : start + self._ports]
            angles = first.number("azimuth_deg"), first.number("coelevation_deg")
            real, imag, snr_db = (
                np.array([row.optional_number(name) for row in whole], float)
                for name in ("real", "imag", "snr_db")
            )
            stop = Stop(*angles, first.text("polarization"))
            self.captures.append(Capture(first.text("stop"), stop, real + 1j * imag, snr_db))
        kept = rows[len(self.captures) * self._ports - 1].line if self.captures else 1
        os.truncate(self.path, sum(len(line) + 1 for line in lines[:kept]))
