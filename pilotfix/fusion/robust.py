"""The default tracker: it judges every link, learns its errors, and starts again when lost."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event, Fix
from pilotfix.core.time import PS_PER_S
from pilotfix.fusion import errors, kalman, snapshot
from pilotfix.fusion.clocks import NodeClock, NodeClocks
from pilotfix.fusion.links import MAX_LINKS, Link, Links, tabulate
from pilotfix.fusion.models import (
    ARRIVAL,
    AZIMUTH,
    DIRECT_ODDS,
    DRIFT,
    ERRORS,
    LATENESS,
    RATE,
    SIGMAS,
    SPEED_M_S,
    VELOCITY,
)
from pilotfix.fusion.sight import BEARING, BLOCKED, DIRECT, MISSES
from pilotfix.fusion.timeline import Heard
from pilotfix.fusion.track import Track
from pilotfix.fusion.vetting import vet_arrivals
from pilotfix.fusion.wander import Wander
from pilotfix.fusion.weighing import Weighing, weigh
from pilotfix.session import Session

_FIRST_SKEW_WALK = 2e-7  # per √s: a poor crystal, until the user's clock proves better
_CLOCK_PATIENCE = 3  # rejected arrivals
_RECENT_PS = PS_PER_S // 2  # a bearing this old can still help to start a track

# In the units of `snapshot.score`.
_MARGIN = 4.0  # by which another place must beat the track
_EXPOSED = 10.0  # taken from a path that is known to be indirect
_LOST = 12.0  # the sum of its leads at which the track is given up


class RobustTrack(Track):
    """See docs/fusion.md, "The default method"."""

    def __init__(
        self, name: str, session: Session, clocks: NodeClocks, events: list[Event]
    ) -> None:
        super().__init__(name, session, clocks, events)
        self._wander = Wander.of(_FIRST_SKEW_WALK, 1e-9, 0.1)
        self._links = Links(name, session, events)
        self._reach_m = 100 + float(np.ptp(clocks.positions, axis=0).max())
        self._pilots = 0  # since the track began
        self._doubt = 0.0
        self._rival = np.zeros(3)  # from the track to where else the user may be
        self._clock_misses = 0
        self._log_scale = 0.0  # the largest by which the sigmas' variances have proved too small

    @staticmethod
    def states(nodes: int) -> int:
        return ERRORS + 3 * min(nodes, MAX_LINKS)

    def step(self, time_ps: int, heard: Heard) -> Fix:
        self._predict(time_ps)
        links = self._links.choose(time_ps, heard, self.mean[:3].tolist() if self.located else None)
        heard = [(link.node, link.measurement) for link in links]
        if not self.located and (vague := self._start(time_ps, links)) is not None:
            return self.fix(time_ps, heard, vague, len(links))

        table = self._tabulate(heard, links)
        errors.age(self.state, self._links.memory, table)
        weighing = self._weigh(table)
        if self._is_lost(links, weighing):
            self._give_up()
            if (vague := self._start(time_ps, links)) is not None:
                return self.fix(time_ps, heard, vague, len(links))
            weighing = self._weigh(table := self._tabulate(heard, links))
        elif self._clock_has_jumped(links, weighing):
            self._wander.scale(10)
            self.restart_clock()
            weighing = self._weigh(table := self._tabulate(heard, links))

        sound = self._pilots > 10 and not self._doubt and weighing.verdicts.count(DIRECT) > 1
        self._links.remember(links, weighing.findings, sound)
        doubtful = vet_arrivals(self, links, weighing)
        covariance = self._apply(links, table, weighing)
        doubtful += self._overconfident(links)
        if doubtful:
            self.clocks.restart(doubtful)
        self._pilots += 1
        near_m = max(0.5 * min(link.distance_m for link in links), 5.0)
        self.located = covariance.item(0, 0) + covariance.item(1, 1) < near_m**2
        covariance[:3, :3] += weighing.rivals
        if self._doubt:
            covariance[:3, :3] += (self._doubt / _LOST) ** 2 * np.outer(self._rival, self._rival)
        return self.fix(time_ps, heard, covariance, len(links) - weighing.verdicts.count(BLOCKED))

    def _predict(self, time_ps: int) -> None:
        covariance = self.state[1]
        self.densities[3] = self._wander.density
        elapsed_s = self.predict(time_ps)
        # Crystals also jitter in rate, which the frequency offset of one instant cannot show.
        covariance[LATENESS, LATENESS] += self._wander.density * elapsed_s**3 / 2
        self.located &= covariance.item(0, 0) + covariance.item(1, 1) < (self._reach_m / 4) ** 2

    def _tabulate(self, heard: Heard, links: list[Link]) -> Floats:
        motion = self.mean[:LATENESS].tolist()
        spread = self.state[1].item(VELOCITY, VELOCITY) + self.state[1].item(
            VELOCITY + 1, VELOCITY + 1
        )
        speed_m_s = math.hypot(*motion[VELOCITY:], min(math.sqrt(abs(spread) / 2), 1.0))
        self._links.place(links, motion[:VELOCITY], speed_m_s)
        return tabulate(links, self.arrivals_m(heard))

    def _weigh(self, table: Floats) -> Weighing:
        clocks, memory = self.clocks, self._links.memory
        return weigh(self.state, memory, clocks.positions, table, clocks.lead_s, self.period_m)

    def _apply(self, links: list[Link], table: Floats, weighing: Weighing) -> Floats:
        """Update the state, and with it the guesses at how fast the clocks wander."""
        joint, count = self.clocks.joint, len(self.clocks.nodes)
        drift, variance = self.mean.item(DRIFT), self._drift_variance()
        skews = [
            (link.node.wander, i, joint.clocks.item(i), joint.clock_covariance.item(i, i))
            for link in (links if self.clocks.free_running else ())
            if link.verdict == DIRECT and (i := count + link.node.index)
        ]
        weighing.apply(self.state, self._links.memory, table)
        covariance = self.covariance()
        if any(weighing.verdicts):
            self._wander.learn(
                self.mean.item(DRIFT) - drift, variance - covariance.item(DRIFT, DRIFT)
            )
        for wander, i, skew, variance in skews:
            wander.learn(joint.clocks.item(i) - skew, variance - joint.clock_covariance.item(i, i))
        return covariance

    def _drift_variance(self) -> float:
        return float(kalman.covariance_of(self.state, self._reported[DRIFT:]).item())

    def _snapshot(self, links: list[Link], time_ps: int) -> Floats:
        """The links with the nodes' own odds, and with those arrivals that can be compared."""
        arrivals, widths = [math.nan] * len(links), [0.0] * len(links)
        timed = [x for x in links if x.measurement.toa_ps is not None and x.time_ps == time_ps]
        first = max(timed, key=lambda link: len(link.node.group), default=None)
        for i, link in enumerate(links):
            if first is not None and link in timed and link.node.group is first.node.group:
                arrivals[i] = self.arrival_after_m(link.measurement, first.measurement)
                widths[i] = self.clocks.sigma_between_m(link.node, first.node)
        table = tabulate(links, arrivals)
        table[:, DIRECT_ODDS] = [link.node_odds + link.loss_odds for link in links]
        table[:, SIGMAS : SIGMAS + RATE] *= errors.scales(self._links.memory)
        table[:, SIGMAS + ARRIVAL] = np.hypot(table[:, SIGMAS + ARRIVAL], widths)
        return table

    def _locate(self, table: Floats) -> snapshot.Guess:
        return snapshot.locate(self.height_m, self._reach_m, self.clocks.positions, table)

    def _start(self, time_ps: int, links: list[Link]) -> Floats | None:
        """Begin a track. If the pilot leaves the position open, returns a guess's covariance."""
        self._doubt, self._pilots, self.located = 0.0, 0, True
        if self.user.position_m is not None:
            self.begin(np.zeros(3), 0.0, 0.0)
            return None
        others = self._links.by_node.values()
        links = links + [link for link in others if 0 < time_ps - link.time_ps < _RECENT_PS]
        guess = self._locate(self._snapshot(links, time_ps))
        sigma_m = math.sqrt(guess.covariance[0, 0] + guess.covariance[1, 1])
        self.begin(guess.position, 0.3 + 4 * sigma_m, SPEED_M_S[self.motion])
        if self.height_m is None:
            sigma_z_m = min(0.3 + 4 * math.sqrt(guess.covariance[2, 2]), 10.0)
            kalman.reset(self.state, 2, guess.position.item(2), sigma_z_m)
        for link, agrees in zip(links, guess.agree, strict=True):
            link.start(bool(agrees))
        nearest_m = min(math.dist(guess.position, link.node.position_m) for link in links)
        self.located = sigma_m < max(0.3 * nearest_m, 3.0)
        if self.located:
            return None
        self.clock.leave()
        return np.pad(guess.covariance, (0, ERRORS - 3))

    def _is_lost(self, links: list[Link], weighing: Weighing) -> bool:
        """Whether another place has explained the last few pilots clearly better."""
        blocked = weighing.verdicts.count(BLOCKED)
        if not blocked or self.user.position_m is not None:
            self._doubt = 0.0
            return False
        exposed = [link.exposed for link in links]
        outvoted = 2 * blocked + 1 < len(links)
        if not self._doubt and (outvoted or (sum(exposed) == blocked and self._pilots % 5)):
            return False  # the search is costly
        self._doubt_the_sigmas(links, weighing)
        table = self._snapshot(links, links[0].time_ps)
        table[:, DIRECT_ODDS] -= _EXPOSED * np.array(exposed)
        accepted = np.sign(weighing.verdicts, dtype=float)
        slack_m = math.sqrt(weighing.vagueness)
        own = snapshot.score_of(weighing.position, slack_m, self.clocks.positions, table, accepted)
        guess = self._locate(table)
        lead = guess.score - own - min(2 + self._pilots / 2, _MARGIN)
        self._doubt = max(self._doubt + min(max(lead, -_LOST / 3), _LOST / 3), 0.0)
        if lead > 0:
            self._rival = guess.position - weighing.position
        return self._doubt >= _LOST

    def _doubt_the_sigmas(self, links: list[Link], weighing: Weighing) -> None:
        """Sigmas far too small reject all links but one, so that no residual could correct them.

        A node that says whether it sees the direct path is trusted to know its errors as well.
        """
        if len(links) - weighing.verdicts.count(BLOCKED) <= max(1, len(links) / 2) and any(
            link.measurement.los_probability is None
            and found[0] == BLOCKED
            and (abs(found[MISSES]) < 0.05 or link.measurement.azimuth is None)
            for link, found in zip(links, weighing.findings, strict=True)
        ):
            errors.distrust_sigmas(self._links.memory)

    def _overconfident(self, links: list[Link]) -> list[NodeClock]:
        """Young offsets that rest on sigmas which have since proved far too small."""
        shared = self._links.memory[-1]
        log_scale = max(shared.item(AZIMUTH, errors.WHITE), shared.item(ARRIVAL, errors.WHITE))
        if log_scale < self._log_scale + 1:
            return []
        self._log_scale = log_scale
        sure = [link for link in links if link.verdict == DIRECT and link.suspicion < 0.5]
        nodes = [link.node for link in sure if link.node.measured]
        nodes.sort(key=lambda node: (node is self.clocks.reference, node.trust))
        return [node for node in nodes[:-1] if node.trust < 100]  # the last holds the time

    def _give_up(self) -> None:
        apart_m = float(np.linalg.norm(self._rival))
        text = f"The nodes place the user {apart_m:.1f} m from its track, which starts again."
        self.events.append(Event(self.name, "track-lost", text))
        self.restart_clock()
        self.clocks.restart(
            [node for node in self.clocks.nodes.values() if node.sponsor == self.name]
        )

    def _clock_has_jumped(self, links: list[Link], weighing: Weighing) -> bool:
        """Whether the links that look direct have all been rejecting the user's clock."""
        against = 0
        for link, verdict in zip(links, weighing.verdicts, strict=True):
            if link.node.group is self.clock.group and link.measurement.toa_ps is not None:
                if verdict == DIRECT:
                    against = 0
                    break
                against += verdict == BEARING or link.measurement.azimuth is None
        self._clock_misses = self._clock_misses + against if against else 0
        if self._clock_misses < _CLOCK_PATIENCE:
            return False
        self._clock_misses = 0
        return True
