"""A trial's quick half: fuse the logged measurements in each case's way, and keep the errors."""

import math
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Measurement, Pose
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.evaluation.scoring import Errors, score
from pilotfix.files import logs
from pilotfix.session import Session
from pilotfix.sim.seeds import generator
from pilotfix.sim.world.labels import Labels
from pilotfix.sim.world.truth import TRUTH_FILES, read_poses
from pilotfix.testbed.campaign.measuring import labels_file
from pilotfix.testbed.campaign.plan import Case, Trial, digest
from pilotfix.testbed.campaign.selection import chosen
from pilotfix.testbed.methods import open_fusion

Samples = dict[str, Floats]  # errors and labels by name, each (n,), to be pooled over routes
Link = tuple[Measurement, int, int]  # with its row and column in the user's labels


def errors_name(case: Case) -> str:
    return f"errors-{digest(case)}.npz"


def fuse_cases(trial: Trial, folder: Path) -> None:
    """Write each case's errors, from what `measure` left in the folder."""
    truths = {user: load_labels(folder, user) for user in trial.session.users}
    for log, cases in trial.trackers.items():
        links = read_links(folder / log, trial.session, truths)
        for case in cases:
            fused = select(trial, case, links, truths)
            samples = _link_errors(fused, truths)
            samples |= _track_errors(*as_fused(trial, case, fused, truths), folder)
            if case.retimed:  # the truth's offsets have been taken out
                samples["node_clock_ns"] = np.empty(0)
            compact = {name: np.asarray(values, np.float32) for name, values in samples.items()}
            np.savez(folder / errors_name(case), allow_pickle=False, **compact)


def load_labels(folder: Path, user: str) -> Labels:
    with np.load(labels_file(folder, user)) as file:
        return Labels(**file)


def read_links(path: Path, session: Session, truths: dict[str, Labels]) -> list[Link]:
    """A log in order of time."""
    columns, links = {node: column for column, node in enumerate(session.nodes)}, []
    for each in sorted(logs.read_measurements(path), key=lambda each: each.order_ns):
        column = columns[each.node]
        if (row := truths[each.user].pilot_of(column, each)) is not None:
            links.append((each, row, column))
    return links


def select(trial: Trial, case: Case, links: list[Link], truths: dict[str, Labels]) -> list[Link]:
    heard = {user: np.zeros_like(truth.reached) for user, truth in truths.items()}
    for each, row, column in links:
        heard[each.user][row, column] = True
    nodes, random = list(trial.session.nodes), generator(trial.route, "stand-ins")
    masks = {
        user: chosen(case.selection, truth, nodes, heard[user], random)
        for user, truth in truths.items()
    }
    return [link for link in links if masks[link[0].user][link[1:]]]


def as_fused(
    trial: Trial, case: Case, links: list[Link], truths: dict[str, Labels]
) -> tuple[Session, list[Measurement]]:
    """What the fusion host gets in this case."""
    session, names = trial.session, case.selection.nodes or trial.session.nodes
    nodes = {name: session.nodes[name] for name in names}
    changed = session.model_copy(update={"nodes": nodes, "fusion": case.fusion})
    if not case.retimed:
        return changed, [each for each, _, _ in links]
    reference = list(session.nodes).index(case.fusion.reference or next(iter(nodes)))
    measurements = []
    for each, row, column in links:
        offsets = truths[each.user].node_offset_s[row]
        ahead_ps = round((offsets[column] - offsets[reference]) * PS_PER_S)
        measurements.append(_earlier(each, ahead_ps, session.require_waveform().carrier_hz))
    return changed, measurements


def _earlier(each: Measurement, by_ps: int, carrier_hz: float) -> Measurement:
    """As a node whose clock reads this much less would have it."""
    turn = math.tau * (carrier_hz * by_ps / PS_PER_S % 1)
    return replace(
        each,
        time_ps=each.time_ps - by_ps,
        toa_ps=None if each.toa_ps is None else each.toa_ps - by_ps,
        phase=None if each.phase is None else wrap_angle(each.phase + turn),
    )


def _link_errors(links: list[Link], truths: dict[str, Labels]) -> Samples:
    """Of the fused links. Errors are against the straight line, so only those in sight have any."""
    rows = []
    for each, row, column in links:
        truth = truths[each.user]
        azimuth = toa = math.nan
        if truth.line_of_sight[row, column] and each.azimuth is not None:
            azimuth = math.degrees(wrap_angle(each.azimuth - truth.azimuth[row, column]))
        if truth.line_of_sight[row, column] and each.toa_ps is not None and not each.epoch:
            toa = (each.time_ps / PS_PER_S - truth.arrival_s[row, column]) * NS_PER_S
        rows.append((azimuth, toa, truth.rice_db[row, column], truth.sinr_db[row, column]))
    names = "azimuth_deg", "toa_ns", "rice_db", "sinr_db"
    return dict(zip(names, np.reshape(rows, (-1, 4)).T, strict=True))


def _track_errors(session: Session, measurements: list[Measurement], folder: Path) -> Samples:
    with tempfile.TemporaryDirectory() as name:
        results, poses = Path(name), dict[str, Pose]()
        with (
            logs.LogWriter(results / logs.TRACK.name, logs.TRACK) as track,
            logs.LogWriter(results / logs.CLOCKS.name, logs.CLOCKS) as clocks,
        ):
            for record in open_fusion(session).process(measurements):
                if isinstance(record, Fix):
                    track.write(record)
                elif isinstance(record, ClockOffset):
                    clocks.write(record)
                elif isinstance(record, Pose):
                    poses[record.node] = record
        found = score(results, folder / TRUTH_FILES[0], session)
    in_sigmas = [abs(e.error / e.sigma).max(axis=1)[e.settled] for e in found.positions.values()]
    return {
        "position_m": found.position_errors_m,
        "position_sigmas": np.concatenate([np.empty(0), *in_sigmas]),
        "user_clock_ns": _settled(found.user_clocks.values()),
        "node_clock_ns": _settled(found.node_clocks.values()),
        "coverage": np.array([found.coverage]),
        **_pose_errors(session, poses, folder),
    }


def _pose_errors(session: Session, estimates: dict[str, Pose], folder: Path) -> Samples:
    """Of the nodes whose survey is not stated to be exact."""
    places, yaws = [], []
    for name, true in (read_poses(folder) if estimates else {}).items():
        if name in estimates and any(session.nodes[name].sigma_position_m):
            places.append(math.dist(estimates[name].position_m, true.position_m))
        if name in estimates and session.nodes[name].sigma_orientation_deg[0]:
            error = estimates[name].orientation[0] - math.radians(true.orientation_deg[0])
            yaws.append(math.degrees(wrap_angle(error)))
    return {"node_position_m": np.array(places), "node_yaw_deg": np.array(yaws)}


def _settled(errors: Iterable[Errors]) -> Floats:
    return np.concatenate([np.empty(0), *(each.size[each.settled] for each in errors)])
