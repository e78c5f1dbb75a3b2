"""The steps from a walk's pilots to the nodes' poses and arrays (docs/walk.md, "Method")."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import chain_gains, subspaces
from pilotfix.calibration.walk import bearings, carrier
from pilotfix.calibration.walk.carrier import Paths
from pilotfix.calibration.walk.fit import YAW, Fit, Layout
from pilotfix.calibration.walk.frame import Frame, flat
from pilotfix.calibration.walk.patterns import (
    Snapshots,
    is_guess,
    learn_pattern,
    modelled_directions,
    unexplained_share,
    with_direction_error,
    with_gains,
)
from pilotfix.calibration.walk.pilots import Measured, Pilots, unit
from pilotfix.calibration.walk.rows import Cosines, Rows
from pilotfix.calibration.walk.search import search
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import array_to_world, direction_angles
from pilotfix.session import Session

_COARSE_POINTS, _FINE_POINTS = 48, 600  # the most, of all users together
_STEP_M = 0.22  # of the way, between the fine points and between snapshots
_SNAPSHOT_M = 0.3  # of the way, over which a snapshot is averaged
_ECHOES_M = 1.2  # and over which its echoes last
_LEVEL_M = 1.0  # over which a receiver's gain is taken as steady
_LEAST_SNAPSHOTS, _LEAST_POINTS = 5, 12
_UNABSORBED = 0.6  # of the angle by which a node is misplaced: its yaw takes up the rest
_ROUNDS, _STEPS = 2, 30


@dataclass(frozen=True, eq=False)
class Survey:
    """What a walk has shown. Lists are by node."""

    rows: Rows
    frame: Frame
    layout: Layout
    covariance: Floats  # of the layout's `vector`
    misfits: Floats  # by kind of row: the residuals over what their sigmas promise
    candidates: list[Layout]  # where the search's starts ended, best first, on fewer points
    arrays: list[Eadf | None]  # as learnt, if the ports were given
    snapshots: list[Snapshots | None]
    rests_on_layout: list[bool]  # the array was learnt from these poses, and so cannot check them
    unexplained: list[float]  # of such an array: the share of the power that its guess misses

    @property
    def sigma(self) -> Layout:
        return self.layout.like(np.sqrt(self.covariance.diagonal()))

    @property
    def shape_sigma_m(self) -> Floats:
        """Each node's horizontal sigma, less what a shift and a turn of all nodes would explain."""
        places = flat(self.layout.poses)
        at = [
            self.layout.points_m.size + 6 * n + axis for n in range(len(places)) for axis in (0, 1)
        ]
        rigid = (
            np.array([1 + 0 * places, 1j + 0 * places, 1j * (places - places.mean())]).view(float).T
        )
        rest = np.eye(len(at)) - rigid @ np.linalg.pinv(rigid)
        variances = (rest @ self.covariance[np.ix_(at, at)] @ rest).diagonal()
        return np.asarray(np.sqrt(abs(variances).reshape(-1, 2).sum(axis=1)))

    @property
    def reach_m(self) -> Floats:
        """Each node's usual distance from the walk."""
        apart_m = abs(flat(self.layout.points_m)[:, None] - flat(self.layout.poses))
        return np.asarray(np.median(apart_m, axis=0))


@dataclass(frozen=True, eq=False)
class _Track:
    """A layout, with its users' places at any time."""

    rows: Rows
    layout: Layout

    def places_m(self, user: str, at_s: Floats) -> Floats:
        points = self.rows.of_user[user]
        time_s, points_m = self.rows.time_s[points], self.layout.points_m[points]
        if len(time_s) < 2:
            return np.tile(points_m, (len(at_s), 1))
        at_s = at_s.clip(2 * time_s[0] - time_s[1], 2 * time_s[-1] - time_s[-2])
        return np.asarray(CubicSpline(time_s, points_m, bc_type="natural")(at_s))

    def offsets_m(self, pilots: Pilots, at_s: Floats) -> Floats:
        """From each node to the user, in the array's frame, shape (nodes, times, 3)."""
        track_m = np.c_[self.places_m(pilots.user, at_s), np.full(len(at_s), pilots.height_m)]
        turns = [array_to_world(np.degrees(pose[YAW:])) for pose in self.layout.poses]
        return np.asarray((track_m - self.layout.poses[:, None, :YAW]) @ turns)

    def resampled(self, rows: Rows) -> Layout:
        """As a start for another problem."""
        points_m = [self.places_m(user, rows.time_s[at]) for user, at in rows.of_user.items()]
        constants = rows.carried(self.rows, self.layout.constants)
        return Layout(np.vstack(points_m), self.layout.poses, constants)


