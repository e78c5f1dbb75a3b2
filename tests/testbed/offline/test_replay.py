import contextlib
import gc
import json
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.io

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.evaluation.scoring import score
from pilotfix.files.logs import read_measurements
from pilotfix.session import load_session, parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline.replay import replay
from pilotfix.testbed.offline.simulate import simulate
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio
from tests.support import call_pilotfix, run_pilotfix


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """The lab template in site/, its recording, and that replayed and fused again."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("walk")):
        call_pilotfix("init", "lab", "site")
        call_pilotfix("simulate", "site/session.yaml", "--out", "recording")
        call_pilotfix("replay", "recording/session.yaml", "--out", "result")
        call_pilotfix("fuse", "recording/session.yaml", "result/measurements.csv", "--out", "again")
    return folder


def edited(path, edit):
    content = as_content(load_session(path), path.parent)
    edit(content)
    return parse_session(content, path.parent)


def lab(walk, duration_s):
    return edited(
        walk / "site/session.yaml", lambda c: c["simulation"].update(duration_s=duration_s)
    )


@pytest.fixture(scope="module")
def short(walk):
    simulate(lab(walk, 1.0), walk / "short")
    return walk / "short"


@pytest.fixture
def copy(short, tmp_path):
    return shutil.copytree(short, tmp_path / "copy")


def counts(folder):
    rows = list(read_measurements(folder / "measurements.csv"))
    return [sum(row.node == node for row in rows) for node in ("an0", "an1", "an2")]


def edit_metadata(folder, node, **changes):
    path = folder / f"{node}.sigmf-meta"
    metadata = json.loads(path.read_text())
    metadata["global"] |= {f"core:{key}": value for key, value in changes.items()}
    path.write_text(json.dumps(metadata))


def test_the_labs_recording_replays_to_its_truth(walk):
    session = load_session(walk / "recording/session.yaml")
    figures = score(walk / "result", walk / "recording/truth.csv", session).figures()
    assert figures["coverage"] > 0.95
    assert figures["position_rmse_m"] < 1.0
    assert figures["user_clock_rmse_ns"] < 10
    assert figures["node_clock_rmse_ns"] < 10


@pytest.mark.parametrize("table", ["track.csv", "clocks.csv"])
def test_fuse_on_replays_measurements_gives_the_same_results(walk, table):
    replayed = (walk / "result" / table).read_bytes()
    assert replayed.count(b"\n") > 200
    assert (walk / "again" / table).read_bytes() == replayed


def test_replay_is_deterministic_and_overwrites_only_when_forced(short, tmp_path):
    session, tables = load_session(short / "session.yaml"), ["measurements.csv", "track.csv"]
    replay(session, tmp_path)
    first = [(tmp_path / name).read_bytes() for name in tables]
    assert counts(tmp_path) == [20, 20, 20]
    with pytest.raises(PilotfixError, match="--force"):
        replay(session, tmp_path)
    assert [(tmp_path / name).read_bytes() for name in tables] == first
    replay(session, tmp_path, force=True)
    assert [(tmp_path / name).read_bytes() for name in tables] == first


def test_a_nodes_memory_does_not_grow_with_the_recording(walk):
    session = load_session(walk / "recording/session.yaml")
    radio = open_radio(session, "an0")
    pipeline, held = NodePipeline(session, "an0", radio.info), []
    pipeline.warm_up()
    tracemalloc.start()
    for count, block in enumerate(iter(radio.read, None), 1):
        pipeline.feed(block)
        if count % 100 == 0:
            gc.collect()  # which also empties the interpreter's lists of spare objects
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert count == 400
    assert held[3] < 1.1 * held[1]  # by then the libraries' small caches are nearly full


def test_a_cut_off_file_is_used_as_far_as_it_goes_and_fails_with_one_message(copy):
    data = copy / "an1.sigmf-data"
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2 + 3])
    done = run_pilotfix("replay", copy / "session.yaml", "--out", copy / "out")
    assert done.returncode == 1
    assert "an1.sigmf-data" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    whole, cut, other = counts(copy / "out")
    assert whole == other == 20
    assert 9 <= cut <= 10
    assert (copy / "out/report.html").exists()


def test_nan_samples_cost_only_the_pilot_that_they_are_in(copy):
    samples = np.fromfile(copy / "an2.sigmf-data", "<i2").astype("<f4")
    start = json.loads((copy / "an2.sigmf-meta").read_text())["captures"][6]["core:sample_start"]
    samples[8 * (start + 700) + 1] = np.nan
    samples.tofile(copy / "an2.sigmf-data")
    edit_metadata(copy, "an2", datatype="cf32_le")
    with pytest.raises(PilotfixError, match=r"an2\.sigmf-meta: Samples \d+ to \d+ hold NaN"):
        replay(load_session(copy / "session.yaml"), copy / "out")
    assert counts(copy / "out") == [20, 20, 19]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"num_channels": 2}, "4 ports.* 2 channels"), ({"sample_rate": 30.72e6}, "30.72")],
)
def test_a_recording_that_does_not_fit_the_session_is_refused_before_any_output(
    copy, change, message
):
    edit_metadata(copy, "an1", **change)
    with pytest.raises(PilotfixError, match=message):
        replay(load_session(copy / "session.yaml"), copy / "out")
    assert not (copy / "out").exists()


def test_a_problem_is_the_last_line_and_fails_the_command_only_when_strict(copy):
    samples = np.fromfile(copy / "an2.sigmf-data", "<i2").reshape(-1, 4, 2)
    samples[:, 1] = 0
    samples.tofile(copy / "an2.sigmf-data")
    command = ["replay", copy / "session.yaml", "--out", copy / "out"]
    assert call_pilotfix(*command).splitlines()[-1].startswith("Problem: an2: Port 1")
    (copy / "out/track.csv").unlink()
    with pytest.raises(PilotfixError, match="has 1 problem"):
        call_pilotfix(*command, "--force", "--strict")
    assert (copy / "out/track.csv").exists()


def test_a_wrong_pilot_is_reported_as_none_found(short, tmp_path):
    def reseed(content):
        for name, user in content["users"].items():
            user["pilot"] = user["pilot"] | {"seed": f"not {name}"}

    with pytest.raises(PilotfixError, match="no node found a pilot"):
        replay(edited(short / "session.yaml", reseed), tmp_path)


def save_estimates(session, node, path):
    """The walker's least-squares estimates, as other software might store them."""
    found = []
    radio = open_radio(session, node)
    pipeline = NodePipeline(session, node, radio.info, lambda *pair: found.append(pair))
    for block in iter(radio.read, None):
        assert isinstance(block, Block)
        pipeline.feed(block)
    estimates = [estimate for user, estimate in found if user == "walker"]
    arrays = {
        "channel": 1e-7 * np.array([each.values[:, ::-1] for each in estimates]),
        "subcarriers": estimates[0].subcarriers[::-1],
        "sample_index": [
            round(each.time_ps * radio.info.sample_rate_hz / 1e12) for each in estimates
        ],
        "host_time_s": [each.host_time_ns / 1e9 for each in estimates],
        "user": np.array(["walker"] * len(estimates), object if path.suffix == ".mat" else str),
    }
    scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return arrays


