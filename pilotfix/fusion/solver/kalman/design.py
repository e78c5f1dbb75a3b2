"""A row's Jacobian in the filter's own coordinates."""

import math
from typing import NamedTuple

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, inner_brief
from pilotfix.fusion.solver.kalman.algebra import add_row, clear, dot
from pilotfix.fusion.solver.tables import NONE, WATCHED, Pilot, Row, Table, Value


class State(NamedTuple):
    """A belief about a chain's state, and about the border."""

    moments: Floats  # (states, states + 1 + constants)
    information: Floats  # (1 + constants, 1 + constants)
    holders: Integers  # (states,): the value in each slot
    anchors: Floats  # (states, TERMS + 1), see `reanchor`
    border: Floats  # [1, θ]
    border_covariance: Floats


@inner
def turn_of(value: Value) -> int:
    """Values that read another's previous value must do so before that is replaced."""
    return 2 if value.source == NONE else 0 if value.decay == 0 else 1


@inner_brief
def place_of(term: int, values: Table[Value], column_of: Integers, states: int) -> int:
    """In a design; NONE for a constant that is taken as it is."""
    if term >= 0:
        return values[term].slot + 0
    column: int = column_of[~term]
    return NONE if column == NONE else states + column


@inner_brief
def lay_out(
    row: Row, values: Table[Value], column_of: Integers, states: int, design: Floats
) -> None:
    """Fill in a row's design, but for its multipath."""
    clear(design)
    design[states] = -row.offset
    for t in range(row.count):
        place = place_of(row.terms[t] + 0, values, column_of, states)
        if place != NONE:
            design[place] += row.jacobian[t]


@inner_brief
def watched_slopes(row: Row, pilot: Pilot, slopes: Floats) -> None:
    """A light row's Jacobian by the pilot's watched values."""
    clear(slopes)
    for t in range(row.count):
        for w in range(WATCHED if row.terms[t] >= 0 else 0):
            if row.terms[t] == pilot.terms[w]:
                slopes[w] += row.jacobian[t]


@inner_brief
def project(design: Floats, moments: Floats, found: Floats) -> float:
    """For a design whose part on the states is h: `found` (width,) becomes h P, followed by the
    design's mean as a function of [1, θ]. Returns h P hᵀ."""
    states = len(moments)
    for j in range(len(found)):
        found[j] = design[j] if j >= states else 0.0
    for i in range(states):
        if design[i] != 0:
            add_row(found, design[i], moments, i)
    return max(dot(design, found, states), 0.0)


@inner
def counts(row: Row) -> bool:
    return row.variance < math.inf and not row.light
