"""A graph with its beliefs: the filter's at the newest pilot, and the one before its window."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.fusion.solver import kalman
from pilotfix.fusion.solver.border import Border, Contribution
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.head import Head, knows_better
from pilotfix.fusion.solver.tables import NONE, TERMS, indices

_TAPE_BYTES = 2**27  # a longer window is filtered twice, a block at a time


@dataclass(slots=True)
class Belief:
    """About the state before one pilot, given the earlier ones (see the package `kalman`)."""

    pilot: int
    moments: Floats  # (states, states + 1 + constants)
    information: Floats  # (1 + constants, 1 + constants), of the pilots in the window
    holders: Integers  # (states,): the value in each slot
    anchors: Floats  # (states, TERMS + 1), see `kalman.reanchor`

    @classmethod
    def empty(cls) -> "Belief":
        arrays = np.zeros((0, 1)), np.zeros((1, 1)), np.zeros(0, np.int64)
        return cls(0, *arrays, np.zeros((0, TERMS + 1)))

    @property
    def shape(self) -> tuple[int, int]:
        """How many states it has, and 1 + constants."""
        return len(self.moments), len(self.information)

    @property
    def covariance(self) -> Floats:
        return self.moments[:, : len(self.moments)]

    @property
    def coupling(self) -> Floats:
        """The mean as a function of [1, θ]."""
        return self.moments[:, len(self.moments) :]

    def copy(self, shape: tuple[int, int]) -> "Belief":
        """With room for this many states and columns."""
        if shape == self.shape:
            arrays = self.moments.copy(), self.information.copy(), self.holders.copy()
            return Belief(self.pilot, *arrays, self.anchors.copy())
        (states, columns), (had, known) = shape, self.shape
        arrays = np.zeros((states, sum(shape))), np.zeros((columns,) * 2), np.full(states, NONE)
        new = Belief(self.pilot, *arrays, np.zeros((states, TERMS + 1)))
        new.covariance[:had, :had], new.coupling[:had, :known] = self.covariance, self.coupling
        new.information[:known, :known] = self.information
        new.holders[:had], new.anchors[:had] = self.holders, self.anchors
        return new


class Chain:
    """The pilots of one user, or of a few that share clocks.

    The window is the pilots from `first` on. Earlier ones have been marginalised into `base`.
    """

    def __init__(
        self, graph: Graph, border: Border, tail: float, limits: tuple[float, float]
    ) -> None:
        """`tail` and `limits` are as for `kalman.forward`."""
        self.graph, self.border, self.tail, self._limits = graph, border, tail, limits
        self.base = self._head = self._next_base = Belief.empty()
        self._said = self._head.information  # before the last `forward`
        self._blocks: list[tuple[Belief, int, kalman.Tape | None]] = []  # a start, and a stop
        # The border as this chain knows it: the last solution, and its own pilots since.
        self._ids, self._version = np.zeros(0, np.int64), np.full(1, -1)
        self._mean: Floats = np.ones(1)
        self._covariance: Floats = np.zeros((1, 1))
        self._before = self._state(self._head)

    @property
    def first(self) -> int:
        return self.base.pilot

    @property
    def next_first(self) -> int:
        return self._next_base.pilot

    @property
    def contribution(self) -> Contribution:
        return self._ids[: len(self._head.information) - 1], self._head.information

    @property
    def knows_better(self) -> bool:
        return knows_better(self._ids, self._covariance, self.graph.schema.constants)

    def head(self) -> Head:
        """For further pilots of the graph as it is now. It holds until this chain is next used."""
        if self._head.shape != self.graph.shape or self._head is self._next_base:
            self._head = self._head.copy(self.graph.shape)
        if len(self._mean) != self.graph.shape[1]:  # or else the next pilot will, and no sooner
            self._follow_border()
        after = self._state(self._head)
        if [each.shape for each in after] != [each.shape for each in self._before]:
            self._before = kalman.State._make(each.copy() for each in after)
        return Head(after, self._before, self._ids, self._version)

    def relinearise(self, rounds: bool = False) -> None:
        """The whole window, about the present estimates."""
        self.base = self.base.copy(self.graph.shape)
        for k in self.graph.preceding(self.first).tolist():
            self.graph.linearise(k, k + 1, smoothed=True)
            kalman.reanchor(self.graph.tables, k, self.graph.column_of, self._state(self.base))
        self.graph.linearise(self.first, self.graph.count, smoothed=True, rounds=rounds)

    def forward(self, next_first: int = 0) -> None:
        """Filter the whole window anew. `advance` will make it begin at `next_first`."""
        graph, (states, columns) = self.graph, self.graph.shape
        self._follow_border()
        rows = len(graph.rows_of(self.first, graph.count)) / (graph.count - self.first)
        length = max(int(_TAPE_BYTES / (8 * (states + rows + 1) * (states + columns))), 1)
        starts = {*range(self.first, graph.count, length), max(next_first, self.first)}
        belief, self._blocks = self.base, []
        for start, stop in pairwise(sorted({*starts, graph.count})):
            before, belief = belief, belief.copy(graph.shape)
            tape = self._filter(belief, stop)
            self._blocks.append((before, stop, tape if start + length >= graph.count else None))
            if start <= next_first:
                self._next_base = belief if stop == next_first else before
        self._said, self._head = self._head.information, belief

    def update_border(self) -> None:
        """After `forward`, in place of a solution of the whole border: replace what the window had
        said of it, in this chain's view alone."""
        change = self._head.information - np.pad(self._said, (0, len(self._mean) - len(self._said)))
        square = np.eye(len(self._ids)) + self._covariance[1:, 1:] @ change[1:, 1:]
        covariance = np.linalg.solve(square, self._covariance[1:, 1:])
        self._covariance[1:, 1:] = (covariance + covariance.T) / 2
        self._mean[1:] -= self._covariance[1:, 1:] @ (change[1:] @ self._mean)

    def backward(self) -> None:
        """After `forward` and a solution of the border: estimate all of the window."""
        self._follow_border()
        graph, base, adjoints = self.graph, self.base, np.zeros_like(self.base.moments)
        while self._blocks:
            before, stop, tape = self._blocks.pop()
            tape = tape or self._filter(before.copy(graph.shape), stop)
            arrays = graph.schema.constants, graph.column_of, tape, adjoints, self._state(before)
            kalman.backward(graph.tables, before.pilot, stop, *arrays, True)
        estimates = base.moments @ np.append(adjoints[:, len(adjoints) :] @ self._mean, self._mean)
        held = base.holders != NONE
        self.graph.values["estimate"][base.holders[held]] = estimates[held]

    def advance(self, trim: bool) -> None:
        """Marginalise the pilots that the last `forward` marked for it. `forward` must follow.

        With `trim` they leave the graph too, once they are a third of it.
        """
        graph, base = self.graph, self._next_base.copy(self.graph.shape)
        if base.pilot <= self.first:
            return
        self.border.archive(graph.columns, base.information)
        self._head = self._head.copy(graph.shape)
        self._head.information -= base.information
        base.information[:] = 0.0
        self.base = self._next_base = base
        if trim and 3 * base.pilot >= graph.count:
            base.pilot, moved = graph.trim(base.pilot, base.holders)
            base.holders = moved[base.holders]
            self._drop_unused_columns()

    def reopen(self) -> None:
        """Make the window all the pilots. None may have been trimmed."""
        self.base = self._next_base = Belief.empty()

    def _drop_unused_columns(self) -> None:
        """The state forgets a constant soon after its last row. What little it still owes to it
        is put down to the other constants, as far as these explain it, and else to noise."""
        self._follow_border()
        rows, base = self.graph.rows_of(self.first, self.graph.count), self.base
        terms = [indices(rows["terms"])[rows["light"] == 0], self.graph.pilots["terms"]]
        used = np.zeros(len(self.graph.column_of), bool)
        for each in map(indices, terms):
            used[~each[each < 0]] = True
        if (used := used[self._ids]).all():
            return
        kept, gone = 1 + np.flatnonzero(used), 1 + np.flatnonzero(~used)
        tied, owed = self._covariance[np.ix_(kept, gone)], base.coupling[:, gone]
        slopes = np.linalg.solve(self._covariance[np.ix_(kept, kept)], tied).T
        noise = owed @ (self._covariance[np.ix_(gone, gone)] - slopes @ tied) @ owed.T
        base.coupling[:, 0] += owed @ (self._mean[gone] - slopes @ self._mean[kept])
        base.coupling[:, kept] += owed @ slopes
        covariance = base.covariance + (noise + noise.T) / 2
        base.moments = np.hstack([covariance, base.coupling.take(np.append(0, kept), axis=1)])
        base.information = np.zeros((1 + len(kept),) * 2)
        places = np.ix_(np.append(0, kept), np.append(0, kept))
        self._head.information, self._covariance = (
            self._head.information[places],
            self._covariance[places],
        )
        self._mean, self._ids = self._mean[np.append(0, kept)], self._ids[used]
        self.graph.keep_columns(self._ids)

    def _follow_border(self) -> None:
        known = len(self._mean)
        if self._version[0] == self.border.version and known == self.graph.shape[1]:
            return
        self._ids = self.graph.columns
        mean, covariance = self.border.part(self._ids)
        if self._version[0] == self.border.version:  # only the new constants are taken from there
            covariance[:known], covariance[:, :known] = 0.0, 0.0
            mean[:known], covariance[:known, :known] = self._mean, self._covariance
        self._mean, self._covariance, self._version[0] = mean, covariance, self.border.version

    def _state(self, belief: Belief) -> kalman.State:
        arrays = belief.moments, belief.information, belief.holders, belief.anchors
        return kalman.State(*arrays, self._mean, self._covariance)

    def _filter(self, belief: Belief, stop: int) -> kalman.Tape:
        graph, first, belief.pilot = self.graph, belief.pilot, stop
        arrays = graph.column_of, self._state(belief)
        return kalman.forward(
            graph.tables, first, stop, *arrays, kalman.SMOOTHS, self.tail, self._limits
        )
