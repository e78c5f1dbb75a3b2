"""Where one pilot alone says the user is: to start a track, and to find its rivals.

Nodes that all see the same wall agree perfectly on a mirror image of the user. So agreement counts
only so far, and the earliest arrival sets the pilot's lateness: no path is shorter than the
straight line, and against a node in sight the image's arrivals then all come late.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models.nodes import FRAME_ROWS, measure, mount, seen
from pilotfix.fusion.models.sight import likelihood_ratio
from pilotfix.fusion.models.tables import ARRIVAL, AZIMUTH, YAW, Entry, Table, wrap

PLACES = 5  # that the search gives
RATIOS = 5  # the column at which a place's likelihood ratios begin, one for each link
_MOST_EVIDENCE = 400.0  # the likelihood ratio of one link
_BEHIND = 0.03  # that of a user behind a line array that reports it in front
_KNOWN_OFFSET_M, _IN_RANGE_M = 30.0, 10.0
_AZIMUTHS, _RINGS, _CENTRES = 24, 14, 4  # of the grids round the first few nodes
_NEAREST_M, _FINEST_M = 1.0, 0.02
# The columns of the work array: the variance of each kind, the excess delay, its variance,
# and the likelihood ratio for a direct path.
_EXCESS, _SPREAD, _RATIO = 3, 4, 5


@inner
def _score(
    place: Floats,
    slack_m: float,
    links: Table,
    values: Table,
    site: Entry,
    frames: Floats,
    work: Floats,
) -> float:
    """The log odds that the links give to a user within `slack_m` of this place."""
    earliest, timed = math.inf, 0
    for slot in range(len(links)):
        row = work[slot]
        if links[slot].heard and row[ARRIVAL] >= 0:
            x, y, z = seen(place, frames[slot])
            row[_EXCESS] = values[slot, ARRIVAL].measured - links[slot].offset
            row[_EXCESS] -= math.sqrt(x * x + y * y + z * z)
            row[_SPREAD], timed = row[ARRIVAL] + slack_m**2, timed + 1
            earliest = min(earliest, row[_EXCESS] + 1.5 * math.sqrt(row[_SPREAD]))
    lateness = weights = 0.0
    for slot in range(len(links)):
        row = work[slot]
        if links[slot].heard and row[ARRIVAL] >= 0:
            weight = 1 / (row[_SPREAD] + max(row[_EXCESS] - earliest, 0.0) ** 4 / row[_SPREAD])
            lateness, weights = lateness + weight * row[_EXCESS], weights + weight
    total = 0.0
    for axis in range(3):
        outward = abs(place[axis] - site.centre[axis]) / site.half_size[axis]
        total -= outward**2 / 2 + (50 * max(outward - 1, 0.0) if site.bounded else 0.0)
    for slot in range(len(links)):
        if links[slot].heard:
            link, row = links[slot], work[slot]
            ratio = _bearing_ratio(place, slack_m, link, values[slot], frames[slot], row)
            if timed > 1 and row[ARRIVAL] >= 0:
                ratio *= likelihood_ratio(ARRIVAL, row[_EXCESS] - lateness / weights, row[_SPREAD])
            row[_RATIO] = ratio
            ratio /= 1 + ratio / _MOST_EVIDENCE
            x, y, z = seen(place, frames[slot])
            heard = 1 / math.sqrt(x * x + y * y + z * z + _IN_RANGE_M**2)  # likelier when near
            total += math.log((link.prior * ratio + 1 - link.prior) * heard)
    return total


@inner
def _bearing_ratio(
    place: Floats, slack_m: float, link: Entry, values: Table, frame: Floats, variances: Floats
) -> float:
    x, y, z = seen(place, frame)
    blur, best = slack_m**2 / (x * x + y * y + z * z + 1e-6), 0.0
    for rival in range(link.bearings):
        ratio = link.rivals[rival, 2]
        if link.cone and link.rivals[rival, 3] * (link.axis[0] * y - link.axis[1] * x) < 0:
            ratio *= _BEHIND
        for kind in range(ARRIVAL):
            if not math.isnan(values[kind].measured):
                miss = wrap(link.rivals[rival, kind] - measure(kind, link, x, y, z)[0], math.tau)
                ratio *= likelihood_ratio(kind, miss, variances[kind] + blur)
        best = max(best, ratio)
    return best if link.bearings else 1.0


@inner
def _nearest_m(place: Floats, links: Table, frames: Floats) -> float:
    """From a place to the nearest of these nodes, whose grid is the finest there."""
    least = math.inf
    for slot in range(len(links)):
        if links[slot].heard:
            x, y = place[0] - frames[slot, 0, 0], place[1] - frames[slot, 0, 1]
            least = min(least, x * x + y * y)
    return math.sqrt(least)


@inner
def _keep(places: Floats, place: Floats, score: float, cell_m: float) -> None:
    """Hold the best few places that are not each other's neighbours."""
    worst = 0
    for i in range(len(places)):
        if math.hypot(places[i, 0] - place[0], places[i, 1] - place[1]) < 2 * cell_m:
            worst = i
            break
        if places[i, 3] < places[worst, 3]:
            worst = i
    if score > places[worst, 3]:
        entry = places[worst]
        entry[0], entry[1], entry[2], entry[3], entry[4] = (
            place[0],
            place[1],
            place[2],
            score,
            cell_m,
        )


