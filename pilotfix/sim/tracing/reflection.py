"""Direct, reflected and transmitted paths, by the method of images.

A node stands still, so its images in the walls are found once. Each image keeps the window of its
wall through which it shines, and most are then ruled out for a user by one comparison.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.records import Vector
from pilotfix.sim.paths import Kind
from pilotfix.sim.tracing.rays import dipole_field, polarise, reflect, store, unit
from pilotfix.sim.tracing.transmission import transmit
from pilotfix.sim.tracing.walls import (
    ALONG_X,
    ALONG_Y,
    HEIGHT,
    IMAGINARY,
    LENGTH,
    REAL,
    X,
    Y,
    along,
    blocked,
    built_on,
    fold,
    in_front,
)

# An image's row, after its X and Y. The window is in metres along the wall. Row 0 is the node.
WALL, PARENT, ORDER, WINDOW_START, WINDOW_END, IMAGE_COLUMNS = 2, 3, 4, 5, 6, 7


@kernel
def find_images(walls: Floats, x: float, y: float, reflections: int, images: Floats) -> int:
    """Fill `images` and return their number, or -1 if there is not room for all."""
    images[0, X], images[0, Y], images[0, ORDER] = x, y, 0
    count, parent = 1, 0
    while parent < count and images[parent, ORDER] < reflections:
        x, y = images[parent, X], images[parent, Y]
        for wall in range(len(walls)):
            depth = in_front(walls, wall, x, y)
            if depth < 1e-9:
                continue
            start, end = _lit_part(walls, images, parent, wall)
            if end - start < 1e-9:
                continue
            if count == len(images):
                return -1
            row = images[count]
            row[X] = x - 2 * depth * walls[wall, ALONG_Y]
            row[Y] = y + 2 * depth * walls[wall, ALONG_X]
            row[WALL], row[PARENT], row[ORDER] = wall, parent, images[parent, ORDER] + 1
            row[WINDOW_START], row[WINDOW_END] = start, end
            count += 1
        parent += 1
    return count


@inner
def _margins(walls: Floats, images: Floats, image: int, x: float, y: float) -> Vector:
    """Three numbers, linear in x and y, that are all positive inside an image's beam."""
    wall, source_x, source_y = int(images[image, WALL]), images[image, X], images[image, Y]
    depth, foot = -in_front(walls, wall, source_x, source_y), along(walls, wall, source_x, source_y)
    front = in_front(walls, wall, x, y)
    crossing = foot * front + along(walls, wall, x, y) * depth  # times front + depth
    return (
        front,
        crossing - images[image, WINDOW_START] * (front + depth),
        images[image, WINDOW_END] * (front + depth) - crossing,
    )


@inner
def _lit_part(walls: Floats, images: Floats, image: int, wall: int) -> tuple[float, float]:
    length, x, y = walls[wall, LENGTH], walls[wall, X], walls[wall, Y]
    start, end = 0.0, length
    if image > 0:
        near = _margins(walls, images, image, x, y)
        x, y = x + length * walls[wall, ALONG_X], y + length * walls[wall, ALONG_Y]
        far = _margins(walls, images, image, x, y)
        for side in range(3):
            if near[side] <= 0 and far[side] <= 0:
                return 0.0, 0.0
            if near[side] < 0:
                start = max(start, length * near[side] / (near[side] - far[side]))
            elif far[side] < 0:
                end = min(end, length * near[side] / (near[side] - far[side]))
    return start, end


