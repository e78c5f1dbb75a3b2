"""Every offline command, interrupted at random moments and short of room at random sizes."""

import json
import subprocess
import sys

import pytest

import pilotfix
from pilotfix.network.keys import key_pair, node_key
from pilotfix.testbed.live.folder import claim_node_files
from pilotfix.testbed.offline import demo
from tests.support import call_pilotfix
from tests.testbed.offline import disturbed


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    command = [sys.executable, disturbed.__file__, tmp_path_factory.mktemp("disturbed"), "0", "2"]
    return [json.loads(line) for line in subprocess.check_output(command).splitlines()]


def test_an_interrupt_leaves_the_earlier_files_or_all_the_new_ones(trials):
    interrupted = [each for each in trials if "interrupt_after_s" in each]
    assert {each["command"] for each in interrupted} == set(disturbed.COMMANDS)
    for each in interrupted:
        assert each["status"] in (0, 130, -2) and "Traceback" not in each["said"], each
        assert each["kept"] in ((0, 1) if each["status"] else (0,)) and not each["lost"], each
    assert sum(each["status"] == 130 and each["kept"] == 1 for each in interrupted) >= 10


def test_a_failed_write_names_the_file_and_the_cure_and_leaves_the_earlier_files(trials):
    failed = [each for each in trials if "most_bytes" in each]
    assert {each["command"] for each in failed} == set(disturbed.COMMANDS)
    for each in failed:
        error = each["said"].splitlines()[-1]
        assert error.startswith(f"error: {each['command']}/") and "ulimit" in error, each
        assert "Traceback" not in each["said"] and "unfinished" not in error, each
        assert (each["status"], each["kept"], each["lost"]) == (1, 1, []), each


def test_the_next_run_takes_over_what_was_left(trials):
    again = [(each["status"], each["left"]) for each in trials if "left" in each]
    assert again == [(0, [])] * len(disturbed.COMMANDS)


def test_an_interrupted_demo_leaves_the_earlier_one(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(demo, "_compile", interrupt)  # the session and the truth are written
    earlier = [tmp_path / name for name in ("session.yaml", "array.npz", "truth.csv")]
    for path in earlier:
        path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), demo.prepared_demo("indoor", tmp_path, force=True):
        pass
    assert [path.read_text() for path in earlier] == ["earlier"] * 3


def test_any_name_that_a_session_allows_can_be_part_of_every_files_name(tmp_path):
    longest, other = "𠀀" * 64, "𠀀" * 63 + "x"  # four bytes a letter
    path = tmp_path / "session.yaml"
    text = disturbed.SESSION.replace("  a:", f"  {longest}:").replace("  b:", "  'an:1.xlsx#2':")
    text = text.replace("{u:", f"{{{other}:").replace("array: {shape: line}", "ARRAYS")
    arrays = "array: {shape: line}\n  nodes: {'an:1.xlsx#2': {array: {shape: line, seed: 5}}}"
    path.write_text(text.replace("ARRAYS", arrays), encoding="utf-8")
    recorded = pilotfix.simulate(pilotfix.load_session(path), tmp_path / "rec") / "session.yaml"
    result = pilotfix.replay(pilotfix.load_session(recorded), tmp_path / "result")
    call_pilotfix("refine", recorded, result / "measurements.csv", "--out", tmp_path / "refined")
    call_pilotfix("export", result, "--out", tmp_path / "export")
    call_pilotfix("keys", path, "--out", tmp_path / "keys")
    assert set(pilotfix.read_results(result)["measurements"]["node"]) == {longest, "an:1.xlsx#2"}
    assert len({key_pair(tmp_path / "keys", node_key(n)) for n in (longest, "an:1.xlsx#2")}) == 2
    logs = {claim_node_files(tmp_path, name).measurements for name in (longest, other)}
    assert [log.name[-8:] for log in logs] == ["-001.csv"] * 2
    assert not [file for file in tmp_path.rglob("*") if ":" in file.name]
