"""Logs of walks in drawn halls, with the errors that sound set-ups have.

A seed draws the hall, the nodes, what they measure, their clocks and the survey's errors. Errors
are correlated along the walk, have heavy tails, depend on the direction and are up to twice as
large as reported. Some nodes hear only a wall's echo for some seconds, and do not know it.
"""

import copy
import math
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from pilotfix.core.geometry import SPEED_OF_LIGHT, array_to_world, direction_angles, wrap_angle
from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.core.standing import standing
from pilotfix.session import parse_session
from pilotfix.testbed.methods import open_fusion

PERIOD_S, HEIGHT_M, SETTLE_S = 0.2, 1.2, 3.0
# What the nodes give, and the clocks that go with it.
STYLES = {
    "own angles and arrivals": ("synchronized", "phase-locked", "free-running"),
    "world's angles and arrivals": ("synchronized", "phase-locked", "free-running"),
    "own azimuths": ("phase-locked",),
    "world's azimuths": ("phase-locked",),
    "arrivals": ("synchronized", "free-running"),
    "ranges": ("phase-locked",),
}
SURVEYS = [(0.03, [1, 0.5, 0.5]), (0.05, [4, 1.5, 1.5]), (0.005, [0.1, 0.1, 0.1])]


class Hall:
    """`content` is the session, and `rows` are the log's, each a dict of a Measurement's fields."""

    def __init__(self, seed, duration_s=24.0):
        rng = np.random.default_rng([seed, 0])
        self.seed, self.duration_s = seed, duration_s
        self.style = list(STYLES)[rng.integers(len(STYLES))]
        self.clocks = str(rng.choice(STYLES[self.style]))
        self.timed = "arrivals" in self.style
        self.aimed = "angles" in self.style or "azimuths" in self.style
        self.size_m = rng.uniform(10, 36) * np.array([1, rng.uniform(0.55, 1)])
        count = rng.integers(3, 7) if self.aimed else rng.integers(5, 9)
        around = (
            math.tau * (np.arange(count) + rng.uniform(-0.25, 0.25, count) + rng.random()) / count
        )
        edge = np.c_[np.cos(around), np.sin(around)]
        edge /= abs(edge).max(axis=1, keepdims=True)
        places_m = np.c_[(1 + 0.95 * edge) * self.size_m / 2, rng.uniform(2.2, 4, count)]
        yaws_deg = np.degrees(wrap_angle(around + math.pi + rng.normal(0, 0.3, count)))
        sigma_m, sigma_deg = SURVEYS[rng.integers(len(SURVEYS))]
        stated = np.c_[places_m, yaws_deg, np.zeros((count, 2))].round(2)
        self.poses = dict(
            zip(
                (f"n{n}" for n in range(count)),
                rng.normal(stated, [sigma_m] * 3 + sigma_deg),
                strict=True,
            )
        )
        clock = str(rng.choice(["periodic", "per-pilot"]))
        users = {"walker": {"height_m": HEIGHT_M, "motion": "pedestrian", "clock": clock}}
        self.beacon_m = np.r_[rng.uniform(0.25, 0.75, 2) * self.size_m, 2.0].round(2)
        if self.clocks == "free-running":
            users["beacon"] = {"position_m": self.beacon_m.tolist(), "clock": "per-pilot"}
        sigmas = {"sigma_position_m": sigma_m, "sigma_orientation_deg": sigma_deg}
        nodes = {
            name: {"position_m": pose[:3].tolist(), "orientation_deg": pose[3:].tolist(), **sigmas}
            for name, pose in zip(self.poses, stated, strict=True)
        }
        self.content = {"users": users, "nodes": nodes, "fusion": {"clocks": self.clocks}}
        self.route = self._route(rng)
        self.rows = self.measured()

    def _route(self, rng):
        """Between random places at about 1.1 m/s, with a halt at some."""
        places_m, times_s = [rng.uniform(0.15, 0.85, 2) * self.size_m], [0.0]
        while times_s[-1] < self.duration_s + 2:
            goal_m = rng.uniform(0.15, 0.85, 2) * self.size_m
            length_m = math.dist(goal_m, places_m[-1])
            legs = np.linspace(places_m[-1], goal_m, 2 + int(length_m / 1.5))[1:]
            for place_m in [*legs, *[goal_m] * 2 * (rng.random() < 0.3)]:
                times_s.append(times_s[-1] + max(math.dist(place_m, places_m[-1]) / 1.1, 1.0))
                places_m.append(place_m)
        return CubicSpline(times_s, np.c_[places_m, np.full(len(times_s), HEIGHT_M)])

    def measured(self, change=None, since_s=0.0):
        """The log's rows. `change` is a node, and what its pose gains from `since_s` on."""
        rng, rows = np.random.default_rng([self.seed, 1]), []
        sigmas = np.array([*np.radians(rng.uniform([0.5, 1], [2.5, 4])), rng.uniform(0.05, 0.3)])
        understated = rng.uniform(1, 2)
        for user, settings in self.content["users"].items():
            times_s = np.arange(0, self.duration_s, PERIOD_S) + 0.05 * (user == "beacon")
            path_m = (
                self.route(times_s)
                if user == "walker"
                else np.tile(self.beacon_m, (len(times_s), 1))
            )
            sent_s = times_s * (1 + rng.normal(0, 5e-6))
            sent_s += rng.uniform(0, 1e-4, len(sent_s)) * (settings["clock"] == "per-pilot")
            for n, (node, pose) in enumerate(self.poses.items()):
                later = 1 * (times_s >= since_s)
                poses = np.array([pose, pose + (change[1] if change and change[0] == node else 0)])
                offsets_m = self._heard_from(n, user, times_s, path_m) - poses[later, :3]
                turns = np.array([array_to_world(angles) for angles in poses[:, 3:].tolist()])
                own = np.einsum("ki,kij->kj", offsets_m, turns[later])
                values = np.c_[*direction_angles(own), np.linalg.norm(own, axis=1)]
                values += _errors(rng, path_m, values[:, 0]) * sigmas * understated
                clock = np.random.default_rng([self.seed, 2, n])
                offset_s = clock.uniform(0, 1e-5) * (self.clocks != "synchronized")
                rate = 1 + clock.normal(0, 3e-6) * (self.clocks == "free-running")
                arrivals_s = offset_s + rate * (sent_s + values[:, 2] / SPEED_OF_LIGHT)
                if self.clocks != "free-running":  # they count from each pilot's label
                    arrivals_s -= times_s
                rows += [
                    {"time_ps": round(time_s * 1e12), "node": node, "user": user}
                    | self._fields(node, each, arrival_s, sigmas.tolist())
                    for time_s, each, arrival_s in zip(
                        times_s, values.tolist(), arrivals_s, strict=True
                    )
                    if rng.random() > 0.04
                ]
        return sorted(rows, key=lambda row: row["time_ps"])

    def _heard_from(self, n, user, times_s, path_m):
        """Every fourth node is in a shadow for up to eight seconds, and hears the user's image."""
        rng = np.random.default_rng([self.seed, 3, n])
        start_s, axis, wall = rng.uniform(-4, self.duration_s), rng.integers(2), rng.integers(2)
        hidden = (times_s > start_s) & (times_s < start_s + rng.uniform(2, 8))
        image_m = path_m.copy()
        image_m[:, axis] = 2 * wall * self.size_m[axis] - image_m[:, axis]
        return np.where(
            (hidden * (user == "walker" and rng.random() < 0.25))[:, None], image_m, path_m
        )

    def _fields(self, node, values, arrival_s, sigmas):
        azimuth, coelevation, distance_m = values
        fields, own = {}, "array_" * self.style.startswith("own")
        if self.aimed:
            turn = 0.0 if own else math.radians(self.content["nodes"][node]["orientation_deg"][0])
            fields[f"{own}azimuth"] = math.remainder(azimuth + turn, math.tau)
            fields[f"sigma_{own}azimuth"] = sigmas[0]
        if "angles" in self.style:
            fields |= {f"{own}coelevation": coelevation, f"sigma_{own}coelevation": sigmas[1]}
        if self.timed:
            fields |= {"toa_ps": round(arrival_s * 1e12), "sigma_toa_s": sigmas[2] / SPEED_OF_LIGHT}
        if self.style == "ranges":
            fields |= {"range_m": distance_m, "sigma_range_m": sigmas[2]}
        return fields

    def session(self):
        return parse_session(copy.deepcopy(self.content), Path())

    def log(self):
        return [Measurement(**row) for row in self.rows]

    def fused(self):
        return Outcome(self, list(open_fusion(self.session()).process(self.log())))


