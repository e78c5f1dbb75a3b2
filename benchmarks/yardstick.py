"""F: the time of the one FFT that no receiver can skip."""

import time

import numpy as np
import scipy.fft


def fft_seconds() -> float:
    """The median of many bare transforms of a 20 × 2048 complex64 symbol."""
    symbol = np.random.default_rng(0).normal(size=(20, 4096)).astype(np.float32).view(np.complex64)
    times = []
    for _ in range(1000):
        start = time.perf_counter()
        scipy.fft.fft(symbol)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(work: str, value: float, unit: str, target: float | None = None) -> None:
    verdict = (
        "" if target is None else f"target {target:g}: {'met' if value <= target else 'MISSED'}"
    )
    print(f"{work:<58}{value:8.2f} {unit:<6}{verdict}", flush=True)
