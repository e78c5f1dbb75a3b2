"""The DC offset of a direct-conversion receiver."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Complexes
from pilotfix.core.compiled import kernel

QUIET_SAMPLES = 256
_MEMORY = 0.9  # per pilot


class Leakage:
    """Learns each port's DC from the samples just before bursts.

    The mean of the burst itself will not do: under a frequency offset it is partly signal.
    """

    def __init__(self, ports: int) -> None:
        self._mean = np.zeros(ports, np.complex128)
        self._weight = 0.0  # 1 / the variance of `_mean`, summed over the ports

    def estimate(self, quiet: NDArray[Any]) -> tuple[Complex64s, Complexes, float]:
        """The DC to subtract, shape (ports,), and the state to `keep` if a pilot is found."""
        return _blend(quiet, self._mean, _MEMORY * self._weight)

    def keep(self, mean: Complexes, weight: float) -> None:
        self._mean, self._weight = mean, weight


@kernel
def _blend(
    quiet: NDArray[Any], earlier: Complexes, weight: float
) -> tuple[Complex64s, Complexes, float]:
    count, ports, _ = quiet.shape
    mean = earlier.copy()
    if count >= 16:
        sums = np.zeros(ports, np.complex128)
        spread = 0.0
        for n in range(count):
            for port in range(ports):
                i, q = float(quiet[n, port, 0]), float(quiet[n, port, 1])
                sums[port] += complex(i, q)
                spread += i * i + q * q
        for port in range(ports):
            spread -= abs(sums[port]) ** 2 / count
        new_weight = count * (count - 1) / max(spread, 1e-30)
        weight += new_weight
        for port in range(ports):
            mean[port] += (sums[port] / count - mean[port]) * new_weight / weight
    size = 0.0
    for port in range(ports):
        size += abs(mean[port]) ** 2
    # Subtracting an estimate that is mostly noise would put a tone where there was none.
    trust = 1 - 2 / (size * weight) if size * weight > 2 else 0.0
    dc = np.empty(ports, np.complex64)
    for port in range(ports):
        dc[port] = trust * mean[port]
    return dc, mean, weight
