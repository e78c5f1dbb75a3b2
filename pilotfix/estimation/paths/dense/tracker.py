"""Follows the direct path alone, with all else taken as reverberation (docs/theory.md)."""

import math

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.dense.onset import OnsetFinder
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.whitened import WhitenedArray

_STEADY_S = 0.15  # a walker passes through several fades in this time, but hardly turns
_MISFIT_MEMORY_S = 0.3
_VAGUEST = 0.5  # radians: the sigma of an angle that the array does not see


class DenseTracker:
    """The onset gives the delay and a snapshot; the snapshot gives the direction."""

    def __init__(self, estimate: ChannelEstimate, model_error: float) -> None:
        self.grid, self._model_error = estimate.grid, model_error
        self._onsets = OnsetFinder(estimate.grid)
        self._steady: Complexes = np.zeros(len(estimate.values), np.complex128)  # not whitened
        self._misfit = 0.0

    def update(self, estimate: ChannelEstimate, array: WhitenedArray, interval_s: float) -> PathSet:
        """`interval_s` is the time since the last update."""
        onset = self._onsets.find(estimate, array.whitening, interval_s)
        snapshot, ports = onset.snapshot, len(onset.snapshot)
        energy = float(np.vdot(snapshot, snapshot).real) + 1e-300
        # Snapshots added in phase keep the direct path and lose the echoes, whose Doppler differs.
        # That picks the lobe, and gives the carrier's phase a beam that does not jump.
        steady = array.whitening @ self._steady
        overlap = complex(np.vdot(steady, snapshot)) or 1.0
        steady = math.exp(-interval_s / _STEADY_S) * overlap / abs(overlap) * steady + snapshot
        self._steady = steady @ array.unwhitening
        beam = array.best_source(steady)
        source = array.nearest_source(snapshot, beam.azimuth, beam.coelevation)

        # What one direction cannot explain shows the errors that the delay profile does not.
        misfit = source.misfit / max(ports - len(source.weights) - 0.5, 0.5)
        self._misfit += (1 - math.exp(-interval_s / _MISFIT_MEMORY_S)) * (misfit - self._misfit)
        noise = max(onset.variance, (misfit + self._misfit) / 2)
        noise += self._model_error**2 * energy / ports
        (around, both), (_, down) = source.information.tolist()
        around, both, down = (
            around / noise + _VAGUEST**-2,
            both / noise,
            down / noise + _VAGUEST**-2,
        )
        if array.limits[2, 0] == array.limits[2, 1]:
            both = 0.0
        scale = 1 / (around * down - both**2)
        covariance = [
            [onset.sigma_s**2, 0.0, 0.0],
            [0.0, scale * down, -scale * both],
            [0.0, -scale * both, scale * around],
        ]
        subcarriers = len(self.grid.slots)
        total = estimate.profile.total / (self.grid.size * subcarriers)  # of one subcarrier
        signal = max(total - ports * estimate.noise, 1e-9 * total)
        power = np.array([energy / noise])
        return PathSet(
            parameters=np.array([[onset.delay_s, source.azimuth, source.coelevation]]),
            covariance=np.array(covariance),
            weights=source.weights[None],
            power=power,
            needed=power,
            clutter=1.0,
            ages=np.ones(1, np.int64),
            unexplained=max(signal - energy, 0.0) / noise,
            snr=signal / max(ports * estimate.noise, 1e-12 * total),
            seen=snapshot[None],
            signatures=snapshot[None],
            overlaps=np.ones((1, 1), np.complex128),
            beams=beam.basis,
            unwhitening=array.unwhitening,
        )
