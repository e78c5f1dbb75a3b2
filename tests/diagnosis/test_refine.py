"""`pilotfix refine` as a user meets it, on sound and on spoilt set-ups."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pilotfix
from pilotfix.calibration.receiver.response import load_response
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Fix
from pilotfix.diagnosis import review
from pilotfix.diagnosis.fitting import sampling
from pilotfix.session import load_session, save_session
from pilotfix.testbed import results
from pilotfix.testbed.offline.refine import refine
from pilotfix.testbed.pipeline import NodePipeline
from tests.diagnosis.support import BLOCKS, POSES, merged, problems, spoilt
from tests.files.test_logs import written
from tests.support import call_pilotfix, run_pilotfix

RELEASED = Path(__file__).parents[1] / "release/0.1.0"
PHASES_DEG = [0, 55, -140, 100]


def laid_out(folder, session, by_node):
    """The command's arguments."""
    folder.mkdir(exist_ok=True)
    save_session(session, folder / "session.yaml")
    log = written(folder / "log.csv", merged(by_node, session))
    return "refine", folder / "session.yaml", log, "--out", folder / "refined"


def refined(folder, session, by_node, report=False):
    """What was printed, the result's tables and the corrected session. A report takes long."""
    with pytest.MonkeyPatch.context() as patch:
        if not report:
            patch.setattr(results, "write_report", lambda *_: None)
        said = call_pilotfix(*laid_out(folder, session, by_node))
    out = folder / "refined"
    return said, pilotfix.read_results(out), load_session(out / "session.yaml")


def walk(tables):
    """Places and sigmas, each (fixes, 2)."""
    rows = tables["track"][tables["track"]["user"] == "walker"]
    return np.c_[rows["x_m"], rows["y_m"]], np.c_[rows["sigma_x_m"], rows["sigma_y_m"]]


def off_route_m(places):
    """The walker's first leg runs from (−4, −3) to (3, −1). Its corner is rounded."""
    return np.sqrt(np.mean(((places[:40] - [-4, -3]) @ [-2, 7] / np.hypot(2, 7)) ** 2))


