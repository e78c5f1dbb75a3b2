"""From logs of measurements to a result folder."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pilotfix.core.records import Measurement
from pilotfix.session import Session
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.offline.log_input import SortedLog, read_logs
from pilotfix.testbed.results import ResultWriter, Summary, staged_results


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
    fusion = open_fusion(session)
    with (
        read_logs(session, logs, out) as rows,
        staged_results(out, session, command="fuse", inputs=logs, force=force) as results,
    ):
        for record in fusion.process(_noted(rows, results, progress)):
            results.write(record)
    return results.summary


def _noted(
    rows: SortedLog, results: ResultWriter, progress: Callable[[float], None]
) -> Iterator[Measurement]:
    """The rows, each copied to the results as it passes."""
    total = len(rows)
    for number, measurement in enumerate(rows):
        if number % 256 == 0:
            progress(number / total)
        results.write(measurement)
        yield measurement
