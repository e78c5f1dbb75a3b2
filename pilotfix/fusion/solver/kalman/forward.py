"""The filter."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import FIRST, inlined, inner, kernel
from pilotfix.fusion.solver.kalman.algebra import (
    add_both_ways,
    add_product,
    add_row,
    add_rows,
    clear,
    dot,
    mix,
    set_row,
)
from pilotfix.fusion.solver.kalman.ambiguities import count_odds, floats, lay_out_rates
from pilotfix.fusion.solver.kalman.anchors import note_anchor, slowest
from pilotfix.fusion.solver.kalman.design import State, counts, lay_out, project, turn_of
from pilotfix.fusion.solver.kalman.screening import fold_light_rows, put_in_order, screened
from pilotfix.fusion.solver.tables import FOLD, NONE, WATCHED, Pilot, Row, Table, Tables, Value

# What `forward` may decide beside filtering.
SMOOTHS, UPDATES, SCREENS = range(3)

# For each row in the order taken: its index, the slot that it defines or else NONE, its root (see
# `_project`), and one over its innovation's sigma or else the defined value's slope. For each
# pilot: where its rows stop, and the moments after them.
Tape = tuple[Integers, Integers, Floats, Floats, Integers, Floats]


@inlined
def _predict(values: Table[Value], pilot: Pilot, moments: Floats) -> None:
    for rank in range(3):
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            if turn_of(value) == rank and (value.decay != 1 or value.gain != 0):
                source = value.slot if value.source == NONE else values[value.source].slot
                mix(moments, value.slot, value.decay, source, value.gain)
    for i in range(pilot.first_value, pilot.stop_value):
        value = values[i]
        moments[value.slot, len(moments)] += value.shift
        moments[value.slot, value.slot] += value.inflation * value.noise
        if value.rate != NONE:
            moments[value.slot, values[value.rate].slot] += value.inflation * value.cross
            moments[values[value.rate].slot, value.slot] += value.inflation * value.cross


@inlined
def _first_unknown(row: Row, values: Table[Value], pending: Integers) -> int:
    """The slot that this row defines, because no row has used it yet. It has then used them all."""
    found = NONE
    for t in range(row.count):
        if row.terms[t] >= 0 and pending[values[row.terms[t]].slot]:
            found = values[row.terms[t]].slot
            pending[found] = 0
    return found


@inner
def _project(
    design: Floats,
    moments: Floats,
    roots: Floats,
    span: tuple[int, int],
    shares: Floats,
    found: Floats,
) -> float:
    """As `project`, after a span of `roots`. Those are updates that the moments have yet to take,
    [P A] −= rootsᵀ roots. One product for all of a pilot's rows is several times faster."""
    project(design, moments, found)
    for n in range(span[0], span[1]):
        shares[n] = 0.0
    for i in range(len(moments)):
        for n in range(span[0], span[1] if design[i] != 0 else span[0]):
            shares[n] -= design[i] * roots[n, i]
    add_rows(found, shares, roots, span[0], span[1])
    return max(dot(design, found, len(moments)), 0.0)


@inlined
def _spread(
    miss: Floats,
    covariance: Floats,
    roots: Floats,
    span: tuple[int, int],
    shares: Floats,
    found: Floats,
) -> float:
    """found = (covariance − rootsᵀ roots) · miss, by a span of roots. Returns miss · found."""
    clear(found)
    add_rows(found, miss, covariance, FIRST, len(miss))
    for n in range(span[0], span[1]):
        shares[n] = -dot(roots[n], miss, len(miss))
    add_rows(found, shares, roots, span[0], span[1])
    return max(dot(miss, found, len(miss)), 0.0)


