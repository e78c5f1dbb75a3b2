"""The Cramér-Rao bound on a position from one pilot. See docs/planning.md, "The model".

Port m and subcarrier k of a link hold (B(u) γ)[m] exp(−j 2π f[k] ρ / c) in white noise, for a
direction u, a range ρ that includes both clocks, and two unknown complex gains γ. With G the
derivative by a displacement along θ, φ and the ray, less what γ can take up, J = 2 Re(Gᴴ G).
Anything else that adds a covariance E to the score leaves J (J + E)⁺ J.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.geometry import (
    SPEED_OF_LIGHT,
    array_to_world,
    direction_angles,
    spherical_basis,
)
from pilotfix.core.records import Vector

# Azimuth and co-elevation (n,) in the array's frame to (n, ports, 2): V and H, over the noise.
Response = Callable[[Floats, Floats], Complexes]

DETECTABLE_DB = 15.0  # a pilot's energy over the noise; a search of pure noise reaches 12 to 14 dB
_NEGLIGIBLE = 1e-3  # what is 30 dB down in an array's response is the error of its calibration
_STEP = 1e-6  # radians, of the finite differences
_ROUNDING = 1e-13  # of a sum of information, relative to its trace


@dataclass(frozen=True, eq=False)
class Band:
    """A pilot's subcarriers, and the share of its energy on each, (subcarriers,)."""

    frequencies_hz: Floats
    shares: Floats

    @property
    def wavenumbers(self) -> Floats:
        """Radians per metre, about the band's middle, whose own phase is part of γ."""
        middle_hz = self.shares @ self.frequencies_hz
        return np.asarray(math.tau * (self.frequencies_hz - middle_hz) / SPEED_OF_LIGHT)

    def overlap(self, excess_m: Floats) -> tuple[Complexes, Complexes]:
        """Of echoes this much longer, with the pilot and with its derivative by the range."""
        waves = self.wavenumbers
        step_m = 0.2 / max(np.ptp(waves), 1e-9)  # lines between such points are true to 0.1%
        table_m = np.arange(0, excess_m.max(initial=0) + 2 * step_m, step_m)
        turned = np.exp(-1j * np.outer(table_m, waves)) * self.shares
        sums = turned.sum(axis=1), turned @ (1j * waves)
        same, sloped = (np.asarray(np.interp(excess_m, table_m, each), complex) for each in sums)
        return same, sloped


@dataclass(frozen=True, eq=False)
class Waves:
    """What arrives at a node, in the world frame. A field of 1 has the whole pilot's energy."""

    azimuth: Floats  # (n,)
    coelevation: Floats  # (n,)
    field: Complexes  # (n, 2): V and H
    length_m: Floats  # (n,)


