"""Mistakes in where one node or user stands and how it is turned, and changes during a run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import CLEARLY, MISTAKE, RARE, Cause, listed, saying
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.setup import (
    NODE_HEIGHT,
    NODE_PLACE,
    USER_HEIGHT,
    USER_PLACE,
    YAW,
    Setup,
)
from pilotfix.fusion.hypotheses.setups import Unknown
from pilotfix.fusion.model.variables import Part
from pilotfix.session import Session

ANY_YAW = math.sqrt(math.tau)  # the sigma of a Gaussian that is as dense as a uniform angle
_TURN_LOG = (
    " The log's azimuth_deg must turn by as much, since it is in the world's frame; "
    "`pilotfix refine` corrects both."
)

_LEAST_TURN, _LEAST_M = math.radians(5), 0.5  # steady echoes can do as much
_BELOW_GROUND_M = 1.0
_DETOUR_M = 2.0
_MOST_USERS = 4


def of_node(base: Fit, name: str) -> Iterator[Cause]:
    evidence, setup, cause = base.evidence, base.setup, partial(Cause, name, nodes=(name,))
    node, size_m = setup.session.nodes[name], _size_m(setup.session)
    if evidence.has_bearings(name):
        yaws, improve = _yaws(base, name), partial(_nearby_yaws, name)
        yield cause("orientation", "yaw", yaws, partial(_turned, name), improve=improve)
    x, y, z = node.position_m
    places_m = np.array([each.position_m for each in setup.session.nodes.values()])
    (west, south, _), (east, north, _) = places_m.min(axis=0), places_m.max(axis=0)
    corners = [(west, south), (west, north), (east, south), (east, north)]
    places = dict.fromkeys([(x, y), (y, x), (-x, y), (x, -y), *corners])
    starts = (setup.with_unknowns(Unknown(NODE_PLACE, name, at, size_m)) for at in places)
    repeated = (places_m == node.position_m).all(axis=1).sum() > 1  # so it was hardly measured
    prior_cost = 1.0 if repeated else MISTAKE
    yield cause("position", "place", starts, partial(_misplaced, NODE_PLACE, name), prior_cost)
    heights = dict.fromkeys([z, float(np.median(places_m[:, 2]))])
    starts = (setup.with_unknowns(Unknown(NODE_HEIGHT, name, (at,), size_m)) for at in heights)
    describe, possible = partial(_misplaced, NODE_HEIGHT, name), partial(_is_up, NODE_HEIGHT, name)
    yield cause("position", "height", starts, describe, MISTAKE + RARE, is_possible=possible)
    if evidence.has_bearings(name) and not setup.nodes[name].mirrored:
        yaw, pitch, roll = node.orientation_deg
        flipped = yaw, pitch, (roll + 360) % 360 - 180
        text = (
            "Its bearings are mirrored. If the array hangs upside down, set "
            f"nodes.{name}.orientation_deg to {listed(flipped, 1)}; if not, "
            f"{'its scan' if node.array else 'the log'}'s azimuth runs the other way."
        )
        mirrors = (
            setup.with_reading(name, mirrored=True),
            setup.with_node(name, orientation_deg=flipped),
        )
        yield cause("mirrored", "node", mirrors, saying(text), MISTAKE + 1)


def of_move(base: Fit, name: str, onset: int) -> Iterator[Cause]:
    """For a node that has fitted before this row of the evidence."""
    evidence, setup = base.evidence, base.setup
    if onset >= evidence.places - 1:
        return
    node, since_s = setup.session.nodes[name], evidence.rows[onset].time_s
    when = f"by {since_s:.0f} s into the run" if onset else "since it last fitted"
    cause, describe = partial(Cause, name, nodes=(name,)), partial(_moved, name, when)
    turns = np.array([0, 1, -1, 2] if evidence.has_bearings(name) else []) * math.pi / 2
    yaws = [Unknown(YAW, name, (setup.yaw(name) + turn,), ANY_YAW, since_s) for turn in turns]
    # A node that has fitted is likelier to have been knocked than to have been wrong all along.
    yield cause("orientation", "turned", map(setup.with_unknowns, yaws), describe, MISTAKE - 1)
    (x, y, _), reach_m = node.position_m, _size_m(setup.session) / 2
    ways = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    places = [
        Unknown(NODE_PLACE, name, (x + i * reach_m, y + j * reach_m), reach_m, since_s)
        for i, j in ways
    ]
    yield cause("position", "moved", map(setup.with_unknowns, places), describe, MISTAKE - 1)
    starts = (setup.with_unknowns(places[0], yaw) for yaw in yaws[:3])
    possible = partial(_is_no_image, name)
    yield cause("position", "moved", starts, describe, MISTAKE - 1, is_possible=possible)


def _is_no_image(name: str, fit: Fit) -> bool:
    """A node that is turned, and much further from the users, is what a wall's echo looks like."""
    places_m = fit.solution.places_m
    old_m, new_m = (
        np.linalg.norm(places_m - at, axis=1)
        for at in (fit.setup.session.nodes[name].position_m, fit.poses[name][:3])
    )
    return bool(np.nanmedian(new_m - old_m) < _DETOUR_M)


