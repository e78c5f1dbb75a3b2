"""Receivers' gains and phases, learnt from a walk (docs/files.md, "What `refine` adds")."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.array_file import array_if_any
from pilotfix.calibration.receiver.response import (
    ReceiverResponse,
    Tuning,
    load_response,
    refuse_stale,
    save_response,
)
from pilotfix.calibration.receiver.sources import gains_with_sigmas, steering, subspaces
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import array_to_world
from pilotfix.core.records import Event, Fix, Measurement, Vector
from pilotfix.files.names import file_name
from pilotfix.session import Session
from pilotfix.session.sections.calibration import CalibrationSettings

Pilot = tuple[Sequence[Measurement], Fix | None]
Learnt = Mapping[str, tuple[Complexes, Floats | None]]  # by node: gains, and their phases' sigmas

_LEAST_PILOTS, _MOST_PILOTS = 40, 2000
_LEAST_WALK_M = 2.0  # from one spot, the echoes would be learnt as gains
_LEAST_CHANGE = 0.05  # of a gain, or 3°: about what an array file is good to
_SIGMAS = 3.0


def receiver_file(folder: Path, node: str) -> Path:
    return folder / file_name("receiver-{}.npz", node)


def learn_gains(session: Session, surveyed: Session, pilots: Sequence[Pilot]) -> Learnt:
    """What the session's calibration leaves of the chains' gains, by these fixes and poses."""
    learnt = {}
    for name, node in surveyed.nodes.items():
        array = array_if_any(session, name)
        walk = list(_walk(session, name, pilots, array.ports)) if array else []
        if not array or len(walk) < _LEAST_PILOTS:
            continue
        columns = zip(*walk[:: len(walk) // _MOST_PILOTS + 1], strict=True)
        values, places_m, direct = map(np.array, columns)
        if np.ptp(places_m, axis=0).max() >= _LEAST_WALK_M:
            directions = (places_m - node.position_m) @ array_to_world(node.orientation_deg)
            learnt[name] = gains_with_sigmas(values, subspaces(array, directions), direct)
    return learnt


def _walk(
    session: Session, node: str, pilots: Sequence[Pilot], ports: int
) -> Iterator[tuple[Complexes, Vector, float]]:
    """What the ports heard of users that move, from where, and how likely by the direct path.

    A node trims its beacon's calibration as it goes, which shows in the beacon's own values. That
    is undone, since the next run will start as this one did.
    """
    settings = session.nodes[node].calibration
    first: Complexes | None = None
    undo = np.ones(ports, complex)
    for heard, fix in pilots:
        each = next((each for each in heard if each.node == node), None)
        if fix is None or each is None or len(each.port_values) != 2 * ports:
            continue
        values = np.array(each.port_values).view(complex)
        if not 0 < abs(values).max() <= 1 + 1e-3:  # they have norm one
            continue
        if settings and each.user == settings.beacon:
            first = values if first is None else first
            undo = np.divide(first, values, out=np.ones(ports, complex), where=values != 0)
        elif not session.users[each.user].position_m:
            values, direct = values * undo, each.los_probability or 0.0
            direct = direct if 0 < direct <= 1 else float(each.los_probability is None)
            yield values / np.linalg.norm(values), fix.position_m, direct


def write_receivers(
    session: Session, surveyed: Session, learnt: Learnt, folder: Path
) -> tuple[Session, list[Event]]:
    """Write each node's file. The `surveyed` session is returned, and names those that matter."""
    nodes, events = dict(surveyed.nodes), []
    for name, (gains, sigmas) in learnt.items() if session.waveform else ():
        path, settings = receiver_file(folder, name), nodes[name].calibration
        try:
            response = _response(session, surveyed, name, gains)
        except PilotfixError as error:
            events.append(Event(name, "receiver-learnt", f"Its gains are not written: {error}"))
            continue
        save_response(response, path)
        if used := is_significant(gains * _beacon_change(session, surveyed, name), sigmas):
            settings = settings or CalibrationSettings.model_construct()
            settings = settings.model_copy(update={"file": path})
            nodes[name] = nodes[name].model_copy(update={"calibration": settings})
        phases = ", ".join(f"{each + 0:.0f}°" for each in np.angle(gains[:8], deg=True).round())
        within = "" if sigmas is None else f" ± {np.degrees(sigmas.max()):.1f}°"
        text = (
            f"The walk gives its ports the further phases {phases}{', ...' * (len(gains) > 8)}"
            f"{within}. They are in {path.name}, which the new session "
            f"{'names: replay with that.' if used else 'leaves out, as they change too little.'}"
        )
        events.append(Event(name, "receiver-learnt", text))
    return surveyed.model_copy(update={"nodes": nodes}), events


