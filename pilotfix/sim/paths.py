"""The list of propagation paths: what every tracer gives and the renderer takes."""

import dataclasses
import math
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers
from pilotfix.core.geometry import SPEED_OF_LIGHT, direction_angles, spherical_basis


class Kind(IntEnum):
    DIRECT = 0
    REFLECTED = 1
    DIFFRACTED = 2
    SCATTERED = 3
    TRANSMITTED = 4  # through a wall, with or without reflections
    DIFFUSE = 5


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths from one transmitter to one array's centre at one instant, in the world frame."""

    delay_s: Floats  # (paths,)
    azimuth: Floats  # (paths,), from the array toward where the path comes from
    coelevation: Floats  # (paths,)
    field: Complexes  # (paths, 2): V and H, with the sender's antenna and the carrier's phase
    doppler_hz: Floats  # (paths,)
    kind: Integers  # (paths,), values of Kind
    # (paths, 3): the unit vector along which each leaves the sender. By default as if direct.
    leaving: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 3)))

    def __post_init__(self) -> None:
        if len(self.leaving) != len(self):
            object.__setattr__(self, "leaving", -spherical_basis(self.azimuth, self.coelevation)[0])

    def __len__(self) -> int:
        return len(self.delay_s)

    def __getitem__(self, which: Booleans | Integers | slice) -> "Paths":
        return Paths(*(getattr(self, column.name)[which] for column in fields(self)))

    def __add__(self, other: "Paths") -> "Paths":
        return join([self, other])

    @property
    def power(self) -> Floats:
        """Each path's power gain into an isotropic antenna of matching polarisation."""
        return np.asarray(np.sum(self.field.real**2 + self.field.imag**2, axis=1))

    @property
    def line_of_sight(self) -> bool:
        return bool(np.any(self.kind == Kind.DIRECT))

    @classmethod
    def of(
        cls,
        delay_s: ArrayLike,
        azimuth: ArrayLike,
        coelevation: ArrayLike = math.pi / 2,
        v: ArrayLike = 1.0,
        h: ArrayLike = 0.0,
        doppler_hz: ArrayLike = 0.0,
    ) -> "Paths":
        """Paths from numbers or lists, which are broadcast. The first one counts as direct."""
        given = np.broadcast_arrays(delay_s, azimuth, coelevation, doppler_hz, v, h)
        delay, phi, theta, doppler = (np.array(column, float, ndmin=1) for column in given[:4])
        field = np.stack(given[4:], axis=-1).reshape(-1, 2).astype(complex)
        kind = np.where(np.arange(len(delay)) == 0, Kind.DIRECT, Kind.REFLECTED)
        return cls(delay, phi, theta, field, doppler, kind)

    @classmethod
    def straight(
        cls,
        user_m: ArrayLike,
        node_m: ArrayLike,
        carrier_hz: float,
        velocity_m_s: ArrayLike = (0.0, 0.0, 0.0),
    ) -> "Paths":
        """The direct path between two points, vertically polarised, at unit gain."""
        toward = np.subtract(user_m, node_m)
        distance = float(np.linalg.norm(toward))
        delay = distance / SPEED_OF_LIGHT
        doppler = -np.dot(velocity_m_s, toward) / distance * carrier_hz / SPEED_OF_LIGHT
        phase = np.exp(-1j * math.tau * carrier_hz * delay)
        return cls.of(delay, *direction_angles(toward), v=phase, doppler_hz=doppler)


NO_PATHS = Paths.of([], [])


def join(parts: list[Paths]) -> Paths:
    names = [column.name for column in fields(Paths)]
    return Paths(
        *(np.concatenate([getattr(p, name) for p in [NO_PATHS, *parts]]) for name in names)
    )
