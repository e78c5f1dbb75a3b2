"""Measurements made from geometry alone, with the truth to score the fusion against."""

import math
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT, array_to_world, direction_angles, wrap_angle
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import wrap_ps
from pilotfix.fusion import Fusion
from pilotfix.fusion.refinement import refine
from pilotfix.session import parse_session

SEED_SHIFT = int(os.environ.get("PILOTFIX_SEED_SHIFT", 0))  # the same tests, on other draws
PERIOD_S, PERIOD_PS, CARRIER_HZ = 0.1, 10**11, 3.5e9
HOST_START_NS = 1_780_000_000 * 10**9
WAVEFORM = {
    "carrier_hz": CARRIER_HZ,
    "subcarrier_spacing_hz": 75e3,
    "fft_size": 2048,
    "cyclic_prefix": 144,
    "period_s": PERIOD_S,
}
SQUARE = {"a": (-20, -15, 6), "b": (22, -14, 7), "c": (19, 18, 5), "d": (-21, 16, 6.5)}
EXACT = {"sigma_position_m": 0, "sigma_orientation_deg": 0}
TAPE = {"sigma_position_m": 0.05, "sigma_orientation_deg": [4, 1.5, 1.5]}
WALKER = {"height_m": 1.5, "motion": "pedestrian"}
BEACON_M = np.array([3.0, 4.0, 1.2])
WITH_BEACON = {"rover": WALKER, "beacon": {"position_m": BEACON_M.tolist(), "sigma_position_m": 0}}


def circling(radius=9.0, speed=1.3, centre=(1.0, -2.0), height=1.5, phase=0.3):
    def position(t):
        angle = phase + speed * t / radius
        x, y = centre[0] + radius * math.cos(angle), centre[1] + radius * math.sin(angle)
        return np.array([x, y, height])

    return position


BEACON_ROUTES = {"rover": circling(), "beacon": lambda t: BEACON_M}


def make_session(nodes=SQUARE, users=None, waveform=WAVEFORM, survey=EXACT, **fusion):
    content = {
        "users": users or {"rover": WALKER},
        "nodes": {name: {"position_m": list(place), **survey} for name, place in nodes.items()},
        "fusion": fusion,
    }
    return parse_session(content | ({"waveform": waveform} if waveform else {}), Path())


class TrueClock:
    """Reads true time plus `start_ps` plus a drift whose skew is a random walk."""

    def __init__(self, rng, duration_s, start_ps=0, skew=0.0, walk=0.0):
        step = 0.005
        self.start_ps, self.knots = start_ps, np.arange(-1, duration_s + 2, step)
        self.skews = skew + np.cumsum(rng.normal(0, walk * step**0.5, len(self.knots)))
        self.drifts = np.cumsum(self.skews) * step

    def offset_ps(self, t):
        return self.start_ps + round(1e12 * np.interp(t, self.knots, self.drifts))

    def skew(self, t):
        return np.interp(t, self.knots, self.skews)


