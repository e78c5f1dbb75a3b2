"""Choosing the family of functions and the number of modes from the scan.

See docs/calibration-method.md.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pilotfix.calibration.fit.bases import Basis, plain_harmonics, spherical_harmonics
from pilotfix.calibration.fit.regression import Posterior, Regression
from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.arrays import Floats

_FIRST_SIZE = 8
_MAX_MODE = 60  # on either side of zero; a cut may have four times as many
_MAX_COUPLED = 3000  # unknowns that an uneven grid ties together; the work grows with their cube
_CHANCE_EVIDENCE = 3.0  # what one more mode's own variance may gain from noise alone

Family = Callable[[int, int], Basis]


@dataclass(frozen=True, eq=False)
class Choice:
    """A solved regression, and the modes of it that are worth keeping."""

    family: Family
    regression: Regression
    full: Posterior  # with every mode that was tried
    trimmed: Posterior
    degree: int  # the highest co-elevation mode kept
    order: int  # the highest azimuth mode kept


def choose_modes(scan: Scan, tolerance: float, like: Choice | None = None) -> Choice:
    """The fit in whichever family makes the scan more likely, or in that of a similar scan."""
    complete = np.asarray(np.isfinite(scan.values).all(1))
    if 0.5 < complete.mean() < 1:
        # Ports with different holes cost a solution each, so the search keeps to whole rows.
        best = choose_modes(scan.rows(complete), tolerance, like)
        regression = Regression(best.regression.basis, scan)
        full = regression.solve(best.full.prior, best.full.noise)
        return _trim(best.family, regression, full, tolerance)
    degree, order = _resolvable_mode(scan.coelevation), _resolvable_mode(scan.azimuth)
    highest = _MAX_MODE if degree and order else 4 * _MAX_MODE
    degree, order = min(degree, highest), min(order, highest)
    limits: dict[Family, tuple[int, int]] = {plain_harmonics: (degree, order)}
    if degree and order:
        limits[spherical_harmonics] = max(degree, order), order
    if like and like.family in limits:
        first = like.degree + 3, like.order + 3
        return _grow(like.family, scan, first, limits[like.family], tolerance)
    first = _FIRST_SIZE, _FIRST_SIZE
    choices = [_grow(family, scan, first, limit, tolerance) for family, limit in limits.items()]
    return max(choices, key=lambda choice: choice.full.log_evidence)


def _resolvable_mode(angles: Floats) -> int:
    """The highest mode that these angles can tell from its aliases."""
    steps = np.diff(np.unique(angles))
    if not len(steps):
        return 0
    steps = np.sort(steps)[: max(len(steps) - 1, 1)]  # the widest may be a sector's outside
    return max(math.ceil(math.pi / steps.mean() - 1e-6) - 1, 1)


def _grow(
    family: Family, scan: Scan, first: tuple[int, int], limit: tuple[int, int], tolerance: float
) -> Choice:
    """Widen the basis until its highest modes are not needed. Sizes are degree and order."""
    degree, order = map(min, first, limit)
    regression = Regression(family(degree, order), scan)
    best = _trim(family, regression, regression.learn(), tolerance)
    while True:
        wider = (
            min(degree * 3 // 2, limit[0]) if best.degree >= degree - 1 else degree,
            min(order * 3 // 2, limit[1]) if best.order >= order - 1 else order,
        )
        if not (added := sum(wider) - degree - order):
            return best
        basis = family(*wider)
        if regression.coupled_share * len(basis.waves) > _MAX_COUPLED:
            return best
        (degree, order), regression = wider, Regression(basis, scan)
        full = regression.learn()
        if full.log_evidence < best.full.log_evidence + _CHANCE_EVIDENCE * added:
            return best
        best = _trim(family, regression, full, tolerance)


def _trim(family: Family, regression: Regression, full: Posterior, tolerance: float) -> Choice:
    """Drop the highest modes, for as long as the expected error hardly grows."""
    basis = regression.basis
    allowance = 0.05 * full.noise * full.freedom.sum() + tolerance**2 * regression.energy / 2

    def within(degree: int, order: int) -> Posterior:
        kept = (basis.degrees <= degree) & (basis.column_orders <= order)
        return regression.solve(full.prior * kept, full.noise)

    degrees, orders = range(basis.degrees.max()), range(basis.orders.max())
    order = bisect.bisect(
        orders, False, key=lambda n: within(len(degrees), n).risk <= full.risk + allowance
    )
    degree = bisect.bisect(
        degrees, False, key=lambda m: within(m, order).risk <= full.risk + 2 * allowance
    )
    return Choice(family, regression, full, within(degree, order), degree, order)
