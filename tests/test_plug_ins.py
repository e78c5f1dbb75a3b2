"""A user's own tracker and filter: as an argument, installed with pip, and when they fail."""

import csv
import math
import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import pilotfix
from pilotfix.session import save_session
from tests.network.support import free_ports
from tests.support import DOCS, call_pilotfix, run_pilotfix

EXAMPLES = DOCS.parent / "examples"
Music = runpy.run_path(str(EXAMPLES / "music_tracker.py"))["Music"]
Bearings = runpy.run_path(str(EXAMPLES / "bearing_filter.py"))["Bearings"]
PLUGGED = {
    "tracker": {"method": "music", "options": {"paths": 3}},
    "fusion.method": "bearings",
    "fusion.options": {"sigma_deg": 0.75},
}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    site = pilotfix.load_session(EXAMPLES / "session.yaml", {"simulation.duration_s": 1.5})
    return pilotfix.simulate(site, tmp_path_factory.mktemp("recording"))


@pytest.fixture
def session(recording):
    return pilotfix.load_session(recording / "session.yaml")


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """The examples, built and installed by pip into a folder of their own."""
    folder = tmp_path_factory.mktemp("package")
    source = shutil.copytree(EXAMPLES, folder / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", folder / "site"]
    subprocess.run([*command, source], check=True)
    return folder / "site"


@pytest.fixture
def installed(package, monkeypatch):
    monkeypatch.syspath_prepend(package)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(package), str(DOCS.parent)]))


@pytest.mark.parametrize(
    ("example", "lines"), [("music_tracker", 2), ("bearing_filter", 2), ("sweep", 3)]
)
def test_each_example_finds_the_walker(tmp_path, capsys, example, lines):
    runpy.run_path(str(EXAMPLES / f"{example}.py"))["main"](tmp_path)
    errors_m = [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()]
    assert len(set(errors_m)) == lines
    assert max(errors_m) < 0.2


def test_installed_methods_give_in_replay_and_live_what_they_give_as_arguments(
    installed, recording, session, tmp_path
):
    own = {"tracker": partial(Music, paths=3), "filter": partial(Bearings, sigma_deg=0.75)}
    expected = pilotfix.read_results(pilotfix.replay(session, tmp_path / "own", **own))
    assert len(expected["track"]) == 15
    assert set(expected["measurements"]["sigma_toa_ns"]) == {0.5}

    network = dict(zip(("port", "publish_port"), free_ports(2), strict=True))
    named = pilotfix.load_session(recording / "session.yaml", PLUGGED | {"network": network})
    save_session(named, path := tmp_path / "session.yaml")
    call_pilotfix("replay", path, "--out", tmp_path / "replay")
    done = run_pilotfix("run", path, "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    for folder in ("replay", "run"):
        found = (tmp_path / folder / "track.csv").read_text()
        assert found == (tmp_path / "own" / "track.csv").read_text()


def test_a_campaign_compares_installed_methods_with_the_built_in_ones(installed, tmp_path):
    site = pilotfix.load_session(EXAMPLES / "session.yaml")
    save_session(site, tmp_path / "session.yaml")
    vary = "{tracker.method: [multipath, music], fusion.method: [robust, bearings]}"
    (tmp_path / "campaign.yaml").write_text(f"{{session: session.yaml, routes: 1, vary: {vary}}}")
    call_pilotfix("evaluate", tmp_path / "campaign.yaml", "--out", tmp_path / "out")
    with (tmp_path / "out" / "results.csv").open() as file:
        errors_m = {float(row["position_rmse_m"]) for row in csv.DictReader(file)}
    assert len(errors_m) == 4
    assert max(errors_m) < 0.4  # 2° at 12 m, for MUSIC's bearings crossed with no memory


def test_a_session_cannot_name_code_and_a_typo_is_caught_on_loading(recording, tmp_path):
    def named(method):
        return pilotfix.load_session(recording / "session.yaml", {"tracker.method": method})

    with pytest.raises(pilotfix.PilotfixError, match="Did you mean article"):
        named("artcle")
    with pytest.raises(pilotfix.PilotfixError, match="Use one of"):
        named("this:s")
    with pytest.raises(pilotfix.PilotfixError, match="neither built in nor installed"):
        pilotfix.replay(named("this"), tmp_path)
    assert "this" not in sys.modules
    assert not list(tmp_path.iterdir())


def test_options_are_typed_and_are_for_plug_ins_only(tmp_path):
    text = (EXAMPLES / "session.yaml").read_text()
    (tmp_path / "a.yaml").write_text(text + "tracker: {options: {a: 1.5e-3, b: [true, 2], c: x}}")
    session = pilotfix.load_session(tmp_path / "a.yaml")
    assert session.tracker.options == {"a": 0.0015, "b": [True, 2], "c": "x"}
    with pytest.raises(pilotfix.PilotfixError, match="robust is built in"):
        pilotfix.fuse(pilotfix.load_session(tmp_path / "a.yaml", {"fusion.options.a": 1}), [])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda found: np.linalg.inv(np.zeros((2, 2))), r"test_plug_ins.py, line \d+: LinAlgError"),
        (lambda found: found.azimuth, "returned a float"),
        (lambda found: replace(found, azimuth=math.nan), "whose azimuth is 'nan'"),
        (lambda found: replace(found, time_ps=1.5), r"Expected `int`.*time_ps"),
        (lambda found: replace(found, node="north"), "whose node is 'north'"),
    ],
)
def test_a_tracker_that_fails_is_named(session, tmp_path, spoil, cause):
    class Spoilt(Music):
        def update(self, estimate):
            return spoil(super().update(estimate))

    with pytest.raises(pilotfix.PilotfixError, match=f"^tracker.method Spoilt: .*{cause}"):
        pilotfix.replay(session, tmp_path, tracker=Spoilt)


