"""The survey from a walk, over many simulated scenes: its errors, and whether it knows them.

    python -m benchmarks.walk [SEEDS] [SCENE ...]

Each scene of tests/calibration/walk/scenes.py takes about 10 s a seed, most of it to simulate.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from pilotfix import PilotfixError, load_array
from pilotfix.calibration.walk.verdict import warnings
from pilotfix.testbed.offline.walk.listening import listen
from pilotfix.testbed.offline.walk.start import surveyed_by_walk
from tests.calibration.walk.scenes import SCENES, node_errors, pattern_errors, scene


def rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def row(name: str, seeds: int) -> str:
    errors_m, ratios, missed, claimed, refused, warned = [], [], [], [], 0, 0
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            session = scene(Path(folder), name, seed)
            arrays = [load_array(Path(folder, "array.npz"))] * len(session.nodes)
            try:
                survey = surveyed_by_walk(session, listen(session)[0], arrays)
            except PilotfixError:
                refused += 1
                continue
        warned += bool(warnings(session, survey))
        error_m, ratio = node_errors(session, survey)
        errors_m, ratios = [*errors_m, *error_m[1:]], [*ratios, *ratio]
        for node in range(len(arrays)):
            error, claim = pattern_errors(session, survey, node)
            missed, claimed = [*missed, *error], [*claimed, *claim]
    figures = "| | |"
    if errors_m:
        figures = (
            f"{np.median(errors_m):.2f} m | {rms(ratios):.1f}, {np.abs(ratios).max():.1f} | "
            f"{rms(missed):.1%} | {rms(claimed):.1%}"
        )
    return f"| {name} | {refused} | {warned} | {figures} |"


def main(seeds: str = "4", *names: str) -> None:
    print("| Scene | Refused | Warned | Nodes | Over sigma: RMS, worst | Pattern | Claimed |")
    for name in names or SCENES:
        print(row(name, int(seeds)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
