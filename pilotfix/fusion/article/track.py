"""What the trackers of one user have in common: the user's clock, the links and the fix."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.fusion.article import kalman
from pilotfix.fusion.article.clocks import Clock, NodeClock, NodeClocks
from pilotfix.fusion.article.models import (
    ACCELERATION,
    BIAS,
    DRIFT,
    ERRORS,
    FORGOTTEN_OFFSET_M,
    METRES_PER_PS,
    UNKNOWN_OFFSET_M,
    UNKNOWN_SKEW_M_S,
    VELOCITY,
)
from pilotfix.fusion.article.timeline import Heard
from pilotfix.session import Session

# For logs that give a value without its sigma, and the least that is believed.
_ANGLE_SIGMA, _LEAST_ANGLE_SIGMA = math.radians(2), 1e-5
_TOA_SIGMA_S, _LEAST_TOA_SIGMA_S = 3e-9, 3e-12


def angle_sigma(sigma: float | None) -> float:
    if sigma is None or not sigma >= 0:
        return _ANGLE_SIGMA
    return min(max(sigma, _LEAST_ANGLE_SIGMA), 10.0)


def arrival_sigma_m(sigma_s: float | None) -> float:
    if sigma_s is None or not sigma_s >= 0:
        sigma_s = _TOA_SIGMA_S
    return SPEED_OF_LIGHT * min(max(sigma_s, _LEAST_TOA_SIGMA_S), 1.0)


def arrival_ps(measurement: Measurement) -> int:
    """A pilotfix node's `time_ps` is the ToA with its whole periods."""
    assert measurement.toa_ps is not None
    return measurement.toa_ps if measurement.epoch is None else measurement.time_ps


