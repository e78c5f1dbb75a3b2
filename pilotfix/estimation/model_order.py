"""How many paths one channel estimate holds: births, deaths and merges (docs/theory.md)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.estimation import ekf
from pilotfix.estimation.beamformer import Beamformer
from pilotfix.estimation.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayProfile
from pilotfix.estimation.likelihood import Problem, leftover
from pilotfix.estimation.matrices import inner_products

# In units of the noise variance. The best of all delays and directions in noise explains about 12.
_BIRTH_ENERGY = 20.0
_KEEP_ENERGY = 9.0
_REACH_CELLS = 3.0  # resolution cells over which a path disturbs the first one fully
_MERGE_COHERENCE = 0.85
_WINDOW_CELLS = (1.0, 2.0)  # before and after the first path, where clutter is measured
_BIRTHS_PER_PILOT = 2
_PASSES = 6
_CLUTTERED = 10.0  # times the noise
_MERGE_EVERY, _LEAP_EVERY = 3, 5  # pilots


class Hypothesis(NamedTuple):
    """A set of predicted paths, and their update by the present pilot."""

    tracks: ekf.Tracks
    update: ekf.Update
    residual: DelayProfile
    clutter: float  # what no path explains near the first one, as a noise variance
    first_s: float  # the delay of the first path that is not negligible


class Outcome(NamedTuple):
    """The paths that were settled on."""

    tracks: ekf.Tracks
    update: ekf.Update
    clutter: float
    residual: DelayProfile | None  # if it was worked out


@dataclass(slots=True)
class PathSearch:
    """Fits paths to one whitened channel estimate."""

    estimate: ChannelEstimate
    values: Complex64s  # (ports, subcarriers), whitened
    problem: Problem
    noise: float
    limits: Floats  # as `ekf.update` takes them
    beamformer: Beamformer

    def one_path(self, tracks: ekf.Tracks | None) -> Outcome:
        """The article's filter. It starts afresh when another path is clearly the strongest."""
        ports, subcarriers = self.values.shape
        peak = self.estimate.profile.power.item(self.estimate.profile.tap) / subcarriers
        tracks = tracks or self._strongest()
        update = self._update(tracks)
        if tracks.ages[0] > 0 and update.fit.energies[0] < 0.7 * peak:
            fresh = self._strongest()
            if (rival := self._update(fresh)).fit.energies[0] > 1.1 * update.fit.energies[0]:
                tracks, update = fresh, rival
        # The other paths are this filter's noise. They gather near its own delay, so they average
        # over the ports but not over the subcarriers. The noise level is good to a fifth.
        others = update.fit.cost - 1.2 * self.estimate.noise * self.values.size
        return Outcome(tracks, update, max(others / ports, self.noise), None)

    def many_paths(self, tracks: ekf.Tracks | None, most: int, pilot: int) -> Outcome:
        """As many paths as the data ask for, up to `most`. `pilot` counts the calls."""
        current = self._pruned(self._refine(tracks or self._strongest()), most)
        for _ in range(_BIRTHS_PER_PILOT if tracks else most):
            if (grown := self._grown(current, most)) is None:
                break
            current = self._pruned(grown, most)
            if current.tracks.states[-1, 0] != grown.tracks.states[-1, 0]:
                break  # the new path was the one to go
        if current.clutter > _CLUTTERED * self.noise and pilot % _LEAP_EVERY == 0:
            current = self._leapt(current, most)
        if tracks is None or pilot % _MERGE_EVERY == 0:
            current = self._merged(current)
        current = self._steadied(current)
        return Outcome(current.tracks, current.update, current.clutter, current.residual)

    def _update(self, tracks: ekf.Tracks, start: Floats | None = None) -> ekf.Update:
        start = tracks.states[:, :3].copy() if start is None else start
        resolution_s = self.estimate.grid.resolution_s
        return ekf.update(
            self.problem, self.noise, tracks, start, resolution_s, self.limits, _PASSES
        )

    def _refine(self, tracks: ekf.Tracks, start: Floats | None = None) -> Hypothesis:
        update = self._update(tracks, start)
        grid, fit = self.estimate.grid, update.fit
        residual = grid.profile(leftover(self.problem.values, fit.signatures, fit.tones))
        first_s = _first_delay(update.paths, fit.needed)
        shape = self.problem.series.shape[2:]
        level = _clutter(
            residual.power, update.paths, first_s, shape, grid.step_s, grid.resolution_s
        )
        # Noise alone reaches about twice its mean somewhere in the window.
        clutter = max(level / len(grid.slots) - 2 * self.noise, self.noise)
        return Hypothesis(tracks, update, residual, clutter, first_s)

    def _strongest(self) -> ekf.Tracks:
        """One new path at the strongest delay, in the direction that the beamformer finds."""
        grid, profile = self.estimate.grid, self.estimate.grid.profile(self.values)
        delay_s = grid.peak_delay(profile, self.estimate.delay_s)
        azimuth, coelevation, _ = self.beamformer.scan(profile.taps[:, profile.tap])
        return ekf.Tracks.born(delay_s, azimuth, coelevation, grid.resolution_s)

    def _grown(self, current: Hypothesis, most: int) -> Hypothesis | None:
        """With the most useful path in the residual added, or None if there is none."""
        grid, update, residual = self.estimate.grid, current.update, current.residual
        floor = len(self.values) * len(grid.slots) * self.noise
        tap, delay_s, relevance = _most_useful_tap(
            residual.power,
            floor,
            self.estimate.delay_s,
            current.first_s,
            grid.step_s,
            grid.resolution_s,
        )
        azimuth, coelevation, energy = self.beamformer.scan(residual.taps[:, tap])
        energy /= len(grid.slots) * self.noise
        rival = (
            self._worth(current).min() * current.clutter / self.noise
            if len(update.paths) >= most
            else 0.0
        )
        if energy < _BIRTH_ENERGY or energy * relevance < max(1.5 * _KEEP_ENERGY, rival):
            return None
        born = ekf.Tracks.born(delay_s, azimuth, coelevation, grid.resolution_s)
        start = np.concatenate([update.paths, born.states[:, :3]])
        return self._refine(current.tracks.joined(born), start)

    def _leapt(self, current: Hypothesis, most: int) -> Hypothesis:
        """With several paths added at once, if together they clear the clutter.

        Each of a few equal echoes is clutter to the others, so none would last alone.
        """
        grown: Hypothesis | None = current
        while grown is not None and grown.clutter > _CLUTTERED * self.noise:
            grown = self._grown(grown, most) if len(grown.update.paths) < most else None
        return current if grown is None else self._pruned(grown, most)

    def _pruned(self, current: Hypothesis, most: int) -> Hypothesis:
        """Without the paths that the data do not need, and with `most` at the most."""
        while len(worth := self._worth(current)) > 1:
            weakest = int(worth.argmin())
            if worth[weakest] > _KEEP_ENERGY and len(worth) <= most:
                break
            current = self._without(current, weakest)
        return current

    def _merged(self, current: Hypothesis) -> Hypothesis:
        """Without one of two near twins, if the other can move to stand for both."""
        twin, coherence = _nearest_twin(current.update.fit.signatures, current.update.fit.overlaps)
        if coherence < _MERGE_COHERENCE:
            return current
        fewer = self._without(current, twin)
        return (
            fewer if fewer.update.objective < current.update.objective + _KEEP_ENERGY else current
        )

    def _steadied(self, current: Hypothesis) -> Hypothesis:
        """Without neighbours that cost the strongest path's bearing more than they gain it.

        In a narrow band all paths share one delay, and a few of them use up a small array.
        """
        while len(current.update.paths) > 1 and current.clutter > _CLUTTERED * self.noise:
            delays = current.update.paths[:, 0]
            apart = np.abs(delays - delays[current.update.fit.energies.argmax()])
            if 2 * np.sum(apart < self.estimate.grid.resolution_s / 2) < len(self.values):
                break
            fewer = self._without(current, int(self._worth(current).argmin()))
            if 2 * _bearing_variance(fewer) > _bearing_variance(current):
                break
            current = fewer
        return current

    def _without(self, current: Hypothesis, path: int) -> Hypothesis:
        kept = np.arange(len(current.update.paths)) != path
        return self._refine(current.tracks.chosen(kept), current.update.paths[kept])

    def _worth(self, current: Hypothesis) -> Floats:
        update, resolution_s = current.update, self.estimate.grid.resolution_s
        return (
            _worth(update.paths, update.fit.needed, current.first_s, resolution_s) / current.clutter
        )