class Links:
    """One node's direct paths from n places.

    Its methods give Fisher information (n, 4, 4) on the user's x, y, z and clock, all in metres.
    """

    def __init__(
        self, response: Response, orientation_deg: Vector, band: Band, direct: Waves
    ) -> None:
        self._response, self._orientation_deg = response, orientation_deg
        self._band, self._direct = band, direct
        toward, along_theta, along_phi = spherical_basis(direct.azimuth, direct.coelevation)
        self._axes = np.stack([along_theta, along_phi, toward], axis=1)  # (n, 3, 3), by row

        steering, gains = self._received(toward, _vectors(direct))
        self._signal = (steering @ gains)[..., 0]
        energy = np.sum(abs(self._signal) ** 2, axis=1)
        heard = energy >= 10 ** (DETECTABLE_DB / 10)
        self._signal *= heard[:, None]
        moved = [
            self._received(toward + _STEP * axis, _vectors(direct))
            for axis in (along_theta, along_phi)
        ]
        changes: Complexes = np.concatenate([b @ g - steering @ gains for b, g in moved], axis=2)
        slopes = _beyond(steering, changes) / _STEP * (heard / direct.length_m)[:, None, None]
        self._slopes = _without_the_negligible(slopes)  # (n, ports, 2)

        self._fisher = np.zeros_like(self._axes)
        self._fisher[:, :2, :2] = 2 * (_adjoint(self._slopes) @ self._slopes).real
        self._fisher[:, 2, 2] = 2 * energy * heard * (band.shares @ band.wavenumbers**2)

    def in_noise(self) -> Floats:
        return self._on_the_user(self._fisher)

    def with_survey(self, sigma_position_m: Vector, sigma_orientation_deg: Vector) -> Floats:
        """For a node whose pose is only known this well."""
        yaw, pitch, _ = self._orientation_deg
        hinges = [
            (0, 0, 1),
            array_to_world((yaw, 0, 0))[:, 1],
            array_to_world((yaw, pitch, 0))[:, 0],
        ]
        ray = self._axes[:, 2] * self._direct.length_m[:, None]
        swings = np.cross(np.radians(sigma_orientation_deg)[:, None] * hinges, ray[:, None])
        covariance = np.diag(np.square(sigma_position_m)) + _adjoint(swings) @ swings
        pull = self._fisher @ self._axes
        return self._disturbed(pull @ covariance @ _adjoint(pull))

    def with_echoes(self, echoes: Waves, link: Integers) -> Floats:
        """For a tracker of one path among echoes of random phase. `link` (echoes,) says whose."""
        toward = spherical_basis(echoes.azimuth, echoes.coelevation)[0]
        steering, gains = self._received(toward, _vectors(echoes))
        at_ports = steering @ gains
        overlap, slope = self._band.overlap(echoes.length_m - self._direct.length_m[link])
        on_angles = (_adjoint(self._slopes[link]) @ at_ports)[..., 0] * overlap[:, None]
        on_range = np.sum(self._signal[link].conj() * at_ports[..., 0], axis=1) * slope
        scores = np.column_stack([on_angles, on_range])
        added = np.zeros_like(self._fisher)
        np.add.at(added, link, 2 * (scores[:, :, None] * scores[:, None].conj()).real)
        return self._disturbed(added)

    def _received(self, toward: Floats, field: Complexes) -> tuple[Complexes, Complexes]:
        """B (n, ports, 2) and γ (n, 2, 1), from vectors (n, 3) in the world frame."""
        to_world = array_to_world(self._orientation_deg)
        angles = direction_angles(toward @ to_world)
        polarisations = np.stack(spherical_basis(*angles)[1:], axis=1)
        return self._response(*angles), polarisations @ (field @ to_world)[..., None]

    def _disturbed(self, added: Floats) -> Floats:
        inverse = np.linalg.pinv(self._fisher + added, _ROUNDING, hermitian=True)
        return self._on_the_user(self._fisher @ inverse @ self._fisher)

    def _on_the_user(self, fisher: Floats) -> Floats:
        clock = np.broadcast_to([[0.0], [0.0], [-1.0]], (len(fisher), 3, 1))
        jacobian = np.concatenate([self._axes, clock], axis=2)
        return np.asarray(_adjoint(jacobian) @ fisher @ jacobian)


def without_clock(information: Floats) -> Floats:
    """What is left of one link's information (..., 4, 4) if its node's clock is unknown."""
    column = information[..., 3:]
    return np.asarray(information - column @ _adjoint(column) / (column[..., 3:, :] + 1e-300))


def horizontal_bound(information: Floats, height_known: bool) -> Floats:
    """The RMS error in x and y, (...), from all links' information. NaN if either is left open."""
    unknowns = [0, 1, 3] if height_known else [0, 1, 2, 3]
    kept = information[..., unknowns, :][..., unknowns]
    size = np.trace(kept, axis1=-2, axis2=-1) + 1e-200
    # This prior is as weak as rounding, and lets a height or a clock stay unknown.
    relative = np.linalg.inv(kept / size[..., None, None] + _ROUNDING * np.eye(len(unknowns)))
    variance = relative[..., 0, 0] + relative[..., 1, 1]
    fixed = (variance > 0) & (variance < 1e-3 / _ROUNDING)
    return np.asarray(np.sqrt(np.where(fixed, variance, np.nan) / size))


def _vectors(waves: Waves) -> Complexes:
    _, along_theta, along_phi = spherical_basis(waves.azimuth, waves.coelevation)
    return waves.field[:, :1] * along_theta + waves.field[:, 1:] * along_phi


def _beyond(steering: Complexes, slopes: Complexes) -> Complexes:
    """The part of the slopes that no change of the gains can give."""
    inverse = np.linalg.pinv(_adjoint(steering) @ steering, _NEGLIGIBLE, hermitian=True)
    return np.asarray(slopes - steering @ (inverse @ (_adjoint(steering) @ slopes)))


def _without_the_negligible(slopes: Complexes) -> Complexes:
    """A line array measures one angle, whatever the noise in its calibration says of the other."""
    strengths, ways = np.linalg.eigh((_adjoint(slopes) @ slopes).real)
    ways = ways * (strengths > _NEGLIGIBLE * strengths[:, 1:])[:, None]
    return np.asarray(slopes @ ways @ _adjoint(ways))


def _adjoint(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.swapaxes(-1, -2).conj()
