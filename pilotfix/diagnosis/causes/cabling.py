"""Mistakes between an array's ports and a node's name: cables, chains' phases and files."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations, permutations

import numpy as np

from pilotfix.calibration.receiver.sources import chain_gains, gains_with_sigmas, subspaces
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import array_to_world
from pilotfix.core.records import Event
from pilotfix.diagnosis.causes.cause import MISTAKE, WHOLE, Cause, listed, saying
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.ports import MIRROR, Ports
from pilotfix.diagnosis.fitting.setup import Setup

_TRIED_ORDERS = 3
_MOST_FREE = 4  # many ports' phases are told by as many more values
_FREE_GAIN = 2.0  # Occam's factor of a port's gain, in log odds
_TWO_CHIPS = 8  # the most ports that they have
_NOTABLE_DEG = 15.0
_LEAST_PLACES = 5
_GOOD_DEG = 5.0  # of a port's phase: what an array file and a careful survey are good to


def of_ports(base: Fit, suspects: list[str]) -> Iterator[Cause | None]:
    """A node that is no suspect is tried only if its ports alone speak for the change."""
    evidence, ports, setup = base.evidence, base.ports, base.setup
    first_gains: dict[str, list[Complexes]] = {}
    for name, links in zip(evidence.nodes, base.weights.sum(axis=0), strict=True):
        if not ports.beams(setup, name) or (name not in suspects and links < _LEAST_PLACES):
            continue
        before, suspected = ports.cost(setup, name), name in suspects
        if (enough := before + MISTAKE if suspected else 0.75 * before - MISTAKE) <= 0:
            continue
        rewired = [setup.with_reading(name, wiring=each) for each in _orders(base, name, suspected)]
        costs = np.array([ports.cost(each, name) for each in rewired])
        for k in costs.argsort()[:_TRIED_ORDERS]:
            order = rewired[k].nodes[name].wiring or ()
            moved = min(sum(port != source for port, source in enumerate(order)), _MOST_FREE)
            if costs[k] < enough:
                starts, describe = [rewired[k]], partial(_rewired, name)
                yield Cause(name, "wiring", str(order), starts, describe, MISTAKE + moved, (name,))
        gains = _first_gains(base, name)
        if min(ports.cost(setup.with_reading(name, gains=g), name) for g in gains) < enough:
            first_gains[name] = gains
        yield None
    groups = [[name] for name in first_gains]
    for group in [*groups, list(first_gains)] if len(groups) > 1 else groups:
        starts, free = [setup] * len(first_gains[group[0]]), 0
        for name in group:
            pairs = zip(starts, first_gains[name], strict=True)
            starts = [start.with_reading(name, gains=gains) for start, gains in pairs]
            free += min(len(first_gains[name][0]) - 1, _MOST_FREE)
        yield Cause(
            group[0] if len(group) == 1 else WHOLE,
            "port-phases",
            "gains",
            starts,
            partial(_phases_off, group),
            MISTAKE + _FREE_GAIN * free,
            tuple(group),
            partial(_better_gains, group),
        )


def of_recordings(base: Fit, suspects: list[str]) -> Iterator[Cause]:
    evidence, setup = base.evidence, base.setup
    for one, other in combinations(evidence.nodes, 2):
        if one in suspects or other in suspects:
            changed = setup.with_reading(one, recording=setup.nodes[other].recording)
            changed = changed.with_reading(other, recording=setup.nodes[one].recording)
            text = (
                f"{one} has the recording or the radio of {other}, and {other} that of {one}. "
                f"Exchange nodes.{one}.radio and nodes.{other}.radio."
            )
            if not evidence.has(one, "epoch"):
                text = f"The log has {one} for {other}, and {other} for {one}. Exchange the names."
            yield Cause(one, "exchanged", other, [changed], saying(text), nodes=(one, other))


def _orders(base: Fit, name: str, suspected: bool) -> list[tuple[int, ...]]:
    """Every other order of a few ports. Of many: two exchanged, or all reversed or counted on."""
    values, beams = base.ports.values(base.setup, name), base.ports.beams(base.setup, name)
    plain = tuple(range(ports := values.shape[1]))
    if ports <= 4 or beams is None:
        return list(permutations(plain))[1:]
    pairs = [(a, b) for a, b in combinations(plain, 2) if ports <= 32 or b - a <= 2]
    # Two of many ports hardly move the bearing, so they can be judged where it is.
    misfits = beams.misfits_if_swapped(values, np.array(pairs)).sum(axis=0)
    likeliest = [pairs[k] for k in misfits.argsort()[: 2 * _TRIED_ORDERS]]
    orders = [tuple({a: b, b: a}.get(port, port) for port in plain) for a, b in likeliest]
    orders += [
        plain[::-1],
        (*(port ^ 1 for port in plain[: ports // 2 * 2]), *plain[ports // 2 * 2 :]),
    ]
    return orders + [plain[k:] + plain[:k] for k in range(1, ports) if suspected]


def _gains_at(fit: Fit, name: str, beacons_only: bool = False) -> Complexes:
    """The chains' gains, if the pilots were sent from where this fit has them."""
    setup, n = fit.setup.with_reading(name, gains=None), fit.evidence.nodes.index(name)
    spans = _spans(fit.ports, setup, name, fit.solution.places_m)
    weights = fit.weights[:, n] * (fit.evidence.is_beacon if beacons_only else 1)
    return chain_gains(fit.ports.values(setup, name), spans, weights)


