"""How far a result folder's track, clocks and poses are from the truth (docs/scoring.md)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.alignment import Alignment, NoMatch, Pair, align
from pilotfix.evaluation.mismatch import doubts, height_doubts
from pilotfix.evaluation.result_files import (
    host_lag_s,
    pose_change,
    read_by_name,
    read_poses,
    track_file,
)
from pilotfix.evaluation.trajectory import (
    SAME_PILOT_S,
    Trajectory,
    interpolate,
    nearest,
    usual_step,
)
from pilotfix.evaluation.truth import Matching, Reading, read_truth
from pilotfix.files import logs
from pilotfix.session import Session
from pilotfix.session.sections.site import SiteSettings

PERCENTILES = (50, 67, 80, 90)
SETTLE_S = 3.0  # left out of the figures at the start of each user's truth
NODE_SETTLE_S = 1.0  # and after a node's offset is first known

# A track's columns after time_s, x_m and y_m.
_EXTRAS = ("z_m", "clock_offset_ns", "sigma_x_m", "sigma_y_m", "sigma_z_m", "sigma_clock_ns")
_AS_IT_IS = Matching()


@dataclass(frozen=True)
class Errors:
    """One user's or node's estimates minus the truth, at the times that the truth covers."""

    time_s: Floats  # (rows,)
    settled: Booleans  # (rows,): counts toward the figures
    error: Floats  # (rows, 2) in metres along x and y, or (rows, 1) in metres or ns
    sigma: Floats  # as `error`: what the estimate claimed, or NaN

    @property
    def size(self) -> Floats:
        """The length of each error, shape (rows,)."""
        return np.asarray(np.linalg.norm(self.error, axis=1))


@dataclass(frozen=True)
class Score:
    """Errors by name, and figures pooled over everyone. A figure with no data is NaN."""

    positions: dict[str, Errors]
    heights: dict[str, Errors]  # at the same times; NaN where z is not known
    user_clocks: dict[str, Errors]
    covered: dict[str, Booleans]  # which of the truth's settled rows have a fix
    settle_s: float
    truth: dict[str, Trajectory]  # on the result's clock and in its frame
    alignment: Alignment
    node_clocks: dict[str, Errors] = field(default_factory=dict)
    poses: dict[str, Floats] = field(default_factory=dict)  # errors, in the columns of POSE
    source: Path = Path()  # of the truth
    reading: Reading = field(default_factory=Reading)
    pairs: Sequence[Pair] = ()  # each moving user's track, and its truth before the alignment
    doubts: tuple[str, ...] = ()  # why the figures may not be the track's errors

    @property
    def coverage(self) -> float:
        return _mean(np.concatenate([[], *self.covered.values()]))

    def of(self, user: str) -> "Score":
        """As if there were no other user."""
        parts = ("positions", "heights", "user_clocks", "covered")
        own: dict[str, Any] = {
            part: {user: every[user]} if user in (every := getattr(self, part)) else {}
            for part in parts
        }
        return replace(self, **own)

    @property
    def position_errors_m(self) -> Floats:
        """Every settled horizontal error."""
        return _settled_sizes(self.positions)

    def figures(self) -> dict[str, float]:
        distances = self.position_errors_m
        ratios, height_ratios = _over_sigma(self.positions, 2), _over_sigma(self.heights, 1)
        heights = _settled_sizes(self.heights)
        poses = np.reshape(list(self.poses.values()), (-1, 6))
        return {
            "coverage": self.coverage,
            "position_rmse_m": rms(distances),
            **{f"position_p{p}_m": percentile(distances, p) for p in PERCENTILES},
            "position_max_m": percentile(distances, 100),
            "height_rmse_m": rms(heights[np.isfinite(heights)]),
            "position_3d_rmse_m": rms(np.hypot(distances, heights)[np.isfinite(heights)]),
            "inside_3_sigma": _mean(abs(ratios).max(axis=1) < 3),
            "error_over_sigma": rms(ratios),
            "user_clock_rmse_ns": rms(_settled_sizes(self.user_clocks)),
            "node_clock_rmse_ns": rms(_settled_sizes(self.node_clocks)),
            "node_position_rmse_m": rms(np.linalg.norm(poses[:, :3], axis=1)),
            "node_yaw_rmse_deg": rms(poses[:, 3]),
            "height_inside_3_sigma": _mean(abs(height_ratios.ravel()) < 3),
            "height_error_over_sigma": rms(height_ratios),
        }


def rms(values: Floats) -> float:
    return math.sqrt(_mean(np.square(values)))


def percentile(values: Floats, percent: float) -> float:
    return float(np.percentile(values, percent)) if values.size else math.nan


def usable_score(
    result: Path, truth: Path, session: Session | None, matching: Matching = _AS_IT_IS
) -> Score:
    """As `score`, but a short run counts from its start, and one with no figure is refused.

    It also looks for what would make the figures wrong.
    """
    found = score(result, truth, session, matching)
    if not found.position_errors_m.size and matching.settle_s is None:
        found = score(result, truth, session, replace(matching, settle_s=0))
    found = replace(found, doubts=tuple(_doubts(found)))
    if found.position_errors_m.size:
        return found
    tracks = read_tracks(track_file(result))
    if not (users := [user for user in found.positions if user in tracks]):
        cause = "no user of the truth was located."
        raise PilotfixError(result, cause, "See its events.csv, and check the truth's users.")
    spans = [
        f"{time_s[0]:,.1f} to {time_s[-1]:,.1f} s"
        for time_s in (found.truth[users[0]].time_s + found.alignment.lag_s, tracks[users[0]][:, 0])
    ]
    cause = f"no row belongs to a fix: it runs from {spans[0]}, and the track from {spans[1]}."
    cure = " ".join(["If its clock is another, add --align time or give --lag-s.", *found.doubts])
    raise PilotfixError(
        truth, cause, "Lower --settle-s." if found.positions[users[0]].time_s.size else cure
    )


def _doubts(found: Score) -> Iterator[str]:
    def settled(errors: dict[str, Errors], part: str) -> Floats:
        return np.concatenate([getattr(each, part)[each.settled] for each in errors.values()])

    if not found.pairs:
        return
    sigmas_m = np.linalg.norm(settled(found.positions, "sigma"), axis=1)
    level = [*doubts(found.pairs, found.alignment, found.reading, percentile(sigmas_m, 50))]
    yield from level
    for user, each in found.heights.items() if not level else ():
        kept = each.settled & np.isfinite(each.error[:, 0])
        true_m = found.truth[user].at(each.time_s[kept])[:, 2]
        if note := next(height_doubts(each.error[kept, 0], true_m, each.sigma[kept, 0]), None):
            yield note
            return


def score(
    result: Path, truth: Path, session: Session | None, matching: Matching = _AS_IT_IS
) -> Score:
    """Compare a result folder, or one track file, with `truth`.

    truth-clocks.csv and truth-nodes.csv are used if they lie beside it. Beacons are left out of
    the position figures, since their place is given.
    """
    tracks, folder = read_tracks(track_file(result)), track_file(result).parent
    settle_s = SETTLE_S if matching.settle_s is None else matching.settle_s
    users = list(session.users if session else tracks)
    site = session.site if session else SiteSettings()
    true, reading = read_truth(truth, users, _beacons(session), site, matching)
    pairs = [_pair(tracks[u], true[u]) for u in true if u in tracks and u not in _beacons(session)]
    alignment = _alignment(folder, truth, tracks, true, pairs, session, matching)
    alignment = replace(alignment, notes=(*reading.notes, *alignment.notes))
    true = {user: alignment.apply(path) for user, path in true.items()}
    if alignment.lag_s and tracks:
        true = _during(true, tracks, settle_s)
    if "time" in matching.align:  # a millisecond of lag is 20 ns of a crystal's drift
        true = {u: replace(t, clock_offset_ns=t.clock_offset_ns * np.nan) for u, t in true.items()}
    found = compare(tracks, true, session, settle_s, alignment)
    found = replace(found, source=truth, reading=reading, pairs=pairs)
    if not alignment.lag_s:
        start_s = min((path.time_s[0] for path in true.values()), default=0.0) + settle_s
        clocks = _node_errors(folder, truth, start_s - SAME_PILOT_S, _period_s(session))
        found = replace(found, node_clocks=dict(clocks))
    if "frame" not in matching.align:
        found = replace(found, poses=_pose_errors(folder, truth))
    return found


def read_tracks(path: Path) -> dict[str, Floats]:
    """For each user, rows of time_s, x_m, y_m, z_m, the clock's offset, and the four sigmas."""
    return read_by_name(path, "user", ("x_m", "y_m"), _EXTRAS)