@kernel
def likeliest_places(
    pilot: Entry,
    links: Table,
    values: Table,
    user: Entry,
    nodes: Table,
    site: Entry,
    border: Floats,
    border_covariance: Floats,
) -> Floats:
    """Rows of x, y, z, log odds, a work value and the links' ratios: PLACES found anywhere, then
    the best near the track, then the track itself."""
    frames, work = np.empty((len(links), FRAME_ROWS, 3)), np.zeros((len(links), 6))
    for slot in range(len(links)):
        link = links[slot]
        if link.heard:
            mount(link, nodes[link.node], border, frames[slot])
            for kind in range(ARRIVAL + 1):
                column = max(link.columns[YAW + (kind != AZIMUTH)], 0)
                unsure = (
                    border_covariance[column, column] if kind < ARRIVAL else link.offset_variance
                )
                work[slot, kind] = values[slot, kind].white + values[slot, kind].lasting + unsure
            if (
                math.isnan(values[slot, ARRIVAL].measured)
                or link.offset_variance > _KNOWN_OFFSET_M**2
            ):
                work[slot, ARRIVAL] = -1.0
    places, place = np.zeros((PLACES + 2, RATIOS + len(links))), np.empty(3)
    axes = 3 if math.isnan(user.place[2]) else 2
    place[2] = site.centre[2] if axes == 3 else user.place[2]
    for i in range(PLACES):
        places[i, 0], places[i, 3], places[i, 4] = math.inf, -math.inf, 0.0
    growth, last, centres = (3 * site.half_size[0] + 3 * site.half_size[1]) ** (1 / _RINGS), 0, 0
    for slot in range(len(links)):
        if links[slot].heard and centres < _CENTRES:
            last, centres = slot, centres + 1
    for slot in range(last + 1):
        if links[slot].heard:
            for ring in range(_RINGS):
                radius = _NEAREST_M * growth**ring
                cell_m = radius * (growth - 1) / 2
                for turn in range(_AZIMUTHS):
                    angle = math.tau * (turn + ring / 2) / _AZIMUTHS
                    place[0] = frames[slot, 0, 0] + radius * math.cos(angle)
                    place[1] = frames[slot, 0, 1] + radius * math.sin(angle)
                    if _nearest_m(place, links[: last + 1], frames) > radius - cell_m:
                        score = _score(place, cell_m, links, values, site, frames, work)
                        _keep(places[:PLACES], place, score, cell_m)
    for own in places[PLACES:]:
        own[0], own[1], own[2] = pilot.position[0], pilot.position[1], pilot.position[2]
    places[PLACES, 4] = math.sqrt(max(pilot.covariance[0, 0] + pilot.covariance[1, 1], 0.0)) / 2
    for entry in places:
        step_m = entry[4]
        while math.isfinite(entry[0]):  # a pattern search, which forgives less as it closes in
            slack_m = max(step_m, _FINEST_M)
            entry[3] = _score(entry, slack_m, links, values, site, frames, work)
            if step_m < _FINEST_M:
                for slot in range(len(links)):
                    entry[RATIOS + slot] = work[slot, _RATIO]
                break
            failed = 0
            for trial in range(4 * axes):
                place[0], place[1], place[2] = entry[0], entry[1], entry[2]
                place[trial // 2 % axes] += step_m * (2 * (trial % 2) - 1)
                score = _score(place, slack_m, links, values, site, frames, work)
                failed += 1
                if score > entry[3]:
                    entry[0], entry[1], entry[2], entry[3] = place[0], place[1], place[2], score
                    failed = 0
                if failed == 2 * axes:
                    break
            step_m *= 0.6
    return places
