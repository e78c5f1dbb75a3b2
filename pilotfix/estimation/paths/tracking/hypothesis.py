"""One set of paths fitted to a pilot, and the measures by which it is judged (docs/theory.md)."""

import math
from collections.abc import Callable

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import inner, kernel_brief
from pilotfix.estimation.algebra.matrices import inner_products, largest
from pilotfix.estimation.delay import DelayGrid, DelayProfile
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.likelihood import Fit

_REACH_CELLS = 3.0  # resolution cells over which a path disturbs the first one fully
_WINDOW_CELLS = (1.0, 2.0)  # before and after the first path, where clutter is measured


class Hypothesis:
    """Predicted paths and their update. Its residual is costly, and worked out only if needed."""

    def __init__(
        self,
        tracks: ekf.Tracks,
        update: ekf.Update,
        residual_of: Callable[[Fit], DelayProfile],
        noise: float,
        grid: DelayGrid,
    ) -> None:
        self.tracks, self.update, self.count = tracks, update, len(update.paths)
        self._residual_of, self._noise, self._grid = residual_of, noise, grid
        # Each path's worth is the energy that only it explains, less if it is far from the first.
        self._first_s, self.weakest, self.least_worth = _weakest(
            update.paths, update.fit.needed, grid.resolution_s
        )
        # Not `cached_property`: in Python 3.11 all threads would share its one lock.
        self._residual: DelayProfile | None = None
        self._clutter: float | None = None

    @property
    def residual(self) -> DelayProfile:
        if self._residual is None:
            self._residual = self._residual_of(self.update.fit)
        return self._residual

    @property
    def clutter(self) -> float:
        """What no path explains near the first one, as a noise variance."""
        if self._clutter is None:
            grid, fit = self._grid, self.update.fit
            shape = fit.weights.shape[1], fit.signatures.shape[1]
            power, paths = self.residual.power, self.update.paths
            level = _clutter(power, paths, self._first_s, shape, grid.step_s, grid.resolution_s)
            # Noise alone reaches about twice its mean somewhere in the window.
            self._clutter = max(level / len(grid.slots) - 2 * self._noise, self._noise)
        return self._clutter

    @property
    def bearing_variance(self) -> float:
        """Of the strongest path's azimuth, times the noise variance."""
        index = 3 * int(self.update.fit.energies.argmax()) + 1
        return self.clutter * float(self.update.covariance[index, index])

    def most_useful_tap(self, near_s: float) -> tuple[int, float, float]:
        """Of the residual, with its delay on the alias nearest to `near_s`, and its relevance."""
        grid = self._grid
        floor = len(self.residual.taps) * len(grid.slots) * self._noise
        return _most_useful_tap(
            self.residual.power, floor, near_s, self._first_s, grid.step_s, grid.resolution_s
        )

    def nearest_twin(self) -> tuple[int, float]:
        """The weaker of the two most alike paths, and their coherence."""
        return _nearest_twin(self.update.fit.signatures, self.update.fit.overlaps)


@inner
def _relevance(after_first_s: float, resolution_s: float) -> float:
    """How much a path matters to the first one: its side lobes fall with the square of delay."""
    cells = max(after_first_s, -0.25 * after_first_s) / resolution_s
    spread = 1 + (cells / _REACH_CELLS) ** 2
    return 1 / (spread * math.sqrt(spread))


@kernel_brief
def _weakest(paths: Floats, needed: Floats, resolution_s: float) -> tuple[float, int, float]:
    """The delay of the first path that is not negligible; the path of least worth; that worth."""
    first_s, negligible, weakest, least = math.inf, 0.01 * needed[largest(needed)], 0, math.inf
    for path in range(len(paths)):
        if needed[path] >= negligible:
            first_s = min(first_s, paths[path, 0])
    for path in range(len(paths)):
        worth = needed[path] * _relevance(paths[path, 0] - first_s, resolution_s)
        if worth < least:
            weakest, least = path, worth
    return first_s, weakest, least


@kernel_brief
def _most_useful_tap(
    power: Floats, floor: float, centre_s: float, first_s: float, step_s: float, resolution_s: float
) -> tuple[int, float, float]:
    size, best, best_excess = len(power), 0, 0.0
    middle = round(centre_s / step_s)
    for position in range(middle - size // 2, middle + size // 2):
        excess = power[position % size] - floor
        if excess > best_excess:
            excess *= _relevance(position * step_s - first_s, resolution_s)
            if excess > best_excess:
                best, best_excess = position, excess
    return best % size, best * step_s, _relevance(best * step_s - first_s, resolution_s)


@kernel_brief
def _nearest_twin(signatures: Complexes, frequency: Complexes) -> tuple[int, float]:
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


@kernel_brief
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
