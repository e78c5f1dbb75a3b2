"""The errors of one case on one route: a table for each kind of thing that was estimated."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Errors are estimate minus truth. docs/campaigns.md explains each column.
KINDS = {
    "position": (
        *("position_m", "x_m", "y_m", "z_m", "sigma_x_m", "sigma_y_m", "sigma_z_m"),
        *("true_x_m", "true_y_m"),
    ),
    "user_clock": ("user_clock_ns", "sigma_user_clock_ns"),
    "node_clock": ("node_clock_ns", "sigma_node_clock_ns"),
    "link": ("azimuth_deg", "toa_ns", "rice_db", "sinr_db"),
    "pose": ("node_position_m", "node_yaw_deg"),
}
KIND_OF = {column: kind for kind, columns in KINDS.items() for column in columns}
COVERAGE = "coverage"  # beside the tables: the share of the scored pilots that have a fix

Rows = Mapping[str, ArrayLike]  # columns by name
Table = NDArray[np.void]  # the columns of its kind, after user, node, time_s and scored
RouteErrors = dict[str, Table]  # by kind


def table(kind: str, parts: Iterable[Rows]) -> Table:
    """Joins the rows of several users or nodes. A single value stands for a whole column."""
    absent: dict[str, ArrayLike] = {"user": "", "node": "", "time_s": np.nan, "scored": True}
    types = dict.fromkeys(KINDS[kind], "f4")
    types = {"user": "U", "node": "U", "time_s": "f8", "scored": "?"} | types
    columns = [[np.empty(0, dtype)] for dtype in types.values()]
    for part in parts:
        given = (np.atleast_1d({**absent, **part}[name]).astype(t) for name, t in types.items())
        for column, values in zip(columns, np.broadcast_arrays(*given), strict=True):
            column.append(values)
    joined = [np.concatenate(column) for column in columns]
    return np.asarray(
        np.rec.fromarrays(joined, [(n, c.dtype) for n, c in zip(types, joined, strict=True)])
    )


def save_errors(path: Path, errors: RouteErrors, coverage: float) -> None:
    share = np.array([(coverage, True)], [(COVERAGE, "f4"), ("scored", "?")])
    np.savez_compressed(path, allow_pickle=False, **errors, **{COVERAGE: share})


def load_errors(path: Path) -> RouteErrors:
    with np.load(path) as file:
        return dict(file)
