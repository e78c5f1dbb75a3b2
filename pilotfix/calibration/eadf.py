"""The effective aperture distribution function: an array's response as a 2D Fourier series.

See docs/theory.md, equation 3.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Booleans, Complexes, Floats
from pilotfix.core.geometry import wrap_angle

_FAINT = 0.01  # of the ports' mean power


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
class Band:
    """At f from the carrier, port p's coefficients are g_p(f) (coefficients + f slope).

    Beyond the offsets that were scanned, the response keeps its edge's value.
    """

    offsets_hz: Floats  # (frequencies,), rising
    log_gains: Complexes  # (ports, frequencies): ln g, with its phase unwrapped
    slope: Complexes  # per hertz, shaped as the coefficients

    def gains(self, offsets_hz: Floats) -> Complexes:
        """g at these offsets (n,), shape (ports, n)."""
        return np.exp([np.interp(offsets_hz, self.offsets_hz, row) for row in self.log_gains])

    def held(self, offsets_hz: Floats) -> Floats:
        return np.asarray(np.clip(offsets_hz, self.offsets_hz[0], self.offsets_hz[-1]))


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
    band: Band | None = None  # if it was scanned at several frequencies
    # The model error by direction, if a walk taught it: (co-elevations from 0 to π, azimuths from
    # −π to π), in even steps with both ends. `model_error` is then that where the walk went.
    errors: Floats | None = None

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

    def error_at(self, azimuth: ArrayLike, coelevation: ArrayLike) -> Floats:
        """The model error toward these directions."""
        phi, theta = np.broadcast_arrays(np.asarray(azimuth, float), coelevation)
        if self.errors is None:
            return np.full(phi.shape, self.model_error)
        rows, columns = np.subtract(self.errors.shape, 1)
        row = np.rint(np.clip(theta / math.pi, 0, 1) * rows).astype(int)
        column = np.rint((wrap_angle(phi) / math.tau + 0.5) * columns).astype(int)
        return np.asarray(self.errors[row, column])

    def turning(self, azimuth: ArrayLike, coelevation: ArrayLike) -> Floats:
        """The share by which the response changes in a radian of azimuth, a common gain apart."""
        value, slope = (self.response(azimuth, coelevation, by)[..., 0] for by in ((0, 0), (1, 0)))
        power = np.vecdot(value, value).real + 1e-300
        along = abs(np.vecdot(value, slope)) ** 2 / power
        return np.asarray(np.sqrt(abs(np.vecdot(slope, slope).real - along) / power))

    def cut(self, coelevation: float) -> "Eadf":
        """The same array for sources known to be at this co-elevation."""
        along_theta = _harmonics([coelevation], self.coefficients.shape[2], 0)
        sector = replace(self.sector, coelevation_min=coelevation, coelevation_max=coelevation)
        coefficients = along_theta @ self.coefficients
        return replace(self, coefficients=coefficients, sector=sector, band=None)

    def at(self, carrier_hz: float) -> "Eadf":
        """The same array around another carrier, as far as its band tells."""
        if not self.band or not self.carrier_hz:
            return self
        band, moved_hz = self.band, self.band.held(np.array([carrier_hz - self.carrier_hz]))
        gains = band.gains(moved_hz)
        scale = gains[..., None, None]
        return replace(
            self,
            coefficients=scale * (self.coefficients + moved_hz * band.slope),
            carrier_hz=self.carrier_hz + moved_hz.item(),
            band=Band(
                band.offsets_hz - moved_hz, band.log_gains - np.log(gains), scale * band.slope
            ),
        )

    def change(
        self, azimuth: float, coelevation: float, weights: Complexes, offsets_hz: Floats
    ) -> Complexes:
        """One source's signal at these offsets (n,) over that at the carrier, shape (ports, n).

        `weights` (polarizations,) is its field. A port that hardly hears it is left nearly flat.
        """
        if not self.band:
            return np.ones((self.ports, len(offsets_hz)), complex)
        signal = self.response(azimuth, coelevation) @ weights
        slope = Eadf(self.band.slope).response(azimuth, coelevation) @ weights
        power = abs(signal) ** 2
        rates = slope * signal.conj() / (power + _FAINT * power.mean() + 1e-300)
        return self.band.gains(offsets_hz) * (1 + np.outer(rates, self.band.held(offsets_hz)))

    def mean_change(self, offsets_hz: Floats) -> float:
        """The RMS change over these offsets and the sector, as a share of the response."""
        if not self.band:
            return 0.0
        directions = self.sector.spread(50)
        slope, response = Eadf(self.band.slope).response(*directions), self.response(*directions)
        rate = np.linalg.norm(slope) / np.linalg.norm(response)
        squares = (
            abs(self.band.gains(offsets_hz) - 1) ** 2 + (rate * self.band.held(offsets_hz)) ** 2
        )
        return math.sqrt(squares.mean())


def _harmonics(angles: ArrayLike, count: int, derivative: int) -> Complexes:
    modes = 1j * (np.arange(count) - count // 2)
    return np.asarray(np.exp(np.multiply.outer(angles, modes)) * modes**derivative)