def test_a_filter_gets_whole_pilots_may_finish_and_is_named_when_it_fails(session):
    class Counter:
        def __init__(self, session):
            self.pilots = []

        def update(self, measurements):
            self.pilots.append([each.node for each in measurements])

        def finish(self):
            yield pilotfix.Event("host", "count", str(self.pilots))

    heard = [
        pilotfix.Measurement(time_ps=pilot * 10**11, node=node, user="walker", azimuth=1.0)
        for pilot, node in [(1, "south"), (0, "east"), (1, "west"), (0, "west")]
    ]
    (event,) = pilotfix.fuse(session, heard, filter=Counter)
    assert event.text == "[['west', 'east'], ['west', 'south']]"
    with pytest.raises(pilotfix.PilotfixError, match="method Music: starting") as caught:
        pilotfix.fuse(session, heard, filter=Music)
    assert isinstance(caught.value.__cause__, AttributeError)


def test_a_links_measurement_is_turned_to_the_world_with_its_sigmas(recording):
    """The array lies on its side, so its azimuth is the world's co-elevation."""
    changes = {"nodes.west.orientation_deg": [30, 0, 90]}
    session = pilotfix.load_session(recording / "session.yaml", changes)
    estimate = next(pilotfix.channel_estimates(session, "west"))
    link = pilotfix.Link(session, "west", "walker", pilotfix.load_array(recording / "array.npz"))
    angles = {"azimuth": 0.2, "sigma_azimuth": 0.01, "coelevation": np.pi / 2}
    found = link.measurement(estimate, **angles, sigma_coelevation=0.03, delay_s=2e-9)
    assert (found.azimuth, found.coelevation) == pytest.approx((np.pi / 6, np.pi / 2 - 0.2))
    sigmas = found.sigma_azimuth, found.sigma_coelevation
    assert sigmas == pytest.approx((0.03 / np.cos(0.2), 0.01))
    assert found.toa_ps % 10**11 == (estimate.time_ps + 2000) % 10**11