def turn_of(fit: Fit, name: str) -> tuple[float, float] | None:
    """By how much an unknown yaw is off the session's, and the sigma. None unless clearly."""
    (yaw,), (sigma,) = fit.estimate(YAW, name)
    turn = float(wrap_angle(yaw - fit.setup.yaw(name)))
    stated = math.radians(fit.evidence.session.nodes[name].sigma_orientation_deg[0])
    is_clear = abs(turn) > max(CLEARLY * math.hypot(sigma, stated), _LEAST_TURN)
    return (turn, sigma) if is_clear else None


def log_must_turn(fit: Fit, names: list[str]) -> str:
    """What is added to a cure that changes these nodes' yaws."""
    return _TURN_LOG if any(map(fit.evidence.in_world, names)) else ""


def _shift_of(fit: Fit, part: Part, name: str) -> tuple[Floats, float, float] | None:
    """A node's or a user's place, its distance from the session's and its sigma, if clearly off."""
    session = fit.setup.session
    own = session.users[name] if part in (USER_PLACE, USER_HEIGHT) else session.nodes[name]
    place_m = np.array(own.position_m or (0.0, 0.0, own.height_m))
    found_m, sigmas_m = fit.estimate(part, name)
    shift_m, place_m[part.axes] = found_m - place_m[part.axes], found_m
    sigmas = np.linalg.norm(shift_m / np.hypot(sigmas_m, own.sigma_position_m[part.axes]))
    distance_m = float(np.linalg.norm(shift_m))
    is_clear = sigmas > CLEARLY and distance_m > _LEAST_M
    return (place_m, distance_m, sigmas_m.max()) if is_clear else None


def _yaws(base: Fit, name: str) -> Iterator[Setup]:
    setup = base.setup
    if not base.ports.rest_on_beacon(setup, name):
        for step in np.arange(6) * math.tau / 6:
            yield setup.with_unknowns(Unknown(YAW, name, (setup.yaw(name) + step,), ANY_YAW))
        return
    for rough, _ in _yaws_by_ports(base, name)[:4]:
        yield setup.with_yaw(name, rough)


def _nearby_yaws(name: str, fit: Fit) -> Iterator[Setup]:
    """No gradient leads to a yaw that has gone into a calibration."""
    if not fit.setup.unknown(YAW, name):
        for turn in np.radians([-6, -2, 2, 6]):
            yield fit.setup.with_yaw(name, fit.setup.yaw(name) + turn)


def calibrated_askew(base: Fit) -> Iterator[str]:
    """The nodes that may have been calibrated on a beacon while their yaw was wrong."""
    for name in base.evidence.nodes:
        if base.ports.rest_on_beacon(base.setup, name):
            enough = 0.75 * base.ports.cost(base.setup, name) - 1
            if enough > 0 and _yaws_by_ports(base, name)[0][1] < enough:
                yield name


def _yaws_by_ports(base: Fit, name: str) -> list[tuple[float, float]]:
    """With their costs, best first. A calibration bends the bearings to suit, but not the ports."""
    setup, steps_deg = base.setup, np.arange(0.0, 360, 10)
    costs = base.ports.costs_if_turned(setup, name, steps_deg)
    return [(setup.yaw(name) + math.radians(steps_deg[k]), costs[k]) for k in costs.argsort()]


def _turned(name: str, fit: Fit) -> str | None:
    if fit.ports.rest_on_beacon(fit.setup, name):
        # Only the ports show the yaw then, and echoes blur them.
        turn = float(wrap_angle(fit.setup.yaw(name) - fit.fitter.stated.yaw(name)))
        if abs(turn) < 3 * _LEAST_TURN:
            return None
        amount = f"roughly {math.degrees(turn):.0f}°, which went into its beacon calibration"
    elif found := turn_of(fit, name):
        amount = "{:.1f}° ± {:.1f}°".format(*np.degrees(found))
    else:
        return None
    angles = listed(_as_found(fit).nodes[name].orientation_deg, 1)
    return (
        f"Its yaw is off by {amount}. Set nodes.{name}.orientation_deg to {angles}, "
        f"or check which side of the array is its front.{log_must_turn(fit, [name])}"
    )


