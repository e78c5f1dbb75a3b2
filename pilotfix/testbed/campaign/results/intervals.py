"""Confidence intervals by the jackknife over routes (docs/campaigns.md, equations 1 to 3).

The errors along a route are correlated, so only whole routes count as independent samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pilotfix.core.arrays import Floats

LEVEL = 0.95
MIN_ROUTES = 3  # with two, t is 12.7 and rests on a single difference
_MAX_GROUPS = 30  # more routes are left out several at a time, which bounds the work


@dataclass(frozen=True)
class Interval:
    """A figure and its confidence limits, which are NaN if the routes give none."""

    value: float
    low: float = math.nan
    high: float = math.nan


def leaving_out(routes: Sequence[int]) -> list[list[int]]:
    """The routes that remain as each one, or each of equal groups, is left out in turn."""
    groups = min(len(routes), _MAX_GROUPS) if len(routes) >= MIN_ROUTES else 0
    return [[r for n, r in enumerate(routes) if n % groups != group] for group in range(groups)]


def jackknife(value: float, replicates: Floats, logarithmic: bool = False) -> Interval:
    """`replicates`, shape (groups,), holds the figure for each set that `leaving_out` gave.

    A size or a ratio is skewed and cannot be negative, so its interval is made for its logarithm.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.log(replicates) if logarithmic else replicates
    groups = len(scaled)
    if not (groups and np.isfinite(scaled).all() and np.ptp(scaled) > 0):
        return Interval(value)
    standard_error = math.sqrt((groups - 1) * np.var(scaled))
    half = float(stdtrit(groups - 1, (1 + LEVEL) / 2)) * standard_error
    if logarithmic:
        return Interval(value, value * math.exp(-half), value * math.exp(half))
    return Interval(value, value - half, value + half)
