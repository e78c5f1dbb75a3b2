"""A Kalman filter for many users who share the nodes' clocks (docs/fusion.md, "State").

Given the clocks c, users are independent, so the joint Gaussian is held as

    c ~ N(clocks, clock_covariance)
    user | c ~ N(mean + coupling (c − anchor), covariance)

and a pilot touches one user and the clocks, however many users there are.
"""

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.article.models import BIAS, DRIFT, VELOCITY

# mean, covariance, coupling, anchor, clocks, clock_covariance. Numba unpacks a plain tuple
# several times faster than a named one.
State = tuple[Floats, Floats, Floats, Floats, Floats, Floats]

_USERS_AT_ONCE = 8  # whose arrays fit the cache


class JointState:
    """The arrays of all users and of the clocks."""

    def __init__(self, users: int, states: int, clock_variances: Floats) -> None:
        size = len(clock_variances)
        self.clocks = np.zeros(size)
        self.clock_covariance = np.diag(clock_variances)
        self._means = np.zeros((users, states))
        self._covariances = np.zeros((users, states, states))
        self._couplings = np.zeros((users, states, size))
        self._anchors = np.zeros((users, size))
        self._users = 0

    def add_user(self) -> State:
        """Views of the arrays for one more user."""
        user = self._users
        self._users += 1
        own = self._means[user], self._covariances[user], self._couplings[user], self._anchors[user]
        return *own, self.clocks, self.clock_covariance

    def move_clocks(self, which: Integers, transition: Floats, noise: Floats) -> None:
        """Let c[which] become transition c[which] + N(0, noise).

        `which` rises, and must include every clock state that has been measured. Each user's joint
        distribution with the clocks stays exact. The correlation between two users that arises
        through the old clocks alone is dropped.
        """
        users, block = slice(self._users), np.ix_(which, which)
        before = self.clock_covariance[block]
        after = transition @ before @ transition.T + noise
        backward = np.linalg.solve(after, transition @ before).T  # E[old | new]
        missed = np.eye(len(which)) - backward @ transition
        unexplained = missed @ before @ missed.T + backward @ noise @ backward.T  # Joseph's form

        moved = self.clocks - self._anchors[users]
        self._means[users] += (self._couplings[users] @ moved[..., None])[..., 0]
        columns = slice(None) if len(which) == len(self.clocks) else which
        backward = np.ascontiguousarray(backward)
        for first in range(0, self._users, _USERS_AT_ONCE):
            some = slice(first, min(first + _USERS_AT_ONCE, self._users))
            couplings = np.ascontiguousarray(self._couplings[some, :, columns])  # for BLAS
            self._covariances[some] += couplings @ unexplained @ couplings.transpose(0, 2, 1)
            self._couplings[some, :, columns] = couplings @ backward
        self.clocks[which] = transition @ self.clocks[which]
        self.clock_covariance[block] = (after + after.T) / 2
        self._anchors[users] = self.clocks


def reset(state: State, index: int, value: float, sigma: float) -> None:
    """Start one of the user's states afresh, independent of everything else."""
    mean, covariance, coupling = state[0], state[1], state[2]
    covariance[index] = covariance[:, index] = coupling[index] = 0.0
    mean[index], covariance[index, index] = value, sigma**2


@kernel
def predict(state: State, elapsed_s: float, densities: Floats) -> None:
    """Constant velocity and drift, driven by white noise of these densities (x, y, z, clock)."""
    mean, covariance, coupling, anchor, clocks, _ = state
    for i in range(len(mean)):  # what other users' pilots have taught about the clocks
        for j in range(len(clocks)):
            mean[i] += coupling[i, j] * (clocks[j] - anchor[j])
    for j in range(len(clocks)):
        anchor[j] = clocks[j]
    for axis in range(4):
        level, rate = (axis, VELOCITY + axis) if axis < 3 else (BIAS, DRIFT)
        _add(state, level, rate, elapsed_s)
        covariance[level, level] += densities[axis] * elapsed_s**3 / 3
        covariance[level, rate] += densities[axis] * elapsed_s**2 / 2
        covariance[rate, level] = covariance[level, rate]
        covariance[rate, rate] += densities[axis] * elapsed_s


@inner
def _add(state: State, target: int, source: int, factor: float) -> None:
    """One state gains a multiple of another."""
    mean, covariance, coupling = state[0], state[1], state[2]
    mean[target] += factor * mean[source]
    for j in range(coupling.shape[1]):
        coupling[target, j] += factor * coupling[source, j]
    for i in range(len(mean)):
        covariance[target, i] += factor * covariance[source, i]
    for i in range(len(mean)):
        covariance[i, target] += factor * covariance[i, source]


@inner
def fade(state: State, index: int, correlation: float) -> None:
    """One step of a Gauss-Markov state of unit variance."""
    mean, covariance, coupling = state[0], state[1], state[2]
    mean[index] *= correlation
    for i in range(len(mean)):
        covariance[index, i] *= correlation
        covariance[i, index] *= correlation
    for j in range(coupling.shape[1]):
        coupling[index, j] *= correlation
    covariance[index, index] += 1 - correlation**2


