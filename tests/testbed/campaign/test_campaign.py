import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.sim.world.labels import Labels
from pilotfix.sim.world.truth import read_poses
from pilotfix.testbed.campaign import fingerprints, running
from pilotfix.testbed.campaign.article.campaign import article_campaign
from pilotfix.testbed.campaign.article.page import check_page, fill_page, tables
from pilotfix.testbed.campaign.campaign_file import load_campaign
from pilotfix.testbed.campaign.evaluate import evaluate
from pilotfix.testbed.campaign.fingerprints import FUSING, MEASURING
from pilotfix.testbed.campaign.plan import Selection
from pilotfix.testbed.campaign.running import run_trials, trial_folder
from pilotfix.testbed.campaign.selection import chosen
from tests.support import missing

PAGE = Path(__file__).parents[3] / "docs" / "article.md"
SESSION = """
waveform: {carrier_hz: 3.5e9, subcarrier_spacing_hz: 240e3, fft_size: 128, cyclic_prefix: 32,
           period_s: 0.1}
users: {u: {pilot: {kind: contiguous, count: 100}, height_m: 1.5, motion: pedestrian}}
nodes:
  a: {position_m: [0, 0, 3], orientation_deg: [45, 0, 0]}
  b: {position_m: [20, 0, 3], orientation_deg: [135, 0, 0]}
simulation:
  duration_s: 4
  scene: free-space
  array: {shape: line}
  users: {u: {route: {waypoints_m: [[8, 9], [16, 12]]}}}
"""


