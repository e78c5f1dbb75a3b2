"""Directions that the geometry leaves open, such as the distance along a lone bearing.

A linearised filter closes them falsely, since its rows turn a little with every estimate. Here
each pilot counts only with what it says in its own weakest direction, so turning gains nothing.
"""

import math

from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models.clocks import CABLES_M
from pilotfix.fusion.models.tables import ARRIVAL, AZIMUTH, COELEVATION, Entry, Table

_TRUSTED = 0.2  # of the distance to the nodes: with less doubt than this a linearisation holds
_LOOKS = 10.0  # over which an offset's error stays the same
_RECENT_S = 0.5
_ARRIVAL_M = 0.1  # the error of a good one
_WALKING_M_S = 1.0  # the least speed assumed, since a track that is too near also seems too slow


def offset_doubt(walked_m: float, across_m: float) -> float:
    """The variance of offsets that only a walk through a network of this size can tell.

    They show in how the distances bend, by walked² / across.
    """
    return (_ARRIVAL_M * (across_m / (walked_m + 1.0)) ** 2) ** 2


@inner
def _variance(link: Entry, value: Entry) -> float:
    return float(value.white + value.lasting + value.doubt * link.weight)


@inner
def _remember(link: Entry, last: Entry, azimuth: Entry, elapsed_s: float) -> None:
    """Bearings that different nodes take in turn still cross."""
    if not math.isnan(azimuth.measured):
        link.across, link.silent_s = _variance(link, azimuth) * link.distance**2, 0.0
    elif not (link.heard or link.fresh) and last.silent_s + elapsed_s < _RECENT_S:
        link.across, link.silent_s, link.bearing = (
            last.across,
            last.silent_s + elapsed_s,
            last.bearing,
        )
    else:
        link.across = 0.0


@inner
def _weakest(pilot: Entry, links: Table, values: Table, site: Entry, level: bool) -> float:
    """The information in 1/m² of this pilot's new looks. Its direction goes to `open_bearing`."""
    xx = xy = yy = x = y = timing = 0.0
    for slot in range(len(links)):
        link = links[slot]
        c, s = math.cos(link.bearing), math.sin(link.bearing)
        for kind in range(ARRIVAL + 1):
            value, a, b = values[slot, kind], c, s
            if kind == AZIMUTH and link.across:
                variance, a, b = link.across, -s, c
            elif math.isnan(value.measured) or (kind == COELEVATION and not level):
                continue
            elif kind == ARRIVAL:
                offset = max(link.offset_variance - 2 * CABLES_M**2, site.offset_doubt)
                variance = _variance(link, value) + _LOOKS * offset
            else:
                variance = _variance(link, value) * link.distance**2 / (link.slant**2 + 1e-12)
            weight = (link.weight if kind else link.passage) / (variance + 1e-12)
            xx, xy, yy = xx + weight * a * a, xy + weight * a * b, yy + weight * b * b
            if kind == ARRIVAL:
                x, y, timing = x + weight * a, y + weight * b, timing + weight
    if timing:  # the user's clock takes what all arrivals share
        xx, xy, yy = xx - x * x / timing, xy - x * y / timing, yy - y * y / timing
    pilot.open_bearing = (math.atan2(2 * xy, xx - yy) + math.pi) / 2
    return max((xx + yy) / 2 - math.hypot((xx - yy) / 2, xy), 0.0)


@inner
def _narrowed(open_m: float, pilot: Entry, site: Entry) -> float:
    moved_m = 0.0 if pilot.still else max(pilot.speed, _WALKING_M_S) * pilot.elapsed_s
    # With nothing known, the user is anywhere on the site, wherever the estimate has gone.
    astray_m = math.hypot(pilot.position[0] - site.centre[0], pilot.position[1] - site.centre[1])
    most_m = math.hypot(site.half_size[0], astray_m)
    return float((min(open_m + moved_m, most_m) ** -2 + pilot.weakest) ** -0.5)


@kernel
def dilute(
    pilots: Table, links: Table, values: Table, users: Table, site: Table, first: int, stop: int
) -> None:
    """Set each pilot's `open_m`, the doubt along its weakest direction, or 0 if that is small."""
    for k in range(first, stop):
        pilot, place = pilots[k], users[pilots[k].user].place
        known = 0 < pilot.previous <= k and not pilot.new_track
        for slot in range(links.shape[1]):
            last = links[k - known * pilot.previous, slot]
            _remember(links[k, slot], last, values[k, slot, AZIMUTH], pilot.elapsed_s)
        pilot.weakest = _weakest(pilot, links[k], values[k], site[0], not math.isnan(place[2]))
        last_m = pilots[k - pilot.previous].open_so_far_m if known else math.inf
        pilot.open_so_far_m = _narrowed(last_m, pilot, site[0])
        pilot.open_m = math.inf
    for k in range(stop - 1, first - 1, -1):
        pilot, total_m, heard = pilots[k], 0.0, 1e-9
        later_m = _narrowed(pilot.open_m, pilot, site[0])
        if 0 < pilot.previous <= k - first and not pilot.new_track:
            pilots[k - pilot.previous].open_m = later_m
        for link in links[k]:
            total_m, heard = total_m + link.heard * link.distance, heard + link.heard
        reach_m = min(total_m / heard, site[0].half_size[0])
        pilot.open_m = min(pilot.open_so_far_m, later_m)
        if pilot.open_m < _TRUSTED * reach_m or not math.isnan(users[pilot.user].place[0]):
            pilot.open_m = 0.0
