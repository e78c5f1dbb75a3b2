"""The negative log posterior, and the step that lowers it (docs/fusion.md, equation 10)."""

import math
from collections.abc import Sequence

import numpy as np

from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.tables import NONE, Row, Table, Value

_HALVINGS = 6


def cost(chains: Sequence[Chain], others: Sequence[Chain] = ()) -> float:
    """At the present estimates, and up to a constant. The chains' windows count row by row, and
    `others` by what they last said of the border."""
    for chain in chains:
        chain.graph.linearise(chain.first, chain.graph.count, rounds=True)
    return _of_residuals(chains, others)


def solve(
    chains: Sequence[Chain], others: Sequence[Chain] | None = (), next_first: int = 0
) -> None:
    """One Gauss-Newton step, with the weights and the linearisation that the rows have.

    The border is solved with the `others`. If they are None, each chain only renews its own view
    of it. `next_first` is as for `Chain.forward`.
    """
    for chain in chains:
        chain.forward(next_first)
    if others is not None:
        chains[0].border.solve(each.contribution for each in (*chains, *others))
    for chain in chains:
        if others is None:
            chain.update_border()
        chain.backward()


def descend(chains: Sequence[Chain], others: Sequence[Chain] = (), next_first: int = 0) -> float:
    """One iteratively reweighted step, which is halved until the cost falls. Returns that fall."""
    for chain in chains:
        chain.relinearise(rounds=True)
    before = _of_residuals(chains, others)
    columns = [chains[0].graph.schema.constants["estimate"]]
    for chain in chains:
        graph, window = chain.graph, (chain.first, chain.graph.count)
        rows = graph.rows_of(*window)
        rows["variance"] = rows["scale"] + chain.tail * rows["residual"] ** 2
        _of_values(graph.values_of(*window), graph.values, True)
        columns += [graph.values["estimate"], graph.pilots["mean"]]
    starts = [each.copy() for each in columns]
    solve(chains, others, next_first)
    for share in [0.5] * _HALVINGS + [0.0]:
        if (after := cost(chains, others)) <= before:
            return before - after
        for column, start in zip(columns, starts, strict=True):
            column[:] = start + share * (column - start)
    cost(chains, others)
    return 0.0


def _of_residuals(chains: Sequence[Chain], others: Sequence[Chain]) -> float:
    border = chains[0].border
    information, theta = (
        border.information(each.contribution for each in others),
        border.deviations(),
    )
    total = float(theta[1:] @ (information[1:, 1:] @ theta[1:] / 2 + information[1:, 0]))
    total += border.prior_cost()
    for chain in chains:
        graph, window = chain.graph, (chain.first, chain.graph.count)
        total += _of_rows(graph.rows_of(*window), chain.tail) + _of_base(chain)
        total += _of_values(graph.values_of(*window), graph.values, False)
    return total


@inner
def _student(squared_sigmas: float, tail: float) -> float:
    """−log of Student's t, where `tail` is one over its degrees of freedom, or 0 for a Gaussian."""
    return math.log1p(tail * squared_sigmas) / tail / 2 if tail else squared_sigmas / 2


def _of_base(chain: Chain) -> float:
    """Of the state before the window, given what has been marginalised."""
    base, graph = chain.base, chain.graph
    slots = np.flatnonzero((base.holders != NONE) & (base.covariance.diagonal() > 0))
    if not len(slots):
        return 0.0
    constants, ids = graph.schema.constants, graph.columns[: base.coupling.shape[1] - 1]
    theta = np.append(1.0, constants["estimate"][ids] - constants["prior"][ids])
    sigmas = np.sqrt(base.covariance.diagonal()[slots])
    away = (graph.values["estimate"][base.holders[slots]] - base.coupling[slots] @ theta) / sigmas
    sizes, axes = np.linalg.eigh(base.covariance[np.ix_(slots, slots)] / np.outer(sigmas, sigmas))
    return float(np.sum((away @ axes) ** 2 / np.maximum(sizes, 1e-13)) / 2)


@kernel
def _of_rows(rows: Table[Row], tail: float) -> float:
    total = 0.0
    for row in rows:
        if row.scale < math.inf:
            total += _student(row.residual**2 / row.scale, tail)
    return total


@inner
def _noise(value: Value, values: Table[Value]) -> float:
    """By the present estimates."""
    expected = value.shift
    if value.decay != 0:
        expected += value.decay * values[value.previous].estimate
    if value.gain != 0:
        expected += value.gain * values[value.source].estimate
    return value.estimate - expected


@kernel
def _of_values(window: Table[Value], values: Table[Value], reweigh: bool) -> float:
    """A value and its rate share one t. With `reweigh`, their Gaussian is set to imitate it."""
    total = 0.0
    for value in window:
        if value.is_rate or value.unknown or value.floats:
            continue
        own, squares, slope = _noise(value, values), 0.0, 0.0
        if value.noise > 0:
            squares, slope = own**2 / value.noise, value.cross / value.noise
        if value.rate != NONE and values[value.rate].noise > 0:
            rate = values[value.rate]
            squares += (_noise(rate, values) - slope * own) ** 2 / (
                rate.noise - slope * value.cross
            )
        total += _student(squares, value.tail)
        if reweigh:
            value.inflation = 1 + value.tail * squares
            if value.rate != NONE:
                values[value.rate].inflation = value.inflation
    return total
