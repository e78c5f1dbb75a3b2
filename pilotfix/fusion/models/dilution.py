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
_WALKING_M_S = 1.0  # the least speed assumed, since a track that is too near also seems too slow


@inner
def _weakest(pilot: Entry, links: Table, values: Table, level: bool) -> float:
    """The information in 1/m² of this pilot's new looks. Its direction goes to `open_bearing`."""
    xx = xy = yy = x = y = timing = 0.0
    for slot in range(len(links)):
        link = links[slot]
        c, s = math.cos(link.bearing), math.sin(link.bearing)
        for kind in range(ARRIVAL + 1):
            value = values[slot, kind]
            if math.isnan(value.measured) or (kind == COELEVATION and not level):
                continue
            variance = value.white + value.lasting + value.doubt * link.weight
            if kind == ARRIVAL:
                variance += _LOOKS * max(link.offset_variance - 2 * CABLES_M**2, 0.0)
            else:
                variance *= link.distance**2 / (1.0 if kind == AZIMUTH else link.slant**2 + 1e-12)
            weight, (a, b) = (
                link.weight / (variance + 1e-12),
                (-s, c) if kind == AZIMUTH else (c, s),
            )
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
    return float((min(open_m + moved_m, site.half_size[0]) ** -2 + pilot.weakest) ** -0.5)


@kernel
def dilute(
    pilots: Table, links: Table, values: Table, users: Table, site: Table, first: int, stop: int
) -> None:
    """Set each pilot's `open_m`, the doubt along its weakest direction, or 0 if that is small."""
    for k in range(first, stop):
        pilot, place = pilots[k], users[pilots[k].user].place
        pilot.weakest = _weakest(pilot, links[k], values[k], not math.isnan(place[2]))
        known = 0 < pilot.previous <= k and not pilot.new_track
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
