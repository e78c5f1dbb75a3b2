"""Mistakes that were made for every node alike: the frames and units of the survey and the log."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Measurement
from pilotfix.diagnosis.causes.cause import MISTAKE, RARE, WHOLE, Cause, listed, saying, setting
from pilotfix.diagnosis.causes.survey import ANY_YAW, log_must_turn, turn_of
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.setup import YAW, Frame, Setup
from pilotfix.fusion.hypotheses.setups import Unknown

_FREE_ANGLE = 4.0  # Occam's factor of an angle that is found to a few degrees, in log odds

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
_AXES: dict[str, Callable[[Floats], Floats]] = {
    "The survey has x and y exchanged": lambda place: place[[1, 0, 2]],
    "The survey's y runs the wrong way, as in a picture": lambda place: place * [1, -1, 1],
    "The survey's x runs the wrong way": lambda place: place * [-1, 1, 1],
}
_UNITS: dict[str, Callable[[Floats], Floats]] = {
    "The survey is in feet": lambda place: place * 0.3048,
    "The survey is in centimetres": lambda place: place / 100,
    "The survey is in millimetres": lambda place: place / 1000,
}


def of_survey(base: Fit) -> Iterator[Cause]:
    setup, session, arrays = base.setup, base.setup.session, base.evidence.with_bearings
    for text, change in _ANGLES.items():
        changed = setup
        for name, node in session.nodes.items():
            angles = tuple(change(np.array(node.orientation_deg)).tolist())
            changed = changed.with_node(name, orientation_deg=angles)
        if sum(changed.session.nodes[name] != session.nodes[name] for name in arrays) > 1:
            yield Cause(WHOLE, "orientation", text, [changed], partial(_turned, text))
    yield from _of_places(setup, _AXES)
    for path in dict.fromkeys(session.nodes[name].array for name in arrays):
        if sum(session.nodes[name].array == path for name in arrays) > 1:
            sharing = [name for name, node in session.nodes.items() if node.array == path]
            yield from _of_arrays(base, sharing, path.name if path else None)


def of_units(base: Fit) -> Iterator[Cause]:
    return _of_places(base.setup, _UNITS)


def _of_places(setup: Setup, changes: dict[str, Callable[[Floats], Floats]]) -> Iterator[Cause]:
    for text, change in changes.items():
        changed = setup
        for name, node in setup.session.nodes.items():
            place_m = tuple(change(np.array(node.position_m)).tolist())
            changed = changed.with_node(name, position_m=place_m)
        for name, user in setup.session.users.items():
            if user.position_m:
                place_m = tuple(change(np.array(user.position_m)).tolist())
                changed = changed.with_beacon(name, place_m)
        # A mirrored survey fits as well as mirrored angles do, and is the rarer.
        yield Cause(WHOLE, "position", text, [changed], partial(_placed, text), MISTAKE + 1)


def _of_arrays(base: Fit, names: list[str], file: str | None) -> Iterator[Cause]:
    """Of nodes that share an array file, or have none."""
    setup, seen = base.setup, [name for name in base.evidence.with_bearings if name in names]

    def changed(step: float, mirrored: bool, free: bool = False) -> Setup:
        """With all yaws turned by a step, or else `free` and begun there."""
        result = setup
        for name in names:
            result = result.with_reading(name, mirrored=mirrored)
            result = result if free else result.with_yaw(name, setup.yaw(name) + step)
        yaws = [Unknown(YAW, name, (setup.yaw(name) + step,), ANY_YAW) for name in seen]
        return result.with_unknowns(*yaws) if free else result

    def turned_alike(mirrored: bool) -> Iterator[Setup]:
        """The common turn is the middle of those that the nodes take if each may have its own."""
        steps = np.arange(0.5, 4) * math.pi / 2
        fits = [base.fitter.fit(changed(step, mirrored, free=True)) for step in steps]
        for fit in sorted(fits, key=lambda each: each.cost)[:2]:
            turns = np.array([fit.estimate(YAW, name)[0][0] - setup.yaw(name) for name in seen])
            middle = np.angle(np.exp(1j * turns).sum())
            yield changed(middle + float(np.median(wrap_angle(turns - middle))), mirrored)

    def are_several(fit: Fit) -> bool:
        return sum(turn_of(fit, name) is not None for name in seen) > 1

    def each_turned(fit: Fit) -> str | None:
        if not (wrong := [name for name in seen if turn_of(fit, name)]):
            return None
        text = f"The yaws of {', '.join(wrong)} are each off by an angle of their own"
        return _turned(text, replace(fit, setup=fit.setup.surveyed()), wrong, alike=False)

    if file:
        mirror = (
            f"The azimuths of {file} are mirrored: a turntable's angle runs the other way from the "
            "source's, or the arrays hang upside down. Import the scan with the other "
            "--azimuth-sense"
        )
        yield Cause(WHOLE, "mirrored", "scan", [changed(0, True)], saying(f"{mirror}."))
        text, prior_cost = f"{mirror}. Its 0° is not the arrays' front either", MISTAKE + RARE
        describe = partial(_turned, text, names=names)
        yield Cause(WHOLE, "mirrored", text, turned_alike(True), describe, prior_cost + _FREE_ANGLE)
    zero = f"0° of {file or 'the log'}"
    text = f"All yaws are off alike: {zero} is not the front, or x is not as surveyed"
    describe = partial(_turned, text, names=names)
    yield Cause(WHOLE, "orientation", text, turned_alike(False), describe, MISTAKE + _FREE_ANGLE)
    if len(seen) > 2:
        starts = (changed(step * math.pi / 2, False, free=True) for step in range(4))
        cause = Cause(WHOLE, "orientation", "each", starts, each_turned, MISTAKE + RARE)
        yield replace(cause, is_possible=are_several)


def of_log(base: Fit) -> Iterator[Cause]:
    """For angles that pilotfix's own nodes did not measure."""
    evidence, setup, nodes = base.evidence, base.setup, base.evidence.with_bearings
    in_world = all(evidence.in_world(name) for name in nodes)
    if not nodes or (not in_world and any(evidence.has(name, "epoch") for name in nodes)):
        return
    own = "" if in_world else "array_"
    azimuth, coelevation = own + "azimuth_deg", own + "coelevation_deg"
    backward = _changing(own, lambda angle: -angle)
    frames = {
        f"{azimuth} runs clockwise, but must run from +x toward +y. Change its sign": backward,
        f"{azimuth} holds compass bearings, clockwise from +y. Give 90° minus each": _changing(
            own, lambda angle: math.pi / 2 - angle
        ),
        f"{azimuth} and the other angles are in radians. Give them in degrees": _changing(
            own, math.degrees, math.degrees
        ),
    }
    if any(evidence.has(name, f"{own}coelevation") for name in nodes):
        text = (
            f"{coelevation} holds elevations, but must count from the zenith. Give 90° minus each"
        )
        frames[text] = _changing(own, float, lambda angle: math.pi / 2 - angle)
    if any(any(setup.session.nodes[name].orientation_deg) for name in nodes):
        if in_world:
            text = "azimuth_deg is in each array's own frame, not the world's"
            cure = "Put array_ into the names of the angles' columns, as in array_azimuth_deg"
            frames[f"{text}. {cure}"] = _as_own
            text += f", and runs clockwise. Change its sign. {cure}"
            frames[text] = lambda each: _as_own(backward(each))
        else:
            text = "array_azimuth_deg is in the world's frame, not the array's own"
            frames[f"{text}. Take array_ out of the names of the angles' columns"] = _as_world
    for text, frame in frames.items():
        changed = setup
        for name in setup.nodes:
            changed = changed.with_reading(name, frame=frame)
        yield Cause(WHOLE, "angle-frame", text, [changed], saying(f"The log's {text}."))


