"""How users move: constant velocity, driven by white acceleration, somewhere on the site."""

import math

import numpy as np

from pilotfix.core.compiled import inner
from pilotfix.fusion.models.tables import (
    SITE,
    VELOCITY,
    Entry,
    Table,
    add_term,
    forget,
    forget_rate,
    integrate,
)
from pilotfix.session import Session, User

# The root of the acceleration's spectral density in m/s per √s, and the usual speed.
ACCELERATION = {"vehicle": 1.6, "pedestrian": 0.7, "static": 0.0}
_SPEED_M_S = {"vehicle": 15.0, "pedestrian": 1.2, "static": 0.0}
_UPWARD = 0.3  # of both: users climb less than they turn
_REACH_M = 30.0  # how far beyond a small network a user may be
_HEIGHT_M = 3.0  # and how far above or below it
_CROSSING_S = 60.0  # that a user is on the site is one fact in this time, not one for each pilot
_FADE_S = 0.1  # in which a walker passes one fast fade
_WALL_M = 0.05  # how far a bound gives


def describe_user(entry: Entry, user: User) -> None:
    """Fill in the motion's part of a USER record."""
    motion = "static" if user.position_m else user.motion
    height_m = math.nan if user.height_m is None else user.height_m
    entry["place"] = user.position_m or (math.nan, math.nan, height_m)
    entry["sigma_place"] = user.sigma_position_m if user.position_m else 0.0
    free = np.isnan(entry["place"]) * [1, 1, _UPWARD]
    entry["acceleration"] = (ACCELERATION[motion] * free) ** 2
    entry["sigma_velocity"] = _SPEED_M_S[motion] * free


def describe_site(session: Session) -> Table:
    """A table of one SITE record, with the box in which users are expected."""
    site = np.zeros(1, SITE)
    bounds = session.fusion.bounds_m
    corners = np.array(bounds or [node.position_m for node in session.nodes.values()])
    size = np.ptp(corners, axis=0)
    site["centre"], site["bounded"] = corners.min(axis=0) + size / 2, bounds is not None
    if bounds:
        site["half_size"] = np.maximum(size / 2, _WALL_M)
    else:
        across = float(np.hypot(*size[:2]))
        site["half_size"] = across + _REACH_M, across + _REACH_M, size[2] + _HEIGHT_M + across / 20
        site["centre"][0, 2] -= 1.0  # nodes are mounted above their users more often than below
    return site


@inner
def move(transition: Entry, pilot: Entry, user: Entry, site: Entry, axis: int) -> None:
    """One coordinate and its velocity, from the user's last pilot to this one."""
    state, density = pilot.state + axis, user.acceleration[axis] * pilot.motion_scale
    integrate(transition, state, state + VELOCITY, pilot.elapsed_s, density)
    if pilot.new_track:
        if math.isnan(user.place[axis]):
            forget(transition, pilot.about[axis], site.half_size[axis])
        else:
            forget(transition, user.place[axis], user.sigma_place[axis])
        forget_rate(transition, user.sigma_velocity[axis])


@inner
def move_linearisation(pilot: Entry, last: Entry, known: bool, phased: bool) -> None:
    """Carry the point of linearisation on from the user's `last` pilot, if that is `known`.

    With phases it follows a smoothed velocity. The filter's own holds their last errors, and rows
    that turn with their own errors push the track along any direction that they leave open.
    """
    kept = math.exp(-pilot.elapsed_s / _FADE_S) * (phased and not last.new_track)
    for axis in range(3):
        pilot.course[axis] = known * (kept * last.course[axis] + (1 - kept) * last.velocity[axis])
        pilot.pending[axis] = known * last.pending[axis]
        if known:
            pilot.about[axis] = last.about[axis] + pilot.course[axis] * pilot.elapsed_s


@inner
def keep_on_site(row: Entry, pilot: Entry, site: Entry, axis: int, one: int) -> None:
    """A weak pull to the site's middle, which becomes a wall at a bound that the user gave."""
    target, half = site.centre[axis], site.half_size[axis]
    row.variance = half**2 * max(_CROSSING_S / max(pilot.elapsed_s, 1e-6), 1.0)
    outward = pilot.about[axis] - target
    if site.bounded and abs(outward) > half:
        # It pushes back as a wall would, but must not make the place seem known.
        beyond = abs(outward) - half
        row.variance = min(row.variance, half**2 * _WALL_M / (beyond + 1e-9))
    add_term(row, pilot.state + axis, 1.0)
    add_term(row, one, -target)
