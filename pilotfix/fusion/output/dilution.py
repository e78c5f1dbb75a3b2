"""Directions that the geometry leaves open, such as the distance along a lone bearing.

A linearised solver closes them falsely, since its rows turn a little with every estimate. Here
each pilot counts only with what it says in its own weakest direction, so turning gains nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_POSITION, motion_of, site_box
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, WATCHED, Link, Pilot, Row, Table

_RECENT_S = 0.5  # bearings that different nodes take in turn still cross
_ARRIVAL_M = 0.1  # the error of a good one


@dataclass(slots=True)
class _State:
    """One user's."""

    information: Floats  # (nodes, 3, 3): each node's last, on x, y and the user's clock
    heard_s: Floats  # (nodes,)
    time_s: float
    open_m: float = math.inf


class Dilution:
    def __init__(self, model: Model) -> None:
        session = self._session = model.session
        self._users, (self._centre, half_size) = list(session.users.values()), site_box(session)
        self._half_m, self._states = float(half_size[:2].max()), dict[int, _State]()
        self._across_m = float(np.hypot(*np.ptp(model.constants(NODE_POSITION)[:, :2], axis=0)))
        self._arrival = [type(each) for each in model.factors].index(Arrival)
        self.tied = session.fusion.clocks == "synchronized"  # the clocks are, to a known place
        self._walked_m = 0.0

    def forget(self, user: int) -> None:
        self._states.pop(user, None)

    def follow(self, graph: Graph, k: int) -> Floats | None:
        """Take a user's next solved pilot, forward or backward in time. Returns the covariance
        (3, 3) that its fix must add, or None if its place is known well enough to linearise."""
        pilots = graph.pilots
        index, time_s = int(pilots["user"][k]), float(pilots["time_s"][k])
        user, nodes = self._users[index], graph.schema.nodes
        self.tied |= bool(user.position_m or user.start_m)
        if user.position_m or user.start_m:
            return None
        if (state := self._states.get(index)) is None:
            state = _State(np.zeros((nodes, 3, 3)), np.full(nodes, math.inf), time_s)
            self._states[index] = state
        elapsed_s, state.time_s = abs(time_s - state.time_s), time_s
        tables = pilots[k : k + 1], graph.rows_of(k, k + 1), graph.links
        weakest, bearing, distance_m, aimed = _weakest(
            *tables, state.information, state.heard_s, self._arrival, self._offset_variance()
        )
        self.tied |= aimed
        moved_m = pilots["speed_m_s"][k] * elapsed_s
        # A track that is too near also seems too slow, so it is taken to move as its kind does.
        lost_m = max(moved_m, min(motion_of(user)[0], tuning.PEDESTRIAN_SPEED) * elapsed_s)
        astray_m = math.dist(pilots["mean"][k, :2], self._centre[:2])
        state.open_m += lost_m * (tuning.WHEEL_SLIP if user.odometry else 1.0)
        state.open_m = (
            min(state.open_m, math.hypot(self._half_m, astray_m)) ** -2 + weakest
        ) ** -0.5
        if pilots["speed_m_s"][k] ** 2 > 4 * pilots["covariance"][k, 3:5, 3:5].trace():
            self._walked_m += moved_m
        if state.open_m < tuning.OPEN_SHARE * min(distance_m, self._half_m):
            return None
        along = np.array([math.cos(bearing), math.sin(bearing), 0.0])
        around = np.diag([1.0, 1.0, user.height_m is None]) * tuning.OPEN_SHARE**2
        return np.asarray(state.open_m**2 * (np.outer(along, along) + around))

    def _offset_variance(self) -> float:
        """Of offsets that only a walk can tell. They show in how the distances bend, by walked²
        over the network's size, and a free clock bends as much by itself."""
        if self.tied:
            return 0.0
        if self._session.fusion.clocks == "free-running":
            return math.inf
        return (_ARRIVAL_M * (self._across_m / (self._walked_m + 1.0)) ** 2) ** 2


@kernel
def _weakest(
    pilots: Table[Pilot],
    rows: Table[Row],
    links: Table[Link],
    information: Floats,
    heard_s: Floats,
    arrival: int,
    offset_variance: float,
) -> tuple[float, float, float, bool]:
    """The information in 1/m² of one pilot's new looks in the weakest direction, the bearing of
    that, the mean distance to the pilot's nodes, and whether any row is free of clocks."""
    pilot, distance_m, aimed, slopes = pilots[0], 0.0, False, np.zeros(3)
    for n in range(pilot.first_link, pilot.stop_link):
        information[links[n].node], heard_s[links[n].node] = 0.0, pilot.time_s
        distance_m += links[n].distance_m / (pilot.stop_link - pilot.first_link)
    for row in rows:
        if row.link == NONE or row.ambiguity != NONE or row.scale == math.inf:
            continue
        for i, watched in enumerate((0, 1, WATCHED - 1)):
            slopes[i] = 0.0
            for t in range(row.count):
                slopes[i] += row.jacobian[t] * (row.terms[t] == pilot.terms[watched])
        weight = links[row.link].look / (row.white + row.correlated + row.held + row.excess)
        if row.factor == arrival:
            weight = 1 / (1 / weight + offset_variance / links[row.link].decorrelation * 10)
        aimed |= row.factor != arrival and slopes[0] != 0
        for i in range(3):
            for j in range(3):
                information[row.owner, i, j] += weight * slopes[i] * slopes[j]
    xx = xy = yy = x = y = timing = 0.0
    for node in range(len(heard_s)):
        if abs(pilot.time_s - heard_s[node]) < _RECENT_S:
            own = information[node]
            xx, xy, yy = xx + own[0, 0], xy + own[0, 1], yy + own[1, 1]
            x, y, timing = x + own[0, 2], y + own[1, 2], timing + own[2, 2]
    if timing:  # the user's clock takes what all arrivals share
        xx, xy, yy = xx - x * x / timing, xy - x * y / timing, yy - y * y / timing
    weakest = max((xx + yy) / 2 - math.hypot((xx - yy) / 2, xy), 0.0)
    return weakest, (math.atan2(2 * xy, xx - yy) + math.pi) / 2, distance_m, aimed
