"""Keeping reflections out of the nodes' clock offsets (docs/fusion.md, "Offsets").

An offset takes in whatever detour its first arrival made, and from then on that reflection looks
direct. So an offset begins only from a link whose angles fit the track, stays on probation for a
while, and is found again when arrivals keep contradicting it.
"""

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion.clocks import NodeClock
from pilotfix.fusion.links import Link
from pilotfix.fusion.models import ARRIVAL, AZIMUTH, LATENESS
from pilotfix.fusion.sight import BEARING, BLOCKED, DIRECT, MISSES, ODDS, SHARPNESS
from pilotfix.fusion.timeline import clock_jump
from pilotfix.fusion.track import Track, arrival_sigma_m
from pilotfix.fusion.weighing import Weighing

_CONFIRMED = 8.0  # the trust that ends probation, in pilots with a sharp azimuth
_STEADY = 2.0  # the trust of a link that may join two groups of clocks
_LEAST_ODDS = 1.5  # for an arrival to be used; angles are harmless once they fit
_STRIKES = 18
_MULTIPATH_M = 0.2  # an error that unresolved paths can keep up for a while
_LONGEST_DETOUR_M = 300.0
_ADRIFT_M = 4.0  # a user's clock this vague gains even from an arrival that grazed a corner


def vet_arrivals(track: Track, links: list[Link], weighing: Weighing) -> list[NodeClock]:
    """Tie the clocks that this pilot connects, leaving out the arrivals that may not.

    Returns the nodes whose offsets must be restarted after the update.
    """
    doubtful: list[NodeClock] = []
    unsure: list[int] = []  # links whose arrivals may hold a detour
    witness = None  # the most trusted node whose arrival agrees with the track
    timed = [pair for pair in enumerate(links) if pair[1].measurement.toa_ps is not None]
    timed.sort(
        key=lambda pair: (-(pair[1].verdict or 0), -len(pair[1].node.group), -pair[1].node.trust)
    )
    for index, link in timed:
        node, found = link.node, weighing.findings[index]
        if link.verdict == DIRECT:
            likely = link.measurement.azimuth is None or found[ODDS] > _LEAST_ODDS
            if likely and not (link.aimed and link.suspicion == 1) and _tie(track, link):
                witness = witness or node
                node.trust, node.strikes = node.trust + link.assurance, 0
                if node.trust >= _CONFIRMED:
                    node.sponsor = None
            else:
                unsure.append(index)
        elif node.sponsor == track.name and _is_dispensable(track, link, witness):
            doubtful.append(node)
        elif witness is not None and _contradicts(track, link, found):
            if witness.sponsor is not None and witness.trust < node.trust:
                witness.trust -= 1  # the newcomer is the likelier to be wrong
                if witness.trust < 0 and witness not in doubtful:
                    doubtful.append(witness)
            elif _strike(link, found[MISSES + ARRIVAL]):
                doubtful.append(node)
                link.trust = 0.0
                if node.sponsor is None:
                    track.events.append(clock_jump(node, found[MISSES + ARRIVAL] / SPEED_OF_LIGHT))
    adrift = witness is None and track.state[1].item(LATENESS, LATENESS) > _ADRIFT_M**2
    for index in unsure:
        if adrift and links[index].node.group is track.clock.group:
            adrift = False
        else:
            weighing.leave_out_arrival(index)
    return doubtful


def _tie(track: Track, link: Link) -> bool:
    """Whether the link's arrival may be used, tying the two clocks if they were not yet."""
    node = link.node
    if node.group is track.clock.group:
        return True
    if not node.measured:
        if not link.assurance:
            return False
        # A link that has long been direct vouches for a restarted clock at once.
        node.sponsor, node.trust = track.name, link.trust - link.assurance
    elif len(track.clock.group) > 1 and link.trust < _STEADY:
        return False
    track.tie(node)
    return True


def _is_dispensable(track: Track, link: Link, witness: NodeClock | None) -> bool:
    """Whether an offset on probation can go at its first failure, breaking no chain of clocks."""
    node = link.node
    if witness is not None and witness.sponsor is None and node is not track.clocks.reference:
        return True
    return node.trust < 1 and (witness is not None or link.verdict == BLOCKED)


def _contradicts(track: Track, link: Link, found: list[float]) -> bool:
    """Whether the link looks direct but for its arrival."""
    if track.clocks.synchronized and link.measurement.epoch is None:
        return False  # the session's word is all that is known of these clocks
    if link.node.group is not track.clock.group:
        return False
    # No detour arrives early, so it does not help that the link is taken to be blocked.
    early = found[MISSES + ARRIVAL] < 0 and abs(found[MISSES + AZIMUTH]) < 3 * found[SHARPNESS]
    return early or link.verdict == BEARING or link.measurement.azimuth is None


def _strike(link: Link, excess_m: float) -> bool:
    """Count one arrival against a node's offset. Returns whether that was one too many.

    A wrong offset misses by the same amount every time, on a link that has nothing else against it.
    """
    node, sigma_m = link.node, arrival_sigma_m(link.measurement.sigma_toa_s)
    if not abs(excess_m) > 4 * sigma_m + _MULTIPATH_M or link.node_odds + link.loss_odds < 0:
        return False
    if abs(excess_m - node.last_excess_m) > 0.3 * abs(excess_m) + 2 * sigma_m:
        node.strikes = 0
    node.last_excess_m = excess_m
    if node.sponsor is not None:
        node.strikes += _STRIKES // 2
    elif not 0 < excess_m < _LONGEST_DETOUR_M:
        node.strikes += _STRIKES // 6
    elif link.assurance == 1 and not node.declared:  # it may yet be a wall right behind the user
        node.strikes += 1
    return node.strikes >= _STRIKES
