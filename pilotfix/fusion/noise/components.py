"""The size of every noise, learnt from the fit (docs/fusion.md, equation 12).

A noise of variance v leaves estimates whose squares over v, their energy, add up to their
redundancy on average. The slope of the log marginal likelihood by log v is half the difference of
the two, as in variance component estimation. A normal prior on log v holds v while data are few.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Errors, Model, ModelTables
from pilotfix.fusion.model.dynamics import PER_M, PER_S, SIZE, WHITE
from pilotfix.fusion.model.variables import USER_POSITION
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, USER, Table, Tables, table


class _Learnt:
    """One part of one family. A log scale is one that all owners share, plus each owner's own."""

    shared: float
    shared_spread: float  # its prior sigma. Zero holds it at its prior's centre
    least: float  # of the scales, where the data would show a fault of the track instead
    is_multipath: bool


class Components:
    """`scales` (families, 4, owners) multiply the variances that the model and the nodes state.

    Nodes share a part of each. Users share nothing.
    """

    def __init__(self, model: Model) -> None:
        self._model, shape = model, (len(model.variables), 4, model.owners)
        self._learnt = table(_Learnt, 4 * len(model.variables))
        self._own, self._own_spread, self.scales = np.zeros(shape), np.zeros(shape), np.ones(shape)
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
        # Each node has its own obstacles.
        self._own_spread[self._ambiguities, PER_M] = tuning.MULTIPATH_SPREAD
        self._field("is_multipath")[:] = [[each.multipath] for each in model.variables]
        self._bound(tuning.LEAST_ONLINE)
        self._unstated = 0  # as bits, the factors that have had rows without a sigma
        # Sums of energy times scale, and of redundancy: of the past, and of each chain's window.
        self._past, self._recent = np.zeros((*shape, 2)), np.zeros((*shape, 2))
        self._windows: dict[Graph, Floats] = {}
        self._time_s = 0.0

    def learn(self, windows: dict[Graph, int]) -> float:
        """One step, for graphs that have been smoothed from these pilots on. Returns its size, as
        the greatest change of a log scale in units of its own sigma."""
        for graph, first in windows.items():
            sums = self._gather(graph, first, graph.count)
            self._recent += sums - self._windows[graph] if graph in self._windows else sums
            self._windows[graph], self._unstated = sums, self._unstated | graph.unstated
        own, errors = (self._own, self._own_spread, self.scales), self._model.errors
        return _learn(self._past + self._recent, self._learnt, *own, errors, self._unstated)

    def settle(self, graph: Graph, first: int, stop: int, time_s: float) -> None:
        """These pilots leave the window, and fade from memory from now on."""
        self._past *= math.exp(-abs(time_s - self._time_s) / tuning.MEMORY_S)
        self._time_s = time_s
        if stop > first:
            self._past += self._gather(graph, first, stop)
        if graph in self._windows:
            self._recent -= self._windows.pop(graph)

    def forget(self) -> None:
        """All pilots are about to be smoothed again."""
        self._past[:], self._recent[:], self._windows = 0.0, 0.0, {}
        self._bound(0.0)

    def _field(self, name: str) -> Floats:
        """(families, 4)"""
        return self._learnt[name].reshape(-1, 4)

    def _bound(self, unforeseen: float) -> None:
        """A filter cannot see the next turn or the next wall coming. And slow errors of the phases
        pass for a shift of the track, even in a whole log."""
        least, creep = self._field("least"), (tuning.LEAST_CREEP_M / tuning.CREEP_M) ** 2
        least[[self._motion, *self._ambiguities]] = unforeseen
        least[self._ambiguities, PER_M] = max(creep, unforeseen)
        least[self._ambiguities, PER_S] = tuning.LEAST_ONLINE

    def _allow(self, family: int, parts: list[int], spread: float, by_user: bool) -> None:
        self._field("shared_spread")[family, parts] = 0.0 if by_user else spread
        self._own_spread[family, parts] = spread if by_user else min(spread, tuning.NODE_SPREAD)

    def _gather(self, graph: Graph, first: int, stop: int) -> Floats:
        sums = np.zeros(self._past.shape)
        _gather(graph.tables, self._model.tables(self.scales), first, stop, sums)
        return sums


