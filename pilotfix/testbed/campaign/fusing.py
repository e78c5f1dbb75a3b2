"""A trial's quick half: fuse the logged measurements in each case's way, and keep the errors."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Measurement, Pose
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.diagnosis.review import refine_and_review
from pilotfix.evaluation.scoring import Errors, Score, score
from pilotfix.files import logs
from pilotfix.session import Session
from pilotfix.sim.seeds import generator
from pilotfix.sim.world.labels import Labels
from pilotfix.sim.world.truth import TRUTH_FILES, read_poses
from pilotfix.testbed.campaign.measuring import labels_file
from pilotfix.testbed.campaign.plan import Case, Trial
from pilotfix.testbed.campaign.results.errors import Rows, save_errors, table
from pilotfix.testbed.campaign.selection import chosen
from pilotfix.testbed.methods import array_if_any, open_fusion

Link = tuple[Measurement, int, int]  # with its row and column in the user's labels


def fuse_cases(trial: Trial, wanted: list[Case], folder: Path) -> None:
    """Write these cases' errors, from what `measure` left in the folder."""
    truths = {user: load_labels(folder, user) for user in trial.session.users}
    for log, cases in trial.trackers.items():
        cases = [case for case in cases if case in wanted]
        links = read_links(folder / log, trial.session, truths) if cases else []
        for case in cases:
            fused = select(trial, case, links, truths)
            session, measurements = as_fused(trial, case, fused, truths)
            found, poses = _scored(session, _estimates(session, measurements, case), folder)
            parts = {
                "position": _position_errors(found),
                "user_clock": _clock_errors("user", found.user_clocks),
                # Retimed nodes have had the truth's offsets taken out.
                "node_clock": _clock_errors("node", {} if case.retimed else found.node_clocks),
                "link": _link_errors(fused, truths),
                "pose": _pose_errors(session, poses, folder),
            }
            errors = {kind: table(kind, rows) for kind, rows in parts.items()}
            save_errors(folder / trial.errors_name(case), errors, found.coverage)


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


def _estimates(session: Session, measurements: list[Measurement], case: Case) -> Iterable[object]:
    if case.refined:
        return refine_and_review(session, measurements, partial(array_if_any, session)).records
    return open_fusion(session).process(measurements)


def _scored(
    session: Session, records: Iterable[object], folder: Path
) -> tuple[Score, dict[str, Pose]]:
    """As `pilotfix score` would find it, and each node's last pose."""
    with tempfile.TemporaryDirectory() as name:
        results, poses = Path(name), dict[str, Pose]()
        with (
            logs.LogWriter(results / logs.TRACK.name, logs.TRACK) as track,
            logs.LogWriter(results / logs.CLOCKS.name, logs.CLOCKS) as clocks,
        ):
            for record in records:
                if isinstance(record, Fix):
                    track.write(record)
                elif isinstance(record, ClockOffset):
                    clocks.write(record)
                elif isinstance(record, Pose):
                    poses[record.node] = record
        return score(results, folder / TRUTH_FILES[0], session), poses


def _position_errors(found: Score) -> Iterator[Rows]:
    for user, each in found.positions.items():
        height, true_m = found.heights[user], found.truth[user].at(each.time_s)
        estimated = height.sigma[:, 0] > 0  # a height that was given has no error to speak of
        yield {
            "user": user,
            "time_s": each.time_s,
            "scored": each.settled,
            "position_m": each.size,
            "x_m": each.error[:, 0],
            "y_m": each.error[:, 1],
            "z_m": np.where(estimated, height.error[:, 0], np.nan),
            "sigma_x_m": each.sigma[:, 0],
            "sigma_y_m": each.sigma[:, 1],
            "sigma_z_m": np.where(estimated, height.sigma[:, 0], np.nan),
            "true_x_m": true_m[:, 0],
            "true_y_m": true_m[:, 1],
        }


def _clock_errors(whose: str, clocks: dict[str, Errors]) -> Iterator[Rows]:
    for name, each in clocks.items():
        yield {
            whose: name,
            "time_s": each.time_s,
            "scored": each.settled,
            f"{whose}_clock_ns": each.error[:, 0],
            f"sigma_{whose}_clock_ns": each.sigma[:, 0],
        }


def _link_errors(links: list[Link], truths: dict[str, Labels]) -> Iterator[Rows]:
    """Of the fused links. Errors are against the straight line, so only those in sight have any."""
    rows = []
    for each, row, column in links:
        truth = truths[each.user]
        azimuth = toa = math.nan
        if truth.line_of_sight[row, column] and each.azimuth is not None:
            azimuth = math.degrees(wrap_angle(each.azimuth - truth.azimuth[row, column]))
        if truth.line_of_sight[row, column] and each.toa_ps is not None and not each.epoch:
            toa = (each.time_ps / PS_PER_S - truth.arrival_s[row, column]) * NS_PER_S
        channel = truth.rice_db[row, column], truth.sinr_db[row, column]
        rows.append((each.user, each.node, truth.time_s[row], azimuth, toa, *channel))
    if rows:
        names = "user", "node", "time_s", "azimuth_deg", "toa_ns", "rice_db", "sinr_db"
        yield dict(zip(names, zip(*rows, strict=True), strict=True))


def _pose_errors(session: Session, estimates: dict[str, Pose], folder: Path) -> Iterator[Rows]:
    """Of what the survey does not state to be exact."""
    true = read_poses(folder) if estimates else {}
    for name, pose in estimates.items():
        node, place, yaw = session.nodes[name], math.nan, math.nan
        if any(node.sigma_position_m):
            place = math.dist(pose.position_m, true[name].position_m)
        if node.sigma_orientation_deg[0]:
            error = pose.orientation[0] - math.radians(true[name].orientation_deg[0])
            yaw = math.degrees(wrap_angle(error))
        if not (math.isnan(place) and math.isnan(yaw)):
            yield {"node": name, "node_position_m": place, "node_yaw_deg": yaw}
