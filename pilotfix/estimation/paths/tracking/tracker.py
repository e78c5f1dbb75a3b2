"""Tracks the paths from one user to one array, pilot after pilot (docs/theory.md)."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import interpolated_peak
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.beamformer import Beamformer, DirectionGrid
from pilotfix.estimation.paths.tracking.interference import Interference
from pilotfix.estimation.paths.tracking.likelihood import Fit, Problem, widened
from pilotfix.estimation.paths.tracking.model_order import Outcome, PathSearch
from pilotfix.estimation.paths.tracking.steering import hartley_series
from pilotfix.session.sections.estimation import TrackerSettings

_FORGET_AFTER_S = 1.0
_FIRST_LESSONS, _LESSON_EVERY = 4, 12  # pilots at which the interference is looked at
# Over the number of ports: a few ports cannot show their model's error, and paths would absorb it.
_LEAST_MODEL_ERROR = 0.04


@dataclass(frozen=True, slots=True, eq=False)
class PathSet:
    """The paths in one channel estimate. Angles are in the array's frame."""

    parameters: Floats  # (paths, 3): delay, azimuth, co-elevation
    covariance: Floats  # (3 paths, 3 paths), were the model exact
    weights: Complexes  # (paths, polarizations)
    power: Floats  # (paths,): energy over the noise variance
    needed: Floats  # (paths,): the part of that which no other path could explain
    clutter: float  # what the fit leaves near the first path, over what noise would
    ages: Integers  # (paths,): pilots since its birth
    unexplained: float  # the energy of paths that are not tracked, over the noise variance
    snr: float  # per port and subcarrier
    fit: Fit  # of the whitened channel
    unwhitening: Complex64s  # (ports, ports), to multiply rows by

    def port_values(self, path: int) -> Complexes:
        """The whole channel at a path's delay, shape (ports,), on no particular scale."""
        return np.asarray(self.fit.seen[path] @ self.unwhitening)

    def alone(self, path: int) -> Complexes:
        """As `port_values`, but without the other paths."""
        overlaps = self.fit.overlaps[path, : len(self.power)].copy()
        overlaps[path] = 0
        return np.asarray((self.fit.seen[path] - overlaps @ self.fit.signatures) @ self.unwhitening)

    def beamformed(self, path: int) -> Complexes:
        """The output of a plain beam at a path's delay, shape (polarizations,)."""
        pols = self.weights.shape[1]
        beams = self.fit.basis[path * pols : (path + 1) * pols].conj()
        return np.asarray(beams @ self.fit.seen[path])


