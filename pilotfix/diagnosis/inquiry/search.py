"""Tries each cause as a change to the set-up, and keeps those that explain the misfit.

Its generators pause after each fit, so that a live host can spread the work over its pilots.
"""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np

from pilotfix.diagnosis.causes import cabling, conventions, survey, timing
from pilotfix.diagnosis.causes.cause import CLEARLY, Cause
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.history import WINDOW_S
from pilotfix.diagnosis.fitting.setup import YAW
from pilotfix.diagnosis.inquiry.candidates import Candidate, Round
from pilotfix.diagnosis.inquiry.suspects import Suspects, onset, suspects
from pilotfix.diagnosis.inquiry.verdict import FITS_SIGMAS, PROOF, Verdict
from pilotfix.diagnosis.inquiry.yaws import best_yaws

_MOST_CAUSES, _MOST_KEPT, _MOST_SUSPECTS, _IMPROVEMENTS = 3, 4, 4, 5


def search(verdict: Verdict, earlier: Verdict | None) -> Iterator[None]:
    """Fill in the verdict. What an `earlier` one has proven is tried first."""
    verdict.stated = yield from best_yaws(verdict.stated, earlier.stated if earlier else None)
    if not (earlier and (yield from _still_holds(earlier, verdict))):
        verdict.proven, verdict.open = [], []
        for _ in range(_MOST_CAUSES):
            yield from _try_causes(verdict)
            if not (yield from _prove(verdict)):
                break
    verdict.drop_uncured()


def _still_holds(earlier: Verdict, verdict: Verdict) -> Generator[None, None, bool]:
    """Whether its causes are proven again, and leave no new suspect."""
    if not earlier.proven or earlier.misfits:
        return False
    for proven in earlier.proven:
        for each in proven.equals[:_MOST_KEPT]:
            if {*each.cause.nodes} <= {*verdict.evidence.nodes}:
                yield from _try(replace(each.cause, starts=[each.fit.setup]), verdict)
        if not (yield from _prove(verdict)):
            return False
    # A few misses are left in any run, and are no reason to think again.
    return replace(_suspects(verdict), scale=False).names <= verdict.evidence.known.dismissed


def _suspects(verdict: Verdict) -> Suspects:
    known, flagged = verdict.evidence.known, set(survey.calibrated_askew(verdict.best))
    if not verdict.proven:
        flagged.update(known.flagged, known.host_gaps_s)
    return suspects(verdict.best, flagged, not verdict.is_last, is_stated=not verdict.proven)


def _try_causes(verdict: Verdict) -> Iterator[None]:
    base, blamed = verdict.best, _suspects(verdict)
    if not verdict.proven and blamed.names <= base.evidence.known.dismissed:
        blamed = Suspects()
    verdict.searched |= blamed.names
    # A convention is the first mistake if it is one, and no node has fitted under it.
    by_convention = not (verdict.proven or _sound_at_start(base))
    if blamed.scale or blamed.whole:
        yield from _try_each(survey.of_heights(base), verdict)
        yield from _try_each(conventions.of_units(base) if by_convention else (), verdict)
    has_suspect = blamed.nodes or blamed.beacons or blamed.whole
    if not has_suspect:  # bearings can agree although the ports show a fault
        yield from _try_each(cabling.of_ports(base, []), verdict)
        if not any(each.odds(base) > 0 and each.text for each in verdict.open[:1]):
            return
        # What has turned up so far must be weighed against its rivals.
        names = tuple(dict.fromkeys(name for each in verdict.open for name in each.cause.nodes))
        blamed = Suspects(names, whole=not names)
    steady = [name for name in blamed.nodes if not _has_changed(base, name)]
    blamed = replace(blamed, whole=blamed.whole or len(steady) > 1)
    if by_convention and (blamed.whole or steady):  # a mirror can leave all but one in agreement
        yield from _try_each(conventions.of_log(base), verdict)
        if blamed.whole or len(base.evidence.nodes) <= _MOST_SUSPECTS:
            yield from _try_each(conventions.of_survey(base), verdict)
    if not _is_beyond_nodes(verdict):
        yield from _try_each(_of_nodes(base, blamed, bool(has_suspect)), verdict)


def _is_beyond_nodes(verdict: Verdict) -> bool:
    """Whether a convention has made more nodes fit than a fault at one or two of them could."""
    base, best = verdict.best, next(iter(verdict.open), None)
    if not best or best.fit.sigmas or best.odds(base) < 2 * PROOF:
        return False
    missed = sum(base.typical_sigmas_off([name]) > FITS_SIGMAS for name in base.evidence.nodes)
    return missed > 3 and not suspects(best.fit, is_stated=False).names


def _sound_at_start(fit: Fit) -> set[str]:
    """The nodes that have fitted in an earlier window."""
    is_late = fit.evidence.places and fit.evidence.times_s[0] > WINDOW_S
    return fit.evidence.known.confirmed if is_late else set()


