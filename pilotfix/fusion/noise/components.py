"""The size of every noise, learnt from the fit (docs/fusion.md, equation 12).

A noise of variance v leaves estimates whose squares over v, their energy, add up to their
redundancy on average. The slope of the log marginal likelihood by log v is half the difference of
the two, as in variance component estimation. A normal prior on log v holds v while data are few.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Dynamics, Errors, Model
from pilotfix.fusion.model.dynamics import PER_M, PER_S, SIZE, WHITE
from pilotfix.fusion.model.variables import USER_POSITION
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, USER, Link, Row, Table, Value, indices


class Components:
    """`scales` (families, 4, owners) multiply the variances that the model and the nodes state.

    A log scale is a part that all nodes share plus each node's own. Users share nothing.
    """

    def __init__(self, model: Model) -> None:
        self._model, families = model, len(model.variables)
        self._shared, self._own = np.zeros((families, 4, 1)), np.zeros((families, 4, model.owners))
        # The prior sigmas of the two. Zero holds a part at zero.
        self._shared_spread, self._own_spread = (
            np.zeros_like(self._shared),
            np.zeros_like(self._own),
        )
        for family, variable in enumerate(model.variables):
            self._allow(family, [PER_S, PER_M], variable.spread, variable.scope == USER)
        for factor, variable in zip(model.factors, model.errors_of, strict=True):
            if factor.noise.learnt:
                family = model.family(variable)
                self._allow(family, [WHITE], tuning.WIDE_SPREAD, not factor.per_link)
                self._allow(family, [PER_M, SIZE], tuning.MULTIPATH_SPREAD * factor.per_link, False)
                self._allow(family, [PER_S], tuning.WIDE_SPREAD * factor.per_link, False)
        self._motion = model.family(USER_POSITION)
        for index, user in enumerate(model.session.users.values()):
            self._own_spread[self._motion, :, index] *= user.motion_noise_m_s is None
        self._ambiguities = [model.family(f.ambiguity) for f in model.factors if f.ambiguity]
        self._own_spread[self._ambiguities, PER_M] = (
            tuning.MULTIPATH_SPREAD
        )  # each has its obstacles
        self._multipath = np.array([each.multipath for each in model.variables])
        self.unstated = 0  # as bits, the factors that have had rows without a sigma
        self._whole = False  # the windows are the whole log
        # Sums of energy times scale, and of redundancy: of the past, and of each chain's window.
        self._past = np.zeros((*self._own.shape, 2))
        self._windows: dict[Graph, Floats] = {}
        self._recent, self._time_s = np.zeros_like(self._past), 0.0
        self.scales = np.ones_like(self._own)

    def learn(self, windows: dict[Graph, int]) -> float:
        """One step, for graphs that have been smoothed from these pilots on. Returns its size, as
        the greatest change of a log scale in units of its own sigma."""
        for graph, first in windows.items():
            sums = self._gather(graph, first, graph.count)
            self._recent += sums - self._windows.get(graph, 0.0)
            self._windows[graph] = sums
        energy, redundancy = np.moveaxis(np.maximum(self._past + self._recent, 0.0), -1, 0)
        before = self._shared + self._own
        pooled = (
            (energy * np.exp(-self._own)).sum(-1, keepdims=True),
            redundancy.sum(-1, keepdims=True),
        )
        for parts in [WHITE], [SIZE], [PER_S, PER_M]:
            centre = self._expected()[:, parts]
            own = pooled[0][:, parts], pooled[1][:, parts]
            self._shared[:, parts] = _likeliest(*own, centre, self._shared_spread[:, parts])
        self._own = _likeliest(energy * np.exp(-self._shared), redundancy, 0.0, self._own_spread)
        self.scales = self._bounded(np.exp(self._shared + self._own))
        steps = abs(self._shared + self._own - before) * np.sqrt(np.minimum(redundancy, 20) / 2)
        return float(steps.max())

    def settle(self, graph: Graph, first: int, stop: int, time_s: float) -> None:
        """These pilots leave the window, and fade from memory from now on."""
        self._past *= math.exp(-abs(time_s - self._time_s) / tuning.MEMORY_S)
        self._time_s = time_s
        if stop > first:
            self._past += self._gather(graph, first, stop)
        self._recent -= self._windows.pop(graph, 0.0)

    def forget(self) -> None:
        """All pilots are about to be smoothed again."""
        self._past[:], self._recent[:], self._windows, self._whole = 0.0, 0.0, {}, True

    def _bounded(self, scales: Floats) -> Floats:
        """Where the data cannot show a variance, or would show a fault of the track instead."""
        least = scales[self._multipath, SIZE][:, None] / tuning.LONGEST_CORRELATION
        scales[self._multipath, :SIZE] = np.maximum(scales[self._multipath, :SIZE], least)
        # A filter cannot see the next turn or the next wall coming.
        unforeseen = [self._motion, *self._ambiguities]
        scales[unforeseen] = np.maximum(scales[unforeseen], tuning.LEAST_ONLINE * (not self._whole))
        # Slow errors of the phases pass for a shift of the track, even in a whole log.
        creep = (tuning.LEAST_CREEP_M / tuning.CREEP_M) ** 2
        for part, share in (PER_M, creep), (PER_S, tuning.LEAST_ONLINE):
            scales[self._ambiguities, part] = np.maximum(scales[self._ambiguities, part], share)
        return scales

    def _allow(self, family: int, parts: list[int], spread: float, by_user: bool) -> None:
        self._shared_spread[family, parts] = 0.0 if by_user else spread
        self._own_spread[family, parts] = spread if by_user else min(spread, tuning.NODE_SPREAD)

    def _expected(self) -> Floats:
        """The priors' centres. Multipath is as large as the reported sigma, or as the white error
        if none is reported, and changes over the stated correlation length and time."""
        centres, shared = np.zeros_like(self._shared), self._shared[..., 0]
        reported, families = np.zeros(len(shared)), indices(self._model.errors["family"])
        reported[families] = (self.unstated >> np.arange(len(families)) & 1) * shared[
            families, WHITE
        ]
        centres[:, SIZE, 0] = self._multipath * (reported + shared[:, PER_M]) / 2
        centres[:, PER_M, 0] = centres[:, PER_S, 0] = self._multipath * shared[:, SIZE]
        return centres

    def _gather(self, graph: Graph, first: int, stop: int) -> Floats:
        sums, model = np.zeros_like(self._past), self._model
        tables = graph.rows_of(first, stop), graph.values_of(first, stop), graph.links
        _gather(*tables, model.errors, model.dynamics, sums, tuning.LARGEST_SIGMAS**2)
        sums[..., 0] *= self.scales
        return sums


def _likeliest(
    energy: Floats, redundancy: Floats, centre: Floats | float, spread: Floats
) -> Floats:
    found = np.full(energy.shape, centre)
    _newton(energy.ravel(), redundancy.ravel(), spread.ravel(), found.ravel())
    return found


@kernel
def _newton(energy: Floats, redundancy: Floats, spread: Floats, found: Floats) -> None:
    """The log v at which (energy / v − redundancy) / 2 = (log v − centre) / spread². `found` comes
    as the centres."""
    for n in range(len(found)):
        if spread[n] and (energy[n] or redundancy[n]):
            centre, prior = found[n], 2 / spread[n] ** 2
            alone = math.log((energy[n] + 1e-30) / (redundancy[n] + 1e-30))
            found[n] += (alone - centre) * redundancy[n] / (redundancy[n] + prior)
            for _ in range(4):
                excess = energy[n] * math.exp(-found[n])
                found[n] += (excess - redundancy[n] - prior * (found[n] - centre)) / (
                    excess + prior
                )


@kernel
def _gather(
    rows: Table[Row],
    window: Table[Value],
    links: Table[Link],
    errors: Table[Errors],
    dynamics: Table[Dynamics],
    sums: Floats,
    most: float,
) -> None:
    for row in rows:
        if row.scale == math.inf:
            continue
        own, share = sums[errors[row.factor].family], row.white / row.scale
        own[WHITE, row.owner, 0] += share * min(row.residual**2 / row.scale, most)
        own[WHITE, row.owner, 1] += share * row.redundancy
        if row.link != NONE and row.error_variance:
            # Each correlation length gives about half a look at the multipath's size.
            link = links[row.link]
            looks = link.direct * link.decorrelation / (2 - link.decorrelation)
            looks *= row.correlated / row.error_variance
            own[SIZE, row.owner, 0] += looks * min(row.error**2 / row.error_variance, most)
            own[SIZE, row.owner, 1] += looks
    for value in window:
        if not (value.is_rate or value.restarts or value.step or value.unknown or value.floats):
            own = sums[dynamics[value.kind * sums.shape[2] + value.owner].family]
            for part, share in (PER_M, value.by_distance), (PER_S, 1 - value.by_distance):
                own[part, value.owner, 0] += share * min(value.energy * value.inflation, most)
                own[part, value.owner, 1] += share * value.redundancy
