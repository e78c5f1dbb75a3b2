"""The factored filter against one dense Kalman filter over all users and clocks."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from pilotfix.fusion.article import kalman
from pilotfix.fusion.article.models import ERRORS

CLOCKS, DENSITIES = 5, np.array([2.0, 3.0, 0.5, 7.0])


class Dense:
    def __init__(self, users, rng):
        self.rng, self.size = rng, users * ERRORS + CLOCKS
        self.mean, sigmas = rng.normal(size=self.size), rng.uniform(0.5, 3, self.size)
        self.covariance = np.diag(sigmas**2)
        self.joint = kalman.JointState(users, ERRORS, sigmas[-CLOCKS:] ** 2)
        self.joint.clocks[:] = self.mean[-CLOCKS:]
        self.states = [self.joint.add_user() for _ in range(users)]
        for index in range(users * ERRORS):
            kalman.reset(
                self.states[index // ERRORS], index % ERRORS, self.mean[index], sigmas[index]
            )

    def columns(self, user):
        return np.r_[user * ERRORS : (user + 1) * ERRORS, self.size - CLOCKS : self.size]

    def move(self, columns, transition, noise):
        full, added = np.eye(self.size), np.zeros((self.size, self.size))
        full[np.ix_(columns, columns)], added[np.ix_(columns, columns)] = transition, noise
        self.mean, self.covariance = full @ self.mean, full @ self.covariance @ full.T + added

    def step(self, user, dt=0.13):
        kalman.predict(self.states[user], dt, DENSITIES)
        walk = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        step = np.array([[1, dt], [0, 1]])
        self.move(
            self.columns(user)[:ERRORS],
            block_diag(np.kron(step, np.eye(3)), step),
            block_diag(np.kron(walk, np.diag(DENSITIES[:3])), walk * DENSITIES[3]),
        )
        jacobian = self.rng.normal(size=(3, ERRORS + CLOCKS))
        innovation, noise = self.rng.normal(size=3), self.rng.uniform(0.1, 1, 3)
        kalman.update(self.states[user], innovation, jacobian, noise)
        wide = np.zeros((3, self.size))
        wide[:, self.columns(user)] = jacobian
        spread = wide @ self.covariance @ wide.T + np.diag(noise)
        gain = self.covariance @ wide.T @ np.linalg.inv(spread)
        kept = np.eye(self.size) - gain @ wide
        self.mean += gain @ innovation
        self.covariance = kept @ self.covariance @ kept.T + gain @ np.diag(noise) @ gain.T

    def assert_agrees(self):
        for user, state in enumerate(self.states):
            kalman.predict(state, 0.0, DENSITIES)
            columns = self.columns(user)
            np.testing.assert_allclose(np.r_[state[0], state[4]], self.mean[columns], atol=1e-9)
            covariance = kalman.covariance_of(state, np.eye(len(columns)))
            np.testing.assert_allclose(
                covariance, self.covariance[np.ix_(columns, columns)], atol=1e-9
            )


def test_three_users_sharing_clocks_are_exact():
    dense = Dense(3, np.random.default_rng(0))
    for user in [0, 1, 0, 2, 2, 1, 0, 1]:
        dense.step(user)
    dense.assert_agrees()


@pytest.mark.parametrize("forget", [False, True], ids=["wander", "restart"])
def test_moving_the_clocks_keeps_each_user_exact(forget):
    rng = np.random.default_rng(1)
    dense = Dense(2, rng)
    for user in [0, 1, 1, 0]:
        dense.step(user)
    transition, root = np.eye(CLOCKS) + 0.1 * np.eye(CLOCKS, k=2), rng.normal(size=(CLOCKS, 2))
    noise = root @ root.T
    if forget:
        transition, noise = np.diag([1.0, 0, 1, 1, 0]), np.diag([0, 1e4, 0, 0, 1e4])
    dense.joint.move_clocks(np.arange(CLOCKS), transition, noise)
    dense.move(np.arange(dense.size - CLOCKS, dense.size), transition, noise)
    dense.assert_agrees()
