"""What in a fit is reason enough to try causes. An echo here and there is none."""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import CLEARLY, WHOLE
from pilotfix.diagnosis.inquiry.bench import Fit
from pilotfix.fusion import tuning

_LEAST_LOOKS = 4.0  # fewer cannot prove a node's fault
_MOSTLY = 0.7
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
    nodes = []
    for n in np.argsort(-off.sum(axis=0) - fit.found.departures, kind="stable").tolist():
        name, since = evidence.nodes[n], np.arange(len(off)) >= onset(fit, n)
        lasts = off[since, n].sum() > _MOSTLY * fit.weights[since, n].sum()
        lasts = lasts and looks(fit, n, since & (off[:, n] > 0.5)) >= _LEAST_LOOKS
        if lasts or fit.found.departures[n] > CLEARLY or name in doubted:
            nodes.append(name)
    # Distances alone use up two links before any can miss.
    needed = 0 if any(map(fit.bench.is_aimed, evidence.nodes)) else 2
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
    count only as far as they have crossed its view."""
    if not rows.any():
        return 0.0
    x, y = (fit.found.places_m[rows, :2] - fit.found.poses[n, :2]).T
    bearings = np.arctan2(y, x)
    sector = np.ptp(wrap_angle(bearings - np.angle(np.exp(1j * bearings).sum())))
    return float(min(rows.sum(), 1 + sector / tuning.CORRELATION_SHARE))