def campaign(folder, vary="{fusion.method: [robust, article]}", routes=2):
    (folder / "session.yaml").write_text(SESSION)
    (folder / "campaign.yaml").write_text(f"session: session.yaml\nvary: {vary}\n")
    return load_campaign(folder / "campaign.yaml", routes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    evaluate(campaign(folder), folder / "out", workers=1)
    return folder / "out"


def test_a_short_slice_of_the_articles_campaign(tmp_path):
    results = evaluate(article_campaign(routes=1, duration_s=8), tmp_path, workers=1).results
    figures = {each.name: each.figures() for each in results}
    for spacing in ("50 m", "25 m"):
        default = figures[f"full, 96 MHz, {spacing}, all in reach, default, unsynchronised"]
        assert default["coverage"] == 1
        assert default["position_rmse_m"] < 0.2
        assert default["user_clock_rmse_ns"] < 1
        # Where the article's assumption holds, so must its figures.
        for name, clock_ns in [("Pos&Clock", 2), ("Pos&Sync", 10)]:
            control = figures[f"control, 96 MHz, {spacing}, 2 in sight, article, {name}"]
            assert control["rice_median_db"] > 10
            assert control["position_rmse_m"] < 0.5
            assert control["user_clock_rmse_ns"] < clock_ns
            assert control["toa_rmse_ns"] < 1.5

    page = Path(shutil.copy(PAGE, tmp_path))
    fill_page(page, results)
    text, made = page.read_text(encoding="utf-8"), tables(results)
    assert set(re.findall(r"<!-- table: (\S+) -->", text)) == set(made)
    assert all(table in text for table in made.values())
    assert text.endswith(PAGE.read_text(encoding="utf-8").rpartition("<!-- end -->")[2])


def test_each_route_draws_its_own_survey_errors_and_they_reach_the_bearings(tmp_path):
    vary = "{simulation.survey_error.orientation_deg: [0, [2, 0, 0]], simulation.duration_s: [0.5]}"
    plan = campaign(tmp_path, vary, routes=3)
    exact, surveyed = evaluate(plan, tmp_path / "out", workers=1).results
    assert exact.figures()["azimuth_rmse_deg"] < 0.5
    turns = []
    for trial in plan.trials[1::2]:
        poses = read_poses(trial_folder(tmp_path / "out", trial))
        turns.append([poses["a"].orientation_deg[0] - 45, poses["b"].orientation_deg[0] - 135])
        after, before = (each.on([trial.route]).pooled("azimuth_deg") for each in (surveyed, exact))
        errors = after - before
        assert np.mean(errors) == pytest.approx(-np.mean(turns[-1]), abs=0.2)
    assert len(np.unique(turns)) == 6


def test_a_varied_world_is_rendered_anew_and_is_paired_by_its_seed(tmp_path):
    vary = "{simulation.users.u.power_dbm: [-30, -10], simulation.duration_s: [0.5]}"
    (louder,) = evaluate(campaign(tmp_path, vary), tmp_path / "out", workers=1).comparisons
    assert louder.row.name == "power_dbm=-10, duration_s=0.5"
    assert not louder.shares_samples
    assert louder.difference("sinr_median_db").value == pytest.approx(20, abs=0.1)


def test_a_stopped_campaign_does_only_what_is_left(finished, tmp_path):
    out, plan = Path(shutil.copytree(finished, tmp_path / "out")), campaign(tmp_path)
    assert run_trials(plan.trials, out) == 0
    first, second = sorted((out / "trials").iterdir())
    second.rename(second.with_name(f".{second.name}.partial"))  # killed while it was stored
    logs = {log: log.stat().st_mtime_ns for log in first.glob("measurements-*")}
    next(first.glob("errors-*")).unlink()
    evaluate(plan, out, workers=1)
    assert (out / "routes.csv").read_text() == (finished / "routes.csv").read_text()
    assert logs == {log: log.stat().st_mtime_ns for log in first.glob("measurements-*")}


def test_another_campaign_does_not_replace_the_results_unasked(finished, tmp_path):
    with pytest.raises(PilotfixError, match="earlier results"):
        evaluate(campaign(tmp_path, "{simulation.front_end.bits: [8]}"), finished)


def test_a_dask_cluster_gives_the_same_results(finished, tmp_path):
    try:
        from distributed import Nanny, Scheduler, SpecCluster
    except ImportError:
        missing("pip install 'pilotfix[cluster]'")
    # Dask opens a status port even without a dashboard, so that is held to loopback too.
    local = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"cls": Nanny, "options": local | {"nthreads": 1, "local_directory": str(tmp_path)}}
    with SpecCluster({0: worker}, {"cls": Scheduler, "options": local}) as cluster:
        evaluate(campaign(tmp_path), tmp_path / "out", scheduler=cluster.scheduler_address)
    assert (tmp_path / "out/routes.csv").read_text() == (finished / "routes.csv").read_text()


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("{fusion.metod: [robust]}", "Did you mean method"),
        ("{simulation.duration_s.x: [1]}", "duration_s has no keys"),
        ("{fusion.method: []}", "Give at least 1"),
        ("{fusion.method: [robust, robust]}", "a value of fusion.method twice"),
        ("{fusion.options.gain: [1, 2]}", "robust is built in. Give the plug-in an entry"),
        ("{tracker.options.paths: [1, 2]}", "multipath is built in"),
        ("{}\nsettings: {a: {fusion.method: article}}", "is not a list. Write each as in"),
        ("{}\nsettings: [{name: a}, {name: a}]", "has the name 'a' twice"),
        ("{}\nsettings: [{name: a, set: {fusion.metod: x}}]", "setting 'a'.*Did you mean method"),
        ("{}\nsettings: [{name: a, fusion.method: article}]", "not a known key"),
        ("{}\nsettings: [{name: a, refine: true, set: {fusion.method: article}}]", "second pass"),
        ("{a.b: [1]}\nsettings: [{name: a, set: {a.b: 2}}]", "gives a.b to 'a' in two places"),
    ],
)
def test_a_bad_campaign_file_is_refused(vary, message, tmp_path):
    with pytest.raises(PilotfixError, match=message):
        campaign(tmp_path, vary)


def test_a_plug_ins_options_are_swept_beside_the_default_and_one_thing_changes_at_a_time(tmp_path):
    own = "set: {fusion.method: mine, fusion.options: {a: 1}}, vary: {fusion.options.b: [2, 3]}"
    vary = f"{{simulation.duration_s: [5, 6]}}\nsettings: [{{name: usual}}, {{name: own, {own}}}]"
    plan = campaign(tmp_path, vary, routes=1)
    assert len(plan.trials) == 2  # all the methods share each world
    options = [case.fusion.options for case in plan.trials[0].cases]
    assert options == [{}, {"a": 1, "b": 2}, {"a": 1, "b": 3}]
    pairs = [" / ".join(",".join(row.values()) for row in pair) for pair in plan.comparisons]
    assert pairs == [
        *("own,2,5 / usual,,5", "own,3,5 / usual,,5", "own,2,6 / usual,,6", "own,3,6 / usual,,6"),
        *("usual,,6 / usual,,5", "own,2,6 / own,2,5", "own,3,6 / own,3,5"),
    ]