class Track(ABC):
    """One user's filter."""

    def __init__(
        self, name: str, session: Session, clocks: NodeClocks, events: list[Event]
    ) -> None:
        self.name, self.user = name, session.users[name]
        self.clocks, self.events = clocks, events
        self.state = clocks.joint.add_user()
        self.mean = self.state[0]
        self.clock = Clock()
        self.located = False
        self._time_ps: int | None = None  # of the last pilot
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self.period_m = (self._period_ps or 0) * METRES_PER_PS
        surveyed = self.user.position_m
        self.height_m = surveyed[2] if surveyed else self.user.height_m
        self.motion = "static" if surveyed else self.user.motion
        level = ACCELERATION[self.motion] ** 2
        upward = level / 10 if self.height_m is None else 0.0
        self.densities = np.array([level, level, upward, 0.0])  # x, y, z and the clock
        self.restart_clock()
        # Picks motion and clock out of the joint state, the clock against the reference's.
        self._reported = np.eye(ERRORS, len(self.mean) + len(clocks.joint.clocks))
        self._reported[BIAS, len(self.mean) + clocks.reference.index] = 1.0

    @staticmethod
    def states(nodes: int) -> int:
        """The length of a user's state in a network of so many nodes."""
        return ERRORS

    @abstractmethod
    def step(self, time_ps: int, heard: Heard) -> Fix:
        """Take in one pilot, heard at this time of the network's."""

    def begin(self, position: Floats, sigma_m: float, speed_m_s: float) -> None:
        """Start the track afresh. A surveyed position or a known height replaces the guess."""
        for axis in range(3):
            if self.user.position_m is not None:
                value, free = self.user.position_m[axis], False
            elif axis == 2 and self.height_m is not None:
                value, free = self.height_m, False
            else:
                value, free = float(position[axis]), True
            kalman.reset(self.state, axis, value, sigma_m * free)
            kalman.reset(
                self.state, VELOCITY + axis, 0.0, speed_m_s * free / (3 if axis == 2 else 1)
            )

    def restart_clock(self) -> None:
        self.clock.leave()
        kalman.reset(self.state, DRIFT, 0.0, UNKNOWN_SKEW_M_S)

    def predict(self, time_ps: int) -> float:
        """Move the state to a pilot. Returns the seconds since the last one."""
        elapsed_s = 0.0 if self._time_ps is None else max(time_ps - self._time_ps, 0) / PS_PER_S
        self._time_ps = time_ps
        kalman.predict(self.state, elapsed_s, self.densities)
        return elapsed_s

    def keeps_time(self, measurement: Measurement) -> bool:
        """Whether one pilot's sending time follows from the last one's."""
        regular = self._period_ps is not None or measurement.epoch is None
        return regular and self.user.clock == "periodic"

    def arrivals_m(self, heard: Heard) -> list[float]:
        """Each link's arrival about the clocks' origins, or NaN.

        Where the difference between two clocks is unknown, an origin is first moved so that
        the arrival is as expected. The wide prior about it then leaves the rest to the update.
        """
        clock = self.clock
        if len(clock.group) > 1 and (
            not self.keeps_time(heard[0][1])
            or self.state[1].item(BIAS, BIAS) > FORGOTTEN_OFFSET_M**2
        ):
            clock.leave()
        strangers = [
            pair
            for pair in heard
            if pair[0].group is not clock.group and pair[1].toa_ps is not None
        ]
        if len(clock.group) == 1:
            kalman.reset(self.state, BIAS, 0.0, UNKNOWN_OFFSET_M)
        if strangers:
            self._meet(strangers)
        return [
            math.nan if each.toa_ps is None else self._about_origins_ps(node, each) * METRES_PER_PS
            for node, each in heard
        ]

    def arrival_after_m(self, measurement: Measurement, first: Measurement) -> float:
        """How much later one node heard a pilot than another, on the network's time."""
        nodes, offset_ps = self.clocks.nodes, self.clocks.offset_ps
        span_ps = arrival_ps(measurement) - offset_ps(nodes[measurement.node])
        span_ps -= arrival_ps(first) - offset_ps(nodes[first.node])
        return self._wrapped(span_ps) * METRES_PER_PS

    def tie(self, node: NodeClock) -> None:
        """Note that the update took in an arrival at this node."""
        node.measured = True
        self.clock.join(node)

    def fix(self, time_ps: int, heard: Heard, covariance: Floats, nodes: int) -> Fix:
        """The state as a record. `covariance` is that of motion and clock, shape (8, 8)."""
        x, y, z, vx, vy, vz, bias_m = self.mean[:DRIFT].tolist()
        variances = covariance.diagonal().tolist()
        sigma_x, sigma_y, sigma_z = (math.sqrt(max(each, 0.0)) for each in variances[:3])
        reference, (node, first) = self.clocks.reference, heard[0]
        reference_ps = self.clocks.offset_ps(reference)
        sent_ps = offset_ps = sigma_clock_s = None
        if self.clock.group is reference.group:
            sent_ps = self.clock.origin_ps + round(bias_m / METRES_PER_PS) + reference_ps
            if self.keeps_time(first):
                offset_ps = self._wrapped(-sent_ps)
                sigma_clock_s = math.sqrt(max(variances[BIAS], 0.0)) / SPEED_OF_LIGHT
        if first.epoch is not None:
            time_ps += reference_ps
            if sent_ps is None:
                time_ps -= round(math.dist((x, y, z), node.position_m) / METRES_PER_PS)
            else:
                time_ps += self._wrapped(sent_ps - time_ps)
        return Fix(
            time_ps=time_ps,
            user=self.name,
            position_m=(x, y, z),
            sigma_m=(sigma_x, sigma_y, sigma_z),
            correlation_xy=covariance.item(0, 1) / (sigma_x * sigma_y or math.inf),
            velocity_m_s=(vx, vy, vz),
            clock_offset_ps=offset_ps,
            sigma_clock_s=sigma_clock_s,
            nodes=nodes,
        )

    def covariance(self) -> Floats:
        """Of motion and clock, shape (8, 8), with the clock taken against the reference's."""
        clocks = self.clocks
        if clocks.free_running:
            self._reported[BIAS, clocks.reference.index - len(clocks.nodes)] = clocks.lead_s
        return kalman.covariance_of(self.state, self._reported)

    def _about_origins_ps(self, node: NodeClock, measurement: Measurement) -> int:
        return self._wrapped(arrival_ps(measurement) - node.origin_ps - self.clock.origin_ps)

    def _wrapped(self, span_ps: int) -> int:
        return wrap_ps(span_ps, self._period_ps) if self._period_ps else span_ps

    def _meet(self, strangers: Heard) -> None:
        groups: dict[int, Heard] = {}
        for pair in sorted(strangers, key=lambda pair: -len(pair[0].group)):
            groups.setdefault(id(pair[0].group), []).append(pair)
        unknown = len(self.clock.group) == 1
        for members in groups.values():
            surprises = sorted(self._surprise_ps(*pair) for pair in members)
            step_ps = surprises[(len(surprises) - 1) // 2]
            if unknown:
                self.clock.origin_ps += step_ps
                unknown = False
            else:
                members[0][0].shift_group(step_ps)

    def _surprise_ps(self, node: NodeClock, measurement: Measurement) -> int:
        expected_m = math.dist(self.mean[:3].tolist(), node.position_m)
        expected_m += self.mean.item(BIAS) + self.clocks.offset_m(node)
        expected_ps = round(expected_m / METRES_PER_PS)
        return self._wrapped(self._about_origins_ps(node, measurement) - expected_ps)
