"""What in a fit is reason enough to try causes. An echo here and there is none."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import CLEARLY, WHOLE
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.fusion import tuning

SHADOW_S = 10.0  # the longest that is usual

_LEAST_LOOKS = 4.0  # fewer cannot prove a node's fault
_MOSTLY = 0.7
_STANDS_OUT = 2.0  # times the usual node's misses
_SPLIT = 0.4  # the share of a pilot's redundant links that must miss for it to have no majority
_NOISY = 3.0  # times the variance
_SCATTERED = 0.1  # a share of all links
_SCALE = "the scale"  # a name that no node can have


@dataclass(frozen=True)
class Suspects:
    nodes: tuple[str, ...] = ()  # the likeliest first
    beacons: tuple[str, ...] = ()
    whole: bool = False  # the nodes disagree, and it may be any one's fault or the session's
    scale: bool = False  # many nodes' links miss, as under a wrong unit or height

    @property
    def names(self) -> set[str]:
        others = {WHOLE: self.whole, _SCALE: self.scale}
        return {*self.nodes, *self.beacons, *(name for name, holds in others.items() if holds)}


def suspects(
    fit: Fit, flagged: Set[str] = frozenset(), can_wait: bool = False, is_stated: bool = True
) -> Suspects:
    """The `flagged` nodes are suspects whether or not they miss.

    A node that the others outvote does no harm. If it `can_wait`, it is no suspect before it has
    missed for longer than a shadow lasts. Only the fit that `is_stated` in the session should agree
    with the fusion.
    """
    evidence, outliers = fit.evidence, fit.outliers
    # With bearings alone or distances alone, any two nodes agree.
    both = any(map(evidence.has_distances, evidence.with_bearings))
    redundant = fit.weights.sum(axis=1) - (0 if both else 2)
    split = outliers.sum(axis=1) > np.maximum(_SPLIT * redundant, 0.5)
    misled = is_stated & fit.is_separated & (outliers.sum(axis=1) > 0.5)
    disputed = ((split | misled) & ~evidence.is_beacon).sum()
    beacons = [evidence.rows[k].user for k in np.flatnonzero(split & evidence.is_beacon)]
    is_noisy = fit.solution.scales.max() > _NOISY and fit.typical_sigmas_off(evidence.nodes) > 1
    whole = bool(disputed >= max(evidence.places / 2, 1) or is_noisy)
    is_harmless = not (whole or (is_stated and fit.moves_users))
    least_s = SHADOW_S if can_wait and is_harmless else 0.0
    departures, by_node = fit.solution.departures, outliers.sum(axis=0)
    is_suspect = (departures > CLEARLY) | np.isin(evidence.nodes, list(flagged))
    is_suspect |= _stand_out(fit, least_s) | _keep_missing(fit, least_s)
    order = np.argsort(-by_node - departures, kind="stable")
    beside_worst = by_node.sum() - by_node.max(initial=0)
    return Suspects(
        tuple(evidence.nodes[n] for n in order if is_suspect[n]),
        tuple(dict.fromkeys(beacons)),
        whole,
        scale=bool(beside_worst > max(_SCATTERED * fit.weights.sum(), 1.5)),
    )


def _stand_out(fit: Fit, least_s: float) -> Booleans:
    """(nodes,): those that miss by more than the others do, at most of many places."""
    nodes = fit.evidence.nodes
    typical = np.array([fit.typical_sigmas_off([name]) for name in nodes])
    found = typical > max(_STANDS_OUT * np.median(typical), 1.5)
    for n in np.flatnonzero(found).tolist():
        heard = fit.weights[:, n] > 0.5
        if looks(fit, n, heard) < 2 * _LEAST_LOOKS:
            found[n] = False
            continue
        off = fit.sigmas_off[heard, n]
        missed_s = np.mean(off > 1) * fit.evidence.span_s(heard)
        found[n] = np.median(off) > 1 and missed_s >= least_s
    return np.asarray(found)


def _keep_missing(fit: Fit, least_s: float) -> Booleans:
    """(nodes,): those that have missed at most places since some time."""
    found = np.asarray(fit.outliers.any(axis=0))
    for n in np.flatnonzero(found).tolist():
        since, outliers = np.arange(len(fit.weights)) >= onset(fit, n), fit.outliers[:, n]
        missed = since & (outliers > 0.5)
        is_long = looks(fit, n, missed) >= _LEAST_LOOKS and fit.evidence.span_s(missed) >= least_s
        found[n] = is_long and outliers[since].sum() > _MOSTLY * fit.weights[since, n].sum()
    return found


def onset(fit: Fit, n: int) -> int:
    """The row from which a node has the most misses, and before which the fewest."""
    votes = 2 * fit.outliers[:, n] - fit.weights[:, n]
    return int(np.cumsum(votes[::-1])[::-1].argmax())


def looks(fit: Fit, n: int, rows: Booleans) -> float:
    """How many independent looks these rows give at a node. An echo misses by a steady angle too,
    so they count only as far as they have crossed its view, or outlasted a shadow."""
    if not rows.any():
        return 0.0
    x, y = (fit.solution.places_m[rows, :2] - fit.solution.poses[n, :2]).T
    bearings = np.arctan2(y, x)
    sector = np.ptp(wrap_angle(bearings - np.angle(np.exp(1j * bearings).sum())))
    outlasted = max(fit.evidence.span_s(rows) - SHADOW_S, 0.0) / tuning.LOS_TIME_S
    return float(min(rows.sum(), 1 + sector / tuning.CORRELATION_SHARE + outlasted))
