"""Whether a truth has other axes, units, times or a frame of its own, and which flag corrects it.

Nothing is corrected unasked: a track that is truly off would then score well.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.alignment import Alignment, NoMatch, Pair, align
from pilotfix.evaluation.truth import UNITS_M, Reading, axes_matrix, axes_text

_BETTER = 2.0  # times: an explanation must bring the error down by this much
_NEAR_BEST = 1.5  # and the simplest of those within this of the best is given
_SURPRISING = 2.0  # times the track's own sigma; smaller errors need no explanation
_UNLIKE = 5.0  # times that sigma
_LEAST_OFFSET_M = 0.1
_MAX_FIXES = 2000  # for each user
_TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_GPS_EPOCH_S = 315_964_800

_Explanation = tuple[float, str]  # the horizontal RMS error with it, and what to say


def doubts(
    pairs: Sequence[Pair], given: Alignment, reading: Reading, sigma_m: float
) -> Iterator[str]:
    """`pairs` have the truth as it was read. `sigma_m` is the track's horizontal one, or NaN."""
    pairs = [(track.thinned(_MAX_FIXES), truth) for track, truth in pairs]
    error_m, found = _error_m(pairs, given), _other_axes(pairs, given, reading)
    # An error this small is the track's own, so the costly search may stop.
    enough_m = np.fmax(_SURPRISING * sigma_m, _NEAR_BEST * _scatter_m(pairs))
    if not any(each < enough_m for each in (error_m, *(each for each, _ in found))):
        for explanation in _other_clock_or_frame(pairs, given, reading):
            found.append(explanation)
            if explanation[0] < _NEAR_BEST * _scatter_m(pairs):
                break
    best_m = min((each for each, _ in found if not math.isnan(each)), default=math.inf)
    if _BETTER * best_m < error_m or (math.isnan(error_m) and best_m < math.inf):
        would_m, text = next(each for each in found if each[0] <= _NEAR_BEST * best_m)
        yield f"{text} The position RMSE would then be {would_m:.3g} m."
    elif error_m > _UNLIKE * sigma_m or error_m > max(enough_m, _spread_m(pairs) / _BETTER):
        yield (
            "The truth is far from the track, and no other axes, unit, clock or frame brings it "
            "near. Unless the track is that wrong, check the truth's user, run and time unit."
        )


def height_doubts(error_m: Floats, true_m: Floats, sigma_m: Floats) -> Iterator[str]:
    """Of the heights' errors, the true heights and the track's sigmas, each of shape (fixes,)."""
    if not len(error_m):
        return
    allowed_m = max(_LEAST_OFFSET_M, 3 * math.sqrt(np.mean(np.nan_to_num(sigma_m) ** 2)))
    if _rms(error_m) > max(allowed_m, _UNLIKE * _rms(error_m + 2 * true_m)):
        yield "The truth's z axis seems to point down. Give --axes, such as x,y,-z or y,x,-z."
    elif abs(mean_m := error_m.mean()) > max(allowed_m, 3 * error_m.std()):
        yield (
            f"The truth lies {abs(mean_m):.2f} m {'below' if mean_m > 0 else 'above'} the track "
            "throughout. If its point is not the antenna, give --lever-arm-m. For GNSS, check that "
            "both it and site.altitude_m count from the ellipsoid, and not from sea level."
        )


def _other_axes(pairs: Sequence[Pair], given: Alignment, reading: Reading) -> list[_Explanation]:
    """The best of every signed order of the axes, in every usual unit."""
    track_m, truth_m = _paired(pairs, given)
    if reading.axes is None or "frame" in given.estimated or not len(track_m):
        return []
    to_result = axes_matrix(reading.axes)
    in_file = (truth_m * to_result.sum(axis=1))[:, abs(to_result).argmax(axis=0)]  # z may be NaN
    signs = list(itertools.product((1, -1), repeat=3))
    trials = []
    for unit, order, sign in itertools.product(UNITS_M, itertools.permutations(range(3)), signs):
        moved_m = in_file[:, order] * sign * UNITS_M[unit] / reading.unit_m
        level_m = _rms(np.linalg.norm(track_m[:, :2] - moved_m[:, :2], axis=1))
        # Where heights do not settle the last sign, a right-handed frame does.
        matrix = np.eye(3)[list(order)] * np.array(sign)[:, None]
        height_m = _rms(np.nan_to_num(track_m[:, 2] - moved_m[:, 2]))
        if math.isfinite(level_m):
            trials.append((level_m, height_m, -np.linalg.det(matrix), axes_text(matrix), unit))
    level_m, _, _, axes, unit = min(trials)
    flags = [f"--axes={axes}"] * (axes != reading.axes)
    flags += [f"--unit {unit}"] * (UNITS_M[unit] != reading.unit_m)
    what = " and ".join("other axes" if "axes" in flag else "another unit" for flag in flags)
    up = ", with Y up" if axes.endswith(",y") and axes != reading.axes else ""
    return [(level_m, f"The truth seems to have {what}{up}. Give {' '.join(flags)}.")] * bool(flags)


