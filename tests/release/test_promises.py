"""Programs written against a release keep working, and the files that it wrote keep opening.

Each folder here was made by write.py, with the release of that name.
"""

import csv
import json
import shutil
from dataclasses import asdict
from pathlib import Path

import msgspec
import numpy as np
import pytest

import pilotfix
from pilotfix.network import messages
from tests.release.write import DIRECTION, interface
from tests.support import call_pilotfix

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = "POSITIONAL_OR_KEYWORD"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """The working folder is a copy of the release's files."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "kept"))
    return json.loads(Path("values.json").read_text())


@pytest.fixture
def then_and_now(release):
    now = interface(pilotfix.load_session("site.yaml"))
    return json.loads(Path("interface.json").read_text()), now


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def walker(fixes):
    """Time, x and y, shape (fixes, 3)."""
    chosen = [fix for fix in fixes if fix["user"] == "walker"]
    return np.array([[fix["time_s"], fix["x_m"], fix["y_m"]] for fix in chosen], float)


def assert_same_walk(folder):
    """In free space any sound method agrees with the release's to a decimetre."""
    then, now = walker(rows("result/track.csv")), walker(rows(f"{folder}/track.csv"))
    np.testing.assert_allclose(now[:, 0], then[:, 0], atol=1e-6)
    np.testing.assert_allclose(now[:, 1:], then[:, 1:], atol=0.1)


def test_there_is_a_release():
    assert RELEASES


def test_every_command_line_is_still_taken(then_and_now):
    then, now = (each["commands"] for each in then_and_now)
    for name, command in then.items():
        (least, most), flags = now[name]["arguments"], now[name]["flags"]
        assert least <= command["arguments"][0] and most >= command["arguments"][1], name
        assert command["flags"].keys() <= flags.keys(), name
        assert all(command["flags"].get(flag) for flag in flags if flags[flag]), name


def test_every_call_is_still_taken_with_the_same_defaults(then_and_now):
    then, now = (each["signatures"] for each in then_and_now)
    for name, old in then.items():
        positional = [each for each in old if each[1] == POSITIONAL]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in old), name
        assert all(each in old or each[2] is not None for each in now[name]), name


def test_every_session_key_and_choice_is_still_known(then_and_now):
    then, now = then_and_now
    assert set(then["session"]) - set(now["session"]) == set()
    templates = [pilotfix.load_session(path) for path in Path("templates").glob("*.yaml")]
    assert len(templates) >= 5


def test_an_array_file_gives_the_same_response(release):
    response = pilotfix.load_array("recording/array.npz").response(*DIRECTION)
    np.testing.assert_allclose([response.real, response.imag], release["response"], atol=1e-12)


def test_a_recording_replays_with_its_receiver_file_and_the_logs_keep_their_columns(release):
    changes = {"nodes.an0.calibration.file": "../receiver.npz"}
    pilotfix.replay(pilotfix.load_session("recording/session.yaml", changes), "again")
    assert_same_walk("again")
    for log in Path("result").glob("*.csv"):
        header = log.read_text().partition("\n")[0]
        assert Path("again", log.name).read_text().startswith(header), log.name
    keys = [json.loads(Path(f, "provenance.json").read_text()).keys() for f in ("result", "again")]
    assert keys[0] <= keys[1]


def test_saved_paths_give_the_same_walk(release):
    changes = {"simulation.tracing.saved_paths": "recording/paths.npz"}
    recording = pilotfix.simulate(pilotfix.load_session("site.yaml", changes), "simulated")
    pilotfix.replay(pilotfix.load_session(recording / "session.yaml"), "again")
    assert_same_walk("again")


def test_a_log_reads_and_fuses_as_it_did(release):
    measurements = pilotfix.read_measurements("result/measurements.csv")
    assert holds(json.loads(json.dumps(asdict(measurements[0]))), release["measurement"])
    records = pilotfix.fuse(pilotfix.load_session("recording/session.yaml"), measurements)
    kinds = set(map(type, records))
    assert kinds - {pilotfix.Event} == {pilotfix.Fix, pilotfix.ClockOffset}
    call_pilotfix("fuse", "recording/session.yaml", "result/measurements.csv", "--out", "again")
    assert_same_walk("again")
    offsets_ns = [float(rows(f"{f}/clocks.csv")[-1]["offset_ns"]) for f in ("result", "again")]
    assert offsets_ns[1] == pytest.approx(offsets_ns[0], abs=0.5)


def test_a_result_folder_is_read_and_scored(release):
    track = pilotfix.read_results("result")["track"]
    np.testing.assert_array_equal(walker(track), walker(rows("result/track.csv")))
    assert pilotfix.score("result", "recording/truth.csv", settle_s=0.3)["position_rmse_m"] < 0.1


def holds(new, old):
    """Whether a message has all that the old one had, at any depth."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_a_nodes_messages_are_understood_and_sent_alike(release):
    paths = list(Path("messages").glob("sent-*"))
    for path in paths:
        again = messages.encode(messages.decode(path.read_bytes()))
        assert holds(*map(msgspec.msgpack.decode, (again, path.read_bytes()))), path.name
    assert len(paths) == 3


@pytest.mark.parametrize("topic", ["fix", "clock", "event", "status"])
def test_subscribers_get_every_field_that_they_got(release, topic):
    old = msgspec.msgpack.decode(Path(f"messages/published-{topic}.msgpack").read_bytes())
    kind = next(kind for kind, name in messages.KINDS.items() if name == topic)
    new_topic, body = messages.encode_published(msgspec.convert(old, kind, strict=False), 2)
    assert new_topic.decode() == topic
    assert holds(msgspec.msgpack.decode(body), old)