def _misplaced(part: Part, name: str, fit: Fit) -> str | None:
    if not (found := _shift_of(fit, part, name)):
        return None
    place_m, distance_m, sigma_m = found
    group = "users" if part == USER_PLACE else "nodes"
    return (
        f"It stands {distance_m:.1f} m from where it was surveyed. "
        f"Check {group}.{name}.position_m: the data give {listed(place_m, 2)} ± {sigma_m:.1f} m."
    )


def _moved(name: str, when: str, fit: Fit) -> str | None:
    node, deeds, lines = _as_found(fit).nodes[name], [], []
    if fit.setup.unknown(NODE_PLACE, name) and (shift := _shift_of(fit, NODE_PLACE, name)):
        deeds.append(f"moved by {shift[1]:.1f} ± {shift[2]:.1f} m")
        lines.append(f"nodes.{name}.position_m to {listed(node.position_m, 2)}")
    if fit.setup.unknown(YAW, name) and (turn := turn_of(fit, name)):
        deeds.append("turned by {:.1f}° ± {:.1f}°".format(*np.degrees(turn)))
        lines.append(f"nodes.{name}.orientation_deg to {listed(node.orientation_deg, 1)}")
    cure = f"Put it back, or for later runs set {' and '.join(lines)}."
    return f"It has been {' and '.join(deeds)}, {when}. {cure}" if deeds else None


def _as_found(fit: Fit) -> Session:
    all_along = tuple(each._replace(since_s=-math.inf) for each in fit.setup.unknowns)
    return replace(fit.setup, unknowns=all_along).surveyed().session


def of_heights(base: Fit) -> Iterator[Cause]:
    def describe(name: str, fit: Fit) -> str | None:
        found = _shift_of(fit, USER_HEIGHT, name)
        cure = f"Correct or remove users.{name}.height_m."
        return found and f"It is at a height of about {found[0][2]:.1f} m. {cure}"

    evidence, setup = base.evidence, base.setup
    users, size_m = setup.session.users, _size_m(setup.session)
    levels_m = [node.position_m[2] for node in setup.session.nodes.values()]
    moving = [name for name in evidence.users if name not in evidence.beacons]
    for name in [name for name in moving if users[name].height_m is not None][:_MOST_USERS]:
        heights_m = min(levels_m) - 1, max(levels_m) + 1
        starts = [setup.with_unknowns(Unknown(USER_HEIGHT, name, (z,), size_m)) for z in heights_m]
        possible = partial(_is_up, USER_HEIGHT, name)
        yield Cause(name, "height", "user", starts, partial(describe, name), is_possible=possible)


def _is_up(part: Part, name: str, fit: Fit) -> bool:
    """Whether a height is above the ground, which is at z = 0 unless the session goes lower."""
    session = fit.evidence.session
    stated_m = [node.position_m[2] for node in session.nodes.values()]
    stated_m += [user.height_m or 0.0 for user in session.users.values()]
    return bool(fit.estimate(part, name)[0][0] > min(0.0, *stated_m) - _BELOW_GROUND_M)


def of_beacon(base: Fit, name: str) -> Iterator[Cause]:
    evidence, setup, session = base.evidence, base.setup, base.setup.session
    x, y, _ = session.users[name].position_m or (0.0, 0.0, 0.0)
    middle = np.mean([session.nodes[node].position_m[:2] for node in evidence.nodes], axis=0)
    places = dict.fromkeys([(x, y), tuple(middle.tolist()), (y, x)])
    starts = [setup.with_unknowns(Unknown(USER_PLACE, name, at, _size_m(session))) for at in places]
    yield Cause(name, "position", "beacon", starts, partial(_misplaced, USER_PLACE, name))
    if not evidence.with_bearings:  # free clocks would fit any exchange of pilots
        return
    for other in [each for each in evidence.users if each != name][:_MOST_USERS]:
        text = (
            f"It is not at its surveyed place, but {other} is. "
            f"Exchange users.{name}.pilot and users.{other}.pilot."
        )
        starts = [replace(setup, exchanged=(name, other))]
        yield Cause(name, "position", other, starts, saying(text))


def _size_m(session: Session) -> float:
    """Half the way across the site, which is how far off a mistaken place may well be."""
    places_m = [node.position_m for node in session.nodes.values()]
    return max(float(np.linalg.norm(np.ptp(places_m, axis=0))) / 2, 3.0)
