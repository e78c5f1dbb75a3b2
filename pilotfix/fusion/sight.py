"""Which links show the direct path (docs/fusion.md, "Line of sight").

Each link gets one of three verdicts. The combinations are searched link by link, keeping the few
likeliest, and each link is judged against the track together with the links accepted before it.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion.kalman import condition
from pilotfix.fusion.models import ARRIVAL, AZIMUTH, CLOCK_DOUBT, DIRECT_ODDS, RATE, VALUES

# BEARING: the direction is the user's but the arrival is not, as when the node's offset is wrong.
BLOCKED, BEARING, DIRECT = range(3)

_KEPT = 4
_HOPELESS = 20.0  # nats behind the best combination

# Errors on a direct path: a share of them is this many times the usual variance.
_TAIL_SHARES = (0.92, 0.07, 0.01)
_TAIL_VARIANCES = (1.0, 8.0, 64.0)

_DETOUR_M = 10.0  # the median excess length of an indirect path
_VAGUE_M = 30.0  # a prediction this wide favours no verdict
_ANYWHERE = 1e-5  # per metre: the density of an arrival after a jump of the clock
_CANYON = math.radians(10)  # streets guide half of all indirect paths this near the true azimuth


@kernel
def _direct(residual: float, variance: float, usual: float) -> tuple[float, float]:
    """The log density of a residual on a direct path, and the variance to add for its size.

    `variance` is the residual's, of which `usual` comes from the measurement.
    """
    total = precision = 0.0
    widest = variance + (_TAIL_VARIANCES[-1] - 1) * usual
    base = 0.5 * residual**2 / widest  # taken out so that nothing underflows
    for tail in range(len(_TAIL_SHARES)):
        spread = variance + (_TAIL_VARIANCES[tail] - 1) * usual
        density = _TAIL_SHARES[tail] * math.exp(base - 0.5 * residual**2 / spread)
        total += density / math.sqrt(2 * math.pi * spread)
        precision += density / math.sqrt(2 * math.pi * spread) / spread
    return math.log(total) - base, max(total / precision - variance, 0.0)


@kernel
def _indirect(kind: int, measured: float, residual: float, sigma: float, doubt: float) -> float:
    """The log density of a residual on any other path. `doubt` is the share of clock errors."""
    if kind == AZIMUTH:
        width = _CANYON + sigma
        return math.log(0.25 / math.pi + 0.5 * width / math.pi / (width**2 + residual**2))
    if kind == ARRIVAL:  # longer than the direct path
        if sigma > _VAGUE_M:
            residual, sigma = residual * _VAGUE_M / sigma, _VAGUE_M
        width = _DETOUR_M + 2 * sigma
        detour = width / (width + abs(residual)) ** 2
        share = 1 - doubt / 2 if residual > -2 * sigma else doubt / 2
        return math.log(share * detour + _ANYWHERE)
    # A wall mirrors the user further away at the same height, so nearer to the horizon.
    expected = measured - residual
    low, high = min(expected, math.pi / 2) - 2 * sigma, max(expected, math.pi / 2) + 2 * sigma
    return math.log(0.25 + (0.75 / (high - low) if low < measured < high else 0.0))


@kernel
def _accepts(verdict: int, kind: int) -> bool:
    return verdict == DIRECT or (verdict == BEARING and kind < ARRIVAL)


@kernel
def _rejected_score(
    verdicts: Integers,
    residual: Floats,
    signal: Floats,
    white: Floats,
    links: Floats,
    rows: Integers,
) -> float:
    """The log density of the values that these verdicts reject, against what they accept."""
    score = 0.0
    for row in range(len(rows)):
        link, kind = rows[row, 0], rows[row, 1]
        if kind != RATE and not _accepts(verdicts[link], kind):
            sigma = math.sqrt(max(signal[row, row], 0.0) + white[row])
            doubt = 2 * links[link, CLOCK_DOUBT] if verdicts[link] == BLOCKED else 0.6
            score += _indirect(kind, links[link, VALUES + kind], residual[row], sigma, doubt)
    return score


@kernel
def _accept(
    residual: Floats, signal: Floats, noise: Floats, row: int, white: float, usual: float
) -> float:
    """Condition on one value, and return its log density."""
    variance = max(signal[row, row], 0.0) + white
    score, extra = _direct(residual[row], variance, usual)
    noise[row] = white + extra
    condition(residual, signal, row, noise[row])
    return score + max(0.5 * math.log(variance / _VAGUE_M**2), 0.0)


@kernel
def _copy(values: Floats, source: int, target: int) -> None:
    for i in range(values.shape[1]):
        values[target, i] = values[source, i]


@kernel
def judge(
    innovation: Floats, prior: Floats, white: Floats, usual: Floats, links: Floats, rows: Integers
) -> tuple[Integers, Floats, Floats, Floats, Floats]:
    """Choose the verdicts. `innovation` and its covariance `prior` end with the position's rows.

    `white` is each value's own noise variance, and `usual` includes its persistent error.
    Returns the verdicts; the noise to give each value; the residuals and their signal covariance
    after the update; and the spread (3, 3) of the positions that rival verdicts would give.
    """
    size, count, measured = len(innovation), len(links), len(rows)
    # One row holds all of a combination: residuals, signal, noise, score, verdicts.
    noise_at = size + size * size
    score_at = noise_at + measured
    pool = np.empty((4 * _KEPT, score_at + 1 + count))
    ranks = np.full(len(pool), -np.inf)
    for i in range(size):
        pool[0, i] = innovation[i]
        for j in range(size):
            pool[0, size + i * size + j] = prior[i, j]
    pool[0, noise_at:score_at], pool[0, score_at], pool[0, score_at + 1 :] = np.inf, 0.0, DIRECT
    ranks[0] = 0.0
    verdicts = np.empty(count, np.int64)

    first = 0
    for link in range(count):
        last = first
        while last < measured and rows[last, 0] == link:
            last += 1
        direct = 1 / (1 + math.exp(-links[link, DIRECT_ODDS]))
        doubt = links[link, CLOCK_DOUBT]
        priors = (1 - direct, direct * doubt, direct * (1 - doubt))
        timed = not math.isnan(links[link, VALUES + ARRIVAL])
        parents = [slot for slot in range(len(pool)) if ranks[slot] > -np.inf]
        free = [slot for slot in range(len(pool)) if ranks[slot] == -np.inf]
        for parent in parents:
            slot = parent
            for verdict in range(3):  # each accepts what the one before it did, and more
                if verdict != BLOCKED and (timed or verdict == BEARING):
                    source, slot = slot, free.pop()
                    _copy(pool, source, slot)
                if verdict != BLOCKED:
                    pool[slot, score_at] -= math.log(priors[verdict - 1])
                pool[slot, score_at] += math.log(priors[verdict])
                pool[slot, score_at + 1 + link] = verdict
                residual, noise = pool[slot, :size], pool[slot, noise_at:score_at]
                signal = pool[slot, size:noise_at].reshape(size, size)
                for row in range(first, last):
                    kind = rows[row, 1]
                    if kind != RATE and _accepts(verdict, kind) and noise[row] == np.inf:
                        gain = _accept(residual, signal, noise, row, white[row], usual[row])
                        pool[slot, score_at] += gain
                for other in range(count):
                    verdicts[other] = int(pool[slot, score_at + 1 + other])
                rejected = _rejected_score(verdicts, residual, signal, white, links, rows)
                ranks[slot] = pool[slot, score_at] + rejected
        _prune(ranks)
        first = last

    best = _best(ranks)
    spread, total = np.zeros((3, 3)), 0.0
    for slot in range(len(pool)):
        if ranks[slot] > -np.inf:
            weight = math.exp(ranks[slot] - ranks[best])
            total += weight
            for i in range(3):
                for j in range(3):
                    apart = pool[slot, measured + i] - pool[best, measured + i]
                    apart *= pool[slot, measured + j] - pool[best, measured + j]
                    spread[i, j] += weight * apart
    for link in range(count):
        verdicts[link] = int(pool[best, score_at + 1 + link])
    residual, noise = pool[best, :size], pool[best, noise_at:score_at]
    signal = pool[best, size:noise_at].reshape(size, size)
    _reweigh(residual, signal, noise, white, usual)
    for row in range(measured):
        plausible = residual[row] ** 2 < 100 * (signal[row, row] + white[row])
        if rows[row, 1] == RATE and verdicts[rows[row, 0]] != BLOCKED and plausible:
            _accept(residual, signal, noise, row, white[row], usual[row])
    return verdicts, noise, residual, signal, spread / total


@kernel
def _best(ranks: Floats) -> int:
    best = 0
    for slot in range(len(ranks)):
        if ranks[slot] > ranks[best]:
            best = slot
    return best


@kernel
def _prune(ranks: Floats) -> None:
    least = ranks[_best(ranks)] - _HOPELESS
    for slot in range(len(ranks)):
        ahead = 0
        for other in range(len(ranks)):
            ahead += ranks[other] > ranks[slot] or (ranks[other] == ranks[slot] and other < slot)
        if ahead >= _KEPT or not ranks[slot] >= least:
            ranks[slot] = -np.inf


@kernel
def _reweigh(residual: Floats, signal: Floats, noise: Floats, white: Floats, usual: Floats) -> None:
    """Weigh each value again against all the others: the first ones met only the prediction."""
    for row in range(len(noise)):
        redundancy = 1 - signal[row, row] / noise[row]
        if noise[row] < np.inf and redundancy > 1e-3:
            variance = max(signal[row, row], 0.0) / redundancy + white[row]
            fresh = white[row] + _direct(residual[row] / redundancy, variance, usual[row])[1]
            if abs(fresh / noise[row] - 1) > 0.1:
                condition(residual, signal, row, 1 / (1 / fresh - 1 / noise[row]))
                noise[row] = fresh
