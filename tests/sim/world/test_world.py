import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import parse_session
from pilotfix.sim.hardware import arrays
from pilotfix.sim.hardware.interference import interference_gain, street_loss_db
from pilotfix.sim.world.poses import TruePose
from pilotfix.sim.world.truth import read_poses, write_truth
from pilotfix.sim.world.world import SimulatedRadio, World

WAVEFORM = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": 75e3, "fft_size": 512}
WAVEFORM |= {"cyclic_prefix": 36, "period_s": 0.1}
STANDING = {"route": {"waypoints_m": [[100, 0, 7]]}, "clock": {"offset_s": 0, "skew_ppm": 0}}


def session(names=("a",), clocks="phase-locked", user=None, **simulation):
    usual = {
        "duration_s": 0.3,
        "scene": "free-space",
        "array": {"shape": "line", "element": "isotropic"},
        "users": {"u": STANDING},
    }
    return parse_session(
        {
            "waveform": WAVEFORM,
            "users": {"u": {"pilot": "contiguous"} | (user or {})},
            "nodes": {name: {"position_m": [0, 0, 7]} for name in names},
            "fusion": {"clocks": clocks},
            "simulation": usual | simulation,
        }
    )


def dbm(counts):
    return 10 * np.log10(2 * np.mean((counts / 32767.0) ** 2)) - 40


def test_signal_and_noise_have_the_link_budgets_levels():
    front_end = {"bits": 16, "full_scale_dbm": -40, "noise_figure_db": 7}
    users = {"u": STANDING | {"power_dbm": 20}}
    radio = SimulatedRadio(session(front_end=front_end, users=users), "a")
    free_space_db = 20 * np.log10(4 * np.pi * 100 * 3.5e9 / 299_792_458)
    pilot = radio.samples(radio.index_at(0.1) + 40, 512)
    assert dbm(pilot) == pytest.approx(20 + 2.15 - free_space_db, abs=0.05)
    quiet = radio.samples(radio.index_at(0.15), 50_000)
    assert dbm(quiet) == pytest.approx(-174 + 7 + 10 * np.log10(38.4e6), abs=0.05)


def test_a_node_hears_the_same_whatever_else_is_in_the_session():
    def heard(nodes, seed=0):
        world = session(nodes, scene="open", seed=seed, interference={"per_km2": 100})
        return np.concatenate([block.samples for block in SimulatedRadio(world, "b").blocks()])

    np.testing.assert_array_equal(heard(["b"]), heard(["a", "b", "c"]))
    assert not np.array_equal(heard(["b"])[:100], heard(["b"], seed=1)[:100])


@pytest.mark.parametrize(
    ("clocks", "offset_us", "skew_ppm"),
    [("synchronized", 0, 0), ("phase-locked", 100, 0), ("free-running", 100, 2)],
)
def test_each_kind_of_node_clock_has_its_spread(clocks, offset_us, skew_ppm):
    world = World(session([f"n{i}" for i in range(200)], clocks))
    drawn = [world.clock(node) for node in world.session.nodes]
    assert np.std([c.offset(0) for c in drawn]) * 1e6 == pytest.approx(offset_us, rel=0.15)
    assert np.std([c.skew(0) for c in drawn]) * 1e6 == pytest.approx(skew_ppm, rel=0.15)


def test_users_come_and_go_and_a_per_pilot_one_keeps_no_time():
    users = {"u": STANDING | {"start_s": 0.25, "stop_s": 0.65}}
    world = World(session(users=users, duration_s=1, user={"clock": "per-pilot"}))
    sendings = world.sendings("u")
    assert [sending.number for sending in sendings] == [3, 4, 5, 6]
    assert np.std([sending.time_s - 0.1 * sending.number for sending in sendings]) > 1e-3


def test_a_nodes_own_settings_overlay_the_common_ones():
    own = {
        "b": {"array": {"columns": 6}, "front_end": {"gaps": [{"start_s": 0.15, "length_s": 0.1}]}}
    }
    world = World(session(["a", "b"], nodes=own))
    assert (world.array("b").shape, world.listener("b").array.ports) == ("line", 6)
    assert [len(list(SimulatedRadio(world, node).blocks())) for node in "ab"] == [3, 2]


