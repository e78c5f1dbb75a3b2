"""Paths that bend around one or two upright corners.

In Berg's model of streets, a bend makes the path lose as much as a longer one would in free space.
With legs s and bends θ, that length d grows leg by leg: k += d q(θ), then d += k s, from k = 1 and
d = 0. Over a few metres that loses far too little, so rooms have Fresnel's knife edge, whose field
follows from the detour δ through ν = 2 √(δ / λ). It also ripples the field beside a shadow.
"""

import math

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import SceneSettings
from pilotfix.sim.paths import Kind
from pilotfix.sim.tracing.rays import dipole_field, dot, polarise, store, unit
from pilotfix.sim.tracing.transmission import slab
from pilotfix.sim.tracing.walls import THICKNESS, blocked, outlines

Point = tuple[float, float]

_Q_LAMBDA = 0.031  # q(90°) = √(this / λ)
_EXPONENT = 1.5  # q grows as this power of the bend
_CLEARANCE_M = 1e-3  # corners stand this far out, so that a ray along a wall misses it


def corner_table(scene: SceneSettings) -> Floats:
    """The corners that stick out, (corners, 8).

    Each has x, y, height, unit vectors along both its walls, and the longer one's row among walls.
    """
    rows, walls = [np.empty((0, 8))], 0
    for corners, outline in outlines(scene):
        back, ahead = (np.roll(corners, shift, axis=0) - corners for shift in (1, -1))
        is_back = np.linalg.norm(back, axis=1) > np.linalg.norm(ahead, axis=1)
        longer = walls + (np.arange(len(corners)) - is_back) % len(corners)
        walls += len(corners)
        back, ahead = (edge / np.linalg.norm(edge, axis=1, keepdims=True) for edge in (back, ahead))
        sine = ahead[:, 0] * back[:, 1] - ahead[:, 1] * back[:, 0]
        convex = sine > 1e-3
        corners, back, ahead = corners[convex], back[convex], ahead[convex]
        places = corners - _CLEARANCE_M * (back + ahead) / sine[convex, None]
        heights = np.full(len(places), outline.height_m)
        rows.append(np.column_stack([places, heights, back, ahead, longer[convex]]))
    return np.concatenate(rows)


@inner
def _bend(corner: Floats, before: Point, after: Point) -> float:
    """The angle by which a path turns at a corner, or 0 unless it wraps around the building."""
    in_x, in_y = corner[0] - before[0], corner[1] - before[1]
    out_x, out_y = after[0] - corner[0], after[1] - corner[1]
    turn = in_x * out_y - in_y * out_x
    side = math.copysign(1.0, turn)
    for edge in (3, 5):
        x, y = corner[edge], corner[edge + 1]
        if min(side * (in_x * y - in_y * x), side * (out_x * y - out_y * x)) < -1e-6:
            return 0.0
    return math.atan2(abs(turn), in_x * out_x + in_y * out_y)


@inner
def _passes(corner: Floats, user: Point, node: Point) -> bool:
    """Whether the straight line passes the building by, nearer to this corner than to its walls."""
    line_x, line_y = node[0] - user[0], node[1] - user[1]
    x, y = corner[0] - user[0], corner[1] - user[1]
    side = line_x * y - line_y * x
    return bool(
        0 < line_x * x + line_y * y < line_x**2 + line_y**2
        and side * (line_x * corner[4] - line_y * corner[3]) > 0
        and side * (line_x * corner[6] - line_y * corner[5]) >= 0
    )


@inner
def _knife_edge(detour_m: float, wavelength: float) -> complex:
    """The field in a shadow against that in free space, without the detour's own phase.

    It is (1 + j)(g − j f) / 2, with rational forms of Fresnel's auxiliary functions f and g.
    """
    nu = 2 * math.sqrt(max(detour_m, 0.0) / wavelength)
    f = (1 + 0.926 * nu) / (2 + nu * (1.792 + nu * 3.104))
    g = 1 / (2 + nu * (4.142 + nu * (3.492 + nu * 6.67)))
    return complex(g + f, g - f) / 2


