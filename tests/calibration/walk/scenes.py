"""Walks in the simulator: the `walk` template, with other nodes, arrays, clocks and routes."""

from pathlib import Path

import numpy as np
import yaml

import pilotfix.testbed.templates
from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.walk.patterns import modelled_directions
from pilotfix.core.geometry import array_to_world, direction_angles
from pilotfix.session import load_session
from pilotfix.sim.hardware.equipment import build_array
from pilotfix.sim.world.world import World
from pilotfix.testbed.offline.simulate import fitted_array

TEMPLATE = Path(pilotfix.testbed.templates.__file__).with_name("walk.yaml")
MORE_NODES = {
    "an4": {"position_m": [5.2, -0.3, 2.5], "orientation_deg": [85, 0, 2]},
    "an5": {"position_m": [6.1, 7.1, 2.0], "orientation_deg": [-97, -2, 0]},
}
ROUTE, ARRAY = "simulation.users.walker.route.", "simulation.array."
BEACON = {
    "users.post": {
        "pilot": {"kind": "contiguous", "count": 150},
        "motion": "static",
        "height_m": 1.6,
    },
    "simulation.users.post": {
        "power_dbm": -20,
        "route": {"waypoints_m": [[5.0, 3.1]]},
        "clock": {"offset_s": 0.008, "skew_ppm": -2, "skew_walk_ppm": 0.002},
    },
}
# The number of nodes, and the changes to the template.
SCENES = {
    "four nodes": (4, {}),
    "three nodes": (3, {}),
    "six nodes": (6, {}),
    "displaced": (4, {ARRAY + "displacement_wavelengths": 0.05}),
    "rings": (4, {ARRAY + "shape": "circle", ARRAY + "spacing_wavelengths": 0.42}),
    "panels": (4, {ARRAY + "shape": "planar", ARRAY + "columns": 2}),
    "10 Hz": (4, {"waveform.period_s": 0.1}),
    "free-running": (4, {"fusion.clocks": "free-running", **BEACON}),
    "straight": (
        4,
        {
            ROUTE + "waypoints_m": [[1.5, 3], [9.5, 3.6]],
            ROUTE + "loop": False,
            "simulation.duration_s": 8,
        },
    ),
    "corner": (
        4,
        {
            ROUTE + "waypoints_m": [[1, 1], [2.6, 1], [2.6, 2.3], [1, 2.3]],
            "simulation.duration_s": 7,
        },
    ),
    "two steps": (4, {"simulation.duration_s": 1.5}),
}


def scene(folder, name, seed=0, **more):
    """The session, with its array file in the folder."""
    count, changes = SCENES[name]
    content = yaml.safe_load(TEMPLATE.read_text("utf-8"))
    true = content["simulation"]["nodes"] = dict(
        [*(content["simulation"]["nodes"] | MORE_NODES).items()][:count]
    )
    heights = np.random.default_rng(seed).normal(
        [each["position_m"][2] for each in true.values()], 0.03
    )
    node = {"array": str(folder / "array.npz"), "radio": {"driver": "sim"}}
    content["nodes"] = {
        name: {"height_m": z, **node} for name, z in zip(true, heights, strict=True)
    }
    session = load_session(
        content, {"simulation.seed": seed, ARRAY + "seed": seed, **changes, **more}
    )
    save_array(fitted_array(session.simulation.array, 3.5e9), folder / "array.npz")
    return session


def node_errors(session, survey):
    """Each node's error in metres, and each free coordinate's over its sigma."""
    true_m = np.array([pose.position_m[:2] for pose in World(session).poses.values()])
    error_m, sigma_m = survey.layout.poses[:, :2] - true_m, survey.sigma.poses[:, :2]
    return np.hypot(*error_m.T), (error_m / sigma_m)[sigma_m > 1e-3]


def pattern_errors(session, survey, node):
    """At each point of the walk: the share of the true response that is missed, and the claim."""
    world, name, learnt = World(session), list(session.nodes)[node], survey.arrays[node]
    points, pose, found = (
        survey.rows.of_user["walker"],
        world.poses[name],
        survey.layout.poses[node],
    )
    true_m = world.users["walker"].position(survey.rows.time_s[points])
    truly = direction_angles((true_m - pose.position_m) @ array_to_world(pose.orientation_deg))
    true = build_array(world.array(name)).response(*truly)[..., 0]
    track_m = np.column_stack([survey.layout.points_m, survey.rows.height_m])[points]
    offsets_m = (track_m - found[:3]) @ array_to_world(np.degrees(found[3:]))
    angles = direction_angles(modelled_directions(learnt, offsets_m))
    return missed(true, learnt.response(*angles)[..., 0]), learnt.error_at(*angles)


def missed(true, model):
    """The RMS share of each response (n, ports) that no multiple of the model explains."""
    match = (
        abs(np.vecdot(true, model)) ** 2 / (np.vecdot(true, true) * np.vecdot(model, model)).real
    )
    return np.sqrt(np.maximum(1 - match, 0))
