"""A bearing as the array measures it, in its own frame: a direction, or a cone about a line."""

import math
from typing import NamedTuple

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.estimation.paths.bearings.view import View


class Bearing(NamedTuple):
    """Radians. A sigma of None means that this angle is not measured."""

    azimuth: float
    coelevation: float
    sigma_azimuth: float | None = None
    sigma_coelevation: float | None = None
    sigma_cone: float | None = None


def array_bearing(view: View, azimuth: float, coelevation: float, errors: Floats) -> Bearing:
    """`errors`, shape (3, 3), is the covariance of the delay, azimuth and co-elevation."""
    _, (_, around, both), (_, _, down) = errors.tolist()
    sector, wrapped = view.sector, wrap_angle(azimuth)
    low, high = sector.coelevation_min, sector.coelevation_max
    if view.axis is not None:
        by_azimuth, by_coelevation, endfire = _cone_slopes(view.axis, azimuth, coelevation)
        if not (view.knows_azimuth(azimuth) or endfire):
            return Bearing(wrapped, coelevation)
        by_coelevation *= high > low
        variance = by_azimuth**2 * around + by_coelevation**2 * down
        variance += 2 * by_azimuth * by_coelevation * both
        return Bearing(wrapped, coelevation, sigma_cone=_sigma(variance))
    if not view.knows_azimuth(azimuth):
        return Bearing(wrapped, coelevation)
    sigma_azimuth, sigma_coelevation = _sigma(around), _sigma(down)
    elevation = coelevation - math.pi / 2
    measured = low + 1e-6 < coelevation < high - 1e-6
    if view.flat and high > low and sigma_azimuth is not None:
        # A flat array measures the elevation's cosine, as well as it does the azimuth.
        near_horizon = sigma_azimuth / math.sqrt(elevation**2 + sigma_azimuth / 2)
        # So its errors reach furthest toward the horizon, and three sigmas must cover that side.
        lowest = math.sqrt(max(elevation**2 - 6 * sigma_azimuth, 0.0))
        widest = max(near_horizon, (abs(elevation) - lowest) / 3)
        sigma_coelevation = _sigma(max(widest**2, min(down, 2 * sigma_azimuth)))
        measured |= abs(elevation) < 1e-5
    return Bearing(wrapped, coelevation, sigma_azimuth, sigma_coelevation if measured else None)


def _cone_slopes(
    axis: tuple[float, ...], azimuth: float, coelevation: float
) -> tuple[float, float, bool]:
    """Of the angle to the axis, by azimuth and co-elevation; and whether it is nearly 0 or π."""
    east, north = math.cos(azimuth), math.sin(azimuth)
    sine, cosine = math.sin(coelevation), math.cos(coelevation)
    around = axis[1] * east - axis[0] * north
    down = cosine * (axis[0] * east + axis[1] * north) - sine * axis[2]
    if (off_axis := math.hypot(around, down)) < 0.1:
        return 1.0, 0.0, True
    return sine * around / off_axis, down / off_axis, False


def _sigma(variance: float) -> float | None:
    return min(math.sqrt(variance), math.pi) if variance > 0 else None