@kernel
def forward(
    graph: Tables,
    first_pilot: int,
    stop_pilot: int,
    column_of: Integers,
    state: State,
    mode: int,
    tail: float,
    limits: tuple[float, float],
) -> Tape:
    """Take these pilots into a belief, whose arrays are changed in place.

    SMOOTHS is for pilots that have been filtered before. UPDATES is for a new one: it brings
    `border`, which is [1, θ], and its covariance up to date, and fixes each phase's whole cycles
    by its prediction. The `limits` are the log odds below which a count is in doubt, and the sigmas
    beyond which a phase has broken. SCREENS does the same, and weighs each row by its innovation,
    with `tail` as one over the degrees of freedom of Student's t.
    """
    pilots, rows, values = graph.pilots[first_pilot:stop_pilot], graph.rows, graph.values
    moments, information, holders, anchors, border, border_covariance = state
    (states, width), is_new, most = moments.shape, mode != SMOOTHS, 0
    for n in range(pilots[0].first_row, pilots[len(pilots) - 1].stop_row):
        most += counts(rows[n]) or rows[n].factor == FOLD
    order, defined = np.zeros(most, np.int64), np.zeros(most, np.int64)
    roots, scales = np.zeros((most, width)), np.zeros(most)
    stops, filtered = np.zeros(len(pilots), np.int64), np.empty((len(pilots), states, width))
    design, found, pending = np.zeros(width), np.zeros(width), np.zeros(states, np.int64)
    rates, work, shares = np.zeros(width), np.zeros(width), np.zeros(most)
    border_roots, border_spread = np.zeros((most * is_new, len(border))), np.zeros(len(border))
    mean, variances, miss, stop = np.zeros(WATCHED), np.zeros(WATCHED), found[states:], 0
    for k in range(len(pilots)):
        pilot, first, carrier = pilots[k], stop, NONE
        _predict(values, pilot, moments)
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            value.floats &= not is_new
            holders[value.slot], pending[value.slot] = i, value.unknown or value.floats
        for n in range(pilot.first_row, pilot.stop_row):
            if counts(rows[n]) or rows[n].factor == FOLD:
                order[stop], stop = n, stop + 1
        put_in_order(rows, values, order[first:stop])
        of_states, of_border = np.zeros((stop - first, states)), np.zeros((stop - first, len(miss)))
        for n in range(first, stop):
            row, earlier = rows[order[n]], (first, n)
            if row.factor == FOLD and n == stop - WATCHED:
                for w in range(WATCHED):
                    mean[w] = variances[w] = 0.0
                    if pilot.terms[w] >= 0:
                        clear(design)
                        design[values[pilot.terms[w]].slot] = 1.0
                        variances[w] = _project(design, moments, roots, earlier, shares, found)
                        mean[w] = dot(miss, border, len(miss))
                fold_light_rows(pilot, rows, mean, variances, mode == SCREENS, tail)
            if not counts(row):
                continue
            slot = _first_unknown(row, values, pending)
            if row.ambiguity != NONE and carrier == NONE:  # the first phase sets the carrier
                carrier = order[n]
            lay_out(row, values, column_of, states, design)
            if row.multipath != NONE:
                design[values[row.multipath].slot] = row.level
            predicted, shared = _project(design, moments, roots, earlier, shares, found), 0.0
            if is_new:
                shared = _spread(
                    miss, border_covariance, border_roots, earlier, shares, border_spread
                )
                innovation = -dot(miss, border, len(miss))
                if row.ambiguity != NONE and slot == NONE:
                    whole = row.period * np.rint(innovation / row.period)
                    row.offset, miss[0] = row.offset - whole, miss[0] + whole
                    row.cycles, innovation = row.cycles + whole / row.period, innovation - whole
                    total = predicted + shared + row.scale
                    if count_odds(innovation, total, row.period, tail) < limits[0]:
                        lay_out_rates(row, rows[carrier], values, rates)
                        by_rates = _project(rates, moments, roots, earlier, shares, work)
                        if floats(row, innovation, predicted + shared, by_rates, limits[1]):
                            ambiguity = values[row.terms[row.ambiguity]]
                            slot, ambiguity.floats = ambiguity.slot, True
                if mode == SCREENS and row.factor != FOLD:
                    row.variance = row.scale
                    if slot == NONE:
                        row.variance = screened(row, innovation, predicted + shared, tail)
                if slot == NONE:
                    scale = 1 / math.sqrt(predicted + row.variance + shared)
                    set_row(border_roots, n, scale, border_spread)
                    add_row(border, scale * innovation, border_roots, n)
            total, defined[n] = predicted + row.variance, slot
            if slot == NONE:
                scales[n] = 1 / math.sqrt(total)
                set_row(roots, n, scales[n], found)
                set_row(of_states, n - first, scales[n], found)
                set_row(of_border, n - first, scales[n], miss)
            else:  # the limit of the same for an infinite prior variance
                scales[n] = 1 / design[slot]
                add_both_ways(moments, slot, -scales[n], found)
                moments[slot, slot] += scales[n] ** 2 * total
            if slowest(row) != NONE:
                note_anchor(row, anchors, values[slowest(row)].slot + 0)
        add_product(moments, -1.0, of_states, roots[first:stop])
        add_product(information, 1.0, of_border, of_border)
        if is_new:
            add_product(border_covariance, -1.0, border_roots[first:stop], border_roots[first:stop])
        stops[k] = stop
        for i in range(states):
            for j in range(width):
                filtered[k, i, j] = moments[i, j]
    return order, defined, roots, scales, stops, filtered
