"""Three nodes at 4 × 30.72 MS/s and a host, in real time: load, latency and memory.

The scene is the simulated lab with its walker and its beacon.

    python -m benchmarks.live --duration 600
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import rig
from benchmarks.yardstick import show
from pilotfix.evaluation.scoring import score
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline.simulate import init


def main(duration_s: float = 20.0) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        content = as_content(init("lab", folder), folder)
        content["simulation"]["duration_s"] = duration_s
        session = rig.prepare(folder, content)
        found = rig.run(folder, duration_s)
        figures = score(folder / "out", folder / "bursts/truth.csv", session).figures()

    print(f"Three nodes at 4 × 30.72 MS/s and a host for {duration_s:g} s (simulated signals)")
    found.show_processes()
    for work, times_ms, target in (
        ("Pilot to subscriber", found.latencies_ms, 20),  # a block lasts 4
        ("A bare ZeroMQ pair, at the same time", found.bare_ms, None),
    ):
        cells = np.percentile(times_ms, [50, 99, 100]) if len(times_ms) else [np.nan] * 3
        for name, ms in zip(("median", "99%", "worst"), cells, strict=True):
            show(f"  {work}: {name}", ms, "ms", target if name == "99%" else None)
    show("  Pilots with a fix", 100 * figures["coverage"], "%")
    show("  RMS error", figures["position_rmse_m"], "m")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=20.0, help="seconds, at least 10")
    main(parser.parse_args().duration)
