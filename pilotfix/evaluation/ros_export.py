"""Tracks and the nodes' poses as a ROS 2 bag (docs/tools.md, "ROS")."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.time import NS_PER_S
from pilotfix.evaluation.result_files import read_by_name, read_poses
from pilotfix.files import logs

FILES = ("rosbag/metadata.yaml", "rosbag/rosbag.mcap")
_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"
_UNKNOWN = 1e6  # the variance of what is not estimated, such as a transmitter's attitude
_EXTRAS = (
    "z_m",
    *(f"sigma_{axis}_m" for axis in "xyz"),
    *(f"correlation_{pair}" for pair in ("xy", "xz", "yz")),
    "host_time_s",
)

_Pose = tuple[float, Floats, Floats, Floats]  # time in s, place, quaternion, covariance (6, 6)


def write_bag(folder: Path, track: Path, lag_s: float) -> None:
    """`lag_s` gives the time of day to fixes that have none of their own."""
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    tracks = read_by_name(track, "user", ("x_m", "y_m"), _EXTRAS)
    topics = {
        f"/pilotfix/{name}/pose": list(_fixes(rows, lag_s))
        for name, rows in zip(_ros_names(tracks), tracks.values(), strict=True)
    }
    start_s = min(poses[0][0] for poses in topics.values())
    nodes = read_poses(track.with_name(logs.NODES.name))
    for name, (pose, sigma) in zip(_ros_names(nodes), nodes.values(), strict=True):
        topics[f"/pilotfix/nodes/{name}/pose"] = [_node(start_s, pose, sigma)]

    store = get_typestore(Stores.ROS2_HUMBLE)
    make = {name.rpartition("/")[2]: kind for name, kind in store.types.items() if _is_used(name)}
    with Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        links = {topic: writer.add_connection(topic, _TYPE, typestore=store) for topic in topics}
        every = ((pose, topic) for topic, poses in topics.items() for pose in poses)
        for (time_s, place, turn, covariance), topic in sorted(every, key=lambda each: each[0][0]):
            # A bag's times are unsigned, and a header's seconds have 31 bits.
            time_ns = 1000 * round(1e6 * min(max(time_s, 0), 2**31 - 1))
            header = make["Header"](make["Time"](*divmod(time_ns, NS_PER_S)), "map")
            pose = make["Pose"](make["Point"](*place), make["Quaternion"](*turn))
            stamped = store.types[_TYPE](
                header, make["PoseWithCovariance"](pose, covariance.ravel())
            )
            writer.write(links[topic], time_ns, store.serialize_cdr(stamped, _TYPE))


def _is_used(name: str) -> bool:
    return name.startswith(("geometry_msgs/", "std_msgs/", "builtin_interfaces/"))


def _fixes(rows: Floats, lag_s: float) -> Iterator[_Pose]:
    for time_s, *place, sigma_x, sigma_y, sigma_z, xy, xz, yz, host_time_s in rows:
        correlation = np.nan_to_num([[1, xy, xz], [xy, 1, yz], [xz, yz, 1]])
        sigma = np.nan_to_num([sigma_x, sigma_y, sigma_z], nan=_UNKNOWN**0.5)
        covariance = _UNKNOWN * np.eye(6)
        covariance[:3, :3] = correlation * np.outer(sigma, sigma)
        stamp_s = time_s + lag_s if np.isnan(host_time_s) else host_time_s
        yield stamp_s, np.nan_to_num(place), np.array([0.0, 0, 0, 1]), covariance


def _node(time_s: float, pose: Floats, sigma: Floats) -> _Pose:
    """ROS orders the angles' variances as roll, pitch and yaw."""
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_euler("ZYX", np.nan_to_num(pose[3:]), degrees=True).as_quat()
    variances = np.r_[sigma[:3], np.radians(sigma[:2:-1])] ** 2
    return time_s, pose[:3], turn, np.diag(np.nan_to_num(variances, nan=_UNKNOWN))


def _ros_names(names: Iterable[str]) -> list[str]:
    """ROS takes ASCII letters, digits and single underscores, with a letter first."""
    found: list[str] = []
    for name in names:
        plain = re.sub(r"^(?![A-Za-z])", "n", re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_"))
        while plain in found:
            plain += "_2"
        found.append(plain)
    return found
