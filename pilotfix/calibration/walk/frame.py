"""What the session says of the poses, and the frame in which a layout is given.

Surveyed nodes and beacons are *anchors*, and two of them fix the frame. With fewer, one node stands
at the origin or at its surveyed place, and the next lies along +x from it, unless a yaw is known.
"""

import math

import numpy as np

from pilotfix.calibration.walk.fit import YAW, Layout
from pilotfix.calibration.walk.rows import Rows
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.session import Session

ANYWHERE_M = 1000.0
_UNKNOWN_YAW = math.radians(90)


class Frame:
    """*Sites* are the nodes, and then the beacons. Their places are complex: x + jy."""

    def __init__(self, session: Session, rows: Rows) -> None:
        nodes = list(session.nodes.values())
        poses = np.array([[*each.position_m, *np.radians(each.orientation_deg)] for each in nodes])
        sigma = np.array(
            [[*n.sigma_position_m, *np.radians(n.sigma_orientation_deg)] for n in nodes]
        )
        sigma[[not each.is_surveyed for each in nodes], :2] = ANYWHERE_M
        sigma[sigma[:, YAW] >= _UNKNOWN_YAW, YAW] = 100.0  # no turn is likelier than another
        points_m, sigma_m = np.zeros((rows.points, 2)), np.full((rows.points, 2), ANYWHERE_M)
        self._beacons = []
        for name, points in rows.of_user.items():
            if place := session.users[name].position_m:
                points_m[points], sigma_m[points] = (
                    place[:2],
                    session.users[name].sigma_position_m[:2],
                )
                self._beacons.append(points.start)
        self.prior = Layout(points_m, poses, np.zeros(len(rows.sigma_constants)))
        self.sigma = Layout(sigma_m, sigma, np.array(rows.sigma_constants))

        reference = list(session.nodes).index(session.fusion.reference or next(iter(session.nodes)))
        self.anchors = np.flatnonzero(self.sites(self.sigma).real < ANYWHERE_M)
        self.surveyed = len(self.anchors)  # how many anchors the session gave
        if not self.surveyed:
            self.anchors, sigma[reference, :2] = np.array([reference]), 0.0
        middle = self.sites(self.prior)[self.anchors].mean()
        points_m[sigma_m[:, 0] == ANYWHERE_M] = middle.real, middle.imag
        poses[sigma[:, 0] == ANYWHERE_M, :2] = middle.real, middle.imag
        self.on_x_axis: int | None = None
        if len(self.anchors) == 1 and (sigma[:, YAW] >= _UNKNOWN_YAW).all():
            first = int(self.anchors[0])
            self.on_x_axis = (first + 1) % len(nodes) if first < len(nodes) else reference
            sigma[self.on_x_axis, 1] = 0.0

    def sites(self, layout: Layout) -> Complexes:
        return flat(np.vstack([layout.poses[:, :2], layout.points_m[self._beacons]]))

    def holding(self, layout: Layout) -> Layout:
        """The layout turned, scaled and moved into this frame, with the anchors in their places."""
        sites, wanted = self.sites(layout), self.sites(self.prior)[self.anchors]
        given, turn = sites[self.anchors], 1 + 0j
        if self.on_x_axis is not None:
            turn = np.exp(-1j * np.angle(sites[self.on_x_axis] - given[0]))
        elif (spread := np.var(given)) > 0 and np.var(wanted) > 0:
            turn = np.mean((wanted - wanted.mean()) * (given - given.mean()).conj()) / spread
        points, places = (
            plane((flat(each) - given.mean()) * turn + wanted.mean())
            for each in (layout.points_m, layout.poses[:, :2])
        )
        poses = np.column_stack([places, layout.poses[:, 2:]])
        poses[:, YAW] += np.angle(turn)
        held = self.anchors[self.anchors < len(poses)]
        poses[held, :2] = self.prior.poses[held, :2]
        points[self._beacons] = self.prior.points_m[self._beacons]
        return Layout(points, poses, layout.constants)

    def upright(self, layout: Layout) -> Layout:
        """A fit may have taken the next node through the origin, to −x."""
        if self.on_x_axis is None:
            return layout
        held = self.holding(layout)
        return Layout(held.points_m, held.poses, held.constants, layout.cost)


def flat(places_m: Floats) -> Complexes:
    return np.asarray(places_m[..., 0] + 1j * places_m[..., 1])


def plane(places: Complexes) -> Floats:
    return np.stack([places.real, places.imag], axis=-1)
