"""The carrier's phase from pilot to pilot, and all that disturbs it."""

import numpy as np
import pytest

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.sim.paths import Kind
from pilotfix.sim.seeds import RandomWalk
from pilotfix.sim.world.routes import Route
from pilotfix.sim.world.world import SimulatedRadio, World
from tests.sim.world.test_world import STANDING, session

LOUD = {"bits": 16, "noise_figure_db": 0}
WALK = {"route": {"waypoints_m": [[9, 1], [12, 5], [8, 7]], "speed_km_h": 4, "loop": True}}


def world(user=STANDING, duration_s=3, front_end=None, **simulation):
    users, front_end = {"u": user | {"power_dbm": 20}}, LOUD | (front_end or {})
    return World(session(users=users, duration_s=duration_s, front_end=front_end, **simulation))


def unexplained(world):
    """Each pilot's phase at each port, less −2π · carrier · ToA, read from the samples alone."""
    radio, user, clock = SimulatedRadio(world, "a"), world.users["u"], world.clock("a")
    pilot, sender, found = user.transmitter.pilot, user.transmitter.clock, []
    for sending in world.sendings("u"):
        index = radio.index_at(sending.time_s) + 40
        readings = (index + np.arange(64)) / 38.4e6
        times = np.array([clock.time_at(reading) for reading in readings[[0, -1]]])
        flight = np.linalg.norm(user.position(times) - world.poses["a"].position_m, axis=1)
        flight /= SPEED_OF_LIGHT
        offsets = [clock.offset(t) - sender.offset(t - flight[0]) for t in times]
        toa = np.linspace(*(flight + offsets), 64)
        since = readings - toa - sending.slot_ps * 1e-12 - 36 / 38.4e6
        sent = np.exp(2j * np.pi * 75e3 * np.outer(since, pilot.subcarriers)) @ pilot.values
        model = sent * np.exp(-2j * np.pi * 3.5e9 * toa)
        found.append(model.conj() @ (radio.samples(index, 64) @ [1, 1j]) / np.vdot(model, model))
    return np.array(found)


def changes_deg(values):
    return np.degrees(np.angle(values[1:] / values[:-1]))


def test_the_phase_is_the_carrier_times_the_toa_on_wandering_clocks():
    clock = {"offset_s": 0.0317, "skew_ppm": 23, "offset_walk_ns": 2}
    user = WALK | {"clock": clock, "antenna": {"sway_m": 0.03, "bob_m": 0.02}}
    nodes = {"a": {"clock": {"offset_walk_ns": 1}}}
    errors = {"position_m": 0.3}
    values = unexplained(world(user, clocks="free-running", nodes=nodes, survey_error=errors))
    at_centre = values[:, 1] * values[:, 2]  # twice the phase, whatever the bearing
    assert abs(np.degrees(np.angle(at_centre))).max() < 1


@pytest.mark.parametrize(
    ("user", "front_end", "step_deg"),
    [
        ({}, {"phase_noise_deg": 7}, 7 * 2**0.5),
        ({}, {"phase_walk_deg": 30}, 30 * 0.1**0.5),
        ({"linewidth_hz": 0.05}, {}, np.degrees((2 * np.pi * 0.05 * 0.1) ** 0.5)),
    ],
    ids=["loop", "cables", "linewidth"],
)
def test_oscillator_noise_has_its_size_and_is_common_to_the_ports(user, front_end, step_deg):
    steps = changes_deg(unexplained(world(STANDING | user, 15, front_end)))
    assert steps[:, 0].std() == pytest.approx(step_deg, rel=0.2)
    assert np.ptp(steps, axis=1).max() < 1


def test_a_random_walk_grows_as_the_root_of_time_in_any_order():
    times = [9.0, 0.02, 4.2, 4.0]  # the last two lie either side of a stretch's end
    values = np.array([[RandomWalk(3, seed).value(t) for t in times] for seed in range(300)])
    np.testing.assert_allclose(values.std(axis=0), 3 * np.sqrt(times), rtol=0.15)
    assert (values[:, 2] - values[:, 3]).std() == pytest.approx(3 * 0.2**0.5, rel=0.15)
    walk = RandomWalk(3, 0)
    assert [walk.value(time) for time in times] == values[0].tolist()


