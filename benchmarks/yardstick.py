"""What work is set against: the last release, and F, the one FFT that no receiver can skip."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft

RELEASE = "75addc3"
ROOT = Path(__file__).parents[1]
_PROBE = """
import importlib, json, sys
module, name, *arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""

Figures = dict[str, float]


def release_folder() -> Path:
    """The release's package, from the history. It stays in build/ with its compiled kernels."""
    folder = ROOT / "build" / f"release-{RELEASE}"
    if not folder.exists():
        command = ["git", "archive", RELEASE, "pilotfix"]
        if (archive := subprocess.run(command, cwd=ROOT, capture_output=True)).returncode:
            sys.exit(f"This needs a clone with the project's history, back to {RELEASE}.")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(partial := folder.with_suffix(".partial"), filter="data")
        partial.rename(folder)
        compileall.compile_dir(folder, quiet=1)  # as an installer does
    return folder


def run_in(code: Path, *arguments: object, **environment: str) -> str:
    """Python with the pilotfix that is in `code`, and these benchmarks. Gives what it printed."""
    environment = os.environ | environment | {"PYTHONPATH": f"{code}{os.pathsep}{ROOT}"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=code, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"This failed with the pilotfix in {code}:\n{done.stderr}")
    return done.stdout


def with_both(
    probe: Callable[..., Figures], *arguments: object, rounds: int = 1
) -> tuple[Figures, Figures]:
    """The figures of this version and of the release: the least of rounds that they take in turn.

    The probe's module may import only what both have.
    """
    module = f"benchmarks.{Path(probe.__code__.co_filename).stem}"
    call = json.dumps([module, probe.__name__, *arguments], default=str)
    runs = [
        [json.loads(run_in(code, "-c", _PROBE, call)) for code in (ROOT, release_folder())]
        for _ in range(rounds)
    ]
    now, before = (
        {name: min(run[name] for run in own) for name in own[0]} for own in zip(*runs, strict=True)
    )
    return now, before


def fft_seconds(rounds: int = 5) -> float:
    """Of one bare transform of a 20 × 2048 complex64 symbol: the least of several medians.

    The work that is set against it is also timed at its best, so other load cancels.
    """
    return min(_median_fft_seconds() for _ in range(rounds))


def _median_fft_seconds() -> float:
    symbol = np.random.default_rng(0).normal(size=(20, 4096)).astype(np.float32).view(np.complex64)
    times = []
    for _ in range(300):
        start = time.perf_counter()
        scipy.fft.fft(symbol)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(
    work: str,
    value: float,
    unit: str,
    target: float | None = None,
    release: float | None = None,
    more_is_better: bool = False,
) -> None:
    line = f"{work:<58}{value:8.2f} {unit:<6}"
    line += " " * 18 if release is None else f"release {release:8.2f}  "
    if target is not None:
        met = value >= target if more_is_better else value <= target
        line += f"target {target:.3g}: {'met' if met else 'MISSED'}"
    print(line.rstrip(), flush=True)


def timed(function: Callable, times: list[float], clock: Callable = time.perf_counter) -> Callable:
    """The same function, which adds each call's seconds to `times`."""

    def wrapper(*arguments):
        start = clock()
        result = function(*arguments)
        times.append(clock() - start)
        return result

    return wrapper
