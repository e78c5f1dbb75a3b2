"""A node's own belief that its first path came in a straight line (docs/theory.md)."""

import math

from pilotfix.estimation.direct import DirectPath
from pilotfix.estimation.tracker import PathSet


def los_probability(tracked: PathSet, direct: DirectPath, drop_m: float) -> float:
    """`drop_m` is the node's height over the user's, or NaN to ignore co-elevation."""
    odds = 0.5 + 0.1 * min(10 * math.log10(direct.rice), 10) + 0.1 * 10 * math.log10(direct.lead)
    wrong_side = (math.pi / 2 - direct.coelevation) * math.copysign(1, drop_m)
    if abs(drop_m) > 0.5 and wrong_side > 3 * direct.sigma_coelevation:
        odds -= 3
    return 1 / (1 + math.exp(-odds))
