"""Takes the array's change across the band out of an estimate (docs/theory.md).

The trackers need one response for all subcarriers. This makes that exact for the direct path.
"""

from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Complex64s
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.timer import Stopwatch

_STEADY_S = 0.095  # a bearing changes too little in this time to alter so small a correction


@dataclass(slots=True)
class _Correction:
    factors: Complex64s  # (ports, subcarriers)
    since_aimed: Stopwatch = field(default_factory=Stopwatch)


class Flattener:
    """Divides by the change toward where the direct path last was."""

    def __init__(self, array: Eadf, model_error: float) -> None:
        self._array, self._model_error = array, model_error
        # None where none matters. Estimates with missing bins bring ever new grids.
        self._corrections: WeakKeyDictionary[DelayGrid, _Correction | None] = WeakKeyDictionary()
        self._latest: tuple[DelayGrid | None, _Correction | None] = None, None

    def flattened(self, estimate: ChannelEstimate) -> ChannelEstimate:
        if (correction := self._correction(grid := estimate.grid)) is None:
            return estimate
        values = estimate.values * correction.factors
        profile = grid.profile(values)
        delay_s = grid.peak_delay(profile, estimate.delay_s)
        return replace(estimate, values=values, profile=profile, delay_s=delay_s)

    def aim(self, estimate: ChannelEstimate, tracked: PathSet, path: int) -> None:
        correction = self._correction(grid := estimate.grid)
        if correction and correction.since_aimed.read(estimate) > _STEADY_S:
            correction.since_aimed.lap(estimate)
            _, azimuth, coelevation = tracked.parameters[path].tolist()
            offsets_hz = grid.subcarriers.astype(float) * grid.spacing_hz
            change = self._array.change(azimuth, coelevation, tracked.weights[path], offsets_hz)
            correction.factors = (1 / change).astype(np.complex64)

    def _correction(self, grid: DelayGrid) -> _Correction | None:
        if grid is not self._latest[0]:
            if (band := self._array.band) and grid not in self._corrections:
                offsets_hz = grid.subcarriers.astype(float) * grid.spacing_hz
                matters = self._array.mean_change(offsets_hz) > 2 * self._model_error
                factors = (1 / band.gains(offsets_hz)).astype(np.complex64)
                self._corrections[grid] = _Correction(factors) if matters else None
            self._latest = grid, self._corrections.get(grid)
        return self._latest[1]
