"""A replay whose nodes are measured elsewhere gives the files of a plain one."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Fix
from pilotfix.session import load_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline import measured
from pilotfix.testbed.offline.replay import replay
from pilotfix.testbed.offline.simulate import init, simulate
from tests.network.support import wait_for
from tests.support import missing


def tables(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A recording in its folder, and the tables of its plain replay."""
    folder = tmp_path_factory.mktemp("lab")
    site = load_session(init("lab", folder / "site").path, {"simulation.duration_s": 1.3})
    simulate(site, folder / "recording")
    replay(load_session(folder / "recording/session.yaml"), folder / "plain")
    assert tables(folder / "plain")["track.csv"].count(b"\n") > 20
    return folder / "recording", tables(folder / "plain")


@pytest.fixture
def session(lab, tmp_path):
    return load_session(shutil.copytree(lab[0], tmp_path / "copy") / "session.yaml")


@pytest.fixture
def given(monkeypatch):
    """A thread stands in for the workers, and this lists the nodes that it is given."""
    nodes = []

    class Pool(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            nodes.append(arguments[3])
            return super().submit(work, *arguments)

    @contextmanager
    def open_pool(*_):
        with Pool(1) as pool:
            yield pool, lambda: 1

    monkeypatch.setattr(measured, "open_pool", open_pool)
    return nodes


def stop_while_fusing(session, out):
    def interrupt(record):
        if isinstance(record, Fix):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replay(session, out, workers=1, watch=interrupt)
    assert not tables(out)


def test_a_cluster_that_loses_a_worker_gives_the_same_tables(lab, session, tmp_path):
    try:
        from distributed import Nanny, Scheduler, SpecCluster
    except ImportError:
        missing("pip install 'pilotfix[cluster]'")
    out = tmp_path / "out"

    def unfinished():
        files = (out / measured.FOLDER).glob("*")
        return [path for path in files if path.suffix not in (".jsonl", ".progress")]

    def kill_at_work(pid):
        wait_for(unfinished)
        psutil.Process(pid).kill()
        return wait_for(lambda: len(unfinished()) > 1)  # its own, and its successor's

    # Dask opens a status port even without a dashboard, so that is held to loopback too.
    local = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"cls": Nanny, "options": local | {"nthreads": 1, "local_directory": str(tmp_path)}}
    with (
        SpecCluster({0: worker}, {"cls": Scheduler, "options": local}) as cluster,
        ThreadPoolExecutor(1) as thread,
    ):
        killed = thread.submit(kill_at_work, cluster.workers[0].pid)
        replay(session, out, scheduler=cluster.scheduler_address)
        assert killed.result()
    assert tables(out) == lab[1]
    assert not (out / measured.FOLDER).exists()


def test_after_a_stop_only_a_node_whose_samples_changed_is_measured_again(
    lab, session, given, tmp_path
):
    stop_while_fusing(session, tmp_path / "out")
    os.utime(session.path.with_name("an1.sigmf-data"))
    shares = []
    replay(session, tmp_path / "out", workers=1, progress=shares.append)
    assert given == ["an0", "an1", "an2", "an1"]
    assert tables(tmp_path / "out") == lab[1]
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1)


def test_what_was_measured_under_other_settings_is_not_used(session, given, tmp_path):
    stop_while_fusing(session, tmp_path / "out")
    stop_while_fusing(load_session(session.path, {"tracker.max_paths": 1}), tmp_path / "out")
    assert len(given) == 6
    assert len(list((tmp_path / "out" / measured.FOLDER).glob("*.jsonl"))) == 3


@pytest.mark.parametrize("rival", ["has finished the node", "has cleared the folder"])
def test_a_worker_that_outlived_its_replay_stops_when_another(
    rival, session, tmp_path, monkeypatch
):
    path, steps = tmp_path / "out/node.jsonl", iter(range(9))
    path.parent.mkdir()

    def lines(source):
        for step in steps:
            if step == 3 and rival == "has finished the node":
                path.write_text("the rival's")
            elif step == 3:
                shutil.rmtree(path.parent)
            yield b"mine"

    monkeypatch.setattr(measured, "_lines", lines)
    monkeypatch.setattr(measured, "_PROGRESS_EVERY_S", -1)
    settings = json.dumps(as_content(session, session.path.parent))
    measured._measure(__version__, settings, str(session.path.parent), "an0", str(path))
    assert next(steps) == 4
    assert not path.exists() or path.read_text() == "the rival's"


def test_a_cut_off_recording_fails_alike_once_the_rest_is_written(session, given, tmp_path):
    data = session.path.with_name("an1.sigmf-data")
    os.truncate(data, data.stat().st_size // 2 + 3)
    for name, workers in (("plain", None), ("shared", 1)):
        with pytest.raises(PilotfixError, match=r"an1\.sigmf-data.*The rest is in"):
            replay(session, tmp_path / name, workers=workers)
    assert tables(tmp_path / "shared") == tables(tmp_path / "plain")


def test_earlier_results_are_refused_before_any_worker_starts(session, given, tmp_path):
    (tmp_path / "track.csv").touch()
    with pytest.raises(PilotfixError, match="--force"):
        replay(session, tmp_path, workers=1)
    assert not given
