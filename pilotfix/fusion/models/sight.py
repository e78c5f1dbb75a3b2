"""Direct or blocked: a Markov chain in time for each link (docs/fusion.md, "Sight").

A link is judged by how it fits what the others say, so its own pull on the estimate is taken out
first. Errors last, so each pilot counts for its neighbours only as far as it is a new look.
"""

import math

from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models import links as errors
from pilotfix.fusion.models.tables import (
    ARRIVAL,
    AZIMUTH,
    KINDS,
    PHASE,
    RATE,
    Entry,
    Table,
    wrap,
)

SWITCH = 0.2  # the chance that sight is drawn anew within one look
_NO_ROOM_M, _ROOM_M = 0.2, 1.2  # a short link leaves no room for an obstacle, or little
_UNHEARD = 0.5  # the chance of a direct path on a link that has fallen silent
# Half of all indirect paths graze a wall or a corner, and the rest come from well off the line.
GRAZING = (0.1, 0.02, 1.0)  # azimuth and co-elevation in radians, detour in metres
_FAR_OFF = (1.0, 0.3, 20.0)
# The most that a value says by agreeing. A wall's echo keeps its elevation, and a steady detour can
# hide in an offset, so those two must not outweigh an azimuth that misses.
_AGREEMENT = (1e3, 3.0, 4.0)
_EARLY = 1e-3  # of indirect paths seem shorter than the straight line, by a false detection
_SURE = 0.05  # odds of a blocked path below which a link is simply believed
LONGEST_DETOUR_M = 300.0
SUPPORTED = 20.0  # log odds by bearings, which are less independent than they seem
_MOST_GROWTH = 10.0  # a residual that is all the link's own doing says little
WORTHLESS = 1e8  # m² or rad²


@inner
def direct_density(residual: float, variance: float) -> float:
    """Student's t with nine degrees of freedom."""
    return 0.388 / math.sqrt(variance) / (1 + residual**2 / variance / 9) ** 5


@inner
def blocked_density(kind: int, residual: float, variance: float) -> float:
    """Two Cauchy densities, and for an arrival only their late sides."""
    density = 0.0
    for width in (GRAZING[kind], _FAR_OFF[kind]):
        spread = width**2 + variance
        density += 0.5 / math.pi * math.sqrt(spread) / (spread + residual**2)
    if kind == ARRIVAL:
        density *= math.erfc(-residual / math.sqrt(4 * variance)) + _EARLY
    return density


@inner
def likelihood_ratio(kind: int, residual: float, variance: float) -> float:
    """Of a direct path over a blocked one."""
    return direct_density(residual, variance) / blocked_density(kind, residual, variance)


@inner
def without_own_pull(link: Entry, value: Entry) -> tuple[float, float]:
    """The factor by which the residual would grow without this value, and its variance then."""
    usual = value.white + value.lasting
    in_use = value.white * value.outlier + value.lasting + value.doubt * link.weight
    leverage = min(value.variance / in_use, 0.999)
    return min(1 / (1 - leverage), _MOST_GROWTH), usual + value.variance / (1 - leverage)


@inner
def bearing_ratio(link: Entry, values: Table, turn: float, choose: bool) -> float:
    """The likelihood ratio of the best of the link's bearings, were its azimuth `turn` less.

    With `choose`, that bearing becomes the measured one.
    """
    best, chosen = 0.0, 0
    for rival in range(link.bearings):
        ratio = link.rivals[rival, 2]
        for kind in range(ARRIVAL):
            value = values[kind]
            if not math.isnan(value.measured):
                growth, variance = without_own_pull(link, value)
                change = link.rivals[rival, kind] - value.measured - turn * (kind == AZIMUTH)
                residual = wrap(value.residual * growth + change, math.tau)
                most = 1.0 if ratio < link.rivals[rival, 2] else _AGREEMENT[kind]
                ratio *= min(likelihood_ratio(kind, residual, variance), most)
        if ratio > best:
            best, chosen = ratio, rival
    for kind in range(ARRIVAL):
        value = values[kind]
        if choose and not math.isnan(value.measured):
            change = link.rivals[chosen, kind] - value.measured
            value.residual = wrap(value.residual + change, math.tau)
            value.measured = link.rivals[chosen, kind]
    return best if link.bearings else 1.0


