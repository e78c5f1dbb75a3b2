"""How users move and what nodes measure of them in the article's filters.

Clocks are in metres, time multiplied by c. A user's clock state is its bias,
the negative of its offset, so that an arrival is distance + node offset + bias.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.time import PS_PER_S

METRES_PER_PS = SPEED_OF_LIGHT / PS_PER_S

# A user's state: position (3), velocity (3), clock bias and drift. ERRORS is its length.
VELOCITY, BIAS, DRIFT, ERRORS = 3, 6, 7, 8

# The kinds of measured value. RATE is the arrival's rate of change, from the frequency offset.
AZIMUTH, COELEVATION, ARRIVAL, RATE = range(4)

# The columns of `links`, which has one row for each node that heard a pilot. VALUES and SIGMAS
# each begin four columns, one for each kind, with NaN for a value that was not measured.
NODE, VALUES, SIGMAS = 0, 1, 5

# The square root of the acceleration's spectral density, in m/s per √s, and the prior on speed.
ACCELERATION = {"vehicle": 1.6, "pedestrian": 0.7, "static": 0.0}
SPEED_M_S = {"vehicle": 15.0, "pedestrian": 2.0, "static": 0.0}

# Priors wide enough to say nothing, yet narrow enough for doubles to keep millimetres beside them.
UNKNOWN_OFFSET_M = 1e3
UNKNOWN_SKEW_M_S = 100e-6 * SPEED_OF_LIGHT
FORGOTTEN_OFFSET_M = 3e4

NEAREST_M = 0.05  # directions have no meaning at the node itself


@inner
def wrap(value: float, period: float) -> float:
    """The distance from the nearest multiple of the period. A period of zero does not wrap."""
    return value - period * np.rint(value / period) if period else value


@inner
def geometry(kind: int, position: Floats, node: Floats, gradient: Floats) -> float:
    """The azimuth, co-elevation or distance of a position. Its gradient goes to `gradient[:3]`."""
    x, y, z = position[0] - node[0], position[1] - node[1], position[2] - node[2]
    level = max(math.sqrt(x * x + y * y), NEAREST_M)
    distance = math.sqrt(level * level + z * z)
    if kind == AZIMUTH:
        gradient[0], gradient[1], gradient[2] = -y / level**2, x / level**2, 0.0
        return math.atan2(y, x)
    if kind == COELEVATION:
        outward = z / (level * distance**2)
        gradient[0], gradient[1], gradient[2] = x * outward, y * outward, -level / distance**2
        return math.atan2(level, z)
    gradient[0], gradient[1], gradient[2] = x / distance, y / distance, z / distance
    return distance


@inner
def _range_rate(position: Floats, mean: Floats, node: Floats, gradient: Floats) -> float:
    """How fast the distance grows. The gradient by position and velocity goes to `gradient[:6]`."""
    distance, rate = geometry(ARRIVAL, position, node, gradient), 0.0
    for axis in range(3):
        gradient[VELOCITY + axis] = gradient[axis]
        rate += gradient[axis] * mean[VELOCITY + axis]
    for axis in range(3):
        gradient[axis] = (mean[VELOCITY + axis] - rate * gradient[axis]) / distance
    return rate


@inner
def distance_to(position: Floats, node: Floats, axes: int) -> float:
    """The distance over the first two axes or over all three."""
    total = 0.0
    for axis in range(axes):
        total += (position[axis] - node[axis]) ** 2
    return max(math.sqrt(total), NEAREST_M)


@kernel
def measured_rows(links: Floats) -> Integers:
    """The link and the kind of each measured value, shape (rows, 2)."""
    rows = np.empty((4 * len(links), 2), np.int64)
    count = 0
    for link in range(len(links)):
        for kind in range(4):
            if math.isfinite(links[link, VALUES + kind]):
                rows[count, 0], rows[count, 1] = link, kind
                count += 1
    return rows[:count]


@kernel
def linearise(
    mean: Floats,
    clocks: Floats,
    about: Floats,
    nodes: Floats,
    links: Floats,
    rows: Integers,
    lead_s: float,
    period_m: float,
) -> tuple[Floats, Floats]:
    """The innovation (rows + 3,) and its Jacobian by the state and the clocks, taken at `about`.

    `clocks` holds the nodes' offsets, followed by their skews if they run free, as they stood
    `lead_s` before this pilot. The last three rows are x, y and z, which nothing measures:
    `kalman.condition` leaves minus the position's shift there.
    """
    states, has_skews = len(mean), len(clocks) > len(nodes)
    innovation = np.zeros(len(rows) + 3)
    jacobian = np.zeros((len(rows) + 3, states + len(clocks)))
    for axis in range(3):
        jacobian[len(rows) + axis, axis] = 1.0
    for row in range(len(rows)):
        link, kind = rows[row, 0], rows[row, 1]
        node = int(links[link, NODE])
        skew = len(nodes) + node
        if kind == RATE:
            expected = _range_rate(about, mean, nodes[node], jacobian[row])
        else:
            expected = geometry(kind, about, nodes[node], jacobian[row])
        for axis in range(3):
            expected += jacobian[row, axis] * (mean[axis] - about[axis])
        period = 2 * math.pi if kind == AZIMUTH else 0.0
        if kind == ARRIVAL:
            period = period_m
            expected += mean[BIAS] + clocks[node]
            jacobian[row, BIAS] = jacobian[row, states + node] = 1.0
        elif kind == RATE:
            expected += mean[DRIFT]
            jacobian[row, DRIFT] = 1.0
        if has_skews and kind >= ARRIVAL:
            jacobian[row, states + skew] = lead_s if kind == ARRIVAL else 1.0
            expected += jacobian[row, states + skew] * clocks[skew]
        innovation[row] = wrap(links[link, VALUES + kind] - expected, period)
    return innovation, jacobian


@kernel
def approach(about: Floats, target: Floats, nodes: Floats, links: Floats) -> float:
    """Move the point of linearisation toward `target`, but never so far as to pass a node.

    Returns the distance to the target as a share of the distance to the nearest node.
    """
    nearest = math.inf
    for link in range(len(links)):
        nearest = min(nearest, distance_to(about, nodes[int(links[link, NODE])], 2))
    step = math.hypot(math.hypot(target[0] - about[0], target[1] - about[1]), target[2] - about[2])
    share = min(1.0, max(0.7 * nearest, 1.0) / max(step, 1e-12))
    for axis in range(3):
        about[axis] += share * (target[axis] - about[axis])
    return step / nearest
