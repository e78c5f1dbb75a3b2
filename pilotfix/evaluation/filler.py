"""Rows that an instrument wrote although it did not see the body."""

import numpy as np

from pilotfix.core.arrays import Booleans, Floats

_JUMP = 10  # times the usual speed: nothing that is tracked speeds up so in one step
_LEAST_JUMP_M, _LEAST_STRAY_M = 0.05, 1.0


def filler_rows(time_s: Floats, place_m: Floats) -> Booleans:
    """Of rows in order of time. They give themselves away by a jump where the true path resumes.

    They are a constant such as 0, 0, 0 or 9999, 9999, 9999; the last place, held; or lone strays.
    """
    filler = np.zeros(len(time_s), bool)
    for find in (_constants, _strays, _held):
        rows = np.flatnonzero(np.isfinite(place_m[:, 0]) & ~filler)
        if len(rows) > 2:
            filler[rows] = find(time_s[rows], place_m[rows])
    return filler


def _constants(time_s: Floats, place_m: Floats) -> Booleans:
    suspect = ((place_m == place_m[:, :1]) | np.isnan(place_m)).all(axis=1)
    jumps = _jumps(time_s, place_m, ~suspect, _LEAST_JUMP_M)
    run = _runs(place_m)
    return np.asarray(suspect & np.isin(run, np.r_[run[:-1][jumps], run[1:][jumps]]))


def _strays(time_s: Floats, place_m: Floats) -> Booleans:
    jumps = _jumps(time_s, place_m, np.ones(len(time_s), bool), _LEAST_STRAY_M)
    returns = _JUMP * _length(place_m[2:] - place_m[:-2]) < _length(place_m[2:] - place_m[1:-1])
    return np.asarray(np.r_[False, jumps[:-1] & jumps[1:] & returns, False])


def _held(time_s: Floats, place_m: Floats) -> Booleans:
    run = _runs(place_m)
    repeats = np.r_[False, np.diff(run) == 0]
    jumps = _jumps(time_s, place_m, np.ones(len(time_s), bool), _LEAST_JUMP_M)
    return np.asarray(repeats & np.isin(run, run[:-1][jumps]))


def _jumps(time_s: Floats, place_m: Floats, trusted: Booleans, least_m: float) -> Booleans:
    """Which steps are far faster than the trusted rows move. Shape (rows − 1,)."""

    def speeds(rows: Booleans | slice) -> Floats:
        return _length(np.diff(place_m[rows], axis=0)) / np.maximum(np.diff(time_s[rows]), 1e-6)

    if not trusted.any():
        return np.zeros(len(time_s) - 1, bool)
    moving = (own := speeds(trusted))[own > 0]
    usual = np.median(moving) if len(moving) else 0.0
    return (speeds(slice(None)) > _JUMP * usual) & (_length(np.diff(place_m, axis=0)) > least_m)


def _runs(place_m: Floats) -> Floats:
    """A number that changes whenever the place does."""
    return np.cumsum(np.r_[0, _length(np.diff(place_m, axis=0)) > 0])


def _length(steps_m: Floats) -> Floats:
    return np.asarray(np.linalg.norm(np.nan_to_num(steps_m), axis=1))
