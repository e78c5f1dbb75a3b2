"""Where one pilot alone says the user is: to start a track, and to notice that one is lost.

Nodes that all see the same wall agree perfectly on a mirror image of the user. What gives it away
is a node whose path is shorter than the straight line to that image, for no reflection is.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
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


@kernel
def _residual(guess: Floats, node: Floats, link: Floats, kind: int, gradient: Floats) -> float:
    residual = link[VALUES + kind] - geometry(kind, guess, node, gradient)
    gradient[3] = 1.0 if kind == ARRIVAL else 0.0
    return wrap(residual - gradient[3] * guess[3], 2 * math.pi if kind == AZIMUTH else 0.0)


@kernel
def score(guess: Floats, slack_m: float, nodes: Floats, links: Floats, agree: Floats) -> float:
    """How well a guess explains the links. `agree` is set to 1 for those that it takes as direct.

    The score counts values that fit, rather than multiplying densities: errors that persist, and
    reflections that agree, would make a likelihood far too sure of itself.
    """
    total, gradient = 0.0, np.empty(4)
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


@kernel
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
def refine(
    guess: Floats, free_height: bool, reach_m: float, nodes: Floats, links: Floats, use: Floats
) -> Floats:
    """Fit the guess to the links in `use`, forgiving ever less. Returns its covariance (4, 4)."""
    start, gradient, target = guess.copy(), np.empty(4), np.empty(4)
    normal, pull = np.empty((4, 4)), np.empty(4)
    sigmas = (reach_m, reach_m, _HEIGHT_SIGMA_M if free_height else 1e-6, 1e4)
    for iteration in range(16):
        normal[:] = 0.0
        for i in range(4):
            normal[i, i] = 1 / sigmas[i] ** 2
            pull[i] = normal[i, i] * (start[i] - guess[i])
        tolerance = 4 + 1e6 / 10.0**iteration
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


@kernel
def fit_lateness(guess: Floats, nodes: Floats, links: Floats, use: Floats) -> None:
    """Take the median over the links in `use`, or else the earliest of all."""
    guess[3], least, gradient = 0.0, np.inf, np.empty(4)
    late = np.array(
        [_residual(guess, nodes[int(link[NODE])], link, ARRIVAL, gradient) for link in links]
    )
    for candidate in late:
        cost = 1e-6 * candidate
        for index in range(len(links)):
            if use[index] and not math.isnan(late[index]):
                cost += abs(late[index] - candidate)
        if cost < least:
            guess[3], least = candidate, cost


@kernel
def _along_bearing(height_m: float, reach_m: float, node: Floats, link: Floats) -> Floats:
    """A guess from one link. Nodes usually stand above users, which settles what is ambiguous."""
    azimuth, coelevation = link[VALUES + AZIMUTH], link[VALUES + COELEVATION]
    height = node[2] - 1 if math.isnan(height_m) else height_m
    level = (height_m - node[2]) * math.tan(coelevation)
    if not 0.1 < level < 3 * reach_m:
        level = reach_m / 6
    if math.isnan(azimuth):
        azimuth, level = 1.0, 1.0
    x, y = node[0] + level * math.cos(azimuth), node[1] + level * math.sin(azimuth)
    return np.array([x, y, height, 0.0])


@kernel
def locate(
    height_m: float, reach_m: float, nodes: Floats, links: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """The best guess's score, the guess, its covariance and the links that agree with it.

    `height_m` is NaN if unknown. `reach_m` is how far from the nodes a user might be.
    """
    count, free = len(links), math.isnan(height_m)
    best = (-np.inf, np.zeros(4), np.zeros((4, 4)), np.zeros(count))
    for first in range(-1, min(count, _SEEDS)):
        seed = links[max(first, 0)]
        aimed = first >= 0 and not math.isnan(seed[VALUES + AZIMUTH])
        for second in range(first, min(count, _SEEDS) if aimed else first + 1):
            guess = _along_bearing(height_m, reach_m, nodes[int(seed[NODE])], seed)
            use = np.zeros(count)
            if aimed:
                use[first] = use[second] = 1.0
            else:
                use[:] = 1.0
            if first < 0 and count > 1:
                for axis in range(2):
                    guess[axis] = (
                        sum([nodes[int(link[NODE]), axis] for link in links]) / count + 0.1
                    )
            covariance, total = np.zeros((4, 4)), 0.0
            for _ in range(2):  # the seeds, and then whatever agrees with them
                fit_lateness(guess, nodes, links, use)
                covariance = refine(guess, free, reach_m, nodes, links, use)
                fit_lateness(guess, nodes, links, use)
                total = score(guess, 0.0, nodes, links, use)
            if total > best[0]:
                best = (total, guess, covariance, use)
    return best
