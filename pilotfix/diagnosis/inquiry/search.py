"""Tries each cause as a change to the set-up, and keeps those that explain the misfit."""

import math
from collections.abc import Generator, Iterator, Set
from dataclasses import replace

import numpy as np

from pilotfix.diagnosis.causes import cabling, conventions, survey, timing
from pilotfix.diagnosis.causes.cause import CLEARLY, Cause
from pilotfix.diagnosis.inquiry.bench import Fit
from pilotfix.diagnosis.inquiry.candidates import Candidate, Round
from pilotfix.diagnosis.inquiry.history import WINDOW_S
from pilotfix.diagnosis.inquiry.setup import YAW
from pilotfix.diagnosis.inquiry.suspicion import Suspects, onset, suspects
from pilotfix.diagnosis.inquiry.verdict import PROOF, Verdict
from pilotfix.diagnosis.inquiry.yaws import best_yaws

_MOST_CAUSES, _MOST_KEPT, _MOST_SUSPECTS, _IMPROVEMENTS = 3, 4, 4, 5


def search(verdict: Verdict, earlier: Verdict | None, excused: Set[str]) -> Iterator[None]:
    """Fill in the verdict, pausing after each fit.

    Nothing else is tried if the causes of an `earlier` verdict still leave no suspect, or if all
    suspects are `excused`.
    """
    verdict.stated = yield from best_yaws(verdict.stated, earlier.stated if earlier else None)
    if earlier and earlier.proven and not earlier.misfits:
        for each in earlier.proven:
            yield from _try_again(verdict, each.equals[:_MOST_KEPT])
            if not (yield from _prove(verdict)):
                break
        if len(verdict.proven) == len(earlier.proven) and _is_settled(verdict, excused):
            verdict.drop_uncured()
            return
        verdict.proven, verdict.open = [], []
    for _ in range(_MOST_CAUSES):
        blamed = _suspects(verdict)
        if not verdict.proven and blamed.names <= excused:
            blamed = Suspects((), (), False, False)
        verdict.searched |= blamed.names
        for cause in _causes(verdict, blamed):
            yield
            found = (yield from _tried(cause, verdict)) if cause else []
            verdict.open = sorted([*verdict.open, *found], key=lambda each: each.score)
        if not (yield from _prove(verdict)):
            break
    verdict.drop_uncured()


def _try_again(verdict: Verdict, candidates: list[Candidate]) -> Iterator[None]:
    for each in candidates:
        if {*each.cause.nodes} <= {*verdict.stated.bench.evidence.nodes}:
            found = yield from _tried(replace(each.cause, starts=[each.fit.setup]), verdict)
            verdict.open = sorted([*verdict.open, *found], key=lambda each: each.score)


def _is_settled(verdict: Verdict, excused: Set[str]) -> bool:
    """A few misses are left in any run, and are no reason to think again."""
    return replace(_suspects(verdict), uneasy=False).names <= excused


def _suspects(verdict: Verdict) -> Suspects:
    fit, known = verdict.best, verdict.best.bench.evidence.known
    doubted = () if verdict.proven else (*known.doubted, *known.host_gaps_s)
    return suspects(fit, frozenset([*doubted, *survey.askew(fit.bench, fit.setup)]))