def with_estimates(folder, name):
    radio = {"driver": "estimates", "path": name}
    return edited(folder / "session.yaml", lambda c: c["nodes"]["an1"].update(radio=radio))


@pytest.mark.parametrize("name", ["an1.npz", "an1.mat"])
def test_channel_estimates_give_the_measurements_that_their_samples_do(copy, name):
    session = load_session(copy / "session.yaml")
    save_estimates(session, "an1", copy / name)
    replay(session, copy / "samples")
    replay(with_estimates(copy, name), copy / "estimates")
    expected, found = (
        [
            m
            for m in read_measurements(copy / out / "measurements.csv")
            if (m.node, m.user) == ("an1", "walker")
        ]
        for out in ("samples", "estimates")
    )
    assert len(found) == len(expected) == 10
    for one, other in zip(found, expected, strict=True):
        assert abs(one.time_ps - other.time_ps) <= 3
        assert one.azimuth == pytest.approx(other.azimuth, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.pop("sample_index"), "no sample_index and no time_s"),
        (lambda a: a.update(channel=a["channel"].transpose(0, 2, 1)), "channel has shape"),
        (lambda a: a.update(user=["walkr"] * 10), "Did you mean walker"),
        (lambda a: a.update(subcarriers=a["subcarriers"] * 0.5), "whole numbers"),
        (lambda a: a.update(time_s=np.add(a.pop("sample_index"), 1.8e9)), "too large for a float"),
    ],
)
def test_a_bad_file_of_estimates_is_refused_with_its_cause(copy, change, message):
    arrays = save_estimates(load_session(copy / "session.yaml"), "an1", copy / "an1.npz")
    change(arrays)
    np.savez(copy / "an1.npz", **arrays)
    with pytest.raises(PilotfixError, match=message):
        replay(with_estimates(copy, "an1.npz"), copy / "out")