def compare(
    tracks: dict[str, Floats],
    true: dict[str, Trajectory],
    session: Session | None,
    settle_s: float,
    alignment: Alignment,
) -> Score:
    """Score tracks against a truth that is already on their clock and in their frame."""
    period_s, beacons = _period_s(session), _beacons(session)
    positions, heights, user_clocks, covered = {}, {}, {}, {}
    for user, path in true.items():
        fixes = tracks.get(user, np.empty((0, 3 + len(_EXTRAS))))
        known = np.column_stack([path.position_m, path.clock_offset_ns])
        error = fixes[:, 1:5] - path.at(fixes[:, 0], known)
        kept = np.isfinite(error[:, 0])
        time_s, error, sigma = fixes[kept, 0], error[kept], fixes[kept, 5:]
        start_s = path.time_s[0] + settle_s - SAME_PILOT_S
        settled = time_s > start_s
        if user not in beacons:
            positions[user] = Errors(time_s, settled, error[:, :2], sigma[:, :2])
            heights[user] = Errors(time_s, settled, error[:, 2:3], sigma[:, 2:3])
            wanted = (path.time_s > start_s) & np.isfinite(path.position_m[:, 0])
            covered[user] = _has_fix(path.time_s[wanted], fixes[:, 0], period_s)
        if (timed := np.isfinite(error[:, 3])).any():
            offset_ns = _wrapped(error[timed, 3:], period_s)
            user_clocks[user] = Errors(time_s[timed], settled[timed], offset_ns, sigma[timed, 3:])
    return Score(positions, heights, user_clocks, covered, settle_s, true, alignment)


