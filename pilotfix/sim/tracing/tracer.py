"""The built-in engine, for scenes of extruded outlines."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.paths import Paths
from pilotfix.sim.tracing import UPRIGHT, Axes
from pilotfix.sim.tracing import rays as ray
from pilotfix.sim.tracing.diffraction import add_diffractions, corner_table, find_chains
from pilotfix.sim.tracing.diffuse import add_diffuse, diffuse_rays
from pilotfix.sim.tracing.reflection import IMAGE_COLUMNS, add_reflections, find_images
from pilotfix.sim.tracing.scattering import add_scattering, scatter, seen_from
from pilotfix.sim.tracing.walls import THICKNESS, permittivity, wall_table

MAX_IMAGES = 4_000_000  # of one node, 224 MB
_SCATTERING_RANGE_M = 300.0  # from a node, along x and y

Surroundings = tuple[Floats, Integers, Floats, Complexes]  # images, chains, and the scatterers


class Tracer:
    """Direct, reflected, transmitted, diffracted and scattered paths, and a diffuse field."""

    def __init__(
        self, scene: SceneSettings, settings: TracingSettings, carrier_hz: float, seed: int = 0
    ) -> None:
        self._scene = scene = scene.resolved()
        self._settings, self._seed = settings, seed
        self._wavelength = SPEED_OF_LIGHT / carrier_hz
        self._walls = wall_table(scene, carrier_hz, settings.transmission)
        thin = self._walls[:, THICKNESS] > 0
        self._tables = self._walls, self._walls[~thin], self._walls[thin]
        self._corners = corner_table(scene) if settings.diffraction else np.empty((0, 8))
        self._knife_edges = settings.edges == "knife-edge" if settings.edges else bool(scene.room)
        self._diffuse = np.empty((0, 4)), np.empty((0, 2, 2), complex), math.inf
        if scene.room and settings.reverberation_s:
            decay_m = SPEED_OF_LIGHT * settings.reverberation_s
            self._diffuse = *diffuse_rays(scene.room, decay_m, seed), decay_m
        ground = 0j if scene.ground == "none" else permittivity(scene.ground, carrier_hz)
        self._levels = math.inf, ground, 0j
        if room := scene.room:
            self._levels = room.height_m, ground, permittivity(room.material, carrier_hz)
        self._surroundings = lru_cache(maxsize=64)(self._look_around)

    def trace(
        self, node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes = UPRIGHT
    ) -> list[Paths]:
        settings, node = self._settings, _floats(node_m)
        axes = np.divide(dipole, np.linalg.norm(dipole, axis=-1, keepdims=True))
        senders = np.hstack(np.broadcast_arrays(users_m, axes), dtype=float)
        world = self._tables, self._corners, self._levels, self._wavelength, self._knife_edges
        limits = (
            settings.reflections,
            math.sqrt(settings.scatterer_rcs_m2),
            10 ** (-settings.dynamic_range_db / 10),
        )
        room, count = (128 + len(self._diffuse[0])) * len(senders), -1
        while count < 0:
            rows, room = np.empty((room, ray.COLUMNS)), 4 * room
            count = _trace(
                world, self._surroundings(node), self._diffuse, limits, node, senders, rows
            )
        rows = rows[np.lexsort((rows[:count, ray.LENGTH], rows[:count, ray.USER]))]
        cycles = rows[:, ray.LENGTH] / self._wavelength
        carrier = self._wavelength / (4 * math.pi) * np.exp(-1j * math.tau * cycles)
        leaving = rows[:, ray.LEAVING : ray.V]
        velocities = np.asarray(velocities_m_s)[rows[:, ray.USER].astype(int)]
        paths = Paths(
            rows[:, ray.LENGTH] / SPEED_OF_LIGHT,
            rows[:, ray.AZIMUTH],
            rows[:, ray.COELEVATION],
            rows[:, ray.V :].view(complex) * carrier[:, None],
            np.sum(leaving * velocities, axis=1) / self._wavelength,
            rows[:, ray.KIND].astype(np.int64),
            leaving,
        )
        edges = np.searchsorted(rows[:, ray.USER], np.arange(len(senders) + 1))
        return [paths[start:stop] for start, stop in pairwise(edges.tolist())]

    def _look_around(self, node: Vector) -> Surroundings:
        """All that depends on the node alone."""
        settings = self._settings
        images = np.empty((MAX_IMAGES, IMAGE_COLUMNS))  # only the part in use takes memory
        count = find_images(self._walls, node[0], node[1], settings.reflections, images)
        if count < 0:
            raise PilotfixError(
                "simulation.scene",
                f"{len(self._walls)} walls give too many images at {settings.reflections} "
                "reflections.",
                "Lower simulation.tracing.reflections, remove far buildings, or use Sionna RT.",
            )
        bounds = np.add.outer([-_SCATTERING_RANGE_M, _SCATTERING_RANGE_M], node[:2])
        if room := self._scene.room:
            bounds = np.array([np.min(room.outline_m, axis=0), np.max(room.outline_m, axis=0)])
        density = 0.0 if self._scene.ground == "none" else settings.scatterers_per_m2
        places, matrices = scatter(
            self._scene, bounds, density, settings.scatterer_rcs_m2, self._seed
        )
        seen = seen_from(self._walls, places, node)
        chains = find_chains(self._walls, self._corners, node)
        return images[:count].copy(), chains, places[seen], matrices[seen]


def _floats(vector: Vector | Floats) -> Vector:
    return float(vector[0]), float(vector[1]), float(vector[2])


@kernel
def _trace(
    world: tuple[
        tuple[Floats, Floats, Floats], Floats, tuple[float, complex, complex], float, bool
    ],
    surroundings: Surroundings,
    diffuse: tuple[Floats, Complexes, float],
    limits: tuple[int, float, float],
    node: Vector,
    senders: Floats,
    rays: Floats,
) -> int:
    """Fill `rays` for each row of places and dipole axes. Returns -1 if there is not room."""
    tables, corners, levels, wavelength, knife_edges = world
    walls = tables[0]
    images, chains, places, matrices = surroundings
    reflections, nearest_m, weakest_share = limits
    count = 0
    for number in range(len(senders)):
        x, y, z, axis_x, axis_y, axis_z = senders[number]
        link, first = (node, (x, y, z), (axis_x, axis_y, axis_z), rays), count
        count = add_reflections(tables, images, levels, wavelength, reflections, *link, count)
        count = add_diffractions(walls, corners, chains, wavelength, knife_edges, *link, count)
        count = add_diffuse(diffuse[0], diffuse[1], diffuse[2], *link, count)
        weakest = weakest_share * _strongest(rays[first:count])
        count = add_scattering(walls, places, matrices, nearest_m, weakest, *link, count)
        if count > len(rays):
            return -1
        found, weakest, count = count, weakest_share * _strongest(rays[first:count]), first
        for row in range(first, found):
            if rays[row, ray.KIND] == 0 or _strongest(rays[row : row + 1]) >= weakest:
                rays[row, ray.USER] = number
                for column in range(ray.COLUMNS):
                    rays[count, column] = rays[row, column]
                count += 1
    return count


@inner
def _strongest(rays: Floats) -> float:
    strongest = 0.0
    for row in range(len(rays)):
        power = 0.0
        for column in range(ray.V, ray.COLUMNS):
            power += rays[row, column] ** 2
        strongest = max(strongest, power)
    return strongest
