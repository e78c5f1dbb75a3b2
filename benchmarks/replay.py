"""The whole `pilotfix replay` command: its CPU time in F, and how it grows with the recording.

    python -m benchmarks.replay [SESSION]

SESSION is a recording of a street with 20-port arrays. The default is the simulated Madrid drive.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil

from benchmarks.yardstick import command_seconds, fft_seconds, show
from pilotfix.core.records import Block
from pilotfix.session import load_session
from pilotfix.testbed.offline.simulate import init, simulate
from pilotfix.testbed.radios import open_radio


def run_replay(session_file: Path, out: Path) -> tuple[float, float]:
    """CPU seconds, and the peak of the memory that no file backs, in MB."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "pilotfix", "replay", session_file, "--out", out, "--force"]
    process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            memory = process.memory_info()
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("replay failed")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak / 1e6


def count_segments(session_file: Path) -> int:
    session, count = load_session(session_file), 0
    for node in session.nodes:
        with closing(open_radio(session, node)) as radio:
            count += sum(isinstance(item, Block) for item in iter(radio.read, None))
    return count


def record(template: str, folder: Path, duration_s: float | None = None) -> Path:
    session = init(template, folder / "site")
    if duration_s:
        simulation = session.simulation.model_copy(update={"duration_s": duration_s})
        session = session.model_copy(update={"simulation": simulation})
    simulate(session, folder / "recording")
    return folder / "recording/session.yaml"


def main(session_file: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        street = session_file or record("madrid", folder / "street")
        replay = "replay", street, "--out", folder / "out", "--force"
        seconds = min(command_seconds(*replay) for _ in range(2))  # the first may compile
        show("Whole replay: CPU time", seconds, "s")
        show("  for each pilot", seconds / count_segments(street) / fft_seconds(), "F", 60)
        short, long = (
            run_replay(record("lab", folder / str(duration_s), duration_s), folder / "out")
            for duration_s in (8, 80)
        )
        show("Ten times as long: CPU time", long[0] / short[0], "times", 11)
        show("  private memory", long[1] / short[1], "times", 1.2)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
