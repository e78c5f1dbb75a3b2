"""From logs of measurements to a result folder."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import msgspec

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Measurement
from pilotfix.files.logs import MEASUREMENTS, read_measurements
from pilotfix.files.text import open_text
from pilotfix.session import Session
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.results import ResultWriter, Summary


def fuse(
    session: Session,
    logs: Sequence[Path],
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Summary:
    """Fuse logs whose rows may come in any order, and write the results to the folder `out`.

    A log is read as far as its first bad row. What was read is fused before the error is raised.
    """
    for path in logs:
        open_text(path, "CSV").close()  # a mistyped name must not leave half a result in the way
        if path.resolve() == (out / MEASUREMENTS.name).resolve():
            raise PilotfixError(
                path, "the results would replace this log.", "Choose another --out."
            )
    fusion = open_fusion(session)
    with closing(_SortedLog()) as rows:
        errors = []
        for path in logs:
            try:
                rows.add(read_measurements(path, session))
            except PilotfixError as error:
                errors.append(error)
        if not len(rows):
            cure = "Give a log with at least one row below its header."
            raise next(iter(errors), PilotfixError(logs[0], "there are no measurements.", cure))
        with ResultWriter(out, session, command="fuse", inputs=logs, force=force) as results:
            for record in fusion.process(_noted(rows, results, progress)):
                results.write(record)
    if errors:
        first = errors[0]
        raise PilotfixError(first.place, first.cause, f"{first.cure} The rest is in {out}.")
    return results.summary


class _SortedLog:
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


def _noted(
    rows: _SortedLog, results: ResultWriter, progress: Callable[[float], None]
) -> Iterator[Measurement]:
    """The rows, each copied to the results as it passes."""
    total = len(rows)
    for number, measurement in enumerate(rows):
        if number % 256 == 0:
            progress(number / total)
        results.write(measurement)
        yield measurement