def _of_nodes(base: Fit, blamed: Suspects, by_ports: bool) -> Iterator[Cause | None]:
    """The causes at single nodes and beacons that suit the suspects."""
    evidence, tried = base.evidence, list(blamed.nodes)
    if whole := blamed.whole:  # the node that misses need not be the one that is wrong
        misses = base.sigmas_off.clip(max=9).sum(axis=0)
        tried += [evidence.nodes[n] for n in np.argsort(-misses)]
    tried = list(dict.fromkeys(tried))[:_MOST_SUSPECTS]
    if by_ports:
        yield from cabling.of_ports(base, tried)
    yield from timing.of_delays(base, tried)
    for name in tried:
        n = evidence.nodes.index(name)
        first = onset(base, n)
        if base.weights[:first, n].sum() > 1.5 or name in evidence.known.confirmed:
            yield from timing.of_step(base, name, first)
            yield from survey.of_move(base, name, first)
        if whole or not _has_changed(base, name):
            if name not in _sound_at_start(base):
                yield from survey.of_node(base, name)
            yield from timing.of_computer(base, name)
    if whole:
        yield from cabling.of_recordings(base, tried)
    for name in evidence.beacons if whole else blamed.beacons:
        yield from survey.of_beacon(base, name)


def _has_changed(fit: Fit, name: str) -> bool:
    """Whether a node fits at the first half of its places or more, and then hears echoes."""
    n = fit.evidence.nodes.index(name)
    before = fit.weights[: onset(fit, n), n].sum()
    return bool(before >= fit.weights[:, n].sum() / 2 and fit.echoes[:, n].sum() >= 2)


def _try_each(causes: Iterable[Cause | None], verdict: Verdict) -> Iterator[None]:
    """None stands for work that has led to no cause."""
    for cause in causes:
        yield
        if cause:
            yield from _try(cause, verdict)


def _try(cause: Cause, verdict: Verdict) -> Iterator[None]:
    """Add its best fit to the open candidates if that is worth keeping, and the best with another
    yaw: a line array's has a twin that a short walk does not rule out."""
    base, fits = verdict.best, list[Fit]()
    starts, least = cause.starts, math.inf
    to_beat = min([base.cost, *(each.cost for each in verdict.open[:1])])
    hopeless = to_beat + PROOF - cause.prior_cost
    has_twin = any(base.evidence.has(name, "array_axis") for name in cause.nodes)
    for _ in range(_IMPROVEMENTS):
        for setup in starts:
            if cause.is_possible(fit := base.fitter.fit(setup, base, hopeless=hopeless)):
                fits = sorted([*fits, fit], key=lambda each: each.cost)
            yield
            # Once two starts have led to one good fit, the others would do no better.
            met = fits[1:] and fits[1].cost < min(fits[0].cost + 0.3, base.cost - 2 * PROOF)
            if met and not has_twin:
                break
        if not fits or fits[0].cost > min(least - 0.5, base.cost + PROOF):
            break
        starts, least = cause.improve(fits[0]), fits[0].cost
    twins = [fit for fit in fits if _has_other_yaw(fit, fits[0])]
    found = [Candidate(cause, fit) for fit in (*fits[:1], *twins[:1])]
    verdict.open += [each for each in found if each.cost < base.cost + PROOF / 2]
    verdict.open.sort(key=lambda each: each.cost)


def _has_other_yaw(one: Fit, other: Fit) -> bool:
    for part, owner, sigmas in other.sigmas:
        if part == YAW and one.setup.unknown(part, owner):
            turn = one.estimate(part, owner)[0][0] - other.estimate(part, owner)[0][0]
            if abs(math.sin(turn / 2)) > CLEARLY * sigmas[0]:
                return True
    return False


def _prove(verdict: Verdict) -> Generator[None, None, bool]:
    """Take the best open candidate if its odds suffice."""
    if not verdict.open:
        return False
    # It may have won only because its fit came upon better places, so the others begin there too.
    base, winner = verdict.best, verdict.open[0]
    base = min(base, base.fitter.fit(base.setup, winner.fit), key=lambda fit: fit.cost)
    yield
    if not verdict.proven:
        verdict.stated = base
    rivals = verdict.open[1:_MOST_KEPT] if winner.odds(base) > 0 else []
    for k, rival in enumerate(rivals, 1):
        again = base.fitter.fit(rival.fit.setup, winner.fit)
        yield
        if again.cost < rival.fit.cost and rival.cause.is_possible(again):
            verdict.open[k] = Candidate(rival.cause, again)
    verdict.open.sort(key=lambda each: each.cost)
    best = verdict.open[0]
    # Less will do for what is known already, or is never told.
    is_news = best.cause.prior_cost and best.text
    if best.odds(base) < (PROOF if is_news else PROOF / 3):
        return False
    verdict.proven.append(Round(base, verdict.open))
    verdict.open = []
    return True
