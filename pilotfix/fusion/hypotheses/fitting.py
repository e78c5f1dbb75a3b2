"""The loops that fit a step in some variables to the errors of some rows (evidence.py)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.core.solving import solve_in_place
from pilotfix.fusion import tuning
from pilotfix.fusion.solver.linearising import Equation
from pilotfix.fusion.solver.tables import Layout, Row, Table

_HALVINGS = 8  # of the blur with which a fit begins


class Stepped(NamedTuple):
    """Rows under a step. Those of one factor lie together."""

    rows: Table[Row]
    at: Floats  # (rows, TERMS), with no step
    given: Floats
    layouts: Table[Layout]
    moves: Floats  # (rows, scalars, TERMS): by how much each scalar of the step moves each term
    shifts: Floats  # (rows,): what is added to their factors' residuals


@kernel
def errors_after(
    own: Stepped, equations: Sequence[Equation], steps: Floats
) -> tuple[Floats, Floats]:
    """The errors (steps, rows), each within half its period, and the Jacobian of the predictions
    (steps, rows, scalars)."""
    rows, at, given, layouts, moves, shifts = own
    (count, scalars, _), first = moves.shape, 0
    errors, jacobians = np.empty((len(steps), count)), np.empty((len(steps), count, scalars))
    for stop in range(1, count + 1):
        if stop < count and rows[stop].factor == rows[first].factor:
            continue
        layout = layouts[rows[first].factor]
        equation, values = (
            equations[layout.equation + 0],
            np.empty((stop - first, layout.count + 0)),
        )
        for s in range(len(steps)):
            for n in range(first, stop):
                for t in range(layout.count):
                    moved = at[n, t]
                    for j in range(scalars):
                        moved += steps[s, j] * moves[n, j, t]
                    values[n - first, t] = moved
            residual, jacobian = equation(values, given[first:stop])
            for n in range(first, stop):
                error, period = shifts[n] + residual[n - first], rows[n].period
                errors[s, n] = error - period * np.rint(error / period) if period else error
                for j in range(scalars):
                    slope = 0.0
                    for t in range(layout.count):
                        slope += jacobian[n - first, t] * moves[n, j, t]
                    jacobians[s, n, j] = slope
        first = stop
    return errors, jacobians


@kernel
def descend(
    own: Stepped,
    equations: Sequence[Equation],
    shares: Floats,
    scales: Floats,
    blur: float,
    steps: Floats,
) -> Floats:
    """Improve each step in place, by reweighted Gauss-Newton. Rows cost as in docs/fusion.md,
    equation 11, times their `shares`. So does each scalar over its scale, with ν = 1.

    Returns the log determinant of each step's information.
    """
    rows, scalars, logs = own.rows, len(scales), np.empty(len(steps))
    normal, descent = np.empty((scalars, scalars)), np.empty(scalars)
    for halving in range(_HALVINGS if blur else 2):
        errors, slopes = errors_after(own, equations, steps)
        width, most = blur / 2**halving, 2 * blur if blur else math.inf
        for s in range(len(steps)):
            for i in range(scalars):
                prior = 1 / (scales[i] ** 2 + steps[s, i] ** 2 + width**2)
                descent[i] = -prior * steps[s, i]
                for j in range(scalars):
                    normal[i, j] = prior * (i == j)
            for n in range(len(rows)):
                variance = rows[n].error_variance + errors[s, n] ** 2 / tuning.DEGREES_OF_FREEDOM
                for i in range(scalars if halving < _HALVINGS - 2 else 0):
                    variance += (slopes[s, n, i] * width) ** 2
                for i in range(scalars):
                    weighted = slopes[s, n, i] * shares[n] / variance
                    descent[i] += weighted * errors[s, n]
                    for j in range(i + 1):
                        normal[i, j] += weighted * slopes[s, n, j]
            logs[s] = 0.0
            solve_in_place(normal, descent)
            for i in range(scalars):
                steps[s, i] += min(max(descent[i], -most), most)
                logs[s] += math.log(normal[i, i])
    return logs
