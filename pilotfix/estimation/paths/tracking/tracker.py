"""Tracks the paths from one user to one array, pilot after pilot (docs/theory.md)."""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import kernel_brief
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.algebra.products import conjugate_product, product
from pilotfix.estimation.delay import interpolated_peak
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.beamformer import DirectionGrid
from pilotfix.estimation.paths.tracking.folding import fold
from pilotfix.estimation.paths.tracking.interference import Interference
from pilotfix.estimation.paths.tracking.likelihood import Problem
from pilotfix.estimation.paths.tracking.model_order import Outcome, PathSearch
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.steering import hartley_series
from pilotfix.estimation.paths.tracking.whitened import WhitenedArray
from pilotfix.estimation.timer import Stopwatch, Timer
from pilotfix.session.sections.estimation import TrackerSettings

_FORGET_AFTER_S = 1.0
_LEAP_S, _MERGE_S, _LESSON_S = 0.5, 0.3, 1.2  # between trials, and looks at the interference
_FIRST_LESSONS = 4  # each first pilot is one, until the covariance has settled
# Over the number of ports: a few ports cannot show their model's error, and paths would absorb it.
_LEAST_MODEL_ERROR = 0.04


class PathTracker:
    """The DoA/ToA EKF. With one path and white noise it is the article's."""

    def __init__(
        self, array: Eadf, settings: TrackerSettings, sector: Sector | None = None
    ) -> None:
        """`sector` narrows the directions that are considered."""
        sector = sector or array.sector
        self.max_paths = 1 if settings.method == "article" else settings.max_paths
        self.model_error = max(
            array.model_error, settings.model_error, _LEAST_MODEL_ERROR / array.ports
        )
        self._series = hartley_series(array.coefficients)
        self._directions = DirectionGrid(array, sector)
        self._interference = Interference(array.ports)
        self._limits = ekf.limits_of(sector)
        self.array = self._whitened(np.eye(array.ports, dtype=np.complex128))
        self._since_update = Stopwatch()
        self._tracks: ekf.Tracks | None = None
        self._signatures = np.zeros((0, array.ports), complex), self.array.unwhitening
        self._noise_share = 1.0  # of the estimate's own figure, which side lobes raise
        self._pilots = 0
        self._leaps, self._merges, self._lessons = map(Timer, (_LEAP_S, _MERGE_S, _LESSON_S))

    def update(self, estimate: ChannelEstimate) -> PathSet:
        interval_s = self._since_update.lap(estimate)
        if self._pilots == 0 and self.max_paths > 1:
            self._fit(estimate, None, 0.0)  # only its residual shows the interference
        return self._fit(estimate, self._predicted(estimate, interval_s), interval_s)

    def _fit(
        self, estimate: ChannelEstimate, tracks: ekf.Tracks | None, interval_s: float
    ) -> PathSet:
        search, unwhitening = self._search(estimate), self.array.unwhitening
        self._pilots += 1
        if self.max_paths == 1:
            outcome = search.one_path(tracks)
        else:
            leap, merge = self._leaps.due(interval_s), self._merges.due(interval_s)
            outcome = search.many_paths(tracks, self.max_paths, leap, merge)
            self._signatures = outcome.update.fit.signatures, unwhitening
            self._learn_noise(estimate, outcome, interval_s)
        self._tracks, update = outcome.tracks, outcome.update
        ekf.correct(self._tracks, update.paths, update.covariance, estimate.grid.resolution_s)
        fit, energy = update.fit, search.problem.energy
        noise_energy = max(
            estimate.noise * self._noise_share * estimate.values.size, 1e-12 * energy
        )
        return PathSet(
            parameters=update.paths,
            covariance=update.covariance,
            weights=fit.weights,
            power=fit.energies / search.noise,
            needed=fit.needed / search.noise,
            clutter=outcome.clutter / search.noise,
            ages=self._tracks.ages.copy(),
            unexplained=max(fit.cost - noise_energy, 0.0) / search.noise,
            snr=max(energy - min(fit.cost, noise_energy), 1e-9 * energy) / noise_energy,
            seen=fit.seen,
            signatures=fit.signatures,
            overlaps=fit.overlaps,
            beams=fit.basis,
            unwhitening=unwhitening,
        )

    def _predicted(self, estimate: ChannelEstimate, interval_s: float) -> ekf.Tracks | None:
        """The tracks at this pilot. Clocks move all delays too fast to predict, so it is found."""
        tracks = self._tracks
        if tracks is None or interval_s >= _FORGET_AFTER_S:
            return None
        ekf.predict(tracks, interval_s)
        delays, grid = tracks.states[:, 0], estimate.grid
        if len(delays) == 1:
            delays[0] = estimate.delay_s
        else:
            taps = _common_shift(
                *self._signatures, estimate.profile.taps, tracks.states, grid.step_s
            )
            delays += grid.alias_near(delays[0] + taps * grid.step_s, estimate.delay_s) - delays[0]
        return tracks

    def _search(self, estimate: ChannelEstimate) -> PathSearch:
        grid, array = estimate.grid, self.array
        values = array.whitened(estimate.values) if self.max_paths > 1 else estimate.values
        gain = grid.unit_gain if estimate.gain is None else estimate.gain
        folded, powers, energy = fold(values, gain, grid.mirrors)
        noise = max(estimate.noise * self._noise_share, 1e-12 * energy / values.size)
        # As if weights had a prior that lets any one path hold all the energy.
        ridge = array.beamformer.mean_energy * len(gain) * max(noise / energy, 1e-9)
        problem = Problem(
            folded, powers, energy, array.series, grid.distances, math.pi / grid.ambiguity_s, ridge
        )
        # The array model's error lies at the paths' own delays, spread over the ports.
        noise += 0.5 * self.model_error**2 * energy / len(values)
        self._limits[0, 2] = 0.4 * grid.resolution_s
        return PathSearch(estimate, values, gain, problem, noise, self._limits, array.beamformer)

    def _learn_noise(self, estimate: ChannelEstimate, outcome: Outcome, interval_s: float) -> None:
        """Its level and its colour, from what the paths leave over."""
        grid, residual = estimate.grid, outcome.residual
        if estimate.filtered or residual is None or not estimate.noise:
            return
        if not (noise := grid.noise(residual)):
            return
        share = min(max(noise / estimate.noise, 1e-3), 2.0)
        self._noise_share += 0.5 * (share - self._noise_share)
        if self._lessons.due(interval_s) or self._pilots <= _FIRST_LESSONS:
            first = round(estimate.delay_s / grid.step_s + 0.4 * grid.size)
            far = (first + np.arange(grid.size // 2)) % grid.size
            self._interference.learn(
                self.array.unwhitening.T @ residual.taps[:, far], len(grid.slots) / 2
            )
            clutter = outcome.clutter / (estimate.noise * self._noise_share)
            # Coloured noise alone can look like a clutter of up to about 6.
            whitening = self.array.whitening
            gain = float(np.vdot(whitening, whitening).real) / len(whitening)
            self.array = self._whitened(self._interference.whitening(max(clutter - 6, 0.0) / gain))

    def _whitened(self, whitening: Complexes) -> WhitenedArray:
        return WhitenedArray(self._series, self._directions, self._limits, whitening)


@kernel_brief
def _common_shift(
    signatures: Complexes, unwhitening: Complex64s, taps: Complex64s, states: Floats, step_s: float
) -> float:
    """The move, in taps, that best lays the paths of the last pilot over this one's `taps`."""
    beams = np.empty(signatures.shape, np.complex64)
    for path in range(len(beams)):
        for port in range(len(taps)):
            beams[path, port] = signatures[path, port]
    beams = product(beams, unwhitening)
    outputs, size = conjugate_product(beams, taps), taps.shape[1]
    total, power = np.zeros(size), np.empty(2 * size)  # twice round, so that no index wraps
    for path in range(len(beams)):
        position = states[path, 0] / step_s
        whole = math.floor(position)
        part, output, again = position - whole, outputs[path], power[size:]
        for tap in range(size):
            power[tap] = again[tap] = float(output[tap].real) ** 2 + float(output[tap].imag) ** 2
        moved = power[whole % size :]
        for tap in range(size):
            total[tap] += (1 - part) * moved[tap] + part * moved[tap + 1]
    return interpolated_peak(total)[1]