@dataclass(eq=False)
class _User:
    pilots: Pilots
    cosines: dict[int, Cosines]  # by node
    beams: dict[int, Complexes]  # by node (pilots, ports): what the direct path gives the ports
    paths: Paths | None = None

    def follow(self, rough_m: Floats | None = None) -> None:
        if self.pilots.wavelength_m and self.pilots.speed_m_s:
            phasors = self.pilots.carrier.copy()
            for node, beam in self.beams.items():
                phasors[:, node] *= np.vecdot(beam, self.pilots.ports[node])
                phasors[:, node] /= np.linalg.norm(beam, axis=1) + 1e-300
            self.paths = carrier.follow(self.pilots, phasors, rough_m)

    def times_s(self, most: float = math.inf) -> Floats:
        """Those of evenly spread pilots."""
        time_s, speed_m_s = self.pilots.time_s, self.pilots.speed_m_s
        if not speed_m_s:
            return time_s[:1]
        stride = max(
            round(_STEP_M / speed_m_s / self.pilots.period_s), math.ceil(len(time_s) / most), 1
        )
        return np.unique(time_s[min(stride, len(time_s)) // 2 :: stride])


def survey_walk(
    session: Session,
    heard: Sequence[Pilots],
    arrays: Sequence[Eadf | None],
    progress: Callable[[float], None] = lambda share: None,
) -> Survey:
    """A node with an array gives its bearings by its ports, and any other as it measured them."""
    users = [_User(each, {}, {}) for each in _on_one_clock(session, heard)]
    settled = [_find_bearings(users, n, each) if each else None for n, each in enumerate(arrays)]
    for user in users:
        user.follow()
    fit, frame = _problem(session, users, _COARSE_POINTS)
    candidates = search(fit, frame, _spans_m(users), lambda share: progress(0.7 * share))
    track, learnt = _Track(fit.rows, candidates[0]), list(arrays)
    for number in range(_ROUNDS):
        progress(0.7 + 0.3 * number / _ROUNDS)
        for user in users if number else ():
            _follow_again(user, track, learnt)
        fit, frame = _problem(session, users, _FINE_POINTS, track)
        track = _Track(fit.rows, frame.upright(fit.solve(track.resampled(fit.rows), _STEPS)))
        snapshots = [
            _snapshots(users, track, n, each) if each else None for n, each in enumerate(learnt)
        ]
        learnt = _learn(session, arrays, snapshots)
        learnt = [own or other for own, other in zip(settled, learnt, strict=True)]
    unsettled = [None if own else heard for own, heard in zip(settled, snapshots, strict=True)]
    survey = Survey(
        rows=fit.rows,
        frame=frame,
        layout=track.layout,
        covariance=fit.covariance(track.layout),
        misfits=fit.misfits(track.layout),
        candidates=candidates,
        arrays=learnt,
        snapshots=snapshots,
        rests_on_layout=[each is not None for each in unsettled],
        unexplained=[
            unexplained_share(array, each) if array and each else 0.0
            for array, each in zip(arrays, unsettled, strict=True)
        ],
    )
    turns = _UNABSORBED * survey.shape_sigma_m / survey.reach_m
    learnt = [
        each and with_direction_error(each, turn) for each, turn in zip(learnt, turns, strict=True)
    ]
    return replace(survey, arrays=learnt)


def _on_one_clock(session: Session, heard: Sequence[Pilots]) -> list[Pilots]:
    """Free-running nodes' arrivals and phases say nothing, unless a beacon shows their clocks."""
    heard = [
        replace(each, ports=[_levelled(each, ports) for ports in each.ports]) for each in heard
    ]
    if session.fusion.clocks != "free-running":
        return heard
    if beacons := [each for each in heard if not each.speed_m_s]:
        beacon = max(beacons, key=lambda each: np.isfinite(each.arrival_m.value).sum())
        return [carrier.without_clocks(each, beacon) for each in heard]
    return [
        replace(
            each,
            arrival_m=each.arrival_m._replace(value=np.nan * each.arrival_m.value),
            wavelength_m=None,
        )
        for each in heard
    ]


def _levelled(pilots: Pilots, ports: Complexes) -> Complexes:
    """With a power of about one. Fades stay, so that they count for less."""
    power = (abs(ports) ** 2).sum(axis=1, keepdims=True)
    window = pilots.window(_LEVEL_M)
    return np.asarray(ports * np.sqrt(window.sum(1.0 * (power > 0)) / (window.sum(power) + 1e-300)))


def _find_bearings(users: list[_User], node: int, array: Eadf) -> Eadf | None:
    """Of all users together, since they pass through the same chains.

    Returns the array with its chains' gains, if it was scanned and those need no layout.
    """
    if array.ports == 1:
        return array
    times_s = [user.times_s() for user in users]
    vectors = np.vstack(
        [
            bearings.strongest(user.pilots.ports[node], user.pilots.window(_SNAPSHOT_M, at_s))
            for user, at_s in zip(users, times_s, strict=True)
        ]
    )
    if vectors.any(axis=1).sum() < _LEAST_SNAPSHOTS:
        return None
    is_kept = not is_guess(array) and bearings.are_as_scanned(array, vectors)
    ends = np.cumsum([len(each) for each in times_s])

    def by_pilot(number: int, values: Floats) -> Floats:
        """From values (times, columns) of all users, one user's at each of its pilots."""
        own, time_s = np.split(values, ends)[number], users[number].pilots.time_s
        return np.column_stack([np.interp(time_s, times_s[number], column) for column in own.T])

    if elements := bearings.like_elements(array):
        whose = np.repeat(np.arange(len(users)), [len(each) for each in times_s])
        cosines, sigma, gains = bearings.sweep(elements, vectors, whose)
        shift = bearings.known_shift(array, elements, vectors, cosines) if is_kept else 0.0
        for number, user in enumerate(users):
            value, error = by_pilot(number, cosines), by_pilot(number, sigma)
            measured = Measured(value + shift, error)
            user.cosines[node] = Cosines(elements.axes, measured, is_kept)
            phases = math.tau * value @ elements.places.T
            user.beams[node] = np.nan_to_num(gains * np.exp(1j * phases))
        return array if is_kept else None
    azimuth, coelevation, sigma, gains = bearings.directions(array, vectors)
    found = np.column_stack([np.cos(azimuth), np.sin(azimuth), coelevation, sigma])
    for number, user in enumerate(users):
        x, y, coelevation, sigma = by_pilot(number, found).T
        pilots, azimuth = user.pilots, np.arctan2(y, x)
        pilots.azimuth.value[:, node], pilots.azimuth.sigma[:, node] = azimuth, sigma
        if array.sector.coelevation_max > array.sector.coelevation_min:
            pilots.coelevation.value[:, node], pilots.coelevation.sigma[:, node] = (
                coelevation,
                2 * sigma,
            )
        user.beams[node] = gains * _beam(array, np.nan_to_num(azimuth), np.nan_to_num(coelevation))
    return None if is_guess(array) else array if is_kept else with_gains(array, gains)


def _beam(array: Eadf, azimuth: Floats, coelevation: Floats) -> Complexes:
    """Users are taken to be upright, if the array hears that polarisation."""
    return array.response(azimuth, coelevation)[..., 0]


def _problem(
    session: Session, users: Sequence[_User], points: int, about: _Track | None = None
) -> tuple[Fit, Frame]:
    rows, moving = Rows(len(session.nodes)), sum(user.pilots.speed_m_s > 0 for user in users)
    for user in users:
        at_s = user.times_s(max(points / max(moving, 1), _LEAST_POINTS))
        rows.add_user(user.pilots, at_s, about.offsets_m(user.pilots, at_s) if about else None)
        rows.add_distances(user.pilots, session.fusion.clocks == "synchronized")
        rows.add_angles(user.pilots)
        for node, cosines in user.cosines.items():
            rows.add_cosines(user.pilots, node, cosines)
        if user.paths:
            rows.add_paths(user.pilots, user.paths)
    frame = Frame(session, rows)
    return Fit(rows, frame.prior, frame.sigma), frame


def _spans_m(users: Sequence[_User]) -> Floats:
    """The difference of two nodes' distances varies by up to twice the distance between them."""
    user = max(users, key=lambda each: each.pilots.speed_m_s * len(each.pilots.time_s))
    pilots, count = user.pilots, user.pilots.carrier.shape[1]
    lengths_m = (
        pilots.arrival_m.value
        if np.isfinite(pilots.arrival_m.value).any()
        else pilots.range_m.value
    )
    window, spans_m = (
        pilots.window(_LEVEL_M, user.times_s(_FINE_POINTS)),
        np.full((count, count), np.nan),
    )
    for a, b in itertools.combinations(range(count), 2):
        longer_m = window.mean(lengths_m[:, [a]] - lengths_m[:, [b]])
        if np.isfinite(longer_m).any():
            spans_m[a, b] = spans_m[b, a] = 0.65 * np.ptp(np.nanpercentile(longer_m, [3, 97]))
    return spans_m


def _follow_again(user: _User, track: _Track, arrays: Sequence[Eadf | None]) -> None:
    """With the learnt beams; and about the track's own phase, which no echo leads astray."""
    offsets_m = track.offsets_m(user.pilots, user.pilots.time_s)
    for node in user.beams:
        if array := arrays[node]:
            angles = direction_angles(modelled_directions(array, offsets_m[node]))
            user.beams[node] = _beam(array, *angles)
    points = len(track.rows.time_s[track.rows.of_user[user.pilots.user]])
    follows_sway = len(user.times_s()) <= 1.5 * points  # a long walk's points are too far apart
    user.follow(np.linalg.norm(offsets_m, axis=2).T if follows_sway else None)


def _snapshots(users: Sequence[_User], track: _Track, node: int, array: Eadf) -> Snapshots | None:
    """Averages in phase with the direct path, against which the echoes turn."""
    offsets_m, values = [np.zeros((0, 3))], [np.zeros((0, array.ports), complex)]
    for user in users:
        pilots, at_s = user.pilots, user.times_s()
        if not pilots.speed_m_s or node not in user.beams:
            continue
        ports, offset_m = pilots.ports[node], track.offsets_m(pilots, pilots.time_s)[node]
        phase = unit(np.vecdot(user.beams[node], ports))
        if user.paths:
            direct = user.paths.direct[:, node] * pilots.carrier[:, node].conj()
            phase = np.where(direct != 0, direct, phase)
        steering = unit(_beam(array, *direction_angles(modelled_directions(array, offset_m))))
        total = pilots.window(_SNAPSHOT_M, at_s).sum(ports * (steering * phase[:, None]).conj())
        at = np.searchsorted(pilots.time_s, at_s)[heard := total.any(axis=1)]
        offsets_m.append(offset_m[at])
        values.append(total[heard] * steering[at])
    if len(offset_m := np.vstack(offsets_m)) < _LEAST_SNAPSHOTS:
        return None
    looks = len(np.unique(offset_m[:, :2] // _ECHOES_M, axis=0))  # a place keeps its echoes
    toward = offset_m / np.linalg.norm(offset_m, axis=1, keepdims=True)
    return Snapshots(toward, np.vstack(values), looks / len(offset_m))


def _learn(
    session: Session, arrays: Sequence[Eadf | None], snapshots: Sequence[Snapshots | None]
) -> list[Eadf | None]:
    """A guess's pattern is learnt with the others of its build. A scan gets only gains."""
    learnt, builds = list(arrays), dict[str | int, list[tuple[int, Eadf, Snapshots]]]()
    for n, (node, array, heard) in enumerate(
        zip(session.nodes.values(), arrays, snapshots, strict=True)
    ):
        if array and heard and is_guess(array):
            builds.setdefault(node.build or n, []).append((n, array, heard))
        elif array and heard:
            weights = np.ones(len(heard.values))
            values = heard.values / np.linalg.norm(heard.values, axis=1, keepdims=True)
            learnt[n] = with_gains(
                array,
                chain_gains(
                    values, subspaces(array, modelled_directions(array, heard.directions)), weights
                ),
            )
    for members in builds.values():
        patterns = learn_pattern(members[0][1], [heard for _, _, heard in members])
        for (n, _, _), pattern in zip(members, patterns, strict=True):
            learnt[n] = pattern
    return learnt
