"""Where one pilot alone says the user is: to start a track, and to notice that one is lost.

Nodes that all see the same wall agree perfectly on a mirror image of the user. What gives it away
is a node whose path is shorter than the straight line to that image, for no reflection is.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.models import (
    ARRIVAL,
    AZIMUTH,
    COELEVATION,
    DIRECT_ODDS,
    NODE,
    SIGMAS,
    VALUES,
    approach,
    distance_to,
    geometry,
    wrap,
)

# A guess is x, y, z and the pilot's lateness. Arrivals in `links` are less the nodes' offsets.
_SEEDS = 6  # links from which guesses are made, alone and in pairs
_TOO_SHORT = -5.0  # the score of a path that is shorter than the straight line
_HEIGHT_SIGMA_M = 10.0


@inner
def _residual(guess: Floats, node: Floats, link: Floats, kind: int, gradient: Floats) -> float:
    residual = link[VALUES + kind] - geometry(kind, guess, node, gradient)
    gradient[3] = 1.0 if kind == ARRIVAL else 0.0
    return wrap(residual - gradient[3] * guess[3], 2 * math.pi if kind == AZIMUTH else 0.0)


@kernel
def _score(guess: Floats, slack_m: float, nodes: Floats, links: Floats, agree: Floats) -> float:
    """How well a guess explains the links. `agree` marks the direct ones, before and after.

    The score counts values that fit, rather than multiplying densities: errors that persist, and
    reflections that agree, would make a likelihood far too sure of itself.
    """
    total, gradient = 0.0, np.empty(4)
    _fit_lateness(guess, nodes, links, agree)
    for index in range(len(links)):
        link, node = links[index], nodes[int(links[index, NODE])]
        direct, indirect = link[DIRECT_ODDS], 0.0
        for kind in range(ARRIVAL + 1):
            if math.isnan(link[VALUES + kind]):
                continue
            residual = _residual(guess, node, link, kind, gradient)
            slack = slack_m if kind == ARRIVAL else slack_m / distance_to(guess, node, 3)
            error = residual / math.sqrt(link[SIGMAS + kind] ** 2 + slack**2)
            fit = 2 - 2.5 * math.log(1 + error**2 / 4)
            aimed = not math.isnan(link[VALUES + AZIMUTH])
            direct += max(fit, -2.0) if kind == ARRIVAL and aimed else fit
            steeper = error * (1 if guess[2] < node[2] else -1)
            if (kind == ARRIVAL and error < -5) or (kind == COELEVATION and steeper > 5):
                indirect = _TOO_SHORT
        agree[index] = direct > max(indirect, -2.0)
        total += max(direct, indirect)
    return float(total)


@inner
def _invert(matrix: Floats) -> None:
    """In place, for a small positive definite matrix."""
    for k in range(len(matrix)):
        pivot = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]


@kernel
def _refine(
    guess: Floats, free_height: bool, reach_m: float, nodes: Floats, links: Floats, use: Floats
) -> Floats:
    """Fit the guess to the links in `use`, forgiving ever less. Returns its covariance (4, 4)."""
    _fit_lateness(guess, nodes, links, use)
    start, gradient, target = guess.copy(), np.empty(4), np.empty(4)
    normal, pull = np.empty((4, 4)), np.empty(4)
    sigmas = (reach_m, reach_m, _HEIGHT_SIGMA_M if free_height else 1e-6, 1e4)
    for iteration in range(16):
        for i in range(4):
            for j in range(4):
                normal[i, j] = (i == j) / sigmas[i] ** 2
            pull[i] = normal[i, i] * (start[i] - guess[i])
        tolerance = 4 + 1e6 * math.exp(-2.3 * iteration)
        for index in range(len(links)):
            link = links[index]
            for kind in range(ARRIVAL + 1):
                if use[index] and not math.isnan(link[VALUES + kind]):
                    residual = _residual(guess, nodes[int(link[NODE])], link, kind, gradient)
                    weight = 1 / (link[SIGMAS + kind] ** 2 + residual**2 / tolerance)
                    for i in range(4):
                        pull[i] += weight * gradient[i] * residual
                        for j in range(4):
                            normal[i, j] += weight * gradient[i] * gradient[j]
        _invert(normal)
        for i in range(4):
            target[i] = guess[i]
            for j in range(4):
                target[i] += normal[i, j] * pull[j]
        guess[3] = target[3]
        if approach(guess, target, nodes, links) < 1e-3 and iteration > 5:
            break
    return normal


@inner
def _fit_lateness(guess: Floats, nodes: Floats, links: Floats, use: Floats) -> None:
    """Take the median over the links in `use`, or else the earliest of all."""
    guess[3], least = 0.0, np.inf
    for link in range(len(links)):
        late = links[link, VALUES + ARRIVAL] - distance_to(guess, nodes[int(links[link, NODE])], 3)
        cost = 1e-6 * late
        for other in range(len(links)):
            length = links[other, VALUES + ARRIVAL] - late
            if use[other] and not math.isnan(length):
                cost += abs(length - distance_to(guess, nodes[int(links[other, NODE])], 3))
        if cost < least:
            guess[3], least = late, cost


class Guess(NamedTuple):
    score: float
    position: Floats  # (3,)
    covariance: Floats  # (3, 3)
    agree: Floats  # (links,): 1 for those that it takes as direct


def score_of(
    position: Floats, slack_m: float, nodes: Floats, links: Floats, direct: Floats
) -> float:
    """The score of a position that is known to within `slack_m`, and timed by the direct links."""
    return _score(np.append(position, 0.0), slack_m, nodes, links, direct)


def locate(height_m: float | None, reach_m: float, nodes: Floats, links: Floats) -> Guess:
    """The best of the guesses from single links, from pairs and from all links.

    `reach_m` is how far from the nodes a user might be.
    """
    seeds = [_along_bearing(height_m, reach_m, nodes, link) for link in links[:_SEEDS].tolist()]
    aimed = np.isfinite(links[:, VALUES + AZIMUTH]).tolist()
    trials = [
        (seed, [first, second] if aimed[first] else slice(None))
        for first, seed in enumerate(seeds)
        for second in range(first, len(seeds) if aimed[first] else first + 1)
    ]
    if len(links) > 1:
        x, y, _ = nodes[links[:, NODE].astype(int)].mean(axis=0) + 0.1  # off any line of symmetry
        trials.append(([x, y, *seeds[0][2:]], slice(None)))
    best = Guess(-math.inf, np.array(seeds[0][:3]), np.eye(3) * reach_m**2, np.ones(len(links)))
    for seed, which in trials:
        guess, use = np.array(seed), np.zeros(len(links))
        use[which] = 1.0
        for _ in range(2):  # the seeds, and then whatever agrees with them
            covariance = _refine(guess, height_m is None, reach_m, nodes, links, use)
            score = _score(guess, 0.0, nodes, links, use)
        if score > best.score and np.isfinite(covariance).all() and covariance[0, 0] > 0:
            best = Guess(score, guess[:3], covariance[:3, :3], use)
    return best


def _along_bearing(
    height_m: float | None, reach_m: float, nodes: Floats, link: list[float]
) -> list[float]:
    """A guess from one link. Nodes usually stand above users, which settles what is ambiguous."""
    x, y, z = nodes[int(link[NODE])].tolist()
    azimuth, coelevation = link[VALUES + AZIMUTH], link[VALUES + COELEVATION]
    level = 0.0
    if height_m is not None and math.isfinite(coelevation):
        level = (height_m - z) * math.tan(coelevation)
    if not math.isfinite(azimuth):
        azimuth, level = 1.0, 1.0
    elif not 0.1 < level < 3 * reach_m:
        level = reach_m / 6
    height_m = z - 1 if height_m is None else height_m
    return [x + level * math.cos(azimuth), y + level * math.sin(azimuth), height_m, 0.0]