def test_a_retune_moves_the_phase_once_and_only_an_announced_one_shows_in_the_blocks():
    retunes = [
        {"time_s": 0.25},
        {"time_s": 0.55, "announced": False},
        {"time_s": 0.75, "ports": True},
    ]
    retuned = world(duration_s=1, front_end={"retunes": retunes})
    steps = changes_deg(unexplained(retuned))
    assert np.flatnonzero(abs(steps).max(axis=1) > 1).tolist() == [1, 4, 6]
    assert np.flatnonzero(np.ptp(steps, axis=1) > 1).tolist() == [6]
    tunings = [block.tuning for block in SimulatedRadio(retuned, "a").blocks()]
    assert tunings == [0] * 2 + [1] * 5 + [2] * 3
    radio = SimulatedRadio(world(front_end={"retunes": [{"time_s": 0.001}]}), "a", 10**5)
    first, second = radio.read(), radio.read()
    assert (first.stop, second.index, second.tuning) == (radio.index_at(0.001),) * 2 + (1,)


def test_a_spinning_antenna_turns_its_ripple_and_its_back_past_the_node():
    antenna = {"spin_rpm": 15, "phase_ripple_deg": 12, "back_loss_db": 9}
    values = unexplained(world(STANDING | {"antenna": antenna}, 4))[:, 0]
    assert np.degrees(np.angle(values)).std() == pytest.approx(12, rel=0.02)
    level_db = 20 * np.log10(abs(values))
    assert (level_db.argmin(), np.ptp(level_db)) == (39, pytest.approx(9, abs=0.05))


def test_a_level_dipole_that_follows_the_route_lies_along_the_way():
    user = world(WALK | {"dipole_axis": [1, 0, 0], "antenna": {"follows_route": True}}).users["u"]
    times = np.array([2.0, 30.1])
    velocity = user.velocity(times)
    np.testing.assert_allclose(user.antenna.dipole(times), velocity / (4 / 3.6), atol=1e-6)


def test_the_sway_has_its_size_and_the_velocity_is_that_of_the_places():
    antenna = {"sway_m": 0.04, "bob_m": 0.01, "rock_deg": 6}
    user, times = world(WALK | {"antenna": antenna}).users["u"], np.arange(0, 40, 0.002)
    places = user.position(times)
    sway = places - user.route.position(times)
    assert (np.hypot(*sway.T[:2]).max(), sway[:, 2].max()) == pytest.approx((0.04, 0.01), rel=0.01)
    middles = user.velocity(times[:-1] + 0.001)
    misfit = abs(np.diff(places, axis=0) / 0.002 - middles)
    assert np.quantile(misfit, 0.999) < 0.01
    assert misfit.max() < 0.1  # the rate of turning steps at a sharp corner
    lean = np.degrees(np.arccos(user.antenna.dipole(times)[:, 2]))
    assert lean.max() == pytest.approx(6, rel=0.01)


def test_a_user_stands_at_a_waypoint_for_its_pause():
    corners = np.array([[0.0, 0, 1], [4, 0, 1], [4, 0, 1], [4, 3, 1]])
    route, times = Route(corners, pauses_s=[0.5, 1, 1.5]), np.arange(0, 11, 0.01)
    for corner, pause_s in [(corners[0], 0.5), (corners[1], 2.5)]:
        there = np.linalg.norm(route.position(times) - corner, axis=1) < 1e-9
        assert there.sum() * 0.01 == pytest.approx(pause_s, abs=0.02)
    assert route.distance(np.array([route.duration_s])) == pytest.approx(7)
    assert abs(np.diff(route.velocity(times), axis=0)).max() < 0.01 * 2.3


def test_a_blockage_takes_only_the_direct_path_and_only_for_a_while():
    nodes = {"a": {"blockages": [{"start_s": 1, "length_s": 0.5, "loss_db": 26}]}}
    tracing = {"scatterers_per_m2": 0}
    before, during, after = world(scene="open", tracing=tracing, nodes=nodes).paths(
        "u", "a", [0.8, 1.2, 1.7]
    )
    assert [p.kind[0] for p in (before, during, after)] == [
        Kind.DIRECT,
        Kind.TRANSMITTED,
        Kind.DIRECT,
    ]
    np.testing.assert_allclose(during.power / before.power, [10**-2.6, 1])
    np.testing.assert_array_equal(after.field, before.field)
