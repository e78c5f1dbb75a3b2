"""A table of wheel odometry (docs/files.md, "Odometry")."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.files.tables.table import Table

_VALUES = ("time_s", "speed_m_s", "turn_rate_deg_s")
_SIGMAS = ("sigma_speed_m_s", "sigma_turn_rate_deg_s")


@dataclass(frozen=True)
class Odometry:
    """Columns of shape (rows,), in order of time. A sigma that was not given is NaN."""

    time_s: Floats  # on the log's time
    speed_m_s: Floats  # negative in reverse
    turn_rate: Floats  # rad/s, counter-clockwise
    sigma_speed_m_s: Floats
    sigma_turn_rate: Floats


def read_odometry(path: Path) -> Odometry:
    """Rows may come in any order. Of rows with one time, the first is taken."""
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