def _causes(verdict: Verdict, blamed: Suspects) -> Iterator[Cause | None]:
    """None stands for work that has led to no cause."""
    base = verdict.best
    bench, setup, tried = base.bench, base.setup, list(blamed.nodes)
    # What has fitted in an earlier window was not wrong from the start.
    earlier = bench.evidence.rows[0].time_s > WINDOW_S and not bench.evidence.is_beacon[0]
    cleared = bench.evidence.known.borne_out if earlier else set()
    from_start = not (verdict.proven or cleared)
    if blamed.uneasy or blamed.whole:
        yield from survey.of_heights(bench, setup)
        yield from conventions.of_units(setup) if from_start else ()
    if by_ports := not (blamed.nodes or blamed.beacons or blamed.whole):
        yield from cabling.of_ports(bench, base, [])
        if not verdict.open:
            return
        tried = list(dict.fromkeys(name for each in verdict.open for name in each.cause.nodes))
    whole = blamed.whole or len(tried) > 1 or (by_ports and not tried)
    if whole:  # the node that misses need not be the one that is wrong
        tried += [bench.evidence.nodes[n] for n in np.argsort(-base.off.clip(max=9).sum(axis=0))]
    tried = list(dict.fromkeys(tried))[:_MOST_SUSPECTS]
    if from_start and (whole or tried):  # a mirror can leave all but one node in agreement
        yield from conventions.of_log(bench, setup)
        if whole or len(bench.evidence.nodes) <= _MOST_SUSPECTS:
            yield from conventions.of_survey(bench, setup)
    if not by_ports:
        yield from cabling.of_ports(bench, base, tried)
    yield from timing.of_delays(base, tried)
    for name in tried:
        n = bench.evidence.nodes.index(name)
        first, weights = onset(base, n), base.weights[:, n]
        if weights[:first].sum() > 1.5 or name in bench.evidence.known.borne_out:
            yield from timing.of_step(bench, setup, name, first)
            yield from survey.of_move(bench, setup, name, first)
        if whole or weights[:first].sum() < weights.sum() / 2 or base.missing[:, n].sum() < 2:
            yield from survey.of_node(bench, setup, name) if name not in cleared else ()
            yield from timing.of_computer(bench, setup, name)
    if whole:
        yield from cabling.of_recordings(bench, setup, tried)
    for name in bench.evidence.beacons if whole else blamed.beacons:
        yield from survey.of_beacon(bench, setup, name)


def _tried(cause: Cause, verdict: Verdict) -> Generator[None, None, list[Candidate]]:
    """Its best fit if that is worth keeping, and the best with another yaw: a line array's has a
    twin that a short walk does not rule out."""
    base, fits = verdict.best, list[Fit]()
    starts, least = cause.starts, math.inf
    hopeless = min([base.cost, *(each.score for each in verdict.open[:1])]) + PROOF - cause.surprise
    has_twin = any(base.bench.has(name, "array_axis") for name in cause.nodes)
    for _ in range(_IMPROVEMENTS):
        for setup in starts:
            if cause.is_possible(fit := base.bench.fit(setup, base, hopeless=hopeless)):
                fits = sorted([*fits, fit], key=lambda each: each.cost)
            yield
            # Once two starts have led to one good fit, the others would do no better.
            met = fits[1:] and fits[1].cost < min(fits[0].cost + 0.3, base.cost - 2 * PROOF)
            if met and not has_twin:
                break
        if not fits or fits[0].cost > min(least - 0.5, base.cost + PROOF):
            break
        starts, least = cause.improve(fits[0]), fits[0].cost
    twins = [fit for fit in fits if _has_other_yaw(fit, fits[0])][:1]
    candidates = [Candidate(cause, fit) for fit in (*fits[:1], *twins)]
    return [each for each in candidates if each.score < base.cost + PROOF / 2]


def _has_other_yaw(one: Fit, other: Fit) -> bool:
    for part, owner, sigmas in other.sigmas:
        if part == YAW and any(each[:2] == (part, owner) for each in one.sigmas):
            turn = one.estimate(part, owner)[0][0] - other.estimate(part, owner)[0][0]
            if 2 * abs(math.sin(turn / 2)) > 2 * CLEARLY * sigmas[0]:
                return True
    return False


def _prove(verdict: Verdict) -> Generator[None, None, bool]:
    """Take the best open candidate if its odds suffice."""
    if not verdict.open:
        return False
    base, first = verdict.best, verdict.open[0]
    # It may have won only because its fit came upon better places.
    again = base.bench.fit(base.setup, first.fit)
    yield
    if again.cost < base.cost and not verdict.proven:
        verdict.stated = again
    base = min(base, again, key=lambda each: each.cost)
    is_news = first.cause.surprise and first.cause.describe(first.fit)
    if first.odds(base) < (PROOF if is_news else PROOF / 3):
        return False
    verdict.proven.append(Round(base, verdict.open))
    verdict.open = []
    return True
