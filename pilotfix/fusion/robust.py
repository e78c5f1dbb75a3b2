"""The default tracker: it judges every link, learns its errors, and starts again when lost."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Fix
from pilotfix.core.session import Session
from pilotfix.fusion import errors, kalman, snapshot
from pilotfix.fusion.clocks import NodeClock, NodeClocks
from pilotfix.fusion.links import MAX_LINKS, Links
from pilotfix.fusion.models import (
    ARRIVAL,
    DIRECT_ODDS,
    DRIFT,
    ERRORS,
    RATE,
    SIGMAS,
    SPEED_M_S,
)
from pilotfix.fusion.sight import BEARING, BLOCKED, DIRECT
from pilotfix.fusion.timeline import Heard, clock_jump
from pilotfix.fusion.track import Track
from pilotfix.fusion.weighing import Weighing, apply, leave_out_arrival, weigh

_FIRST_SKEW_WALK = 2e-7  # per √s: a poor crystal, until the user's clock proves better
_DENSITY_LIMITS = ((1e-10 * SPEED_OF_LIGHT) ** 2, (1e-4 * SPEED_OF_LIGHT) ** 2)
_MEMORY_ODDS = 2.0  # a link tends to stay as it was
_CLEAN_SIGMAS = 3.0
_PROBATION = 3  # pilots
_STRIKES = 15
_LONGEST_DETOUR_M = 300.0
_LOST = 12.0  # the sum of a rival's leads over the track


def _adapted(density: float, change: float, expected: float, gain: float) -> float:
    """A noise density, raised if an update moved its state by more than the filter expected."""
    if not expected > 0:
        return density
    density *= math.exp(gain * (min(change**2 / expected, 10.0) - 1))
    return min(max(density, _DENSITY_LIMITS[0]), _DENSITY_LIMITS[1])


class RobustTrack(Track):
    """See docs/fusion.md, "The default method"."""

    def __init__(
        self, name: str, session: Session, clocks: NodeClocks, events: list[Event]
    ) -> None:
        super().__init__(name, session, clocks, events)
        self.densities[3] = (_FIRST_SKEW_WALK * SPEED_OF_LIGHT) ** 2
        self._links = Links(name, session, events)
        self._reach_m = 100 + float(np.ptp(clocks.positions, axis=0).max())
        self._located = False
        self._doubt = 0.0
        self._rival = np.zeros(3)  # from the track to where else the user may be
        self._pilots = 0  # since the track began
        self._clock_misses = 0

    @staticmethod
    def states(nodes: int) -> int:
        return ERRORS + 3 * min(nodes, MAX_LINKS)

    def step(self, time_ps: int, heard: Heard) -> Fix | None:
        if self.time_ps is None:
            self.time_ps = time_ps
        self.predict(time_ps)
        vagueness = self.state[1].item(0, 0) + self.state[1].item(1, 1)
        self._located &= vagueness < (self._reach_m / 4) ** 2
        links = self._links
        heard = links.choose(heard, self.mean[:3].tolist() if self._located else None)
        periodic = self.keeps_time(heard[0][1])
        rates = [links.rate_m_s(time_ps, node, each, periodic) for node, each in heard]
        elapsed_s = links.elapsed_s(time_ps, heard)
        links.note(time_ps, heard)
        if not self._located and (vague := self._start(time_ps, heard)) is not None:
            return self.fix(time_ps, heard, vague, len(heard))

        table = links.table(heard, self.arrivals_m(heard), rates)
        errors.age(self.state, links.memory, self.clocks.positions, table, elapsed_s)
        weighing = self._weigh(heard, table)
        if self._is_lost(heard, table, weighing):
            self._give_up(heard)
            if (vague := self._start(time_ps, heard)) is not None:
                return self.fix(time_ps, heard, vague, len(heard))
            table = links.table(heard, self.arrivals_m(heard), rates)
            weighing = self._weigh(heard, table)
        elif self._clock_has_jumped(heard, weighing):
            self.densities[3] = min(10 * self.densities[3], _DENSITY_LIMITS[1])
            self.restart_clock()
            table = links.table(heard, self.arrivals_m(heard), rates)
            weighing = self._weigh(heard, table)

        doubtful = self._review_offsets(heard, table, weighing)
        covariance = self._apply(heard, table, weighing)
        if doubtful:
            self.clocks.restart(doubtful)
        self._pilots += 1
        nearest_m = min(math.dist(self.mean[:3].tolist(), node.position_m) for node, _ in heard)
        self._located = covariance[0, 0] + covariance[1, 1] < max(0.5 * nearest_m, 5.0) ** 2
        covariance[:3, :3] += weighing.rivals
        if self._doubt:
            covariance[:3, :3] += (self._doubt / _LOST) ** 2 * np.outer(self._rival, self._rival)
        return self.fix(time_ps, heard, covariance, int(np.count_nonzero(weighing.verdicts)))

    def _covariance(self) -> Floats:
        clocks = self.clocks
        return kalman.user_covariance(
            self.state, clocks.reference.index, clocks.lead_s, len(clocks.nodes)
        )

    def _weigh(self, heard: Heard, table: Floats) -> Weighing:
        links, clocks = self._links, self.clocks
        table = table.copy()
        runs = [links.by_node[node].run for node, _ in heard]
        table[:, DIRECT_ODDS] += [_MEMORY_ODDS * ((run > 0) - (run < 0)) for run in runs]
        return weigh(
            self.state, links.memory, clocks.positions, table, clocks.lead_s, self.period_m
        )

    def _apply(self, heard: Heard, table: Floats, weighing: Weighing) -> Floats:
        """Update the state, and with it the guesses at how fast the clocks wander."""
        clocks, count = self.clocks, len(self.clocks.nodes)
        drift, variance = self.mean.item(DRIFT), self._covariance().item(DRIFT, DRIFT)
        skews = clocks.joint.clocks[count:].tolist()
        skew_variances = clocks.joint.clock_covariance.diagonal()[count:].tolist()
        apply(self.state, self._links.memory, table, weighing)
        covariance = self._covariance()
        if weighing.verdicts.any():
            expected = variance - covariance.item(DRIFT, DRIFT)
            change = self.mean.item(DRIFT) - drift
            self.densities[3] = _adapted(self.densities.item(3), change, expected, 0.15)
        for (node, _), verdict in zip(heard, weighing.verdicts.tolist(), strict=True):
            link = self._links.by_node[node]
            link.run = min(link.run, 0) - 1 if verdict == BLOCKED else max(link.run, 0) + 1
            link.arrival_rejected = verdict == BEARING
            if skews and verdict == DIRECT:
                own, skew = node.index, count + node.index
                change = clocks.joint.clocks.item(skew) - skews[own]
                expected = skew_variances[own] - clocks.joint.clock_covariance.item(skew, skew)
                density = clocks.skew_densities.item(own)
                clocks.skew_densities[own] = _adapted(density, change, expected, 0.05)
        return covariance

    def _snapshot_table(self, heard: Heard) -> Floats:
        """The links with the arrivals that can be compared, less their nodes' offsets."""
        clocks, arrivals = self.clocks, [math.nan] * len(heard)
        timed = [i for i, (node, each) in enumerate(heard) if each.toa_ps is not None]
        widths = [0.0] * len(heard)
        if timed:
            first = heard[max(timed, key=lambda i: len(heard[i][0].group))]
            for i in timed:
                node, each = heard[i]
                if node.group is first[0].group:
                    arrivals[i] = self.arrival_after_m(node, each, *first)
                    widths[i] = clocks.sigma_between_m(node, first[0])
        table = self._links.table(heard, arrivals, [math.nan] * len(heard))
        table[:, SIGMAS : SIGMAS + RATE] *= errors.scales(self._links.memory)
        table[:, SIGMAS + ARRIVAL] = np.hypot(table[:, SIGMAS + ARRIVAL], widths)
        return table

    def _locate(self, table: Floats) -> tuple[float, Floats, Floats, Floats]:
        height_m = math.nan if self.height_m is None else self.height_m
        return snapshot.locate(height_m, self._reach_m, self.clocks.positions, table)

    def _start(self, time_ps: int, heard: Heard) -> Floats | None:
        """Begin a track. If the pilot leaves the position open, returns a guess's covariance."""
        self._doubt, self._pilots, self._located = 0.0, 0, True
        if self.user.position_m is not None:
            self.begin(time_ps, np.zeros(3), 0.0, 0.0)
            return None
        _, guess, covariance, agree = self._locate(self._snapshot_table(heard))
        sigma_m = math.sqrt(covariance[0, 0] + covariance[1, 1])
        self.begin(time_ps, guess, 0.3 + 4 * sigma_m, SPEED_M_S[self.motion])
        if self.height_m is None:
            kalman.reset(self.state, 2, guess[2], min(0.3 + 4 * math.sqrt(covariance[2, 2]), 10.0))
        for (node, _), agrees in zip(heard, agree, strict=True):
            link = self._links.by_node[node]
            link.run, link.arrival_rejected = 1 if agrees else -1, False
        nearest_m = min(math.dist(guess[:3], node.position_m) for node, _ in heard)
        if sigma_m < max(0.3 * nearest_m, 3.0):
            return None
        self._located = False
        self.clock.leave()
        vague = np.zeros((ERRORS, ERRORS))
        vague[:3, :3] = covariance[:3, :3]
        return vague

    def _is_lost(self, heard: Heard, table: Floats, weighing: Weighing) -> bool:
        """Whether another place has explained the last few pilots clearly better."""
        blocked = weighing.verdicts == BLOCKED
        if not blocked.any() or self.user.position_m is not None:
            self._doubt = 0.0
            return False
        table, nodes = self._snapshot_table(heard), self.clocks.positions
        shift, signal = weighing.residual[-3:], weighing.signal
        own, agree = np.append(self.mean[:3] - shift, 0.0), 1.0 - blocked
        snapshot.fit_lateness(own, nodes, table, agree)
        slack_m = math.sqrt(max(signal[-3, -3] + signal[-2, -2], 0.0))
        own_score = snapshot.score(own, slack_m, nodes, table, agree)
        best_score, guess, _, _ = self._locate(table)
        lead = best_score - own_score - min(2 + self._pilots / 2, 6.0)
        self._doubt = max(self._doubt + min(max(lead, -4.0), 4.0), 0.0)
        if lead > 0:
            self._rival = guess[:3] - own[:3]
        return self._doubt >= _LOST

    def _give_up(self, heard: Heard) -> None:
        apart_m = float(np.linalg.norm(self._rival))
        text = f"The nodes place the user {apart_m:.1f} m from its track, which starts again."
        self.events.append(Event(self.name, "track-lost", text))
        self.restart_clock()
        young = [node for node in self.clocks.nodes.values() if node.sponsor == self.name]
        self.clocks.restart(young)

    def _clock_has_jumped(self, heard: Heard, weighing: Weighing) -> bool:
        """Whether links that look direct all reject the user's clock."""
        against = 0
        for (node, each), verdict in zip(heard, weighing.verdicts.tolist(), strict=True):
            if node.group is self.clock.group and each.toa_ps is not None:
                if verdict == DIRECT:
                    self._clock_misses = 0
                    return False
                against += verdict == BEARING or each.azimuth is None
        self._clock_misses = self._clock_misses + against if against else 0
        if self._clock_misses < _PROBATION:
            return False
        self._clock_misses = 0
        return True

    def _review_offsets(self, heard: Heard, table: Floats, weighing: Weighing) -> list[NodeClock]:
        """Tie the clocks that this pilot connects. Returns the nodes whose offsets must go."""
        doubtful, verdicts = [], weighing.verdicts.tolist()
        timed = [i for i, (_, each) in enumerate(heard) if each.toa_ps is not None]
        timed.sort(key=lambda i: (verdicts[i] != DIRECT, -len(heard[i][0].group)))
        witnessed = False  # another node's arrival agrees with the track
        for i in timed:
            (node, each), verdict = heard[i], verdicts[i]
            clean = weighing.worst_angle.item(i) < _CLEAN_SIGMAS
            if verdict == DIRECT:
                if node.group is not self.clock.group:
                    free = node.measured and len(self.clock.group) == 1
                    steady = not node.measured or self._links.by_node[node].run >= _PROBATION
                    if not (free or (clean and steady)):
                        leave_out_arrival(weighing, i)
                        continue
                    if not node.measured:
                        node.sponsor = self.name
                    self.tie(node)
                witnessed = True
                node.trust, node.strikes = node.trust + clean, 0
                if node.trust > _PROBATION:
                    node.sponsor = None
            elif node.sponsor == self.name:
                doubtful.append(node)
            elif (
                witnessed
                and node.group is self.clock.group
                and (verdict == BEARING or each.azimuth is None)
                and not (self.clocks.synchronized and each.epoch is None)
            ):
                excess_m = weighing.excess_m.item(i)
                if not 0 < excess_m < _LONGEST_DETOUR_M:
                    node.strikes += _STRIKES // _PROBATION
                elif clean and each.azimuth is not None and table[i, DIRECT_ODDS] > 0:
                    node.strikes += 1
                if node.strikes >= _STRIKES:
                    doubtful.append(node)
                    self.events.append(clock_jump(node, excess_m / SPEED_OF_LIGHT))
        return doubtful
