"""From logs of measurements to the best answer, and to a session with the survey corrected."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from pilotfix.calibration.receiver.learning import learn_gains, receiver_file, write_receivers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Pose
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.review import Review, refine_and_review, turned
from pilotfix.evaluation.result_files import ONLINE_TRACK
from pilotfix.files.logs import TRACK, LogWriter
from pilotfix.files.output import staged
from pilotfix.session import Session
from pilotfix.session.loading import save_session
from pilotfix.testbed.methods import array_if_any
from pilotfix.testbed.offline.log_input import read_logs
from pilotfix.testbed.offline.walk.start import Start
from pilotfix.testbed.results import RESULT_FILES, ResultWriter, Summary, session_inputs
from pilotfix.testbed.time_of_day import dated

SESSION = "session.yaml"
REFINED_FILES = SESSION, ONLINE_TRACK


def refine(
    session: Session,
    logs: Sequence[Path],
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Summary:
    """As `fuse`, but every row uses the whole log. The folder's session fits the folder's log."""
    more = [*REFINED_FILES, *(receiver_file(out, node).name for node in session.nodes)]
    refuse_replacing(session, [out / name for name in more])
    with read_logs(session, logs, out) as rows, staged(out, [*RESULT_FILES, *more], force) as stage:
        start = Start(session, list(rows))
        session, measurements = start.session, start.measurements
        with ResultWriter(stage, session, command="refine", inputs=logs) as results:
            review = write_refined(start, results, progress)
            learnt, events = corrected(session, review, results.summary.last_poses, stage)
            save_session(learnt, stage / SESSION)
            for event in events:
                results.write(event)
            for measurement in turned(measurements, session, learnt):
                results.write(measurement)
    return results.summary


def refuse_replacing(session: Session, outputs: Sequence[Path]) -> None:
    inputs = {path.resolve() for path in (session.path, *session_inputs(session)) if path}
    for path in outputs:
        if path.resolve() in inputs:
            cause = "the results would replace this file."
            raise PilotfixError(path, cause, "Choose another --out.")


def write_refined(start: Start, results: ResultWriter, progress: Callable[[float], None]) -> Review:
    """Solve the whole log, and write both tracks, the clocks, the poses and the findings."""
    session, measurements = start.session, start.measurements
    arrays = partial(array_if_any, session)
    review = start.widened(refine_and_review(session, measurements, arrays, progress))
    with LogWriter(results.folder / ONLINE_TRACK, TRACK) as online:
        for fix in dated(session, measurements, review.online):
            online.write(fix)
    for record in dated(session, measurements, review.records):
        results.write(record)
    return review


def corrected(
    session: Session, review: Review, poses: Mapping[str, Pose], out: Path
) -> tuple[Session, list[Event]]:
    """The session with what was learnt, as far as the data bear that out."""
    surveyed = resurveyed(review.session, poses)
    if review.doubted is None:
        return write_receivers(
            session, surveyed, learn_gains(session, surveyed, review.pilots), out
        )
    # Poses that were fitted to a wrong model are worse than the survey. The inquiry's gains hold.
    found = {name: node.gains for name, node in review.doubted.nodes.items()}
    learnt = {name: (gains, None) for name, gains in found.items() if gains is not None}
    kept, events = write_receivers(session, session, learnt, out)
    text = f"The data do not fit the session, so {SESSION} keeps the survey as it was."
    return kept, [*events, Event(WHOLE, "survey-kept", text)]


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
