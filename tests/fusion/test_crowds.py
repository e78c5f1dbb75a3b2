"""Many users at once, all starting together on nodes whose offsets are unknown."""

import numpy as np
import pytest

from tests.fusion.scenario import (
    TAPE,
    WALKER,
    Scenario,
    assert_honest,
    circling,
    make_session,
    pooled,
    rms,
)

GRID = {f"n{n}": (20.0 * (n % 4), 20.0 * (n // 4), 6.0) for n in range(12)}
USERS = [f"u{n}" for n in range(14)]


def crowd(seed):
    """A fifth of the links are echoes, each from an image of its own."""
    rng = np.random.default_rng([seed, 1])
    routes = {
        user: circling(6, 1.3, rng.uniform(5, (55, 35)), phase=n) for n, user in enumerate(USERS)
    }
    images = {
        (user, node): rng.normal(0, (15, 15, 0)) * (rng.random() < 0.2)
        for user in USERS
        for node in GRID
    }

    def path(t, user, node, position):
        toward = position + images[user, node] - GRID[node]
        length = np.linalg.norm(position - GRID[node]) + np.linalg.norm(images[user, node])
        return GRID[node] + toward * length / np.linalg.norm(toward)

    session = make_session(GRID, dict.fromkeys(USERS, WALKER), survey=TAPE)
    return Scenario(session, routes, 6, seed, path=path).fuse()


@pytest.fixture(scope="module")
def results():
    return [crowd(seed) for seed in range(4)]


def test_every_user_is_found_whether_or_not_it_learns_the_survey(results):
    misses_m = [result.rmse_m(user=user) for result in results for user in USERS]
    assert np.median(misses_m) < 0.15 and max(misses_m) < 1
    assert_honest(*pooled(result.positions(user=user) for result in results for user in USERS))


def test_echoes_move_no_node_and_raise_no_alarm(results):
    errors = np.concatenate([result.poses()[0] for result in results])
    assert abs(errors[:, :3]).max() < 0.25 and rms(errors[:, 3]) < 0.5
    assert [result.problems for result in results] == [[]] * len(results)
