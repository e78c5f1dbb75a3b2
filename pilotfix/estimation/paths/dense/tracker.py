"""Follows the direct path alone, with all else taken as reverberation (docs/theory.md).

The onset gives the delay and a snapshot; the snapshot gives the direction. All users of a symbol
go through one compiled call for each, in which the first axis of each array is the user.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import inlined, kernel
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.algebra.matrices import inner_product
from pilotfix.estimation.paths.dense.onset import OnsetFinder, onsets_in
from pilotfix.estimation.paths.direct import Found, alone, in_world
from pilotfix.estimation.paths.tracking.beamformer import energies_in
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.whitened import WhitenedArray, climb
from pilotfix.estimation.timer import Stopwatch, Timer

_STEADY_S = 0.15  # a walker passes through several fades in this time, but hardly turns
_MISFIT_MEMORY_S = 0.3
_VAGUEST = 0.5  # radians: the sigma of an angle that the array does not see
_NEW, _ALONE = np.ones(1, np.int64), np.ones((1, 1), np.complex128)


class _Memory(NamedTuple):
    """What a tracker carries from pilot to pilot.

    Powers are in units of the reverberation, since a radio's gain may change at any time.
    """

    scores: Floats  # as in `OnsetFinder`
    # Snapshots added in phase keep the direct path and lose the echoes, whose Doppler differs.
    # That picks the lobe, and gives the carrier's phase a beam that does not jump.
    steady: Complexes  # (ports,)
    beam: Complexes  # (polarizations, ports): the array's response toward the steady snapshot
    aim: Floats  # (3,): that azimuth and co-elevation, and the mean misfit of one direction


class _Models(NamedTuple):
    """What a tracker's `OnsetFinder` and `WhitenedArray` hold."""

    projection: Complexes
    whitening: Complex64s
    series: Complex64s
    limits: Floats
    bases: Complex64s
    directions: Floats


class _Paths(NamedTuple):
    """The direct path of each user, shaped as in `PathSet`."""

    parameters: Floats
    covariance: Floats
    weights: Complexes
    power: Floats
    snapshot: Complexes
    beams: Complexes
    figures: Floats  # (users, 6): the snapshot's energy, its noise, and what `in_world` gives


class DenseTracker:
    """One user's, for one pattern of subcarriers. `follow` gives it a pilot."""

    def __init__(self, estimate: ChannelEstimate, array: WhitenedArray, model_error: float) -> None:
        self.onsets, self._model_error = OnsetFinder(estimate.grid), model_error
        self._since_update, self._aiming = Stopwatch(), Timer(_STEADY_S / 4)
        self._array, self._projection = array, self.onsets.projection
        beam = np.zeros(array.series.shape[2:], np.complex128)
        self.memory = _Memory(self.onsets.scores, beam[0].copy(), beam, np.zeros(3))
        self.row, self.group = 0, _Group([self])
        # Trackers of one kind have arrays of the same shapes.
        self.kind = estimate.grid.pattern, array.series.shape, array.beamformer.bases.shape

    @property
    def models(self) -> _Models:
        array, beams = self._array, self._array.beamformer
        parts = array.whitening, array.series, array.limits, beams.bases, beams.directions
        return _Models(self._projection, *parts)

    def step(self, estimate: ChannelEstimate, array: WhitenedArray) -> tuple[float, ...]:
        """Get ready for this pilot. Gives its row of `steps`."""
        interval_s = self._since_update.lap(estimate)
        aims, look = self._aiming.due(interval_s), self.onsets.look(estimate, interval_s)
        if array is not self._array:
            self.memory.steady[:] = array.whitening @ (self.memory.steady @ self._array.unwhitening)
            aims = True
        if array is not self._array or self.onsets.projection is not self._projection:
            self._array, self._projection = array, self.onsets.projection
            for stack, own in zip(self.group.models, self.models, strict=True):
                stack[self.row] = own  # type: ignore[index]
        return self.row, *look, interval_s, aims, array.ridge, self._model_error


class _Group:
    """Trackers' arrays, stacked. Trackers that have once come together stay in one."""

    def __init__(self, trackers: list[DenseTracker]) -> None:
        self.trackers, self.pattern = trackers, trackers[0].onsets.pattern
        models = zip(*(each.models for each in trackers), strict=True)
        memories = zip(*(each.memory for each in trackers), strict=True)
        self.models = _Models(*map(np.array, models))
        self.memory = _Memory(*map(np.array, memories))
        for row, (tracker, *own) in enumerate(zip(trackers, *self.memory, strict=True)):
            tracker.group, tracker.row, tracker.memory = self, row, _Memory(*own)


Due = tuple[DenseTracker, ChannelEstimate, WhitenedArray]


