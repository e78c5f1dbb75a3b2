"""The diffuse field of a room: all that furniture and rough walls scatter, many times over.

In a room of volume V with reverberation time T, the power that arrives with delay τ tends to
λ² c / (4π V) · exp(−τ / T) per second. Here it is shared among rays that each go by way of a fixed
spot on the room's surfaces, and are then held back for a time of mean T. So the field belongs to
the place: it stays while the user stands, and is the same at the next visit.
"""

import math

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import inner
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import Outline
from pilotfix.sim.paths import Kind
from pilotfix.sim.seeds import complex_normal, generator
from pilotfix.sim.tracing.rays import dipole_field, dot, polarise, store, unit
from pilotfix.sim.tracing.walls import area, encloses

RAYS = 160  # dozens in each cell of delay at 100 MHz, so that their sum fades as Rayleigh's


def diffuse_rays(room: Outline, decay_m: float, seed: int) -> tuple[Floats, Complexes]:
    """For a decay length c T: each ray's spot and extra length (RAYS, 4), and its (2, 2) matrix."""
    random, corners = generator(seed, "diffuse"), np.array(room.outline_m)
    sides = np.roll(corners, -1, axis=0) - corners
    lengths, floor_m2 = np.linalg.norm(sides, axis=1), area(room)
    areas = np.append(lengths * room.height_m, [floor_m2, floor_m2])
    spots = np.empty((RAYS, 3))
    for spot, surface in zip(
        spots, random.choice(len(areas), RAYS, p=areas / areas.sum()), strict=True
    ):
        if surface < len(sides):
            spot[:2] = corners[surface] + random.random() * sides[surface]
            spot[2] = random.random() * room.height_m
        else:
            spot[:2] = _point_within(room, random)
            spot[2] = (surface - len(sides)) * room.height_m
    held_m = -decay_m * np.log(1 - (np.arange(RAYS) + random.random(RAYS)) / RAYS)
    # In the tracer's units, 1 / length², and half of it in each polarisation.
    power = 4 * math.pi * decay_m / (floor_m2 * room.height_m) / RAYS / 2
    return np.column_stack([spots, held_m]), math.sqrt(power) * complex_normal(random, RAYS, 2, 2)


def _point_within(room: Outline, random: np.random.Generator) -> Floats:
    low, high = np.min(room.outline_m, axis=0), np.max(room.outline_m, axis=0)
    while True:
        points = random.uniform(low, high, (16, 2))
        if (inside := encloses(room, points)).any():
            return np.asarray(points[inside.argmax()])


@inner
def add_diffuse(
    spots: Floats,
    matrices: Complexes,
    decay_m: float,
    node: Vector,
    user: Vector,
    dipole: Vector,
    rays: Floats,
    count: int,
) -> int:
    for i in range(len(spots)):
        outward = spots[i, 0] - user[0], spots[i, 1] - user[1], spots[i, 2] - user[2]
        back = spots[i, 0] - node[0], spots[i, 1] - node[1], spots[i, 2] - node[2]
        length = math.sqrt(dot(outward, outward)) + math.sqrt(dot(back, back))
        leaving, size = unit(*outward), math.exp(-length / decay_m / 2)
        sent_v, sent_h = polarise(dipole_field(dipole, leaving), leaving)
        v = size * (matrices[i, 0, 0] * sent_v + matrices[i, 0, 1] * sent_h)
        h = size * (matrices[i, 1, 0] * sent_v + matrices[i, 1, 1] * sent_h)
        kind = Kind.DIFFUSE.value
        count = store(rays, count, kind, length + spots[i, 3], leaving, unit(*back), v, h)
    return count
