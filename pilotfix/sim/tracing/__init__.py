"""Engines that find the paths between users and nodes. See docs/simulation.md, "Ray tracing"."""

from typing import Protocol

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Vector
from pilotfix.sim.paths import Paths

UPRIGHT = (0.0, 0.0, 1.0)
Axes = Vector | Floats  # of the dipole: one for all places, or (n, 3)


class Engine(Protocol):
    def trace(
        self, node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes = UPRIGHT
    ) -> list[Paths]:
        """The paths to a node from a half-wave dipole at each of (n, 3) places."""
