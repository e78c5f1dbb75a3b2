"""What one measurement costs on the wire, and at the host before any fusion.

The measurements are those of the simulated Madrid drive, with 20 ports.

    python -m benchmarks.messages
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import pilotfix
from benchmarks.yardstick import show
from pilotfix.files import logs
from pilotfix.network.messages import Message, decode, encode
from pilotfix.testbed.offline.simulate import init


def intake_seconds(messages: list[bytes], path: Path) -> float:
    """To check, round and log one, as the host does."""
    with logs.LogWriter(path, logs.MEASUREMENTS) as log:
        start = time.process_time()
        for data in messages:
            logs.as_logged(measurement := decode(data).record)
            log.write(measurement)
        return (time.process_time() - start) / len(messages)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, now_ns = Path(name), time.time_ns()
        session = pilotfix.load_session(init("madrid", folder).path, {"simulation.duration_s": 5})
        result = pilotfix.replay(session, folder / "result")
        stamps = {"start": now_ns // 1000, "sent_ns": now_ns, "progress_ns": now_ns}
        messages = [
            encode(Message(node=each.node, sequence=number, record=each, **stamps))
            for number, each in enumerate(pilotfix.read_measurements(result / "measurements.csv"))
        ]
        seconds = min(intake_seconds(messages, folder / f"{n}.csv") for n in range(7))
    show("A measurement's message", np.mean([len(each) for each in messages]), "bytes")
    show("The host's work on it, before fusion", 1e6 * seconds, "µs")


if __name__ == "__main__":
    main()
