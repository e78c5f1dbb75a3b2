"""A row's Jacobian in the filter's own coordinates."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner
from pilotfix.fusion.solver.kalman.algebra import add
from pilotfix.fusion.solver.tables import (
    NONE,
    TERMS,
    WATCHED,
    Pilot,
    Row,
    Table,
    Value,
)

# The slots and slopes (TERMS + 1,) of a row's terms that are states, and the rest of its residual
# as a function of [1, θ].
Design = tuple[Integers, Floats, Floats]


@inner
def turn_of(value: Value) -> int:
    """Values that read another's previous value must do so before that is replaced."""
    return 2 if value.source == NONE else 0 if value.decay == 0 else 1


@inner
def counts(row: Row) -> bool:
    return row.variance < math.inf and not row.light


@inner
def empty_design(columns: int) -> Design:
    return np.zeros(TERMS + 1, np.int64), np.zeros(TERMS + 1), np.zeros(columns)


@inner
def add_term(
    term: int, slope: float, values: Table[Value], column_of: Integers, design: Design, count: int
) -> int:
    """Returns the new count of states. A constant without a column is taken as it is."""
    slots, slopes, rest = design
    if term >= 0:
        slots[count], slopes[count] = values[term].slot, slope
        return count + 1
    if column_of[~term] != NONE:
        rest[column_of[~term]] -= slope
    return count


@inner
def alone(term: int, values: Table[Value], column_of: Integers, design: Design) -> int:
    """The design of one variable by itself."""
    for j in range(len(design[2])):
        design[2][j] = 0.0
    return add_term(term, 1.0, values, column_of, design, 0)


@inner
def lay_out(row: Row, values: Table[Value], column_of: Integers, design: Design) -> int:
    """Fill in a row's design, and return its count of states. The last is the multipath, if any."""
    rest, count = design[2], 0
    for j in range(len(rest)):
        rest[j] = 0.0
    rest[0] = row.offset
    for t in range(row.count):
        if row.terms[t] >= 0 or not row.light:
            count = add_term(row.terms[t], row.jacobian[t], values, column_of, design, count)
    if row.multipath != NONE:
        count = add_term(row.multipath, row.level, values, column_of, design, count)
    return count


@inner
def watched_slopes(row: Row, pilot: Pilot, slopes: Floats) -> None:
    """A light row's Jacobian by the pilot's watched values."""
    for w in range(WATCHED):
        slopes[w] = 0.0
        for t in range(row.count):
            if row.terms[t] == pilot.terms[w] >= 0:
                slopes[w] += row.jacobian[t]


@inner
def project(
    design: Design, count: int, covariance: Floats, coupling: Floats, spread: Floats, miss: Floats
) -> float:
    """For the first so many states of a design h: spread = P hᵀ, and miss = the residual as a
    function of [1, θ]. Returns h P hᵀ."""
    slots, slopes, rest = design
    for j in range(len(spread)):
        spread[j] = 0.0
    for j in range(len(miss)):
        miss[j] = rest[j]
    for t in range(count):
        add(spread, slopes[t], covariance[slots[t]])
        add(miss, -slopes[t], coupling[slots[t]])
    variance = 0.0
    for t in range(count):
        variance += slopes[t] * spread[slots[t]]
    return max(variance, 0.0)
