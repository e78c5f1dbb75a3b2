"""Which links show the direct path (docs/fusion.md, "Line of sight").

Each link gets one of three verdicts. The combinations are searched link by link, keeping the few
likeliest, and each link is judged against the track together with the links accepted before it.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion import densities
from pilotfix.fusion.errors import BIAS, NOISE, STRAIN, USUAL
from pilotfix.fusion.kalman import condition, copy
from pilotfix.fusion.models import ARRIVAL, AZIMUTH, CLOCK_DOUBT, DIRECT_ODDS, RATE, VALUES

# BEARING: the direction is the user's but the arrival is not, as when the node's offset is wrong.
BLOCKED, BEARING, DIRECT = range(3)

# The columns of `findings`: the verdict; the log odds that the link is not blocked; the larger of
# its angles' residuals, in sigmas; how finely its azimuth was tested; and three residuals by kind.
VERDICT, ODDS, WORST_ANGLE, SHARPNESS, MISSES = range(5)

_KEPT = 4
_HOPELESS = 15.0  # nats behind the best combination

# The combinations under way, each in one slot of these arrays: the residuals; their covariance
# H P Hᵀ; each value's noise; each link's verdict; and the three numbers below.
Pool = tuple[Floats, Floats, Floats, Floats, Floats]
_SCORE, _RANK, _START = range(3)  # of what it accepts; of everything, or −∞ if free; its prior


def make_pool(rows: int, links: int) -> Pool:
    slots, size = 3 * _KEPT, rows + 3
    return (
        np.empty((slots, size)),
        np.empty((slots, size, size)),
        np.empty((slots, rows)),
        np.empty((slots, links)),
        np.empty((slots, 3)),
    )


@kernel
def search(
    pool: Pool,
    innovation: Floats,
    prior: Floats,
    jolts: Floats,
    jolt_odds: Floats,
    sizes: Floats,
    links: Floats,
    rows: Integers,
    findings: Floats,
) -> int:
    """Fill the pool with the likeliest combinations of verdicts, and return the best one's slot.

    The innovation has covariance `prior`, or else prior + jolts[k]ᵀ jolts[k], with log odds
    `jolt_odds[k]`. `sizes` comes from `errors.add_errors`.
    """
    residuals, signals, noises, _, numbers = pool
    for slot in range(len(numbers)):
        numbers[slot, _RANK] = -np.inf
    for start in range(len(jolts)):
        for i in range(len(prior)):
            residuals[start, i] = innovation[i]
            copy(prior[i], signals[start, i])
            for way in range(jolts.shape[1]):
                for j in range(len(prior)):
                    signals[start, i, j] += jolts[start, way, i] * jolts[start, way, j]
        for row in range(len(rows)):
            noises[start, row] = np.inf
        numbers[start, _SCORE] = numbers[start, _RANK] = jolt_odds[start]
        numbers[start, _START] = start

    first = 0
    for link in range(len(links)):
        last, odds = first, links[link, DIRECT_ODDS]
        while last < len(rows) and rows[last, 0] == link:
            odds -= sizes[last, STRAIN]
            last += 1
        findings[link, ODDS] = _branch(pool, link, first, last, odds, sizes, links, rows)
        _prune(numbers)
        first = last
    return _best(numbers)


@inner
def _branch(
    pool: Pool,
    link: int,
    first: int,
    last: int,
    odds: float,
    sizes: Floats,
    links: Floats,
    rows: Integers,
) -> float:
    """Try each verdict on a link in every combination. Returns the odds against BLOCKED."""
    residuals, signals, noises, verdicts, numbers = pool
    direct, doubt = 1 / (1 + math.exp(min(-odds, 30.0))), links[link, CLOCK_DOUBT]
    chances = (1 - direct, direct * doubt, direct * (1 - doubt))
    timed = math.isfinite(links[link, VALUES + ARRIVAL])
    blocked = clear = -np.inf
    parents = 0  # a bit for each slot in use
    for slot in range(len(numbers)):
        parents |= int(numbers[slot, _RANK] > -np.inf) << slot
    free = 0
    for parent in range(len(numbers)):
        if not parents >> parent & 1:
            continue
        slot, score = parent, numbers[parent, _SCORE]
        for verdict in range(3):  # each accepts what the one before it did, and more
            if verdict == BEARING or (verdict == DIRECT and timed):
                while parents >> free & 1:
                    free += 1
                _duplicate(pool, slot, free)
                slot, free = free, free + 1
            for row in range(first, last):
                if _accepts(verdict, rows[row, 1]) and noises[slot, row] == np.inf:
                    score += _accept(residuals[slot], signals[slot], noises[slot], sizes, row)
            verdicts[slot, link], numbers[slot, _SCORE] = (
                verdict,
                score + math.log(chances[verdict]),
            )
            rank = numbers[slot, _SCORE] + _rejected(pool, slot, last, sizes, links, rows)
            numbers[slot, _RANK] = rank
            if verdict == BLOCKED:
                blocked = max(blocked, rank)
            else:
                clear = max(clear, rank)
    return clear - blocked


@inner
def _duplicate(pool: Pool, source: int, target: int) -> None:
    residuals, signals, noises, verdicts, numbers = pool
    for i in range(signals.shape[1]):
        copy(signals[source, i], signals[target, i])
    for array in (residuals, noises, verdicts, numbers):
        copy(array[source], array[target])


@inner
def _accepts(verdict: int, kind: int) -> bool:
    """Rates wait for the verdicts: they say little about a path."""
    return kind < ARRIVAL + (verdict == DIRECT) and verdict != BLOCKED


@inner
def _accept(residual: Floats, signal: Floats, noise: Floats, sizes: Floats, row: int) -> float:
    """Condition on one value, and return its log density."""
    variance = max(signal[row, row], 0.0) + sizes[row, NOISE]
    score, extra = densities.direct(residual[row], variance, sizes[row, USUAL])
    noise[row] = sizes[row, NOISE] + extra
    condition(residual, signal, row, noise[row])
    return score + max(0.5 * math.log(variance / densities.VAGUE_M**2), 0.0)


@inner
def _rejected(
    pool: Pool, slot: int, count: int, sizes: Floats, links: Floats, rows: Integers
) -> float:
    """The log density of the values left out of the first `count`, against those accepted."""
    residuals, signals, noises, verdicts, _ = pool
    product = 1.0  # of at most 3 MAX_LINKS densities, none below 1e-6
    for row in range(count):
        link, kind = rows[row, 0], rows[row, 1]
        if kind != RATE and noises[slot, row] == np.inf:
            sigma = math.sqrt(max(signals[slot, row, row], 0.0) + sizes[row, NOISE])
            doubt = 2 * links[link, CLOCK_DOUBT] if verdicts[slot, link] == BLOCKED else 0.6
            product *= densities.indirect(kind, links[link], residuals[slot, row], sigma, doubt)
    return math.log(product)


@inner
def _best(numbers: Floats) -> int:
    best = 0
    for slot in range(len(numbers)):
        if numbers[slot, _RANK] > numbers[best, _RANK] or math.isnan(numbers[best, _RANK]):
            best = slot
    return best


@inner
def _prune(numbers: Floats) -> None:
    least = numbers[_best(numbers), _RANK] - _HOPELESS
    for slot in range(len(numbers)):
        rank, ahead = numbers[slot, _RANK], 0
        for other in range(len(numbers)):
            ahead += numbers[other, _RANK] > rank or (
                numbers[other, _RANK] == rank and other < slot
            )
        if ahead >= _KEPT or not rank >= least:
            numbers[slot, _RANK] = -np.inf


@kernel
def conclude(
    pool: Pool, best: int, sizes: Floats, rows: Integers, findings: Floats, rivals: Floats
) -> int:
    """Finish the best combination and fill in `findings`. Returns the index of its jolt.

    `rivals` (3, 3) gains the covariance of the other combinations' positions about its own.
    """
    residuals, signals, noises, verdicts, numbers = pool
    for link in range(len(findings)):  # the odds were found before the later links had their say
        sign = -1.0 if verdicts[best, link] == BLOCKED else 1.0
        lead = sign * findings[link, ODDS] if sign * findings[link, ODDS] > 0 else 2.0
        for slot in range(len(numbers)):
            if (verdicts[slot, link] == BLOCKED) != (sign < 0):
                lead = min(lead, numbers[best, _RANK] - numbers[slot, _RANK])
        findings[link, VERDICT], findings[link, ODDS] = verdicts[best, link], sign * lead
        findings[link, WORST_ANGLE] = 0.0
    _spread(residuals, numbers, best, rivals)

    residual, signal, noise = residuals[best], signals[best], noises[best]
    _reweigh(residual, signal, noise, sizes)
    for row in range(len(rows)):
        link, kind = rows[row, 0], rows[row, 1]
        variance = max(signal[row, row], 0.0) + sizes[row, USUAL]
        if kind == RATE:
            if verdicts[best, link] != BLOCKED and residual[row] ** 2 < 100 * variance:
                _accept(residual, signal, noise, sizes, row)
        elif signal[row, row] < densities.VAGUE_M**2:
            findings[link, MISSES + kind] = residual[row] + sizes[row, BIAS]
        if kind < ARRIVAL:
            sigmas = abs(residual[row]) / math.sqrt(sizes[row, USUAL])
            findings[link, WORST_ANGLE] = max(findings[link, WORST_ANGLE], sigmas)
        if kind == AZIMUTH:
            findings[link, SHARPNESS] = math.sqrt(variance)
    return int(numbers[best, _START])


@inner
def _spread(residuals: Floats, numbers: Floats, best: int, spread: Floats) -> None:
    total, x = 0.0, residuals.shape[1] - 3
    for slot in range(len(numbers)):
        total += math.exp(numbers[slot, _RANK] - numbers[best, _RANK])
    for slot in range(len(numbers)):
        if numbers[slot, _RANK] > -np.inf:
            weight = math.exp(numbers[slot, _RANK] - numbers[best, _RANK]) / total
            for i in range(3):
                for j in range(3):
                    apart = residuals[slot, x + i] - residuals[best, x + i]
                    apart *= residuals[slot, x + j] - residuals[best, x + j]
                    spread[i, j] += weight * apart


@inner
def _reweigh(residual: Floats, signal: Floats, noise: Floats, sizes: Floats) -> None:
    """Weigh each value again against all the others: the first ones met only the prediction."""
    for row in range(len(noise)):
        redundancy = 1 - signal[row, row] / noise[row]
        if noise[row] < np.inf and redundancy > 1e-3:
            variance = max(signal[row, row], 0.0) / redundancy + sizes[row, NOISE]
            extra = densities.direct(residual[row] / redundancy, variance, sizes[row, USUAL])[1]
            fresh = sizes[row, NOISE] + extra
            if abs(fresh / noise[row] - 1) > 0.1:
                condition(residual, signal, row, 1 / (1 / fresh - 1 / noise[row]))
                noise[row] = fresh