class PathTracker:
    """The DoA/ToA EKF. With one path and white noise it is the article's."""

    def __init__(
        self, array: Eadf, settings: TrackerSettings, sector: Sector | None = None
    ) -> None:
        """`sector` narrows the directions that are considered."""
        sector = sector or array.sector
        self._most = 1 if settings.method == "article" else settings.max_paths
        self.model_error = max(
            array.model_error, settings.model_error, _LEAST_MODEL_ERROR / array.ports
        )
        self._plain_series = hartley_series(array.coefficients)
        self._directions = DirectionGrid(array, sector)
        self._interference = Interference(array.ports)
        self._set_whitening(np.eye(array.ports, dtype=np.complex128))
        self._limits = ekf.limits_of(sector)
        self._previous: ChannelEstimate | None = None
        self._tracks: ekf.Tracks | None = None
        self._signatures = np.zeros((0, array.ports), np.complex64)  # before whitening
        self._noise_share = 1.0  # of the estimate's own figure, which side lobes raise
        self._pilots = 0

    def update(self, estimate: ChannelEstimate) -> PathSet:
        if self._pilots == 0 and self._most > 1:
            self._fit(estimate, None)  # only its residual shows the interference
        return self._fit(estimate, self._predicted(estimate))

    def _fit(self, estimate: ChannelEstimate, tracks: ekf.Tracks | None) -> PathSet:
        search, unwhitening = self._search(estimate), self._unwhitening
        self._pilots += 1
        if self._most == 1:
            outcome = search.one_path(tracks)
        else:
            outcome = search.many_paths(tracks, self._most, self._pilots)
            self._signatures = (
                outcome.update.fit.signatures.astype(np.complex64) @ self._unwhitening
            )
            self._learn_noise(estimate, outcome)
        self._tracks, update = outcome.tracks, outcome.update
        ekf.correct(self._tracks, update, estimate.grid.resolution_s)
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
            fit=fit,
            unwhitening=unwhitening,
        )

    def _predicted(self, estimate: ChannelEstimate) -> ekf.Tracks | None:
        """The tracks at this pilot. Clocks move all delays too fast to predict, so it is found."""
        previous, self._previous, tracks = self._previous, estimate, self._tracks
        interval_s = math.inf if previous is None else _interval_s(previous, estimate)
        if tracks is None or not 0 <= interval_s < _FORGET_AFTER_S:
            return None
        ekf.predict(tracks, interval_s)
        delays, grid = tracks.states[:, 0], estimate.grid
        if len(delays) == 1:
            delays[0] = estimate.delay_s
        else:
            taps = _common_shift(
                self._signatures.conj() @ estimate.profile.taps, delays / grid.step_s
            )
            delays += grid.alias_near(delays[0] + taps * grid.step_s, estimate.delay_s) - delays[0]
        return tracks

    def _search(self, estimate: ChannelEstimate) -> PathSearch:
        grid = estimate.grid
        values = self._whitening @ estimate.values if self._most > 1 else estimate.values
        wide, energy = widened(values)
        noise = max(estimate.noise * self._noise_share, 1e-12 * energy / wide.size)
        gain = grid.unit_gain if estimate.gain is None else estimate.gain
        # As if weights had a prior that lets any one path hold all the energy.
        ridge = self._response_energy * len(gain) * max(noise / energy, 1e-9)
        problem = Problem(
            wide, energy, self._series, grid.slots, math.tau / grid.ambiguity_s, gain, ridge
        )
        # The array model's error lies at the paths' own delays, spread over the ports.
        noise += 0.5 * self.model_error**2 * energy / len(values)
        self._limits[0, 2] = 0.4 * grid.resolution_s
        return PathSearch(estimate, values, problem, noise, self._limits, self._beamformer)

    def _learn_noise(self, estimate: ChannelEstimate, outcome: Outcome) -> None:
        """Its level and its colour, from what the paths leave over."""
        grid, residual = estimate.grid, outcome.residual
        if estimate.filtered or residual is None or not estimate.noise:
            return
        if not (noise := grid.noise(residual)):
            return
        share = min(max(noise / estimate.noise, 1e-3), 2.0)
        self._noise_share += 0.5 * (share - self._noise_share)
        if self._pilots <= _FIRST_LESSONS or self._pilots % _LESSON_EVERY == 0:
            first = round(estimate.delay_s / grid.step_s + 0.4 * grid.size)
            far = (first + np.arange(grid.size // 2)) % grid.size
            self._interference.learn(
                self._unwhitening.T @ residual.taps[:, far], len(grid.slots) / 2
            )
            clutter = outcome.clutter / (estimate.noise * self._noise_share)
            # Coloured noise alone can look like a clutter of up to about 6.
            gain = float(np.vdot(self._whitening, self._whitening).real) / len(self._whitening)
            self._set_whitening(self._interference.whitening(max(clutter - 6, 0.0) / gain))

    def _set_whitening(self, whitening: Complexes) -> None:
        self._whitening = whitening.astype(np.complex64)
        self._unwhitening = np.linalg.inv(whitening).T.astype(np.complex64)
        plain = self._plain_series
        self._series = (plain.reshape(-1, len(whitening)) @ self._whitening.T).reshape(plain.shape)
        self._beamformer = Beamformer(self._directions, self._whitening)
        self._response_energy = self._beamformer.mean_energy


def _interval_s(earlier: ChannelEstimate, later: ChannelEstimate) -> float:
    if earlier.epoch == later.epoch:
        return (later.time_ps - earlier.time_ps) / PS_PER_S
    if earlier.host_time_ns is None or later.host_time_ns is None:
        return math.inf
    return (later.host_time_ns - earlier.host_time_ns) / NS_PER_S


@kernel
def _common_shift(outputs: Complex64s, positions: Floats) -> float:
    """The move, in taps, that best lays the paths of the last pilot over this one.

    `outputs`, shape (paths, taps), are this pilot's taps through each path's beam.
    """
    size = outputs.shape[1]  # a power of two
    total = np.zeros(size)
    for path in range(len(positions)):
        whole = math.floor(positions[path])
        part = positions[path] - whole
        for tap in range(size):
            power = float(outputs[path, tap].real) ** 2 + float(outputs[path, tap].imag) ** 2
            total[(tap - whole) & (size - 1)] += (1 - part) * power
            total[(tap - whole - 1) & (size - 1)] += part * power
    return interpolated_peak(total)[1]
