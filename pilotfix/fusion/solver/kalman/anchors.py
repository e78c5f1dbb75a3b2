"""How a belief follows its last rows to a new linearisation point."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.kalman.algebra import add_both_ways, clear
from pilotfix.fusion.solver.kalman.design import State, place_of, project
from pilotfix.fusion.solver.tables import NONE, TERMS, Row, Tables


@inner
def slowest(row: Row) -> int:
    """The value that carries a row's error on to the next pilot, or NONE."""
    return row.multipath if row.ambiguity == NONE else row.terms[row.ambiguity]


@inner
def note_anchor(row: Row, anchors: Floats, slot: int) -> None:
    for t in range(row.count):
        anchors[slot, t] = row.jacobian[t]
    anchors[slot, TERMS] = row.offset


@kernel
def reanchor(graph: Tables, k: int, column_of: Integers, state: State) -> None:
    """Relinearising rotates a row's Jacobian, which makes the position look observable when it is
    not. So the row's ambiguity, or else its multipath, takes up the difference between the two
    linearisations. For pilot k, the `anchors` hold the Jacobians and offsets that the belief
    was built with.
    """
    pilots, _, rows, values = graph
    moments, holders, anchors = state.moments, state.holders, state.anchors
    states, width = moments.shape
    design, found = np.zeros(width), np.zeros(width)
    for n in range(pilots[k].first_row, pilots[k].stop_row):
        row = rows[n]
        index = slowest(row)
        if index == NONE or row.scale == math.inf or holders[values[index].slot] != index:
            continue
        slot, scale = values[index].slot + 0, 1 / row.level if row.ambiguity == NONE else 1.0
        clear(design)
        design[states] = scale * (anchors[slot, TERMS] - row.offset)
        for t in range(row.count):
            place = place_of(row.terms[t] + 0, values, column_of, states)
            if place != NONE:
                design[place] += scale * (row.jacobian[t] - anchors[slot, t])
        variance = project(design, moments, found)
        add_both_ways(moments, slot, -1.0, found)
        moments[slot, slot] += variance
        note_anchor(row, anchors, slot)
