"""The job: listen, survey, measure again with the learnt arrays, and refine (docs/walk.md)."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.learning import receiver_file, write_trims
from pilotfix.calibration.receiver.response import load_response
from pilotfix.calibration.walk import verdict
from pilotfix.calibration.walk.bearings import like_elements
from pilotfix.calibration.walk.fit import YAW
from pilotfix.calibration.walk.survey import Survey
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Pose
from pilotfix.diagnosis.review import turned
from pilotfix.files.logs import as_logged
from pilotfix.files.names import file_name
from pilotfix.files.output import staged
from pilotfix.session import Session, save_session
from pilotfix.testbed.bench.calibrate import calibrate_receiver
from pilotfix.testbed.offline.refine import (
    REFINED_FILES,
    SESSION,
    corrected,
    refuse_replacing,
    write_refined,
)
from pilotfix.testbed.offline.walk.listening import listen, measure
from pilotfix.testbed.offline.walk.start import Start, as_start, posed, surveyed_by_walk
from pilotfix.testbed.pipeline import load_node_array
from pilotfix.testbed.results import RESULT_FILES, ResultWriter, Summary, session_inputs
from pilotfix.views.report.walk import WALK_PAGE, write_walk_page

Progress = Callable[[float], None]

_PATTERN_TURN = math.radians(0.5)  # how well a learnt pattern's own axes are known
_MISPLACED = 0.2  # wavelengths: further than an element of one build strays


def calibrate_walk(
    session: Session, out: Path, force: bool = False, progress: Progress = lambda share: None
) -> Summary:
    """Write a result folder, with an array file for each node and a session that names them."""

    def part(start: float, stop: float) -> Progress:
        return lambda share: progress(start + (stop - start) * share)

    guesses = _guesses(session)
    arrays = {name: file_name("array-{}.npz", name) for name in session.nodes}
    receivers = [receiver_file(out, name).name for name in session.nodes]
    names = [*RESULT_FILES, *REFINED_FILES, WALK_PAGE, *arrays.values(), *receivers]
    refuse_replacing(session, [out / name for name in names])
    with staged(out, names, force) as stage:
        bare = _without_beacons(session)
        heard, said = listen(bare, part(0.0, 0.2))
        try:
            survey = surveyed_by_walk(bare, heard, guesses, part(0.2, 0.45))
        except PilotfixError as error:
            causes = [f"{each.source}: {each.text}" for each in said if each.severity == "problem"]
            raise PilotfixError(
                error.place, error.cause, " ".join([error.cure, *causes[:2]])
            ) from None
        is_learnt = any(survey.rests_on_layout)
        placed = _as_surveyed(bare, survey) if is_learnt else as_start(bare, survey)
        nodes = dict(placed.nodes)
        for (name, file), array in zip(arrays.items(), survey.arrays, strict=True):
            assert array is not None
            save_array(array, stage / file)
            nodes[name] = nodes[name].model_copy(update={"array": stage / file})
        placed = placed.model_copy(update={"nodes": nodes})
        measured, events = measure(placed, part(0.45, 0.7))
        measurements = list(map(as_logged, measured))
        inputs, warnings = session_inputs(session), verdict.warnings(session, survey)
        with ResultWriter(stage, placed, command="calibrate walk", inputs=inputs) as results:
            for event in [*events, *warnings]:
                results.write(event)
            review = write_refined(Start(placed, measurements), results, part(0.7, 1.0))
            if is_learnt:  # its bearings were learnt from these poses, and cannot check them
                for pose in _poses(session, survey):
                    results.write(pose)
                learnt, notes = placed, list[Event]()
            else:
                learnt, notes = corrected(placed, review, results.summary.last_poses, stage)
            for measurement in turned(measurements, placed, learnt):
                results.write(measurement)
            learnt, more = _with_beacons(session, learnt, survey, stage)
            for event in [*notes, *more]:
                results.write(event)
        save_session(learnt, stage / SESSION)
        poses = results.summary.last_poses
        write_walk_page(stage / WALK_PAGE, learnt, survey, poses, guesses, warnings)
    return results.summary


def describe(summary: Summary) -> str:
    """For the console: the layout, the usual summary, and what to do next."""
    places = (
        f"  {name}: ({pose.position_m[0]:z.2f}, {pose.position_m[1]:z.2f}) m "
        f"± {max(pose.sigma_position_m[:2]):.2f} m, yaw {math.degrees(pose.orientation[0]):z.0f}° "
        f"± {math.degrees(pose.sigma_orientation[0]):.1f}°"
        for name, pose in summary.last_poses.items()
    )
    folder = summary.folder
    last = f"See {folder / WALK_PAGE}. From now on, use {folder / SESSION}."
    return "\n".join(["The walk gives this layout:", *places, str(summary), last])


def _guesses(session: Session) -> list[Eadf]:
    arrays = {name: load_node_array(session, name) for name in session.nodes}
    first: dict[str, str] = {}
    for name, node in session.nodes.items():
        other = first.setdefault(node.build, name) if node.build else name
        if other != name and not _have_one_shape(arrays[other], arrays[name]):
            raise PilotfixError(
                session.place,
                f"{other} and {name} are of one build, but their arrays are not alike.",
                f"Remove nodes.{name}.build, or check its array.",
            )
    return list(arrays.values())


def _have_one_shape(one: Eadf, other: Eadf) -> bool:
    if one.ports != other.ports:
        return False
    ours, theirs = like_elements(one), like_elements(other)
    if ours is None or theirs is None:
        return True  # elements that face different ways show no places
    apart = ours.places @ ours.axes - theirs.places @ theirs.axes
    return bool(abs(apart).max() < _MISPLACED)


def _without_beacons(session: Session) -> Session:
    """A beacon calibrates the chains against poses and arrays, which are yet to be learnt."""
    nodes = dict(session.nodes)
    for name, node in session.nodes.items():
        if (settings := node.calibration) and settings.beacon:
            rest = settings.model_copy(update={"beacon": None}) if settings.file else None
            nodes[name] = node.model_copy(update={"calibration": rest})
    return session.model_copy(update={"nodes": nodes})


def _as_surveyed(session: Session, survey: Survey) -> Session:
    """With the survey's poses.

    A learnt pattern has taken up the error of its array's orientation. So the two together are
    known far better than either: as well as the direction in which the walk lay.
    """
    nodes, sigmas = dict(session.nodes), survey.sigma.poses
    for n, (name, pose) in enumerate(zip(session.nodes, survey.layout.poses, strict=True)):
        if survey.rests_on_layout[n]:
            turn = np.median(np.hypot(*sigmas[:, :2].T)) / survey.reach_m[n]
            sigmas[n, YAW:] = np.minimum(sigmas[n, YAW:], math.hypot(turn, _PATTERN_TURN))
        nodes[name] = posed(nodes[name], pose, sigmas[n])
    return session.model_copy(update={"nodes": nodes})


def _poses(session: Session, survey: Survey) -> list[Pose]:
    return [
        Pose(
            node=name,
            position_m=tuple(pose[:YAW]),
            sigma_position_m=tuple(sigma[:YAW]),
            orientation=(math.remainder(pose[YAW], math.tau), pose[YAW + 1], pose[YAW + 2]),
            sigma_orientation=tuple(sigma[YAW:]),
        )
        for name, pose, sigma in zip(
            session.nodes, survey.layout.poses.tolist(), survey.sigma.poses.tolist(), strict=True
        )
    ]


def _with_beacons(
    session: Session, placed: Session, survey: Survey, folder: Path
) -> tuple[Session, list[Event]]:
    """The beacons calibrate their nodes again, with trims for the echoes that they meet."""
    users, nodes, events = dict(placed.users), dict(placed.nodes), []
    wanted = {
        name: n.calibration
        for name, n in session.nodes.items()
        if n.calibration and n.calibration.beacon
    }
    for beacon in {str(each.beacon) for each in wanted.values()} & set(survey.rows.of_user):
        if not users[beacon].position_m and users[beacon].motion == "static":
            at, height_m = survey.rows.of_user[beacon].start, users[beacon].height_m
            place = *survey.layout.points_m[at].round(4).tolist(), height_m
            sigma = *survey.sigma.points_m[at].round(4).tolist(), users[beacon].sigma_position_m[2]
            users[beacon] = users[beacon].model_copy(
                update={"position_m": place, "sigma_position_m": sigma}
            )
    placed = placed.model_copy(update={"users": users})
    for name, settings in wanted.items():
        path, learnt = receiver_file(folder, name), nodes[name].calibration
        if survey.snapshots[list(nodes).index(name)] is None:  # the walk says nothing of its chains
            nodes[name] = nodes[name].model_copy(update={"calibration": settings})
            continue
        try:
            # The walk's gains may be in `path`, which the beacon's response is about to replace.
            stored = load_response(learnt.file) if learnt and learnt.file else None
            seen, _ = calibrate_receiver(placed, name, settings, path, force=True)
            write_trims(seen, stored, path)
        except PilotfixError as error:
            text = f"Its beacon cannot calibrate it, so the new session leaves that out. {error}"
            events.append(Event(name, "not-calibrated", text, "problem"))
        else:
            nodes[name] = nodes[name].model_copy(
                update={"calibration": settings.model_copy(update={"file": path})}
            )
    return placed.model_copy(update={"nodes": nodes}), events
