"""What one measurement costs on the wire, and at the host before any fusion.

The measurements are those of the simulated Madrid drive, with 20 ports.

    python -m benchmarks.messages [LOG]
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pilotfix
from benchmarks.yardstick import Figures, show, with_both
from pilotfix.files import logs
from pilotfix.network import messages
from pilotfix.testbed.offline.simulate import init

HAS_COLUMNS = hasattr(messages, "COLUMNS_VERSION")  # the release sends each measurement alone


def sent(log: Path, size: int) -> tuple[list[bytes], int]:
    """A live node's messages if each block has `size` pilots, and how many they hold in all."""
    now_ns = time.time_ns()
    start = now_ns // 1000
    rows = [replace(each, node="an0", epoch=start) for each in logs.read_measurements(log)] * 16
    blocks = [rows[n : n + size] for n in range(0, len(rows), size)] if HAS_COLUMNS else rows
    stamps = {"node": "an0", "start": start, "sent_ns": now_ns, "progress_ns": now_ns}
    return [
        messages.encode(messages.Message(sequence=10**6 + number, record=record, **stamps))
        for number, record in enumerate(blocks)
    ], len(rows)


def intake_seconds(received: list[bytes], path: Path) -> float:
    """To check them, make the records that are fused, and log those, as the host does."""
    start = time.process_time()
    with logs.LogWriter(path, logs.MEASUREMENTS) as log:
        for data in received:
            record = messages.decode(data).record
            if HAS_COLUMNS:
                for measurement in record:
                    log.write(measurement)
            else:
                logs.as_logged(record)
                log.write(record)
    return time.process_time() - start


def costs(log: str, sizes: list[int]) -> Figures:
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        for size in sizes:
            received, count = sent(Path(log), size)
            seconds = min(intake_seconds(received, Path(name, "log.csv")) for _ in range(3))
            figures[f"bytes {size}"] = sum(map(len, received)) / count
            figures[f"µs {size}"] = 1e6 * seconds / count
    return figures


def main(log: Path | None = None) -> None:
    sizes = [1, 4, 16]
    with tempfile.TemporaryDirectory() as name:
        if log is None:
            session = pilotfix.load_session(
                init("madrid", Path(name)).path, {"simulation.duration_s": 5}
            )
            log = pilotfix.replay(session, Path(name, "result")) / "measurements.csv"
        now, before = with_both(costs, log.resolve(), sizes)
    for work, unit, target in (("On the wire", "bytes", 300), ("Checking and logging", "µs", 30)):
        for size in sizes:
            key = f"{unit} {size}"
            show(f"{work}, each of {size} in a block", now[key], unit, target, before[key])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
