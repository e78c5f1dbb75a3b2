"""`run`, `node` and `host` on recordings."""

import re
import shlex
import signal
import socket
import subprocess
import sys
import threading
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.scoring import score
from pilotfix.session import load_session, parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.live.folder import claim_node_files, earlier_node_files, prepare_replay
from pilotfix.testbed.live.host import Host, HostOptions
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from pilotfix.testbed.live.run import check_start
from pilotfix.testbed.offline.replay import replay
from pilotfix.testbed.offline.simulate import simulate
from tests.network.support import wait_for
from tests.support import code_blocks, run_pilotfix
from tests.testbed.live.support import (
    PATIENT_S,
    Commands,
    Subscriber,
    finish,
    rows,
    simulated,
    with_network,
)

RESULTS = ("track.csv", "clocks.csv", "measurements.csv")

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yard")
    simulate(simulated(folder, duration_s=6), folder / "recording")
    return load_session(folder / "recording" / "session.yaml")


@pytest.fixture
def commands():
    with closing(Commands()) as started:
        yield started


def test_run_with_keys_gives_what_replay_gives_and_so_does_its_recording(recording, tmp_path):
    assert run_pilotfix("keys", recording.path, "--out", tmp_path / "keys").returncode == 0
    session, out = with_network(recording, "keyed.yaml", keys=tmp_path / "keys"), tmp_path / "out"
    done = run_pilotfix("run", session.path, "--out", out, "--record", "all", "--dashboard", 0)
    assert done.returncode == 0, done.stderr
    assert "The dashboard is at http://127.0.0.1:" in done.stdout
    replay(recording, tmp_path / "replay")
    replay(load_session(out / "session.yaml"), tmp_path / "again")
    for name in RESULTS:
        texts = [(tmp_path / folder / name).read_text() for folder in ("out", "replay", "again")]
        assert texts[0] == texts[1] == texts[2]
    figures = score(out, recording.path.with_name("truth.csv"), recording).figures()
    assert figures["coverage"] == 1 and figures["position_rmse_m"] < 0.3
    assert not list(out.rglob("*.key*"))

    again = run_pilotfix("run", session.path, "--out", out)
    assert again.returncode == 1 and "earlier results" in again.stderr


def test_a_recording_of_bursts_keeps_the_pilots_that_only_calibrate(recording, tmp_path):
    content = as_content(recording, recording.path.parent)
    content["nodes"] = {"an0": content["nodes"]["an0"] | {"calibration": {"beacon": "beacon"}}}
    session = parse_session(content, recording.path.parent)
    options = NodeOptions(record="bursts", duration_s=3)
    node = LiveNode(session, "an0", tmp_path, options, print)
    thread = threading.Thread(target=node.run)
    with Host(session, tmp_path, HostOptions(), print) as host:
        thread.start()
        host.serve_alone(PATIENT_S)
    thread.join()
    replay(load_session(tmp_path / "session.yaml"), tmp_path / "again")
    live, again = (rows(folder / "measurements.csv") for folder in (tmp_path, tmp_path / "again"))
    assert 20 < len(live) < 60
    assert [row["host_time_s"][:-4] for row in live] == [row["host_time_s"][:-4] for row in again]
    assert node.status().calibration_age_s < 1


def test_the_guides_first_commands_work(tmp_path):
    script = code_blocks("live.md", "sh")[0]
    define = f'pilotfix() {{ {shlex.quote(sys.executable)} -m pilotfix "$@"; }}'
    subprocess.run(["sh", "-ec", f"{define}\n{script}"], cwd=tmp_path, check=True)
    tracks = [(tmp_path / name / "track.csv").read_text() for name in ("first", "from-logs")]
    assert tracks[0] == tracks[1]
    assert len(rows(tmp_path / "again/track.csv")) == len(rows(tmp_path / "first/track.csv")) > 60


def test_a_node_that_fails_is_named_and_the_others_results_are_kept(recording, tmp_path):
    broken = recording.path.with_name("broken.yaml")
    broken.write_text(recording.path.read_text().replace("an1.sigmf", "absent.sigmf"))
    done = run_pilotfix("run", broken, "--out", tmp_path, "--duration", 2)
    assert done.returncode == 1
    assert "absent.sigmf" in done.stderr and "an1 did not run to the end" in done.stderr
    heard = [row["node"] for row in rows(tmp_path / "measurements.csv") if row["user"] == "walker"]
    assert (heard.count("an0"), heard.count("an1"), heard.count("an2")) == (20, 0, 20)


