"""How many paths one channel estimate holds: births, deaths and merges (docs/theory.md)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Floats
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayProfile
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.beamformer import Beamformer
from pilotfix.estimation.paths.tracking.folding import leftover
from pilotfix.estimation.paths.tracking.hypothesis import Hypothesis
from pilotfix.estimation.paths.tracking.likelihood import Fit, Problem

# In units of the noise variance. The best of all delays and directions in noise explains about 12.
_BIRTH_ENERGY = 20.0
_KEEP_ENERGY = 9.0
_MERGE_COHERENCE = 0.85
_BIRTHS_PER_PILOT = 2
_PASSES = 6
_CLUTTERED = 10.0  # times the noise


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
    gain: Floats  # (subcarriers,)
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

    def many_paths(self, tracks: ekf.Tracks | None, most: int, leap: bool, merge: bool) -> Outcome:
        """As many paths as the data ask for, up to `most`. The flags allow the costly trials."""
        current = self._pruned(self._refine(tracks or self._strongest()), most)
        for _ in range(_BIRTHS_PER_PILOT if tracks else most):
            if (grown := self._grown(current, most)) is None:
                break
            current = self._pruned(grown, most)
            if current.tracks.states[-1, 0] != grown.tracks.states[-1, 0]:
                break  # the new path was the one to go
        if leap:
            current = self._leapt(current, most)
        if tracks is None or merge:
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
        return Hypothesis(tracks, update, self._residual, self.noise, self.estimate.grid)

    def _residual(self, fit: Fit) -> DelayProfile:
        grid = self.estimate.grid
        left = leftover(self.values, self.gain, grid.mirrors, fit.signatures, fit.tones)
        return grid.profile(left)

    def _strongest(self) -> ekf.Tracks:
        """One new path at the strongest delay, in the direction that the beamformer finds."""
        grid, profile = self.estimate.grid, self.estimate.grid.profile(self.values)
        delay_s = grid.peak_delay(profile, self.estimate.delay_s)
        azimuth, coelevation, _ = self.beamformer.scan(profile.taps[:, profile.tap])
        return ekf.Tracks.born(delay_s, azimuth, coelevation, grid.resolution_s)

    def _grown(self, current: Hypothesis, most: int) -> Hypothesis | None:
        """With the most useful path in the residual added, or None if there is none."""
        grid, update = self.estimate.grid, current.update
        tap, delay_s, relevance = current.most_useful_tap(self.estimate.delay_s)
        azimuth, coelevation, energy = self.beamformer.scan(current.residual.taps[:, tap])
        energy /= len(grid.slots) * self.noise
        rival = current.least_worth / self.noise if current.count >= most else 0.0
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
            grown = self._grown(grown, most) if grown.count < most else None
        return current if grown is None else self._pruned(grown, most)

    def _pruned(self, current: Hypothesis, most: int) -> Hypothesis:
        """Without the paths that the data do not need, and with `most` at the most."""
        while current.count > 1 and (
            current.count > most
            or not current.least_worth > _KEEP_ENERGY * self.noise  # which spares the residual
            or not current.least_worth > _KEEP_ENERGY * current.clutter
        ):
            current = self._without(current, current.weakest)
        return current

    def _merged(self, current: Hypothesis) -> Hypothesis:
        """Without one of two near twins, if the other can move to stand for both."""
        twin, coherence = current.nearest_twin()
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
        while current.count > 1 and current.clutter > _CLUTTERED * self.noise:
            delays = current.update.paths[:, 0]
            apart = np.abs(delays - delays[current.update.fit.energies.argmax()])
            if 2 * np.sum(apart < self.estimate.grid.resolution_s / 2) < len(self.values):
                break
            fewer = self._without(current, current.weakest)
            if 2 * fewer.bearing_variance > current.bearing_variance:
                break
            current = fewer
        return current

    def _without(self, current: Hypothesis, path: int) -> Hypothesis:
        kept = [other for other in range(current.count) if other != path]
        return self._refine(current.tracks.chosen(kept), current.update.paths.take(kept, axis=0))
