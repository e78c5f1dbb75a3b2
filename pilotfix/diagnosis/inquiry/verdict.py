"""What the fits of one inquiry amount to (docs/troubleshooting.md, "How a cause is judged")."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.records import Event
from pilotfix.diagnosis.causes.cause import WHOLE, Cause
from pilotfix.diagnosis.inquiry.bench import Fit
from pilotfix.diagnosis.inquiry.candidates import Candidate, Round
from pilotfix.diagnosis.inquiry.suspicion import SHADOW_S, span_s
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, Azimuth, Coelevation, Cone, TwoWayRange
from pilotfix.fusion.hypotheses.setups import LASTING

PROOF = math.log(1000)  # the odds against a sound set-up at which a cause is named
ENOUGH_PLACES = 5
_LIKELY = 0.1  # the probability from which one of some rivals counts
_UNSURE = 0.9  # the most for a cause that an echo could be, or that leaves a misfit
_FITS = 2.5  # sigmas
_MOST_RIVALS = 2
_MEASURES = (
    ("bearings miss by", "°", math.degrees(1), (Azimuth, Cone)),
    ("co-elevations miss by", "°", math.degrees(1), (Coelevation,)),
    ("arrivals miss by", " m", 1.0, (Arrival,)),
    ("ranges miss by", " m", 1.0, (TwoWayRange,)),
)


class Finding(NamedTuple):
    event: Event
    name: str  # tells it from others of its source and kind


@dataclass(eq=False)
class Verdict:
    """It grows while the search goes on."""

    stated: Fit
    proven: list[Round] = field(default_factory=list)
    open: list[Candidate] = field(default_factory=list)  # for a further cause, best first
    searched: frozenset[str] = frozenset()  # the suspects, if causes were tried for them

    @property
    def best(self) -> Fit:
        return self.proven[-1].candidates[0].fit if self.proven else self.stated

    @property
    def doubts(self) -> list[tuple[float, Fit]]:
        """The faulty set-ups that may well be the true one, each with its probability."""
        if any(each.candidates[0].cause.describe(self.best) for each in self.proven):
            (base, (first, *_)), rivals = self.proven[-1], self.proven[-1].equals
            brief = first.is_like_echo(base) and first.lasted_s(base) < SHADOW_S
            chance = _UNSURE if brief and len(self.proven) == 1 else 1.0
        elif self.open and (odds := self.open[0].odds(self.best)) > 0:
            rivals, chance = (
                Round(self.best, self.open).equals,
                min(1 / (1 + math.exp(-odds)), _UNSURE),
            )
        else:
            return []
        shares = np.exp([rivals[0].score - each.score for each in rivals])
        return [
            (share, each.fit)
            for share, each in zip((chance * shares / shares.sum()).tolist(), rivals, strict=True)
            if share >= _LIKELY and (chance == 1 or each.cause.describe(each.fit))
        ]

    @property
    def misfits(self) -> list[str]:
        """The nodes that miss at nearly all places, whatever cause is granted."""
        missed, weights = self.best.missing.sum(axis=0), self.best.weights.sum(axis=0)
        return self._named((missed > 0.7 * weights) & (missed >= 0.8 * ENOUGH_PLACES))

    @property
    def fitting(self) -> list[str]:
        """The nodes that these pilots bear out, if the causes are granted."""
        best = self.best
        fits, weights = (best.weights * (best.off < 3)).sum(axis=0), best.weights.sum(axis=0)
        borne_out = (fits >= np.maximum(0.7 * weights, 0.8 * ENOUGH_PLACES)) & (
            best.found.departures < 2 * tuning.MISFIT_SIGMAS
        )
        return self._named(borne_out) * (not self.is_contradicted)

    @property
    def is_contradicted(self) -> bool:
        """Whether no majority of the nodes agrees at most places, and none ever has."""
        evidence, heard = self.best.bench.evidence, self.best.weights.sum(axis=1)
        torn = (self.best.missing.sum(axis=1) > np.maximum(0.4 * heard, 0.5)) & ~evidence.is_beacon
        enough = torn.sum() >= max(0.6 * evidence.places, ENOUGH_PLACES)
        return bool(enough) and not evidence.known.borne_out

    @property
    def is_sound(self) -> bool:
        """Whether the session fits, on data that would have shown a mistake."""
        enough = self.best.bench.evidence.places >= ENOUGH_PLACES
        return enough and not (self.doubts or self.misfits or self.is_contradicted)

    @property
    def is_sole(self) -> bool:
        """Whether no other cause explains the data as well as those that are proven."""
        return all(len(each.equals) == 1 for each in self.proven) and not self.misfits

    @property
    def is_clear(self) -> bool:
        """Whether more data are unlikely to name another cause."""
        return self.is_sole and self.best.bench.evidence.places >= ENOUGH_PLACES

    def places(self, user: str) -> bool:
        """Whether the arrivals of nodes with known clocks are enough to place this user."""
        evidence = self.best.bench.evidence
        heard = [len(row.by_node) for row in evidence.rows if row.user == user]
        needed = 3 + (user in evidence.users and evidence.session.users[user].height_m is None)
        timed = evidence.synchronized and not any(map(self.best.bench.is_aimed, evidence.nodes))
        return timed and max(heard, default=0) >= needed

    def drop_uncured(self) -> None:
        """A last cause that leaves its misfit in place is only a doubt."""
        while self.proven and not self._is_cured(
            self.proven[-1].candidates[0].cause, self.proven[-1].base
        ):
            self.open = self.proven.pop().candidates

    def refutes(self, source: str, kind: str) -> bool:
        """Whether these pilots speak against a mistake that earlier ones showed."""
        evidence, best = self.best.bench.evidence, self.best
        rivals = [*(each.candidates[0] for each in self.proven), *self.open[:1]]
        for cause, fit in ((each.cause, each.fit) for each in rivals):
            fits = fit.typical_off(cause.nodes or evidence.nodes) < _FITS
            if (cause.source, cause.kind) == (source, kind) and fits and cause.describe(fit):
                return False
        if source not in evidence.nodes:
            return bool(self.fitting) and not self.misfits
        n = evidence.nodes.index(source)
        fitted = (best.weights * (best.off < tuning.MISFIT_SIGMAS))[:, n].sum()
        return bool(fitted >= max(0.8 * ENOUGH_PLACES, best.weights[:, n].sum() / 3))

    def causes(self, last: bool) -> list[Finding]:
        """Those that are proven, and whose cures together remove the misfit. In the `last` verdict
        on a short log, what an echo can imitate need only have lasted for most of it."""
        least_s = self._outlasting_s(last)
        findings = []
        for each in self.proven:
            (first, *equals), before = each.equals, each.base
            text = first.cause.describe(self.best)
            if text is None or not self._is_cured(first.cause, before):
                continue
            if first.is_like_echo(before) and first.lasted_s(before) < least_s:
                continue
            text += f" Without this {_misses(before, first.fit)}."
            for other in equals[:_MOST_RIVALS]:
                if words := other.cause.describe(other.fit):
                    text += f" As likely, for {other.cause.source}: {words}"
            event = Event(first.cause.source, first.cause.kind, text, "problem")
            findings.append(Finding(event, first.cause.name))
        return findings

    def unexplained(self, last: bool) -> list[Finding]:
        """What misfits although no cause is named."""
        if self.is_contradicted:
            text = (
                f"The data contradict the session: {_misses(self.stated)}, and no mistake that "
                "was tried explains it. Check the survey, the array files and the calibration, "
                "and that the nodes see the users."
            )
            if scatter_m := _lone_scatter_m(self.stated):
                text = (
                    f"The bearings agree, but the arrivals scatter by {scatter_m:.1f} m, as if "
                    "each receiver timed each packet anew. Set radio.timing to random for channel "
                    "estimates, or leave a log's toa_ns empty."
                )
            return [Finding(Event(WHOLE, "contradiction", text, "problem"), "")]
        outvoted = (
            "It disagrees with the other nodes at most places and is outvoted. No mistake that "
            "was tried explains it. Check that it sees the users, and its survey and calibration."
        )
        shadow = "It fits the session elsewhere, but at some places it seems to hear only echoes."
        best, evidence = self.best, self.best.bench.evidence
        spans_s = [span_s(best, each > 0) for each in best.missing.T]
        brief = self._named(np.less(spans_s, self._outlasting_s(last)))
        events = [
            Event(name, "shadow", shadow)
            if name in (*evidence.known.borne_out, *brief)
            else Event(name, "outvoted", outvoted, "problem")
            for name in self.misfits
        ]
        return [Finding(event, "") for event in (*events, *self._hidden_beacons())]

    def _outlasting_s(self, last: bool) -> float:
        log_s = max(row.time_s for row in self.best.bench.evidence.rows)
        return min(SHADOW_S, 0.7 * log_s if last else math.inf)

    def _hidden_beacons(self) -> list[Event]:
        bench, events = self.best.bench, []
        for k in np.flatnonzero(bench.evidence.is_beacon):
            beacon, missing = bench.evidence.rows[k].user, self.best.missing[k] > 0.5
            text = f"It seems to hear {beacon} only by an echo. Move that into plain sight."
            for name in set(self._named(missing)) & set(self.fitting):
                calibrates = bench.calibration_beacon(name) == beacon
                events.append(
                    Event(name, "hidden-beacon", text, "problem" if calibrates else "note")
                )
        return sorted(events, key=lambda event: event.source)

    def _is_cured(self, cause: Cause, before: Fit) -> bool:
        after, nodes = self.best, list(cause.nodes or self.best.bench.evidence.nodes)
        own = np.isin(after.bench.evidence.nodes, nodes)
        if after.missing[:, own].sum() > max(
            before.missing[:, own].sum() / 2, after.weights[:, own].sum() / 6
        ):
            return False
        return after.typical_off(nodes) < max(_FITS, before.typical_off(nodes) / 4)

    def _named(self, chosen: Booleans) -> list[str]:
        nodes = self.best.bench.evidence.nodes
        return [name for name, each in zip(nodes, chosen, strict=True) if each]


def _lone_scatter_m(fit: Fit) -> float:
    """The arrivals' median miss, if the bearings fit and the arrivals do not. Else 0."""
    kinds, errors = list(LASTING), abs(fit.found.errors)
    sigmas = errors / fit.found.sigmas
    aimed, timed = (
        sigmas[..., [kinds.index(Azimuth), kinds.index(Cone)]],
        sigmas[..., kinds.index(Arrival)],
    )
    if np.isnan(aimed).all() or np.isnan(timed).all() or len(fit.bench.evidence.nodes) < 3:
        return 0.0
    lone = np.nanquantile(aimed, 0.8) < _FITS < np.nanmedian(timed)
    return float(np.nanmedian(errors[..., kinds.index(Arrival)]) * lone)