def _errors(rng, path_m, azimuths):
    """Of about unit variance, (pilots, 3): multipath, noise, and a ripple with the direction."""
    kept = np.exp(-np.linalg.norm(np.diff(path_m, axis=0), axis=1) / 1.0 - PERIOD_S / 120)
    multipath = rng.normal(size=(len(path_m), 3))
    for k, share in enumerate(kept):
        multipath[k + 1] = share * multipath[k] + math.sqrt(1 - share**2) * multipath[k + 1]
    ripple = np.sin(3 * azimuths[:, None] + rng.uniform(0, math.tau, 3))
    return 0.6 * multipath + 0.5 * rng.standard_t(4, multipath.shape) + 0.5 * ripple


class Outcome:
    def __init__(self, hall, records):
        self.events = [each for each in records if isinstance(each, Event)]
        self.problems = standing(self.events)
        fixes = [each for each in records if isinstance(each, Fix) and each.user == "walker"]
        fixes = [fix for fix in fixes if fix.time_ps > SETTLE_S * 1e12]
        true_m = hall.route([fix.time_ps / 1e12 for fix in fixes])[:, :2]
        errors_m = np.array([fix.position_m[:2] for fix in fixes]) - true_m
        self.median_m = float(np.median(np.linalg.norm(errors_m, axis=1)))
        self.inside = np.mean(
            (abs(errors_m) < 3 * np.array([f.sigma_m[:2] for f in fixes])).all(axis=1)
        )
