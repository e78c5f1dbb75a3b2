"""Tries each cause as a change to the set-up, and keeps those that explain the misfit."""

import math
from collections.abc import Generator, Iterable, Iterator, Set
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event
from pilotfix.diagnosis.causes import cabling, survey, timing
from pilotfix.diagnosis.causes.cause import WHOLE, Cause
from pilotfix.diagnosis.inquiry.evidence import AZIMUTH, POLAR, RANGE
from pilotfix.diagnosis.inquiry.trial import FAR_OFF, Bench, Fit

# In log odds: what a cause must win by, and within what others explain the data equally.
_PROOF, _TIE = 3.0, 4.0
_MIMICRY = 0.3  # of the misfit that is left: where echoes are strong, they can pass for a mistake
_MOST_CAUSES, _MOST_SUSPECTS, _MOST_RIVALS, _IMPROVEMENTS = 3, 3, 2, 5
_SUSPECT_PLACES = 2.5  # at which a node misses, before anything is tried
_SUSPECT_LOSS = 1.5  # of a link on average: twice what its sigmas allow
_SUSPECT_DEPARTURE = 4.5  # three sigmas: the links fit, but only with the node moved or turned
_ENOUGH_PLACES = 6.0  # to say that a node never fits
_WITNESSES = 3  # nodes that agree, and so clear each other and the session's conventions
_MEASURES = (
    ("bearings miss by", "°"),
    ("co-elevations miss by", "°"),
    ("arrivals miss by", " m"),
    ("the power that fits no bearing is", "%"),
)


@dataclass(frozen=True, eq=False)
class Trial:
    cause: Cause
    fit: Fit

    @property
    def score(self) -> float:
        per_node = self.fit.cost / len(self.fit.geometry.poses)
        return self.fit.cost + self.cause.surprise + _MIMICRY * per_node


@dataclass(eq=False)
class Verdict:
    """It grows while the search goes on."""

    bench: Bench
    stated: Fit
    borne_out: Set[str] = frozenset()  # the nodes that have fitted the session on other pilots
    found: list[list[Trial]] = field(default_factory=list)  # each cause, then its equals
    open: list[Trial] = field(default_factory=list)  # likelier than no further cause, best first
    echo_fits: bool = False  # a node that was found at fault may only have begun in a shadow

    @property
    def best(self) -> Fit:
        return self.found[-1][0].fit if self.found else self.stated

    @property
    def doubts(self) -> list[Fit]:
        """The faulty set-ups that may well be the true one."""
        trials = [*(self.found[-1] if self.found else ()), *_equals(self.open)]
        faulty = any(trial.cause.is_fault for each in self.found for trial in each)
        return [trial.fit for trial in trials if faulty or trial.cause.is_fault]

    @property
    def misfits(self) -> list[str]:
        """The nodes that miss at most places, whatever cause is granted."""
        missed, weights = self.best.missed(), self.best.links.weights.sum(axis=0)
        wrong = (missed > weights / 2) & (missed >= _ENOUGH_PLACES / 2)
        return [name for name, each in zip(self.bench.evidence.nodes, wrong, strict=True) if each]

    @property
    def is_contradicted(self) -> bool:
        """Whether at most places no majority of the nodes agrees."""
        evidence, heard = self.bench.evidence, self.best.links.weights.sum(axis=1)
        torn = (self.best.missing().sum(axis=1) > 0.4 * heard) & ~evidence.is_beacon
        return bool(torn @ evidence.row_weights > max(evidence.places, _ENOUGH_PLACES) / 2)

    @property
    def is_sound(self) -> bool:
        """Whether the session fits, on data that would have shown a mistake."""
        return (
            not (self.doubts or self.misfits or self.is_contradicted)
            and self.bench.evidence.places >= _ENOUGH_PLACES
        )

    @property
    def fitting(self) -> set[str]:
        """The nodes that these pilots bear out."""
        places = self.best.links.weights.sum(axis=0) - self.best.missed()
        enough = zip(self.bench.evidence.nodes, places >= _ENOUGH_PLACES / 2, strict=True)
        return {name for name, each in enough if each} if self.is_sound else set()

    @property
    def is_clear(self) -> bool:
        """Whether more data are unlikely to name another cause."""
        sole = all(len(each) == 1 for each in self.found) and not self.misfits and not self.open
        sole = sole and not (self.is_contradicted or self.echo_fits)
        return bool(self.found) and sole and self.bench.evidence.places >= _ENOUGH_PLACES

    def events(self) -> list[Event]:
        misfits, events = self.misfits, []
        if self.is_contradicted:
            text = (
                f"The data contradict the session: {_misses(self.bench, self.stated)}, and no "
                "mistake that was tried explains it. Check the survey, the array files and the "
                "calibration, and that the nodes see the users."
            )
            return [Event(WHOLE, "contradiction", text, "problem")]
        before = self.stated
        for first, *equals in self.found:
            cause, fit = first.cause, first.fit
            text = cause.describe(fit)
            if cause.is_fault:
                text += f" Without this {_misses(self.bench, before, fit)}."
            for other in equals[:_MOST_RIVALS]:
                text += f" As likely, for {other.cause.source}: {other.cause.describe(other.fit)}"
            if cause.source not in misfits:
                events.append(
                    Event(cause.source, cause.kind, text, "problem" if cause.is_fault else "note")
                )
            before = fit
        text = (
            "It disagrees with the other nodes at most places and is outvoted. No mistake that "
            "was tried explains it. Check that it sees the users, and its survey and calibration."
        )
        return events + [Event(name, "outvoted", text, "problem") for name in misfits]