def _misses(before: Fit, after: Fit | None = None) -> str:
    """The evidence in words, each figure at the node that a better set-up helps most."""

    def sizes(fit: Fit) -> list[Floats]:
        means = []
        for _, _, unit, factors in _MEASURES:
            errors = abs(fit.found.errors[..., [list(LASTING).index(each) for each in factors]])
            weights = fit.weights * np.isfinite(errors).any(axis=-1)
            total = (weights * np.nansum(errors, axis=-1)).sum(axis=0)
            means.append(unit * total / (weights.sum(axis=0) + 1e-9))
        return [*means, 100 * fit.bench.port_misfits(fit.setup)]

    olds, parts = sizes(before), []
    news = sizes(after) if after else [0 * each for each in olds]
    labels = [*(each[:2] for each in _MEASURES), ("the power that fits no bearing is", "%")]
    for (words, unit), old, new in zip(labels, olds, news, strict=True):
        n = (old - new).argmax()
        if old[n] > 2 * new[n] + 0.1 and old.sum() > 1.1 * new.sum():
            with_it = f" ({new[n]:.1f}{unit} with it)" * bool(after)
            parts.append(f"{words} {old[n]:.1f}{unit}{with_it}")
    if not parts and (sigmas := before.found.departures.max()) > tuning.MISFIT_SIGMAS:
        return f"the session's figures would be {sigmas:.0f} sigmas off"
    return ", ".join(parts) or "the data fit worse"
