"""A node's own belief that its first path came in a straight line (docs/theory.md).

The evidence is weak: a wall's image of the user looks like a user. The host has the last word.
"""

import math

from pilotfix.estimation.paths.direct import DirectPath
from pilotfix.estimation.paths.tracking.path_set import PathSet

# Log odds, set by hand and checked on simulated streets.
_PRIOR = 2.0
_PER_DB_OF_RICE = 0.03  # between −15 and +5 dB
_PER_DB_BEHIND = 0.1  # of the first path below the strongest
_PER_DB_OF_LOSS = 0.15  # below the best level heard, beyond `_FADING_DB`
_PER_DOUBLING = 1.0  # of the range beyond `_NEAR_M`
_TURNED_POLARIZATION = 4.0  # for a turn of 90° from the usual one
_WRONG_SIDE = 3.0  # from above the horizon though the user is below, or the reverse
_FADING_DB = 15.0
_NEAR_M = 30.0
_FORGETTING_DB = 0.02  # per pilot, so that a user may turn its power down


class LosJudge:
    """Weighs Rice factor, path order, polarisation, and co-elevation against height."""

    def __init__(self, drop_m: float | None) -> None:
        """`drop_m` is the node's height over the user's, if that is known."""
        self._drop_m = drop_m if drop_m is not None and abs(drop_m) > 0.5 else None
        self._best_level_db = -math.inf
        self._usual_vertical: float | None = None

    def probability(self, tracked: PathSet, direct: DirectPath, sees_coelevation: bool) -> float:
        odds = _PRIOR + _PER_DB_BEHIND * _decibels(direct.lead)
        odds += _PER_DB_OF_RICE * min(max(_decibels(direct.rice), -15), 5)
        level_db = _decibels(tracked.snr * direct.rice / (1 + direct.rice))
        if self._drop_m is not None and sees_coelevation:
            slope = (direct.coelevation - math.pi / 2) * math.copysign(1, self._drop_m)
            odds -= _WRONG_SIDE * (slope < -3 * direct.sigma_coelevation)
            # The nearest that the user can be, which errs toward line of sight.
            steepest = min(max(slope + direct.sigma_coelevation, 0.03), math.pi / 2)
            range_m = abs(self._drop_m) / math.sin(steepest)
            odds -= _PER_DOUBLING * max(math.log2(range_m / _NEAR_M), 0)
        self._best_level_db = max(self._best_level_db - _FORGETTING_DB, level_db)
        odds -= _PER_DB_OF_LOSS * max(self._best_level_db - level_db - _FADING_DB, 0)
        odds -= _TURNED_POLARIZATION * self._turn(tracked, direct)
        return 1 / (1 + math.exp(-min(max(odds, -3), 3)))

    def _turn(self, tracked: PathSet, direct: DirectPath) -> float:
        """How far the first path's share of vertical polarisation is from its usual one."""
        sizes = [*map(abs, tracked.weights[direct.path].tolist())]
        vertical: float = (sizes[0] / (math.hypot(*sizes) + 1e-300)) ** 2
        usual = vertical if self._usual_vertical is None else self._usual_vertical
        self._usual_vertical = usual + 0.05 * (vertical - usual)
        return abs(vertical - usual)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-12))