@inner
def add_reflections(
    tables: tuple[Floats, Floats, Floats],
    images: Floats,
    levels: tuple[float, complex, complex],
    wavelength: float,
    reflections: int,
    node: Vector,
    user: Vector,
    dipole: Vector,
    rays: Floats,
    count: int,
) -> int:
    """`levels`: the ceiling's height, and the permittivities of ground (0: none) and ceiling.

    `tables`: all walls, and then the opaque ones and the others apart.
    """
    (walls, opaque, slabs), ceiling = tables, levels[0]
    # Where a path meets each wall in plan: x, y, the share of its length so far, and the wall.
    turns = np.empty((reflections + 2, 4))
    for image in range(len(images)):
        if image > 0 and min(_margins(walls, images, image, user[0], user[1])) <= 0:
            continue
        order = int(images[image, ORDER])
        plan_x, plan_y = images[image, X] - user[0], images[image, Y] - user[1]
        _find_turns(walls, images, image, user, turns)
        spare = reflections - order
        lowest = 0 if levels[1] == 0 else -spare if ceiling < np.inf else -min(spare, 1)
        highest = 0 if ceiling == np.inf else spare if levels[1] != 0 else min(spare, 1)
        for storey in range(lowest, highest + 1):  # of the node's image; 0 is the room itself
            rise = _image_height(node[2], storey, ceiling) - user[2]
            if not _is_clear(walls, opaque, turns[: order + 2], ceiling, user[2], rise, storey):
                continue
            leaving = going = unit(plan_x, plan_y, rise)
            field = dipole_field(dipole, leaving)
            turn, bounce, done, added_m = 1, 0, 0.0, 0.0
            while True:
                share, on_ground = _bounce(bounce, storey, ceiling, user[2], rise)
                if len(slabs):
                    before, span = turns[turn - 1, 2], turns[turn, 2] - turns[turn - 1, 2]
                    part = (done - before) / span, (share - before) / span
                    leg = _leg(turns, turn, user[2], rise)
                    field, more_m = transmit(slabs, ceiling, wavelength, leg, part, field, going)
                    added_m, done = added_m + more_m, min(share, turns[turn, 2])
                if turn > order and bounce == abs(storey):
                    break
                if turn <= order and turns[turn, 2] <= share:
                    wall = walls[int(turns[turn, 3])]
                    normal = wall[ALONG_Y], -wall[ALONG_X], 0.0
                    eta = complex(wall[REAL], wall[IMAGINARY])
                    turn += 1
                else:
                    normal, eta = (0.0, 0.0, 1.0), levels[1] if on_ground else levels[2]
                    bounce += 1
                field, going = reflect(field, going, normal, eta)
            length = max(math.sqrt(plan_x**2 + plan_y**2 + rise**2), 1e-3)
            toward = -going[0], -going[1], -going[2]
            v, h = polarise(field, toward)
            kind = Kind.REFLECTED.value if order or storey else Kind.DIRECT.value
            kind = Kind.TRANSMITTED.value if added_m else kind
            v, h = v / length, h / length
            count = store(rays, count, kind, length + added_m, leaving, toward, v, h)
    return count


@inner
def _find_turns(walls: Floats, images: Floats, image: int, user: Vector, turns: Floats) -> None:
    x, y, done, turn = user[0], user[1], 0.0, 1
    _set_turn(turns[0], x, y, 0.0, -1.0)
    while image > 0:
        wall, source_x, source_y = int(images[image, WALL]), images[image, X], images[image, Y]
        front = in_front(walls, wall, x, y)
        share = front / (front - in_front(walls, wall, source_x, source_y))
        x, y = x + share * (source_x - x), y + share * (source_y - y)
        done += share * (1 - done)
        _set_turn(turns[turn], x, y, done, float(wall))
        image, turn = int(images[image, PARENT]), turn + 1
    _set_turn(turns[turn], images[0, X], images[0, Y], 1.0, -1.0)


@inner
def _set_turn(turn: Floats, x: float, y: float, share: float, wall: float) -> None:
    turn[0], turn[1], turn[2], turn[3] = x, y, share, wall


@inner
def _image_height(height: float, storey: int, ceiling: float) -> float:
    mirrored = storey % 2
    floor = (storey + mirrored) * ceiling if storey + mirrored else 0.0
    return floor - height if mirrored else floor + height


@inner
def _bounce(
    number: int, storey: int, ceiling: float, height: float, rise: float
) -> tuple[float, bool]:
    """How far along the path a bounce off the ground or ceiling is, and whether off the ground."""
    if number >= abs(storey):
        return np.inf, False
    level = number + 1 if storey > 0 else -number
    return ((level * ceiling if level else 0.0) - height) / rise, level % 2 == 0


@inner
def _leg(turns: Floats, turn: int, height: float, rise: float) -> tuple[Vector, Vector]:
    """The ends of the straight line in plan that leads to a turn, with unfolded heights."""
    last, this = turns[turn - 1], turns[turn]
    return (last[0], last[1], height + last[2] * rise), (this[0], this[1], height + this[2] * rise)


@inner
def _is_clear(
    walls: Floats,
    opaque: Floats,
    turns: Floats,
    ceiling: float,
    height: float,
    rise: float,
    storey: int,
) -> bool:
    for turn in range(1, len(turns)):
        last, this = turns[turn - 1], turns[turn]
        start, end = _leg(turns, turn, height, rise)
        if this[3] >= 0 and fold(end[2], ceiling) > walls[int(this[3]), HEIGHT]:
            return False
        if blocked(opaque, ceiling, start, end):
            return False
        # A steep ray can clear a low building's walls on its way through the roof.
        for number in range(abs(storey)):
            share, on_ground = _bounce(number, storey, ceiling, height, rise)
            if on_ground and last[2] <= share < this[2]:
                part = (share - last[2]) / (this[2] - last[2])
                x, y = last[0] + part * (this[0] - last[0]), last[1] + part * (this[1] - last[1])
                if built_on(opaque, x, y):
                    return False
    return True
