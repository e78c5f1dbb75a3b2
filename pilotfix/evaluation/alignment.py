"""The lag, frame and lever arm that bring a truth onto a track, by least squares:

    track(t) ≈ R · (truth(t + lag) + B(t + lag) · lever) + shift,    B: the body's attitude.

For one lag, R and the shift have a closed form (Kabsch). Its sums are cross-correlations, so
FFTs give the misfit at every lag at once, and the best few are then refined.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.trajectory import Trajectory, about_z

Pair = tuple[Trajectory, Trajectory]  # one user's track and truth

_FINEST_GRID_S = 0.05
_MAX_LAGS = 200_000
_CANDIDATES = 8
_MAX_FIXES = 20_000  # for each user; more would change nothing but the time taken
_LEAST_OVERLAP = 0.15  # of the longest that any lag gives
_RESOLUTION_M2 = 1e-8  # of a track's file


class NoMatch(Exception):
    """The truth and the track do not show the same motion."""


@dataclass(frozen=True)
class Alignment:
    """From the truth's clock and frame to the result's."""

    lag_s: float = 0.0  # the truth's time minus the result's
    rotation: Floats = field(default_factory=lambda: np.eye(3))
    shift_m: Floats = field(default_factory=lambda: np.zeros(3))
    lever_arm_m: Floats = field(default_factory=lambda: np.zeros(3))
    estimated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def rotation_deg(self) -> list[float]:
        """Yaw, pitch and roll."""
        r = self.rotation
        pitch = math.atan2(-r[2, 0], math.hypot(r[0, 0], r[1, 0]))
        if abs(r[2, 0]) > 1 - 1e-12:  # yaw and roll are then one turn
            return [math.degrees(math.atan2(-r[0, 1], r[1, 1])), math.degrees(pitch), 0.0]
        angles = math.atan2(r[1, 0], r[0, 0]), pitch, math.atan2(r[2, 1], r[2, 2])
        return [math.degrees(angle) + 0.0 for angle in angles]

    def apply(self, truth: Trajectory) -> Trajectory:
        place = truth.with_lever_arm(self.lever_arm_m).position_m
        moved = _flattened(place) @ self.rotation.T + self.shift_m
        moved[np.isnan(place[:, 2]), 2] = np.nan
        return replace(truth, time_s=truth.time_s - self.lag_s, position_m=moved, attitude=None)


@dataclass(frozen=True)
class _Fit:
    alignment: Alignment
    misfit_m2: float = math.inf  # the mean square
    track_m2: float = 0.0  # the mean squares about the centres
    truth_m2: float = 0.0
    fixes: int = 0

    @property
    def merit(self) -> float:
        return float(_merit(self.fixes, self.track_m2, self.misfit_m2)) if self.fixes else -math.inf


def align(pairs: Sequence[Pair], given: Alignment, wanted: Sequence[str]) -> Alignment:
    """Estimate those of "time", "frame" and "lever" that are wanted, and keep the rest."""
    given = replace(given, estimated=tuple(wanted))
    pairs = _comparable(pairs, given)
    rivals = []
    if "time" in wanted:
        lags_s, step_s = _likely_lags(pairs, "frame" in wanted)
        rivals = [_refined(pairs, replace(given, lag_s=lag_s), step_s) for lag_s in lags_s]
        best = max(rivals, key=lambda fit: fit.merit, default=_Fit(given))
        if best.misfit_m2 > best.track_m2 / 2:
            raise NoMatch
        lag_s = best.alignment.lag_s
        rivals = [fit for fit in rivals if abs(fit.alignment.lag_s - lag_s) > 4 * step_s]
        rivals += [_fit(pairs, replace(given, lag_s=lag_s + side)) for side in (-1.0, 1.0)]
    elif not (best := _fit(pairs, given)).fixes:
        raise NoMatch
    found = best.alignment
    lever_arm_m = given.lever_arm_m + (found.lever_arm_m if "lever" in wanted else 0)
    return replace(found, lever_arm_m=lever_arm_m, notes=_doubts(best, rivals))


def _comparable(pairs: Sequence[Pair], given: Alignment) -> list[Pair]:
    """With the given lever arm. Heights count only where a frame needs them and all are known."""
    known = (each.position_m[np.isfinite(each.position_m[:, 0])] for pair in pairs for each in pair)
    heights = given.estimated != ("time",) and all(np.isfinite(each).all() for each in known)

    def levelled(path: Trajectory) -> Trajectory:
        return replace(path, position_m=_flattened(path.position_m) * [1, 1, heights])

    return [
        (levelled(track), levelled(truth.with_lever_arm(given.lever_arm_m)))
        for track, truth in pairs
    ]


def _flattened(place: Floats) -> Floats:
    return np.column_stack([place[:, :2], np.nan_to_num(place[:, 2])])


def _merit(count: Floats | int, track_m2: Floats | float, misfit_m2: Floats | float) -> Floats:
    """As Fisher's z for a correlation: a short stretch must fit far better than a long one."""
    ratio = (track_m2 + _RESOLUTION_M2) / (misfit_m2 + _RESOLUTION_M2)
    return np.asarray(np.sqrt(count) * np.log(ratio))


