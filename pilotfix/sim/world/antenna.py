"""A user's antenna as it is carried: it sways with the gait and turns, and its pattern with it."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.records import Vector
from pilotfix.session.sections.simulation import AntennaSettings
from pilotfix.sim.paths import Paths
from pilotfix.sim.seeds import generator
from pilotfix.sim.world.routes import Route

_STRIDE_M = 1.4  # two steps
_INSTANT_S = 1e-4  # over which the sway's velocity is taken
# Around the antenna's horizon. The first harmonic would only move its phase centre.
_HARMONICS = np.array([2, 3])


class Antenna:
    """Times count from the route's start, shape (n,). Places are those of the phase centre."""

    def __init__(self, settings: AntennaSettings, route: Route, dipole: Vector, seed: int) -> None:
        self._settings, self._route, self._dipole = settings, route, dipole
        self._sways = bool(settings.sway_m or settings.bob_m)
        self._turns = bool(settings.follows_route or settings.spin_rpm or settings.rock_deg)
        self._ripple_phases = generator(seed, "ripple").uniform(0, math.tau, len(_HARMONICS))

    def position(self, time_s: Floats) -> Floats:
        place = self._route.position(time_s)
        return place + self._sway(time_s) if self._sways else place

    def velocity(self, time_s: Floats) -> Floats:
        velocity = self._route.velocity(time_s)
        if self._sways:
            before, after = (self._sway(time_s + side * _INSTANT_S / 2) for side in (-1, 1))
            velocity += (after - before) / _INSTANT_S
        return velocity

    def dipole(self, time_s: Floats) -> Vector | Floats:
        """The dipole's axis in the world frame: one for all times, or (n, 3)."""
        return self._to_world(time_s) @ np.array(self._dipole) if self._turns else self._dipole

    def shaped(self, traced: list[Paths], time_s: Floats) -> list[Paths]:
        """Paths that were traced for a plain dipole at these times, with the antenna's pattern."""
        if not (self._settings.phase_ripple_deg or self._settings.back_loss_db):
            return traced
        return [
            replace(paths, field=paths.field * self._pattern(paths.leaving @ to_world)[:, None])
            for paths, to_world in zip(traced, self._to_world(time_s), strict=True)
        ]

    def _pattern(self, leaving: Floats) -> Complexes:
        """Over a dipole's, toward (paths, 3) in the antenna's frame. It is smooth at the poles."""
        around = (leaving[:, 0] + 1j * leaving[:, 1])[:, None] ** _HARMONICS
        ripple = (around @ np.exp(1j * self._ripple_phases)).real * math.sqrt(2 / len(_HARMONICS))
        loss_db = self._settings.back_loss_db * ((1 - leaving[:, 0]) / 2) ** 2
        phase = math.radians(self._settings.phase_ripple_deg) * ripple
        return np.asarray(10 ** (-loss_db / 20) * np.exp(1j * phase))

    def _gait(self, time_s: Floats) -> Floats:
        """The phase of the stride. It follows the distance, so a user who stands is still."""
        return math.tau * self._route.distance(time_s) / _STRIDE_M

    def _sway(self, time_s: Floats) -> Floats:
        gait, heading = self._gait(time_s), self._route.heading(time_s)
        left, up = self._settings.sway_m * np.sin(gait), self._settings.bob_m * np.sin(2 * gait)
        return np.column_stack([-left * np.sin(heading), left * np.cos(heading), up])

    def _to_world(self, time_s: Floats) -> Floats:
        """Shape (n, 3, 3): turned about the vertical, and then rocked about the way ahead."""
        settings, heading = self._settings, self._route.heading(time_s)
        yaw = settings.follows_route * heading + math.tau * settings.spin_rpm / 60 * time_s
        roll = math.radians(settings.rock_deg) * np.sin(self._gait(time_s))
        angles = np.column_stack([heading, roll, yaw - heading])
        return np.asarray(Rotation.from_euler("ZXZ", angles).as_matrix())
