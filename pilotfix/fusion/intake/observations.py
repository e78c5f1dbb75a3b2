"""One pilot as read-only columns, with a row for each node that heard it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement

BEARINGS = 4  # the reported one and its rivals
_HUGE = 1e9  # and so no value at all


@dataclass(slots=True)
class Observations:
    """Columns have the shape (links,), unless another is given. NaN is a value that is missing."""

    user: str
    time_s: float  # on the log's time
    time_of_day_s: float  # the computer's, or else the log's time again
    new_track: bool  # nothing is known of where the user was before
    node: Integers  # by its place in the session
    offset_due: Booleans  # the node's clock offset is to be reported
    # Of the bearing and its rivals (links, BEARINGS, 3): azimuth, co-elevation, and likelihood.
    bearings: Floats
    array_axis: Floats  # (links, 3), for a line array
    in_array_frame: Booleans  # or else in the world's, by the surveyed orientation
    has_azimuth: Booleans
    has_coelevation: Booleans
    arrival_m: Floats  # after the pilot's rough arrival
    rate_m_s: Floats  # at which the arrivals drift, by the frequency offset
    sigma_rate_m_s: Floats
    sigma_arrival_m: Floats
    phase: Floats  # rad
    sigma_phase: Floats
    range_m: Floats
    sigma_range_m: Floats
    los_probability: Floats
    sigma_azimuth: Floats  # for a line array, of the angle from its axis
    sigma_coelevation: Floats


class Heard(NamedTuple):
    """One node's measurement, with what the intake has made of it."""

    measurement: Measurement
    node: int
    arrival_m: float
    rate: tuple[float, float]  # m/s, and its sigma
    aimed: bool  # its bearing is to be used
    timed: bool  # and so are its arrival, phase and rate


_FIELDS = (
    *("sigma_toa_s", "phase", "sigma_phase", "range_m", "sigma_range_m", "los_probability"),
    *("azimuth", "coelevation", "sigma_azimuth", "sigma_coelevation"),
    *("array_azimuth", "array_coelevation", "sigma_array_azimuth", "sigma_array_coelevation"),
    *("sigma_cone", "epoch"),
)
_TIMED, _WORLD, _ARRAY, _CONE, _EPOCH = 3, 6, 10, 14, 15  # where those stop, begin or are
_numbers = attrgetter(*_FIELDS)


def observe(
    user: str,
    time_s: float,
    time_of_day_s: float,
    new_track: bool,
    offset_due: Booleans,
    measurements: Sequence[Measurement],
    nodes: Sequence[int] | Integers,
    arrivals_m: Sequence[float],
    rates: Sequence[tuple[float, float]],
    aimed: Sequence[bool] | Booleans,
    timed: Sequence[bool] | Booleans,
) -> Observations:
    """From `measurements` on, the arguments are the fields of each link's `Heard`."""
    count = len(measurements)
    numbers = np.fromiter(chain.from_iterable(map(_numbers, measurements)), float)
    timing = np.fromiter(chain(arrivals_m, chain.from_iterable(rates)), float)
    bearings, axes = np.empty((count, BEARINGS, 3)), np.empty((count, 3))
    bearings[:] = axes[:] = math.nan
    for n, each in enumerate(measurements):
        if each.rivals:
            bearings[n, 1 : 1 + len(each.rivals)] = each.rivals[: BEARINGS - 1]
        if each.array_axis:
            axes[n] = each.array_axis
    used = np.asarray(aimed), np.asarray(timed)
    flags, columns = _arrange(numbers.reshape(count, -1), timing, *used, bearings, axes)
    for array in bearings, axes, flags, columns:
        array.setflags(write=False)
    pilot = user, time_s, time_of_day_s, new_track, np.asarray(nodes), offset_due
    return Observations(*pilot, bearings, axes, *flags, *columns)


@kernel
def _arrange(
    numbers: Floats,
    timing: Floats,
    aimed: Booleans,
    timed: Booleans,
    bearings: Floats,
    axes: Floats,
) -> tuple[Booleans, Floats]:
    """The flags and the further columns of `Observations`. It completes `bearings` and `axes`."""
    count = len(numbers)
    flags, columns = np.zeros((3, count), np.bool_), np.empty((_WORLD + 5, count))
    for n in range(count):
        own = numbers[n]
        columns[0, n], columns[1, n] = timing[n], timing[count + 2 * n]
        columns[2, n] = timing[count + 2 * n + 1]
        for j in range(_WORLD):
            columns[3 + j, n] = own[j]
        for j in range(0 if timed[n] else 3 + _TIMED):
            columns[j, n] = math.nan
        in_array = not math.isnan(own[_ARRAY])
        first = _ARRAY if in_array else _WORLD
        is_line = in_array and not math.isnan(own[_CONE] + own[_ARRAY + 1])
        is_line &= abs(axes[n, 0]) + abs(axes[n, 1]) + abs(axes[n, 2]) < _HUGE
        sigmas = (own[_CONE], math.nan) if is_line else (own[first + 2], own[first + 3])
        # A node's angle without a sigma is only a guess, unless the log gives no sigmas at all.
        unstated = math.isnan(own[_EPOCH]) and math.isnan(sigmas[0]) and math.isnan(sigmas[1])
        flags[0, n], bearings[n, 0, 2] = in_array, 1.0
        for i in range(2):
            bearings[n, 0, i], columns[_WORLD + 3 + i, n] = own[first + i], sigmas[i]
            flags[1 + i, n] = aimed[n] and abs(own[first + i]) < _HUGE
            flags[1 + i, n] &= unstated or not (in_array and math.isnan(sigmas[i]))
        for i in range(3):
            axes[n, i] = axes[n, i] if is_line else math.nan
        for b in range(1, 1 if in_array else BEARINGS):  # rivals are in the array's frame
            bearings[n, b, 2] = math.nan
        for j in range(len(columns)):
            columns[j, n] = columns[j, n] if abs(columns[j, n]) < _HUGE else math.nan
        columns[3, n] *= SPEED_OF_LIGHT
        for j in range(3 * BEARINGS):
            if not abs(bearings[n, j // 3, j % 3]) < _HUGE:
                bearings[n, j // 3, j % 3] = math.nan
    return flags, columns
