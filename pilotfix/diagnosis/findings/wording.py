"""A verdict in words: each cause with its cure and its evidence, and what no cause explains."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.history import WINDOW_S
from pilotfix.diagnosis.inquiry.suspects import SHADOW_S
from pilotfix.diagnosis.inquiry.verdict import FITS_SIGMAS, Verdict
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, Azimuth, Coelevation, Cone, TwoWayRange

_MOST_RIVALS = 2
_MOSTLY = 0.7
_MEASURES = (
    ("bearings miss by", "°", math.degrees(1), (Azimuth, Cone)),
    ("co-elevations miss by", "°", math.degrees(1), (Coelevation,)),
    ("arrivals miss by", " m", 1.0, (Arrival,)),
    ("ranges miss by", " m", 1.0, (TwoWayRange,)),
)
_OUTVOTED = (
    "It disagrees with the other nodes at most places and is outvoted. No mistake that "
    "was tried explains it. Check that it sees the users, and its survey and calibration."
)
_SHADOW = "At some places it seems to hear only echoes, and is outvoted there."


class Finding(NamedTuple):
    event: Event
    name: str = ""  # tells it from others of its source and kind


def causes(verdict: Verdict) -> Iterator[Finding]:
    """Those that are proven, whose cures together remove the misfit, and that have outlasted any
    shadow that could imitate them. At the end, most of a short log will do."""
    log_s = verdict.evidence.times_s.max() if verdict.is_last else math.inf
    shadow_s = min(SHADOW_S, _MOSTLY * log_s)
    for proven in verdict.proven:
        (best, *rivals), base = proven.equals, proven.base
        text = best.cause.describe(verdict.best)
        if text and verdict.is_cured(proven) and not best.may_be_shadow(base, shadow_s):
            text += f" Without this {_misses(base, best.fit)}."
            for rival in rivals[:_MOST_RIVALS]:
                if words := rival.text:
                    text += f" As likely, for {rival.cause.source}: {words}"
            cause = best.cause
            yield Finding(Event(cause.source, cause.kind, text, "problem"), cause.name)


def unexplained(verdict: Verdict) -> Iterator[Finding]:
    """What misfits although no cause is named."""
    best, evidence = verdict.best, verdict.evidence
    if verdict.is_contradicted:
        yield Finding(Event(WHOLE, "contradiction", _contradiction(verdict.stated), "problem"))
        return
    for name in verdict.misfits:
        missed = best.echoes[:, evidence.nodes.index(name)] > 0
        is_brief = evidence.span_s(missed) < _MOSTLY * min(evidence.times_s.max(), WINDOW_S)
        if is_brief or name in evidence.known.confirmed:
            yield Finding(Event(name, "shadow", _SHADOW))
        else:
            yield Finding(Event(name, "outvoted", _OUTVOTED, "problem"))
    for k in np.flatnonzero(evidence.is_beacon):
        beacon = evidence.rows[k].user
        text = f"It seems to hear {beacon} only by an echo. Move that into its line of sight."
        for name in evidence.named(best.echoes[k] > 0.5):
            if name in verdict.fitting:
                harms = best.ports.beacon_of(name) == beacon
                yield Finding(Event(name, "hidden-beacon", text, "problem" if harms else "note"))


def _contradiction(fit: Fit) -> str:
    bearings, arrivals = (
        abs(fit.solution.of(*factors, normalised=True)) for factors in ((Azimuth, Cone), (Arrival,))
    )
    has_both = np.isfinite(bearings).any() and np.isfinite(arrivals).any()
    is_checked = has_both and len(fit.evidence.nodes) > 2
    if is_checked and np.nanquantile(bearings, 0.8) < FITS_SIGMAS < np.nanmedian(arrivals):
        scatter_m = np.nanmedian(abs(fit.solution.of(Arrival)))
        return (
            f"The bearings agree, but the arrivals scatter by {scatter_m:.1f} m, as if each "
            "receiver timed each packet anew. Set radio.timing to random for channel estimates, "
            "or leave a log's toa_ns empty."
        )
    return (
        f"The data contradict the session: {_misses(fit)}, and no mistake that was tried "
        "explains it. Check the survey, the array files and the calibration, and that the nodes "
        "see the users."
    )


def _misses(before: Fit, after: Fit | None = None) -> str:
    """The evidence in words, each figure at the node that a better set-up helps most."""
    olds, parts = _mean_misses(before), []
    news = _mean_misses(after) if after else np.zeros_like(olds)
    labels = [*(each[:2] for each in _MEASURES), ("the power that fits no bearing is", "%")]
    for (words, unit), old, new in zip(labels, olds, news, strict=True):
        n = (old - new).argmax()
        if old[n] > 2 * new[n] + 0.1 and old.sum() > 1.1 * new.sum():
            with_it = f" ({new[n]:.1f}{unit} with it)" if after else ""
            parts.append(f"{words} {old[n]:.1f}{unit}{with_it}")
    if not parts and (sigmas := before.solution.departures.max()) > tuning.MISFIT_SIGMAS:
        return f"the session's figures would be {sigmas:.0f} sigmas off"
    return ", ".join(parts) or "the data fit worse"


def _mean_misses(fit: Fit) -> Floats:
    """For each of `_MEASURES`, and then of the ports in percent: (measures + 1, nodes)."""
    means = []
    for _, _, unit, factors in _MEASURES:
        misses = abs(fit.solution.of(*factors))
        weights = fit.weights * np.isfinite(misses)
        means.append(unit * np.nansum(weights * misses, axis=0) / (weights.sum(axis=0) + 1e-9))
    ports = [100 * fit.ports.misfit(fit.setup, name) for name in fit.evidence.nodes]
    return np.array([*means, ports])