def _spans(ports: Ports, setup: Setup, name: str, places_m: Floats) -> Complexes:
    node, beams = setup.surveyed().session.nodes[name], ports.beams(setup, name)
    assert beams is not None
    directions = np.nan_to_num(places_m - node.position_m) @ array_to_world(node.orientation_deg)
    return subspaces(beams.array, directions * (MIRROR if setup.nodes[name].mirrored else 1))


def _first_gains(base: Fit, name: str) -> list[Complexes]:
    """By the other nodes' places, by the beacons, and by the ports alone for a pair of chips."""
    gains = [_gains_at(base, name)]
    if base.evidence.beacons:
        gains.append(_gains_at(base, name, beacons_only=True))
    if (ports := len(gains[0])) > _TWO_CHIPS:
        return gains
    chips = np.exp(1j * np.outer(np.radians(np.arange(0, 360, 30)), np.arange(ports) >= ports / 2))
    blind = min(chips, key=lambda g: base.ports.cost(base.setup.with_reading(name, gains=g), name))
    return [*gains, blind]


def _better_gains(names: list[str], fit: Fit) -> Iterator[Setup]:
    setup = fit.setup
    for name in set(names) & set(fit.evidence.nodes):
        if fit.ports.beams(setup, name):
            setup = setup.with_reading(name, gains=_gains_at(fit, name))
    yield setup


def judge_calibrations(fit: Fit) -> Iterator[Event]:
    """For a set-up that fits: how far each beacon's calibration is from what the users give."""
    evidence, ports, setup = fit.evidence, fit.ports, fit.setup
    places_m = np.where(np.isnan(evidence.fixes_m), fit.solution.places_m, evidence.fixes_m)
    for n, name in enumerate(evidence.nodes):
        rows = (fit.weights[:, n] > 0) & ~evidence.is_beacon
        if not ports.rest_on_beacon(setup, name) or rows.sum() < _LEAST_PLACES:
            continue
        values, spans = ports.values(setup, name), _spans(ports, setup, name, places_m)
        gains, sigmas = gains_with_sigmas(values[rows], spans[rows], fit.weights[rows, n])
        off_deg, sigma_deg = np.degrees([abs(np.angle(gains / gains.sum())).max(), sigmas.max()])
        text = (
            f"The beacon's calibration is {off_deg:.1f}° ± {sigma_deg:.1f}° from the users' pilots"
        )
        if off_deg < max(_GOOD_DEG, 3 * sigma_deg):
            yield Event(name, "calibration-checked", f"{text}, so the two agree.")
        else:
            cure = "Move the beacon, or use a splitter or the file that `pilotfix refine` writes."
            text += f": its echoes, or an error of the survey, have gone into it. {cure}"
            yield Event(name, "calibration-checked", text, "problem")


def _rewired(name: str, fit: Fit) -> str:
    order = fit.setup.nodes[name].wiring or ()
    radio = fit.evidence.session.nodes[name].radio
    channels = getattr(radio, "channels", None) or range(len(order))
    moved = [str(port) for port, source in enumerate(order) if port != source]
    return (
        f"The cables of ports {', '.join(moved[:-1])} and {moved[-1]} are swapped. "
        f"Set nodes.{name}.radio.channels to {[channels[source] for source in order]}."
    )


def _phases_off(names: list[str], fit: Fit) -> str | None:
    gains = {name: fit.setup.nodes[name].gains for name in names}
    phases = {name: np.angle(each, deg=True) for name, each in gains.items() if each is not None}
    if not (names := [name for name in names if abs(phases[name]).max() > _NOTABLE_DEG]):
        return None
    found = ", ".join(f"{listed(phases[name], 0)}° at {name}" for name in names)
    cure = "Calibrate the receivers: name a splitter or a beacon in nodes.NAME.calibration"
    if all(fit.ports.beacon_of(name) for name in names):
        cure = "The beacon's echoes have gone into the calibration. Move it, or use a splitter"
    return (
        f"The ports' phases are off by {found}. {cure}, or let `pilotfix refine` learn them. "
        "If the array file is only a model, `pilotfix calibrate walk` learns the array too."
    )
