"""A path known at some times, and what can be said of it between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers

SAME_PILOT_S = 5e-3  # a fix this near to a row's time belongs to it

_GAP_STEPS = 2.5  # bridges jitter and one lost sample, but not two
_HEADING_SPAN_S = 0.5
_STILL_M_S = 0.1


@dataclass(frozen=True)
class Trajectory:
    """Rows in order of time. A row with no position marks a gap."""

    time_s: Floats  # (rows,)
    position_m: Floats  # (rows, 3); z is NaN where it is not known
    clock_offset_ns: Floats  # (rows,)
    attitude: Floats | None = None  # (rows, 3, 3), from the body's frame to that of the positions
    max_gap_s: float | None = None  # None: by the usual step

    @cached_property
    def step_s(self) -> float:
        return usual_step(self.time_s)

    def at(self, time_s: Floats, values: Floats | None = None) -> Floats:
        """Its positions, or other values of shape (rows, n), at these times. NaN in a gap."""
        values = self.position_m if values is None else values
        return interpolate(time_s, self.time_s, values, self.step_s, self.max_gap_s)

    def rows(self, kept: Booleans) -> "Trajectory":
        attitude = None if self.attitude is None else self.attitude[kept]
        columns = self.time_s[kept], self.position_m[kept], self.clock_offset_ns[kept]
        return Trajectory(*columns, attitude, self.max_gap_s)

    def thinned(self, most: int) -> "Trajectory":
        """With at most this many rows, evenly spread."""
        return self.rows(np.arange(len(self.time_s)) % (len(self.time_s) // most + 1) == 0)

    def with_lever_arm(self, lever_arm_m: Floats) -> "Trajectory":
        """The path of a point that is fixed to the body, at this place in the body's frame."""
        if not lever_arm_m.any():
            return self
        return replace(self, position_m=self.position_m + self.body_axes @ lever_arm_m)

    @cached_property
    def body_axes(self) -> Floats:
        """The attitude. Without one the body is upright, and its x axis leads the way."""
        if self.attitude is not None:
            return self.attitude
        before, after = (self.at(self.time_s + side * _HEADING_SPAN_S / 2) for side in (-1, 1))
        chord = (after - before)[:, :2] @ [1, 1j]
        moving = abs(chord) > _STILL_M_S * _HEADING_SPAN_S
        if not moving.any():
            return about_z(np.zeros(len(chord)))
        yaw = np.unwrap(np.angle(chord[moving]))
        return about_z(np.interp(self.time_s, self.time_s[moving], yaw))


def about_z(yaw: Floats) -> Floats:
    """Rotations of shape (..., 3, 3)."""
    cosine, sine, zero = np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)
    entries = cosine, -sine, zero, sine, cosine, zero, zero, zero, zero + 1
    return np.stack(entries, axis=-1).reshape(*np.shape(yaw), 3, 3)


def usual_step(time_s: Floats) -> float:
    steps = np.diff(time_s)
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def nearest(time_s: Floats, others_s: Floats) -> Integers:
    """For each time, the index of the nearest of the others, which are in order."""
    after = np.searchsorted(others_s, time_s).clip(max=len(others_s) - 1)
    before = (after - 1).clip(min=0)
    return np.where(time_s - others_s[before] < others_s[after] - time_s, before, after)


def interpolate(
    time_s: Floats, known_s: Floats, values: Floats, step_s: float, max_gap_s: float | None = None
) -> Floats:
    """Values (rows, n) along straight lines, and NaN beyond the ends and across a gap."""
    after = np.searchsorted(known_s, time_s, side="right").clip(max=len(known_s) - 1)
    before = (after - 1).clip(min=0)
    span_s = known_s[after] - known_s[before]
    share = (time_s - known_s[before]) / np.where(span_s > 0, span_s, np.nan)
    share[(share < 0) | (share > 1) | (span_s > (max_gap_s or _GAP_STEPS * step_s))] = np.nan
    between = values[before] + share[:, None] * (values[after] - values[before])
    # The row beside an end or a gap still holds at its own time.
    row = nearest(time_s, known_s)
    same = abs(time_s - known_s[row]) <= min(SAME_PILOT_S, step_s / 20 or SAME_PILOT_S)
    return np.where(np.isnan(between) & same[:, None], values[row], between)
