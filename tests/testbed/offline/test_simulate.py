import re
from pathlib import Path

import numpy as np
import pytest
import sigmf

import pilotfix
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.scoring import score
from pilotfix.evaluation.summary import amount
from pilotfix.session import load_session, parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline import demo
from pilotfix.testbed.offline.bundle import write_session
from pilotfix.testbed.offline.simulate import init, simulate
from pilotfix.testbed.templates import copy_template, descriptions
from tests.support import call_pilotfix, read_page, run_guide, run_pilotfix


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    """A folder in which the guide's files have been written and its commands run."""
    folder, text = tmp_path_factory.mktemp("guide"), read_page("simulation.md")
    for name, content in re.findall(r"```yaml\n# (\S+)\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(content)
    run_guide("simulation.md", folder)
    return folder


def yard(guide, **simulation):
    content = as_content(load_session(guide / "yard.yaml"), guide)
    content["simulation"] |= simulation
    return parse_session(content, guide)


def test_a_recording_is_valid_sigmf_with_a_capture_for_each_pilot(guide):
    recording = sigmf.fromfile(guide / "yard/gate.sigmf-meta")
    recording.validate()
    assert recording.get_global_field("core:num_channels") == 4
    assert len(recording.get_captures()) == 60
    assert len((guide / "yard/truth.csv").read_text().splitlines()) == 1 + 60


def test_saved_paths_give_the_same_samples_without_the_scene(guide, tmp_path):
    simulate(yard(guide, scene="free-space", tracing={"saved_paths": "yard/paths.npz"}), tmp_path)
    data = "shed.sigmf-data"
    assert (tmp_path / data).read_bytes() == (guide / "yard" / data).read_bytes()


def test_an_unbroken_recording_and_a_node_out_of_reach(guide, tmp_path):
    session = yard(guide, duration_s=0.1, tracing={"reach_m": 15})
    assert simulate(session, tmp_path / "gated").silent_nodes == ["shed", "mast"]
    simulate(session, tmp_path / "whole", unbroken=True)
    recording = sigmf.fromfile(tmp_path / "whole/gate.sigmf-meta", skip_checksum=True)
    assert len(recording.get_captures()) == 1
    assert recording.sample_count == pytest.approx(0.15 * 30.72e6, rel=0.01)


def test_a_recording_that_cannot_fit_is_refused_at_once(guide, tmp_path):
    with pytest.raises(PilotfixError, match="GB is free"):
        simulate(yard(guide, duration_s=1e7), tmp_path, unbroken=True)


def test_nothing_is_overwritten_unasked(guide, tmp_path):
    with pytest.raises(PilotfixError, match="earlier results"):
        simulate(yard(guide), guide / "yard")
    with pytest.raises(PilotfixError, match="holds the session file"):
        simulate(init("lab", tmp_path), tmp_path, force=True)
    with pytest.raises(PilotfixError, match="earlier results"):
        init("madrid", tmp_path)


@pytest.mark.parametrize("name", descriptions())
def test_every_template_is_a_valid_session(name, tmp_path):
    assert load_session(copy_template(name, tmp_path)).nodes


def test_an_unknown_template_gets_a_suggestion(tmp_path):
    done = run_pilotfix("init", "madird", tmp_path / "new")
    assert done.returncode == 1
    assert "Did you mean madrid?" in done.stderr
    assert not (tmp_path / "new").exists()


def test_a_written_session_takes_along_files_of_the_same_name(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "array.npz").write_text(name)
    nodes = {name: {"position_m": [0, 0, 1], "array": f"{name}/array.npz"} for name in "ab"}
    session = parse_session({"users": {"u": {}}, "nodes": nodes}, tmp_path)
    write_session(session, tmp_path / "out", {"a": {"driver": "sim"}})
    moved = load_session((tmp_path / "out").rename(tmp_path / "a" / "moved") / "session.yaml")
    assert [node.array.read_text() for node in moved.nodes.values()] == ["a", "b"]
    assert moved.nodes["a"].radio.driver == "sim"


def test_the_demo_tracks_the_drive_and_says_so_truly(tmp_path, monkeypatch):
    done = run_pilotfix("demo", cwd=tmp_path, timeout=900)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "pilotfix-demo"
    figures = score(out, out / "truth.csv", load_session(out / "session.yaml")).figures()
    assert f"{figures['position_rmse_m']:.3f} m" in done.stdout
    assert figures["position_rmse_m"] < 0.1
    assert figures["node_clock_rmse_ns"] < 0.8
    assert ",problem" not in (out / "events.csv").read_text()  # an3 begins in a shadow
    assert (out / "report.html").exists()
    monkeypatch.chdir(tmp_path)
    assert demo.free_folder() == Path("pilotfix-demo-2")


def test_the_indoor_demo_refines_one_log_without_and_with_carrier_phase(tmp_path, monkeypatch):
    def shortened(template, out, force):
        return load_session(init(template, out, force).path, {"simulation.duration_s": 3.5})

    monkeypatch.setattr(demo, "init", shortened)
    monkeypatch.setattr(demo, "_compile", lambda session, path: None)
    printed = call_pilotfix("demo", "indoor", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "surveyed to 5 mm" in printed and "surveyed to 5 mm" in page
    for name, folder in ("Angles and ToAs", "angles-and-toas"), ("Carrier phase", "carrier-phase"):
        phases = pilotfix.read_results(tmp_path / folder)["residuals"]["phase_deg"]
        assert np.isfinite(phases).any() == (name == "Carrier phase")
        for stage, track in ("online", "online-track.csv"), ("refined", "track.csv"):
            figures = pilotfix.score(tmp_path / folder / track, tmp_path / "truth.csv")
            error_m = figures["position_rmse_m"]
            assert re.search(f"{name}, {stage} +{error_m:.3f} m", printed)
            assert f"<b>{amount(error_m, 'm')}</b><span>{name}, {stage}" in page
