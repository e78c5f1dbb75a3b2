"""What the fits of one inquiry amount to (docs/troubleshooting.md, "How a cause is judged")."""

import math
from dataclasses import dataclass, field

import numpy as np

from pilotfix.diagnosis.fitting.evidence import Evidence
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.inquiry.candidates import Candidate, Round
from pilotfix.diagnosis.inquiry.suspects import SHADOW_S
from pilotfix.fusion import tuning

PROOF = math.log(1000)  # the odds against a sound set-up at which a cause is named
ENOUGH_PLACES = 5
FITS_SIGMAS = 2.5

_ENOUGH_LINKS = 0.8 * ENOUGH_PLACES  # of one node, by their weights
_MOSTLY = 0.7
_LIKELY = 0.1  # the probability from which one of some rivals counts
_UNSURE = 0.9  # the most for a cause that an echo could be, or that leaves a misfit


@dataclass(eq=False)
class Verdict:
    """It grows while the search goes on."""

    stated: Fit
    is_last: bool  # no more pilots will come
    proven: list[Round] = field(default_factory=list)
    open: list[Candidate] = field(default_factory=list)  # for a further cause, best first
    searched: set[str] = field(default_factory=set)  # the suspects for which causes were tried

    @property
    def evidence(self) -> Evidence:
        return self.stated.evidence

    @property
    def best(self) -> Fit:
        return self.proven[-1].best.fit if self.proven else self.stated

    @property
    def doubts(self) -> list[tuple[float, Fit]]:
        """The faulty set-ups that may well be the true one, each with its probability."""
        if any(each.best.cause.describe(self.best) for each in self.proven):
            last = self.proven[-1]
            is_unsure = len(self.proven) == 1 and last.best.may_be_shadow(last.base, SHADOW_S)
            chance = _UNSURE if is_unsure else 1.0
        elif self.open and (odds := self.open[0].odds(self.best)) > 0:
            last, chance = Round(self.best, self.open), min(1 / (1 + math.exp(-odds)), _UNSURE)
        else:
            return []
        shares = np.exp([last.best.cost - each.cost for each in last.equals])
        chances = (chance * shares / shares.sum()).tolist()
        return [
            (own, each.fit)
            for own, each in zip(chances, last.equals, strict=True)
            if own >= _LIKELY and (chance == 1 or each.text)
        ]

    @property
    def misfits(self) -> list[str]:
        """The nodes that miss at nearly all places, whatever cause is granted."""
        missed, weights = self.best.echoes.sum(axis=0), self.best.weights.sum(axis=0)
        return self.evidence.named((missed > _MOSTLY * weights) & (missed >= _ENOUGH_LINKS))

    @property
    def fitting(self) -> list[str]:
        """The nodes that these pilots confirm, if the causes are granted."""
        if self.is_contradicted:
            return []
        best, weights = self.best, self.best.weights.sum(axis=0)
        agree = weights - best.outliers.sum(axis=0) >= np.maximum(_MOSTLY * weights, _ENOUGH_LINKS)
        return self.evidence.named(agree & (best.solution.departures < 2 * tuning.MISFIT_SIGMAS))

    @property
    def is_contradicted(self) -> bool:
        """Whether no majority of the nodes agrees at most places, and none ever has."""
        evidence, heard = self.evidence, self.best.weights.sum(axis=1)
        split = (self.best.echoes.sum(axis=1) > np.maximum(0.4 * heard, 0.5)) & ~evidence.is_beacon
        mostly = split.sum() >= max(0.6 * evidence.places, ENOUGH_PLACES)
        return bool(mostly) and not evidence.known.confirmed

    @property
    def is_sound(self) -> bool:
        """Whether the session fits, on data that would have shown a mistake."""
        enough = self.evidence.places >= ENOUGH_PLACES
        return enough and not (self.doubts or self.misfits or self.is_contradicted)

    @property
    def is_sole(self) -> bool:
        """Whether no other cause explains the data as well as those that are proven."""
        return all(len(each.equals) == 1 for each in self.proven) and not self.misfits

    @property
    def is_final(self) -> bool:
        """Whether more data are unlikely to name another cause."""
        return self.is_sole and self.evidence.places >= ENOUGH_PLACES

    def is_cured(self, proven: Round) -> bool:
        """Whether all the causes together remove the misfit that this one is about."""
        before, after = proven.base, self.best
        nodes = proven.best.cause.nodes or self.evidence.nodes
        own = np.isin(self.evidence.nodes, nodes)
        allowed = max(before.echoes[:, own].sum() / 2, after.weights[:, own].sum() / 6)
        if after.echoes[:, own].sum() > allowed:
            return False
        old, new = before.typical_sigmas_off(nodes), after.typical_sigmas_off(nodes)
        return new < max(FITS_SIGMAS, old / 4)

    def drop_uncured(self) -> None:
        """A last cause that leaves its misfit in place is only a doubt."""
        while self.proven and not self.is_cured(self.proven[-1]):
            self.open = self.proven.pop().candidates

    def refutes(self, source: str, kind: str) -> bool:
        """Whether these pilots speak against a mistake that earlier ones showed."""
        nodes, best = self.evidence.nodes, self.best
        for each in *(each.best for each in self.proven), *self.open[:1]:
            same = (each.cause.source, each.cause.kind) == (source, kind) and each.text
            if same and each.fit.typical_sigmas_off(each.cause.nodes or nodes) < FITS_SIGMAS:
                return False
        if source not in nodes:
            return bool(self.fitting) and not self.misfits
        n = nodes.index(source)
        heard, missed = best.weights[:, n].sum(), best.outliers[:, n].sum()
        return bool(heard - missed >= max(_ENOUGH_LINKS, heard / 3))