@inner
def _evidence(link: Entry, values: Table) -> float:
    ratio, arrival = bearing_ratio(link, values, 0.0, True), values[ARRIVAL]
    gain = math.log(link.prior * ratio + 1 - link.prior) if link.bearings else SUPPORTED
    link.support = max(link.support_before + link.weight * gain, 0.0)
    if not math.isnan(arrival.measured):
        growth, variance = without_own_pull(link, arrival)
        timing = likelihood_ratio(ARRIVAL, arrival.residual * growth, variance)
        most = _AGREEMENT[ARRIVAL] if growth < _MOST_GROWTH else 1.0  # it agrees with itself
        ratio *= min(timing, most) if link.bearings else timing
    return float(min(max(ratio, link.found, 1e-30), 1e30))


@inner
def _switch(link: Entry) -> tuple[float, float]:
    """The chance that sight is drawn anew before this pilot, and that it is then direct."""
    chance = 1.0 if link.fresh else max(SWITCH * link.passage, link.handover)
    blocked = (1 - link.prior) * min(link.distance / _ROOM_M, 1.0)
    return chance, 1 - blocked if link.heard else _UNHEARD


@inner
def _weigh(link: Entry, values: Table, direct: float, still: int, holds: bool) -> float:
    """Turn the doubt about a link into variances. Returns the greatest change of a weight.

    One link `holds` the user's clock, which would stray further without it than any detour.
    """
    odds, change = max((1 - direct) / max(direct, 1e-30) - _SURE, 0.0), 0.0
    for kind in range(KINDS):
        value = values[kind]
        if math.isnan(value.measured):
            continue
        before = value.white * value.outlier + value.doubt
        left = value.residual - value.error
        value.outlier = errors.widening(left**2 / (value.white + value.full_variance))
        if kind == RATE or (kind == PHASE and still):  # an echo carries the clocks just as well
            value.doubt = 0.0
        else:
            spread = value.white + value.lasting + value.residual**2
            if kind < PHASE:
                spread += GRAZING[kind] ** 2 + ((1 - direct) * _FAR_OFF[kind]) ** 2
            value.doubt = min(odds * spread / link.weight, WORTHLESS) + value.stray
            if kind == ARRIVAL and holds:
                value.doubt = min(value.doubt, ((1 - direct) * _FAR_OFF[kind] / 2) ** 2)
        after = value.white * value.outlier + value.doubt
        scale = value.white + value.lasting
        change = max(change, abs(scale / (scale + after) - scale / (scale + before)))
    link.direct = direct
    return change


@inner
def _surest_arrival(links: Table, values: Table) -> int:
    """The slot of the link that is likeliest to be direct, among those with an arrival."""
    best, surest = -1.0, -1
    for slot in range(len(links)):
        if links[slot].filtered > best and not math.isnan(values[slot, ARRIVAL].measured):
            best, surest = links[slot].filtered, slot
    return surest


@kernel
def judge(pilots: Table, links: Table, values: Table, first: int, stop: int) -> tuple[float, float]:
    """Forward and backward through the chains.

    Returns the greatest change of a weight, and the share of its links that the first pilot lost.
    """
    for k in range(first, stop):
        for slot in range(links.shape[1]):
            link = links[k, slot]
            if 0 < pilots[k].previous <= k:
                last = links[k - pilots[k].previous, slot]
                link.before, link.support_before = last.filtered, last.support * (not link.fresh)
            link.support = link.support_before
            chance, prior = _switch(link)
            expected = (1 - chance) * link.before + chance * prior
            link.evidence = _evidence(link, values[k, slot]) if link.heard else 1.0
            if link.distance < _NO_ROOM_M:
                link.evidence = max(link.evidence, 1.0)
            told = expected * link.evidence**link.weight
            link.filtered, link.later = told / (told + 1 - expected), 1.0
    change = 0.0
    for k in range(stop - 1, first - 1, -1):
        surest = _surest_arrival(links[k], values[k])
        for slot in range(links.shape[1]):
            link = links[k, slot]
            chance, prior = _switch(link)
            expected = (1 - chance) * link.before + chance * prior
            told = expected * link.evidence * link.later
            if link.heard:
                direct = told / (told + 1 - expected)
                moved = _weigh(link, values[k, slot], direct, pilots[k].still, slot == surest)
                change = max(change, moved)
            if 0 < pilots[k].previous <= k - first:
                ahead = link.evidence**link.weight * link.later
                anew = chance * (prior * ahead + 1 - prior)
                later = ((1 - chance) * ahead + anew) / (1 - chance + anew)
                links[k - pilots[k].previous, slot].later = later
    had, kept = 1e-9, 0.0
    for link in links[first]:
        if link.heard and not link.fresh:
            had, kept = had + link.before, kept + link.direct
    return change, (had - kept) / max(had, 1.0)
