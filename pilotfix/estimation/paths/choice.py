"""Whether a link's echoes are resolved one by one, or taken as reverberation.

See docs/theory.md, "Reverberation".
"""

import math
from collections.abc import Sequence

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Floats
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.dense.onset import suits
from pilotfix.estimation.paths.dense.tracker import DenseTracker, Due, follow
from pilotfix.estimation.paths.direct import DirectPath, Found, choose
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.tracker import PathTracker
from pilotfix.estimation.timer import Stopwatch
from pilotfix.session.sections.estimation import TrackerSettings

_MEMORY_S = 1.0
_RETRY_S = (0.2, 2.0)  # in reverberation the resolved paths get another chance, ever more rarely
_EXPLAINED = 4.0  # times the noise: a fit that leaves no more has found the paths that there are
_FAINT = 3e-4  # of the strongest path's power: what is left below this bends no path
_SHARP = 0.01  # resolution cells: no onset is better than a delay with this sigma
_ENTER, _LEAVE = math.log(2.0), math.log(1.2)  # the resolved delay's sigma over the onset's


class DirectPathFinder:
    """Resolves the paths where it can, and else follows the onset if that gives a sharper delay."""

    def __init__(
        self, array: Eadf, settings: TrackerSettings, sector: Sector, to_world: Floats
    ) -> None:
        self._resolved = PathTracker(array, settings, sector)
        self.model_error = self._resolved.model_error
        self._to_world = to_world
        # By the pattern of the subcarriers, which a phone's hops share wherever they lie.
        self._dense: dict[tuple[float, bytes], DenseTracker] = {}
        self._dense_for_s: float | None = None  # since the paths were last resolved; None if now
        self._since_resolved = Stopwatch()
        self._advantage = self._looks = 0.0  # sums that forget

    def update(self, estimate: ChannelEstimate) -> Found:
        return self._densely(estimate) if self._stays_dense(estimate) else self._resolve(estimate)

    @staticmethod
    def update_all(pilots: Sequence[tuple["DirectPathFinder", ChannelEstimate]]) -> list[Found]:
        """`update` for several users of one node. Those in reverberation share one call."""
        found: dict[int, Found] = {}
        alike: dict[object, dict[int, Due]] = {}
        for n, (finder, estimate) in enumerate(pilots):
            if finder._stays_dense(estimate):
                due = finder._due(estimate)
                alike.setdefault(due[0].kind, {})[n] = due
            else:
                found[n] = finder._resolve(estimate)
        for group in alike.values():
            found.update(zip(group, follow([*group.values()], pilots[0][0]._to_world), strict=True))
        return [found[n] for n in range(len(pilots))]

    def _stays_dense(self, estimate: ChannelEstimate) -> bool:
        if self._dense_for_s is None or not suits(estimate.grid):
            return False
        retry_s = min(_RETRY_S[0] + self._dense_for_s / 2, _RETRY_S[1])
        return self._since_resolved.read(estimate) < retry_s

    def _resolve(self, estimate: ChannelEstimate) -> Found:
        """Fit the paths, and judge whether the onset is better."""
        interval_s, stay_s = self._since_resolved.lap(estimate), self._dense_for_s
        tracked = self._resolved.update(estimate)
        resolved = tracked, choose(tracked, estimate.grid.resolution_s, self._to_world)
        if self._resolved.max_paths == 1 or not suits(estimate.grid):
            return resolved
        kept = math.exp(-interval_s / _MEMORY_S)
        self._advantage, self._looks = kept * self._advantage, kept * self._looks + 1
        dense = None
        if _is_unresolved(estimate, *resolved):
            dense = self._densely(estimate)
            self._advantage += _advantage(resolved, dense)
        if not self._advantage > self._looks * (_ENTER if stay_s is None else _LEAVE):
            self._dense_for_s = None
            return resolved
        self._dense_for_s = 0.0 if stay_s is None or dense is None else stay_s + interval_s
        return dense or self._densely(estimate)

    def warm_up(self, estimate: ChannelEstimate) -> None:
        """Compile what only some later pilot may need."""
        self._resolved.array.best_source(estimate.values[:, 0].astype(complex))
        if self._resolved.max_paths > 1 and suits(estimate.grid):
            self._densely(estimate)

    def _densely(self, estimate: ChannelEstimate) -> Found:
        return follow([self._due(estimate)], self._to_world)[0]

    def _due(self, estimate: ChannelEstimate) -> Due:
        pattern, array = estimate.grid.pattern, self._resolved.array
        if pattern not in self._dense:
            self._dense[pattern] = DenseTracker(estimate, array, self.model_error)
        return self._dense[pattern], estimate, array


def _advantage(resolved: Found, dense: Found) -> float:
    """The logarithm of the resolved delay's sigma over the onset's.

    Where the two contradict each other the onset is doubted, for it leans on more of the band.
    """
    (one, sigma_s), (other, sharper_s) = (
        (tracked.parameters.item(direct.path, 0), direct.sigma_delay_s)
        for tracked, direct in (resolved, dense)
    )
    return math.log(sigma_s / math.hypot(sharper_s, max(abs(one - other) - 2 * sigma_s, 0.0)))


def _is_unresolved(estimate: ChannelEstimate, tracked: PathSet, direct: DirectPath) -> bool:
    """The fit leaves more than noise, or has so many paths at one delay that it fits anything."""
    resolution_s, delays = estimate.grid.resolution_s, tracked.parameters[:, 0].tolist()
    if not direct.sigma_delay_s > _SHARP * resolution_s:
        return False
    together = sum(abs(delay - delays[direct.path]) < resolution_s for delay in delays)
    crowded = together > 1 and 2 * together >= len(estimate.values)
    cluttered = tracked.clutter > max(_EXPLAINED, _FAINT * max(tracked.power.tolist()))
    return cluttered or crowded
