"""Antenna arrays as the simulator knows them: by geometry and element pattern, not by an EADF."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import direction_angles, spherical_basis, wrap_angle
from pilotfix.sim.paths import Paths
from pilotfix.sim.seeds import complex_normal, generator

Element = Literal["isotropic", "dipole", "patch"]

_RIPPLE_WAVELENGTHS = np.array([-1.0, -0.5, 0.3, 0.7])


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """Upright elements at known places, in the array's frame."""

    positions: Floats  # (ports, 3), wavelengths
    facing: Floats  # (ports,), azimuth of each element's boresight
    slant: Floats  # (ports,), polarisation angle from V toward H
    element: Element
    mixing: Complexes  # (ports, elements): coupling and port errors
    wideband: bool = False  # if not, the geometry keeps its size in wavelengths across the band
    feed_delays_s: Floats | float = 0.0  # (ports,); their phases at the carrier are in `mixing`
    ripple: Complexes | None = None  # (3, orders, ports): see `with_ripple`

    @property
    def ports(self) -> int:
        return len(self.positions)

    def response(self, azimuth: ArrayLike, coelevation: ArrayLike) -> Complexes:
        """The response to V and H from directions in the array's frame, shape (..., ports, 2)."""
        phi, theta = np.broadcast_arrays(np.asarray(azimuth, float), np.asarray(coelevation, float))
        elements = self._elements(phi, theta, spherical_basis(phi, theta)[0])
        shares = np.cos(self.slant), np.sin(self.slant)
        return np.stack([(elements * share) @ self.mixing.T for share in shares], axis=-1)

    def receive(self, paths: Paths, to_world: Floats) -> Complexes:
        """Each path's gain at each port, shape (paths, ports), for an array turned by (3, 3)."""
        axes = spherical_basis(paths.azimuth, paths.coelevation)
        toward, along_theta, along_phi = (axis @ to_world for axis in axes)
        phi, theta = direction_angles(toward)
        # The array's own V lies along its axis, as seen from the source, pointing down.
        slant = self.slant + np.arctan2(-along_phi[:, 2:], -along_theta[:, 2:])
        matched = paths.field[:, :1] * np.cos(slant) + paths.field[:, 1:] * np.sin(slant)
        return np.asarray((self._elements(phi, theta, toward) * matched) @ self.mixing.T)

    def detuned(self, offset_hz: float, carrier_hz: float) -> "ArrayModel":
        """The array at this distance from its carrier. What couples travels through the air."""
        growth = self.wideband * offset_hz / carrier_hz
        cycles = growth * self._apart() + offset_hz * np.reshape(self.feed_delays_s, (-1, 1))
        mixing = self.mixing * np.exp(-1j * math.tau * cycles)
        return replace(self, positions=self.positions * (1 + growth), mixing=mixing)

    def longest_delay_s(self, carrier_hz: float) -> float:
        """How far from the centre's delay any part of the response can be."""
        wavelengths = np.linalg.norm(self.positions, axis=1) + self._apart() * (self.mixing != 0)
        in_air_s = self.wideband * wavelengths.max() / carrier_hz
        return float(in_air_s + np.abs(self.feed_delays_s).max())

    def with_errors(
        self, seed: int, coupling: float = 0.1, gain_db: float = 1.0, phase_deg: float = 20.0
    ) -> "ArrayModel":
        """The array as it might be built, with random port errors of these standard deviations.

        `coupling` is the amplitude that leaks between elements half a wavelength apart or less.
        It falls with distance, and is the same both ways.
        """
        random = generator(seed, "array errors")
        apart = self._apart()
        phases = np.triu(np.exp(1j * random.uniform(0, math.tau, apart.shape)), 1)
        leaks = coupling * (phases + phases.T) * 0.5 / np.maximum(apart, 0.5)
        level, phase = random.standard_normal((2, self.ports))
        errors = 10 ** (gain_db * level / 20) * np.exp(1j * math.radians(phase_deg) * phase)
        return replace(self, mixing=errors[:, None] * (np.eye(self.ports) + leaks) @ self.mixing)

    def displaced(self, seed: int, wavelengths: float) -> "ArrayModel":
        """With each coordinate of each element off by this standard deviation, about their mean.

        The two ports of a dual-polarised element move together.
        """
        places, element = np.unique(self.positions, axis=0, return_inverse=True)
        moves = generator(seed, "displacement").normal(0, wavelengths, places.shape)[
            element.ravel()
        ]
        return replace(self, positions=self.positions + moves - moves.mean(axis=0))

    def with_ripple(self, seed: int, phase_deg: float) -> "ArrayModel":
        """With the ripple over angle that a mount's reflections give each element.

        Its logarithm is a sum of waves along x, y and z of the direction, as from points up to a
        wavelength away. Its phase has this RMS, and its level as much in nepers.
        """
        shape = 3, len(_RIPPLE_WAVELENGTHS), self.ports
        size = math.radians(phase_deg) * math.sqrt(2 / (shape[0] * shape[1]))
        return replace(
            self, ripple=size * complex_normal(generator(seed, "ripple"), *shape).astype(complex)
        )

    def scan(
        self, step_deg: float = 5.0, snr_db: float = 50.0, seed: int = 0
    ) -> tuple[Floats, Floats, Complexes]:
        """A noisy chamber scan of the sphere: azimuth (n,), co-elevation (n,), (n, ports, 2)."""
        steps = round(180 / step_deg)
        grid = np.meshgrid(np.arange(-steps, steps), np.arange(steps + 1))
        phi, theta = np.array(grid, float).reshape(2, -1) * (math.pi / steps)
        values = self.response(phi, theta)
        noise = math.sqrt(np.mean(np.abs(values) ** 2)) * 10 ** (-snr_db / 20)
        return phi, theta, values + noise * complex_normal(generator(seed, "scan"), *values.shape)

    def _apart(self) -> Floats:
        return np.asarray(np.linalg.norm(self.positions[:, None] - self.positions, axis=-1))

    def _elements(self, phi: Floats, theta: Floats, toward: Floats) -> Complexes:
        amplitude = _PATTERNS[self.element](phi[..., None] - self.facing, theta[..., None])
        exponent = 1j * math.tau * (toward @ self.positions.T)
        if self.ripple is not None:
            waves = np.exp(1j * math.tau * toward[..., None] * _RIPPLE_WAVELENGTHS)
            exponent = exponent + np.tensordot(waves, self.ripple, 2)
        return np.asarray(amplitude * np.exp(exponent))


