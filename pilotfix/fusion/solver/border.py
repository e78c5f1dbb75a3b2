"""The constants θ that all chains share, such as the nodes' poses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion.solver.graph import Schema
from pilotfix.fusion.solver.tables import NONE

# What a chain says of θ: the constants that it estimates, and its information on [1, those].
Contribution = tuple[Integers, Floats]


class Solution(NamedTuple):
    """The last one, of [1, θ]."""

    mean: Floats
    covariance: Floats
    place_of: Integers  # by constant
    version: int


class Border:
    """θ counts from the priors. Its posterior is that of the priors, the chains and the archive."""

    def __init__(self, schema: Schema, core: float) -> None:
        """The priors are Gaussian for `core` sigmas, and have the tails of a power beyond."""
        self._schema, self._core = schema, core
        self.ids = np.zeros(0, np.int64)  # the constants in θ
        self._place_of = np.zeros(0, np.int64)  # by constant: its place in [1, θ]
        self._archive = np.zeros((1, 1))  # the information of pilots that chains have let go
        self._mean, self._covariance = np.ones(1), np.zeros((1, 1))
        self.version = 0  # counts the solutions

    @property
    def solution(self) -> Solution:
        return Solution(self._mean, self._covariance, self._place_of, self.version)

    def archive(self, ids: Integers, information: Floats) -> None:
        places = self._places(ids)
        _add(self._archive, places, information)

    def clear_archive(self) -> None:
        self._archive[:] = 0.0

    def information(self, contributions: Iterable[Contribution]) -> Floats:
        """That of the archive and of these chains, on [1, θ]."""
        placed = [(self._places(ids), information) for ids, information in contributions]
        total = self._archive.copy()
        for places, information in placed:
            _add(total, places, information)
        return total

    def solve(self, contributions: Iterable[Contribution]) -> None:
        """One reweighted step, which sets the constants' estimates and variances."""
        total, constants = self.information(contributions), self._schema.constants
        self.version += 1
        if not len(self.ids):
            return
        priors = np.maximum(self._sigmas() ** 2, (self.deviations()[1:] / self._core) ** 2)
        self._covariance[1:, 1:] = _inverse(total[1:, 1:] + np.diag(1 / priors))
        self._mean[1:] = -self._covariance[1:, 1:] @ total[1:, 0]
        constants["estimate"][self.ids] = constants["prior"][self.ids] + self._mean[1:]
        constants["variance"][self.ids] = self._covariance.diagonal()[1:]

    def deviations(self) -> Floats:
        """[1, θ] by the constants' present estimates."""
        constants = self._schema.constants
        return np.append(1.0, constants["estimate"][self.ids] - constants["prior"][self.ids])

    def prior_cost(self) -> float:
        """−log of the priors at the present estimates."""
        squares, core = (self.deviations()[1:] / self._sigmas()) ** 2, self._core**2
        return float(
            np.sum(np.minimum(squares, core) + core * np.log(np.maximum(squares / core, 1))) / 2
        )

    def _sigmas(self) -> Floats:
        return self._schema.constants["sigma"][self.ids]

    def part(self, ids: Integers) -> tuple[Floats, Floats]:
        """The mean and covariance of [1, these constants] at the last solution."""
        places = self._places(ids)
        return self._mean[places], self._covariance.take(places, 0).take(places, 1)

    def marginalise(self, ids: Integers) -> None:
        """Take constants out of θ that no chain uses any more."""
        gone = self._places(ids)[1:]
        kept = np.setdiff1d(np.arange(len(self._mean)), gone)
        priors = np.diag(1 / self._schema.constants["sigma"][ids] ** 2)
        tied, square = self._archive[np.ix_(kept, gone)], np.ix_(kept, kept)
        loss = tied @ _inverse(self._archive[np.ix_(gone, gone)] + priors) @ tied.T
        self._archive, self._covariance = self._archive[square] - loss, self._covariance[square]
        self._mean, self.ids = self._mean[kept], self.ids[kept[1:] - 1]
        self._place_of[ids], self._place_of[self.ids] = NONE, 1 + np.arange(len(self.ids))

    def _places(self, ids: Integers) -> Integers:
        """Of [1, these constants] in [1, θ], which takes in those that are new."""
        constants = self._schema.constants
        if (short := len(constants) - len(self._place_of)) > 0:
            self._place_of = np.pad(self._place_of, (0, short), constant_values=NONE)
        if len(new := ids[self._place_of[ids] == NONE]):
            places = self._place_of[new] = len(self._mean) + np.arange(len(new))
            self.ids, grown = np.append(self.ids, new), (0, len(new))
            self._archive, self._mean = np.pad(self._archive, grown), np.pad(self._mean, grown)
            self._covariance = np.pad(self._covariance, grown)
            self._covariance[places, places] = constants["sigma"][new] ** 2
        return np.append(0, self._place_of[ids])


def _inverse(matrix: Floats) -> Floats:
    """Of a symmetric matrix that is positive definite but for rounding."""
    scale = 1 / np.sqrt(matrix.diagonal())
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        sizes, axes = np.linalg.eigh(matrix * scale * scale[:, None])
        root = scale[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-14))
    else:
        root = lapack.dtrtri(factor)[0]
    return np.asarray(root @ root.T)


@kernel
def _add(target: Floats, places: Integers, source: Floats) -> None:
    for i in range(len(places)):
        for j in range(len(places)):
            target[places[i], places[j]] += source[i, j]