def test_interference_has_the_fields_mean_power_and_comes_from_the_horizon():
    distance = np.linspace(200, 500, 301)
    sight = 18 / distance + np.exp(-distance / 36) * (1 - 18 / distance)
    mean_gain = sum(
        share
        * 10 ** (-street_loss_db(distance, seen, 3.5e9) / 10)
        * np.exp((sigma * 0.2303) ** 2 / 2)
        for seen, share, sigma in [(True, sight, 4), (False, 1 - sight, 7.82)]
    )
    expected = np.trapezoid(1e-3 * 2 * np.pi * distance * mean_gain, distance) / 2  # half is H
    random, stack = np.random.default_rng(0), arrays.planar(1, 2, element="isotropic")
    covariance = np.mean(
        [interference_gain(stack, np.eye(3), 1000, 3.5e9, random) for _ in range(60)], 0
    )
    assert covariance[0, 0].real == pytest.approx(expected, rel=0.15)
    assert abs(covariance[0, 1]) > 0.95 * covariance[0, 0].real


BOX = {"outline_m": [[40, -5], [50, -5], [50, 5], [40, 5]], "height_m": 9}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users": {}}, "simulation.users.u.route is missing"),
        ({"users": {"uu": STANDING}}, "Did you mean u"),
        ({"users": {"u": {"route": {"crossings": 2}}}}, "needs Madrid's streets"),
        ({"users": {"u": {"route": {}}}}, "needs either waypoints_m or crossings"),
        ({"nodes": {"a": {"clock": {"offset_s": -3}}}}, "far below zero"),
        ({"scene": "madird"}, "Did you mean madrid"),
        ({"tracing": {"reverberation_s": "20 ns"}}, "needs a room"),
        ({"users": {"u": {"route": {"waypoints_m": [[9, 0]], "pauses_s": [1, 2]}}}}, "more pauses"),
        ({"scene": "lab"}, "user u is outside the room"),
        ({"scene": {"file": "city.xml"}}, "only for Sionna RT"),
        ({"scene": {"buildings": [BOX | {"outline_m": [[0, 1], [2, 1]]}]}}, "encloses no area"),
        (
            {"scene": {"room": BOX | {"outline_m": [[0, 0], [2, 2], [2, 0], [0, 3]]}}},
            "crosses itself",
        ),
        (
            {
                "scene": {"buildings": [BOX]},
                "users": {"u": {"route": {"waypoints_m": [[9, 0], [90, 0]]}}},
            },
            r"at \(40\.\d, 0\.0, 1\.5\) m, user u is inside a building",
        ),
    ],
)
def test_a_world_that_cannot_be_is_refused(changes, message):
    with pytest.raises(PilotfixError, match=message):
        World(session(**changes))


def test_true_poses_spread_about_the_survey_or_are_as_given():
    names = [f"n{i}" for i in range(300)]
    errors = {"position_m": "5 cm", "orientation_deg": [4, 1.5, 0]}
    given = {"n0": {"position_m": [1, 2, 3]}}
    poses = list(World(session(names, survey_error=errors, nodes=given)).poses.values())
    assert poses[0].position_m == (1, 2, 3)
    values = np.array([pose.position_m + pose.orientation_deg for pose in poses[1:]])
    spread = np.sqrt(np.mean((values - [0, 0, 7, 0, 0, 0]) ** 2, axis=0))
    np.testing.assert_allclose(spread, [0.05, 0.05, 0.05, 4, 1.5, 0], rtol=0.15)
    assert World(session()).poses["a"] == TruePose((0, 0, 7), (0, 0, 0))


def test_a_node_hears_from_its_true_pose_which_the_truth_records(tmp_path):
    world = World(session(survey_error={"position_m": 2, "orientation_deg": [30, 0, 0]}))
    write_truth(world, tmp_path)
    pose = read_poses(tmp_path)["a"]
    line = np.subtract([100, 0, 7], pose.position_m)
    assert abs(line - [100, 0, 0]).max() > 0.1
    assert world.paths("u", "a", [0.1])[0].delay_s * 299_792_458 == pytest.approx(
        np.linalg.norm(line)
    )
    ports = next(SimulatedRadio(world, "a").blocks()).samples @ [1, 1j]
    yaw = np.radians(pose.orientation_deg[0])
    along_axis = line @ [-np.sin(yaw), np.cos(yaw), 0] / np.linalg.norm(line)
    assert np.angle(np.vdot(ports[:, :-1], ports[:, 1:])) == pytest.approx(
        np.pi * along_axis, abs=0.02
    )


def test_a_beacon_is_surveyed_no_better_than_the_nodes():
    beacon = {"position_m": [9, 4, 2]}
    worlds = (
        World(session(user=beacon, users={}, seed=seed, survey_error={"position_m": 0.1}))
        for seed in range(60)
    )
    places = np.array([world.users["u"].position(np.zeros(1))[0] for world in worlds])
    assert (places - [9, 4, 2]).std() == pytest.approx(0.1, rel=0.2)
