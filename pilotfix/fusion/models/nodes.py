"""What a node at some pose measures of a user at some place, and the survey of that pose.

With d = user − node, R the node's orientation and w = Rᵀ d, every value is a function f(w). So
∂f/∂user = R ∇f = g, ∂f/∂node = −g, and for a turn about the unit vector e, ∂f/∂angle = e·(g × d).
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.fusion.models.clocks import CABLES_M, FREE_WANDER, LOCKED_WANDER, UNKNOWN_M
from pilotfix.fusion.models.tables import (
    AZIMUTH,
    COELEVATION,
    DELAY,
    NODE,
    YAW,
    Entry,
    Table,
)
from pilotfix.session import Session

NEAREST_M = 0.05  # directions have no meaning at the node itself
_ECHO_TURN = math.radians(4)  # of a small array's bearings, if calibrated with echoes 15 dB down
# The rows of a frame: the node's position; the axes in which it gives angles; the axes of its yaw,
# pitch and roll; and room to work in.
_AXES, _TURNS, _WORK, FRAME_ROWS = 1, 4, 7, 13


def describe_nodes(session: Session) -> Table:
    """The NODE table: the survey, and first guesses at the noise."""
    clocks = session.fusion.clocks
    delay_m = {"synchronized": CABLES_M, "phase-locked": UNKNOWN_M, "free-running": 0.0}[clocks]
    nodes = np.zeros(len(session.nodes), NODE)
    for entry, node in zip(nodes, session.nodes.values(), strict=True):
        entry["survey"] = *node.position_m, *np.radians(node.orientation_deg), 0.0
        entry["sigma"] = *node.sigma_position_m, *np.radians(node.sigma_orientation_deg), delay_m
        if node.echoing_beacon:  # the yaw then stands for the calibration's turn
            entry["sigma"][YAW] = math.hypot(entry["sigma"][YAW], _ECHO_TURN)
    nodes["wander"] = FREE_WANDER if clocks == "free-running" else LOCKED_WANDER
    return nodes


@inner
def _figure(link: Entry, node: Entry, column: int, border: Floats) -> float:
    """One figure of the survey, with what the data add to it."""
    own = link.columns[column]
    return float(node.survey[column] + (border[own] if own >= 0 else node.learnt[column]))


@inner
def borrowed_variance(link: Entry, node: Entry, first: int, stop: int) -> float:
    """The largest among these figures of a pose, where the chain takes them from other chains."""
    variance = 0.0
    for column in range(first, stop):
        variance = max(variance, node.unsure[column] * (link.columns[column] < 0))
    return variance


@inner
def _rotation(yaw: float, pitch: float, roll: float, axes: Floats) -> None:
    """The columns of Rz Ry Rx, as rows."""
    cy, sy, cp, sp = math.cos(yaw), math.sin(yaw), math.cos(pitch), math.sin(pitch)
    cr, sr = math.cos(roll), math.sin(roll)
    axes[0, 0], axes[0, 1], axes[0, 2] = cy * cp, sy * cp, -sp
    axes[1, 0], axes[1, 1], axes[1, 2] = cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr
    axes[2, 0], axes[2, 1], axes[2, 2] = cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr


@inner
def mount(link: Entry, node: Entry, border: Floats, frame: Floats) -> None:
    """Fill `frame` (FRAME_ROWS, 3) for the node's present pose.

    Angles in the world's frame were turned by the surveyed orientation, which is undone here.
    """
    yaw = _figure(link, node, YAW, border)
    pitch = _figure(link, node, YAW + 1, border)
    roll = _figure(link, node, YAW + 2, border)
    true, believed = frame[_WORK : _WORK + 3], frame[_WORK + 3 :]
    _rotation(yaw, pitch, roll, true)
    _rotation(node.survey[YAW], node.survey[YAW + 1], node.survey[YAW + 2], believed)
    for i in range(3):
        frame[0, i] = _figure(link, node, i, border)
        frame[_TURNS, i], frame[_TURNS + 2, i] = i == 2, true[0, i]
        for j in range(3):
            turned = 0.0
            for k in range(3):
                turned += believed[k, i] * true[k, j]
            frame[_AXES + i, j] = true[i, j] if link.own_frame else turned
    frame[_TURNS + 1, 0], frame[_TURNS + 1, 1] = -math.sin(yaw), math.cos(yaw)
    frame[_TURNS + 1, 2] = 0.0


@inner
def seen(position: Floats, frame: Floats) -> tuple[float, float, float]:
    """w: the user from the node, in the axes of its angles."""
    x, y, z = position[0] - frame[0, 0], position[1] - frame[0, 1], position[2] - frame[0, 2]
    return (
        x * frame[_AXES, 0] + y * frame[_AXES, 1] + z * frame[_AXES, 2],
        x * frame[_AXES + 1, 0] + y * frame[_AXES + 1, 1] + z * frame[_AXES + 1, 2],
        x * frame[_AXES + 2, 0] + y * frame[_AXES + 2, 1] + z * frame[_AXES + 2, 2],
    )


@inner
def measure(
    kind: int, link: Entry, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """f(w) and its gradient: an angle, or else the distance."""
    length = math.sqrt(x * x + y * y + z * z)
    distance = max(length, NEAREST_M)
    if kind > COELEVATION:
        return length, x / distance, y / distance, z / distance
    if kind == AZIMUTH and not link.cone:
        level = max(x * x + y * y, NEAREST_M**2)
        return math.atan2(y, x), -y / level, x / level, 0.0
    # A co-elevation is a cone about z.
    a, b, c = (link.axis[0], link.axis[1], link.axis[2]) if kind == AZIMUTH else (0.0, 0.0, 1.0)
    along = a * x + b * y + c * z
    across = math.sqrt(max(distance**2 - along**2, NEAREST_M**2))
    outward = along / distance**2
    return (
        math.atan2(across, along),
        (outward * x - a) / across,
        (outward * y - b) / across,
        (outward * z - c) / across,
    )


@inner
def predict(kind: int, link: Entry, position: Floats, frame: Floats, slopes: Floats) -> float:
    """A value without its clocks. `slopes` (NODE_COLUMNS,) gets its slopes by the node's pose.

    Those by the user's position are the negatives of the first three.
    """
    x, y, z = seen(position, frame)
    value, a, b, c = measure(kind, link, x, y, z)
    for i in range(3):
        slopes[i] = -(a * frame[_AXES, i] + b * frame[_AXES + 1, i] + c * frame[_AXES + 2, i])
    x, y, z = position[0] - frame[0, 0], position[1] - frame[0, 1], position[2] - frame[0, 2]
    a, b, c = -slopes[0], -slopes[1], -slopes[2]
    for i in range(3):
        turn = frame[_TURNS + i]
        moment = turn[0] * (b * z - c * y) + turn[1] * (c * x - a * z) + turn[2] * (a * y - b * x)
        slopes[YAW + i] = moment if kind <= COELEVATION else 0.0
    slopes[DELAY] = 0.0
    return value