def patch_pattern(azimuth: Floats, coelevation: Floats) -> Floats:
    """The amplitude of the element in TR 38.901, table 7.3-1: 8 dBi, 65° wide, 30 dB deep."""
    off_boresight = wrap_angle(azimuth) ** 2 + (coelevation - math.pi / 2) ** 2
    loss_db = np.minimum(12 * off_boresight / math.radians(65) ** 2, 30)
    return np.asarray(np.exp((8 - loss_db) * (math.log(10) / 20)))


def dipole_pattern(azimuth: Floats, coelevation: Floats) -> Floats:
    """The amplitude of an upright half-wave dipole: 2.15 dBi."""
    sine = np.maximum(np.sin(coelevation), 1e-9)
    return np.asarray(math.sqrt(1.643) * np.cos(math.pi / 2 * np.cos(coelevation)) / sine)


_PATTERNS = {
    "isotropic": lambda azimuth, coelevation: np.ones_like(coelevation),
    "dipole": dipole_pattern,
    "patch": patch_pattern,
}


def planar(
    columns: int,
    rows: int,
    spacing: float = 0.5,
    element: Element = "patch",
    dual_polarized: bool = False,
) -> ArrayModel:
    """A grid in the yz plane that faces +x. Ports run along +y, then up. Spacing in wavelengths."""
    y, z = np.meshgrid(np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2)
    positions = spacing * np.stack([0 * y, y, z], axis=-1).reshape(-1, 3)
    return _assemble(positions, np.zeros(len(positions)), element, dual_polarized)


def line(
    count: int, spacing: float = 0.5, element: Element = "patch", dual_polarized: bool = False
) -> ArrayModel:
    """A row along +y that faces +x."""
    return planar(count, 1, spacing, element, dual_polarized)


def cylinder(
    columns: int = 5,
    rows: int = 2,
    spacing: float = 0.5,
    element: Element = "patch",
    dual_polarized: bool = True,
) -> ArrayModel:
    """Rings of outward elements, each turned by half a step. By default the article's array."""
    column, row = (grid.ravel() for grid in np.meshgrid(np.arange(columns), np.arange(rows)))
    facing = math.tau * (column + row % 2 / 2) / columns
    radius = spacing / (2 * math.sin(math.pi / columns))
    height = spacing * (row - (rows - 1) / 2)
    positions = np.stack([radius * np.cos(facing), radius * np.sin(facing), height], axis=-1)
    return _assemble(positions, facing, element, dual_polarized)


def circle(
    count: int, spacing: float = 0.5, element: Element = "dipole", dual_polarized: bool = False
) -> ArrayModel:
    """One level ring, counter-clockwise from +x, with `spacing` between neighbours."""
    return cylinder(count, 1, spacing, element, dual_polarized)


def _assemble(positions: Floats, facing: Floats, element: Element, dual: bool) -> ArrayModel:
    slants = np.radians([45.0, -45.0] if dual else [0.0])
    ports = len(positions) * len(slants)
    return ArrayModel(
        np.repeat(positions, len(slants), axis=0),
        np.repeat(facing, len(slants)),
        np.tile(slants, len(positions)),
        element,
        np.eye(ports, dtype=complex),
    )
