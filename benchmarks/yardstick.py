"""What work is set against: a target, the last release, and F, the FFT that no receiver can skip.

Times are CPU times, which other load on the machine changes far less than it does wall times.
"""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

import numpy as np
import scipy.fft

import pilotfix

# `python -m benchmarks` names a file in these: for the release to write, and then to be read.
RECORD, COMPARE = "BENCHMARK_RECORD", "BENCHMARK_COMPARE"
EMPTY_CACHE = "BENCHMARK_EMPTY_CACHE"  # where the demo leaves its kernels for the other benchmarks
_PACKAGE = f"{Path(pilotfix.__file__).parent}{os.sep}"
_SAMPLE_S = 0.002


def fft_seconds(rounds: int = 5) -> float:
    """Of one bare transform of a 20 × 2048 complex64 symbol: the least of several medians.

    The work that is set against it is also timed at its best, so other load cancels.
    """
    symbol = np.random.default_rng(0).normal(size=(20, 4096)).astype(np.float32).view(np.complex64)
    times: list[float] = []
    transform = timed(scipy.fft.fft, times)
    for _ in range(300 * rounds):
        transform(symbol)
    return float(np.median(np.reshape(times, (rounds, -1)), axis=1).min())


def timed(function: Callable, times: list[float], clock: Callable = time.thread_time) -> Callable:
    """The same function, which adds each call's seconds to `times`."""

    def wrapper(*arguments):
        start = clock()
        result = function(*arguments)
        times.append(clock() - start)
        return result

    return wrapper


def command_seconds(*arguments: object, **environment: str) -> float:
    """The CPU time of a pilotfix command, and of the processes that it starts."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "pilotfix", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"pilotfix {arguments[0]} failed: {done.stderr}")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


@contextmanager
def profiled(seconds: Counter[str]) -> Iterator[None]:
    """Adds up the main thread's time by pilotfix's file.

    It samples, so it slows nothing. A kernel or a library counts for the file that calls it.
    """
    last = time.thread_time()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
        before, last = last, time.thread_time()
        if frame:
            place = frame.f_code.co_filename.removeprefix(_PACKAGE)
            seconds[place] += last - before

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, _SAMPLE_S, _SAMPLE_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def show(
    work: str,
    value: float,
    unit: str,
    target: float | None = None,
    *,
    over_release: float | None = None,
    at_least: bool = False,
    profile: Counter[str] | None = None,
) -> None:
    """One row, beside the release's row of the same `work` and `unit`. A miss shows its profile.

    `over_release` gives the target as a multiple of the release's figure.
    """
    key, release = f"{work} {unit}", None
    if path := os.environ.get(RECORD):
        with Path(path).open("a") as file:
            print(json.dumps([key, float(value)]), file=file)
    if path := os.environ.get(COMPARE):
        release = dict(map(json.loads, Path(path).read_text().splitlines())).get(key)
    if over_release and release:
        target = over_release * release
    missed = target is not None and not (value >= target if at_least else value <= target)
    beside = "" if release is None else f"release {release:8.2f}"
    verdict = "" if target is None else f"target {target:.4g}: {'MISSED' if missed else 'met'}"
    print(f"{work:<62}{value:8.2f} {unit:<6}{beside:18}{verdict}".rstrip(), flush=True)
    for place, seconds in profile.most_common(8) if missed and profile else ():
        print(f"    {seconds / profile.total():4.0%}  {place}")
