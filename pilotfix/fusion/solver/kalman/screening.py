"""The order in which a pilot's rows are taken, and the weight of each."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inlined, inner
from pilotfix.fusion.solver.kalman.design import watched_slopes
from pilotfix.fusion.solver.tables import FOLD, NONE, WATCHED, Pilot, Row, Table, Value


@inner
def _sort(keys: Floats, order: Integers, first: int, stop: int) -> None:
    for i in range(first + 1, stop):
        j = i
        while j > first and keys[j] < keys[j - 1]:
            keys[j], keys[j - 1] = keys[j - 1], keys[j]
            order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1


@inlined
def put_in_order(rows: Table[Row], values: Table[Value], order: Integers) -> None:
    """Within each factor, the surest rows first, since the later ones are judged against them.

    A sure row has a small variance, and a residual near the median or an ambiguity that holds.
    """
    first, keys = 0, np.zeros(len(order))
    while first < len(order):
        stop = first
        while stop < len(order) and rows[order[stop]].factor == rows[order[first]].factor:
            keys[stop] = rows[order[stop]].residual
            stop += 1
        if rows[order[first]].factor == FOLD:
            return
        _sort(keys, order, first, stop)
        median = keys[(first + stop - 1) // 2]
        for i in range(first, stop):
            row = rows[order[i]]
            keys[i] = row.variance + (keys[i] - median) ** 2
            if row.ambiguity != NONE:
                ambiguity = values[row.terms[row.ambiguity]]
                keys[i] = row.variance + ambiguity.noise
                keys[i] += 1e9 * (ambiguity.unknown or ambiguity.floats)
        _sort(keys, order, first, stop)
        first = stop


@inner
def screened(row: Row, innovation: float, predicted: float, tail: float) -> float:
    """The variance that Student's t gives a row, for the residual that the update will leave."""
    variance = row.scale + tail * innovation**2
    for _ in range(4):
        variance = row.scale + tail * (innovation * variance / (variance + predicted)) ** 2
    return variance


@inlined
def fold_light_rows(
    pilot: Pilot, rows: Table[Row], mean: Floats, variances: Floats, screens: bool, tail: float
) -> None:
    """Sum a pilot's light rows into one normal equation, and make its Cholesky factor the pilot's
    last rows. However many nodes there are, the filter then takes only these few.

    `mean` and `variances` (WATCHED,) are those of the watched values so far.
    """
    normal, slopes = np.zeros((WATCHED, WATCHED + 1)), np.zeros(WATCHED + 1)
    for n in range(pilot.first_row, pilot.stop_row):
        row = rows[n]
        if row.light and row.scale < math.inf:
            watched_slopes(row, pilot, slopes)
            slopes[WATCHED], predicted = row.offset, 0.0
            for w in range(WATCHED):
                slopes[WATCHED] -= slopes[w] * mean[w]
                predicted += slopes[w] ** 2 * variances[w]
            if screens:
                row.variance = screened(row, slopes[WATCHED], predicted, tail)
            _add_outer(normal, 1 / row.variance, slopes)
    for w in range(WATCHED):
        fold, pivot = rows[pilot.stop_row - WATCHED + w], normal[w, w]
        fold.variance = math.inf
        if pivot > 1e-12:
            slopes[WATCHED] = fold.offset = normal[w, WATCHED] / pivot
            for v in range(WATCHED):
                slopes[v] = fold.jacobian[v] = normal[w, v] / pivot
                fold.offset += slopes[v] * mean[v]
            fold.variance = 1 / pivot
            _add_outer(normal, -pivot, slopes)


@inner
def _add_outer(normal: Floats, weight: float, slopes: Floats) -> None:
    for i in range(WATCHED):
        for j in range(WATCHED + 1 if slopes[i] != 0 else 0):
            normal[i, j] += weight * (slopes[i] * slopes[j])
