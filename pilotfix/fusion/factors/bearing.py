"""Directions of arrival: an azimuth, a co-elevation, and a line array's cone.

With d = user − node, R the node's orientation and w = Rᵀ d, every angle is a function f(w). So
∂f/∂user = R ∇f = g, ∂f/∂node = −g, and for a turn about the unit vector e, ∂f/∂angle = e·(g × d).

A row is given its bearing and that bearing's rivals; then a line array's axis, or else the surveyed
orientation by which the angles were turned to the world's frame; and last, which angle it is.
"""

import math

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel
from pilotfix.core.records import Vector
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import NEAREST_M
from pilotfix.fusion.model.factor import Echo, Factor, Noise, Readings
from pilotfix.fusion.model.observations import BEARINGS, Observations
from pilotfix.fusion.model.variables import (
    NODE_ORIENTATION,
    NODE_POSITION,
    USER_POSITION,
    Process,
    Variable,
)
from pilotfix.fusion.solver.tables import NODE
from pilotfix.session import Session

_AZIMUTH, _CONE, _COELEVATION = range(3)
_FRAME, _WHICH = 3 * BEARINGS, 3 * BEARINGS + 3  # places in what is given
_RIVAL_WIDTH = math.radians(tuning.RIVAL_WIDTH_DEG)
_Axes = tuple[Vector, Vector, Vector]  # the columns of a rotation


def _array_turn(session: Session, name: str) -> list[Process]:
    echoes = session.nodes[name].echoing_beacon
    sigma_deg = tuning.BEACON_TURN_DEG if echoes else tuning.ARRAY_TURN_DEG
    return [Process(0.0, math.radians(sigma_deg), shared=True)]


# What a calibration's error adds to every azimuth. No walk can tell it from a yaw.
ARRAY_TURN = Variable("array turn", NODE, _array_turn)


@kernel
def _given(
    which: int,
    has: Booleans,
    bearings: Floats,
    axes: Floats,
    in_array_frame: Booleans,
    nodes: Integers,
    surveyed: Floats,
) -> tuple[Floats, int]:
    """For one angle's rows, and how many there are. A row's own angle comes first."""
    given, count, own = np.zeros((len(has), _WHICH + 1)), 0, int(which == _COELEVATION)
    for n in range(len(has)):
        if not has[n] or (which != _COELEVATION and (which == _CONE) == math.isnan(axes[n, 0])):
            given[n, 0] = math.nan
            continue
        given[n, _WHICH], count = which, count + 1
        for b in range(BEARINGS):
            given[n, 3 * b], given[n, 3 * b + 1] = bearings[n, b, own], bearings[n, b, 1 - own]
            given[n, 3 * b + 2] = bearings[n, b, 2]
        for i in range(3):
            turned = 0.0 if in_array_frame[n] else surveyed[nodes[n], i]
            given[n, _FRAME + i] = axes[n, i] if which == _CONE else turned
    return given, count


@inner
def _rotation(yaw: float, pitch: float, roll: float) -> _Axes:
    """Rz Ry Rx"""
    cy, sy, cp, sp = math.cos(yaw), math.sin(yaw), math.cos(pitch), math.sin(pitch)
    cr, sr = math.cos(roll), math.sin(roll)
    return (
        (cy * cp, sy * cp, -sp),
        (cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr),
        (cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr),
    )


@inner
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def _into(axes: _Axes, v: Vector) -> Vector:
    """Rᵀ v"""
    return _dot(axes[0], v), _dot(axes[1], v), _dot(axes[2], v)


@inner
def _out_of(axes: _Axes, v: Vector) -> Vector:
    """R v"""
    x, y, z = axes
    return _dot((x[0], y[0], z[0]), v), _dot((x[1], y[1], z[1]), v), _dot((x[2], y[2], z[2]), v)


@inner
def _azimuth(w: Vector) -> tuple[float, Vector]:
    """With its gradient."""
    level = max(w[0] ** 2 + w[1] ** 2, NEAREST_M**2)
    return math.atan2(w[1], w[0]), (-w[1] / level, w[0] / level, 0.0)


@inner
def _angle_from(axis: Vector, w: Vector) -> tuple[float, Vector]:
    """From a unit vector, with its gradient."""
    squared, along = max(_dot(w, w), NEAREST_M**2), _dot(axis, w)
    across, outward = math.sqrt(max(squared - along**2, NEAREST_M**2 / 1e4)), along / squared
    scale = 1 / max(across, NEAREST_M)
    x, y, z = outward * w[0] - axis[0], outward * w[1] - axis[1], outward * w[2] - axis[2]
    return math.atan2(across, along), (scale * x, scale * y, scale * z)


