"""When one path takes over from another on a link (docs/fusion.md, "Sight").

A path's delay changes no faster than the user moves. So a step from one pilot to the next, against
the surest link, is another path. That shows even where the node's offset or the place is wrong.
"""

import math

from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models.sight import GRAZING, SWITCH, WORTHLESS, likelihood_ratio
from pilotfix.fusion.models.tables import ARRIVAL, Entry, Table

_DRIFT = 0.5  # of the user's speed: how fast an echo's excess delay changes
_STEP_SIGMAS = 2.0  # a smaller step says nothing, even where steps are common


@inner
def _goes_on(link: Entry, last: Entry) -> bool:
    timed = max(link.jitter_variance, last.jitter_variance) < WORTHLESS
    return bool(timed and not (link.fresh or link.new_clock))


@inner
def _step(links: Table, values: Table, j: int, k: int, slot: int) -> float:
    """Of the residual at pilot k, from where the link's path was at pilot j."""
    before = values[j, slot, ARRIVAL].residual - links[j, slot].jitter
    return float(values[k, slot, ARRIVAL].residual - before)


@kernel
def notice(pilots: Table, links: Table, values: Table, k: int) -> None:
    """Set each link's `handover`, from the residuals of a pilot's prediction."""
    pilot, j = pilots[k], k - pilots[k].previous
    known = 0 <= j < k and not pilot.new_track
    common, unsure, surest = 0.0, WORTHLESS, -1.0
    for slot in range(links.shape[1]):
        link, arrival = links[k, slot], values[k, slot, ARRIVAL]
        timed = not math.isnan(arrival.measured)
        link.handover = link.jitter = 0.0
        link.jitter_variance = arrival.white + arrival.lasting if timed else WORTHLESS
        if known and _goes_on(link, links[j, slot]):
            variance = link.jitter_variance + links[j, slot].jitter_variance
            worth = links[j, slot].direct / (variance + GRAZING[ARRIVAL] ** 2)
            if worth > surest:
                common, unsure, surest = _step(links, values, j, k, slot), variance, worth
    unsure += (_DRIFT * pilot.speed * pilot.elapsed_s) ** 2 + GRAZING[ARRIVAL] ** 2 / 4
    for slot in range(links.shape[1] * known):
        link, last = links[k, slot], links[j, slot]
        if _goes_on(link, last):
            step = _step(links, values, j, k, slot) - common
            spread = link.jitter_variance + last.jitter_variance + unsure
            odds = SWITCH * link.passage / likelihood_ratio(ARRIVAL, abs(step), spread) / 2
            stands_out = -math.expm1(-(step**2) / (2 * spread * _STEP_SIGMAS**2))
            link.handover = stands_out * odds / (1 + odds)
            # A vague arrival between two sharp ones must not hide their step.
            share = (1 - link.handover) * link.jitter_variance / spread
            link.jitter, link.jitter_variance = share * step, (1 - share) * link.jitter_variance
