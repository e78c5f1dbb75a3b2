"""What one measurement costs on the wire, and at the host before any fusion.

The measurements are those of the simulated Madrid drive, with 20 ports.

    python -m benchmarks.messages [LOG]
"""

import gc
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pilotfix
from benchmarks.yardstick import profiled, show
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


def main(log: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if log is None:
            changes = {"simulation.duration_s": 5}
            session = pilotfix.load_session(init("madrid", folder).path, changes)
            log = pilotfix.replay(session, folder / "result") / "measurements.csv"
        gc.set_threshold(20_000)  # as the commands do
        for size in (1, 4, 16):
            (received, count), profile = sent(log, size), Counter()
            with profiled(profile):
                seconds = min(intake_seconds(received, folder / "log.csv") for _ in range(3))
            each = f"each of {size} in a block"
            show(f"On the wire, {each}", sum(map(len, received)) / count, "bytes", 300)
            show(f"Checking and logging, {each}", 1e6 * seconds / count, "µs", 30, profile=profile)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
