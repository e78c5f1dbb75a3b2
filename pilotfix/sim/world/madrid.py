"""The streets of the Madrid grid: random drives along the lanes, and nodes on lamp posts."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.session import Node
from pilotfix.session.sections.scene import MADRID_SIZE_M


@dataclass(frozen=True)
class Street:
    centre_m: float  # the x of a street that runs along y, and the other way round
    half_width_m: float = 9.0
    lane_m: float | None = 1.5  # from the centre to the middle of the lane; None: for pedestrians


# By the axis that they run along. Gran Via has three lanes each way, and cars take the middle one.
STREETS = (
    (Street(138), Street(276), Street(414)),
    (Street(138), Street(282, 15, 7.5), Street(337.5, 10.5, None)),
)
NODE_HEIGHT_M = 7.0
_EXACT = (0.0, 0.0, 0.0)  # the article knows its nodes' poses
_PAVEMENT_M = 3.0
_RUN_OUT_M = 30.0  # driven after the last crossing


def random_drive(random: np.random.Generator, crossings: int) -> Floats:
    """Waypoints (n, 2) from a road's end over so many crossings, in the right-hand lane."""
    roads = [[street for street in streets if street.lane_m] for streets in STREETS]
    starts = [(axis, road, way) for axis in (0, 1) for road in roads[axis] for way in (1, -1)]
    axis, road, way = starts[random.integers(len(starts))]
    place = np.empty(2)
    place[axis], place[1 - axis] = MADRID_SIZE_M[axis] * (way < 0), _lane(axis, road, way)
    waypoints, reached = [place.copy()], place[axis]

    def ahead(axis: int, way: int, at: float) -> list[Street]:
        return [street for street in roads[1 - axis][::way] if way * (street.centre_m - at) > 0]

    for left in reversed(range(crossings)):
        crossing = ahead(axis, way, reached)[0]
        choices = [(axis, road, way, crossing.centre_m)]
        choices += [(1 - axis, crossing, turn, road.centre_m) for turn in (1, -1)]
        choices = [choice for choice in choices if not left or ahead(choice[0], *choice[2:])]
        previous, (axis, road, way, reached) = axis, choices[random.integers(len(choices))]
        if axis != previous:
            place[previous] = _lane(axis, road, way)
            waypoints.append(place.copy())
    place[axis] = reached + way * _RUN_OUT_M
    return np.array([*waypoints, place])


def _lane(axis: int, road: Street, way: int) -> float:
    assert road.lane_m is not None
    return road.centre_m + road.lane_m * (way if axis else -way)


def lamp_posts(spacing_m: float) -> dict[str, Node]:
    """Nodes at the kerbs of every street, changing sides each 50 m and turned every which way.

    A node's name says where it is, so halving the spacing only adds nodes.
    """
    nodes = {}
    for axis, streets in enumerate(STREETS):
        for street in streets:
            for nominal in np.arange(10.0, MADRID_SIZE_M[axis], spacing_m).tolist():
                side = 1 if nominal // 50 % 2 else -1
                across = street.centre_m + side * (street.half_width_m - _PAVEMENT_M)
                along = _clear_of_crossings(nominal, STREETS[1 - axis])
                x, y = (across, along) if axis else (along, across)
                nodes[f"{'yx'[axis]}{street.centre_m:.0f}-{nominal:g}"] = Node(
                    position_m=(x, y, NODE_HEIGHT_M),
                    orientation_deg=(round(47 * nominal + street.centre_m) % 360, 0, 0),
                    sigma_position_m=_EXACT,
                    sigma_orientation_deg=_EXACT,
                )
    return nodes


def _clear_of_crossings(along: float, crossings: tuple[Street, ...]) -> float:
    for street in crossings:
        if abs(along - street.centre_m) <= street.half_width_m:
            return street.centre_m + math.copysign(street.half_width_m + 1, along - street.centre_m)
    return along
