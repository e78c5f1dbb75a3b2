"""A scene as a table of walls, and the test of whether they block a ray.

Walls are upright and the ground and ceiling are level. So a path is found in plan first, and its
height then runs straight along the unfolded path, folding back at the ground and the ceiling.
"""

import math

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.compiled import inner
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import Material, Outline, SceneSettings

# A wall's row. Its face is on the right, going from its start to its end. THICKNESS is 0
# unless waves can pass through its outline.
X, Y, ALONG_X, ALONG_Y, LENGTH, HEIGHT, REAL, IMAGINARY, SOLID, OUTLINE, THICKNESS = range(11)

_TOUCH_M = 1e-6  # a ray that starts or ends this near a wall does not cross it
_THICKEST_SLAB_M = 0.8  # anything thicker is a building, whose inside is not known
_VACUUM_PERMITTIVITY = 8.8541878128e-12  # F/m

# ITU-R P.2040 table 3: permittivity a f^b and conductivity c f^d in S/m, with f in GHz.
MATERIALS: dict[Material, tuple[float, float, float, float]] = {
    "concrete": (5.24, 0.0, 0.0462, 0.7822),
    "brick": (3.91, 0.0, 0.0238, 0.16),
    "plasterboard": (2.73, 0.0, 0.0085, 0.9395),
    "wood": (1.99, 0.0, 0.0047, 1.0718),
    "glass": (6.31, 0.0, 0.0036, 1.3394),
    "metal": (1.0, 0.0, 1e7, 0.0),
    "soil": (15.0, -0.1, 0.035, 1.63),  # its "medium dry ground"
}


def permittivity(material: Material, carrier_hz: float) -> complex:
    """The complex relative permittivity."""
    a, b, c, d = MATERIALS[material]
    ghz = carrier_hz / 1e9
    return complex(a * ghz**b, -c * ghz**d / (math.tau * carrier_hz * _VACUUM_PERMITTIVITY))


def outlines(scene: SceneSettings) -> list[tuple[Floats, Outline]]:
    """Each outline's corners (n, 2), in the order that puts the air on the right."""
    found = [(np.array(building.outline_m), building) for building in scene.buildings]
    return [*found, (np.array(scene.room.outline_m[::-1]), scene.room)] if scene.room else found


def wall_table(scene: SceneSettings, carrier_hz: float, transmission: bool = False) -> Floats:
    """Shape (walls, 11)."""
    rows = [np.empty((0, 11))]
    for number, (corners, outline) in enumerate(outlines(scene)):
        along = np.roll(corners, -1, axis=0) - corners
        length = np.linalg.norm(along, axis=1, keepdims=True)
        eta = permittivity(outline.material, carrier_hz)
        solid = outline is not scene.room
        thickness = _thickness(outline, float(length.sum())) * (solid and transmission)
        shared = [outline.height_m, eta.real, eta.imag, solid, number, thickness]
        rows.append(np.hstack([corners, along / length, length, np.tile(shared, (len(along), 1))]))
    return np.concatenate(rows)


def area(outline: Outline) -> float:
    """In square metres."""
    x, y = np.subtract(outline.outline_m, outline.outline_m[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _thickness(outline: Outline, perimeter: float) -> float:
    """Of a strip with the same area and perimeter, however it is bent; 0 if nothing passes."""
    half_sum, product = perimeter / 4, area(outline)
    thickness = product / (half_sum + math.sqrt(max(half_sum**2 - product, 0)))
    return thickness if thickness <= _THICKEST_SLAB_M and outline.material != "metal" else 0.0


def encloses(outline: Outline, points: Floats) -> Booleans:
    """Which of (n, 2) points lie inside, in plan."""
    start = np.array(outline.outline_m)[:, None] - points
    end = np.roll(start, -1, axis=0)
    left = start[..., 0] * end[..., 1] > start[..., 1] * end[..., 0]
    rises, falls = (
        (start[..., 1] <= 0) & (end[..., 1] > 0),
        (start[..., 1] > 0) & (end[..., 1] <= 0),
    )
    return np.asarray(np.sum(rises & left, axis=0) != np.sum(falls & ~left, axis=0))


def obstacle_at(scene: SceneSettings, points: Floats) -> tuple[int, str] | None:
    """The first of (n, 3) points that is not in open air, and where it is instead."""
    faults = _obstacles(scene, points)
    return min(((int(at.argmax()), where) for at, where in faults if at.any()), default=None)


def in_open_air(scene: SceneSettings, points: Floats) -> Booleans:
    """Which of (n, 3) points a user or a node can be at."""
    taken = [at for at, _ in _obstacles(scene, points)]
    return np.asarray(~np.any([np.zeros(len(points), bool), *taken], axis=0))


def _obstacles(scene: SceneSettings, points: Floats) -> list[tuple[Booleans, str]]:
    height = points[:, 2]
    faults = [
        (encloses(building, points[:, :2]) & (height < building.height_m), "inside a building")
        for building in scene.buildings
    ]
    if room := scene.room:
        inside = encloses(room, points[:, :2]) & (height < room.height_m)
        faults.append((~inside, "outside the room"))
    if scene.ground != "none" and scene.file is None:
        faults.append((height <= 0, "not above the ground"))
    return faults


@inner
def fold(height: float, ceiling: float) -> float:
    """The true height, from that on the unfolded path. Outdoors the ceiling is infinite."""
    height = abs(height)
    if height > ceiling:
        height = ceiling - abs(height % (2 * ceiling) - ceiling)
    return height


@inner
def in_front(walls: Floats, wall: int, x: float, y: float) -> float:
    """How far a point is before a wall's face; negative behind it."""
    dx, dy = x - walls[wall, X], y - walls[wall, Y]
    return float(dx * walls[wall, ALONG_Y] - dy * walls[wall, ALONG_X])


@inner
def along(walls: Floats, wall: int, x: float, y: float) -> float:
    """How far from a wall's start a point's foot is."""
    dx, dy = x - walls[wall, X], y - walls[wall, Y]
    return float(dx * walls[wall, ALONG_X] + dy * walls[wall, ALONG_Y])


@inner
def crossing(walls: Floats, wall: int, start: Vector, end: Vector) -> float:
    """The share of the way from start to end at which it crosses a wall in plan, or -1."""
    before = in_front(walls, wall, start[0], start[1])
    after = in_front(walls, wall, end[0], end[1])
    if min(before, after) < -_TOUCH_M and max(before, after) > _TOUCH_M:
        share = before / (before - after)
        x, y = start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])
        if -_TOUCH_M <= along(walls, wall, x, y) <= walls[wall, LENGTH] + _TOUCH_M:
            return share
    return -1.0


@inner
def blocked(walls: Floats, ceiling: float, start: Vector, end: Vector) -> bool:
    """Whether a wall stands between two points, whose heights are unfolded ones."""
    for wall in range(len(walls)):
        share = crossing(walls, wall, start, end)
        if (
            share >= 0
            and fold(start[2] + share * (end[2] - start[2]), ceiling) <= walls[wall, HEIGHT]
        ):
            return True
    return False


@inner
def built_on(walls: Floats, x: float, y: float) -> bool:
    """Whether a building covers this spot of ground."""
    winding = 0
    for wall in range(len(walls)):
        start = walls[wall, Y]
        end = start + walls[wall, LENGTH] * walls[wall, ALONG_Y]
        if walls[wall, SOLID] and (start <= y) != (end <= y):
            behind = in_front(walls, wall, x, y) < 0
            winding += (end > start and behind) - (end < start and not behind)
    return winding != 0
