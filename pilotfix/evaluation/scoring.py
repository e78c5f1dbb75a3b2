"""How far a result folder's track and clocks are from the truth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.files.tables.table import Columns, Table
from pilotfix.session import Session

PERCENTILES = (50, 67, 80, 90)
SETTLE_S = 3.0  # left out of the figures at the start of each user's truth
NODE_SETTLE_S = 1.0  # and after a node's offset is first known

_SAME_PILOT_S = 5e-3  # a fix this near to a truth row's time belongs to it


@dataclass(frozen=True)
class Errors:
    """One user's or node's estimates minus the truth, at the times that the truth covers."""

    time_s: Floats  # (rows,)
    settled: Booleans  # (rows,): counts toward the figures
    error: Floats  # (rows, 2) in metres along x and y, or (rows, 1) in nanoseconds
    sigma: Floats  # as `error`: what the estimate claimed, or NaN

    @property
    def size(self) -> Floats:
        """The length of each error, shape (rows,)."""
        return np.asarray(np.linalg.norm(self.error, axis=1))


@dataclass(frozen=True)
class Score:
    """Errors by name, and figures pooled over everyone. A figure with no data is NaN."""

    positions: dict[str, Errors]
    user_clocks: dict[str, Errors]
    node_clocks: dict[str, Errors]
    coverage: float  # the share of the settled truth that has a fix
    settle_s: float

    @property
    def position_errors_m(self) -> Floats:
        """Every settled horizontal error."""
        return _settled_sizes(self.positions)

    def figures(self) -> dict[str, float]:
        distances = self.position_errors_m
        ratios = np.concatenate(
            [np.empty((0, 2)), *((e.error / e.sigma)[e.settled] for e in self.positions.values())]
        )
        ratios = ratios[np.isfinite(ratios).all(axis=1)]
        return {
            "coverage": self.coverage,
            "position_rmse_m": rms(distances),
            **{f"position_p{p}_m": percentile(distances, p) for p in PERCENTILES},
            "position_max_m": percentile(distances, 100),
            "inside_3_sigma": _mean((abs(ratios) < 3).all(axis=1)),
            "error_over_sigma": rms(ratios),
            "user_clock_rmse_ns": rms(_settled_sizes(self.user_clocks)),
            "node_clock_rmse_ns": rms(_settled_sizes(self.node_clocks)),
        }


def rms(values: Floats) -> float:
    return math.sqrt(_mean(np.square(values)))


def percentile(values: Floats, percent: float) -> float:
    return float(np.percentile(values, percent)) if values.size else math.nan


def find_truth(folder: Path, session: Session) -> Path | None:
    """truth.csv in the result folder, or else beside the session file."""
    folders = [folder] if session.path is None else [folder, session.path.parent]
    return next((path for f in folders if (path := f / "truth.csv").is_file()), None)


def score(folder: Path, truth: Path, session: Session, settle_s: float = SETTLE_S) -> Score:
    """Compare `folder`'s track.csv with `truth`, and clocks.csv with truth-clocks.csv beside it.

    Beacons are left out of the position figures, since their place is given.
    """
    period_s = session.waveform.period_s if session.waveform else None
    true = _read(truth, "user", ("x_m", "y_m"), ("clock_offset_ns",), complete=True)
    extras = ("sigma_x_m", "sigma_y_m", "clock_offset_ns", "sigma_clock_ns")
    track = _read(folder / "track.csv", "user", ("x_m", "y_m"), extras)
    positions, user_clocks, covered = {}, {}, []
    for user, known in true.items():
        fixes = track.get(user, np.empty((0, 7)))
        fixes = fixes[_covered(fixes[:, 0], known[:, 0]) & np.isfinite(fixes[:, 1:3]).all(axis=1)]
        time_s, start_s = fixes[:, 0], known[0, 0] + settle_s - _SAME_PILOT_S
        error = fixes[:, [1, 2, 5]] - _at(time_s, known)
        if user not in session.users or session.users[user].position_m is None:
            positions[user] = Errors(time_s, time_s > start_s, error[:, :2], fixes[:, 3:5])
            wanted_s = known[known[:, 0] > start_s, 0]
            covered.append(_has_fix(wanted_s, time_s, period_s))
        if (timed := np.isfinite(error[:, 2])).any():
            offset_ns = _wrapped(error[timed, 2:], period_s)
            user_clocks[user] = Errors(
                time_s[timed], time_s[timed] > start_s, offset_ns, fixes[timed, 6:]
            )
    start_s = min((known[0, 0] for known in true.values()), default=0.0) + settle_s - _SAME_PILOT_S
    node_clocks = dict(_node_errors(folder, truth, start_s, period_s))
    coverage = _mean(np.concatenate([[], *covered]))
    return Score(positions, user_clocks, node_clocks, coverage, settle_s)


def _node_errors(
    folder: Path, truth: Path, start_s: float, period_s: float | None
) -> Iterator[tuple[str, Errors]]:
    paths = folder / "clocks.csv", truth.with_name("truth-clocks.csv")
    if not all(path.is_file() for path in paths):
        return
    true = _read(paths[1], "node", ("offset_ns",), complete=True)
    for node, rows in _read(paths[0], "node", ("offset_ns",), ("sigma_ns",)).items():
        # The reference node's offset is zero by definition, and would flatter the figure.
        if node in true and (rows[:, 1:] != 0).any():
            settled_s = max(start_s, rows[0, 0] + NODE_SETTLE_S)
            rows = rows[_covered(rows[:, 0], true[node][:, 0])]
            error = _wrapped(rows[:, 1:2] - _at(rows[:, 0], true[node]), period_s)
            yield node, Errors(rows[:, 0], rows[:, 0] > settled_s, error, rows[:, 2:])


def _read(
    path: Path, key: str, needed: Sequence[str], extra: Sequence[str] = (), complete: bool = False
) -> dict[str, Floats]:
    """For each name, rows of time_s and the other columns, in order of time."""
    table = Table(path, ("time_s", key, *needed), extra, may_be_cut=not complete)
    names = ("time_s", *needed, *extra)
    parts: dict[str, list[Floats]] = {}
    for chunk in table.chunks(names, [key]):
        if complete:
            table.require_finite(chunk, "time_s", *needed)
        for name, rows in rows_by_name(chunk, key, names):
            parts.setdefault(name, []).append(rows)
    joined = {name: np.concatenate(blocks) for name, blocks in parts.items()}
    return {name: rows[np.argsort(rows[:, 0], kind="stable")] for name, rows in joined.items()}


def rows_by_name(chunk: Columns, key: str, names: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    """For each text in column `key`, its rows of these columns, shape (rows, names)."""
    rows = np.column_stack([chunk[name] for name in names])
    for name in np.unique(chunk[key]):
        yield str(name), rows[chunk[key] == name]


def _gaps(time_s: Floats, others_s: Floats) -> Floats:
    """From each time to the nearest of the others, which are in order."""
    edges = np.concatenate([[-np.inf], others_s, [np.inf]])
    after = np.searchsorted(others_s, time_s) + 1
    return np.asarray(np.minimum(time_s - edges[after - 1], edges[after] - time_s))


def _usual_step(time_s: Floats) -> float:
    return float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0


def _covered(time_s: Floats, truth_s: Floats) -> Booleans:
    """Which times the truth speaks of: not beyond its ends, and not in a hole in it."""
    within = (time_s > truth_s[0] - _SAME_PILOT_S) & (time_s < truth_s[-1] + _SAME_PILOT_S)
    return np.asarray(within & (_gaps(time_s, truth_s) <= _usual_step(truth_s) + _SAME_PILOT_S))


def _has_fix(truth_s: Floats, fixes_s: Floats, period_s: float | None) -> Booleans:
    """Which truth rows have a fix. The truth may be logged faster than pilots are sent."""
    return _gaps(truth_s, fixes_s) <= 0.51 * (period_s or _usual_step(fixes_s)) + 1e-6


def _at(time_s: Floats, known: Floats) -> Floats:
    """The truth's columns after time_s, along straight lines between its rows."""
    return np.column_stack([np.interp(time_s, known[:, 0], column) for column in known.T[1:]])


def _wrapped(offset_ns: Floats, period_s: float | None) -> Floats:
    if period_s is None:
        return offset_ns
    return offset_ns - 1e9 * period_s * np.round(offset_ns / (1e9 * period_s))


def _settled_sizes(errors: dict[str, Errors]) -> Floats:
    return np.concatenate([np.empty(0), *(e.size[e.settled] for e in errors.values())])


def _mean(values: Floats | Booleans) -> float:
    return float(np.mean(values)) if values.size else math.nan
