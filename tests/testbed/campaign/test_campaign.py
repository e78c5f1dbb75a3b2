import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.sim.world.labels import Labels
from pilotfix.sim.world.truth import read_poses
from pilotfix.testbed.campaign.article import article_campaign
from pilotfix.testbed.campaign.article_page import check_page, fill_page, tables
from pilotfix.testbed.campaign.evaluate import evaluate
from pilotfix.testbed.campaign.plan import Selection, load_campaign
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
    results = evaluate(article_campaign(routes=1, duration_s=8), tmp_path, workers=1)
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
    exact, surveyed = evaluate(plan, tmp_path / "out", workers=1)
    assert exact.figures()["azimuth_rmse_deg"] < 0.5
    turns = []
    for trial in plan.trials[1::2]:
        poses = read_poses(trial_folder(tmp_path / "out", trial))
        turns.append([poses["a"].orientation_deg[0] - 45, poses["b"].orientation_deg[0] - 135])
        errors = (
            surveyed.routes[trial.route]["azimuth_deg"] - exact.routes[trial.route]["azimuth_deg"]
        )
        assert np.mean(errors) == pytest.approx(-np.mean(turns[-1]), abs=0.2)
    assert len(np.unique(turns)) == 6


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
    ],
)
def test_a_bad_campaign_file_is_refused(vary, message, tmp_path):
    with pytest.raises(PilotfixError, match=message):
        campaign(tmp_path, vary)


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