def _bearing_variance(hypothesis: Hypothesis) -> float:
    """Of the strongest path's azimuth, times the noise variance."""
    index = 3 * int(hypothesis.update.fit.energies.argmax()) + 1
    return hypothesis.clutter * float(hypothesis.update.covariance[index, index])


@kernel
def _first_delay(paths: Floats, needed: Floats) -> float:
    first, least = math.inf, 0.01 * needed.max()
    for path in range(len(paths)):
        if needed[path] >= least:
            first = min(first, paths[path, 0])
    return first


@inner
def _relevance(after_first_s: float, resolution_s: float) -> float:
    """How much a path matters to the first one: its side lobes fall with the square of delay."""
    cells = max(after_first_s, -0.25 * after_first_s) / resolution_s
    spread = 1 + (cells / _REACH_CELLS) ** 2
    return 1 / (spread * math.sqrt(spread))


@kernel
def _worth(paths: Floats, needed: Floats, first_s: float, resolution_s: float) -> Floats:
    worth = np.empty(len(paths))
    for path in range(len(paths)):
        worth[path] = needed[path] * _relevance(paths[path, 0] - first_s, resolution_s)
    return worth


@kernel
def _most_useful_tap(
    power: Floats, floor: float, centre_s: float, first_s: float, step_s: float, resolution_s: float
) -> tuple[int, float, float]:
    """The tap, its delay on the alias nearest to `centre_s`, and its relevance."""
    size, best, best_excess = len(power), 0, 0.0
    middle = round(centre_s / step_s)
    for position in range(middle - size // 2, middle + size // 2):
        excess = power[position % size] - floor
        if excess > best_excess:
            excess *= _relevance(position * step_s - first_s, resolution_s)
            if excess > best_excess:
                best, best_excess = position, excess
    return best % size, best * step_s, _relevance(best * step_s - first_s, resolution_s)


@kernel
def _nearest_twin(signatures: Complexes, frequency: Complexes) -> tuple[int, float]:
    """The weaker of the two most alike paths, and their coherence."""
    array = inner_products(signatures, signatures)
    twin, highest = 0, 0.0
    for i in range(len(array)):
        for j in range(i):
            first, second = (
                (array[i, i] * frequency[i, i]).real,
                (array[j, j] * frequency[j, j]).real,
            )
            coherence = abs(array[i, j] * frequency[i, j]) / math.sqrt(first * second)
            if coherence > highest:
                twin, highest = (i if first < second else j), coherence
    return twin, highest


@kernel
def _clutter(
    power: Floats,
    paths: Floats,
    first_s: float,
    shape: tuple[int, ...],
    step_s: float,
    resolution_s: float,
) -> float:
    """The residual's peak near the first path, per dimension that the paths there leave free.

    Enough paths fit anything, a wrong array model too. Counting dimensions exposes such a fit.
    """
    low, high = first_s - _WINDOW_CELLS[0] * resolution_s, first_s + _WINDOW_CELLS[1] * resolution_s
    pols, ports = shape
    peak, free = 0.0, float(ports)
    for position in range(round(low / step_s), round(high / step_s) + 1):
        peak = max(peak, power[position % len(power)])
    for path in range(len(paths)):
        if low < paths[path, 0] < high:
            free -= (pols + 1) / (_WINDOW_CELLS[0] + _WINDOW_CELLS[1])
    return 1.2 * peak / max(free, 0.01 * ports)
