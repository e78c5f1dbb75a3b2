"""Wheel odometry: the way that a user has moved between two of its pilots."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.records import Event
from pilotfix.files.odometry import Odometry, read_odometry
from pilotfix.fusion import tuning
from pilotfix.fusion.model.factor import Linear, Noise, Readings, by_pilot
from pilotfix.fusion.model.observations import Observations, Sent
from pilotfix.fusion.model.variables import USER_POSITION, Process, Variable
from pilotfix.fusion.solver.tables import USER
from pilotfix.session import Session


class _Reckoning(NamedTuple):
    """The odometry's own track. Columns have the shape (rows,)."""

    time_s: Floats
    place_m: Complexes  # x + jy
    variance_m2: Floats  # that the wheels have added up so far
    time_of_day: bool  # its times are the computer's, and not the log's


def _integral(rates: Floats | Complexes, steps_s: Floats) -> Complexes:
    """By the trapezoid rule. SciPy's takes 0.4 s to import."""
    return np.asarray(np.cumsum((rates + np.roll(rates, 1)) / 2 * steps_s), complex)


def _reckon(odometry: Odometry) -> _Reckoning:
    time_s, speed = odometry.time_s, odometry.speed_m_s
    steps_s = np.diff(time_s, prepend=time_s[0])
    heading = _integral(odometry.turn_rate, steps_s)
    sigma = np.nan_to_num(odometry.sigma_speed_m_s, nan=tuning.WHEEL_SPEED_M_S)
    # Between two rows the user may have sped up or slowed down unseen.
    variances = (sigma * steps_s) ** 2 + tuning.PEDESTRIAN_NOISE**2 * steps_s**3 / 12
    return _Reckoning(
        time_s,
        _integral(speed * np.exp(1j * heading), steps_s),
        np.cumsum(variances),
        odometry.time_of_day,
    )


def _wheel_frame(session: Session, name: str) -> list[Process]:
    """It turns at random with the gyro's noise."""
    path, per_s = session.users[name].odometry, 0.0
    if path and len((odometry := read_odometry(path)).time_s) > 1:
        sigma = np.nan_to_num(odometry.sigma_turn_rate, nan=math.radians(tuning.GYRO_DEG_S))
        per_s = float(np.median(sigma**2) * np.median(np.diff(odometry.time_s)))
    return [Process(0.0, 1.0, per_s)] * 2


def _gyro_bias(session: Session, name: str) -> list[Process]:
    return [
        Process(0.0, math.radians(tuning.GYRO_DEG_S), math.radians(tuning.GYRO_WALK_DEG_S) ** 2)
    ] * 2


LAST_POSITION = Variable(
    "last position", USER, lambda *_: [Process(0.0, 1.0)] * 2, copies=USER_POSITION
)
GYRO_BIAS = Variable("gyro bias", USER, _gyro_bias)
WHEEL_FRAME = Variable("wheel frame", USER, _wheel_frame, GYRO_BIAS, spread=tuning.WIDE_SPREAD)


class WheelOdometry(Linear):
    """0 = p − p_last − g · D + error, in the plane, with complex numbers.

    D is the step of the odometry's own track, and g = scale · exp(j · heading) turns it into the
    site's frame. The equation is linear in g, so the heading needs no first guess. A gyro's bias
    turns g steadily, and is its rate.
    """

    variables = (USER_POSITION[:2], LAST_POSITION, WHEEL_FRAME)
    per_link, noise = False, Noise(math.nan)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._tracks = {
            name: _reckon(read_odometry(user.odometry))
            for name, user in session.users.items()
            if user.odometry
        }
        self._last_s: dict[str, float] = {}
        self._used: set[str] = set()

    def unused(self) -> list[Event]:
        return [
            Event(
                name,
                "odometry",
                f"The odometry runs from {track.time_s[0]:.1f} to {track.time_s[-1]:.1f} s, and "
                f"the last pilot came at {self._last_s[name]:.1f} s. It spans no two pilots, and "
                "so was not used. Give its times on the log's time_s.",
                "problem",
            )
            for name, track in self._tracks.items()
            if name in self._last_s and name not in self._used
        ]

    def observe(self, heard: Observations) -> Readings | None:
        return by_pilot(heard, self._observe)

    def _observe(self, pilot: Sent) -> Readings | None:
        if (track := self._tracks.get(pilot.user)) is None:
            return None
        lag_s = (pilot.time_of_day_s - pilot.time_s) * track.time_of_day
        # The computer's time jitters, so only the log's own is used for the interval.
        times_s = self._last_s.get(pilot.user, math.nan) + lag_s, pilot.time_s + lag_s
        self._last_s[pilot.user] = pilot.time_s
        if pilot.new_track or not track.time_s[0] <= times_s[0] < times_s[1] <= track.time_s[-1]:
            return None
        self._used.add(pilot.user)
        (step,), (variance,) = (
            np.diff(np.interp(times_s, track.time_s, column))
            for column in (track.place_m, track.variance_m2)
        )
        sigma = math.sqrt(variance + (tuning.WHEEL_SLIP * abs(step)) ** 2)
        along_x = 0, 1, 0, -1, 0, -step.real, step.imag
        along_y = 0, 0, 1, 0, -1, -step.imag, -step.real
        return Readings(np.full(2, sigma), np.array([along_x, along_y]))
