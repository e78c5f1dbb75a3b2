"""The smoother of Bryson and Frazier, which inverts nothing."""

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import FIRST, inlined, inner, kernel
from pilotfix.fusion.solver.kalman.algebra import add_both_ways, add_rows, dot, mix, set_row
from pilotfix.fusion.solver.kalman.design import (
    State,
    counts,
    lay_out,
    place_of,
    project,
    turn_of,
    watched_slopes,
)
from pilotfix.fusion.solver.kalman.forward import Tape
from pilotfix.fusion.solver.tables import (
    FOLD,
    NONE,
    WATCHED,
    Constant,
    Pilot,
    Row,
    Table,
    Tables,
    Value,
)


@inlined
def _smoothed(
    designs: Floats, moments: Floats, adjoints: Floats, border_covariance: Floats, any_later: bool
) -> Floats:
    """Returns `found`, and changes the designs so that found · designsᵀ is their smoothed
    covariance. The end of each row of `found` is the design's mean as a function of [1, θ]."""
    (count, width), states = designs.shape, len(moments)
    found, spreads = np.empty((count, width)), np.empty((count, states))
    means = np.empty((count, width - states))
    for n in range(count):
        project(designs[n], moments, found[n])
        set_row(spreads, n, 1.0, found[n])
    if any_later:
        later = np.dot(spreads, adjoints)
        for n in range(count):
            for j in range(width):
                designs[n, j] -= later[n, j]
                found[n, j] += later[n, j] if j >= states else 0.0
    for n in range(count):
        set_row(means, n, 1.0, found[n][states:])
    shared = np.dot(means, border_covariance)
    for n in range(count):
        end = designs[n][states:]
        for j in range(len(end)):
            end[j] = shared[n, j]
    return found


@inlined
def _back_through_row(
    row: Row, design: Floats, slot: int, root: Floats, scale: float, adjoints: Floats, work: Floats
) -> None:
    """`slot`, `root` and `scale` are the row's on the tape."""
    states, precision = len(adjoints), 0.0
    if slot == NONE:  # the gain is scale · root
        for j in range(len(work)):
            work[j] = root[j] if j >= states else 0.0
        add_rows(work, root, adjoints, FIRST, states)
        precision = scale**2 * (1 + dot(root, work, states))
    else:
        precision = scale**2 * adjoints[slot, slot]
        for j in range(len(work)):
            work[j] = adjoints[slot, j]
    row.redundancy = min(max(row.variance * precision, 0.0), 1.0)
    for j in range(states):
        work[j] -= precision / 2 / scale * design[j]
    for j in range(states):
        if design[j] != 0:
            add_both_ways(adjoints, j, -scale * design[j], work)


@inner
def _pull(adjoints: Floats, border: Floats, pulls: Floats) -> None:
    """pulls = λ · [1, θ]"""
    for i in range(len(adjoints)):
        pulls[i] = dot(adjoints[i][len(adjoints) :], border, len(border))


@inner
def _has_design(row: Row) -> bool:
    return not row.light and row.factor != FOLD


@inlined
def _back_through_values(
    values: Table[Value], pilot: Pilot, adjoints: Floats, pulls: Floats
) -> None:
    """`pulls` (states,) are λ · [1, θ]."""
    for i in range(pilot.first_value, pilot.stop_value):
        value = values[i]
        own, level = value.slot, pulls[value.slot]
        energy, redundancy = value.noise * level**2, value.noise * adjoints[own, own]
        if value.rate != NONE:
            rate = values[value.rate]
            energy += (2 * value.cross * level + rate.noise * pulls[rate.slot]) * pulls[rate.slot]
            redundancy += 2 * value.cross * adjoints[own, rate.slot]
            redundancy += rate.noise * adjoints[rate.slot, rate.slot]
        value.energy = max(value.inflation * energy, 0.0)
        value.redundancy = max(value.inflation * redundancy, 0.0)
    for rank in range(2, -1, -1):
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            if turn_of(value) != rank:
                continue
            if value.gain != 0:
                mix(adjoints, values[value.source].slot, 1.0, value.slot, value.gain)
            if value.decay != 1:
                mix(adjoints, value.slot, value.decay, value.slot, 0.0)


