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

import numpy as np

import pilotfix
from benchmarks.yardstick import profiled, show
from pilotfix.files import logs
from pilotfix.network import messages
from pilotfix.testbed.offline.simulate import init

if HAS_COLUMNS := hasattr(messages, "COLUMNS_VERSION"):  # the release sends each measurement alone
    from pilotfix.fusion.model.observations import observe
    from pilotfix.network.columns import Columns

DUE = 30  # measurements that are fused together: one pilot at 30 nodes


def sent(log: Path, size: int) -> tuple[list[bytes], int]:
    """A live node's messages if each block has `size` pilots, and how many they hold in all."""
    now_ns = time.time_ns()
    start = now_ns // 1000
    rows = [replace(each, node="an0", epoch=start) for each in logs.read_measurements(log)] * 16
    starts = range(0, len(rows), size)
    blocks = [Columns.of(rows[n : n + size]) for n in starts] if HAS_COLUMNS else rows
    stamps = {"node": "an0", "start": start, "sent_ns": now_ns, "progress_ns": now_ns}
    return [
        messages.encode(messages.Message(sequence=10**6 + number, record=record, **stamps))
        for number, record in enumerate(blocks)
    ], len(rows)


def intake_seconds(received: list[bytes], path: Path, to_fuse: bool) -> float:
    """To check and log them as the host does, and perhaps to put them as the fusion takes them."""
    start, due = time.process_time(), []
    with logs.LogWriter(path, logs.MEASUREMENT_DIGITS if HAS_COLUMNS else logs.MEASUREMENTS) as log:
        for message in map(messages.decode, received):
            for measurement in message.measurements if HAS_COLUMNS else [message.record]:
                log.write(measurement)
                if to_fuse:
                    due.append(measurement if HAS_COLUMNS else logs.as_logged(measurement))
            if (count := len(due)) >= DUE:
                if HAS_COLUMNS:
                    observe([], np.zeros(count, int), due, [0] * count, [0] * count, [True] * count)
                due = []
    return time.process_time() - start


def main(log: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, path = Path(name), Path(name, "log.csv")
        if log is None:
            changes = {"simulation.duration_s": 5}
            session = pilotfix.load_session(init("madrid", folder).path, changes)
            log = pilotfix.replay(session, folder / "result") / "measurements.csv"
        gc.set_threshold(20_000)  # as the commands do
        for size in (1, 4, 16):
            (received, count), profile = sent(log, size), Counter()
            with profiled(profile):
                seconds = min(intake_seconds(received, path, False) for _ in range(3))
            whole_s = min(intake_seconds(received, path, True) for _ in range(3))
            each = f"each of {size} in a block"
            show(f"On the wire, {each}", sum(map(len, received)) / count, "bytes", 300)
            show(f"Checking and logging, {each}", 1e6 * seconds / count, "µs", 30, profile=profile)
            show(f"  and ready to be fused, {each}", 1e6 * whole_s / count, "µs")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
