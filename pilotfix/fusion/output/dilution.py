"""Directions that the geometry leaves open, such as the distance along a lone bearing.

A linearised solver closes them falsely, since its rows turn a little with every estimate. Here
each pilot counts only with what it says in its own weakest direction, so turning gains nothing.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import motion_of, site_box
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, WATCHED, Link, Pilot, Row, Table, table

_RECENT_S = 0.5  # bearings that different nodes take in turn still cross


class _User:
    time_s: float  # of its last pilot
    open_m: float  # the sigma in its weakest direction; 0 before its first pilot
    speed_m_s: float  # the least at which it is taken to move,
    lost: float  # and the share of the way that odometry does not tell


class Dilution:
    def __init__(self, model: Model) -> None:
        self._users, (self._centre, half) = (
            list(model.session.users.values()),
            site_box(model.session),
        )
        self._half_m, self._states = float(half[:2].max()), table(_User, len(self._users))
        # A track that is too near also seems too slow, so it is taken to move as its kind does.
        self._states["speed_m_s"] = [
            min(motion_of(each)[0], tuning.PEDESTRIAN_SPEED) for each in self._users
        ]
        self._states["lost"] = [tuning.WHEEL_SLIP if each.odometry else 1.0 for each in self._users]
        # Each node's last information on x, y and the user's clock, and when it was heard.
        self._information = np.zeros((len(self._users), model.schema.nodes, 3, 3))
        self._heard_s = np.full(self._information.shape[:2], math.inf)
        self._arrival = [type(each) for each in model.factors].index(Arrival)

    def forget(self, user: int) -> None:
        self._states["open_m"][user], self._heard_s[user] = 0.0, math.inf

    def follow(self, graph: Graph, k: int, user: int, timed: bool) -> Floats | None:
        """Take a user's next solved pilot, forward or backward in time. Returns the covariance
        (3, 3) that its fix must add, or None if its place is known well enough to linearise.

        Arrivals count only if they are `timed`, by clocks whose offsets can be known.
        """
        settings = self._users[user]
        if settings.position_m or settings.start_m:
            return None
        tables = (
            graph.pilots,
            graph.rows,
            graph.links,
            self._states,
            self._information,
            self._heard_s,
        )
        arrival = self._arrival, timed
        open_m, bearing, distance_m = _follow(*tables, k, *arrival, self._centre, self._half_m)
        if open_m < tuning.OPEN_SHARE * min(distance_m, self._half_m):
            return None
        along = np.array([math.cos(bearing), math.sin(bearing), 0.0])
        around = np.diag([1.0, 1.0, settings.height_m is None]) * tuning.OPEN_SHARE**2
        return np.asarray(open_m**2 * (np.outer(along, along) + around))


@kernel
def _follow(
    pilots: Table[Pilot],
    rows: Table[Row],
    links: Table[Link],
    users: Table[_User],
    informations: Floats,
    heard_s: Floats,
    k: int,
    arrival: int,
    timed: bool,
    centre_m: Floats,
    half_m: float,
) -> tuple[float, float, float]:
    """The sigma in the weakest direction, its bearing, and the mean distance to the nodes."""
    pilot, distance_m, slopes = pilots[k], 0.0, np.zeros(3)
    user, information = users[pilot.user], informations[pilot.user]
    for n in range(pilot.first_link, pilot.stop_link):
        heard_s[pilot.user, links[n].node] = pilot.time_s
        distance_m += links[n].distance_m / (pilot.stop_link - pilot.first_link)
        for i in range(9):
            information[links[n].node, i // 3, i % 3] = 0.0
    for n in range(pilot.first_row, pilot.stop_row):
        row = rows[n]
        if row.link == NONE or row.ambiguity != NONE or row.scale == math.inf:
            continue
        for i, watched in enumerate((0, 1, WATCHED - 1)):
            slopes[i] = 0.0
            for t in range(row.count):
                slopes[i] += row.jacobian[t] * (row.terms[t] == pilot.terms[watched])
        weight = links[row.link].look / (row.white + row.correlated + row.held + row.excess)
        for i in range(3 if timed or row.factor != arrival else 0):
            for j in range(3):
                information[row.owner, i, j] += weight * slopes[i] * slopes[j]
    xx = xy = yy = x = y = timing = 0.0
    for n in range(len(information)):
        if abs(pilot.time_s - heard_s[pilot.user, n]) < _RECENT_S:
            xx, xy, yy = (
                xx + information[n, 0, 0],
                xy + information[n, 0, 1],
                yy + information[n, 1, 1],
            )
            x, y, timing = (
                x + information[n, 0, 2],
                y + information[n, 1, 2],
                timing + information[n, 2, 2],
            )
    if timing:  # the user's clock takes what all arrivals share
        xx, xy, yy = xx - x * x / timing, xy - x * y / timing, yy - y * y / timing
    weakest = max((xx + yy) / 2 - math.hypot((xx - yy) / 2, xy), 0.0)
    moved_m = max(pilot.speed_m_s, user.speed_m_s) * abs(pilot.time_s - user.time_s)
    open_m = math.hypot(
        half_m, math.hypot(pilot.mean[0] - centre_m[0], pilot.mean[1] - centre_m[1])
    )
    if user.open_m:
        open_m = min(open_m, user.open_m + user.lost * moved_m)
    user.time_s, user.open_m = pilot.time_s, (open_m**-2 + weakest) ** -0.5
    return user.open_m, (math.atan2(2 * xy, xx - yy) + math.pi) / 2, distance_m
