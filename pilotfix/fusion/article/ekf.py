"""The article's filters: DoA-only, Pos&Clock and Pos&Sync. They believe every measurement."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Fix
from pilotfix.fusion.article import kalman
from pilotfix.fusion.article.clocks import NodeClocks
from pilotfix.fusion.article.kalman import State
from pilotfix.fusion.article.models import SIGMAS, approach, linearise, measured_rows
from pilotfix.fusion.article.timeline import Heard
from pilotfix.fusion.article.track import Track, angle_sigma, arrival_sigma_m
from pilotfix.session import Session

SKEW_WALK = 1e-4  # per √s: the article's σ_η in the filter, far above its clocks' own
ACCELERATION = 3.5  # σ_v, for vehicles
START_PILOTS = 20  # N_I
_START_SPEED_M_S = 5.0
_AHEAD_M = 25.0
_RUNAWAY_M = 1000.0
_LINEAR_ENOUGH = 0.05  # a step, as a share of the distance to the nearest node


@kernel
def correct(state: State, nodes: Floats, links: Floats, lead_s: float, period_m: float) -> None:
    """The EKF's update. It is iterated only while the position is too vague to linearise about."""
    mean, covariance, clocks = state[0], state[1], state[4]
    rows = measured_rows(links)
    noise = np.empty(len(rows))
    for row in range(len(rows)):
        noise[row] = links[rows[row, 0], SIGMAS + rows[row, 1]] ** 2
    about, target = mean[:3].copy(), mean[:3].copy()
    target[0] += math.sqrt(max(covariance[0, 0] + covariance[1, 1], 0.0))
    vague = approach(about.copy(), target, nodes, links) > _LINEAR_ENOUGH
    innovation, jacobian = linearise(mean, clocks, about, nodes, links, rows, lead_s, period_m)
    for _ in range(20 * vague):
        residual, signal = innovation.copy(), kalman.covariance_of(state, jacobian)
        for row in range(len(rows)):
            kalman.condition(residual, signal, row, noise[row])
        for axis in range(3):
            target[axis] = mean[axis] - residual[len(rows) + axis]
        if approach(about, target, nodes, links) < _LINEAR_ENOUGH / 5:
            break
        innovation, jacobian = linearise(mean, clocks, about, nodes, links, rows, lead_s, period_m)
    kalman.update(state, innovation, jacobian, noise)


class ArticleTrack(Track):
    """Starts at the centroid of the nodes, uses azimuths alone for a while, then ToAs too."""

    def __init__(
        self, name: str, session: Session, clocks: NodeClocks, events: list[Event]
    ) -> None:
        super().__init__(name, session, clocks, events)
        self.densities[3] = (SKEW_WALK * SPEED_OF_LIGHT) ** 2
        if self.motion == "vehicle":
            self.densities[:2] = ACCELERATION**2
        self._doa_only = session.fusion.method == "doa-only"
        self._pilots = 0

    def step(self, time_ps: int, heard: Heard) -> Fix:
        self.predict(time_ps)
        if not self.located or self._has_run_away(heard):
            self._begin(heard)
        self._pilots += 1
        starting = self._pilots <= START_PILOTS and any(m.azimuth is not None for _, m in heard)
        timed = not (self._doa_only or starting)
        arrivals = self.arrivals_m(heard) if timed else [math.nan] * len(heard)
        nan, clocks = math.nan, self.clocks
        links = np.array(
            [
                (
                    node.index,
                    *(nan if each.azimuth is None else each.azimuth, nan, arrival, nan),
                    *(angle_sigma(each.sigma_azimuth), nan, arrival_sigma_m(each.sigma_toa_s), nan),
                )
                for (node, each), arrival in zip(heard, arrivals, strict=True)
            ]
        )
        correct(self.state, clocks.positions, links, clocks.lead_s, self.period_m)
        for node, each in heard:
            if timed and each.toa_ps is not None and node.group is not self.clock.group:
                self.tie(node)
        return self.fix(time_ps, heard, self.covariance(), len(heard))

    def _has_run_away(self, heard: Heard) -> bool:
        """An EKF that has passed behind its nodes is driven ever further by their azimuths."""
        x, y = self.mean.item(0), self.mean.item(1)
        for node, each in heard:
            east, north = x - node.position_m[0], y - node.position_m[1]
            if each.azimuth is None or (
                0 < east * math.cos(each.azimuth) + north * math.sin(each.azimuth) < _RUNAWAY_M
            ):
                return False
        return self.user.position_m is None

    def _begin(self, heard: Heard) -> None:
        places = np.array([node.position_m for node, _ in heard])
        start = places.mean(axis=0)
        reach_m = max(float(np.linalg.norm(places - start, axis=1).max()), 1.0)
        # The centroid will do only if it lies ahead of every node. If not, go ahead of the node
        # that it is furthest behind.
        behind_m = 0.0
        for place, (_, each) in zip(places - start, heard, strict=True):
            if each.azimuth is not None:
                toward = np.array([math.cos(each.azimuth), math.sin(each.azimuth), 0.0])
                if place @ toward >= behind_m:
                    behind_m, reach_m = place @ toward, max(reach_m, _AHEAD_M)
                    start = places.mean(axis=0) + place + _AHEAD_M * toward
        self.begin(start, reach_m, 0.0 if self.motion == "static" else _START_SPEED_M_S)
        self.restart_clock()
        self.located = True
        if self.height_m is None:  # azimuths say nothing of height
            kalman.reset(self.state, 2, start[2] - 1, 3.0)