FILTER = """
import pilotfix
from standing_place import X_M

class Standing:
    def __init__(self, session): pass
    def update(self, heard):
        place = {"position_m": (X_M, 9, 1.5), "sigma_m": (1, 1, 0)}
        return [pilotfix.Fix(time_ps=heard[0].time_ps, user="u", **place)]
"""


def test_a_changed_plug_in_is_noticed_and_only_its_own_errors_are_made_again(
    finished, tmp_path, monkeypatch
):
    (info := tmp_path / "site/standing-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: standing\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[pilotfix.filters]\nstanding = standing:Standing\n")
    (info.parent / "standing.py").write_text(FILTER)
    (helper := info.parent / "standing_place.py").write_text("X_M = 8")
    monkeypatch.syspath_prepend(info.parent)
    out = Path(shutil.copytree(finished, tmp_path / "out"))

    def run(force=False):
        plan = campaign(tmp_path, "{fusion.method: [robust, article, standing]}")
        return evaluate(plan, out, force, workers=1)

    before = run().results[2].values("x_m")
    assert "Kept 2 of 2 trials" in str(run())
    files = {file: file.stat().st_mtime_ns for file in out.glob("trials/*/*")}
    helper.write_text("X_M = 108")
    with pytest.raises(PilotfixError, match=r"out of date.*plug-in standing.*Add --force"):
        run()
    outcome = run(force=True)
    assert str(outcome).startswith("There is a change in the plug-in standing")
    np.testing.assert_allclose(outcome.results[2].values("x_m") - before, 100, atol=1e-3)
    assert files == {file: file.stat().st_mtime_ns for file in files}
    assert len(set(out.glob("trials/*/*")) - set(files)) == 2


@pytest.mark.parametrize("half", [FUSING, MEASURING])
def test_a_changed_pilotfix_is_noticed_here_and_on_a_worker(finished, tmp_path, monkeypatch, half):
    earlier, changed = campaign(tmp_path).trials[0], fingerprints.of_pilotfix() | {half: "9.9"}
    monkeypatch.setattr(fingerprints, "of_pilotfix", lambda: changed)
    with pytest.raises(PilotfixError, match=f"a change in {half}: from .* to 9.9"):
        evaluate(plan := campaign(tmp_path), finished)
    assert (plan.trials[0].name == earlier.name) == (half == FUSING)  # measurements are kept
    with pytest.raises(PilotfixError, match=f"here {half} is 9.9, but the campaign began"):
        running._run(earlier.model_dump_json(exclude_unset=True), [0], {})


def test_a_page_without_marks_is_refused_before_any_work(tmp_path):
    (tmp_path / "notes.md").write_text("# Notes\n")
    with pytest.raises(PilotfixError, match="no marks"):
        check_page(tmp_path / "notes.md")


def test_labels_choose_the_nearest_in_sight_and_a_blocked_stand_in():
    tile = lambda row: np.tile(row, (100, 1))  # noqa: E731
    distance, sight = tile([30.0, 5, 20, 10, 40]), tile([True, False, True, True, False])
    heard, zeros = tile([True] * 5), 0 * distance
    links = Labels(np.arange(100.0), distance, zeros, zeros, zeros, heard, sight, zeros, zeros)

    def counts(**selection):
        mask = chosen(Selection(**selection), links, list("abcde"), heard, np.random.default_rng(0))
        return mask.sum(axis=0).tolist()

    assert counts() == [100] * 5
    assert counts(nearest=1) == [0, 100, 0, 0, 0]
    assert counts(nearest=2, labelled=True, nodes=list("abd")) == [100, 0, 0, 100, 0]
    assert counts(nearest=3, labelled=True, blocked_share=0.1) == [90, 10, 100, 100, 0]
