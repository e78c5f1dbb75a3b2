"""How users move: along straight lines joined by arcs, with smooth changes of speed."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly

from pilotfix.core.arrays import Floats

_ACCELERATION = 1.5  # m/s², the mean over a change of speed; the peak is 1.5 times this
_SIDEWAYS = 4.0  # m/s² in a turn: a radius of 7.7 m at 20 km/h
_TURN_M = 0.6  # over which a heading changes at a sharp corner: about one step
_KNOTS = 33  # for each stretch of the spline

Stretch = tuple[Floats, Floats, Floats]  # times (knots,) from its start, places and velocities


class Route:
    """Passes (n, 3) waypoints at up to `speed`, and cuts each corner at `turn_speed` (m/s).

    It starts at the turning speed. A loop instead starts from rest, comes back to rest there,
    and repeats. One waypoint alone is a place to stand. `pauses_s` has the time for which the user
    stands at each waypoint in turn.
    """

    def __init__(
        self,
        waypoints: Floats,
        speed: float = 1.0,
        turn_speed: float = 1.0,
        loop: bool = False,
        pauses_s: Sequence[float] = (),
    ) -> None:
        points = np.vstack([waypoints, waypoints[:1]]) if loop else np.asarray(waypoints, float)
        is_new = np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > 1e-6)
        given = np.pad(np.array(pauses_s, float), (0, len(points) - len(pauses_s)))
        points, pauses = points[is_new], np.add.reduceat(given, np.flatnonzero(is_new))
        times, places, velocities = [np.zeros(1)], [points[:1]], [np.zeros((1, 3))]
        for time, place, velocity in _stretches(
            points, pauses, speed, min(speed, turn_speed), loop
        ):
            if time[-1] > 1e-6:
                velocities[-1][-1] = velocity[0]
                times.append(times[-1][-1] + time[1:])
                places.append(place[1:])
                velocities.append(velocity[1:])
        self.duration_s = math.inf if loop or len(times) == 1 else float(times[-1][-1])
        if len(times) == 1:
            times, places, velocities = [np.arange(2.0)], places * 2, velocities * 2
        self._repeats = self.duration_s == math.inf
        self._spline = CubicHermiteSpline(
            *map(np.concatenate, (times, places, velocities)),
            extrapolate="periodic" if self._repeats else True,
        )

    def position(self, time_s: Floats) -> Floats:
        """Shape (n, 3), for (n,) times since the start."""
        return np.asarray(self._spline(time_s))

    def velocity(self, time_s: Floats) -> Floats:
        return np.asarray(self._spline(time_s, 1))

    def distance(self, time_s: Floats) -> Floats:
        """How far the user has come, in metres."""
        lap_s = self._spline.x[-1]
        laps = time_s // lap_s * self._repeats
        return np.asarray(laps * self._odometer(lap_s) + self._odometer(time_s - laps * lap_s))

    def heading(self, time_s: Floats) -> Floats:
        """The azimuth of the way ahead, modulo 2π. It never jumps, and is kept at a stop."""
        distance = self.distance(time_s)
        if self._repeats and (lap_m := self._odometer(self._spline.x[-1])):
            distance %= lap_m
        ahead, behind = (self._swept(distance + side * _TURN_M / 2) for side in (1, -1))
        return np.asarray((ahead - behind) / _TURN_M)

    @cached_property
    def _swept(self) -> PPoly:
        """The integral of the way's azimuth over distance. A loop gets a lap on either side."""
        marks = self._odometer(self._spline.x)
        ahead = np.diff(self.position(self._spline.x)[:, :2], axis=0) @ [1, 1j]
        if not (moves := abs(ahead) > 1e-6).any():
            return PPoly(np.zeros((1, 1)), [0.0, 1.0])
        starts, angles = marks[:-1][moves], np.angle(ahead[moves])
        if self._repeats:
            starts = np.add.outer(marks[-1] * np.arange(-1, 2), starts).ravel()
            angles = np.tile(angles, 3)
        return PPoly(np.unwrap(angles)[None], np.append(starts, starts[-1] + 1)).antiderivative()

    @cached_property
    def _odometer(self) -> CubicHermiteSpline:
        knots = self._spline.x
        chords = np.linalg.norm(np.diff(self.position(knots), axis=0), axis=1)
        speeds = np.linalg.norm(self.velocity(knots), axis=1)
        return CubicHermiteSpline(knots, np.append(0, np.cumsum(chords)), speeds)

    def outline(self) -> Floats:
        """Places that lie close together along the whole route, shape (n, 3)."""
        knots = self._spline.x
        return self.position(np.linspace(knots[:-1], knots[1:], 8, axis=1).ravel())


