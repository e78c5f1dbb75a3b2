"""How a belief follows its last rows to a new linearisation point."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.kalman.algebra import add
from pilotfix.fusion.solver.kalman.design import (
    add_term,
    empty_design,
    project,
)
from pilotfix.fusion.solver.tables import (
    NONE,
    TERMS,
    Row,
    Table,
    Value,
)


@inner
def slowest(row: Row) -> int:
    """The value that carries a row's error on to the next pilot, or NONE."""
    return row.multipath if row.ambiguity == NONE else row.terms[row.ambiguity]


@inner
def note_anchor(row: Row, anchor: Floats) -> None:
    for t in range(row.count):
        anchor[t] = row.jacobian[t]
    anchor[TERMS] = row.offset


@kernel
def reanchor(
    rows: Table[Row],
    values: Table[Value],
    column_of: Integers,
    covariance: Floats,
    coupling: Floats,
    holders: Integers,
    anchors: Floats,
) -> None:
    """Relinearising rotates a row's Jacobian, which makes the position look observable when it is
    not. So the row's ambiguity, or else its multipath, takes up the difference between the two
    linearisations. `anchors` (states, TERMS + 1) holds the Jacobians and offsets that the belief
    was built with.
    """
    design = empty_design(coupling.shape[1])
    spread, miss = np.zeros(len(covariance)), np.zeros(coupling.shape[1])
    for row in rows:
        index, count = slowest(row), 0
        if index == NONE or row.scale == math.inf or holders[values[index].slot] != index:
            continue
        slot, scale = values[index].slot, 1 / row.level if row.ambiguity == NONE else 1.0
        for j in range(len(miss)):
            design[2][j] = 0.0
        for t in range(row.count):
            turned = scale * (row.jacobian[t] - anchors[slot, t])
            count = add_term(row.terms[t], turned, values, column_of, design, count)
        variance = project(design, count, covariance, coupling, spread, miss)
        miss[0] += scale * (row.offset - anchors[slot, TERMS])
        add(coupling[slot], 1.0, miss)
        for j in range(len(spread)):
            covariance[slot, j] -= spread[j]
            covariance[j, slot] -= spread[j]
        covariance[slot, slot] += variance
        note_anchor(row, anchors[slot])