def test_the_guides_subscriber_prints_fixes_and_no_node_outlives_a_killed_run(commands, tmp_path):
    session = simulated(tmp_path, duration_s=3000)
    code = code_blocks("live.md", "python")[0]
    assert len([line for line in code.splitlines() if line]) <= 10
    code = code.replace("5751", str(session.network.publish_port))
    listener = subprocess.Popen([sys.executable, "-uc", code], stdout=subprocess.PIPE, text=True)
    commands.started.append(listener)
    run = commands.start("run", session.path, "--out", tmp_path / "out")
    with closing(Subscriber(session)) as subscriber:
        wait_for(lambda: len(subscriber.fixes()) > 20)
    nodes = psutil.Process(run.pid).children()
    finish(run, by=signal.SIGKILL)
    wait_for(lambda: all(map(has_ended, nodes)))
    assert len(nodes) == 3
    listener.terminate()
    assert re.search(r"^[\d.]+ walker [\d.]+ [\d.]+$", listener.stdout.read(), re.MULTILINE)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_every_start_of_a_node_gets_new_files(tmp_path):
    names = [claim_node_files(tmp_path, node).measurements.name for node in ("a", "a", "a-001")]
    assert names == ["a-001.csv", "a-002.csv", "a-001-001.csv"]


def test_a_node_does_not_record_beside_recordings_of_another_session(recording, tmp_path):
    prepare_replay(recording, tmp_path)
    prepare_replay(recording, tmp_path)
    before = (tmp_path / "session.yaml").read_text()
    slower = recording.waveform.model_copy(update={"period_s": 0.2})
    with pytest.raises(PilotfixError, match="another session"):
        prepare_replay(recording.model_copy(update={"waveform": slower}), tmp_path)
    assert (tmp_path / "session.yaml").read_text() == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"array": "absent.npz"}, r"absent\.npz"),
        ({"radio": {"driver": "estimates", "path": "an1.npz"}}, r"an1\.npz"),
    ],
)
def test_a_mistake_in_the_session_costs_no_earlier_file(recording, tmp_path, change, cause):
    content = as_content(recording, recording.path.parent)
    content["nodes"]["an1"] |= change
    earlier = claim_node_files(tmp_path, "an0").measurements
    with pytest.raises(PilotfixError, match=cause):
        check_start(parse_session(content, recording.path.parent), tmp_path, NodeOptions(), True)
    assert earlier.exists()


def test_a_port_that_is_taken_costs_no_earlier_file(recording, tmp_path):
    earlier = claim_node_files(tmp_path, "an0").measurements
    with socket.create_server(("127.0.0.1", 0)) as taken:
        session = with_network(recording, "taken.yaml", port=taken.getsockname()[1])
        done = run_pilotfix("run", session.path, "--out", tmp_path, "--force")
    assert done.returncode == 1 and "cannot listen" in done.stderr
    assert earlier.exists()


def test_a_host_that_no_node_reached_says_so(recording, tmp_path):
    done = run_pilotfix("host", recording.path, "--out", tmp_path, "--duration", 0.1)
    assert done.returncode == 1 and "no node reached the host" in done.stderr


def test_a_host_alone_serves_the_dashboard_and_ends_well_on_a_hangup(recording, tmp_path):
    command = [sys.executable, "-m", "pilotfix", "host", recording.path, "--out", tmp_path]
    with subprocess.Popen(
        [*command, "--dashboard", "0"],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # nohup ignores it
    ) as host:
        try:
            url = next(line for line in host.stdout if "http://" in line).split()[-1]
            with build_opener(ProxyHandler({})).open(f"{url}site") as answer:
                assert b'"an2"' in answer.read()
            host.send_signal(signal.SIGHUP)
            assert host.wait(PATIENT_S) == 0
        finally:
            host.kill()
    assert "array.npz" in (tmp_path / "report.html").read_text().partition("Settings, with")[0]
    with pytest.raises(PilotfixError, match="earlier results"):
        Host(recording, tmp_path, HostOptions(supervising=True), print).__enter__()


def test_even_force_does_not_record_over_what_is_being_played(recording, tmp_path):
    prepare_replay(recording, tmp_path)
    (precious := tmp_path / "recordings/an0/001.sigmf-data").touch()
    session = load_session(tmp_path / "session.yaml")
    with pytest.raises(PilotfixError, match="another folder"):
        earlier_node_files(session, tmp_path, recordings=True)
    assert precious not in earlier_node_files(session, tmp_path, recordings=False)