@dataclass
class Scenario:
    """`path(t, user, node, position)` gives the place the signal seems to come from, or None."""

    session: object
    routes: dict = field(default_factory=lambda: {"rover": circling()})
    duration_s: float = 10.0
    seed: int = 0
    sigmas: tuple = (0.5, 1.0, 0.3)  # azimuth and co-elevation in degrees, ToA in ns; or None
    claimed: float = 1.0  # the reported sigmas over the true ones
    persistence: float = 0.9  # the correlation, over 0.1 s, of half of each error
    path: object = None
    los_probability: object = None  # a function of whether the path is direct
    frequency_sigma_hz: float | None = None
    node_start_ps: int = 0  # the nodes' counters begin up to this far apart
    user_walk: float = 2e-8
    phase_sigma: float | None = None  # radians
    blunders: dict = field(default_factory=dict)  # by node: added to its true x, y, z and yaw

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed + SEED_SHIFT)
        self.period_ps = self.session.waveform.period_ps or PERIOD_PS
        self.poses = {  # the truth differs from the survey as its sigmas say
            name: rng.normal(
                [*node.position_m, *node.orientation_deg],
                [*node.sigma_position_m, *node.sigma_orientation_deg],
            )
            + np.pad(self.blunders.get(name, [0] * 4), (0, 2))
            for name, node in self.session.nodes.items()
        }
        self._turns = {
            name: array_to_world(node.orientation_deg) @ array_to_world(self.poses[name][3:]).T
            for name, node in self.session.nodes.items()
        }
        self._constants = {name: rng.uniform(0, math.tau) for name in self.session.nodes}
        kind = self.session.fusion.clocks
        free, apart = kind == "free-running", kind != "synchronized"
        self.clocks = {
            name: TrueClock(
                rng,
                self.duration_s,
                100 * 10**12
                + apart * (int(rng.normal(0, 1e8)) + int(rng.random() * self.node_start_ps)),
                free * rng.normal(0, 3e-6),
                free * 3e-9,
            )
            for name in self.session.nodes
        } | {
            name: TrueClock(
                rng,
                self.duration_s,
                -int(rng.integers(self.period_ps)),
                rng.normal(0, 2e-5),
                self.user_walk,
            )
            for name in self.routes
        }
        self.reference = self.clocks[
            self.session.fusion.reference or next(iter(self.session.nodes))
        ]
        self.sent = {user: [] for user in self.routes}
        self.measurements = sorted(self._measure(), key=lambda each: each.order_ns)

    def _measure(self):
        rng = self.rng
        host_errors = {node: rng.normal(0, self.period_ps * 2e-14) for node in self.session.nodes}
        persistence = self.persistence ** (self.period_ps / PERIOD_PS)
        for user, route in self.routes.items():
            clock, per_pilot = self.clocks[user], self.session.users[user].clock == "per-pilot"
            correlated = {node: rng.normal(size=4) for node in self.session.nodes}
            for number in range(round(self.duration_s * 1e12 / self.period_ps)):
                reading_ps = number * self.period_ps + per_pilot * int(rng.integers(10**10))
                sent_ps = reading_ps
                for _ in range(4):
                    sent_ps = reading_ps - clock.offset_ps(sent_ps * 1e-12)
                self.sent[user].append(sent_ps * 1e-12)
                for node in self.session.nodes:
                    fresh = rng.normal(size=4) * (1 - persistence**2) ** 0.5
                    correlated[node] = persistence * correlated[node] + fresh
                    errors = (correlated[node] + rng.normal(size=4)) / 2**0.5
                    host_ns = HOST_START_NS + sent_ps // 1000
                    host_ns += round(
                        1e9 * (host_errors[node] + rng.normal(0, self.period_ps * 2e-15))
                    )
                    yield from self._hear(user, route, node, sent_ps, errors, host_ns)

    def _hear(self, user, route, node, sent_ps, errors, host_ns):
        t, place = sent_ps * 1e-12, self.poses[node][:3]
        source = route(t) if self.path is None else self.path(t, user, node, route(t))
        if source is None:
            return
        distance = np.linalg.norm(source - place)
        azimuth, coelevation = map(float, direction_angles(self._turns[node] @ (source - place)))
        arrival_ps = (
            sent_ps + self.clocks[node].offset_ps(t) + round(distance / SPEED_OF_LIGHT * 1e12)
        )
        values = {}
        if self.phase_sigma is not None:
            cycles = wrap_ps(arrival_ps, self.period_ps) * 1e-12 * CARRIER_HZ
            phase = self._constants[node] - math.tau * cycles + self.phase_sigma * errors[3]
            values = {"phase": wrap_angle(phase), "sigma_phase": self.phase_sigma, "arc": 0}
        for name, value, sigma, error in zip(
            ("azimuth", "coelevation"), (azimuth, coelevation), self.sigmas, errors, strict=False
        ):
            if sigma is not None:
                values[name] = value + math.radians(sigma) * error
                values[f"sigma_{name}"] = math.radians(sigma) * self.claimed
        if self.sigmas[2] is not None:
            arrival_ps += round(1e3 * self.sigmas[2] * errors[2])
            values["toa_ps"] = wrap_ps(arrival_ps, self.period_ps)
            values["sigma_toa_s"] = 1e-9 * self.sigmas[2] * self.claimed
        if self.frequency_sigma_hz is not None:
            receding = (route(t + 1e-3) - route(t)) @ (source - place) / distance / 1e-3
            skew = self.clocks[user].skew(t) - self.clocks[node].skew(t) - receding / SPEED_OF_LIGHT
            values["frequency_offset_hz"] = self.rng.normal(
                CARRIER_HZ * skew, self.frequency_sigma_hz
            )
            values["sigma_frequency_offset_hz"] = self.frequency_sigma_hz
        if self.los_probability is not None:
            values["los_probability"] = self.los_probability(np.array_equal(source, route(t)))
        yield Measurement(
            time_ps=arrival_ps, node=node, user=user, epoch=0, host_time_ns=host_ns, **values
        )

    def time_s(self, measurement):
        """The true time of a measurement, to a few milliseconds."""
        return (measurement.host_time_ns - HOST_START_NS) * 1e-9

    def true_s(self, time_ps):
        """The true time of a reading of the reference's clock."""
        t = (time_ps - self.reference.start_ps) * 1e-12
        return (time_ps - self.reference.offset_ps(t)) * 1e-12

    def fuse(self, measurements=None, method=None):
        fusion = Fusion(self.session, method)
        return Result(self, list(fusion.process(measurements or self.measurements)))

    def refine(self, measurements=None):
        return Result(self, refine(self.session, measurements or self.measurements))