def _other_clock_or_frame(
    pairs: Sequence[Pair], given: Alignment, reading: Reading
) -> Iterator[_Explanation]:
    """From the simplest to the most general."""
    for name, unit_s in _TIME_UNITS.items():
        scaled = [(track, replace(truth, time_s=truth.time_s * unit_s)) for track, truth in pairs]
        if _duration_s(scaled, 1) > _duration_s(pairs, 0) / 4:
            text = f"The truth's times seem to be in {name}. Call their column time_{name}."
            yield _error_m(scaled, given), text
    ratio = _spread_m(pairs) / max(_spread_m(pairs, 1), 1e-9) * reading.unit_m
    unit = min(UNITS_M, key=lambda name: abs(math.log(max(ratio, 1e-9) / UNITS_M[name])))
    scales = {"": 1.0} | ({unit: UNITS_M[unit] / reading.unit_m} if reading.axes else {})
    for name, scale in scales.items():
        scaled = [
            (one, replace(other, position_m=other.position_m * scale)) for one, other in pairs
        ]
        for more in (("time",), ("frame",), ("time", "frame"), ()):
            if (name and scale == 1) or set(more) & set(given.estimated) or not (more or name):
                continue
            with suppress(NoMatch):
                wanted = [part for part in (*more, *given.estimated) if part != "lever"]
                found = align(scaled, Alignment(given.lag_s), wanted) if wanted else given
                # A fit to a user who stands still explains anything.
                if (error_m := _error_m(scaled, found)) < _spread_m(pairs) / _BETTER:
                    yield error_m, _advice(found, more, given, name)


def _advice(found: Alignment, more: tuple[str, ...], given: Alignment, unit: str) -> str:
    flags, causes = [f"--unit {unit}"] * bool(unit), ["another unit"] * bool(unit)
    if "time" in more:
        causes.append(f"a clock that reads {found.lag_s:+.2f} s more{_time_scale(found.lag_s)}")
    if "frame" in more:
        tilted = "other axes in " if found.rotation[2, 2] < 0.5 else ""
        causes.append(f"{tilted}its own frame, unless the survey is off")
    if more:
        flags.append(f"--align {','.join([*given.estimated, *more])}")
    known = f", or --lag-s {found.lag_s:.3f} if that is so" if more == ("time",) else ""
    return f"The truth seems to have {' and '.join(causes)}. Give {' '.join(flags)}{known}."


def _time_scale(lag_s: float) -> str:
    scales = {
        "GPS time against UTC": abs(lag_s) - 18,
        "TAI against UTC": abs(lag_s) - 37,
        "GPS time from its own epoch": lag_s + _GPS_EPOCH_S - 18,
        "a time zone or a date": math.remainder(lag_s, 1800) if abs(lag_s) > 900 else math.inf,
    }
    return next((f" (as from {name})" for name, off_s in scales.items() if abs(off_s) < 0.5), "")


def _paired(pairs: Sequence[Pair], alignment: Alignment) -> tuple[Floats, Floats]:
    """The fixes that the truth covers, and the truth at those. Each has shape (fixes, 3)."""
    each = [
        np.hstack([one.position_m, alignment.apply(other).at(one.time_s)]) for one, other in pairs
    ]
    rows = np.vstack(each)
    rows = rows[np.isfinite(rows[:, 3])]
    return rows[:, :3], rows[:, 3:]


def _error_m(pairs: Sequence[Pair], alignment: Alignment) -> float:
    track_m, truth_m = _paired(pairs, alignment)
    return _rms(np.linalg.norm((track_m - truth_m)[:, :2], axis=1))


def _spread_m(pairs: Sequence[Pair], side: int = 0) -> float:
    """How far the tracks, or the truths, lie from their middle."""
    places = np.vstack([pair[side].position_m for pair in pairs])
    places = np.nan_to_num(places[np.isfinite(places[:, 0])])
    return math.sqrt(places.var(axis=0).sum()) if len(places) else 0.0


def _scatter_m(pairs: Sequence[Pair]) -> float:
    """The tracks' horizontal noise from fix to fix, which no change of the truth can remove."""
    bends = np.vstack([np.diff(track.position_m[:, :2], 2, axis=0) for track, _ in pairs])
    return _rms(np.linalg.norm(bends, axis=1)) / math.sqrt(6)


def _duration_s(pairs: Sequence[Pair], side: int) -> float:
    return max(float(np.ptp(pair[side].time_s)) for pair in pairs)


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2)) if len(values) else math.nan
