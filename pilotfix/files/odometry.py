"""Wheel odometry from a table or a ROS bag (docs/files.md, "Odometry")."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.files.bags import Bag, is_bag, stamp_s
from pilotfix.files.tables.table import Table

_VALUES = ("time_s", "speed_m_s", "turn_rate_deg_s")
_TWISTS = ("TwistStamped", "TwistWithCovarianceStamped")
_SIGMAS = ("sigma_speed_m_s", "sigma_turn_rate_deg_s")


@dataclass(frozen=True)
class Odometry:
    """Columns of shape (rows,), in order of time. A sigma that was not given is NaN."""

    time_s: Floats  # on the log's time
    speed_m_s: Floats  # negative in reverse
    turn_rate: Floats  # rad/s, counter-clockwise
    sigma_speed_m_s: Floats
    sigma_turn_rate: Floats
    time_of_day: bool = False  # `time_s` counts from 1970 instead, as a bag's stamps do


def read_odometry(path: Path) -> Odometry:
    """Rows may come in any order. Of rows with one time, the first is taken."""
    file, _, topic = path.as_posix().rpartition("#")
    if is_bag(path) or (file and is_bag(Path(file))):
        return _read_bag(path, None) if is_bag(path) else _read_bag(Path(file), topic)
    table = Table(path, _VALUES, _SIGMAS, may_be_cut=True)
    table.refuse_misspelt_columns()
    columns = table.read_columns([*_VALUES, *_SIGMAS])
    table.require_finite(columns, *_VALUES)
    for name in _SIGMAS:
        if len(bad := columns.lines[(columns[name] < 0) | np.isinf(columns[name])]):
            cure = "Give one standard deviation, or leave the cell empty."
            raise table.error(int(bad[0]), f"{name} is negative or infinite.", cure)
    time_s, rows = np.unique(columns["time_s"], return_index=True)
    speed, turn_rate, sigma_speed, sigma_turn_rate = (
        columns[name][rows] for name in (*_VALUES[1:], *_SIGMAS)
    )
    return Odometry(time_s, speed, np.radians(turn_rate), sigma_speed, np.radians(sigma_turn_rate))


def _read_bag(path: Path, topic: str | None) -> Odometry:
    """The forward speed and the turn about z, of the named topic or of the only odometry."""
    with Bag(path) as bag:
        every = bag.topics("Odometry", *_TWISTS)
        found = (
            [each for each in every if each == topic] if topic else bag.topics("Odometry") or every
        )
        if len(found) != 1:
            cause = f"its topics of odometry are: {', '.join(every) or 'none'}."
            raise PilotfixError(path, cause, f"Name one, as in {path.name}#/odom")
        rows = []
        for recorded_s, message in bag.messages(found):
            twist = getattr(message.twist, "twist", message.twist)
            variances = getattr(message.twist, "covariance", np.zeros(36))[[0, 35]]
            rows.append([stamp_s(message, recorded_s), twist.linear.x, twist.angular.z, *variances])
    for note in bag.notes:
        logging.getLogger("pilotfix").warning("%s: %s", path, note)
    table = np.array(rows)
    table = table[np.isfinite(table[:, :3]).all(axis=1)]
    if not len(table):
        raise PilotfixError(path, f"{found[0]} holds no finite speed.", "Name another topic.")
    time_s, speed, turn_rate, *variances = table[np.unique(table[:, 0], return_index=True)[1]].T
    # Drivers that know no variance write zero or −1.
    sigmas = (np.sqrt(np.where((each > 0) & (each < np.inf), each, np.nan)) for each in variances)
    return Odometry(time_s, speed, turn_rate, next(sigmas), next(sigmas), time_of_day=True)
