"""Steps that no gradient finds: a node's clock that has jumped, or its yaw that is far off.

A link that has been missing by the same amount is either blocked, or right about everything but one
of its node's figures. The second is taken when the link's other values make it much the likelier.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models import sight
from pilotfix.fusion.models.tables import ARRIVAL, AZIMUTH, Entry, Table, wrap

_SWEEP = math.radians(5)
_RECENT_S = 0.4  # over which the miss is taken


@inner
def _log_likelihood(link: Entry, values: Table, kind: int, shift: float) -> float:
    """Of one pilot, over both states of sight, were the shift taken off this kind of value."""
    arrival = values[ARRIVAL]
    ratio = sight.bearing_ratio(link, values, shift * link.yaw_slope * (kind == AZIMUTH), False)
    blocked = 1.0
    if not math.isnan(arrival.measured):
        growth, variance = sight.without_own_pull(link, arrival)
        residual = arrival.residual * growth - shift * (kind == ARRIVAL)
        timing = sight.likelihood_ratio(ARRIVAL, residual, variance)
        if kind == ARRIVAL:
            if not 0 < residual < sight.LONGEST_DETOUR_M:
                blocked = sight.blocked_density(ARRIVAL, residual, variance)
                blocked /= sight.blocked_density(ARRIVAL, 0.0, variance)
            if -sight.LONGEST_DETOUR_M < residual < 0:  # a doubtful path may be no path at all
                blocked = max(blocked, (1 - link.prior) ** 2)
            if shift > 0 and shift < sight.LONGEST_DETOUR_M:
                timing, blocked = min(timing, 1.0), 1.0  # a detour may be steady too
        ratio *= timing
    return math.log(min(blocked, 1.0) * (link.prior * ratio + 1 - link.prior) + 1e-300)


@kernel
def is_news(pilots: Table, links: Table, values: Table, k: int, agreed_s: Floats) -> bool:
    """Whether a link has just begun, or has come earlier than any path could.

    `agreed_s` (nodes,) gets the time at each node whose arrival fits a direct path.
    """
    news = False
    for slot in range(links.shape[1]):
        link, value = links[k, slot], values[k, slot, ARRIVAL]
        spread = value.white + value.lasting + value.variance
        early = not math.isnan(value.measured) and value.residual < -5 * math.sqrt(spread)
        news |= link.fresh or early
        fits = value.residual**2 < 4 * spread and value.variance < value.lasting
        if link.heard and link.filtered > 0.9 and fits:
            agreed_s[link.node] = pilots[k].time_s
    return bool(news)


@kernel
def likeliest_shift(
    pilots: Table, links: Table, values: Table, first: int, stop: int, slot: int, kind: int
) -> tuple[float, int, float, float]:
    """The shift of an offset or a yaw, the row from which it fits best, its log odds from that
    row on, and those from the node's first row on."""
    node, misses, count = links[stop - 1, slot].node, np.empty(stop - first), 0
    for k in range(stop - 1, first - 1, -1):
        link, value = links[k, slot], values[k, slot, kind]
        if link.node != node or pilots[stop - 1].time_s - pilots[k].time_s > _RECENT_S:
            break
        if not math.isnan(value.measured) and (kind == ARRIVAL or abs(link.yaw_slope) > 0.3):
            miss = value.residual * sight.without_own_pull(link, value)[0]
            misses[count] = miss / (link.yaw_slope if kind == AZIMUTH else 1.0)
            count += 1
    if not count:
        return 0.0, stop, 0.0, 0.0
    shift, least = 0.0, math.inf
    for i in range(count):  # the median
        distance = 0.0
        for j in range(count):
            distance += abs(misses[i] - misses[j])
        if distance < least:
            shift, least = misses[i], distance
    total, best, since, swept = 0.0, 0.0, stop, 0.0
    for k in range(stop - 1, first - 1, -1):
        link = links[k, slot]
        if link.node != node:
            break
        if not math.isnan(values[k, slot, kind].measured):
            gain = _log_likelihood(link, values[k, slot], kind, shift)
            total += link.weight * (gain - _log_likelihood(link, values[k, slot], kind, 0.0))
            if total > best:
                best, since, value = total, k, values[k, slot, kind]
                turn = abs(wrap(link.bearing - links[stop - 1, slot].bearing, math.tau))
                swept = max(swept, turn / math.sqrt(value.white + value.lasting + _SWEEP**2))
        if kind == ARRIVAL and link.new_clock:
            break
    # An echo misses by a steady angle too, until the user has moved across the node's view.
    return shift, since, best, min(total, swept**2)
