"""Which pilots and nodes are taken as evidence: few, and as independent as can be."""

import math
from collections import Counter
from collections.abc import Mapping, Set

from pilotfix.diagnosis.fitting.history import Pilot, spread
from pilotfix.fusion import tuning
from pilotfix.fusion.model.variables import motion_of
from pilotfix.session import Session

MOST_PLACES = 16  # echoes change slowly along a walk, so more would prove little more
_CANDIDATES, _MOST_NODES = 120, 8
_NEW_BEARING, _BEACON_MOVED = tuning.CORRELATION_SHARE, math.radians(10)


def of_moving_users(session: Session, pilots: list[Pilot]) -> list[Pilot]:
    """The latest pilot from each place, in order of time. Places are a correlation length apart.

    A misled filter may leap about or stand still. So the user must also have had the time to go
    that far, and bearings that have clearly changed make a new place whatever the fixes say.
    """
    shared = [pilot for pilot in pilots if len(pilot.by_node) > 1] or pilots
    chosen: list[Pilot] = []
    taken_s: dict[str, float] = {}
    for pilot in reversed(spread(sorted(shared, key=lambda each: each.time_s), _CANDIDATES)):
        speed, length_m = motion_of(session.users[pilot.user])[0], 2 * tuning.CORRELATION_M
        if pilot.fix:
            place_m = pilot.fix.position_m
            nearest_m = min(math.dist(place_m, session.nodes[n].position_m) for n in pilot.by_node)
            length_m = tuning.CORRELATION_M + tuning.CORRELATION_SHARE * nearest_m
            near = (p for p in chosen if p.fix and math.dist(place_m, p.fix.position_m) < length_m)
            if not all(_has_moved(pilot, other, _NEW_BEARING) for other in near):
                continue
            speed, length_m = 2 * speed, min(length_m, max(speed, tuning.CORRELATION_M))
        if pilot.user not in taken_s or (taken_s[pilot.user] - pilot.time_s) * speed >= length_m:
            chosen.append(pilot)
            taken_s[pilot.user] = pilot.time_s
    return spread(chosen[::-1], MOST_PLACES)


def of_beacon(pilots: list[Pilot]) -> list[Pilot]:
    """A late pilot that most nodes heard, and before it others if the beacon is on the move."""
    chosen = [max(pilots[-8:], key=lambda pilot: len(pilot.by_node))]
    for pilot in spread(pilots, 6):
        if all(_has_moved(pilot, other, _BEACON_MOVED) for other in chosen):
            chosen.insert(-1, pilot)
    return chosen


def nodes(
    session: Session, rows: list[Pilot], flagged: Set[str], echoes: Mapping[str, float]
) -> list[str]:
    """Two that are flagged or have heard the most echoes, and then those that hear most pilots."""
    heard = Counter(node for row in rows for node in row.by_node)
    worst = sorted(heard, key=lambda node: (node not in flagged, -echoes.get(node, 0.0)))[:2]
    # Among equals, every so many in the session's order take in all of a regular site.
    every, order = max(len(heard) // _MOST_NODES, 1), {n: k for k, n in enumerate(session.nodes)}
    most = sorted(heard, key=lambda node: (-heard[node], order[node] % every))
    chosen = list(dict.fromkeys([*worst, *most]))[:_MOST_NODES]
    return sorted(chosen, key=order.__getitem__)


def _has_moved(one: Pilot, other: Pilot, least: float) -> bool:
    """Whether most of the nodes hear the two from clearly different azimuths."""
    turned = 0
    for node, new in one.by_node.items():
        old = other.by_node.get(node)
        if old and old.azimuth is not None and new.azimuth is not None:
            turn = abs((new.azimuth - old.azimuth + math.pi) % math.tau - math.pi)
            turned += turn > max(least, 5 * (new.sigma_azimuth or least))
    return turned > max(len(one.by_node) / 2, 1)