@inner
def _likeliest(energy: float, redundancy: float, centre: float, spread: float) -> float:
    """The log v at which (energy / v − redundancy) / 2 = (log v − centre) / spread²."""
    found = centre
    if spread and (energy or redundancy):
        prior, alone = 2 / spread**2, math.log((energy + 1e-30) / (redundancy + 1e-30))
        found += (alone - centre) * redundancy / (redundancy + prior)
        for _ in range(4):
            excess = energy * math.exp(-found)
            found += (excess - redundancy - prior * (found - centre)) / (excess + prior)
    return found


@kernel
def _learn(
    sums: Floats,
    learnt: Table[_Learnt],
    own: Floats,
    own_spread: Floats,
    scales: Floats,
    errors: Table[Errors],
    unstated: int,
) -> float:
    """Multipath is expected to be as large as the reported sigma, or as the white error if none is
    reported, and to change over the stated correlation length and time."""
    step = 0.0
    for family in range(len(own)):
        white, size = learnt[4 * family + WHITE], learnt[4 * family + SIZE]
        by_way, is_unstated = learnt[4 * family + PER_M].shared, False
        for factor in range(len(errors)):
            is_unstated |= errors[factor].family == family and unstated >> factor & 1 > 0
        for part in WHITE, SIZE, PER_S, PER_M:
            common, centre = learnt[4 * family + part], 0.0
            if common.is_multipath and part != WHITE:
                centre = (is_unstated * white.shared + by_way) / 2 if part == SIZE else size.shared
            energy = redundancy = 0.0
            for n in range(own.shape[2] if common.shared_spread else 0):
                if sums[family, part, n, 0] > 0:
                    energy += sums[family, part, n, 0] * math.exp(-own[family, part, n])
                redundancy += max(sums[family, part, n, 1], 0.0)
            before = common.shared
            common.shared = _likeliest(energy, redundancy, centre, common.shared_spread)
            scale = math.exp(common.shared)
            for n in range(own.shape[2]):
                energy = max(sums[family, part, n, 0], 0.0) / scale
                redundancy, least = max(sums[family, part, n, 1], 0.0), common.least
                found = _likeliest(energy, redundancy, 0.0, own_spread[family, part, n])
                change = abs(common.shared + found - before - own[family, part, n])
                step = max(step, change * math.sqrt(min(redundancy, 20) / 2))
                if common.is_multipath and part < SIZE:  # a longer correlation cannot be seen
                    least = scales[family, SIZE, n] / tuning.LONGEST_CORRELATION
                own[family, part, n] = found
                scales[family, part, n] = max(scale * math.exp(found) if found else scale, least)
    return step


@kernel
def _gather(graph: Tables, model: ModelTables, first: int, stop: int, sums: Floats) -> None:
    pilots, links, rows, values = graph
    scales, most = model.scales, tuning.LARGEST_SIGMAS**2

    def add(family: int, part: int, owner: int, share: float, squares: float, count: float) -> None:
        sums[family, part, owner, 0] += share * min(squares, most) * scales[family, part, owner]
        sums[family, part, owner, 1] += share * count

    for n in range(pilots[first].first_row, pilots[stop - 1].stop_row):
        row = rows[n]
        if row.scale == math.inf:
            continue
        family, share = model.errors[row.factor].family, row.white / row.scale
        add(family, WHITE, row.owner, share, row.residual**2 / row.scale, row.redundancy)
        if row.link != NONE and row.error_variance:
            # Each correlation length gives about half a look at the multipath's size.
            link = links[row.link]
            looks = link.direct * link.decorrelation / (2 - link.decorrelation)
            looks *= row.correlated / row.error_variance
            add(family, SIZE, row.owner, looks, row.error**2 / row.error_variance, 1.0)
    for n in range(pilots[first].first_value, pilots[stop - 1].stop_value):
        value = values[n]
        if not (value.is_rate or value.restarts or value.step or value.unknown or value.floats):
            family = model.dynamics[value.kind * sums.shape[2] + value.owner].family
            for part, share in (PER_M, value.by_distance), (PER_S, 1 - value.by_distance):
                add(
                    family,
                    part,
                    value.owner,
                    share,
                    value.energy * value.inflation,
                    value.redundancy,
                )
