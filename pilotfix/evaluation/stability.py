"""What is left of a clock's offset once its drift is removed, and its Allan deviation."""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.trajectory import usual_step

# A clock that strays further from its usual rate than any crystal does has been started anew.
_RESTART_NS = 1e3
_RESTART_NS_PER_S = 1e3
_LEAST_TERMS = 8  # in one Allan variance


@dataclass(frozen=True)
class Wander:
    """A clock's offset minus a straight line. Each restart begins a line of its own."""

    time_s: Floats  # (rows,)
    offset_ns: Floats  # (rows,)
    stretch: Floats  # (rows,): counts the restarts
    drift_ppm: float  # the lines' mean slope


def without_drift(time_s: Floats, offset_ns: Floats, period_s: float | None) -> Wander:
    """`offset_ns` may be known only modulo the period. It takes two or more different times."""
    if period_s:
        offset_ns = np.unwrap(offset_ns, period=1e9 * period_s)
    step_s, change_ns = np.diff(time_s), np.diff(offset_ns)
    rate = np.median(change_ns[step_s != 0] / step_s[step_s != 0])
    restarts = abs(change_ns - rate * step_s) > _RESTART_NS + _RESTART_NS_PER_S * abs(step_s)
    stretch = np.concatenate([[0], np.cumsum(restarts)])

    def centred(values: Floats) -> Floats:
        values = values - values[0]
        return np.asarray(values - (np.bincount(stretch, values) / np.bincount(stretch))[stretch])

    seconds, nanoseconds = centred(time_s), centred(offset_ns)
    spread = np.bincount(stretch, seconds**2)
    slopes = np.bincount(stretch, seconds * nanoseconds) / np.maximum(spread, 1e-18)
    drift_ppm = 1e-3 * float(slopes @ spread / max(spread.sum(), 1e-18))
    return Wander(time_s, nanoseconds - slopes[stretch] * seconds, stretch.astype(float), drift_ppm)


def allan_deviation(wander: Wander) -> tuple[Floats, Floats]:
    """Averaging times τ in seconds, and the overlapping Allan deviation at each:

        σ²(τ) = mean (x(t + 2τ) − 2 x(t + τ) + x(t))² / 2τ²

    Terms that need a missing row, or that span a restart, are left out.
    """
    time_s, step_s = wander.time_s, usual_step(wander.time_s)
    # Counted step by step, so that a small error in the usual step does not add up.
    slot = np.concatenate([[0], np.cumsum(np.round(np.diff(time_s) / step_s).clip(min=0))])
    found = []
    for steps in np.unique(np.geomspace(1, max(1, slot[-1] / 4), 24).round()):
        middle, last = (
            np.searchsorted(slot, slot + n * steps).clip(max=len(slot) - 1) for n in (1, 2)
        )
        whole = (slot[middle] == slot + steps) & (slot[last] == slot + 2 * steps)
        whole &= wander.stretch[last] == wander.stretch
        if whole.sum() >= _LEAST_TERMS:
            bend_ns = (wander.offset_ns[last] - 2 * wander.offset_ns[middle] + wander.offset_ns)[
                whole
            ]
            tau_s = steps * step_s
            found.append((tau_s, 1e-9 * np.sqrt(np.mean(bend_ns**2) / 2) / tau_s))
    taus_s, deviations = np.reshape(found, (-1, 2)).T
    return taus_s, deviations
