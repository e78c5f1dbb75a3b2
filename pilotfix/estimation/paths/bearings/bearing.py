"""How well an array measures a bearing: in the world's frame, and in its own.

In its own frame that is a direction, or a cone about a line. A sigma of None means that the angle
is not measured.
"""

import math
from typing import NamedTuple

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inlined, inner
from pilotfix.core.records import Vector

_EDGE = 1e-6
_UNSEEN_SLOPE = 0.04  # 1 − cos(elevation) for a user some 16° off a line array's horizon
_USEFUL_SIGMA = math.radians(15)  # beyond this an angle's error is not even roughly Gaussian

Sigma = float | None


class Bounds(NamedTuple):
    """A `View`, as kernels take it."""

    azimuth_start: float
    azimuth_span: float
    coelevation_min: float
    coelevation_max: float
    sees_coelevation: bool
    flat: bool
    line: bool
    axis: Vector


@inlined
def world_sigmas(
    view: Bounds, azimuth: float, coelevation: float, sigma_azimuth: float, sigma_coelevation: float
) -> tuple[Sigma, Sigma]:
    """What holds of the tracker's sigmas, for a path at these angles in the array's frame."""
    low, high = view.coelevation_min, view.coelevation_max
    if high <= low and view.azimuth_span <= math.pi + 0.1:
        # A line array measures a cone, so unknown elevation bends azimuths toward broadside.
        broadside = view.azimuth_start + view.azimuth_span / 2
        sigma_azimuth = math.hypot(sigma_azimuth, _UNSEEN_SLOPE * math.tan(azimuth - broadside))
    around = _knows_azimuth(view, azimuth) and sigma_azimuth < _USEFUL_SIGMA
    # A flat array measures the cosine of elevation, which hardly changes near the horizon.
    level = view.flat and abs(coelevation - math.pi / 2) < 8 * sigma_coelevation
    inside = view.sees_coelevation and low + _EDGE < coelevation < high - _EDGE
    down = around and inside and not level and sigma_coelevation < _USEFUL_SIGMA / 3
    return sigma_azimuth if around else None, sigma_coelevation if down else None


@inlined
def array_sigmas(
    view: Bounds, azimuth: float, coelevation: float, errors: Floats
) -> tuple[Sigma, Sigma, Sigma]:
    """Of the azimuth, the co-elevation and the cone.

    `errors`, shape (3, 3), is the covariance of the delay, azimuth and co-elevation.
    """
    around, both, down, cone = errors[1, 1], errors[1, 2], errors[2, 2], 0.0
    low, high, known = view.coelevation_min, view.coelevation_max, _knows_azimuth(view, azimuth)
    measured = low + _EDGE < coelevation < high - _EDGE
    if view.line:
        by_azimuth, by_coelevation, endfire = _cone_slopes(view.axis, azimuth, coelevation)
        if known or endfire:
            by_coelevation *= high > low
            cone = by_azimuth * by_azimuth * around + by_coelevation * by_coelevation * down
            cone += 2 * by_azimuth * by_coelevation * both
    if view.line or not known:
        around = down = 0.0
    elif view.flat and high > low and around > 0:
        # A flat array measures the elevation's cosine, as well as it does the azimuth.
        sigma, elevation = min(math.sqrt(around), math.pi), abs(coelevation - math.pi / 2)
        near_horizon = sigma / math.sqrt(elevation * elevation + sigma / 2)
        # So its errors reach furthest toward the horizon, and three sigmas must cover that side.
        lowest = math.sqrt(max(elevation * elevation - 6 * sigma, 0.0))
        widest = max(near_horizon, (elevation - lowest) / 3)
        down = max(widest * widest, min(down, 2 * sigma))
        measured |= elevation < 1e-5
    return _sigma(around), _sigma(down if measured else 0.0), _sigma(cone)


@inner
def _knows_azimuth(view: Bounds, azimuth: float) -> bool:
    """A path held at the sector's edge really comes from somewhere beyond it."""
    span, turned = view.azimuth_span, azimuth - view.azimuth_start
    return span > math.tau - _EDGE or _EDGE < turned < span - _EDGE


@inlined
def _cone_slopes(axis: Vector, azimuth: float, coelevation: float) -> tuple[float, float, bool]:
    """Of the angle to the axis, by azimuth and co-elevation; and whether it is nearly 0 or π."""
    east, north = math.cos(azimuth), math.sin(azimuth)
    sine, cosine = math.sin(coelevation), math.cos(coelevation)
    around = axis[1] * east - axis[0] * north
    down = cosine * (axis[0] * east + axis[1] * north) - sine * axis[2]
    off_axis = math.hypot(around, down)
    if off_axis < 0.1:
        return 1.0, 0.0, True
    return sine * around / off_axis, down / off_axis, False


@inner
def _sigma(variance: float) -> Sigma:
    return min(math.sqrt(variance), math.pi) if variance > 0 else None