@inner
def _project(state: State, row: Floats, through_user: Floats, on_clocks: Floats) -> None:
    """For one Jacobian row, the covariance with the user given c, and the dependence on c."""
    mean, covariance, coupling = state[0], state[1], state[2]
    states = len(mean)
    for i in range(states):
        through_user[i] = 0.0
    for j in range(len(on_clocks)):
        on_clocks[j] = row[states + j]
    for k in range(states):
        weight = row[k]
        if weight != 0.0:
            for i in range(states):
                through_user[i] += weight * covariance[k, i]
            for j in range(len(on_clocks)):
                on_clocks[j] += weight * coupling[k, j]


@inner
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    """product = matrix.T vector. Most clocks have no bearing on a user, so zeros are skipped."""
    for j in range(len(product)):
        product[j] = 0.0
    for k in range(len(vector)):
        weight = vector[k]
        if weight != 0.0:
            for j in range(len(product)):
                product[j] += weight * matrix[k, j]


@inner
def _dot(first: Floats, second: Floats) -> float:
    a = b = c = d = 0.0  # separate sums need not wait for each other
    for quarter in range(len(first) // 4):
        i = 4 * quarter
        a, b = a + first[i] * second[i], b + first[i + 1] * second[i + 1]
        c, d = c + first[i + 2] * second[i + 2], d + first[i + 3] * second[i + 3]
    for i in range(len(first) // 4 * 4, len(first)):
        a += first[i] * second[i]
    return (a + b) + (c + d)


@inner
def _subtract_outer(matrix: Floats, left: Floats, right: Floats, scale: float) -> None:
    """matrix −= scale left rightᵀ."""
    for i in range(len(left)):
        weight = scale * left[i]
        if weight != 0.0:
            for j in range(len(right)):
                matrix[i, j] -= weight * right[j]


@kernel
def covariance_of(state: State, jacobian: Floats) -> Floats:
    """H P Hᵀ over the joint state, for H of shape (rows, states + clocks)."""
    rows, states, size = len(jacobian), len(state[0]), len(state[4])
    through_user, through_clocks = np.empty(states), np.empty(size)
    on_clocks, result = np.empty((rows, size)), np.empty((rows, rows))
    for i in range(rows):
        _project(state, jacobian[i], through_user, on_clocks[i])
        _multiply(state[5], on_clocks[i], through_clocks)
        for j in range(i + 1):
            value = _dot(through_user, jacobian[j]) + _dot(through_clocks, on_clocks[j])
            result[i, j] = result[j, i] = value
    return result


@kernel
def update(state: State, innovation: Floats, jacobian: Floats, noise: Floats) -> None:
    """Take in independent measurements, one at a time. A variance of infinity leaves one out."""
    mean, covariance, coupling, anchor, clocks, clock_covariance = state
    states, size = len(mean), len(clocks)
    through_user, on_clocks, through_clocks = np.empty(states), np.empty(size), np.empty(size)
    moved = np.zeros(states + size)
    for row in range(len(noise)):
        if noise[row] == np.inf:
            continue
        _project(state, jacobian[row], through_user, on_clocks)
        _multiply(clock_covariance, on_clocks, through_clocks)
        given_clocks = noise[row] + max(_dot(through_user, jacobian[row]), 0.0)
        total = given_clocks + max(_dot(through_clocks, on_clocks), 0.0)
        step = (innovation[row] - _dot(moved, jacobian[row])) / total
        for i in range(states):
            moved[i] += step * (through_user[i] + _dot(through_clocks, coupling[i]))
        for j in range(size):
            moved[states + j] += step * through_clocks[j]
        _subtract_outer(covariance, through_user, through_user, 1 / given_clocks)
        _subtract_outer(coupling, through_user, on_clocks, 1 / given_clocks)
        _subtract_outer(clock_covariance, through_clocks, through_clocks, 1 / total)
    for i in range(states):
        mean[i] += moved[i]
    for j in range(size):
        anchor[j] = clocks[j] = clocks[j] + moved[states + j]
    _symmetrise(covariance)
    _symmetrise(clock_covariance)


@inner
def _symmetrise(matrix: Floats) -> None:
    """Rounding differs on the two sides of the diagonal, and the difference would grow."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inner
def variance_of(state: State, index: int) -> float:
    """The variance of one of the user's states, the clocks' share included."""
    coupling, variance = state[2][index], state[1][index, index]
    for j in range(len(coupling)):
        if coupling[j] != 0.0:
            variance += coupling[j] * _dot(coupling, state[5][j])
    return float(variance)


@inner
def copy(source: Floats, target: Floats) -> None:
    """Numba takes seconds to compile the assignment of one array to another."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def condition(residual: Floats, signal: Floats, row: int, noise: float) -> None:
    """Try a measurement without touching the state: update the residuals and H P Hᵀ in place."""
    pivot, total, surprise = signal[row], signal[row, row] + noise, residual[row]
    for i in range(len(residual)):
        gain, other = pivot[i] / total, signal[i]
        residual[i] -= gain * surprise
        if i != row:
            for j in range(len(pivot)):
                other[j] -= gain * pivot[j]
    for j in range(len(pivot)):
        pivot[j] *= noise / total