def find_chains(walls: Floats, corners: Floats, node: Vector) -> Integers:
    """Pairs of corners by which a path might reach the node, (chains, 2); one alone is doubled."""
    possible = np.zeros((len(corners), len(corners)), np.bool_)
    _mark_chains(walls, corners, node, possible)
    return np.ascontiguousarray(np.argwhere(possible))


@kernel
def _mark_chains(walls: Floats, corners: Floats, node: Vector, possible: Booleans) -> None:
    """The user's height is not known yet, so this looks along the corners' tops."""
    for last in range(len(corners)):
        near = corners[last, 0], corners[last, 1], corners[last, 2]
        if blocked(walls, np.inf, node, near):
            continue
        for first in range(len(corners)):
            far = corners[first, 0], corners[first, 1], corners[first, 2]
            wraps = _bend(corners[last], far[:2], node[:2]) > 1e-6
            possible[first, last] = first == last or (
                wraps and not blocked(walls, np.inf, near, far)
            )


@inner
def add_diffractions(
    walls: Floats,
    corners: Floats,
    chains: Integers,
    wavelength: float,
    knife_edges: bool,
    node: Vector,
    user: Vector,
    dipole: Vector,
    rays: Floats,
    count: int,
) -> int:
    line = node[0] - user[0], node[1] - user[1], node[2] - user[2]
    straight_m = math.sqrt(dot(line, line))
    for chain in range(len(chains)):
        first, last = corners[chains[chain, 0]], corners[chains[chain, 1]]
        a, b, alone = (first[0], first[1]), (last[0], last[1]), chains[chain, 0] == chains[chain, 1]
        bend = _bend(first, user[:2], node[:2] if alone else b)
        beside = bend < 1e-6
        if beside and not (knife_edges and alone and _passes(first, user[:2], node[:2])):
            continue
        legs = (
            math.hypot(a[0] - user[0], a[1] - user[1]),
            math.hypot(b[0] - a[0], b[1] - a[1]),
            math.hypot(node[0] - b[0], node[1] - b[1]),
        )
        slope = (node[2] - user[2]) / (legs[0] + legs[1] + legs[2])
        at_first = a[0], a[1], user[2] + slope * legs[0]
        at_last = b[0], b[1], node[2] - slope * legs[2]
        if (
            at_first[2] > first[2]
            or at_last[2] > last[2]
            or blocked(walls, np.inf, user, at_first)
            or blocked(walls, np.inf, at_first, at_last)
            or blocked(walls, np.inf, at_last, node)
        ):
            continue
        bends = 0.0, bend, 0.0 if alone else _bend(last, a, node[:2])
        stretch, factor, apparent, length = math.hypot(1.0, slope), 1.0, 0.0, 0.0
        for leg in range(3):
            q = math.sqrt(_Q_LAMBDA / wavelength) * (bends[leg] / (math.pi / 2)) ** _EXPONENT
            factor += apparent * q
            apparent += factor * legs[leg] * stretch
            length += legs[leg] * stretch
        gain = 1 / apparent + 0j
        if knife_edges:
            gain = _knife_edge(length - straight_m, wavelength) / length
        gain *= -1.0 if beside else 1.0
        leaving = unit(a[0] - user[0], a[1] - user[1], at_first[2] - user[2])
        toward = unit(b[0] - node[0], b[1] - node[1], at_last[2] - node[2])
        # V and H pass unmixed. Seen from the far end, φ̂ points the other way.
        v, h = polarise(dipole_field(dipole, leaving), leaving)
        wall = walls[int(first[7])]
        if wall[THICKNESS] > 0:  # only what the wall takes away is diffracted
            transverse, parallel, added_m = slab(wall, unit(*line), wavelength)
            late = np.exp(-2j * np.pi * added_m / wavelength)
            v, h = v * (1 - transverse * late), h * (1 - parallel * late)
        kind = Kind.DIFFRACTED.value
        count = store(rays, count, kind, length, leaving, toward, gain * v, -gain * h)
    return count