def search(verdict: Verdict, host_gaps_s: dict[str, float], accused: set[str]) -> Iterator[None]:
    """Fill in the verdict, pausing after each fit. The `accused` nodes are tried in any case."""
    for _ in range(_MOST_CAUSES):
        base = verdict.best
        for cause in _causes(verdict, host_gaps_s, accused):
            yield
            trial = (yield from _tried(verdict.bench, cause, base)) if cause else None
            if trial is not None and trial.score < base.cost:
                verdict.open = sorted([*verdict.open, trial], key=lambda each: each.score)
        if not verdict.open or verdict.open[0].score > base.cost - _PROOF:
            return
        verdict.found.append(_equals(verdict.open))
        verdict.open, host_gaps_s, accused = [], dict(host_gaps_s), set()
        best = verdict.found[-1][0]
        host_gaps_s.pop(name := best.cause.source, None)
        if best.cause.is_fault and name in verdict.bench.evidence.nodes:
            for shadow in survey.of_shadow(verdict.bench, base.setup, name):
                echo = yield from _tried(verdict.bench, shadow, base)
                verdict.echo_fits |= echo is not None and echo.fit.cost < best.fit.cost - _TIE


def _causes(
    verdict: Verdict, host_gaps_s: dict[str, float], accused: set[str]
) -> Iterator[Cause | None]:
    """None stands for work that has led to no cause."""
    bench, base, setup = verdict.bench, verdict.best, verdict.best.setup
    nodes = bench.evidence.nodes
    accused = {*accused, *host_gaps_s, *survey.askew(bench, setup)}
    weights = base.links.weights
    losses = (weights * np.minimum(base.geometry.losses.sum(axis=-1), FAR_OFF)).sum(axis=0)
    blame = np.maximum(
        base.missed() / _SUSPECT_PLACES,
        losses / (_SUSPECT_LOSS * np.maximum(weights.sum(axis=0), _ENOUGH_PLACES)),
    )
    blame = np.maximum(blame, base.geometry.departures / _SUSPECT_DEPARTURE)
    blame += [1e3 * (name in accused) for name in nodes]
    # Among few nodes, the one that misses need not be the one that is wrong.
    suspects = [nodes[n] for n in np.argsort(-blame)[:_MOST_SUSPECTS]]
    if blame.max() < 1:
        yield from cabling.of_ports(bench, base, [])
        if not verdict.open:
            return
        suspects = list(
            dict.fromkeys(t.cause.source for t in verdict.open if t.cause.source in nodes)
        )
        yield from survey.conventions(bench, setup)
    else:
        if ((blame < 1) & (weights.sum(axis=0) >= _ENOUGH_PLACES / 2)).sum() >= _WITNESSES:
            suspects = [name for name in suspects if blame[nodes.index(name)] >= 1]
        else:
            yield from survey.conventions(bench, setup)
        yield from timing.of_offsets(bench, setup)
        yield from cabling.of_ports(bench, base, suspects)
    for name in suspects:
        if name in verdict.borne_out:
            yield from survey.of_shadow(bench, setup, name)
        yield from survey.of_node(bench, setup, name)
        yield from timing.of_computer(bench, setup, name, host_gaps_s.get(name, 0.0))
    yield from cabling.of_recordings(bench, setup, suspects)
    yield from survey.of_heights(bench, setup)
    for name in bench.evidence.beacons:
        yield from survey.of_beacon(bench, setup, name, suspects)


def _tried(bench: Bench, cause: Cause, base: Fit) -> Generator[None, None, Trial | None]:
    best, starts = None, cause.starts
    for _ in range(_IMPROVEMENTS):
        before = best.cost if best else math.inf
        for setup in starts:
            fit = bench.fit(setup)
            if fit.cost < (best.cost if best else math.inf):
                best = fit
            yield
        if best is None or best.cost > min(before - 0.5, base.cost + _PROOF):
            break
        starts = cause.improve(best)
    return Trial(cause, best) if best else None


def _equals(trials: Iterable[Trial]) -> list[Trial]:
    ranked = list(trials)
    return [trial for trial in ranked if trial.score < ranked[0].score + _TIE]


def _misses(bench: Bench, before: Fit, after: Fit | None = None) -> str:
    """The evidence in words, each figure at the node that a better set-up helps most."""

    def sizes(fit: Fit) -> list[Floats]:
        misses, weights = abs(fit.geometry.misses), fit.links.weights
        cones = np.isinf(fit.links.sigmas[..., AZIMUTH])
        angles = np.degrees(np.where(cones, misses[..., POLAR], misses[..., AZIMUTH]))
        shares = weights / (weights.sum(axis=0) + 1e-9)
        kinds = angles, np.degrees(misses[..., POLAR]) * ~cones, misses[..., RANGE]
        means = [(each * shares).sum(axis=0) for each in kinds]
        return [*means, 100 * bench.port_misfits(fit)]

    olds, parts = sizes(before), []
    news = sizes(after) if after else [0 * each for each in olds]
    for (words, unit), old, new in zip(_MEASURES, olds, news, strict=True):
        n = (old - new).argmax()
        if old[n] > 2 * new[n] + 0.1:
            parts.append(
                f"{words} {old[n]:.1f}{unit}" + f" ({new[n]:.1f}{unit} with it)" * bool(after)
            )
    return ", ".join(parts) or "the data fit worse"
