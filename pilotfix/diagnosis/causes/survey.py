"""Mistakes in where things stand and how they are turned, and in the conventions for both."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event
from pilotfix.diagnosis.causes.cause import FREE_NUMBER, MISTAKE, WHOLE, Cause, listed
from pilotfix.diagnosis.inquiry.setup import ANY_YAW_DEG, ANYWHERE_M, Setup
from pilotfix.diagnosis.inquiry.trial import Bench, Fit
from pilotfix.session import Node, Session, User

_SHOWN = 4  # nodes whose corrected lines a message gives
_CITY_DEG = 0.05  # of latitude: 5 km
_ANYWHERE = np.full(3, ANYWHERE_M)

_ANGLES: dict[str, Callable[[Floats], Floats]] = {
    "The yaws are compass headings, clockwise from north (+y); heading_deg takes those": (
        lambda angles: angles * [-1, 1, 1] + [90, 0, 0]
    ),
    "The yaws run clockwise, but must run from +x toward +y": lambda angles: angles * [-1, 1, 1],
    "The orientations are in radians": np.degrees,
    "The orientations are in the order roll, pitch, yaw": np.flip,
    "The pitches have the wrong sign: a positive one tilts an array down": (
        lambda angles: angles * [1, -1, 1]
    ),
}
_PLACES: dict[str, Callable[[Floats], Floats]] = {
    "The survey has x and y exchanged": lambda place: place[[1, 0, 2]],
    "The survey's y runs the wrong way, as in a picture": lambda place: place * [1, -1, 1],
    "The survey's x runs the wrong way": lambda place: place * [-1, 1, 1],
    "The survey is in feet": lambda place: place * 0.3048,
    "The survey is in centimetres": lambda place: place / 100,
    "The survey is in millimetres": lambda place: place / 1000,
}


def in_degrees(session: Session) -> Event | None:
    """Whether the positions can only be latitudes and longitudes: no two are a hand apart."""
    things: list[Node | User] = [*session.nodes.values(), *session.users.values()]
    places = np.array([each.position_m[:2] for each in things if each.position_m])
    spread = np.ptp(places, axis=0).max()
    if not (0 < spread < _CITY_DEG and 1 < abs(places).max() <= 180):
        return None
    text = (
        "The nodes stand within centimetres of each other, so position_m seems to hold latitude "
        "and longitude. No fixes are given. Use latitude_deg, longitude_deg and height_m for those."
    )
    return Event(WHOLE, "position", text, "problem")


def conventions(bench: Bench, setup: Setup) -> Iterator[Cause]:
    """Mistakes that were made for every node alike."""
    names = list(setup.nodes)
    for text, change in _ANGLES.items():
        changed = setup
        for name, node in setup.nodes.items():
            changed = changed.with_node(name, orientation_deg=change(node.orientation_deg))
        if any(_differ(changed, setup, name, "orientation_deg") for name in names):
            yield Cause(WHOLE, "orientation", MISTAKE, [changed], partial(_turned, text, names))
    for text, change in _PLACES.items():
        changed = setup
        for name, node in setup.nodes.items():
            changed = changed.with_node(name, position_m=change(node.position_m))
        for name in bench.evidence.beacons:
            changed = changed.with_user(name, position_m=change(setup.users[name].position_m))
        yield Cause(WHOLE, "position", MISTAKE, [changed], partial(_placed, text, bench))
    for path in dict.fromkeys(bench.session.nodes[name].array for name in bench.evidence.nodes):
        sharing = [name for name in names if bench.session.nodes[name].array == path]
        if len(sharing) > 1:
            yield from _array_file(bench, setup, sharing, path.name if path else "the log")


def _array_file(bench: Bench, setup: Setup, names: list[str], file: str) -> Iterator[Cause]:
    def changed(step_deg: float, mirrored: bool) -> Setup:
        result = setup
        for name in names:
            result = result.with_yaw(name, setup.yaw_deg(name) + step_deg, mirrored=mirrored)
        return result

    def improve(fit: Fit) -> Iterator[Setup]:
        fitted = dict(zip(bench.evidence.nodes, np.degrees(fit.geometry.poses[:, 3]), strict=True))
        step_deg = np.median([fitted[n] - setup.yaw_deg(n) for n in names if n in fitted])
        yield changed(float(step_deg), fit.setup.nodes[names[0]].mirrored)

    mirror = (
        f"The azimuths of {file} are mirrored: a turntable's angle runs the other way from the "
        "source's, or the arrays hang upside down. Import the scan with the other --azimuth-sense"
    )
    yield Cause(WHOLE, "mirrored", MISTAKE, [changed(0, True)], lambda fit: f"{mirror}.")
    starts = (changed(step_deg, True) for step_deg in (90, 180, 270))
    describe = partial(_turned, f"{mirror}. Its 0° is not the arrays' front either", names)
    yield Cause(WHOLE, "mirrored", MISTAKE + FREE_NUMBER + 2, starts, describe, improve)
    starts = (changed(step_deg, False) for step_deg in range(30, 360, 30))
    text = f"All yaws are off alike: 0° of {file} is not the front, or x is not as surveyed"
    describe = partial(_turned, text, names)
    yield Cause(WHOLE, "orientation", MISTAKE + FREE_NUMBER, starts, describe, improve)


def of_node(bench: Bench, setup: Setup, name: str) -> Iterator[Cause]:
    node, n = setup.nodes[name], bench.evidence.nodes.index(name)

    def turned(fit: Fit) -> str:
        yaw_deg = math.degrees(fit.geometry.poses[n, 3])
        off_deg = _wrapped(yaw_deg - bench.stated.yaw_deg(name))
        amount = f"{off_deg:.1f}° ± {math.degrees(fit.geometry.pose_sigmas[n, 3]):.1f}°"
        if beacon:  # then only the ports show the yaw, and echoes blur them
            amount = f"roughly {off_deg:.0f}°, which has gone into its calibration on the beacon"
        return (
            f"Its yaw is off by {amount}. Set nodes.{name}.orientation_deg to "
            f"{listed([_wrapped(yaw_deg), *node.orientation_deg[1:]], 1)}, "
            "or check which side of the array is its front."
        )

    def moved(fit: Fit) -> str:
        place_m = fit.setup.nodes[name].position_m
        return (
            f"It stands {math.dist(place_m, node.position_m):.1f} m from where it was surveyed. "
            f"Check nodes.{name}.position_m: the data give {listed(place_m, 2)} "
            f"± {fit.geometry.pose_sigmas[n, :2].max():.1f} m."
        )

    beacon = bench.calibration_beacon(name) if bench.beams(setup, name) else None
    yield Cause(name, "orientation", MISTAKE + FREE_NUMBER, _yaws(bench, setup, name), turned)
    slips = [node.position_m, *(change(node.position_m) for change in list(_PLACES.values())[:3])]
    starts = [setup.with_node(name, position_m=place_m, sigma_m=_ANYWHERE) for place_m in slips]
    yield Cause(name, "position", MISTAKE + 2 * FREE_NUMBER, starts, moved)
    if not node.mirrored:
        flipped = node.orientation_deg + np.array([0, 0, 180])
        text = (
            "Its bearings are mirrored. If the array hangs upside down, set "
            f"nodes.{name}.orientation_deg to {listed(_wrapped(flipped), 1)}; "
            "if not, its scan's azimuth runs the other way."
        )
        starts = [
            setup.with_node(name, mirrored=True),
            setup.with_node(name, orientation_deg=flipped),
        ]
        yield Cause(name, "mirrored", MISTAKE, starts, lambda fit: text)


def _yaws(bench: Bench, setup: Setup, name: str) -> Iterator[Setup]:
    yaw_deg = setup.yaw_deg(name)
    if not (bench.calibration_beacon(name) and bench.beams(setup, name)):
        for step_deg in range(0, 360, 45):
            yield setup.with_yaw(name, yaw_deg + step_deg, sigma_yaw_deg=ANY_YAW_DEG)
        return

    for rough_deg, _ in _yaws_by_ports(bench, setup, name)[:4]:
        yield from (setup.with_yaw(name, rough_deg + each) for each in (-3.3, 0, 3.3))


def askew(bench: Bench, setup: Setup) -> Iterator[str]:
    """The nodes that may have been calibrated on a beacon while their yaw was wrong."""
    for name in bench.evidence.nodes:
        if bench.calibration_beacon(name) and bench.beams(setup, name):
            enough = 0.75 * bench.port_cost(setup, name) - 1
            if enough > 0 and _yaws_by_ports(bench, setup, name)[0][1] < enough:
                yield name


def _yaws_by_ports(bench: Bench, setup: Setup, name: str) -> list[tuple[float, float]]:
    """With their costs, best first. A calibration bends the bearings to suit, but not the ports."""
    steps_deg = np.arange(0.0, 360, 10)
    costs = bench.port_costs_if_turned(setup, name, steps_deg)
    return [(setup.yaw_deg(name) + steps_deg[k], costs[k]) for k in costs.argsort()]


def of_heights(bench: Bench, setup: Setup) -> Iterator[Cause]:
    users = np.array([row.user for row in bench.evidence.rows])

    def describe(name: str, fit: Fit) -> str:
        height_m = np.median(fit.geometry.places_m[users == name, 2])
        return (
            f"It is at a height of about {height_m:.1f} m. Correct or remove users.{name}.height_m."
        )

    for name in list(dict.fromkeys(users[~bench.evidence.is_beacon].tolist()))[:_SHOWN]:
        if setup.users[name].sigma_m[2] < ANYWHERE_M:
            starts = [setup.with_user(name, sigma_m=_ANYWHERE)]
            # Each pilot gets a height of its own, which is worth more than one number.
            yield Cause(name, "height", MISTAKE + 3 * FREE_NUMBER, starts, partial(describe, name))


def of_beacon(bench: Bench, setup: Setup, name: str, suspects: list[str]) -> Iterator[Cause]:
    def moved(fit: Fit) -> str:
        place_m, surveyed_m = fit.setup.users[name].position_m, setup.users[name].position_m
        users = np.array([row.user for row in bench.evidence.rows])
        apart_m = np.linalg.norm(fit.geometry.places_m - surveyed_m, axis=1)
        for other in sorted(set(users[~bench.evidence.is_beacon].tolist())):
            if np.quantile(apart_m[users == other], 0.8) < math.dist(place_m, surveyed_m) / 3:
                return (
                    f"It is not at its surveyed place, but {other} is. "
                    f"Exchange users.{name}.pilot and users.{other}.pilot."
                )
        return (
            f"It stands {math.dist(place_m, surveyed_m):.1f} m from where it was "
            f"surveyed. Check users.{name}.position_m: the data give {listed(place_m, 2)}."
        )

    starts = [setup.with_user(name, sigma_m=np.array([ANYWHERE_M, ANYWHERE_M, 1.0]))]
    yield Cause(name, "position", MISTAKE + FREE_NUMBER, starts, moved)
    for node in suspects:
        if name not in (hidden := setup.nodes[node].hidden):
            calibrates = bench.calibration_beacon(node) == name
            text = f"It seems to hear {name} only by an echo. Move that into plain sight."
            starts = [setup.with_node(node, hidden=(*hidden, name))]
            describe = partial(lambda text, fit: text, text)
            yield Cause(node, "hidden-beacon", 0.0, starts, describe, is_fault=calibrates)


def of_shadow(bench: Bench, setup: Setup, name: str) -> Iterator[Cause]:
    """An echo can mimic almost any mistake for a while."""
    hidden = setup.nodes[name].hidden
    moving = {row.user for row in bench.evidence.rows} - {*bench.evidence.beacons, *hidden}
    text = "It fits the session elsewhere, but at some places it seems to hear only echoes."
    starts = [setup.with_node(name, hidden=(*hidden, *sorted(moving)))] if moving else []
    yield Cause(name, "shadow", 0.0, starts, lambda fit: text, is_fault=False)


def _differ(one: Setup, other: Setup, name: str, field: str) -> bool:
    return not np.allclose(getattr(one.nodes[name], field), getattr(other.nodes[name], field))


def _wrapped(degrees: Floats | float) -> Floats:
    return np.asarray((degrees + 180.0) % 360 - 180)


def _turned(text: str, names: list[str], fit: Fit) -> str:
    angles = {name: listed(_wrapped(fit.setup.nodes[name].orientation_deg), 1) for name in names}
    lines = [f"nodes.{name}.orientation_deg to {each}" for name, each in angles.items()]
    return f"{text}. {_set(lines)}"


def _placed(text: str, bench: Bench, fit: Fit) -> str:
    places = {f"nodes.{name}": node.position_m for name, node in fit.setup.nodes.items()}
    places |= {f"users.{name}": fit.setup.users[name].position_m for name in bench.evidence.beacons}
    return f"{text}. {_set([f'{key}.position_m to {listed(at, 3)}' for key, at in places.items()])}"


def _set(lines: list[str]) -> str:
    return f"Set {', '.join(lines[:_SHOWN])}{', and the others likewise' * (len(lines) > _SHOWN)}."