@inlined
def _estimate_light_rows(pilot: Pilot, rows: Table[Row], slopes: Floats) -> None:
    for n in range(pilot.first_row, pilot.stop_row):
        row = rows[n]
        if row.light:
            watched_slopes(row, pilot, slopes)
            row.residual, row.redundancy, variance = row.offset, 1.0, 0.0
            for w in range(WATCHED):
                row.residual -= slopes[w] * pilot.mean[w]
                for v in range(WATCHED if slopes[w] != 0 else 0):
                    variance += slopes[w] * pilot.covariance[w, v] * slopes[v]
            row.prediction_variance = max(variance, 0.0)


@kernel
def backward(
    graph: Tables,
    first_pilot: int,
    stop_pilot: int,
    constants: Table[Constant],
    column_of: Integers,
    tape: Tape,
    adjoints: Floats,
    state: State,
    smoothing: bool,
) -> None:
    """Give the constants, these pilots, their values and their rows the estimates of all the data.

    The `adjoints` [Λ λ] (states, width) sum up the later pilots, and are carried back to before the
    first. They smooth a filtered belief as A + P λ and P − P Λ P.

    Without `smoothing` there are no later pilots, and no energies or redundancies are found.
    """
    pilots, rows, values = graph.pilots[first_pilot:stop_pilot], graph.rows, graph.values
    border, border_covariance = state.border, state.border_covariance
    order, defined, roots, scales, stops, filtered = tape
    states, width = adjoints.shape
    design, work, slopes = np.zeros(width), np.zeros(width), np.zeros(WATCHED)
    point = np.zeros(width)  # λ · [1, θ], and then [1, θ]
    for j in range(len(border)):
        point[states + j] = border[j]
    if smoothing:
        _pull(adjoints, border, point)
    for index in range(len(column_of)):
        if column_of[index] != NONE:
            constants[index].estimate = constants[index].prior + border[column_of[index]]
    for k in range(len(pilots) - 1, -1, -1):
        pilot, moments, count = pilots[k], filtered[k], WATCHED
        for i in range(pilot.first_value, pilot.stop_value):
            values[i].estimate = dot(moments[values[i].slot], point, width)
        # The designs of the watched variables, and then those of the rows that have states.
        for n in range(pilot.first_row, pilot.stop_row):
            count += _has_design(rows[n])
        designs = np.zeros((count, width))
        for w in range(WATCHED):
            place = place_of(pilot.terms[w] + 0, values, column_of, states)
            if place != NONE:
                designs[w, place] = 1.0
        at = WATCHED
        for n in range(pilot.first_row, pilot.stop_row):
            if _has_design(rows[n]):
                lay_out(rows[n], values, column_of, states, designs[at])
                at += 1
        found, at = _smoothed(designs, moments, adjoints, border_covariance, smoothing), WATCHED
        for w in range(WATCHED):
            term = pilot.terms[w]
            pilot.mean[w] = values[term].estimate if term >= 0 else constants[~term].estimate
            for v in range(w + 1):
                pilot.covariance[v, w] = pilot.covariance[w, v] = dot(found[v], designs[w], width)
        for n in range(pilot.first_row, pilot.stop_row):
            row = rows[n]
            if _has_design(row):
                row.prediction_variance = max(dot(found[at], designs[at], width), 0.0)
                row.residual, at = -dot(found[at][states:], border, len(border)), at + 1
                if row.multipath != NONE:
                    row.residual -= row.level * values[row.multipath].estimate
        _estimate_light_rows(pilot, rows, slopes)
        if not smoothing:
            continue
        for n in range(stops[k] - 1, stops[k - 1] - 1 if k else -1, -1):
            row = rows[order[n]]
            if counts(row):
                lay_out(row, values, column_of, states, design)
                if row.multipath != NONE:
                    design[values[row.multipath].slot] = row.level
                _back_through_row(row, design, defined[n], roots[n], scales[n], adjoints, work)
        _pull(adjoints, border, point)
        _back_through_values(values, pilot, adjoints, point)
        _pull(adjoints, border, point)
