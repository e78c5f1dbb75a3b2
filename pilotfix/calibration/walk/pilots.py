"""One user's pilots as columns, and averages over their times."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from pilotfix.core.arrays import Complexes, Floats

Values = TypeVar("Values", Floats, Complexes)

_REACH = 2.5  # sigmas, beyond which a window has no weight


class Measured(NamedTuple):
    """Values and their sigmas, of one shape. NaN is a value that is missing."""

    value: Floats
    sigma: Floats


@dataclass(frozen=True, eq=False)
class Pilots:
    """Columns have the shape (pilots, nodes). Angles are in the arrays' own frames."""

    user: str
    time_s: Floats  # (pilots,), rising
    height_m: float
    speed_m_s: float  # the usual one; zero for a user that stands
    motion_noise: float  # m/s/√s
    arrival_m: Measured  # but for the user's clock, and a constant for each node
    range_m: Measured
    azimuth: Measured
    coelevation: Measured
    cone: Measured  # a line array's angle from its axis
    axes: Floats  # (nodes, 3): those axes; zero for other arrays
    carrier: Complexes  # the carrier's phase as a phasor; zero where there is none
    wavelength_m: float | None  # None: the phase cannot be followed from pilot to pilot
    ports: list[Complexes]  # by node (pilots, ports): the direct path, less the phase in `carrier`

    @property
    def period_s(self) -> float:
        return float(np.median(np.diff(self.time_s))) if len(self.time_s) > 1 else 1.0

    def is_heard_by(self, node: int) -> bool:
        measured = self.arrival_m, self.range_m, self.azimuth, self.cone
        return bool(
            self.ports[node].any()
            or any(np.isfinite(each.value[:, node]).any() for each in measured)
        )

    def window(self, length_m: float, at_s: Floats | None = None) -> "Window":
        """Averages over about this much of the way, about each pilot or about these times."""
        if not self.speed_m_s:
            return Window(csr_array(np.ones((1, len(self.time_s)))))
        at_s = self.time_s if at_s is None else at_s
        return Window.gaussian(self.time_s, at_s, length_m / self.speed_m_s)


@dataclass(frozen=True, eq=False)
class Window:
    """Weights (times, pilots)."""

    weights: csr_array

    @classmethod
    def gaussian(cls, time_s: Floats, at_s: Floats, sigma_s: float) -> "Window":
        first, stop = np.searchsorted(time_s, [at_s - _REACH * sigma_s, at_s + _REACH * sigma_s])
        starts = np.r_[0, np.cumsum(stop - first)]
        columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], stop - first)
        apart = (time_s[columns] - np.repeat(at_s, stop - first)) / sigma_s
        return cls(csr_array((np.exp(-(apart**2) / 2), columns, starts), (len(at_s), len(time_s))))

    def sum(self, values: Values) -> Values:
        """Of values (pilots, columns)."""
        return np.asarray(self.weights @ values)

    def mean(self, values: Floats) -> Floats:
        """Of the values that are not NaN. NaN where they have under half of the weight."""
        known = np.isfinite(values)
        weight, whole = self.sum(1.0 * known), self.sum(np.ones((len(values), 1)))
        total = self.sum(np.where(known, values, 0.0))
        return total / np.where(weight > whole / 2, weight, np.nan)

    def mean_angle(self, angles: Floats) -> Floats:
        return np.asarray(np.arctan2(self.mean(np.sin(angles)), self.mean(np.cos(angles))))


def unit(values: Complexes) -> Complexes:
    """Each value's phase as a phasor. Zero stays zero."""
    return np.asarray(values / (abs(values) + 1e-300))
