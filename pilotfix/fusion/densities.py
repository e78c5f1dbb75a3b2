"""How likely a residual is on the direct path, and on any other (docs/fusion.md)."""

import math

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.fusion.models import (
    ARRIVAL,
    AZIMUTH,
    COELEVATION,
    DISTANCE_M,
    ECHO,
    MOVED_M,
    VALUES,
    wrap,
)

VAGUE_M = 30.0  # a predicted arrival this wide favours no verdict

# On the direct path, these shares of errors have 8 and 64 times the usual variance.
_LARGE_SHARE = 0.1
_HUGE_SHARE = 0.02

# Half of all indirect paths graze a wall or a corner; the rest come from well off the line.
_GRAZING_ANGLE = 0.07
_GRAZING_DETOUR_M = 0.5
_DETOUR_M = 15.0
_ANYWHERE = 1e-5  # per metre: the density of an arrival after a jump of the clock

_SAME_PATH_SHARE = 0.7
_IMAGE_DRIFT = 0.2  # how far a residual changes, for each metre that the user moves


@inner
def direct(residual: float, variance: float, usual: float) -> tuple[float, float]:
    """The log density of a residual on a direct path, and the variance to add for its size.

    `variance` is the residual's, of which `usual` comes from the measurement.
    """
    total = precision = 0.0
    base = 0.5 * residual**2 / (variance + 63 * usual)  # taken out so that nothing underflows
    for share, extra in ((1 - _LARGE_SHARE - _HUGE_SHARE, 0), (_LARGE_SHARE, 7), (_HUGE_SHARE, 63)):
        spread = variance + extra * usual
        exponent = min(base - 0.5 * residual**2 / spread, 0.0)
        density = share * math.exp(exponent) / math.sqrt(2 * math.pi * spread)
        total += density
        precision += density / spread
    if not total > 0:  # so far out that rounding has swamped the exponents
        return -base, 63 * usual
    return math.log(total) - base, max(total / precision - variance, 0.0)


@inner
def _any_path(kind: int, measured: float, residual: float, sigma: float, doubt: float) -> float:
    if kind == AZIMUTH:
        width = _GRAZING_ANGLE + sigma
        return 0.25 / math.pi + 0.5 * width / math.pi / (width**2 + residual**2)
    if kind == ARRIVAL:  # longer than the direct path, unless the clock is wrong
        if sigma > VAGUE_M:
            residual, sigma = residual * VAGUE_M / sigma, VAGUE_M
        detour = 0.0
        for width in (_GRAZING_DETOUR_M + 2 * sigma, _DETOUR_M + 2 * sigma):
            detour += 0.5 * width / (width + abs(residual)) ** 2
        return (1 - doubt / 2 if residual > -2 * sigma else doubt / 2) * detour + _ANYWHERE
    # A wall mirrors the user further away at the same height, so nearer to the horizon.
    expected = measured - residual
    low, high = min(expected, math.pi / 2) - 2 * sigma, max(expected, math.pi / 2) + 2 * sigma
    return 0.25 + (0.75 / (high - low) if low < measured < high else 0.0)


@inner
def indirect(kind: int, link: Floats, residual: float, sigma: float, doubt: float) -> float:
    """The density of a residual on another path. `doubt` is the share of clock errors.

    That path is most likely the one last seen on this link. Without this memory, nodes that have
    long seen the same wall would lure the track to its image as soon as the others fell silent.
    """
    density = _any_path(kind, link[VALUES + kind], residual, sigma, doubt)
    if math.isnan(link[ECHO + kind]) or sigma > VAGUE_M:
        return density
    drift = _IMAGE_DRIFT * link[MOVED_M] / (1.0 if kind == ARRIVAL else link[DISTANCE_M])
    width = math.sqrt(1.5 * sigma**2 + (drift * (0.2 if kind == COELEVATION else 1.0)) ** 2)
    change = wrap(residual - link[ECHO + kind], 2 * math.pi if kind == AZIMUTH else 0.0)
    tail = 1 + (change / width) ** 2 / 4
    same = 0.375 / (width * tail**2 * math.sqrt(tail))  # Student's t, four degrees of freedom
    return _SAME_PATH_SHARE * same + (1 - _SAME_PATH_SHARE) * density