class Result:
    """The outputs with their errors. Times are true seconds."""

    def __init__(self, scenario, outputs):
        self.scenario, self.outputs = scenario, outputs
        self.events = Counter(each.kind for each in outputs if isinstance(each, Event))
        self.problems = [x for x in outputs if isinstance(x, Event) and x.severity == "problem"]

    def poses(self):
        """Errors and sigmas of the last poses in metres and degrees, each (nodes, 6)."""
        last = {each.node: each for each in self.outputs if isinstance(each, Pose)}.values()
        found = np.array([[*x.position_m, *np.degrees(x.orientation)] for x in last])
        sigmas = [[*x.sigma_position_m, *np.degrees(x.sigma_orientation)] for x in last]
        return found - list(self.scenario.poses.values()), np.array(sigmas)

    def residuals(self, node, start_s=3.0, stop_s=math.inf):
        return [x for _, x in self._between(Residual, start_s, stop_s) if x.node == node]

    def _between(self, kind, start_s, stop_s):
        timed = ((self.scenario.true_s(x.time_ps), x) for x in self.outputs if isinstance(x, kind))
        return [(t, each) for t, each in timed if start_s <= t < stop_s]

    def fixes(self, start_s=3.0, stop_s=math.inf, user="rover"):
        return [(t, fix) for t, fix in self._between(Fix, start_s, stop_s) if fix.user == user]

    def positions(self, *span, user="rover", axes=2):
        """Errors and sigmas in metres, each (fixes, axes)."""
        fixes, route = self.fixes(*span, user=user), self.scenario.routes[user]
        errors = np.array([fix.position_m - route(t) for t, fix in fixes])
        return errors[:, :axes], np.array([fix.sigma_m for _, fix in fixes])[:, :axes]

    def rmse_m(self, *span, **which):
        return rms(np.linalg.norm(self.positions(*span, **which)[0], axis=1))

    def worst_sigmas(self, *span, **which):
        errors, sigmas = self.positions(*span, **which)
        return np.abs(errors / sigmas).max()

    def user_clock_ns(self, *span, user="rover"):
        """Errors and sigmas, each (fixes,)."""
        clock, reference = self.scenario.clocks[user], self.scenario.reference
        pairs = [
            (
                wrap_ps(
                    fix.clock_offset_ps - clock.offset_ps(t) + reference.offset_ps(t),
                    self.scenario.period_ps,
                ),
                fix.sigma_clock_s * 1e12,
            )
            for t, fix in self.fixes(*span, user=user)
        ]
        return np.array(pairs).T / 1e3

    def node_clock_ns(self, start_s=3.0, stop_s=math.inf, node=None, jump_ps=0):
        """Errors and sigmas, each (rows,)."""
        clocks, reference = self.scenario.clocks, self.scenario.reference
        pairs = [
            (
                row.offset_ps - jump_ps - clocks[row.node].offset_ps(t) + reference.offset_ps(t),
                row.sigma_s * 1e12,
            )
            for t, row in self._between(ClockOffset, start_s, stop_s)
            if node in (None, row.node)
        ]
        return np.array(pairs).reshape(-1, 2).T / 1e3


def rms(values):
    assert len(values)
    return float(np.sqrt(np.mean(np.square(values))))


def fused(session, *routes, seeds=8, **settings):
    """The results of one scene under many draws of its noise and its clocks."""
    return [Scenario(session, *routes, seed=seed, **settings).fuse() for seed in range(seeds)]


def pooled(pairs):
    """The errors and the sigmas of several runs."""
    return [np.concatenate([np.ravel(each) for each in part]) for part in zip(*pairs, strict=True)]


def assert_honest(errors, sigmas, least=0.5):
    assert least < rms(errors / sigmas) < 1.5
    assert np.mean(np.abs(errors) < 3 * sigmas) > 0.95
