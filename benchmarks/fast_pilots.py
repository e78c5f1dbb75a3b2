"""One live node with four ports follows 1,000 pilots a second, and a host fuses them.

The pilot has 600 subcarriers, and the scene is the simulated furnished room. Two seconds of the
walk are played over and over, so the walker jumps back each time, and the paths must be found anew.

    python -m benchmarks.fast_pilots --duration 60
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import rig
from benchmarks.yardstick import show
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline.simulate import init

PERIOD_S, LOOP_S = 1e-3, 2.0


def main(duration_s: float = 60.0) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        content = as_content(init("indoor", folder), folder)
        content["waveform"] |= {"fft_size": 1024, "cyclic_prefix": 72, "period_s": PERIOD_S}
        content["users"]["walker"]["pilot"]["count"] = 600
        content["nodes"] = {"an0": content["nodes"]["an0"]}
        content["simulation"]["duration_s"] = LOOP_S
        # With no skew the last pilot is a period before the first.
        content["simulation"]["users"]["walker"]["clock"] = {"skew_ppm": 0, "skew_walk_ppm": 0}
        rig.prepare(folder, content)
        found = rig.run(folder, duration_s, LOOP_S)

    print(f"One node at 4 × 30.72 MS/s and a host for {duration_s:g} s (simulated signals)")
    found.show_processes()
    measured = found.statuses["an0"].users[0].pilots
    show("  Pilots measured", 100 * measured * PERIOD_S / duration_s, "%", 100, at_least=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=60.0, help="seconds, at least 10")
    main(parser.parse_args().duration)
