"""Directions of arrival: an azimuth, a co-elevation, and a line array's cone.

With d = user − node, R the node's orientation and w = Rᵀ d, every angle is a function f(w). So
∂f/∂user = R ∇f = g, ∂f/∂node = −g, and for a turn about the unit vector e, ∂f/∂angle = e·(g × d).

A row is given its bearing and that bearing's rivals, and then three more numbers: a line array's
axis, or else the surveyed orientation by which the angles were turned to the world's frame.
"""

import math
from collections import defaultdict

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.records import Vector
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import NEAREST_M
from pilotfix.fusion.intake.observations import BEARINGS, Observations
from pilotfix.fusion.model.factor import Echo, Factor, Noise, Readings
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
_Axes = tuple[Vector, Vector, Vector]  # the columns of a rotation


def _array_turn(session: Session, name: str) -> list[Process]:
    echoes = session.nodes[name].echoing_beacon
    sigma_deg = tuning.BEACON_TURN_DEG if echoes else tuning.ARRAY_TURN_DEG
    return [Process(0.0, math.radians(sigma_deg), shared=True)]


# What a calibration's error adds to every azimuth. No walk can tell it from a yaw.
ARRAY_TURN = Variable("array turn", NODE, _array_turn)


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

    def _readings(self, pilot: Observations, has: Booleans, sigma: Floats) -> Readings | None:
        if not np.count_nonzero(has):
            return None
        given = np.empty((len(has), 3 * BEARINGS + 3))
        given[:, :-3] = pilot.bearings.reshape(len(has), -1)
        if self._which == _CONE:
            given[:, -3:] = pilot.array_axis
        else:
            given[:, -3:] = self._surveyed[pilot.node] * ~pilot.in_array_frame[:, None]
        if self._which == _COELEVATION:  # the row's own angle comes first
            given[:, 0:-3:3], given[:, 1:-3:3] = pilot.bearings[..., 1], pilot.bearings[..., 0]
        given[~has, 0] = math.nan
        return Readings(sigma, given)

    def linearise(self, values: Floats, given: Floats) -> tuple[Floats, Floats]:
        return _linearise(values, given, self._which, math.radians(tuning.RIVAL_WIDTH_DEG))


class Azimuth(_Angle):
    """z = atan2(w_y, w_x) + array turn + error"""

    _which, period = _AZIMUTH, math.tau

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._slants = defaultdict[str, Floats](lambda: np.zeros(len(session.nodes)))  # by user

    def observe(self, pilot: Observations) -> Readings | None:
        """Off the horizon, an array that loses a path's co-elevation gets its azimuth wrong too."""
        has, sigma = pilot.has_azimuth & np.isnan(pilot.array_axis[:, 0]), pilot.sigma_azimuth
        known = pilot.has_coelevation
        if count := np.count_nonzero(known):
            slants = pilot.bearings[known, 0, 1] - math.pi / 2
            self._slants[pilot.user][pilot.node[known]] = np.where(slants == slants, slants, 0.0)
        if count < len(known) and pilot.user in self._slants:
            lost = self._slants[pilot.user][pilot.node] * ~known
            sigma = np.hypot(sigma, tuning.SLANT_COUPLING * lost**2)
        return self._readings(pilot, has, sigma)


class Cone(_Angle):
    """z = the angle between w and a line array's axis + error. The array turns it as an azimuth."""

    _which = _CONE

    def observe(self, pilot: Observations) -> Readings | None:
        return self._readings(pilot, np.isfinite(pilot.array_axis[:, 0]), pilot.sigma_azimuth)


class Coelevation(_Angle):
    """z = the angle between w and z + error. A wall's echo keeps it."""

    _which = _COELEVATION
    noise = Noise(math.radians(2), floor=3e-4, echo=Echo(near=0.02, far=0.3, kept=0.3))

    def observe(self, pilot: Observations) -> Readings | None:
        return self._readings(pilot, pilot.has_coelevation, pilot.sigma_coelevation)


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


@inner
def _likeliest(given: Floats, which: int, w: Vector, axis: Vector, width: float) -> float:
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
        squared = width**2
        for miss in turn, tilt:
            squared += (2 * math.sin(miss / 2)) ** 2 if math.isfinite(miss) else 0.0
        if squared / likelihood < least:  # Cauchy's density
            least, chosen = squared / likelihood, own
    return chosen


@kernel
def _linearise(values: Floats, given: Floats, which: int, width: float) -> tuple[Floats, Floats]:
    residual, jacobian = np.empty(len(values)), np.zeros(values.shape)
    for n in range(len(values)):
        at, row = values[n], jacobian[n]
        d, last = (
            (at[0] - at[3], at[1] - at[4], at[2] - at[5]),
            (given[n, -3], given[n, -2], given[n, -1]),
        )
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
            measured = _likeliest(given[n], which, w, axis, width)
        residual[n] = measured - angle - row[9] * at[9]
        g = _out_of(true, _into(frame, gradient))
        moment = g[1] * d[2] - g[2] * d[1], g[2] * d[0] - g[0] * d[2], g[0] * d[1] - g[1] * d[0]
        for i in range(3):
            row[i], row[3 + i] = g[i], -g[i]
        row[6], row[8] = moment[2], _dot(true[0], moment)
        row[7] = _dot((-math.sin(at[6]), math.cos(at[6]), 0.0), moment)
    return residual, jacobian
