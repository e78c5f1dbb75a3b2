"""One pilot as read-only columns, with a row for each node that heard it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement

BEARINGS = 4  # the reported one and its rivals


@dataclass(slots=True, kw_only=True)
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
    in_array_frame: Booleans  # or else in the world's, by the surveyed orientation
    has_azimuth: Booleans
    has_coelevation: Booleans
    sigma_azimuth: Floats  # for a line array, of the angle from its axis
    sigma_coelevation: Floats
    array_axis: Floats  # (links, 3), for a line array
    arrival_m: Floats  # after the pilot's rough arrival
    sigma_arrival_m: Floats
    phase: Floats  # rad
    sigma_phase: Floats
    rate_m_s: Floats  # at which the arrivals drift, by the frequency offset
    sigma_rate_m_s: Floats
    range_m: Floats
    sigma_range_m: Floats
    los_probability: Floats


_Numbers = tuple[float | None, ...]
_NO_AXIS: _Numbers = (None,) * 3
_NO_TIME: _Numbers = (None,) * 6
_NO_RIVALS: _Numbers = (None,) * 3 * (BEARINGS - 1)
_NO_BEARING: _Numbers = (0, 0, 0, None, None, *_NO_AXIS, None, None, None, *_NO_RIVALS)


def _bearing(each: Measurement) -> _Numbers:
    """Its frame, which angles it has, their sigmas, its axis, and its bearings."""
    if each.array_azimuth is None:
        has = each.azimuth is not None, each.coelevation is not None
        sigmas = each.sigma_azimuth, each.sigma_coelevation
        return 0, *has, *sigmas, *_NO_AXIS, each.azimuth, each.coelevation, 1.0, *_NO_RIVALS
    axis, sigmas = _NO_AXIS, (each.sigma_array_azimuth, each.sigma_array_coelevation)
    if each.array_axis and each.sigma_cone is not None and each.array_coelevation is not None:
        axis, sigmas = each.array_axis, (each.sigma_cone, None)
    # An angle without a sigma is only a guess, unless the log gives no sigmas at all.
    unstated = each.epoch is None and sigmas == (None, None)
    has = unstated or sigmas[0] is not None, unstated or sigmas[1] is not None
    rivals = _NO_RIVALS
    if each.rivals:
        rivals = (*(part for rival in each.rivals for part in rival), *rivals)[: len(rivals)]
    return 1, *has, *sigmas, *axis, each.array_azimuth, each.array_coelevation, 1.0, *rivals


class Heard(NamedTuple):
    """One node's measurement, with what the intake has made of it."""

    measurement: Measurement
    node: int
    arrival_m: float
    rate: tuple[float, float]  # m/s, and its sigma
    aimed: bool  # its bearing is to be used
    timed: bool  # and so are its arrival, phase and rate


def observe(
    user: str,
    time_s: float,
    time_of_day_s: float,
    new_track: bool,
    heard: Sequence[Heard],
    offset_due: Booleans,
) -> Observations:
    numbers = [
        (
            *(
                (arrival_m, each.sigma_toa_s, each.phase, each.sigma_phase, *rate)
                if timed
                else _NO_TIME
            ),
            *(each.range_m, each.sigma_range_m, each.los_probability, node),
            *(_bearing(each) if aimed else _NO_BEARING),
        )
        for each, node, arrival_m, rate, aimed, timed in heard
    ]
    rows = np.array(numbers, float)
    rows[abs(rows) > 1e9] = math.nan
    rows.flags.writeable = False
    columns = rows.T
    return Observations(
        user=user,
        time_s=time_s,
        time_of_day_s=time_of_day_s,
        new_track=new_track,
        offset_due=offset_due,
        arrival_m=columns[0],
        sigma_arrival_m=columns[1] * SPEED_OF_LIGHT,
        phase=columns[2],
        sigma_phase=columns[3],
        rate_m_s=columns[4],
        sigma_rate_m_s=columns[5],
        range_m=columns[6],
        sigma_range_m=columns[7],
        los_probability=columns[8],
        node=columns[9].astype(np.int64),
        in_array_frame=columns[10] > 0,
        has_azimuth=columns[11] > 0,
        has_coelevation=columns[12] > 0,
        sigma_azimuth=columns[13],
        sigma_coelevation=columns[14],
        array_axis=rows[:, 15:18],
        bearings=rows[:, 18:].reshape(-1, BEARINGS, 3),
    )
