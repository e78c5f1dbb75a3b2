"""F: the time of the one FFT that no receiver can skip."""

import time
from collections.abc import Callable

import numpy as np
import scipy.fft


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


def show(work: str, value: float, unit: str, target: float | None = None) -> None:
    verdict = (
        "" if target is None else f"target {target:g}: {'met' if value <= target else 'MISSED'}"
    )
    print(f"{work:<58}{value:8.2f} {unit:<6}{verdict}", flush=True)


def timed(function: Callable, times: list[float], clock: Callable = time.perf_counter) -> Callable:
    """The same function, which adds each call's seconds to `times`."""

    def wrapper(*arguments):
        start = clock()
        result = function(*arguments)
        times.append(clock() - start)
        return result

    return wrapper
