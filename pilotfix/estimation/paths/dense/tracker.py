"""Follows the direct path alone, with all else taken as reverberation (docs/theory.md)."""

import math

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.compiled import kernel
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.algebra.matrices import inner_product
from pilotfix.estimation.paths.dense.onset import OnsetFinder
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.whitened import Source, WhitenedArray
from pilotfix.estimation.timer import Timer

_STEADY_S = 0.15  # a walker passes through several fades in this time, but hardly turns
_MISFIT_MEMORY_S = 0.3
_VAGUEST = 0.5  # radians: the sigma of an angle that the array does not see
_NEW, _ALONE = np.ones(1, np.int64), np.ones((1, 1), np.complex128)


class DenseTracker:
    """The onset gives the delay and a snapshot; the snapshot gives the direction."""

    def __init__(self, estimate: ChannelEstimate, model_error: float) -> None:
        self.grid, self._model_error = estimate.grid, model_error
        self._onsets = OnsetFinder(estimate.grid)
        self._steady: Complexes = np.zeros(len(estimate.values), np.complex128)
        self._misfit, self._aiming = 0.0, Timer(_STEADY_S / 4)
        self._beam: Source | None = None
        self._aimed: WhitenedArray | None = None

    def update(self, estimate: ChannelEstimate, array: WhitenedArray, interval_s: float) -> PathSet:
        """`interval_s` is the time since the last update."""
        onset = self._onsets.find(estimate, array.whitening, interval_s)
        snapshot, ports = onset.snapshot, len(onset.snapshot)
        # Snapshots added in phase keep the direct path and lose the echoes, whose Doppler differs.
        # That picks the lobe, and gives the carrier's phase a beam that does not jump.
        if array is not self._aimed and self._aimed:
            self._steady = array.whitening @ (self._steady @ self._aimed.unwhitening)
        # Memories are in units of the reverberation, since a radio's gain may change at any time.
        unit = onset.variance
        energy = _add_in_phase(self._steady, math.exp(-interval_s / _STEADY_S), snapshot, unit)
        if self._aiming.due(interval_s) or self._beam is None or self._aimed is not array:
            self._beam, self._aimed = array.best_source(self._steady), array
        beam = self._beam
        source = array.nearest_source(snapshot, beam.azimuth, beam.coelevation)

        # What one direction cannot explain shows the errors that the delay profile does not.
        misfit = source.misfit / max(ports - len(source.weights) - 0.5, 0.5) / unit
        self._misfit += (1 - math.exp(-interval_s / _MISFIT_MEMORY_S)) * (misfit - self._misfit)
        noise = unit * max(1.0, (misfit + self._misfit) / 2)
        noise += self._model_error**2 * energy / ports
        (around, both), (_, down) = source.information.tolist()
        around, both, down = (
            around / noise + _VAGUEST**-2,
            both / noise,
            down / noise + _VAGUEST**-2,
        )
        if array.limits.item(2, 0) == array.limits.item(2, 1):
            both = 0.0
        scale = 1 / (around * down - both**2)
        covariance = np.zeros((3, 3))
        covariance[0, 0], covariance[1, 2] = onset.sigma_s**2, -scale * both
        covariance[1, 1], covariance[2, 1], covariance[2, 2] = (
            scale * down,
            -scale * both,
            scale * around,
        )
        subcarriers = len(self.grid.slots)
        total = estimate.profile.total / (self.grid.size * subcarriers)  # of one subcarrier
        signal = max(total - ports * estimate.noise, 1e-9 * total)
        power = np.array([energy / noise])
        return PathSet(
            parameters=np.array([[onset.delay_s, source.azimuth, source.coelevation]]),
            covariance=covariance,
            weights=source.weights[None],
            power=power,
            needed=power,
            clutter=1.0,
            ages=_NEW,
            unexplained=max(signal - energy, 0.0) / noise,
            snr=signal / max(ports * estimate.noise, 1e-12 * total),
            seen=snapshot[None],
            signatures=snapshot[None],
            overlaps=_ALONE,
            beams=beam.basis,
            unwhitening=array.unwhitening,
        )


@kernel
def _add_in_phase(total: Complexes, kept: float, snapshot: Complexes, variance: float) -> float:
    """In place, after turning what is kept of the total to the snapshot. Returns its energy."""
    overlap = inner_product(total, snapshot)
    turn = kept * overlap / (abs(overlap) + 1e-300)
    for port in range(len(total)):
        total[port] = turn * total[port] + snapshot[port] / math.sqrt(variance)
    return inner_product(snapshot, snapshot).real + 1e-300