def _pair(rows: Floats, truth: Trajectory) -> Pair:
    """A track once it has settled, and its truth."""
    settled = rows[:, 0] >= min(rows[0, 0] + SETTLE_S, np.median(rows[:, 0]))
    return Trajectory(rows[:, 0], rows[:, 1:4], rows[:, 4]).rows(settled), truth


def _alignment(
    folder: Path,
    truth: Path,
    tracks: dict[str, Floats],
    true: dict[str, Trajectory],
    pairs: Sequence[Pair],
    session: Session | None,
    matching: Matching,
) -> Alignment:
    given = Alignment(matching.lag_s or 0.0, lever_arm_m=np.array(matching.lever_arm_m, float))
    shared = [user for user in true if user in tracks]

    def overlaps(lag_s: float) -> bool:
        ends = ((tracks[u][[0, -1], 0] + lag_s, true[u].time_s[[0, -1]]) for u in shared)
        return any(a[0] <= b[1] + SAME_PILOT_S and b[0] <= a[1] + SAME_PILOT_S for a, b in ends)

    if shared and matching.lag_s is None and "time" not in matching.align and not overlaps(0):
        lag_s = host_lag_s(folder, session)
        if lag_s is not None and overlaps(lag_s):
            note = "The truth was matched by the time of day on the reference node's computer."
            given = replace(given, lag_s=lag_s, notes=(note,))
    if not (matching.align and pairs):
        return given
    try:
        found = align(pairs, given, matching.align)
    except NoMatch:
        if "time" not in matching.align:
            cause, cure = "this does not cover the track's time.", "Add time to --align."
        else:
            cause = "at no lag does this follow the track's motion."
            more = "Check its unit and its user" if "frame" in matching.align else "Align frame too"
            cure = f"{more}. If the user stands still, give --lag-s."
        raise PilotfixError(truth, cause, cure) from None
    return replace(found, notes=(*given.notes, *found.notes))


