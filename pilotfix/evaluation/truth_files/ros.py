"""Poses in a ROS bag: a topic's, or a frame's in the tree of transforms."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.trajectory import nearest
from pilotfix.evaluation.truth_files.rows import (
    Bodies,
    TruthRows,
    of_bodies,
    rotation_matrices,
    rotations,
)
from pilotfix.files.bags import Bag, stamp_s
from pilotfix.files.text import quoted

_POSES = (
    "PoseStamped",
    "PoseWithCovarianceStamped",
    "Odometry",
    "TransformStamped",
    "PointStamped",
)
_FIX, _TREE = "NavSatFix", "TFMessage"
_FRAME = "tf:"  # begins a frame's name, to tell it from a topic's


def read_poses(path: Path, bodies: Bodies) -> TruthRows:
    with Bag(path) as bag:
        topics = bag.topics(*_POSES, _FIX)
        by_frame = not topics or (bodies.wanted is not None and bodies.wanted not in topics)
        tree = _Tree(bag) if by_frame else None
        frames = [f"{_FRAME}{frame}" for frame in tree.moving] if tree else []
        chosen = bodies.choose(path, topics, frames)
        parts: dict[str, tuple[Floats, Floats, Floats | None]] = {}
        for name, user in chosen.items():
            if tree and name in frames:
                parts[user] = tree.path_of(name.removeprefix(_FRAME))
                continue
            rows = [[stamp_s(each, at_s), *_pose(each)] for at_s, each in bag.messages([name])]
            table = np.reshape(rows, (-1, 8))
            parts[user] = table[:, 0], table[:, 1:4], rotations(table[:, 4:])
        geodetic = {name in bag.topics(_FIX) for name in chosen}
        if len(geodetic) > 1:
            raise PilotfixError(path, "it mixes latitudes and metres.", "Name one with --body.")
        notes = [f"The truth is the bag's {', '.join(map(quoted, chosen))}.", *bag.notes]
    return replace(of_bodies(parts), geodetic=geodetic.pop(), notes=notes)


def _pose(message: Any) -> list[float]:
    """x, y and z, or latitude, longitude and altitude; and a quaternion."""
    if hasattr(message, "latitude"):
        place = [message.latitude, message.longitude, message.altitude]
        return [*(place if message.status.status >= 0 else [np.nan] * 3), 0, 0, 0, 1]
    if hasattr(message, "point"):
        return [message.point.x, message.point.y, message.point.z, 0, 0, 0, 1]
    if hasattr(message, "transform"):
        at, turn = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        at, turn = pose.position, pose.orientation
    return [at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w]


class _Tree:
    """Every frame's transforms from its parent."""

    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, str] = {}
        rows = defaultdict(list)
        for at_s, message in bag.messages(bag.topics(_TREE)):
            for each in message.transforms:
                child = each.child_frame_id.lstrip("/")
                self._parents[child] = each.header.frame_id.lstrip("/")
                rows[child].append([stamp_s(each, at_s), *_pose(each)])
        self._tables = {child: np.array(sorted(own)) for child, own in rows.items()}
        self.moving = [frame for frame in self._tables if len(self._times_s(frame)) > 1]

    def path_of(self, frame: str) -> tuple[Floats, Floats, Floats]:
        """In the root's frame. Each link is taken at its nearest time."""
        time_s = self._times_s(frame)
        place, attitude = np.zeros((len(time_s), 3)), np.eye(3)
        for table in self._chain(frame):
            link = table[nearest(time_s, table[:, 0])]
            turn = rotation_matrices(link[:, 4:])
            place, attitude = np.einsum("tij,tj->ti", turn, place) + link[:, 1:4], turn @ attitude
        return time_s, place, attitude

    def _times_s(self, frame: str) -> Floats:
        """Those of the link that is sent most often."""
        return max(self._chain(frame), key=len)[:, 0]

    def _chain(self, frame: str) -> list[Floats]:
        links: dict[str, Floats] = {}
        while frame in self._tables and frame not in links:
            links[frame], frame = self._tables[frame], self._parents[frame]
        return list(links.values())
