"""The loops that carry estimates to a factor, and its residuals and Jacobians back."""

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion.solver.tables import (
    GIVEN,
    NONE,
    Constant,
    Row,
    Table,
    Value,
)


@kernel
def gather(
    rows: Table[Row],
    gap: tuple[int, int],
    values: Table[Value],
    constants: Table[Constant],
    factors: Booleans,
    terms: int,
    smoothed: bool,
) -> tuple[Integers, Floats, Floats]:
    """The rows of some factors: their indices, the estimates of so many terms (rows, terms), and
    what is given. The rows in the `gap` are left out, and so are the light ones before it."""
    chosen, count = np.empty(len(rows), np.int64), 0
    for n in range(len(rows)):
        if (n >= gap[1] or (n < gap[0] and not rows[n].light)) and factors[rows[n].factor]:
            chosen[count], count = n, count + 1
    at, given = np.empty((count, terms)), np.empty((count, GIVEN))
    for n in range(count):
        row = rows[chosen[n]]
        for t in range(terms):
            term = row.terms[t]
            at[n, t] = constants[~term].estimate if term < 0 else values[term].estimate
            if smoothed and term >= 0:
                at[n, t] -= values[term].ripple
        for j in range(GIVEN):
            given[n, j] = row.given[j]
    return chosen[:count], at, given


@kernel
def store(
    rows: Table[Row],
    values: Table[Value],
    constants: Table[Constant],
    chosen: Integers,
    at: Floats,
    residual: Floats,
    jacobian: Floats,
    rounds: bool,
) -> None:
    """θ counts from the constants' priors. A light row takes them at their estimates."""
    for n in range(len(chosen)):
        row = rows[chosen[n]]
        error = 0.0
        if row.multipath != NONE:
            row.level = values[row.multipath].level
            error = row.level * values[row.multipath].estimate
        if row.period > 0 and (rounds or row.ambiguity == NONE):
            row.cycles = np.rint((residual[n] - error) / row.period)
        row.residual = residual[n] - error - row.period * row.cycles
        row.offset, row.held = row.residual + error, 0.0
        for t in range(row.count):
            term, row.jacobian[t] = row.terms[t], jacobian[n, t]
            if term >= 0:
                row.offset += jacobian[n, t] * at[n, t]
            elif row.light:
                row.held += jacobian[n, t] ** 2 * constants[~term].variance
            else:
                row.offset += jacobian[n, t] * (at[n, t] - constants[~term].prior)