def is_significant(gains: Complexes, sigmas: Floats | None) -> bool:
    """Whether these gains differ by more than their phases' sigmas, and an array file's error."""
    least = np.maximum(_LEAST_CHANGE, 0.0 if sigmas is None else _SIGMAS * sigmas)
    return bool((_sizes(gains) > least).any())


def write_trims(seen: ReceiverResponse, stored: ReceiverResponse | None, path: Path) -> None:
    """For an array file that holds the chains as they were when a beacon gave the response `seen`.

    All that the beacon added to the `stored` response was then its echoes, which the trims undo.
    """
    if stored is None:
        stored = replace(seen, shapes=np.ones((seen.ports, 1), complex), delays_s=0 * seen.delays_s)
    trims = (stored.at([0]) / seen.at([0]))[:, 0] * (1 if stored.trims is None else stored.trims)
    save_response(replace(stored, trims=trims / trims[0], learnt=None), path)


def _response(session: Session, surveyed: Session, node: str, gains: Complexes) -> ReceiverResponse:
    """What the node had, with these gains on top."""
    waveform, settings = session.require_waveform(), session.nodes[node].calibration
    response = ReceiverResponse(
        np.ones((len(gains), 1), complex),
        np.zeros(len(gains)),
        (-waveform.sample_rate_hz / 2, waveform.sample_rate_hz / 2),
        waveform.subcarrier_spacing_hz,
        Tuning(waveform.carrier_hz, waveform.sample_rate_hz),
    )
    if settings and settings.file:
        tuning, response = response.tuning, load_response(settings.file)
        refuse_stale(response, len(gains), tuning, settings.file)
    if response.learnt is not None:
        again, anew = _sizes(gains / response.learnt).max(), _sizes(gains).max()
        if again < anew / 2:  # the log is the one that the file was learnt from
            gains, learnt = gains / response.learnt, response.learnt
            return replace(_with_gains(session, surveyed, node, response, gains), learnt=learnt)
    return replace(_with_gains(session, surveyed, node, response, gains), learnt=gains)


def _with_gains(
    session: Session, surveyed: Session, node: str, response: ReceiverResponse, gains: Complexes
) -> ReceiverResponse:
    settings = session.nodes[node].calibration
    if not (settings and settings.reference):
        return response.changed(gains)
    # A reference sets the gains anew at every start, so only what it misses can be kept.
    trims = gains * _beacon_change(session, surveyed, node)
    return replace(response, trims=trims if response.trims is None else trims * response.trims)


def _beacon_change(session: Session, surveyed: Session, node: str) -> Complexes:
    """What the node will expect of its beacon under the new survey, over what it expected."""
    settings = session.nodes[node].calibration
    place_m = session.user(settings.beacon).position_m if settings and settings.beacon else None
    if not (settings and place_m and (array := array_if_any(session, node))):
        return np.ones(1, complex)
    old, new = (
        steering(
            array,
            np.subtract(place_m, each.position_m),
            array_to_world(each.orientation_deg),
            settings.polarization,
        )
        for each in (session.nodes[node], surveyed.nodes[node])
    )
    return new / (old + 1e-12)


def _sizes(gains: Complexes) -> Floats:
    """How far each is from their mean, in nepers and radians."""
    logs = np.log(gains / gains.sum())
    return np.asarray(abs(logs - logs.mean()))
