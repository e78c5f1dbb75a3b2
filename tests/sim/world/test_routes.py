import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.session.sections.scene import SceneSettings
from pilotfix.sim.tracing.walls import obstacle_at
from pilotfix.sim.world.madrid import lamp_posts, random_drive
from pilotfix.sim.world.routes import Route

MADRID = SceneSettings(built_in="madrid").resolved()
CROSSINGS = np.array([(x, y) for x in (138, 282) for y in (138, 276, 414)])


@pytest.mark.parametrize("seed", range(12))
def test_a_drive_keeps_to_its_lane_and_speeds_over_six_crossings(seed):
    plan = random_drive(np.random.default_rng(seed), 6)
    route = Route(np.column_stack([plan, np.full(len(plan), 1.5)]), 50 / 3.6, 20 / 3.6)
    time = np.arange(0, route.duration_s, 0.02)
    place, velocity = route.position(time), route.velocity(time)
    assert obstacle_at(MADRID, place) is None

    speed = np.linalg.norm(velocity, axis=1)
    assert (speed.min() * 3.6, speed.max() * 3.6) == pytest.approx((20, 50), abs=0.01)
    acceleration = np.diff(speed) / 0.02
    assert abs(acceleration).max() < 2.3
    assert abs(np.diff(acceleration)).max() < 0.1

    offsets = place[:, None, :2] - CROSSINGS
    crossing = (abs(offsets).max(axis=2) < 18).any(axis=1)
    assert np.sum(crossing[1:] & ~crossing[:-1]) == 6
    heading = (velocity / speed[:, None])[~crossing]
    to_the_right = (
        offsets[~crossing, :, 0] * heading[:, 1:2] - offsets[~crossing, :, 1] * heading[:, :1]
    )
    assert (np.isclose(to_the_right, 1.5) | np.isclose(to_the_right, 7.5)).any(axis=1).all()


@given(st.lists(st.tuples(*[st.integers(-4, 4)] * 3), min_size=1, max_size=6), st.booleans())
def test_any_waypoints_give_a_route_without_jumps(waypoints, loop):
    route = Route(np.array(waypoints, float), 3.0, 1.5, loop)
    time = np.linspace(0, min(route.duration_s, 40), 4001)
    place, velocity = route.position(time), route.velocity(time)
    np.testing.assert_allclose(place[0], waypoints[0], atol=1e-9)
    if route.duration_s < 40:
        np.testing.assert_allclose(place[-1], waypoints[-1], atol=1e-6)
    assert np.linalg.norm(velocity, axis=1).max() < 3.001
    assert np.linalg.norm(np.diff(velocity, axis=0), axis=1).max() < 4.1 * time[1]
    assert np.linalg.norm(np.diff(place, axis=0), axis=1).max() < 3.001 * time[1]


def test_lamp_posts_stand_in_the_open_and_closer_ones_only_add_to_them():
    far, near = lamp_posts(50), lamp_posts(25)
    assert far.items() <= near.items()
    assert len(near) == pytest.approx(2 * len(far), abs=6)
    places = np.array([node.position_m for node in near.values()])
    assert obstacle_at(MADRID, places) is None
    assert len(np.unique(places, axis=0)) == len(places)
