"""From a walk's survey to a session that the fusion can start from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.walk.fit import YAW, Layout
from pilotfix.calibration.walk.survey import Survey, survey_walk
from pilotfix.calibration.walk.verdict import refuse_open_layout
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Fix, Measurement, Pose
from pilotfix.diagnosis.review import Review, turned
from pilotfix.session import Node, Session
from pilotfix.testbed.offline.walk.columns import columns

_LEAST_PILOTS = 8
_ONLY_A_START = 5.0  # times its sigmas: the fusion then rests on the data, and counts none twice


def surveyed_by_walk(
    session: Session,
    measurements: Iterable[Measurement],
    arrays: Sequence[Eadf | None],
    progress: Callable[[float], None] = lambda share: None,
) -> Survey:
    """Raises if the walk leaves the layout open. Nodes with arrays must give a Listener's rows."""
    _refuse_places_without_a_frame(session)
    heard = columns(session, measurements, [each.ports if each else 0 for each in arrays])
    walkers = [each for each in heard if each.speed_m_s and len(each.time_s) >= _LEAST_PILOTS]
    if not walkers:
        raise PilotfixError(
            session.place,
            f"no user that moves and has a height_m was heard {_LEAST_PILOTS} times.",
            "Give the walker's height_m and motion, and see with `pilotfix replay` who is heard.",
        )
    for n, name in enumerate(session.nodes):
        if name in session.unsurveyed and not any(each.is_heard_by(n) for each in walkers):
            cause = f"{name} did not hear the walk, so it cannot be placed."
            raise PilotfixError(session.place, cause, "Walk within its sight, or leave it out.")
    users = [each for each in heard if each in walkers or not each.speed_m_s]
    survey = survey_walk(session, users, arrays, progress)
    refuse_open_layout(session, survey)
    return survey


def _refuse_places_without_a_frame(session: Session) -> None:
    beacons = sum(user.is_surveyed for user in session.users.values())
    placed = len(session.nodes) - len(session.unsurveyed) + beacons
    keys = [f"users.{name}.start_m" for name, user in session.users.items() if user.start_m]
    keys += ["fusion.bounds_m"] * bool(session.fusion.bounds_m)
    if keys and session.unsurveyed and placed < 2:
        raise PilotfixError(
            session.place,
            f"{keys[0]} is in a frame that the walk cannot find without two placed nodes.",
            "Remove it, or give two nodes a position_m in that frame.",
        )


class Start:
    """For `refine`: a session with a place for every node, and the log turned to suit it."""

    def __init__(self, session: Session, measurements: list[Measurement]) -> None:
        self.session, self.measurements = session, measurements
        self._sigma: Layout | None = None
        if session.unsurveyed:
            survey = surveyed_by_walk(session, measurements, [None] * len(session.nodes))
            self.session, self._sigma = as_start(session, survey), survey.sigma
            self.measurements = list(turned(measurements, session, self.session))

    def widened(self, review: Review) -> Review:
        """No surer than the survey was.

        The fusion takes each lap's errors as new ones. A survey by tape hides that, but a layout
        that rests on the same data is moved by every error that belongs to a place.
        """
        if (sigma := self._sigma) is None:
            return review
        least_m = np.append(np.median(sigma.points_m, axis=0), 0.0)
        poses = dict(zip(self.session.nodes, sigma.poses * [1, 1, 0, 1, 0, 0], strict=True))
        records = [
            _no_surer_fix(each, least_m)
            if isinstance(each, Fix)
            else _no_surer_pose(each, poses[each.node])
            if isinstance(each, Pose)
            else each
            for each in review.records
        ]
        online = [_no_surer_fix(each, least_m) for each in review.online]
        return replace(review, records=records, online=online)


def _no_surer_fix(fix: Fix, least_m: Floats) -> Fix:
    sigma_m = np.maximum(fix.sigma_m, least_m)
    covariance = np.array(fix.covariance_m2 or np.zeros((3, 3)))
    np.fill_diagonal(covariance, sigma_m**2)
    x, y, z = map(tuple, covariance.tolist())
    correlation = float(covariance[0, 1] / (sigma_m[0] * sigma_m[1]))
    return replace(
        fix, sigma_m=tuple(sigma_m.tolist()), correlation_xy=correlation, covariance_m2=(x, y, z)
    )


def _no_surer_pose(pose: Pose, least: Floats) -> Pose:
    sigma = np.maximum([*pose.sigma_position_m, *pose.sigma_orientation], least).tolist()
    return replace(pose, sigma_position_m=tuple(sigma[:YAW]), sigma_orientation=tuple(sigma[YAW:]))


def as_start(session: Session, survey: Survey) -> Session:
    """With what the session left open filled in, and sigmas wide enough to say nothing new."""
    nodes, sigmas = dict(session.nodes), _ONLY_A_START * survey.sigma.poses
    for (name, node), pose, sigma in zip(nodes.items(), survey.layout.poses, sigmas, strict=True):
        given = np.r_[node.position_m, np.radians(node.orientation_deg)]
        stated = np.r_[node.sigma_position_m, np.radians(node.sigma_orientation_deg)]
        is_open = stated > sigma
        is_open[:2] |= not node.is_surveyed
        is_open[[2, 4, 5]] = False
        nodes[name] = posed(node, np.where(is_open, pose, given), np.where(is_open, sigma, stated))
    return session.model_copy(update={"nodes": nodes})


def posed(node: Node, pose: Floats, sigma: Floats) -> Node:
    """`pose` and `sigma` (6,) are in metres and radians."""
    figures = {
        "position_m": pose[:YAW].round(4),
        "sigma_position_m": sigma[:YAW].clip(0, 1e4).round(4),
        "orientation_deg": np.degrees(wrap_angle(pose[YAW:])).round(3),
        "sigma_orientation_deg": np.degrees(sigma[YAW:]).clip(0, 180).round(3),
    }
    update = {key: tuple((value + 0.0).tolist()) for key, value in figures.items()}
    return node.model_copy(update={**update, "height_m": None})
