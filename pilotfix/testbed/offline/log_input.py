"""Logs of measurements as a job's input: merged, sorted, and read as far as they can be."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Measurement
from pilotfix.files.logs import MEASUREMENTS, read_measurements
from pilotfix.files.text import open_text
from pilotfix.session import Session


class SortedLog:
    """Measurements in order of time. SQLite sorts them on disk, so memory stays flat."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # a temporary file that deletes itself
        self._database.execute("CREATE TABLE log (time_ns INTEGER, measurement BLOB)")

    def add(self, measurements: Iterator[Measurement]) -> None:
        rows = ((each.order_ns, msgspec.json.encode(each)) for each in measurements)
        self._database.executemany("INSERT INTO log VALUES (?, ?)", rows)

    def __len__(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM log").fetchone()[0])

    def __iter__(self) -> Iterator[Measurement]:
        decode = msgspec.json.Decoder(Measurement).decode
        rows = self._database.execute("SELECT measurement FROM log ORDER BY time_ns, rowid")
        return (decode(encoded) for (encoded,) in rows)

    def close(self) -> None:
        self._database.close()


@contextmanager
def _sorting_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        tried = os.environ.get("SQLITE_TMPDIR"), os.environ.get("TMPDIR"), "/var/tmp"  # its order
        raise PilotfixError(
            next((each for each in tried if each and Path(each).is_dir()), tempfile.gettempdir()),
            f"writing failed, while the log was being sorted there: {error}.",
            "Free some space, or set TMPDIR to a folder on another disk.",
        ) from None


@contextmanager
def read_logs(session: Session, logs: Sequence[Path], out: Path) -> Iterator[SortedLog]:
    """Each log as far as its first bad row, whose error is raised once the job is done."""
    for path in logs:
        open_text(path, "CSV").close()  # a mistyped name must not leave half a result in the way
        if path.resolve() == (out / MEASUREMENTS.name).resolve():
            cause = "the results would replace this log."
            raise PilotfixError(path, cause, "Choose another --out.")
    with _sorting_errors(), closing(SortedLog()) as rows:
        errors = []
        for path in logs:
            try:
                rows.add(read_measurements(path, session))
            except PilotfixError as error:
                errors.append(error)
        if not len(rows):
            cure = "Give a log with at least one row below its header."
            raise next(iter(errors), PilotfixError(logs[0], "there are no measurements.", cure))
        yield rows
    if errors:
        first = errors[0]
        raise PilotfixError(first.place, first.cause, f"{first.cure} The rest is in {out}.")
