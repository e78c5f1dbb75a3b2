"""Small objects that scatter in every direction, by the bistatic radar equation."""

import math

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import SceneSettings
from pilotfix.sim.paths import Kind
from pilotfix.sim.seeds import complex_normal, generator
from pilotfix.sim.tracing.rays import dipole_field, dot, polarise, store, unit
from pilotfix.sim.tracing.walls import blocked, encloses

_TILE_M = 50.0
_HEIGHTS_M = (0.5, 2.0)
_CROSS_POLAR = 10 ** (-9 / 20)


def scatter(
    scene: SceneSettings, bounds: Floats, per_m2: float, rcs_m2: float, seed: int
) -> tuple[Floats, Complexes]:
    """A Poisson field on the open ground within (2, 2) bounds, lowest x and y first.

    Gives places (n, 3) and matrices (n, 2, 2), in metres, from the V and H that meet each object
    to those that leave it. Each tile of ground has its own seed, so wider bounds move nothing.
    """
    if not per_m2:
        return np.empty((0, 3)), np.empty((0, 2, 2), complex)
    low, high = np.floor(bounds / _TILE_M).astype(int)
    places, matrices = [], []
    for tile in np.ndindex(*(high - low + 1)):
        column, row = (low + tile).tolist()
        random = generator(seed, "scatterers", column, row)
        count = random.poisson(per_m2 * _TILE_M**2)
        plan = _TILE_M * random.uniform(low + tile, low + tile + 1, (count, 2))
        places.append(np.column_stack([plan, random.uniform(*_HEIGHTS_M, count)]))
        matrices.append(complex_normal(random, count, 2, 2))
    where = np.concatenate(places)
    keep = np.all((where[:, :2] >= bounds[0]) & (where[:, :2] <= bounds[1]), axis=1)
    for building in scene.buildings:
        keep &= ~encloses(building, where[:, :2])
    if scene.room:
        keep &= encloses(scene.room, where[:, :2]) & (where[:, 2] < scene.room.height_m)
    shares = np.array([[1, _CROSS_POLAR], [_CROSS_POLAR, 1]]) / math.hypot(1, _CROSS_POLAR)
    return where[keep], np.concatenate(matrices)[keep] * shares * math.sqrt(rcs_m2 / (4 * math.pi))


@kernel
def seen_from(walls: Floats, places: Floats, node: Vector) -> np.typing.NDArray[np.bool_]:
    seen = np.empty(len(places), np.bool_)
    for i in range(len(places)):
        seen[i] = not blocked(walls, np.inf, node, (places[i, 0], places[i, 1], places[i, 2]))
    return seen


@inner
def add_scattering(
    walls: Floats,
    places: Floats,
    matrices: Complexes,
    nearest_m: float,
    weakest: float,
    node: Vector,
    user: Vector,
    dipole: Vector,
    rays: Floats,
    count: int,
) -> int:
    """Takes only objects that the node sees. Within `nearest_m` of one the power stops rising."""
    for i in range(len(places)):
        place, matrix = (places[i, 0], places[i, 1], places[i, 2]), matrices[i]
        outward = place[0] - user[0], place[1] - user[1], place[2] - user[2]
        back = place[0] - node[0], place[1] - node[1], place[2] - node[2]
        first, second = math.sqrt(dot(outward, outward)), math.sqrt(dot(back, back))
        spreading = 1 / (max(first, nearest_m) * max(second, nearest_m))
        if (2 * nearest_m * spreading) ** 2 < weakest:  # not even a rare strong one would count
            continue
        leaving = unit(*outward)
        sent_v, sent_h = polarise(dipole_field(dipole, leaving), leaving)
        v = spreading * (matrix[0, 0] * sent_v + matrix[0, 1] * sent_h)
        h = spreading * (matrix[1, 0] * sent_v + matrix[1, 1] * sent_h)
        power = v.real**2 + v.imag**2 + h.real**2 + h.imag**2
        if power >= weakest and not blocked(walls, np.inf, user, place):
            kind = Kind.SCATTERED.value
            count = store(rays, count, kind, first + second, leaving, unit(*back), v, h)
    return count