@inlined
def _likeliest(given: Floats, which: int, w: Vector, axis: Vector) -> float:
    """The measured angle, by the bearing that best fits w and the node's own likelihoods."""
    azimuth, coelevation = _azimuth(w)[0], _angle_from(axis, w)[0]
    chosen: float = given[0]
    least = math.inf
    for at in range(0, 3 * BEARINGS, 3):
        own, other, likelihood = given[at], given[at + 1], given[at + 2]
        if not (likelihood > 0 and math.isfinite(own)):
            break
        if which == _CONE:
            level = math.sin(other)
            own = _angle_from(
                axis, (level * math.cos(own), level * math.sin(own), math.cos(other))
            )[0]
            turn, tilt = 0.0, own - coelevation
        elif which == _AZIMUTH:
            turn, tilt = own - azimuth, other - coelevation
        else:
            turn, tilt = other - azimuth, own - coelevation
        squared = _RIVAL_WIDTH**2
        for miss in turn, tilt:
            squared += (2 * math.sin(miss / 2)) ** 2 if math.isfinite(miss) else 0.0
        if squared / likelihood < least:  # Cauchy's density
            least, chosen = squared / likelihood, own
    return chosen


@kernel
def _linearise(values: Floats, given: Floats) -> tuple[Floats, Floats]:
    residual, jacobian = np.empty(len(values)), np.zeros(values.shape)
    for n in range(len(values)):
        at, row, which = values[n], jacobian[n], int(given[n, _WHICH])
        d = at[0] - at[3], at[1] - at[4], at[2] - at[5]
        last = given[n, _FRAME], given[n, _FRAME + 1], given[n, _FRAME + 2]
        true, axis = _rotation(at[6], at[7], at[8]), (0.0, 0.0, 1.0)
        frame = _rotation(last[0], last[1], last[2]) if which != _CONE else _rotation(0.0, 0.0, 0.0)
        if which == _CONE:
            size = math.sqrt(_dot(last, last)) + 1e-30
            axis = last[0] / size, last[1] / size, last[2] / size
        w = _out_of(frame, _into(true, d))
        angle, gradient = _azimuth(w) if which == _AZIMUTH else _angle_from(axis, w)
        row[9] = gradient[1] * w[0] - gradient[0] * w[1] if which != _COELEVATION else 0.0
        measured = given[n, 0]
        if which == _CONE or given[n, 5] > 0:
            measured = _likeliest(given[n], which, w, axis)
        residual[n] = measured - angle - row[9] * at[9]
        g = _out_of(true, _into(frame, gradient))
        moment = g[1] * d[2] - g[2] * d[1], g[2] * d[0] - g[0] * d[2], g[0] * d[1] - g[1] * d[0]
        for i in range(3):
            row[i], row[3 + i] = g[i], -g[i]
        row[6], row[8] = moment[2], _dot(true[0], moment)
        row[7] = _dot((-math.sin(at[6]), math.cos(at[6]), 0.0), moment)
    return residual, jacobian


class _Angle(Factor):
    variables = (USER_POSITION, NODE_POSITION, NODE_ORIENTATION, ARRAY_TURN)
    noise = Noise(
        unstated=math.radians(2),
        floor=3e-4,
        echo=Echo(near=0.1, far=1.0, kept=0.001, bend=math.radians(tuning.BEACON_TURN_DEG)),
    )
    _which: int

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._surveyed = np.radians([node.orientation_deg for node in session.nodes.values()])

    def observe(self, heard: Observations) -> Readings | None:
        has, sigma = heard.has_azimuth, heard.sigma_azimuth
        if self._which == _COELEVATION:
            has, sigma = heard.has_coelevation, heard.sigma_coelevation
        columns = has, heard.bearings, heard.array_axis, heard.in_array_frame, heard.node
        given, count = _given(self._which, *columns, self._surveyed)
        return Readings(sigma, given) if count else None

    linearise = staticmethod(_linearise)


class Azimuth(_Angle):
    """z = atan2(w_y, w_x) + array turn + error"""

    _which, period = _AZIMUTH, math.tau


class Cone(_Angle):
    """z = the angle between w and a line array's axis + error. The array turns it as an azimuth."""

    _which = _CONE


class Coelevation(_Angle):
    """z = the angle between w and z + error. A wall's echo keeps it."""

    _which = _COELEVATION
    noise = Noise(math.radians(2), floor=3e-4, echo=Echo(near=0.02, far=0.3, kept=0.3))
