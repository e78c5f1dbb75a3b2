"""The default tracker's update, in two steps so that it can be looked at before it is applied."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion import errors, kalman
from pilotfix.fusion.kalman import State
from pilotfix.fusion.models import (
    ARRIVAL,
    NODE,
    approach,
    distance_to,
    linearise,
    measured_rows,
)
from pilotfix.fusion.sight import judge

_RELINEARISATIONS = 6


class Weighing(NamedTuple):
    """An update that is ready to be applied. Arrays without a note have one entry for each row."""

    verdicts: Integers  # (links,)
    rows: Integers  # (rows, 2): link and kind
    innovation: Floats
    jacobian: Floats
    noise: Floats  # infinite for a value that is left out
    white: Floats  # the noise of a value that fits well
    residual: Floats  # as it will be after the update
    signal: Floats
    rivals: Floats  # (3, 3): how far other verdicts would put the user
    worst_angle: Floats  # (links,): the larger of its angles' residuals, in sigmas
    excess_m: Floats  # (links,): the arrival's residual


@kernel
def weigh(
    state: State, memory: Floats, nodes: Floats, links: Floats, lead_s: float, period_m: float
) -> Weighing:
    """Judge the links, linearising again where the position is vague for so near a node."""
    mean, covariance = state[0], state[1]
    rows, about, target = measured_rows(links), mean[:3].copy(), np.empty(3)
    count = len(rows)
    vagueness = max(covariance[0, 0] + covariance[1, 1] + covariance[2, 2], 0.0)
    for _ in range(_RELINEARISATIONS):
        innovation, jacobian = linearise(
            mean, state[4], about, nodes, links, rows, lead_s, period_m
        )
        white, usual = errors.add_errors(state, memory, links, rows, innovation, jacobian)
        curved = False
        for row in range(count):
            if rows[row, 1] <= ARRIVAL:  # allow for the model's second-order term
                axes = 3 if rows[row, 1] else 2
                distance = distance_to(about, nodes[int(links[rows[row, 0], NODE])], axes)
                bend = 0.5 * vagueness / distance ** (1 if rows[row, 1] == ARRIVAL else 2)
                curved |= bend**2 > 0.2 * usual[row]
                white[row] += bend**2
        start, extended = kalman.with_position_rows(innovation, jacobian)
        prior = kalman.covariance_of(state, extended)
        verdicts, noise, residual, signal, rivals = judge(start, prior, white, usual, links, rows)
        if not curved:
            break
        left = 0.0
        for axis in range(3):
            target[axis] = mean[axis] - residual[count + axis]
            left += max(signal[count + axis, count + axis], 0.0)
        moved = approach(about, target, nodes, links)
        left += (target[0] - about[0]) ** 2 + (target[1] - about[1]) ** 2
        if left > 0.5 * vagueness and moved < 0.02:
            break
        vagueness = left

    worst_angle, excess_m = np.zeros(len(links)), np.zeros(len(links))
    for row in range(count):
        link, kind = rows[row, 0], rows[row, 1]
        if kind < ARRIVAL:
            worst_angle[link] = max(worst_angle[link], abs(residual[row]) / math.sqrt(usual[row]))
        elif kind == ARRIVAL:
            excess_m[link] = residual[row]
    return Weighing(
        verdicts,
        rows,
        innovation,
        jacobian,
        noise,
        white,
        residual,
        signal,
        rivals,
        worst_angle,
        excess_m,
    )


def leave_out_arrival(weighing: Weighing, link: int) -> None:
    weighing.noise[(weighing.rows == (link, ARRIVAL)).all(axis=1)] = np.inf


def apply(state: State, memory: Floats, links: Floats, weighing: Weighing) -> None:
    """Update the state, and learn from the residuals."""
    _, rows, innovation, jacobian, noise, white, residual, signal, *_ = weighing
    kalman.update(state, innovation, jacobian, noise)
    errors.learn(state, memory, links, rows, residual, signal, white, noise)
