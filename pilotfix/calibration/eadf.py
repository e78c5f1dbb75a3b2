"""The effective aperture distribution function: an array's response as a 2D Fourier series.

See docs/theory.md, "The array model".
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Booleans, Complexes, Floats
from pilotfix.core.geometry import wrap_angle


@dataclass(frozen=True)
class Sector:
    """The directions that were calibrated, in the array's frame. Radians."""

    azimuth_start: float = -math.pi
    azimuth_span: float = math.tau  # counter-clockwise from the start
    coelevation_min: float = 0.0
    coelevation_max: float = math.pi  # equal to the minimum for a single cut

    def contains(self, azimuth: ArrayLike, coelevation: ArrayLike) -> Booleans:
        slack = 1e-9
        turned = (np.asarray(azimuth) - self.azimuth_start + slack) % math.tau
        theta = np.asarray(coelevation)
        inside: Booleans = (
            (turned <= self.azimuth_span + 2 * slack)
            & (theta >= self.coelevation_min - slack)
            & (theta <= self.coelevation_max + slack)
        )
        return inside

    def nearest(self, azimuth: Floats, coelevation: Floats) -> tuple[Floats, Floats]:
        """Each angle moved to the sector's edge if it lies outside."""
        middle = self.azimuth_start + self.azimuth_span / 2
        turned = np.clip(
            wrap_angle(azimuth - middle), -self.azimuth_span / 2, self.azimuth_span / 2
        )
        return (
            wrap_angle(middle + turned),
            np.clip(coelevation, self.coelevation_min, self.coelevation_max),
        )

    def spread(self, count: int) -> tuple[Floats, Floats]:
        """Azimuths and co-elevations that cover the sector evenly by area (a Fibonacci lattice)."""
        steps = np.arange(count) + 0.5
        top, bottom = math.cos(self.coelevation_min), math.cos(self.coelevation_max)
        azimuth = self.azimuth_start + self.azimuth_span * (steps * (math.sqrt(5) - 1) / 2 % 1)
        return azimuth, np.arccos(top + (bottom - top) * steps / count)


@dataclass(frozen=True, eq=False)
class Eadf:
    """response[port, pol] = Σ coefficients[port, pol, m, n] exp(j m θ) exp(j n φ).

    Both mode counts are odd, and m and n run symmetrically about zero.
    """

    coefficients: Complexes  # (ports, polarizations, co-elevation modes, azimuth modes)
    polarizations: tuple[str, ...] = ("V",)  # "V", "H" or both, in that order
    sector: Sector = field(default_factory=Sector)
    carrier_hz: float | None = None
    model_error: float = 0.0  # expected RMS error of the response, over the response's RMS

    @property
    def ports(self) -> int:
        return int(self.coefficients.shape[0])

    def response(
        self, azimuth: ArrayLike, coelevation: ArrayLike, derivative: tuple[int, int] = (0, 0)
    ) -> Complexes:
        """The response in the array's frame, shape (..., ports, polarizations).

        `derivative` gives the order of differentiation by azimuth and by co-elevation.
        """
        phi, theta = np.broadcast_arrays(azimuth, coelevation)
        ports, polarizations, rows, columns = self.coefficients.shape
        along_phi = _harmonics(phi.ravel(), columns, derivative[0])
        along_theta = _harmonics(theta.ravel(), rows, derivative[1])
        by_row = along_phi @ self.coefficients.reshape(-1, columns).T
        values: Complexes = by_row.reshape(-1, ports * polarizations, rows) @ along_theta[..., None]
        return values.reshape(*phi.shape, ports, polarizations)

    def cut(self, coelevation: float) -> "Eadf":
        """The same array for sources known to be at this co-elevation."""
        along_theta = _harmonics([coelevation], self.coefficients.shape[2], 0)
        sector = replace(self.sector, coelevation_min=coelevation, coelevation_max=coelevation)
        return replace(self, coefficients=along_theta @ self.coefficients, sector=sector)


def _harmonics(angles: ArrayLike, count: int, derivative: int) -> Complexes:
    modes = 1j * (np.arange(count) - count // 2)
    return np.asarray(np.exp(np.multiply.outer(angles, modes)) * modes**derivative)