def follow(due: Sequence[Due], to_world: Floats) -> list[Found]:
    """The next pilot of each of these trackers, which are of one `kind` and on one node."""
    group = due[0][0].group
    if any(tracker.group is not group for tracker, _, _ in due):
        groups = dict.fromkeys(tracker.group for tracker, _, _ in due)
        group = _Group([tracker for each in groups for tracker in each.trackers])
    steps = np.array([tracker.step(estimate, array) for tracker, estimate, array in due])
    taps = np.array([estimate.profile.taps for _, estimate, _ in due])
    models, memory = group.models, group.memory
    own = models.whitening, models.projection, memory.scores
    paths = _follow(to_world, models, memory, steps, *onsets_in(group.pattern, steps, taps, *own))
    found = []
    for (_, estimate, array), figures, parameters, covariance, weights, power, seen, beams in zip(
        due, paths.figures.tolist(), *paths[:-1], strict=True
    ):
        energy, noise, *world = figures
        grid, floor = estimate.grid, len(estimate.values) * estimate.noise
        total = estimate.profile.total / (grid.size * len(grid.slots))  # of one subcarrier
        signal = max(total - floor, 1e-9 * total)
        unexplained, snr = max(signal - energy, 0.0) / noise, signal / max(floor, 1e-12 * total)
        fitted = parameters, covariance, weights, power, power, 1.0, _NEW, unexplained, snr
        tracked = PathSet(*fitted, seen, seen, _ALONE, beams, array.unwhitening)
        found.append((tracked, alone(tracked, world)))
    return found


@kernel
def _follow(
    to_world: Floats,
    models: _Models,
    memory: _Memory,
    steps: Floats,
    onsets: Floats,
    snapshots: Complexes,
) -> _Paths:
    """A row of `steps`: the tracker's row in `models` and `memory`, a `Look`, the interval,
    whether to aim, the ridge, and the model's error."""
    users, (_, pols, ports) = len(steps), memory.beam.shape
    paths = _Paths(
        np.zeros((users, 1, 3)),
        np.zeros((users, 3, 3)),
        np.zeros((users, 1, pols), np.complex128),
        np.zeros((users, 1)),
        snapshots.reshape(users, 1, ports),
        np.zeros((users, pols, ports), np.complex128),
        np.zeros((users, 6)),
    )
    for n in range(users):
        row, (delay_s, sigma_s, variance), snapshot = int(steps[n, 0]), onsets[n], snapshots[n]
        interval_s, aims, ridge, model_error = steps[n, 5:]
        series, limits = models.series[row], models.limits[row]
        steady, aim = memory.steady[row], memory.aim[row]
        energy = _add_in_phase(steady, math.exp(-interval_s / _STEADY_S), snapshot, variance)
        if aims:
            start = models.directions[row, _best_beam(models.bases[row], steady)]
            aim[0], aim[1], _, _, beam, _ = climb(series, limits, ridge, steady, start[0], start[1])
            for pol in range(pols):
                for port in range(ports):
                    memory.beam[row, pol, port] = beam[pol, port]
        azimuth, coelevation, misfit, weights, _, information = climb(
            series, limits, ridge, snapshot, aim[0], aim[1]
        )
        # What one direction cannot explain shows the errors that the delay profile does not.
        misfit = misfit / max(ports - pols - 0.5, 0.5) / variance
        aim[2] += (1 - math.exp(-interval_s / _MISFIT_MEMORY_S)) * (misfit - aim[2])
        noise = variance * max(1.0, (misfit + aim[2]) / 2) + model_error**2 * energy / ports

        parameters, covariance = paths.parameters[n, 0], paths.covariance[n]
        parameters[0], parameters[1], parameters[2] = delay_s, azimuth, coelevation
        covariance[0, 0] = sigma_s**2
        _set_angles(covariance, information, noise, limits[2, 0] < limits[2, 1])
        for pol in range(pols):
            paths.weights[n, 0, pol] = weights[pol]
            for port in range(ports):
                paths.beams[n, pol, port] = memory.beam[row, pol, port]
        paths.power[n, 0], figures = energy / noise, paths.figures[n]
        figures[0], figures[1] = energy, noise
        world = in_world(azimuth, coelevation, covariance, to_world)
        figures[2], figures[3], figures[4], figures[5] = world
    return paths


@inlined
def _add_in_phase(total: Complexes, kept: float, snapshot: Complexes, variance: float) -> float:
    """In place, after turning what is kept of the total to the snapshot. Returns its energy."""
    overlap = inner_product(total, snapshot)
    turn = kept * overlap / (abs(overlap) + 1e-300)
    for port in range(len(total)):
        total[port] = turn * total[port] + snapshot[port] / math.sqrt(variance)
    return inner_product(snapshot, snapshot).real + 1e-300


@inlined
def _best_beam(bases: Complex64s, snapshot: Complexes) -> int:
    row = np.empty((1, len(snapshot)), np.complex64)
    for port in range(len(snapshot)):
        row[0, port] = snapshot[port]
    return energies_in(bases, row)[1]


@inlined
def _set_angles(covariance: Floats, information: Floats, noise: float, both_free: bool) -> None:
    """The angles' part of a covariance (3, 3), from their information (2, 2) at unit noise."""
    around = information[0, 0] / noise + _VAGUEST**-2
    down = information[1, 1] / noise + _VAGUEST**-2
    both = information[0, 1] / noise if both_free else 0.0
    scale = 1 / (around * down - both**2)
    covariance[1, 1], covariance[2, 2] = scale * down, scale * around
    covariance[1, 2] = covariance[2, 1] = -scale * both
