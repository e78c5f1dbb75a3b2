"""The smoother of Bryson and Frazier, which inverts nothing."""

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.kalman.algebra import add, dot, mix, times
from pilotfix.fusion.solver.kalman.design import (
    Design,
    alone,
    counts,
    empty_design,
    lay_out,
    project,
    turn_of,
    watched_slopes,
)
from pilotfix.fusion.solver.kalman.forward import Tape
from pilotfix.fusion.solver.tables import FOLD, NONE, WATCHED, Constant, Pilot, Row, Table, Value

_Later = tuple[
    Floats, Floats, bool
]  # see `backward`: adjoint, adjoint_information, and whether they count
_Work = tuple[Floats, Floats]  # room for a vector over the states, and one over [1, θ]


@inner
def _smoothed(
    spread: Floats, miss: Floats, later: _Later, border_covariance: Floats, work: _Work
) -> float:
    """Carry what `project` gave on to the smoothed belief, and return what that adds to h P hᵀ.

    `work` is left with adjoint_information · spread, and the border's covariance · miss.
    """
    adjoint, adjoint_information, any_later = later
    if any_later:
        times(spread, adjoint, work[1])
        add(miss, -1.0, work[1])
        times(spread, adjoint_information, work[0])
    times(miss, border_covariance, work[1])
    return dot(miss, work[1]) - any_later * dot(spread, work[0])


@inner
def _back_through_values(
    values: Table[Value], pilot: Pilot, adjoint: Floats, adjoint_information: Floats, border: Floats
) -> None:
    for i in range(pilot.first_value, pilot.stop_value):
        value = values[i]
        own, level = value.slot, dot(adjoint[value.slot], border)
        energy, redundancy = value.noise * level**2, value.noise * adjoint_information[own, own]
        if value.rate != NONE:
            rate = values[value.rate]
            slope = dot(adjoint[rate.slot], border)
            energy += (2 * value.cross * level + rate.noise * slope) * slope
            redundancy += 2 * value.cross * adjoint_information[own, rate.slot]
            redundancy += rate.noise * adjoint_information[rate.slot, rate.slot]
        value.energy = max(value.inflation * energy, 0.0)
        value.redundancy = max(value.inflation * redundancy, 0.0)
    for rank in range(2, -1, -1):
        for i in range(pilot.first_value, pilot.stop_value):
            value = values[i]
            if turn_of(value) != rank:
                continue
            if value.gain != 0:
                mix(
                    adjoint_information,
                    adjoint,
                    values[value.source].slot,
                    1.0,
                    value.slot,
                    value.gain,
                )
            if value.decay != 1:
                mix(adjoint_information, adjoint, value.slot, value.decay, value.slot, 0.0)


@inner
def _back_through_row(
    row: Row, design: Design, count: int, gain: Floats, weight: float, later: _Later, work: _Work
) -> None:
    """`work[1]` comes as the row's innovation, which is used up."""
    (slots, slopes, _), (adjoint, adjoint_information, _), (spread, miss) = design, later, work
    for j in range(len(miss)):
        miss[j] *= weight
    for i in range(len(gain)):
        add(miss, -gain[i], adjoint[i])
    times(gain, adjoint_information, spread)
    precision = weight + dot(gain, spread)
    row.redundancy = min(max(row.variance * precision, 0.0), 1.0)
    for t in range(count):
        spread[slots[t]] -= precision / 2 * slopes[t]
    for t in range(count):
        add(adjoint[slots[t]], slopes[t], miss)
        for j in range(len(spread)):
            adjoint_information[slots[t], j] -= slopes[t] * spread[j]
            adjoint_information[j, slots[t]] -= slopes[t] * spread[j]


@kernel
def backward(
    pilots: Table[Pilot],
    rows: Table[Row],
    values: Table[Value],
    constants: Table[Constant],
    column_of: Integers,
    tape: Tape,
    adjoint: Floats,
    adjoint_information: Floats,
    border: Floats,
    border_covariance: Floats,
    smoothing: bool,
) -> None:
    """Give these pilots, their values and their rows the estimates and variances of all the data.

    `adjoint` λ (states, 1 + constants) and `adjoint_information` Λ (states, states) sum up the
    later pilots, and are carried back to before the first. They smooth a filtered belief as

        coupling + covariance · λ          covariance − covariance · Λ · covariance

    Without `smoothing` there are no later pilots, and no energies or redundancies are found.
    """
    order, weights, gains, innovations, covariances, couplings = tape
    (states, columns), start = adjoint.shape, pilots[0].first_row
    design, later = empty_design(columns), (adjoint, adjoint_information, smoothing)
    spread, miss = np.zeros(states), np.zeros(columns)
    work = np.zeros(states), np.zeros(columns)
    slopes, product = np.zeros(WATCHED), np.zeros(WATCHED)
    spreads, misses = np.zeros((WATCHED, states)), np.zeros((WATCHED, columns))
    for k in range(len(pilots) - 1, -1, -1):
        pilot, covariance, coupling = pilots[k], covariances[k], couplings[k]
        for j in range(states):
            spread[j] = dot(adjoint[j], border) if smoothing else 0.0
        for i in range(pilot.first_value, pilot.stop_value):
            slot = values[i].slot
            values[i].estimate = dot(coupling[slot], border) + dot(covariance[slot], spread)
        for w in range(WATCHED):
            term, count = pilot.terms[w], alone(pilot.terms[w], values, column_of, design)
            project(design, count, covariance, coupling, spreads[w], misses[w])
            _smoothed(spreads[w], misses[w], later, border_covariance, work)
            pilot.mean[w] = values[term].estimate if term >= 0 else constants[~term].estimate
            for v in range(w + 1):
                joint = dot(misses[v], work[1]) - smoothing * dot(spreads[v], work[0])
                joint += count * spreads[v, design[0][0]]
                pilot.covariance[v, w] = pilot.covariance[w, v] = joint
        for n in range(pilot.first_row, pilot.stop_row):
            row = rows[n]
            if row.light:
                watched_slopes(row, pilot, slopes)
                times(slopes, pilot.covariance, product)
                row.residual, row.redundancy = row.offset - dot(slopes, pilot.mean), 1.0
                row.prediction_variance = max(dot(slopes, product), 0.0)
            if row.light or row.factor == FOLD:
                continue
            count = lay_out(row, values, column_of, design) - (row.multipath != NONE)
            variance = project(design, count, covariance, coupling, spread, miss)
            variance += _smoothed(spread, miss, later, border_covariance, work)
            row.prediction_variance, row.residual = max(variance, 0.0), dot(miss, border)
            if row.multipath != NONE:
                row.residual -= row.level * values[row.multipath].estimate
        if not smoothing:
            continue
        for n in range(pilot.stop_row - start - 1, pilot.first_row - start - 1, -1):
            row = rows[order[n]]
            if counts(row):
                count = lay_out(row, values, column_of, design)
                _back_through_row(
                    row, design, count, gains[n], weights[n], later, (spread, innovations[n])
                )
        _back_through_values(values, pilot, adjoint, adjoint_information, border)
