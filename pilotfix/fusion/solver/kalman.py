"""A Kalman filter and smoother with a border of constants. It knows no physics.

The chain's state is kept as a function of the constants θ, after de Jong's augmented filter:

    x | θ ~ N(coupling · [1, θ], covariance)        −2 log p(rows | θ) = [1, θ]ᵀ information [1, θ]

This is Gaussian elimination, in order of time, of a normal matrix that is banded but for its
border. So cost grows with time alone, and chains that share only θ are filtered apart.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating
from pilotfix.core.matrices import transposed
from pilotfix.core.products import product
from pilotfix.fusion.models.tables import Entry, Table


@inner
def _mix(matrix: Floats, target: int, keep: float, source: int, share: float) -> None:
    for j in range(matrix.shape[1]):
        matrix[target, j] = keep * matrix[target, j] + share * matrix[source, j]


@inner
def _apply(transitions: Table, matrix: Floats, backward: bool) -> None:
    """matrix ← F matrix, or Fᵀ matrix."""
    for each in transitions:
        if each.rate >= 0 and backward:
            _mix(matrix, each.rate, each.rate_decay, each.state, each.elapsed_s)
            _mix(matrix, each.state, each.decay, each.state, 0.0)
        elif each.rate >= 0:
            _mix(matrix, each.state, each.decay, each.rate, each.elapsed_s)
            _mix(matrix, each.rate, each.rate_decay, each.rate, 0.0)
        elif each.state >= 0 and each.decay != 1:
            _mix(matrix, each.state, each.decay, each.state, 0.0)


@inner
def _sandwich(transitions: Table, matrix: Floats, backward: bool) -> None:
    """matrix ← F matrix Fᵀ, or Fᵀ matrix F, kept exactly symmetric."""
    _apply(transitions, matrix, backward)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
    _apply(transitions, matrix, backward)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inner
def add(target: Floats, factor: float, source: Floats) -> None:
    """target += factor · source. Numba takes seconds to compile that as it stands."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] += factor * source[i, j]


