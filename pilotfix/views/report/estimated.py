"""Telling what was estimated from what was given.

Held against the truth, a given height or pose shows how well it was typed in, and says nothing of
the method. So the report gives no accuracy figure for it.
"""

from dataclasses import replace

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.scoring import Score, rms
from pilotfix.session import Node, Session


def surveyed_pose(node: Node) -> Floats:
    """As `read_poses` gives an estimate: the pose and its sigmas, shape (2, 6)."""
    sigmas = *node.sigma_position_m, *node.sigma_orientation_deg
    return np.array([(*node.position_m, *node.orientation_deg), sigmas])


def without_the_given(score: Score, session: Session, poses: dict[str, Floats]) -> Score:
    """The score with NaN, or nothing, in place of the errors of what the session gives."""
    level = {name for name, user in session.users.items() if user.height_m is not None}
    heights = {
        user: replace(errors, error=errors.error * np.nan) if user in level else errors
        for user, errors in score.heights.items()
    }
    # A part of a pose counts as estimated once the data weigh more in it than the survey does,
    # which is when they have halved its variance.
    pose_errors = {
        node: np.where(2 * poses[node][1] ** 2 < surveyed_pose(given)[1] ** 2, error, np.nan)
        for node, error in score.poses.items()
        if node in poses and (given := session.nodes.get(node))
    }
    clocks = {} if session.fusion.clocks == "synchronized" else score.node_clocks
    return replace(score, heights=heights, poses=pose_errors, node_clocks=clocks)


def figures(score: Score) -> dict[str, float]:
    """Of a score from `without_the_given`, whose poses may have been estimated only in part."""
    poses = np.reshape(list(score.poses.values()), (-1, 6))
    places, yaws = poses[np.isfinite(poses[:, :3]).any(axis=1), :3], poses[:, 3]
    return score.figures() | {
        "node_position_rmse_m": rms(np.linalg.norm(np.nan_to_num(places), axis=1)),
        "node_yaw_rmse_deg": rms(yaws[np.isfinite(yaws)]),
    }
