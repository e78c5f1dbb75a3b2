"""The DC offset of a direct-conversion receiver."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s
from pilotfix.core.compiled import kernel_brief
from pilotfix.estimation.acquisition.samples import flattened

QUIET_SAMPLES = 192
_MEMORY = 0.9  # per pilot


class Leakage(NamedTuple):
    """Each port's DC, learnt from the samples just before bursts.

    The mean of the burst itself will not do: under a frequency offset it is partly signal.
    """

    dc: Complex64s  # (ports,): what to subtract
    mean: Complex64s  # (ports,)
    weight: float = 0.0  # 1 / the variance of `mean`, summed over the ports

    @staticmethod
    def unknown(ports: int) -> "Leakage":
        return Leakage(np.zeros(ports, np.complex64), np.zeros(ports, np.complex64))

    def updated(self, quiet: NDArray[Any]) -> "Leakage":
        """After hearing these samples, shape (samples, ports, 2)."""
        if len(quiet) < 16:
            return self
        return Leakage(*_learn(flattened(quiet), self.mean, self.weight))


@kernel_brief
def _learn(
    flat: NDArray[Any], before: Complex64s, weight: float
) -> tuple[Complex64s, Complex64s, float]:
    ports = len(before)
    count = len(flat) // (2 * ports)
    sums, squares = np.zeros(2 * ports), np.zeros(2 * ports)
    for sample in range(count):
        row = flat[2 * ports * sample :]
        for n in range(2 * ports):
            sums[n] += row[n]
            squares[n] += np.float64(row[n]) * row[n]
    energy = spread = 0.0
    for n in range(2 * ports):
        energy += squares[n]
        spread += squares[n] - sums[n] * sums[n] / count
    gained = count * (count - 1) / max(spread, 1e-6 * energy, 1e-30)
    weight = _MEMORY * weight + gained
    mean, dc, significance = np.empty_like(before), np.empty_like(before), 0.0
    for port in range(ports):
        heard = complex(sums[2 * port], sums[2 * port + 1]) / count
        mean[port] = before[port] + (heard - before[port]) * (gained / weight)
        significance += weight * (mean[port] * mean[port].conjugate()).real
    for port in range(ports):  # an estimate that is mostly noise would put a tone where none was
        dc[port] = mean[port] * (1 - 2 / max(significance, 2))
    return dc, mean, weight
