"""A host that has learnt four locked clocks from a walk is started again while the user stands."""

import json
import math
import shutil
import time
from contextlib import ExitStack

import numpy as np
import pytest

import pilotfix
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement
from pilotfix.core.status import NodeStatus
from pilotfix.evaluation.result_files import read_session
from pilotfix.network.uplink import Uplink
from pilotfix.testbed.live.host import Host, HostOptions
from tests.network.support import free_ports
from tests.testbed.live.support import PATIENT_S, rows

NODES = {"a": (0, 0, 3), "b": (30, 0, 3), "c": (30, 20, 3), "d": (0, 20, 3), "e": (14, -4, 3)}
OFFSETS_NS = {"a": 0, "b": 700, "c": -300, "d": 1200, "e": 50}
WALK, STAND = range(240), range(250, 270)  # pilots, four a second


def place_m(pilot):
    time_s = min(pilot, WALK.stop) / 4
    return 15 + 10 * math.cos(0.11 * time_s), 10 + 6 * math.sin(0.17 * time_s), 1.2


def session_in(folder, **changes):
    waveform = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": 6e4, "fft_size": 1024}
    ports = dict(zip(("port", "publish_port"), free_ports(2), strict=True))
    content = {
        "waveform": waveform | {"cyclic_prefix": 72, "period_s": 0.25},
        "users": {"u": {"height_m": 1.2, "motion": "pedestrian"}},
        "nodes": {name: {"position_m": at, "array": "array.npz"} for name, at in NODES.items()},
        "network": ports | {"max_wait_s": PATIENT_S},
    }
    (folder / "session.yaml").write_text(json.dumps(content))
    return pilotfix.load_session(folder / "session.yaml", changes)


def hosted(session, out, pilots, restarted=(), force=False):
    """The last fix's error in metres, and the kinds of events. A restart moves a node's clock."""
    rng = np.random.default_rng(pilots.start)
    with (
        Host(session, out, HostOptions(force=force), lambda event: None) as host,
        ExitStack() as stack,
    ):
        for name, own_m in NODES.items():
            start = 1 + (name in restarted)
            stack.callback((uplink := Uplink(session.network, name, start)).close)
            for pilot in pilots:
                delay_s = math.dist(own_m, place_m(pilot)) / SPEED_OF_LIGHT + rng.normal(0, 1e-9)
                toa_ps = round(1e12 * delay_s) + 1000 * (5000 + OFFSETS_NS[name] + 40 * (start - 1))
                host_ns = 10**18 + pilot * 250_000_000
                times = {"time_ps": pilot * 250 * 10**9 + toa_ps, "host_time_ns": host_ns}
                heard = Measurement(
                    node=name, user="u", toa_ps=toa_ps, sigma_toa_s=1e-9, epoch=start, **times
                )
                while not uplink.send(heard, host_ns):
                    time.sleep(0.01)
            uplink.send(NodeStatus(node=name, state="stopped"))
        end, count = time.monotonic() + PATIENT_S, len(pilots) * len(NODES)
        host.serve(lambda: host.summary.measurements.total() == count or time.monotonic() > end)
    error_m = math.dist(host.summary.last_fixes["u"].position_m, place_m(pilots[-1]))
    return error_m, set(host.summary.events)


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walked")
    assert hosted(session_in(folder), folder / "out", WALK)[0] < 1
    return folder


@pytest.fixture
def folder(walked, tmp_path):
    return shutil.copytree(walked, tmp_path / "copy")


def test_in_the_same_folder_it_goes_on_from_what_it_learnt_and_keeps_the_earlier_results(folder):
    track = (folder / "out/track.csv").read_bytes()
    for _ in range(2):
        error_m, events = hosted(session_in(folder), folder / "out", STAND)
        assert error_m < 1 and "resumed" in events
    assert (folder / "out/earlier/001/track.csv").read_bytes() == track
    assert len(rows(folder / "out/earlier/002/measurements.csv")) == len(STAND) * len(NODES)
    array = read_session(folder / "out/earlier/001").nodes["a"].array
    assert array.resolve() == (folder / "array.npz").resolve()


@pytest.mark.parametrize(("out", "force"), [("next", False), ("out", True)])
def test_another_folder_or_force_uses_it_only_if_a_node_has_run_on(folder, tmp_path, out, force):
    other = shutil.copytree(folder, tmp_path / "other")
    assert hosted(session_in(folder), folder / out, STAND, force=force)[0] < 1
    error_m, events = hosted(session_in(other), other / out, STAND, NODES, force)
    assert error_m > 2 and "resumed" not in events


@pytest.mark.parametrize("node", ["c", "a"], ids=["a node", "the reference"])
def test_the_offset_of_a_node_with_a_new_epoch_is_not_used(folder, node):
    _, events = hosted(session_in(folder), folder / "out", STAND, restarted=[node])
    last = rows(folder / "out/track.csv")[-1]
    error_m = np.subtract([float(last["x_m"]), float(last["y_m"])], place_m(STAND[-1])[:2])
    assert "resumed" in events
    assert (abs(error_m) < 4 * np.array([last["sigma_x_m"], last["sigma_y_m"]], float)).all()
    assert node == "a" or np.hypot(*error_m) < 1.5  # the other four place the user


@pytest.mark.parametrize(
    ("changes", "damage", "reason"),
    [
        ({"nodes.b.position_m": [30, 1, 3]}, lambda text: text, "the session has changed"),
        ({}, lambda text: text[:-20], "damaged"),
        ({}, lambda text: '{"format": 2}', "later version"),
    ],
)
def test_a_file_that_does_not_fit_is_named_and_not_used(folder, changes, damage, reason):
    path = folder / "out/learnt.json"
    path.write_text(damage(path.read_text()))
    assert "resumed" not in hosted(session_in(folder, **changes), folder / "out", STAND)[1]
    (told,) = (row for row in rows(folder / "out/events.csv") if row["kind"] == "not-resumed")
    assert reason in told["text"]


def test_recordings_that_are_played_anew_start_afresh(tmp_path):
    played = {f"nodes.{name}.radio": {"driver": "sigmf", "path": "none"} for name in NODES}
    session, out = session_in(tmp_path, **played), tmp_path / "out"
    told = [hosted(session, out, STAND, restarted)[1] for restarted in ((), (), ["b"])]
    assert ["resumed" in events for events in told] == [False, True, False]