@inner
def copy(target: Floats, source: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def predict(transitions: Table, covariance: Floats, coupling: Floats) -> None:
    _apply(transitions, coupling, False)
    _sandwich(transitions, covariance, False)
    for each in transitions:
        if each.state >= 0:
            coupling[each.state, 0] += each.step
            covariance[each.state, each.state] += each.noise
        if each.rate >= 0:
            covariance[each.state, each.rate] += each.cross_noise
            covariance[each.rate, each.state] += each.cross_noise
            covariance[each.rate, each.rate] += each.rate_noise


@inner
def _whiten(spread: Floats, first: Floats, second: Floats, third: Floats) -> None:
    """Multiply three matrices by L⁻¹, where L Lᵀ = `spread`, whose lower half is used up."""
    for i in range(len(spread)):
        for k in range(i + 1):
            total = spread[i, k]
            for j in range(k):
                total -= spread[i, j] * spread[k, j]
            least = 1e-14 * abs(spread[i, i]) + 1e-20  # rounding must not leave a negative pivot
            spread[i, k] = total / spread[k, k] if k < i else math.sqrt(max(total, least))
        for matrix in (first, second, third):
            row = matrix[i]
            for k in range(i):
                share, other = spread[i, k], matrix[k]
                for j in range(len(row)):
                    row[j] -= share * other[j]
            scale = 1 / spread[i, i]
            for j in range(len(row)):
                row[j] *= scale


@inner_allocating
def update(
    rows: Table, covariance: Floats, coupling: Floats, information: Floats, weight: float
) -> tuple[Floats, Floats, Floats]:
    """Take in rows, which count for θ with this weight.

    Returns L⁻¹ H P, L⁻¹ H and the whitened innovation as a function of [1, θ].
    """
    count, (states, columns) = len(rows), coupling.shape
    gain, design = np.zeros((count, states)), np.zeros((count, states))
    innovation, spread = np.zeros((count, columns)), np.zeros((count, count))
    for i in range(count):
        row = rows[i]
        for term in range(row.count):
            index, slope = row.index[term], row.slope[term]
            if index >= states:
                innovation[i, index - states] -= slope
                continue
            design[i, index] += slope
            for j in range(states):
                gain[i, j] += slope * covariance[index, j]
            for j in range(columns):
                innovation[i, j] -= slope * coupling[index, j]
        spread[i, i] = row.variance
        for other in range(i, -1, -1):
            for term in range(rows[other].count):
                if rows[other].index[term] < states:
                    spread[i, other] += rows[other].slope[term] * gain[i, rows[other].index[term]]
    _whiten(spread, gain, design, innovation)
    add(covariance, -1.0, product(gain.T, gain))
    add(coupling, 1.0, product(gain.T, innovation))
    add(information, weight, product(innovation.T, innovation))
    return gain, design, innovation


@inner_allocating
def update_border(
    innovation: Floats, weight: float, border: Floats, border_covariance: Floats
) -> None:
    """Bring [1, θ] and its covariance up to date with one pilot, without solving afresh."""
    count = len(innovation)
    gain, miss = product(innovation, border_covariance), np.zeros((count, 1))
    spread = product(gain, transposed(innovation))
    for i in range(count):
        spread[i, i] += 1 / weight
        for j in range(len(border)):
            miss[i, 0] += innovation[i, j] * border[j]
    _whiten(spread, gain, miss, np.zeros((count, 0)))
    add(border_covariance, -1.0, product(gain.T, gain))
    for i in range(count):
        for j in range(len(border)):
            border[j] -= gain[i, j] * miss[i, 0]


def detach(
    covariance: Floats, coupling: Floats, information: Floats, columns: Integers, priors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Marginalise some of θ under their prior variances, and leave their columns free for anew."""
    spread = np.linalg.inv(information[np.ix_(columns, columns)] + np.diag(1 / priors))
    tied, slopes = coupling[:, columns], spread @ information[columns]
    coupling, information = coupling - tied @ slopes, information - information[:, columns] @ slopes
    coupling[:, columns] = information[:, columns] = information[columns] = 0.0
    return covariance + tied @ spread @ tied.T, coupling, information


@inner_allocating
def smooth(
    covariance: Floats, coupling: Floats, pull: Floats, certainty: Floats
) -> tuple[Floats, Floats]:
    """A filtered state given the later rows too, which `pull` and `certainty` sum up."""
    narrowed, moved = covariance.copy(), coupling.copy()
    add(narrowed, -1.0, product(product(covariance, certainty), covariance))
    add(moved, 1.0, product(covariance, pull))
    return narrowed, moved


@inner_allocating
def back_through_rows(
    gain: Floats, design: Floats, innovation: Floats, pull: Floats, certainty: Floats
) -> None:
    """The backward recursion of Bryson and Frazier, from after an update to before it."""
    left = innovation.copy()
    add(left, -1.0, product(gain, pull))
    add(pull, 1.0, product(design.T, left))
    # I − K H is formed first: that keeps the digits of a state whose prior was very wide.
    kept = product(gain.T, design)
    for i in range(len(kept)):
        kept[i, i] -= 1
    copy(certainty, product(kept.T, product(certainty, kept)))
    add(certainty, 1.0, product(design.T, design))


@inner
def back_through_transitions(
    transitions: Table, pull: Floats, certainty: Floats, border: Floats
) -> None:
    """The same across a prediction. Each transition gets the size of its smoothed noise, in
    squared sigmas, and the size that this would have on average."""
    for each in transitions:
        if each.state < 0:
            continue
        i, j = each.state, max(each.rate, 0)
        level = rate = 0.0
        for column in range(len(border)):
            level += pull[i, column] * border[column]
            rate += pull[j, column] * border[column]
        each.energy = _weighted(each, level**2, level * rate, rate**2)
        each.redundancy = _weighted(each, certainty[i, i], certainty[i, j], certainty[j, j])
    _apply(transitions, pull, True)
    _sandwich(transitions, certainty, True)


@inner
def _weighted(transition: Entry, level: float, cross: float, rate: float) -> float:
    total = transition.noise * level + 2 * transition.cross_noise * cross
    return max(float(total + transition.rate_noise * rate), 0.0)


@inner_allocating
def moments(
    covariance: Floats, coupling: Floats, border: Floats, border_covariance: Floats
) -> tuple[Floats, Floats]:
    """The mean and the covariance of all unknowns: the states, the 1 and θ."""
    states, columns = coupling.shape
    mean, joint = np.zeros(states + columns), np.empty((states + columns, states + columns))
    cross = product(coupling, border_covariance)
    shared = product(cross, transposed(coupling))
    for i in range(states):
        for j in range(states):
            joint[i, j] = covariance[i, j] + shared[i, j]
        for j in range(columns):
            mean[i] += coupling[i, j] * border[j]
            joint[i, states + j] = joint[states + j, i] = cross[i, j]
    for i in range(columns):
        mean[states + i] = border[i]
        for j in range(columns):
            joint[states + i, states + j] = border_covariance[i, j]
    return mean, joint


@inner
def residual(row: Entry, terms: int, mean: Floats) -> float:
    """Measured minus predicted, by the row's first terms."""
    total = 0.0
    for term in range(terms):
        total -= row.slope[term] * mean[row.index[term]]
    return total


@inner
def covariance_between(row: Entry, other: Entry, terms: int, others: int, joint: Floats) -> float:
    total = 0.0
    for i in range(terms):
        line, part = joint[row.index[i]], 0.0
        for j in range(others):
            part += other.slope[j] * line[other.index[j]]
        total += row.slope[i] * part
    return total
