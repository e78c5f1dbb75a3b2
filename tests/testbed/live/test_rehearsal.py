"""The kraken template through `emulate --lockstep` and `run`, with a node that dies on the way."""

import math
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from pilotfix.evaluation.scoring import score
from pilotfix.session import load_session
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import Emulation
from pilotfix.testbed.offline.simulate import init
from tests.network.support import free_ports, wait_for
from tests.support import run_pilotfix
from tests.testbed.live.support import Commands, Subscriber, finish, rows, with_network


def rehearse(folder, air_s, meanwhile):
    session = with_network(init("kraken", folder / "lab"), publish_port=free_ports(1)[0])
    out, air = folder / "result", Air(lockstep=True, speed=1.0, wait_for=3)
    with (
        Emulation(session, air) as emulation,
        closing(Commands()) as commands,
        closing(Subscriber(session)) as subscriber,
    ):
        copy = load_session(emulation.write_session(folder / "rehearsal"))
        run = commands.start("run", copy.path, "--out", out, "--duration", air_s)
        meanwhile(air, run, subscriber, emulation)
        code, output = finish(run)
    assert code == 0, output
    return SimpleNamespace(session=copy, out=out, output=output, heard=subscriber.heard)


def kill_a_node(air, run, subscriber, emulation):
    wait_for(lambda: air.time_s > 0 or run.poll() is not None)
    air.move("the test", 2.3)  # holds the others there until the node is back
    wait_for(lambda: (air.time_s >= 2.3 and subscriber.fixes()) or run.poll() is not None)
    (node,) = (p for p in psutil.Process(run.pid).children() if p.cmdline()[-1] == "an1")
    node.kill()
    air.move("the test", 2.6)  # the device notices only when it next sends
    server = emulation.servers["an1"]

    def streams_again():
        server.died = False  # if a frame was due, Heimdall died too, and its owner restarts it
        return len(server.kraken.feed.starts) >= 2

    wait_for(streams_again)
    air.move("the test", None)


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory, compiled):
    return rehearse(tmp_path_factory.mktemp("rehearsal"), 6, kill_a_node)


def test_the_report_is_scored_against_the_emulators_truth(tmp_path, compiled):
    whole = rehearse(tmp_path, 15, lambda *_: None)
    figures = score(whole.out, whole.session.path.with_name("truth.csv"), whole.session).figures()
    assert figures["coverage"] > 0.95 and figures["inside_3_sigma"] > 0.9
    assert figures["position_rmse_m"] < 0.5
    assert "position RMSE" in (whole.out / "report.html").read_text()


def test_a_node_that_dies_is_started_again_for_the_time_that_is_left(rehearsal):
    assert "was killed by signal 9, and is started again" in rehearsal.output
    again, other = (rows(rehearsal.out / "logs" / name) for name in ("an1-002.csv", "an0-001.csv"))
    ends = [float(log[-1]["host_time_s"]) for log in (again, other)]
    assert len(again) > 50 and math.isclose(*ends, rel_tol=0, abs_tol=1.5)


def test_latency_is_left_out_in_lockstep(rehearsal):
    running = [status for status in rehearsal.heard["status"] if status["state"] == "running"]
    assert running and all(status["latency_s"] is None for status in running)


def test_force_keeps_the_results_while_a_radio_is_away(rehearsal):
    before = {path: path.read_bytes() for path in rehearsal.out.rglob("*.*")}
    done = run_pilotfix("run", rehearsal.session.path, "--out", rehearsal.out, "--force")
    assert done.returncode == 1 and "are untouched" in done.stderr
    assert {path: path.read_bytes() for path in rehearsal.out.rglob("*.*")} == before
