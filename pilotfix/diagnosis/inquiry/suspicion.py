"""What in a fit is reason enough to try causes. An echo here and there is none."""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import CLEARLY, WHOLE
from pilotfix.diagnosis.inquiry.bench import Fit
from pilotfix.fusion import tuning

SHADOW_S = 10.0  # the longest that is usual

_LEAST_LOOKS = 4.0  # fewer cannot prove a node's fault
_MOSTLY = 0.7
_STANDS_OUT = 2.0  # times the usual node's misses
_TORN = 0.4  # of a pilot's spare links
_UNEASY, _SCALE = 0.1, "the scale"  # a share of all links; and a name that no node can have
_NOISY = 3.0  # times the variance


@dataclass(frozen=True)
class Suspects:
    nodes: tuple[str, ...]  # the likeliest first
    beacons: tuple[str, ...]
    whole: bool  # the nodes disagree, and it may be any one's fault or the session's
    uneasy: bool  # many links miss a little, as under a wrong scale, which bearings do not show

    @property
    def names(self) -> frozenset[str]:
        return frozenset(
            [*self.nodes, *self.beacons, *[WHOLE] * self.whole, *[_SCALE] * self.uneasy]
        )


def suspects(fit: Fit, doubted: frozenset[str]) -> Suspects:
    """The `doubted` nodes are suspects whether or not they miss."""
    evidence, moving = fit.bench.evidence, ~fit.bench.evidence.is_beacon
    off = fit.weights * (fit.off > tuning.MISFIT_SIGMAS)
    nodes, typical = [], [fit.typical_off([name]) for name in evidence.nodes]
    for n in np.argsort(-off.sum(axis=0) - fit.found.departures, kind="stable").tolist():
        name, since = evidence.nodes[n], np.arange(len(off)) >= onset(fit, n)
        lasts = off[since, n].sum() > _MOSTLY * fit.weights[since, n].sum()
        lasts = lasts and looks(fit, n, since & (off[:, n] > 0.5)) >= _LEAST_LOOKS
        stands_out = typical[n] > max(_STANDS_OUT * np.median(typical), 1.5)
        stands_out = stands_out and looks(fit, n, fit.weights[:, n] > 0.5) >= 2 * _LEAST_LOOKS
        if lasts or stands_out or fit.found.departures[n] > CLEARLY or name in doubted:
            nodes.append(name)
    # With bearings alone or distances alone, any two nodes agree.
    bench = fit.bench
    both = any(bench.is_aimed(n) and bench.has(n, "toa_ps", "range_m") for n in evidence.nodes)
    needed = 0 if both else 2
    torn = off.sum(axis=1) > np.maximum(_TORN * (fit.weights.sum(axis=1) - needed), 0.5)
    misled = fit.disagrees & (off.sum(axis=1) > 0.5)
    whole = (torn | misled)[moving].sum() >= max(evidence.places / 2, 1)
    beacons = [evidence.rows[k].user for k in np.flatnonzero(torn & ~moving)]
    whole = bool(whole or fit.found.scales.max() > _NOISY)
    uneasy = bool(off.sum() > max(_UNEASY * fit.weights.sum(), 1.5))
    return Suspects(tuple(nodes), tuple(dict.fromkeys(beacons)), whole, uneasy)


def onset(fit: Fit, n: int) -> int:
    """The row from which a node has the most misses, and before which the fewest."""
    misses = fit.weights[:, n] * np.where(fit.off[:, n] > tuning.MISFIT_SIGMAS, 1, -1)
    return int(np.cumsum(misses[::-1])[::-1].argmax())


def looks(fit: Fit, n: int, rows: Booleans) -> float:
    """How many looks these rows give at a node. An echo misses by a steady angle too, so they
    count only as far as they have crossed its view, or outlasted a shadow."""
    if not rows.any():
        return 0.0
    x, y = (fit.found.places_m[rows, :2] - fit.found.poses[n, :2]).T
    bearings = np.arctan2(y, x)
    sector = np.ptp(wrap_angle(bearings - np.angle(np.exp(1j * bearings).sum())))
    outlasted = max(span_s(fit, rows) - SHADOW_S, 0.0) / tuning.SIGHT_S
    return float(min(rows.sum(), 1 + sector / tuning.CORRELATION_SHARE + outlasted))


def span_s(fit: Fit, rows: Booleans) -> float:
    """From the first to the last of these rows, but for beacons'."""
    evidence = fit.bench.evidence
    times_s = [evidence.rows[k].time_s for k in np.flatnonzero(rows & ~evidence.is_beacon)]
    return max(times_s, default=0.0) - min(times_s, default=0.0)