@pytest.fixture(scope="module")
def sound(yard, heard, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return folder, *refined(folder, yard.session(), heard, report=True)


def test_a_sound_log_gives_a_whole_folder_and_no_problem(sound):
    folder, said, tables, corrected = sound
    assert "Problem" not in said and "widened" not in tables["events"]["kind"]
    places, sigmas = walk(tables)
    assert len(places) == BLOCKS / 2 and off_route_m(places) < 0.1 and sigmas.max() < 0.3
    assert list(tables["nodes"]["node"]) == list(POSES) and len(tables["clocks"])
    for name in ("report.html", "online-track.csv", "receiver-an0.npz"):
        assert (folder / "refined" / name).stat().st_size
    assert not any(node.calibration for node in corrected.nodes.values())


@pytest.mark.parametrize(("off_deg", "sigma_deg"), [(4, 5), (25, 1)])
def test_the_corrected_session_has_the_yaw_and_fits_the_folders_log(
    yard, heard, tmp_path, off_deg, sigma_deg
):
    changes = {
        "nodes.an1.orientation_deg": [161 + off_deg, 0, 0],
        "nodes.an1.sigma_orientation_deg": sigma_deg,
    }
    said, _, corrected = refined(tmp_path, yard.session(changes), heard)
    assert ("Problem: an1" in said) == (off_deg > sigma_deg)
    assert corrected.nodes["an1"].orientation_deg[0] == pytest.approx(161, abs=0.7)
    out = tmp_path / "refined"
    call_pilotfix(
        "fuse", out / "session.yaml", out / "measurements.csv", "--out", out / "again", "--strict"
    )
    assert off_route_m(walk(pilotfix.read_results(out / "again"))[0]) < 0.2


def test_a_wrong_convention_in_the_survey_is_named_and_put_right(yard, heard, tmp_path):
    mirrored = {f"nodes.{n}.position_m": [y, x, z] for n, ([x, y, z], _) in POSES.items()}
    session = yard.session(mirrored | {"users.beacon.position_m": [7, -6, 2]})
    said, tables, corrected = refined(tmp_path, session, heard)
    assert "Problem: session: The survey has x and y exchanged" in said
    assert off_route_m(walk(tables)[0]) < 0.1 and walk(tables)[1].max() < 0.3
    assert corrected.nodes["an2"].position_m == pytest.approx([2, 16, 4], abs=0.1)
    assert corrected.users["beacon"].position_m == (-6, 7, 2)


def test_under_another_mistake_sigmas_hold_the_error_and_the_survey_stays(
    yard, heard, sound, tmp_path
):
    others = {"an0": "an2", "an1": "an1", "an2": "an0"}
    exchanged = {node: [replace(m, node=node) for m in heard[others[node]]] for node in POSES}
    said, tables, corrected = refined(tmp_path, yard.session(), exchanged, report=True)
    assert "Exchange nodes.an0.radio" in said and "keeps the survey" in said
    (places, sigmas), (true, _) = walk(tables), walk(sound[2])
    assert abs(places - true).max() > 3 and (abs(places - true) < 3 * sigmas).all()
    nodes, true_deg = tables["nodes"], [yaw for _, yaw in POSES.values()]
    assert (abs(nodes["yaw_deg"] - true_deg) < 3 * nodes["sigma_yaw_deg"]).all()
    assert {
        n: (list(e.position_m), e.orientation_deg[0]) for n, e in corrected.nodes.items()
    } == POSES


def test_an_array_that_was_knocked_late_in_the_log_is_found(yard, heard, monkeypatch):
    """As in a long log, too few of the whole log's places come after the knock."""
    monkeypatch.setattr(review, "WINDOW_S", 4.0)
    monkeypatch.setattr(sampling, "MOST_PLACES", 8)
    whole = {node: yard.measure(node)[0] for node in ("an0", "an1")}
    whole["an1"][165:] = [replace(m, array_azimuth=m.array_azimuth + 1) for m in whole["an1"][165:]]
    session = yard.session({"nodes": {name: yard.content["nodes"][name] for name in whole}})
    pilots = review.paired(session, merged(whole, session), [])
    watch, events = review.inquire(session, pilots, lambda node: None)
    assert watch.doubted and "begins 8 s into the log" in problems(events)[-1].text


def test_each_fix_is_paired_with_its_pilot_though_one_pilot_gives_none(yard, heard):
    session, lone = yard.session(), {node: list(each) for node, each in heard.items()}
    del lone["an1"][40], lone["an2"][40]
    lone["an0"][40] = replace(lone["an0"][40], time_ps=lone["an0"][40].time_ps + 10**12)
    log = merged(lone, session)
    fixes = [each for each in pilotfix.refine(session, log) if isinstance(each, Fix)]
    pilots = review.paired(session, log, fixes)
    assert sum(fix is None for _, fix in pilots) == 1
    assert max(abs(fix.time_ps - each[0].time_ps) for each, fix in pilots if fix) < 10**6


def turned(signal, _):
    return signal * np.exp(1j * np.radians(PHASES_DEG))


def bearing_errors_deg(yard, heard, session, node, spoil):
    """Of the walker, when the spoilt samples are measured again with this session."""
    info, blocks = yard.recording(node)
    pipeline = NodePipeline(session, node, info)
    seen = [each for block in blocks[:60] for each in pipeline.feed(spoilt(block, spoil))]
    again = [each.measurement for each in seen if hasattr(each, "measurement")]
    true = {m.host_time_ns: m.azimuth for m in heard[node] if m.user == "walker"}
    errors = [m.azimuth - true[m.host_time_ns] for m in again if m.host_time_ns in true]
    return abs(np.angle(np.exp(1j * np.array(errors)), deg=True))


def test_the_walk_calibrates_a_receiver_and_only_once(yard, heard, tmp_path):
    log = heard | {"an2": yard.measure("an2", turned, None, BLOCKS)[0]}
    said, _, corrected = refined(tmp_path, yard.session(), log, report=True)
    assert "The ports' phases are off" in said
    assert [name for name, node in corrected.nodes.items() if node.calibration] == ["an2"]
    assert np.median(bearing_errors_deg(yard, heard, corrected, "an2", turned)) < 2
    for session in corrected, refined(tmp_path / "twice", corrected, log)[2]:
        gains = load_response(session.nodes["an2"].calibration.file).at([0])[:, 0]
        assert np.angle(gains / gains[0], deg=True) == pytest.approx(PHASES_DEG, abs=6)


def test_the_walk_takes_an_echo_out_of_a_beacons_calibration(yard, heard, tmp_path):
    beacon_ps = [m.time_ps for m in heard["an1"] if m.user == "beacon"]

    def echoed(signal, index):
        is_beacon = abs(index[len(index) // 2, 0] / 30.72e-6 - np.array(beacon_ps)).min() < 1e10
        return turned(signal, index) * (
            np.array([1.2, 0.9 - 0.2j, 1, 1 + 0.2j]) if is_beacon else 1
        )

    changes = {"nodes.an1.calibration.beacon": "beacon"}
    session, log = (
        yard.session(changes),
        heard | {"an1": yard.measure("an1", echoed, changes, BLOCKS)[0]},
    )
    before, after = (
        np.median(bearing_errors_deg(yard, heard, each, "an1", echoed))
        for each in (session, refined(tmp_path, session, log)[2])
    )
    assert before > 2 and after < before / 2


def test_a_released_log_is_refined_and_its_corrected_session_replays(tmp_path):
    shutil.copytree(RELEASED / "recording", tmp_path / "recording")
    log = RELEASED / "result/measurements.csv"
    done = run_pilotfix("refine", "recording/session.yaml", log, "--out", "a/b", cwd=tmp_path)
    assert done.returncode == 0 and "52 measurements from 2 nodes gave 26 fixes" in done.stdout
    call_pilotfix("replay", tmp_path / "a/b/session.yaml", "--out", tmp_path / "again", "--strict")
    then = walk(pilotfix.read_results(RELEASED / "result"))[0]
    for folder in ("a/b", "again"):
        assert abs(walk(pilotfix.read_results(tmp_path / folder))[0] - then)[3:].max() < 0.3


def test_latitudes_as_metres_give_no_fixes_and_fail_if_strict(yard, heard, tmp_path):
    changes = {f"nodes.{n}.position_m": [48, 11 + k * 1e-4, 3] for k, n in enumerate(POSES)}
    session = yard.session(changes | {"users.beacon.position_m": [48.0001, 11, 2]})
    summary = refine(session, [laid_out(tmp_path, session, heard)[2]], tmp_path / "refined")
    assert not summary.fixes and summary.measurements.total() == 3 * BLOCKS
    with pytest.raises(PilotfixError, match="1 problem"):
        summary.refuse_problems()


@pytest.mark.parametrize("rows", [1, 30])
def test_what_precedes_a_bad_row_is_refined(yard, heard, tmp_path, rows):
    log = laid_out(tmp_path, yard.session(), heard)[2]
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[: rows + 1]) + lines[rows + 1].replace(",an", ",am"))
    with pytest.raises(PilotfixError, match=rf"line {rows + 2}: .* The rest is in"):
        refine(yard.session(), [log], tmp_path / "refined")
    assert len(pilotfix.read_results(tmp_path / "refined")["track"]) == -(-rows // 3)
    assert load_session(tmp_path / "refined/session.yaml").nodes.keys() == POSES.keys()


def test_no_input_and_no_earlier_result_is_replaced(yard, sound):
    folder, *_, corrected = sound
    out, log = folder / "refined", folder / "log.csv"
    calibrated = yard.session({"nodes.an0.calibration.file": str(out / "receiver-an0.npz")})
    before = {path: path.read_bytes() for path in out.iterdir()}
    for session, logs, force, words in [
        (yard.session(), [log], False, "--force"),
        (corrected, [log], True, "session.yaml: the results would replace"),
        (calibrated, [log], True, "an0.npz: the results would replace"),
        (yard.session(), [out / "measurements.csv"], True, "would replace this log"),
        (yard.session(), [log, folder / "absent.csv"], True, "absent.csv"),
    ]:
        with pytest.raises(PilotfixError, match=words):
            refine(session, logs, out, force)
    assert before == {path: path.read_bytes() for path in out.iterdir()}
