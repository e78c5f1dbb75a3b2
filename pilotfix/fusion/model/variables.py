"""The unknowns, and how each changes from pilot to pilot (docs/fusion.md, "Variables").

Clocks and phases are in metres. A user's clock bias counts from its pilot's rough arrival, and a
node's from where the timeline placed it, so whole picoseconds never reach the solver.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion import tuning
from pilotfix.fusion.solver.tables import LINK, NODE, USER
from pilotfix.session import Session, User

_PPM = 1e-6 * SPEED_OF_LIGHT  # as a drift in m/s


class Process(NamedTuple):
    """One scalar of one owner: a Gaussian prior, and a random walk on from there."""

    mean: float = 0.0
    sigma: float = 0.0
    per_s: float = 0.0  # the variance that it gains in a second,
    per_m: float = 0.0  # and in a metre that the user moves
    shared: bool = False  # a constant, which all users help to find


@dataclass(frozen=True, eq=False)
class Variable:
    """A named block of scalars, which each user, node or link has.

    `describe(session, owner)` gives a Process for each scalar. A link's owner is its node.
    """

    name: str
    scope: int
    describe: Callable[[Session, str], Sequence[Process]]
    rate: "Variable | None" = None  # of which it is the integral
    copies: "Variable | None" = None  # whose value at the last pilot it holds
    fleeting: bool = False  # new and wholly unknown at every pilot
    multipath: bool = False  # a Gauss-Markov process of about unit variance, not a random walk
    heavy_tailed: bool = False  # its noise is Student's t
    spread: float = 0.0  # the prior sigma of the log of its noise's variance; 0: not learnt

    def __getitem__(self, axes: slice) -> "Part":
        return Part(self, axes)

    @property
    def of_reference(self) -> "Part":
        return Part(self, slice(None), True)


class Part(NamedTuple):
    """Some scalars of a variable."""

    variable: Variable
    axes: slice
    of_reference: bool = False  # the reference node's, and not the measuring node's


def site_box(session: Session, core: bool = False) -> tuple[Floats, Floats]:
    """The centre and the half size, each (3,), of the bounds. Without any, of a box round the nodes
    that holds every place at which a user is looked for, or as its `core`, most users."""
    bounds = session.fusion.bounds_m
    corners = np.array(bounds or [node.position_m for node in session.nodes.values()])
    half = np.ptp(corners, axis=0) / 2
    centre = corners.min(axis=0) + half
    if bounds:
        return centre, np.maximum(half, tuning.CABLES_M)
    across = math.hypot(half[0], half[1])
    level = np.full(2, math.hypot(across, tuning.SITE_MARGIN_M))
    if core:
        level = np.hypot(half[:2], max(tuning.SITE_CORE_SHARE * across, tuning.SITE_HEIGHT_M / 3))
    centre[2] -= tuning.SITE_HEIGHT_M / 3  # nodes are more often above their users than below
    return centre, np.array([*level, 2 * half[2] + tuning.SITE_HEIGHT_M])


def motion_of(user: User) -> tuple[float, float]:
    """The usual speed in m/s, and the root of the acceleration's spectral density in m/s/√s."""
    if user.position_m or user.motion == "static":
        return 0.0, 0.0
    if user.motion == "pedestrian":
        return tuning.PEDESTRIAN_SPEED, user.motion_noise_m_s or tuning.PEDESTRIAN_NOISE
    return tuning.VEHICLE_SPEED, user.motion_noise_m_s or tuning.VEHICLE_NOISE


def _position(session: Session, name: str) -> list[Process]:
    user = session.users[name]
    if user.position_m:
        pairs = zip(user.position_m, user.sigma_position_m, strict=True)
        return [Process(mean, sigma, shared=True) for mean, sigma in pairs]
    x, y, z = map(Process, *site_box(session))
    return [x, y, z if user.height_m is None else Process(user.height_m)]


def _velocity(session: Session, name: str) -> list[Process]:
    user = session.users[name]
    speed, noise = motion_of(user)
    shares = 1.0, 1.0, tuning.VERTICAL_SHARE * (user.height_m is None)
    return [Process(0.0, share * speed, (share * noise) ** 2) for share in shares]


def _free_bias(wander_ppm: float) -> list[Process]:
    per_s = (wander_ppm * _PPM * tuning.WHITE_FREQUENCY_S) ** 2
    return [Process(0.0, tuning.UNKNOWN_M, per_s)]


def _free_drift(wander_ppm: float) -> list[Process]:
    return [Process(0.0, tuning.UNKNOWN_DRIFT_PPM * _PPM, (wander_ppm * _PPM) ** 2)]


def _node_bias(session: Session, name: str) -> list[Process]:
    """That of a locked node is only what it has gained on its constant delay."""
    if session.fusion.clocks == "free-running":
        return _free_bias(tuning.FREE_WANDER_PPM)
    return [Process(per_s=(tuning.LOCKED_WANDER_NS * 1e-9 * SPEED_OF_LIGHT) ** 2)]


def _node_drift(session: Session, name: str) -> list[Process]:
    free = session.fusion.clocks == "free-running"
    return _free_drift(tuning.FREE_WANDER_PPM) if free else [Process()]


def _node_delay(session: Session, name: str) -> list[Process]:
    settings, sigma = session.fusion, 0.0
    if settings.clocks == "synchronized":
        sigma = tuning.CABLES_M
    elif settings.clocks == "phase-locked" and name != (
        settings.reference or next(iter(session.nodes))
    ):
        sigma = tuning.UNKNOWN_M
    return [Process(0.0, sigma, shared=True)]


def _surveyed(means: Sequence[float], sigmas: Sequence[float], unit: float) -> list[Process]:
    pairs = zip(means, sigmas, strict=True)
    return [Process(mean * unit, sigma * unit, shared=True) for mean, sigma in pairs]


def _node_position(session: Session, name: str) -> list[Process]:
    node = session.nodes[name]
    return _surveyed(node.position_m, node.sigma_position_m, 1.0)


def _node_orientation(session: Session, name: str) -> list[Process]:
    node = session.nodes[name]
    return _surveyed(node.orientation_deg, node.sigma_orientation_deg, math.radians(1))


def multipath(name: str) -> Variable:
    """The correlated error of one kind of measurement on each link, in units of its sigma."""
    return Variable(name, LINK, lambda *_: [Process(0.0, 1.0)], multipath=True)


USER_VELOCITY = Variable("user velocity", USER, _velocity)
USER_POSITION = Variable(
    "user position", USER, _position, USER_VELOCITY, heavy_tailed=True, spread=tuning.MOTION_SPREAD
)
USER_DRIFT = Variable("user clock drift", USER, lambda *_: _free_drift(tuning.USER_WANDER_PPM))
USER_BIAS = Variable(
    "user clock bias",
    USER,
    lambda *_: _free_bias(tuning.USER_WANDER_PPM),
    USER_DRIFT,
    heavy_tailed=True,
    spread=tuning.WIDE_SPREAD,
)
NODE_DRIFT = Variable("node clock drift", NODE, _node_drift)
NODE_BIAS = Variable("node clock bias", NODE, _node_bias, NODE_DRIFT, spread=tuning.WIDE_SPREAD)
NODE_DELAY = Variable("node delay", NODE, _node_delay)
NODE_POSITION = Variable("node position", NODE, _node_position)
NODE_ORIENTATION = Variable("node orientation", NODE, _node_orientation)
