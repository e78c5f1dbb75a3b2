"""The ground truth of a simulated world, as files to score results against."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pilotfix.core.time import NS_PER_S, format_fixed
from pilotfix.files.tables.table import Table, write_table
from pilotfix.sim.world.poses import TruePose
from pilotfix.sim.world.world import World

TRUTH_FILES = ("truth.csv", "truth-clocks.csv", "truth-nodes.csv")
POSE_COLUMNS = ("x_m", "y_m", "z_m", "yaw_deg", "pitch_deg", "roll_deg")


def write_truth(world: World, folder: Path) -> None:
    """A row for each pilot, and the nodes' offsets then: a constant one only first and last.

    The third file has the nodes' true poses.
    """
    session = world.session
    clocks = {node: world.clock(node) for node in session.nodes}
    reference = clocks.pop(session.fusion.reference or next(iter(session.nodes)))

    def reading(time_s: float) -> str:
        return format_fixed(round((time_s + reference.offset(time_s)) * NS_PER_S), 9)

    pilots = sorted(row for user in world.users for row in _pilots(world, user))
    user_rows = (
        (reading(time_s), user, *place, _nanoseconds(offset_s - reference.offset(time_s)))
        for time_s, user, place, offset_s in pilots
    )
    header = "time_s", "user", "x_m", "y_m", "z_m", "clock_offset_ns"
    write_table(folder / TRUTH_FILES[0], header, user_rows)
    node_rows = (
        (reading(time_s), node, _nanoseconds(clock.offset(time_s) - reference.offset(time_s)))
        for number, (time_s, *_) in enumerate(pilots)
        for node, clock in clocks.items()
        if number in (0, len(pilots) - 1) or clock.drifts or reference.drifts
    )
    write_table(folder / TRUTH_FILES[1], ("time_s", "node", "offset_ns"), node_rows)
    write_poses(world, folder)


def write_poses(world: World, folder: Path) -> None:
    pose_rows = (
        (node, *(f"{value:.4f}" for value in (*pose.position_m, *pose.orientation_deg)))
        for node, pose in world.poses.items()
    )
    write_table(folder / TRUTH_FILES[2], ("node", *POSE_COLUMNS), pose_rows)


def read_poses(folder: Path) -> dict[str, TruePose]:
    """Nothing from a folder that was written before poses could be wrong."""
    if not (path := folder / TRUTH_FILES[2]).exists():
        return {}
    poses = {}
    for row in Table(path, ("node", *POSE_COLUMNS)):
        x, y, z, yaw, pitch, roll = map(row.number, POSE_COLUMNS)
        poses[row.text("node")] = TruePose((x, y, z), (yaw, pitch, roll))
    return poses


def _pilots(world: World, user: str) -> Iterator[tuple[float, str, list[str], float]]:
    traveller, sendings = world.users[user], world.sendings(user)
    places = traveller.position(np.array([sending.time_s for sending in sendings]))
    for sending, place in zip(sendings, places, strict=True):
        # To a receiver, a pilot sent late looks like a clock that is behind.
        offset_s = traveller.transmitter.clock.offset(sending.time_s) - sending.late_s
        yield sending.time_s, user, [f"{x:.4f}" for x in place], offset_s


def _nanoseconds(seconds: float) -> str:
    return f"{seconds * NS_PER_S:.3f}"