def _during(
    true: dict[str, Trajectory], tracks: dict[str, Floats], margin_s: float
) -> dict[str, Trajectory]:
    """Another instrument may have run for much longer, and that is no fault of the track."""
    first_s = min(rows[0, 0] for rows in tracks.values())
    last_s = max(rows[-1, 0] for rows in tracks.values())
    cut = {}
    for user, path in true.items():
        start_s = first_s - path.step_s if path.time_s[0] < first_s - margin_s else -np.inf
        stop_s = last_s + path.step_s if path.time_s[-1] > last_s + margin_s else np.inf
        kept = (path.time_s >= start_s) & (path.time_s <= stop_s)
        cut[user] = path.rows(kept) if kept.any() else path
    return cut


def _node_errors(
    folder: Path, truth: Path, start_s: float, period_s: float | None
) -> Iterator[tuple[str, Errors]]:
    if not (true := read_by_name(truth.with_name("truth-clocks.csv"), "node", ("offset_ns",))):
        return
    clocks = read_by_name(folder / logs.CLOCKS.name, "node", ("offset_ns",), ("sigma_ns",))
    for node, rows in clocks.items():
        # The reference node's offset is zero by definition, and would flatter the figure.
        if node in true and (rows[:, 1:] != 0).any():
            settled_s = max(start_s, rows[0, 0] + NODE_SETTLE_S)
            known_s, known = true[node][:, 0], true[node][:, 1:]
            error = rows[:, 1:2] - interpolate(rows[:, 0], known_s, known, usual_step(known_s))
            kept = np.isfinite(error[:, 0])
            time_s, error = rows[kept, 0], _wrapped(error[kept], period_s)
            yield node, Errors(time_s, time_s > settled_s, error, rows[kept, 2:])


def _pose_errors(folder: Path, truth: Path) -> dict[str, Floats]:
    true = read_poses(truth.with_name("truth-nodes.csv"))
    poses = read_poses(folder / logs.NODES.name) if true else {}
    return {
        node: pose_change(pose[0], true[node][0]) for node, pose in poses.items() if node in true
    }


def _beacons(session: Session | None) -> list[str]:
    return [name for name, user in session.users.items() if user.position_m] if session else []


def _period_s(session: Session | None) -> float | None:
    return session.waveform.period_s if session and session.waveform else None


def _has_fix(truth_s: Floats, fixes_s: Floats, period_s: float | None) -> Booleans:
    """Which truth rows have a fix. The truth may be logged faster than pilots are sent."""
    if not len(fixes_s):
        return np.zeros(len(truth_s), bool)
    away_s = abs(truth_s - fixes_s[nearest(truth_s, fixes_s)])
    return np.asarray(away_s <= 0.51 * (period_s or usual_step(fixes_s)) + 1e-6)


def _wrapped(offset_ns: Floats, period_s: float | None) -> Floats:
    if period_s is None:
        return offset_ns
    return offset_ns - 1e9 * period_s * np.round(offset_ns / (1e9 * period_s))


def _over_sigma(errors: dict[str, Errors], axes: int) -> Floats:
    """Shape (settled fixes that state a sigma, axes). A height that was given has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each = [(e.error / e.sigma)[e.settled] for e in errors.values()]
    ratios = np.concatenate([np.empty((0, axes)), *each])
    return np.asarray(ratios[np.isfinite(ratios).all(axis=1)])


def _settled_sizes(errors: dict[str, Errors]) -> Floats:
    return np.concatenate([np.empty(0), *(e.size[e.settled] for e in errors.values())])


def _mean(values: Floats | Booleans) -> float:
    return float(np.mean(values)) if values.size else math.nan
