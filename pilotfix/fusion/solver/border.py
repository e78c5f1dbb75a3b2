"""The unknowns that all chains share: corrections to the survey, and the nodes' delays."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion.models.tables import DELAY, NODE_COLUMNS, Table
from pilotfix.fusion.solver.scatter import Scatter

BLUNDER = 5.0  # sigmas: a surveyed figure that the data move further was written down wrong
_ASTRAY, _FIT = 3.0, 30.0  # times the median sum of squares of a pilot, and a sound one's
_ONE = np.zeros(1, np.int64)  # its place


class Contributor(Protocol):
    scatter: Scatter

    @property
    def unknowns(self) -> Integers:
        """For each of its columns after the first, node · NODE_COLUMNS + which of the node's."""

    @property
    def information(self) -> Floats: ...

    @property
    def weight(self) -> float:
        """How many pilots' worth that is."""


class Border:
    """Their joint Gaussian, from the survey and the information of every chain."""

    def __init__(self, nodes: Table) -> None:
        self._nodes, self.survey_variances = nodes, nodes["sigma"] ** 2
        nodes["unsure"] = self.survey_variances
        self._prior = self.survey_variances.copy()
        self.version = 0
        self._place = np.zeros(self._prior.size, np.int64)  # in the arrays below; 0 for none
        self._unknowns = np.zeros(0, np.int64)
        self._mean, self._covariance = np.ones(1), np.zeros((1, 1))  # of [1, θ]

    def solve(self, chains: Sequence[Contributor]) -> None:
        """A chain that fits far worse than most has gone astray, and counts that much less."""
        size = 1 + len(self._unknowns)
        normal = np.zeros((size, size))
        parts = [(self._places(chain.unknowns), chain.information) for chain in chains]
        shares = np.ones(len(chains))
        if len(chains) > 2:
            misfits = np.array([_misfit(self._mean, *part) for part in parts])
            misfits /= [chain.weight for chain in chains]
            shares = 1 / np.maximum(misfits / (_ASTRAY * np.median(misfits) + _FIT), 1.0)
        for chain, part, share in zip(chains, parts, shares.tolist(), strict=True):
            _add(normal, *part, share / chain.scatter.factor)
        # Scaled by the prior, since metres of delay and radians of yaw are many orders apart.
        sigma = np.sqrt(self._prior.ravel()[self._unknowns])
        scaled = normal[1:, 1:] * sigma * sigma[:, None] + np.eye(size - 1)
        self._mean, self._covariance = np.ones(size), np.zeros((size, size))
        if size > 1:
            self._covariance[1:, 1:] = _inverse(scaled) * sigma * sigma[:, None]
            self._mean[1:] = -self._covariance[1:, 1:] @ normal[1:, 0]
        self._nodes["learnt"], self._nodes["unsure"] = self.figures()
        self.version += 1

    def include(self, unknowns: Integers) -> None:
        """Add those that are new, at their priors."""
        new = unknowns[self._place[unknowns] == 0]
        if len(new):
            self._place[new] = 1 + len(self._unknowns) + np.arange(len(new))
            self._unknowns = np.append(self._unknowns, new)
            self._mean = np.append(self._mean, np.zeros(len(new)))
            self._covariance = np.pad(self._covariance, (0, len(new)))
            self._covariance[self._place[new], self._place[new]] = self._prior.ravel()[new]

    def part(self, unknowns: Integers) -> tuple[Floats, Floats]:
        """The mean and the covariance of [1, some unknowns]."""
        places = self._places(unknowns)
        return self._mean[places], self._covariance.take(places, 0).take(places, 1)

    def figures(self) -> tuple[Floats, Floats]:
        """Every node's corrections and their variances, each (nodes, NODE_COLUMNS)."""
        corrections, variances = np.zeros(self._prior.size), self._prior.flatten()
        corrections[self._unknowns] = self._mean[1:]
        variances[self._unknowns] = np.maximum(self._covariance.diagonal()[1:], 0.0)
        return corrections.reshape(-1, NODE_COLUMNS), variances.reshape(-1, NODE_COLUMNS)

    def delay_between(self, node: int, other: int) -> tuple[float, float] | None:
        """One node's delay minus another's and its variance, if both have been heard."""
        i, j = (int(self._place[each * NODE_COLUMNS + DELAY]) for each in (node, other))
        if not (i and j):
            return None
        entry = self._covariance.item
        return self._mean.item(i) - self._mean.item(j), entry(i, i) + entry(j, j) - 2 * entry(i, j)

    def reweigh(self) -> None:
        """A survey has heavy tails too: a figure that the data move far is no longer held back."""
        self._prior = np.maximum(self.survey_variances, self.figures()[0] ** 2 / BLUNDER**2)

    def trust(self, node: int) -> None:
        """Hold a node to its survey again."""
        self._prior[node] = self.survey_variances[node]

    def move(self, node: int, column: int, step: float) -> None:
        """Take a correction that no small step would find."""
        if place := self._place[node * NODE_COLUMNS + column]:
            self._mean[place] += step
            self._prior[node, column] = max(self._prior[node, column], self._mean[place] ** 2)
            self.version += 1

    def _places(self, unknowns: Integers) -> Integers:
        return np.concatenate((_ONE, self._place[unknowns]))


def _inverse(matrix: Floats) -> Floats:
    """Of the identity plus a matrix that is positive semi-definite but for rounding."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.inv(np.linalg.cholesky(matrix))
        return np.asarray(root.T @ root)
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes / np.maximum(sizes, 1.0) @ axes.T)


@kernel
def _misfit(mean: Floats, places: Integers, information: Floats) -> float:
    """A chain's sum of squares at this border."""
    total = 0.0
    for i in range(len(information)):
        for j in range(len(information)):
            total += mean[places[i]] * information[i, j] * mean[places[j]]
    return total


@kernel
def _add(target: Floats, places: Integers, source: Floats, share: float) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[places[i], places[j]] += share * source[i, j]
