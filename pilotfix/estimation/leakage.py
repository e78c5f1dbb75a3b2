"""The DC offset of a direct-conversion receiver."""

from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s

QUIET_SAMPLES = 192
_MEMORY = 0.9  # per pilot


class Leakage(NamedTuple):
    """Each port's DC, learnt from the samples just before bursts.

    The mean of the burst itself will not do: under a frequency offset it is partly signal.
    """

    mean: Complex64s  # (ports,)
    weight: float = 0.0  # 1 / the variance of `mean`, summed over the ports

    def updated(self, quiet: Complex64s) -> "Leakage":
        """After hearing these samples, shape (samples, ports)."""
        count = len(quiet)
        if count < 16:
            return self
        mean = np.full(count, 1 / count, np.complex64) @ quiet
        energy = float(np.vdot(quiet, quiet).real)
        spread = energy - count * float(np.vdot(mean, mean).real)
        gained = count * (count - 1) / max(spread, 1e-6 * energy, 1e-30)
        weight = _MEMORY * self.weight + gained
        return Leakage(self.mean + (mean - self.mean) * (gained / weight), weight)

    @property
    def dc(self) -> Complex64s:
        """What to subtract. An estimate that is mostly noise would put a tone where none was."""
        significance = float(np.vdot(self.mean, self.mean).real) * self.weight
        return self.mean * (1 - 2 / max(significance, 2))
