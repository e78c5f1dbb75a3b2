"""Every column that the fusion fills, read back from its files and set against the truth."""

import numpy as np
import pytest

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Fix, Pose, Residual
from pilotfix.files.columns import read_log
from pilotfix.files.logs import CLOCKS, NODES, RESIDUALS, TRACK, LogWriter
from tests.fusion.scenario import Scenario, assert_honest, fused, make_session, rms

# Two nodes in one corner make an ellipse that leans, and a third is blocked half way.
PLACES = {"a": (-21, -13, 7), "b": (-12, -22, 5), "c": (-19, -20, 9)}
SURVEY = {"sigma_position_m": [0.02, 0.05, 0.09], "sigma_orientation_deg": [0.4, 0.2, 0.1]}
VELOCITY = np.array([1.1, -0.6, 0.25])
LOGS = {Fix: TRACK, ClockOffset: CLOCKS, Pose: NODES, Residual: RESIDUALS}


def route(t):
    return [-4, 1, 1] + VELOCITY * t


def path(t, user, node, position):
    return position + np.array([9, -7, 0]) * (node == "c" and t > 5)


@pytest.fixture(scope="module", params=["fuse", "refine"])
def runs(request, tmp_path_factory):
    """For each seed, the scenario and its tables by record, with `time_s` made true time."""
    users = {"rover": {"motion": "pedestrian"}}
    session, runs = make_session(PLACES, users, survey=SURVEY, clocks="free-running"), []
    for seed in range(12):
        scenario, tables = Scenario(session, {"rover": route}, 8, seed, path=path), {}
        outputs, folder = getattr(scenario, request.param)().outputs, tmp_path_factory.mktemp("run")
        for kind, log in LOGS.items():
            with LogWriter(folder / log.name, log) as writer:
                for record in outputs:
                    if isinstance(record, kind):
                        writer.write(record)
            table = read_log(folder / log.name, log)
            if kind is not Pose:
                table["time_s"] = [scenario.true_s(round(t * 1e12)) for t in table["time_s"]]
                table = table[table["time_s"] > 2]
            tables[kind] = table
        runs.append((scenario, tables))
    return runs


def columns(table, form, names="xyz"):
    return np.column_stack([table[form.format(name)] for name in names])


def offsets_ns(scenario, name, table):
    clock, reference = scenario.clocks[name], scenario.reference
    return np.array([clock.offset_ps(t) - reference.offset_ps(t) for t in table["time_s"]]) / 1e3


def test_positions_their_sigmas_and_their_correlation(runs):
    track = np.concatenate([tables[Fix] for _, tables in runs])
    errors = columns(track, "{}_m") - [route(t) for t in track["time_s"]]
    sigmas, leaning = columns(track, "sigma_{}_m"), track["correlation_xy"]
    for axis in range(3):
        assert_honest(errors[:, axis], sigmas[:, axis])
    x, y, _ = (errors / sigmas).T
    assert np.median(leaning) > 0.6
    assert_honest(y - leaning * x, np.sqrt(1 - leaning**2))


def test_each_sigma_belongs_to_its_own_axis():
    """From two nodes far to the west, the place is vague along x alone."""
    session = make_session({"a": (-60, -6, 5), "b": (-60, 7, 5)})
    results = fused(session, seeds=6, sigmas=(0.5, None, None))
    errors, sigmas = np.concatenate([result.positions() for result in results], axis=1)
    assert np.median(sigmas[:, 0] / sigmas[:, 1]) > 3
    for axis in range(2):
        assert_honest(errors[:, axis], sigmas[:, axis])


def test_velocities_and_the_count_of_nodes(runs):
    track = np.concatenate([tables[Fix] for _, tables in runs])
    assert columns(track, "v{}_m_s").mean(axis=0) == pytest.approx(VELOCITY, abs=0.1)
    assert np.mean(track["nodes"] == np.where(track["time_s"] > 5, 2, 3)) > 0.97


def test_the_clocks_of_users_and_nodes(runs):
    user, node, skews = [], [], []
    for scenario, tables in runs:
        track, rows = tables[Fix], tables[ClockOffset][tables[ClockOffset]["node"] == "b"]
        late_ns = track["clock_offset_ns"] - offsets_ns(scenario, "rover", track)
        user.append([(late_ns + 5e7) % 1e8 - 5e7, track["sigma_clock_ns"]])
        node.append([rows["offset_ns"] - offsets_ns(scenario, "b", rows), rows["sigma_ns"]])
        true = scenario.clocks["b"].skew(rows["time_s"]) - scenario.reference.skew(rows["time_s"])
        skews += list(rows["skew_ppm"] - 1e6 * true)
    assert_honest(*np.hstack(user))
    assert_honest(*np.hstack(node))
    assert rms(skews) < 0.005  # of about 4 ppm


def test_the_nodes_poses(runs):
    names = "x_m", "y_m", "z_m", "yaw_deg", "pitch_deg", "roll_deg"
    poses = np.concatenate([tables[Pose][-3:] for _, tables in runs])
    true = np.concatenate([list(scenario.poses.values()) for scenario, _ in runs])
    errors, sigmas = columns(poses, "{}", names) - true, columns(poses, "sigma_{}", names)
    assert_honest(errors, sigmas)
    share = sigmas / np.ravel(list(SURVEY.values()))
    assert share.min() > 0.5 and share.max() <= 1  # this walk says little of the survey


def test_a_blocked_links_residuals_are_its_detour(runs):
    rows = np.concatenate([tables[Residual] for _, tables in runs])
    blocked = (rows["node"] == "c") & (rows["time_s"] > 5)
    assert np.mean(abs(rows["direct_probability"] - ~blocked)) < 0.02

    def seen(place):
        x, y, z = place - PLACES["c"]
        angles = np.degrees([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        return *angles, np.linalg.norm([x, y, z]) / SPEED_OF_LIGHT * 1e9

    rows = rows[blocked & (rows["time_s"] < 5.5)]
    direct = np.array([seen(route(t)) for t in rows["time_s"]])
    detour = np.array([seen(path(t, "rover", "c", route(t))) for t in rows["time_s"]]) - direct
    misses = columns(rows, "{}", ["azimuth_deg", "coelevation_deg", "toa_ns"])
    assert np.median(misses - detour, axis=0) == pytest.approx([0, 0, 0], abs=0.7)
    assert np.all(abs(detour.mean(axis=0)) > 1)
    assert np.median(rows["bearing_deg"] - direct[:, 0]) == pytest.approx(0, abs=0.7)
