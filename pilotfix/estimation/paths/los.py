"""A node's own belief that its first path came in a straight line (docs/theory.md).

The evidence is weak: a wall's image of the user looks like a user. The host has the last word.
"""

import math

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import inlined, inner
from pilotfix.estimation.paths.direct import DirectPath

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


def new_link(drop_m: float | None) -> Floats:
    """What is known of a link: the node's height over the user's, or 0 if that tells nothing; the
    best level heard, in dB; and the usual share of vertical polarisation."""
    return np.array([drop_m if drop_m and abs(drop_m) > 0.5 else 0.0, -math.inf, math.nan])


@inlined
def los_probability(
    link: Floats, direct: DirectPath, weights: Complexes, snr: float, sees_coelevation: bool
) -> float:
    """Weighs Rice factor, path order, polarisation, and co-elevation against height.

    `weights`, shape (polarizations,), are the path's. The `link` is brought up to date.
    """
    drop_m, best_level_db, usual_vertical = link[0], link[1], link[2]
    odds = _PRIOR + _PER_DB_BEHIND * _decibels(direct.lead)
    odds += _PER_DB_OF_RICE * min(max(_decibels(direct.rice), -15.0), 5.0)
    if drop_m != 0 and sees_coelevation:
        slope = (direct.coelevation - math.pi / 2) * math.copysign(1.0, drop_m)
        odds -= _WRONG_SIDE * (slope < -3 * direct.sigma_coelevation)
        # The nearest that the user can be, which errs toward line of sight.
        steepest = min(max(slope + direct.sigma_coelevation, 0.03), math.pi / 2)
        range_m = abs(drop_m) / math.sin(steepest)
        odds -= _PER_DOUBLING * max(math.log2(range_m / _NEAR_M), 0.0)
    level_db = _decibels(snr * direct.rice / (1 + direct.rice))
    link[1] = best_level_db = max(best_level_db - _FORGETTING_DB, level_db)
    odds -= _PER_DB_OF_LOSS * max(best_level_db - level_db - _FADING_DB, 0.0)
    first, second = abs(weights[0]), abs(weights[-1]) * (len(weights) > 1)
    vertical = (first / (math.hypot(first, second) + 1e-300)) ** 2
    turn = 0.0 if math.isnan(usual_vertical) else vertical - usual_vertical
    link[2] = vertical - 0.95 * turn
    odds -= _TURNED_POLARIZATION * abs(turn)
    return 1 / (1 + math.exp(-min(max(odds, -3.0), 3.0)))


@inner
def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-12))
