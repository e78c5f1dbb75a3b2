"""Directions that the geometry leaves open, such as the distance along a lone bearing.

A linearised solver closes them falsely, since its rows turn a little with every estimate. Here
each pilot counts only with what it says in its own weakest direction, so turning gains nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import motion_of, site_box
from pilotfix.fusion.solver.tables import NONE, WATCHED, Table, Tables, table

_RECENT_S = 0.5  # bearings that different nodes take in turn still cross


class _User:
    time_s: float  # of its last pilot
    open_m: float  # the sigma in its weakest direction; 0 before its first pilot
    speed_m_s: float  # the least at which it is taken to move,
    lost: float  # and the share of the way that odometry does not tell
    is_placed: bool  # by the session


class Geometry(NamedTuple):
    users: Table[_User]
    informations: Floats  # (users, nodes, 3, 3): each node's last, on x, y and the user's clock
    heard_s: Floats  # (users, nodes)
    arrival: int  # that factor
    centre_m: Floats  # of the site
    half_m: float


class Dilution:
    def __init__(self, model: Model) -> None:
        users, (centre_m, half_m) = [], site_box(model.session)
        for each in model.session.users.values():
            # A track that is too near also seems too slow, so it is taken to move as its kind does.
            speed_m_s = min(motion_of(each)[0], tuning.PEDESTRIAN_SPEED)
            lost = tuning.WHEEL_SLIP if each.odometry else 1.0
            users.append((0.0, 0.0, speed_m_s, lost, bool(each.position_m or each.start_m)))
        shape = len(users), model.schema.nodes
        links = np.zeros((*shape, 3, 3)), np.full(shape, math.inf)
        site = centre_m, float(half_m[:2].max())
        self.geometry = Geometry(table(_User, users), *links, model.number_of(Arrival), *site)

    def forget(self, user: int) -> None:
        self.geometry.users["open_m"][user], self.geometry.heard_s[user] = 0.0, math.inf


@kernel
def dilute(graph: Tables, k: int, geometry: Geometry, timed: bool) -> tuple[float, float]:
    """Take a user's next solved pilot, forward or backward in time. Returns the sigma and the
    bearing of its weakest direction; the sigma is 0 if the place is known well enough to linearise.

    Arrivals count only if they are `timed`, by clocks whose offsets can be known.
    """
    pilots, links, rows, _ = graph
    users, informations, heard_s, arrival, centre_m, half_m = geometry
    pilot, distance_m, slopes = pilots[k], 0.0, np.zeros(3)
    user, information = users[pilot.user], informations[pilot.user]
    if user.is_placed:
        return 0.0, 0.0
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
    is_open = user.open_m >= tuning.OPEN_SHARE * min(distance_m, half_m)
    return is_open * user.open_m, (math.atan2(2 * xy, xx - yy) + math.pi) / 2
