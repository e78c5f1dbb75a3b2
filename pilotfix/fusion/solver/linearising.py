"""The loops that carry estimates to the factors, and their residuals and Jacobians back."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numba import types
from numba.typed import List

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inlined, kernel, kernel_for
from pilotfix.fusion.solver.tables import (
    GIVEN,
    NONE,
    Constant,
    Row,
    SchemaTables,
    Table,
    Tables,
    Value,
)

# A kernel that gives the residuals (rows,) and the Jacobian (rows, terms) of some factors, from
# their terms' values (rows, terms) and what the rows are given. Missing terms are zeros.
Equation = Callable[[Floats, Floats], tuple[Floats, Floats]]

_MATRIX = types.float64[:, ::1]
_EQUATION = types.FunctionType(types.Tuple((types.float64[::1], _MATRIX))(_MATRIX, _MATRIX))


@cache
def by_address(*equations: Equation) -> Sequence[Equation]:
    """A list through which kernels call these, with no need to be compiled anew for each."""
    found = _no_equations()
    for each in equations:
        kernel_for(_append, types.void(types.ListType(_EQUATION), _EQUATION))(found, each)
    return found


@kernel
def _no_equations() -> list[Equation]:
    empty: list[Equation] = List.empty_list(_EQUATION)
    return empty


def _append(equations: list[Equation], new: Equation) -> None:
    equations.append(new)


@kernel
def gather(
    rows: Table[Row],
    chosen: Integers,
    values: Table[Value],
    constants: Table[Constant],
    terms: int,
) -> tuple[Floats, Floats]:
    """For these rows: the estimates of so many terms (rows, terms), and what is given."""
    at, given = np.empty((len(chosen), terms)), np.empty((len(chosen), GIVEN))
    for n in range(len(chosen)):
        row = rows[chosen[n]]
        for t in range(terms):
            term = row.terms[t]
            at[n, t] = constants[~term].estimate if term < 0 else values[term].estimate
        for j in range(GIVEN):
            given[n, j] = row.given[j]
    return at, given


@inlined
def _less_ripples(rows: Table[Row], chosen: Integers, values: Table[Value], at: Floats) -> Floats:
    smooth = np.empty(at.shape)
    for n in range(len(chosen)):
        row = rows[chosen[n]]
        for t in range(at.shape[1]):
            smooth[n, t] = at[n, t] - (values[row.terms[t]].ripple if row.terms[t] >= 0 else 0.0)
    return smooth


@inlined
def _store(
    rows: Table[Row],
    chosen: Integers,
    values: Table[Value],
    constants: Table[Constant],
    at: Floats,
    residual: Floats,
    jacobian: Floats,
    rounds: bool,
) -> None:
    """θ counts from the constants' priors. A light row takes them at their estimates."""
    for n in range(len(chosen)):
        row, error = rows[chosen[n]], 0.0
        if row.multipath != NONE:
            row.level = values[row.multipath].level
            error = row.level * values[row.multipath].estimate
        if row.period > 0 and (rounds or row.ambiguity == NONE):
            row.cycles = np.rint((residual[n] - error) / row.period)
        row.residual = residual[n] - error - row.period * row.cycles
        offset, held = row.residual + error, 0.0
        for t in range(row.count):
            term, slope = row.terms[t], jacobian[n, t]
            row.jacobian[t] = slope
            if term >= 0:
                offset += slope * at[n, t]
            elif row.light:
                held += slope**2 * constants[~term].variance
            else:
                offset += slope * (at[n, t] - constants[~term].prior)
        row.offset, row.held = offset, held


@kernel
def linearise(
    graph: Tables,
    schema: SchemaTables,
    equations: Sequence[Equation],
    first: int,
    stop: int,
    also: int,
    smoothed: bool,
    rounds: bool,
) -> None:
    """Bring the residuals and Jacobians of these pilots' rows to the present estimates, and `also`
    those of an earlier pilot, but for its light ones.

    Jacobians that are `smoothed` are taken at the estimates less their ripples.
    Phases keep their whole cycles, unless it `rounds` them to the estimates.
    """
    pilots, _, rows, values = graph
    own = pilots[first].first_row, pilots[stop - 1].stop_row
    earlier = (own[0], own[0]) if also == NONE else (pilots[also].first_row, pilots[also].stop_row)
    chosen = np.empty((len(equations), own[1] - own[0] + earlier[1] - earlier[0]), np.int64)
    counts, terms = np.zeros(len(equations), np.int64), np.zeros(len(equations), np.int64)
    for span in earlier, own:
        for n in range(span[0], span[1]):
            e = schema.layouts[rows[n].factor].equation
            if e != NONE and (n >= own[0] or not rows[n].light):
                chosen[e, counts[e]], terms[e] = n, max(terms[e], rows[n].count)
                counts[e] += 1
    for e in range(len(equations)):
        if counts[e]:
            equation, mine = equations[e], chosen[e][: counts[e]]
            at, given = gather(rows, mine, values, schema.constants, terms[e])
            residual, jacobian = equation(at, given)
            if smoothed:
                _, jacobian = equation(_less_ripples(rows, mine, values, at), given)
            _store(rows, mine, values, schema.constants, at, residual, jacobian, rounds)