def _likely_lags(pairs: Sequence[Pair], free_frame: bool) -> tuple[list[float], float]:
    """The peaks of the merit over a grid of lags, and the grid's step."""
    from scipy.signal import fftconvolve, find_peaks

    starts = [min(pair[side].time_s[0] for pair in pairs) for side in (0, 1)]
    spans = [max(pair[side].time_s[-1] for pair in pairs) - starts[side] for side in (0, 1)]
    step_s = max(_FINEST_GRID_S, sum(spans) / _MAX_LAGS)
    centres = [np.nanmean(pairs[0][side * free_frame].position_m, axis=0) for side in (0, 1)]

    def moments(path: Trajectory, side: int) -> Floats:
        """1, x, y, z and the squared length on the grid, or zeros in a gap: (steps, 5)."""
        place = path.at(starts[side] + step_s * np.arange(spans[side] // step_s + 1))
        place -= centres[side]
        return np.nan_to_num(np.column_stack([1 + 0 * place[:, 0], place, (place**2).sum(axis=1)]))

    each = [
        fftconvolve(moments(track, 0)[::-1, :, None], moments(truth, 1)[:, None, :], axes=0)
        for track, truth in pairs
    ]
    sums = np.sum(each, axis=0)  # (lags, track's moments, truth's)
    count = sums[:, 0, 0]
    usable = count > max(3, _LEAST_OVERLAP * count.max())
    means = sums[usable] / count[usable, None, None]
    track_mean, truth_mean, products = means[:, 1:4, 0], means[:, 0, 1:4], means[:, 1:4, 1:4]
    track_m2 = means[:, 4, 0] - (track_mean**2).sum(axis=1)
    if free_frame:
        covariance = products - track_mean[:, :, None] * truth_mean[:, None, :]
        shared = np.linalg.svd(covariance, compute_uv=False).sum(axis=1)
        misfit_m2 = track_m2 + means[:, 0, 4] - (truth_mean**2).sum(axis=1) - 2 * shared
    else:
        misfit_m2 = means[:, 4, 0] + means[:, 0, 4] - 2 * np.trace(products, axis1=1, axis2=2)
    merit = np.full(len(count), -np.inf)
    merit[usable] = _merit(count[usable], track_m2.clip(min=0), misfit_m2.clip(min=0))
    peaks = find_peaks(merit, distance=4)[0]
    peaks = peaks[np.argsort(-merit[peaks])][:_CANDIDATES]
    return (starts[1] - starts[0] + step_s * (peaks - spans[0] // step_s)).tolist(), step_s


def _refined(pairs: Sequence[Pair], start: Alignment, step_s: float) -> _Fit:
    from scipy.optimize import minimize_scalar

    # A lever arm along the way looks like a lag on the grid, which knows of none.
    reach_s = max(2 * step_s, 1.0 if "lever" in start.estimated else 0.0)
    steady = []  # the fixes that stay within the truth, so that the misfit is smooth
    for track, truth in pairs:
        ends = [truth.at(track.time_s + start.lag_s + side * reach_s)[:, 0] for side in (-1, 1)]
        steady.append((track.rows(np.isfinite(ends[0] + ends[1])), truth))

    def misfit(change_s: float) -> float:
        return min(1e30, _fit(steady, replace(start, lag_s=start.lag_s + change_s)).misfit_m2)

    found = minimize_scalar(misfit, bounds=(-reach_s, reach_s), options={"xatol": 1e-5})
    return _fit(pairs, replace(start, lag_s=start.lag_s + float(found.x)))


def _fit(pairs: Sequence[Pair], given: Alignment) -> _Fit:
    """The best frame and lever arm at one lag."""
    free_frame, free_lever = ("frame" in given.estimated), ("lever" in given.estimated)
    blocks = []
    for track, truth in pairs:
        some = slice(None, None, len(track.time_s) // _MAX_FIXES + 1)
        time_s = track.time_s[some] + given.lag_s
        axes = [truth.at(time_s, truth.body_axes.reshape(-1, 9))] if free_lever else []
        blocks.append(np.hstack([track.position_m[some], truth.at(time_s), *axes]))
    rows = np.vstack(blocks)
    if len(rows := rows[np.isfinite(rows).all(axis=1)]) < 3:
        return _Fit(given)
    centre = rows.mean(axis=0)
    track_m2, truth_m2 = rows[:, :6].var(axis=0).reshape(2, 3).sum(axis=1)
    rows = rows - centre * free_frame
    track_m, truth_m, rotation, lever_m = rows[:, :3], rows[:, 3:6], np.eye(3), np.zeros(3)
    axes_m = rows[:, 6:].reshape(-1, 3)
    # What the turns leave open, such as the height of an arm that only yaws, stays zero.
    solver = np.linalg.pinv(axes_m, rtol=0.02) if free_lever else None
    antenna_m = truth_m
    for _ in range(30 if free_lever and free_frame else 1):
        if free_frame:
            rotation = _rotation(track_m, antenna_m)
        if solver is not None:
            lever_m = solver @ (track_m @ rotation - truth_m).ravel()
            antenna_m = truth_m + (axes_m @ lever_m).reshape(-1, 3)
    middle_m = centre[3:6] + (centre[6:].reshape(3, 3) @ lever_m if free_lever else 0)
    shift_m = (centre[:3] - rotation @ middle_m) * free_frame
    found = replace(given, rotation=rotation, shift_m=shift_m, lever_arm_m=lever_m)
    return _Fit(found, _misfit(track_m, antenna_m, rotation), track_m2, truth_m2, len(rows))


def _rotation(track_m: Floats, truth_m: Floats) -> Floats:
    """About z alone, unless a tilt halves the misfit: a tilt could hide the track's own errors."""
    covariance = track_m.T @ truth_m
    yaw = np.arctan2(covariance[1, 0] - covariance[0, 1], covariance[0, 0] + covariance[1, 1])
    left, _, right = np.linalg.svd(covariance)
    upright, free = about_z(yaw), left * [1, 1, np.linalg.det(left @ right)] @ right
    level_m2, tilted_m2 = (_misfit(track_m, truth_m, each) for each in (upright, free))
    return np.asarray(free if 2 * tilted_m2 + _RESOLUTION_M2 < level_m2 else upright)


def _misfit(track_m: Floats, truth_m: Floats, rotation: Floats) -> float:
    return float(((track_m - truth_m @ rotation.T) ** 2).sum(axis=1).mean())


def _doubts(best: _Fit, rivals: Sequence[_Fit]) -> tuple[str, ...]:
    found, notes = best.alignment, []
    rival = max(rivals, key=lambda fit: fit.merit, default=None)
    if rival and rival.merit > 0.95 * best.merit:
        notes.append(
            f"A lag of {rival.alignment.lag_s:.2f} s fits nearly as well: the route repeats "
            "itself, or its speed is too even. Give the lag if you know it."
        )
    if "frame" in found.estimated:
        scale = math.sqrt(best.truth_m2 / (best.track_m2 + _RESOLUTION_M2))
        if not 0.5 < scale < 2:
            notes.append(
                f"The truth spreads {scale:.3g} times as far as the track. Check its unit."
            )
        if best.misfit_m2 > best.track_m2 / 4:
            notes.append("The user moves little against the errors, so the frame is poorly fixed.")
        if found.rotation[2, 2] < -0.5:
            notes.append(
                "The truth was turned upside down: its z points down, its x and y are swapped, "
                "or the track is a mirror image."
            )
    return tuple(notes)
