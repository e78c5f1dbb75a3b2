"""Some pilots as read-only columns, with a row for each node that heard each of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.files.digits import LARGEST_ANGLE, Entry, numbers_of
from pilotfix.fusion.solver.tables import Table, as_table

BEARINGS = 4  # the reported one and its rivals
_HUGE = 1e9  # and so no value at all


class Sent(NamedTuple):
    """One pilot."""

    user: str
    time_s: float  # on the log's time
    time_of_day_s: float  # the computer's, or else the log's time again
    new_track: bool  # nothing is known of where the user was before


@dataclass(slots=True)
class Observations:
    """Columns have the shape (links,), unless another is given. NaN is a value that is missing."""

    pilots: Sequence[Sent]  # whose links these are, in order
    user: Integers  # by its place in the session,
    node: Integers  # and the same
    # Of the bearing and its rivals (links, BEARINGS, 3): azimuth, co-elevation, and likelihood.
    bearings: Floats
    array_axis: Floats  # (links, 3), for a line array
    in_array_frame: Booleans  # or else in the world's, by the surveyed orientation
    has_azimuth: Booleans
    has_coelevation: Booleans
    sigma_azimuth: Floats  # for a line array, of the angle from its axis
    sigma_coelevation: Floats
    arrival_m: Floats  # after the pilot's rough arrival
    sigma_arrival_m: Floats
    rate_m_s: Floats  # at which the arrivals drift, by the frequency offset
    sigma_rate_m_s: Floats
    phase: Floats  # rad
    sigma_phase: Floats
    arc: Floats
    range_m: Floats
    sigma_range_m: Floats
    los_probability: Floats


class Heard(NamedTuple):
    """One node's measurement, with what the intake has made of it."""

    measurement: Entry
    node: int
    late_m: float  # its clock's reading, after the pilot's rough arrival
    aimed: bool  # its bearing is to be used


class _Reported:
    """The fields of a Measurement that are numbers."""

    azimuth: float
    coelevation: float
    sigma_azimuth: float
    sigma_coelevation: float
    array_azimuth: float
    array_coelevation: float
    sigma_array_azimuth: float
    sigma_array_coelevation: float
    sigma_cone: float
    sigma_toa_s: float
    phase: float
    sigma_phase: float
    range_m: float
    sigma_range_m: float
    los_probability: float
    toa_ps: float  # this and the next matter only as to whether they are there
    epoch: float
    arc: float


_FIELDS = tuple(_Reported.__annotations__)
_AS_REPORTED = [each.name for each in fields(Observations) if each.name in _FIELDS]
_MEASURED = _FIELDS.index("toa_ps")


def observe(
    pilots: Sequence[Sent],
    users: Integers,
    measurements: Sequence[Entry],
    nodes: Sequence[int] | Integers,
    late_m: Sequence[float] | Floats,
    aimed: Sequence[bool] | Booleans,
    rates: Floats | None = None,
) -> Observations:
    """All but `pilots` go by link, as the fields of `Heard`. `rates` (links, 2) are in m/s, each
    with its sigma."""
    count, numbers = len(measurements), numbers_of(measurements, _FIELDS)
    bearings, axes = np.empty((count, BEARINGS, 3)), np.empty((count, 3))
    bearings[:] = axes[:] = math.nan
    for n, each in enumerate(measurements):
        if rivals := each.rivals:
            bearings[n, 1 : 1 + len(rivals)] = rivals[: BEARINGS - 1]
        if axis := each.array_axis:
            axes[n] = axis
    timing, own = np.empty((4, count)), as_table(_Reported, numbers)
    timing[0], timing[2:] = late_m, math.nan if rates is None else rates.T
    flags = _arrange(numbers, own, np.asarray(aimed), bearings, axes, timing)
    for array in bearings, axes, flags, timing, np.asarray(own):
        array.setflags(write=False)
    return Observations(
        pilots,
        users,
        np.asarray(nodes),
        bearings,
        axes,
        in_array_frame=flags[0],
        has_azimuth=flags[1],
        has_coelevation=flags[2],
        arrival_m=timing[0],
        sigma_arrival_m=timing[1],
        rate_m_s=timing[2],
        sigma_rate_m_s=timing[3],
        **{name: own[name] for name in _AS_REPORTED},
    )


@kernel
def _arrange(
    numbers: Floats,
    reported: Table[_Reported],
    aimed: Booleans,
    bearings: Floats,
    axes: Floats,
    timing: Floats,
) -> Booleans:
    """Complete the columns of `Observations`, and give its flags. `numbers` are those `reported`,
    whose sigmas become those of the frame that is used."""
    flags = np.zeros((3, len(numbers)), np.bool_)
    for n in range(len(numbers)):
        own, in_array = reported[n], not math.isnan(reported[n].array_azimuth)
        is_line = in_array and not math.isnan(own.sigma_cone + own.array_coelevation)
        is_line &= abs(axes[n, 0]) + abs(axes[n, 1]) + abs(axes[n, 2]) < _HUGE
        if in_array:
            own.azimuth, own.coelevation = own.array_azimuth, own.array_coelevation
            own.sigma_azimuth = own.sigma_cone if is_line else own.sigma_array_azimuth
            own.sigma_coelevation = math.nan if is_line else own.sigma_array_coelevation
        angles, sigmas = (own.azimuth, own.coelevation), (own.sigma_azimuth, own.sigma_coelevation)
        # A node's angle without a sigma is only a guess, unless the log gives no sigmas at all.
        unstated = math.isnan(own.epoch) and math.isnan(sigmas[0]) and math.isnan(sigmas[1])
        flags[0, n], bearings[n, 0, 2] = in_array, 1.0
        for i in range(2):
            bearings[n, 0, i] = angles[i]
            flags[1 + i, n] = aimed[n] and abs(angles[i]) < LARGEST_ANGLE
            flags[1 + i, n] &= unstated or not (in_array and math.isnan(sigmas[i]))
        for i in range(3):
            axes[n, i] = axes[n, i] if is_line else math.nan
        for b in range(BEARINGS):
            if b and not in_array:  # rivals are in the array's frame
                bearings[n, b, 2] = math.nan
            for i in range(3):
                bearings[n, b, i] = _sound(bearings[n, b, i], LARGEST_ANGLE)
        for j in range(_MEASURED):
            numbers[n, j] = _sound(numbers[n, j], _HUGE)
        timing[1, n] = own.sigma_toa_s * SPEED_OF_LIGHT
        for j in 0, 2, 3:
            timing[j, n] = _sound(timing[j, n], _HUGE)
        if math.isnan(own.toa_ps):
            timing[0, n] = math.nan
    return flags


@inner
def _sound(value: float, limit: float) -> float:
    return value if abs(value) < limit else math.nan