def _changing(
    prefix: str, around: Callable[[float], float], down: Callable[[float], float] = float
) -> Frame:
    def frame(each: Measurement) -> Measurement:
        azimuth, coelevation = (getattr(each, prefix + n) for n in ("azimuth", "coelevation"))
        azimuth = None if azimuth is None else around(azimuth)
        coelevation = None if coelevation is None else down(coelevation)
        if prefix:
            return replace(each, array_azimuth=azimuth, array_coelevation=coelevation, rivals=())
        return replace(each, azimuth=azimuth, coelevation=coelevation)

    return frame


def _as_own(each: Measurement) -> Measurement:
    return replace(
        each,
        array_azimuth=each.azimuth,
        sigma_array_azimuth=each.sigma_azimuth,
        array_coelevation=each.coelevation,
        sigma_array_coelevation=each.sigma_coelevation,
    )


def _as_world(each: Measurement) -> Measurement:
    return replace(
        each,
        array_azimuth=None,
        azimuth=each.array_azimuth,
        sigma_azimuth=each.sigma_array_azimuth,
        coelevation=each.array_coelevation,
        sigma_coelevation=each.sigma_array_coelevation,
    )


def _turned(text: str, fit: Fit, names: list[str] | None = None, alike: bool = True) -> str:
    nodes = fit.setup.session.nodes
    angles = {n: (np.array(nodes[n].orientation_deg) + 180) % 360 - 180 for n in names or nodes}
    lines = [f"nodes.{name}.orientation_deg to {listed(each, 1)}" for name, each in angles.items()]
    return f"{text}. {setting(lines, alike)}{log_must_turn(fit, fit.evidence.nodes)}"


def _placed(text: str, fit: Fit) -> str:
    session = fit.setup.session
    places = {f"nodes.{name}": node.position_m for name, node in session.nodes.items()}
    places |= {
        f"users.{n}": user.position_m for n, user in session.users.items() if user.position_m
    }
    lines = [f"{key}.position_m to {listed(at, 3)}" for key, at in places.items()]
    return f"{text}. {setting(lines)}"
