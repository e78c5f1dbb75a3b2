"""From logs of measurements to the best answer, and to a session with the survey corrected."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Measurement, Pose
from pilotfix.evaluation.result_files import ONLINE_TRACK
from pilotfix.files.logs import TRACK, LogWriter
from pilotfix.files.output import claim_outputs
from pilotfix.fusion import refinement
from pilotfix.session import Session
from pilotfix.session.loading import save_session
from pilotfix.testbed.offline.log_input import read_logs
from pilotfix.testbed.results import ResultWriter, Summary

SESSION = "session.yaml"


def refine(
    session: Session,
    logs: Sequence[Path],
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Summary:
    """As `fuse`, but every row uses the whole log. The folder's session fits the folder's log."""
    if session.path and session.path.resolve() == (out / SESSION).resolve():
        cause = "the corrected session would replace this one."
        raise PilotfixError(session.path, cause, "Choose another --out.")
    with read_logs(session, logs, out) as rows:
        claim_outputs([out / SESSION, out / ONLINE_TRACK], force)
        with ResultWriter(out, session, command="refine", inputs=logs, force=force) as results:
            measurements = list(rows)
            with LogWriter(out / ONLINE_TRACK, TRACK) as online:
                records = refinement.refine(session, measurements, online.write, progress)
            for record in records:
                results.write(record)
            corrected = resurveyed(session, results.summary.last_poses)
            save_session(corrected, out / SESSION)
            for measurement in _turned(measurements, session, corrected):
                results.write(measurement)
    return results.summary


def resurveyed(session: Session, poses: Mapping[str, Pose]) -> Session:
    """The session with these poses as its survey.

    The nodes' errors are now mostly common to all, but a session takes them as independent. So
    that the frame does not seem better known than it is, sigmas count √nodes times.
    """
    factor, nodes = math.sqrt(len(session.nodes)), dict(session.nodes)
    for name, pose in poses.items():
        node = nodes[name]
        sigma_m = np.minimum(factor * np.array(pose.sigma_position_m), node.sigma_position_m)
        sigma_deg = np.minimum(
            factor * np.degrees(pose.sigma_orientation), node.sigma_orientation_deg
        )
        figures = {
            "position_m": np.round(pose.position_m, 4),
            "sigma_position_m": np.ceil(sigma_m * 1e4 - 1e-6) / 1e4,
            "orientation_deg": np.degrees(pose.orientation).round(3),
            "sigma_orientation_deg": np.ceil(sigma_deg * 1e3 - 1e-6) / 1e3,
        }
        update = {key: tuple((value + 0.0).tolist()) for key, value in figures.items()}
        nodes[name] = node.model_copy(update=update)
    return session.model_copy(update={"nodes": nodes})


def _turned(
    measurements: Iterable[Measurement], old: Session, new: Session
) -> Iterator[Measurement]:
    """With the world's angles that they would have had under the new survey."""
    turns: dict[str, Floats] = {
        name: array_to_world(new.nodes[name].orientation_deg)
        @ array_to_world(node.orientation_deg).T
        for name, node in old.nodes.items()
    }
    for each in measurements:
        if each.azimuth is None or not math.isfinite(each.azimuth):
            yield each
            continue
        level = each.coelevation is None or not math.isfinite(each.coelevation)
        direction = spherical_basis(
            each.azimuth, math.pi / 2 if level else each.coelevation or 0.0
        )[0]
        azimuth, coelevation = map(float, direction_angles(turns[each.node] @ direction))
        yield replace(each, azimuth=azimuth, coelevation=each.coelevation if level else coelevation)