def _stretches(
    points: Floats, pauses: Floats, speed: float, turn_speed: float, rests: bool
) -> Iterator[Stretch]:
    if len(points) == 1:
        return
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    headings = np.diff(points, axis=0) / lengths[:, None]
    angles = np.arccos(np.clip(np.sum(headings[:-1] * headings[1:], axis=1), -1, 1))
    straight, tangents = angles < 1e-4, np.tan(angles / 2)
    room = np.minimum(lengths[:-1], lengths[1:]) / 2
    radii = np.minimum(turn_speed**2 / _SIDEWAYS, room / np.maximum(tangents, 1e-9))
    radii[straight | (angles > math.radians(170))] = 0.0  # a U-turn is made on the spot
    radii[pauses[1:-1] > 0] = 0.0
    cuts = np.pad(radii * tangents, 1)
    lengths = np.maximum(lengths - cuts[:-1] - cuts[1:], 0)

    at_ends = (0.0, 0.0) if rests else (turn_speed, speed)
    at_corners = np.where(straight, speed, np.sqrt(_SIDEWAYS * radii))
    speeds = np.pad(at_corners, 1, constant_values=at_ends) * (pauses == 0)
    gains = 2 * _ACCELERATION * lengths  # the most that speed squared can change on each leg
    for leg in range(len(lengths)):
        speeds[leg + 1] = min(speeds[leg + 1], math.sqrt(speeds[leg] ** 2 + gains[leg]))
    for leg in reversed(range(len(lengths))):
        speeds[leg] = min(speeds[leg], math.sqrt(speeds[leg + 1] ** 2 + gains[leg]))

    for leg, heading in enumerate(headings):
        yield _standing(points[leg], pauses[leg])
        first, last = speeds[leg : leg + 2]
        peak = min(speed, math.sqrt((gains[leg] + first**2 + last**2) / 2))
        up, down = ((peak**2 - end**2) / (2 * _ACCELERATION) for end in (first, last))
        place = points[leg] + cuts[leg] * heading
        for before, after, length in [
            (first, peak, up),
            (peak, peak, lengths[leg] - up - down),
            (peak, last, down),
        ]:
            yield _line(place, heading, before, after, length)
            place = place + length * heading
        if leg < len(radii) and radii[leg]:
            yield _arc(place, heading, headings[leg + 1], angles[leg], radii[leg], last)
    yield _standing(points[-1], pauses[-1])


def _standing(place: Floats, duration_s: float) -> Stretch:
    return np.array([0, duration_s]), np.tile(place, (2, 1)), np.zeros((2, 3))


def _line(start: Floats, heading: Floats, before: float, after: float, length: float) -> Stretch:
    """The acceleration is a parabola in time, so it starts and ends at zero."""
    duration, u = 2 * length / max(before + after, 1e-9), np.linspace(0, 1, _KNOTS)
    speed = before + (after - before) * u**2 * (3 - 2 * u)
    distance = duration * (before * u + (after - before) * u**3 * (1 - u / 2))
    return duration * u, start + np.outer(distance, heading), np.outer(speed, heading)


def _arc(
    start: Floats, heading: Floats, onward: Floats, angle: float, radius: float, speed: float
) -> Stretch:
    inward = (onward - math.cos(angle) * heading) / math.sin(angle)
    turned = np.linspace(0, angle, _KNOTS)
    sine, cosine = np.sin(turned)[:, None], np.cos(turned)[:, None]
    places = start + radius * (sine * heading + (1 - cosine) * inward)
    return turned * radius / speed, places, speed * (cosine * heading + sine * inward)
