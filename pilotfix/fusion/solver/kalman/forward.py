"""The filter."""

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.kalman.algebra import add, add_outer, copy, dot, mix, times
from pilotfix.fusion.solver.kalman.ambiguities import (
    floats,
    has_spare_phase,
    rate_slopes,
    rates_variance,
)
from pilotfix.fusion.solver.kalman.anchors import note_anchor, slowest
from pilotfix.fusion.solver.kalman.design import counts, empty_design, lay_out, project, turn_of
from pilotfix.fusion.solver.kalman.screening import fold_light_rows, put_in_order, screened
from pilotfix.fusion.solver.tables import FOLD, NONE, WATCHED, Pilot, Row, Table, Value

# What `forward` may decide beside filtering.
SMOOTHS, UPDATES, SCREENS = range(3)

# For each row in the order taken: its index, 1 / variance of its innovation, gain (states,) and
# innovation (1 + constants,). For each pilot: the covariance and coupling after its rows.
Tape = tuple[Integers, Floats, Floats, Floats, Floats, Floats]


@inner
def _predict(values: Table[Value], pilot: Pilot, covariance: Floats, coupling: Floats) -> None:
    for rank in range(3):
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            if turn_of(value) == rank and (value.decay != 1 or value.gain != 0):
                source = value.slot if value.source == NONE else values[value.source].slot
                mix(covariance, coupling, value.slot, value.decay, source, value.gain)
    for i in range(pilot.first_value, pilot.stop_value):
        value = values[i]
        coupling[value.slot, 0] += value.shift
        covariance[value.slot, value.slot] += value.inflation * value.noise
        if value.rate != NONE:
            covariance[value.slot, values[value.rate].slot] += value.inflation * value.cross
            covariance[values[value.rate].slot, value.slot] += value.inflation * value.cross


@inner
def _first_unknown(row: Row, values: Table[Value], pending: Integers) -> int:
    """The term that this row defines, because no row has used it yet. It has then used them all."""
    found = NONE
    for t in range(row.count):
        if row.terms[t] >= 0 and pending[values[row.terms[t]].slot]:
            found, pending[values[row.terms[t]].slot] = t, 0
    return found


@kernel
def forward(
    pilots: Table[Pilot],
    rows: Table[Row],
    values: Table[Value],
    column_of: Integers,
    covariance: Floats,
    coupling: Floats,
    information: Floats,
    holders: Integers,
    anchors: Floats,
    border: Floats,
    border_covariance: Floats,
    mode: int,
    tail: float,
    resolvable: tuple[float, float],
) -> Tape:
    """Take these pilots into a belief, whose arrays are changed in place.

    SMOOTHS is for pilots that have been filtered before. UPDATES is for a new one: it brings
    `border`, which is [1, θ], and its covariance up to date, and fixes each phase's whole cycles
    by its prediction, unless that is beyond the `resolvable` limits of `floats`. SCREENS does the
    same, and weighs each row by its innovation, with `tail` as one over the degrees of freedom of
    Student's t.
    """
    states, columns = coupling.shape
    start, stop = pilots[0].first_row, pilots[len(pilots) - 1].stop_row
    order, keys = np.arange(start, stop), np.zeros(stop - start)
    weights, gains = np.zeros(len(order)), np.zeros((len(order), states))
    innovations = np.zeros((len(order), columns))
    covariances = np.empty((len(pilots), states, states))
    couplings = np.empty((len(pilots), states, columns))
    design, pending = empty_design(columns), np.zeros(states, np.int64)
    spread, border_spread = np.zeros(states), np.zeros(columns)
    carrier, work = np.zeros(states), np.zeros(states)
    for k in range(len(pilots)):
        pilot = pilots[k]
        _predict(values, pilot, covariance, coupling)
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            if mode != SMOOTHS:
                last_value = values[value.previous]
                value.floats = False
                value.counted = last_value.counted and not (value.unknown or last_value.floats)
            holders[value.slot], pending[value.slot] = i, value.unknown or value.floats
        first, last = pilot.first_row - start, pilot.stop_row - start
        has_carrier, checked = False, mode == SMOOTHS or has_spare_phase(pilot, rows, values, work)
        put_in_order(rows, values, keys[first:last], order[first:last])
        for n in range(first, last):
            row, gain, miss = rows[order[n]], gains[n], innovations[n]
            if row.factor == FOLD and order[n] == pilot.stop_row - WATCHED:
                fold_light_rows(
                    pilot, rows, values, covariance, coupling, border, mode == SCREENS, tail
                )
            if not counts(row):
                continue
            count = lay_out(row, values, column_of, design)
            predicted = project(design, count, covariance, coupling, spread, miss)
            defines, shared = _first_unknown(row, values, pending), 0.0
            if mode != SMOOTHS:
                times(miss, border_covariance, border_spread)
                shared, innovation = max(dot(miss, border_spread), 0.0), dot(miss, border)
                if row.ambiguity != NONE and not has_carrier:
                    has_carrier = True
                    rate_slopes(row, values, carrier)
                if row.ambiguity != NONE and defines == NONE:
                    by_rates = (
                        0.0 if checked else rates_variance(row, values, covariance, carrier, work)
                    )
                    if floats(row, values, predicted + shared, by_rates, resolvable):
                        defines, values[row.terms[row.ambiguity]].floats = row.ambiguity, True
                    whole = row.period * np.rint(innovation / row.period)
                    row.offset, miss[0] = row.offset - whole, miss[0] - whole
                    row.cycles, innovation = row.cycles + whole / row.period, innovation - whole
                if mode == SCREENS and row.factor != FOLD:
                    row.variance = row.scale
                    if defines == NONE:
                        row.variance = screened(row, innovation, predicted + shared, tail)
            total = predicted + row.variance
            if defines == NONE:
                weights[n] = 1 / total
                add(gain, weights[n], spread)
                add_outer(covariance, -weights[n], spread, spread)
                add_outer(information, weights[n], miss, miss)
                if mode != SMOOTHS:
                    add(border, -dot(miss, border) / (total + shared), border_spread)
                    add_outer(
                        border_covariance, -1 / (total + shared), border_spread, border_spread
                    )
            else:  # the limit of the same for an infinite prior variance
                slot = values[row.terms[defines]].slot
                gain[slot] = 1 / row.jacobian[defines]
                for j in range(states):
                    covariance[slot, j] -= gain[slot] * spread[j]
                    covariance[j, slot] -= gain[slot] * spread[j]
                covariance[slot, slot] += gain[slot] ** 2 * total
            add_outer(coupling, 1.0, gain, miss)
            if slowest(row) != NONE:
                note_anchor(row, anchors[values[slowest(row)].slot])
        copy(covariances[k], covariance)
        copy(couplings[k], coupling)
    return order, weights, gains, innovations, covariances, couplings
