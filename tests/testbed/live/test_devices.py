"""Emulated devices, through the real vendor libraries, node processes and ZeroMQ to the host."""

import math
import signal
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest

from pilotfix.files.logs import read_measurements
from pilotfix.session import load_session
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import Emulation, simulated_feed
from pilotfix.testbed.offline.bundle import write_session
from pilotfix.testbed.offline.replay import replay
from tests.network.support import wait_for
from tests.radio.soapy_server import SoapyServer, soapy_module  # noqa: F401
from tests.radio.support import require_iio
from tests.support import run_pilotfix
from tests.testbed.live.support import (
    BOARD,
    NODES,
    RATE,
    Commands,
    Subscriber,
    finish,
    simulated,
    walker_errors,
    walker_track,
    yard,
)

AIR_S = 5

pytestmark = pytest.mark.usefixtures("compiled")


def assert_as_accurate_as_replay(session, out, scene_time):
    replayed = out.with_name("replayed")
    replay(load_session(out / "session.yaml"), replayed)
    rmse = []
    for folder in (out, replayed):
        times, errors, _ = walker_errors(session, walker_track(folder), scene_time)
        settled = times > times[0] + 2
        assert settled.sum() >= 10 * (AIR_S - 3)
        rmse.append(np.sqrt(np.mean(errors[settled] ** 2)))
    print(f"RMSE live {rmse[0]:.3f} m, replayed {rmse[1]:.3f} m")
    assert rmse[0] == pytest.approx(rmse[1], rel=0.05)
    assert rmse[0] < 0.3
    return replayed


def assert_same_measurements(out, replayed, sigmas):
    """The nodes' own logs against the replay's, to this share of each value's sigma."""
    live, again = (
        sorted(
            (m for path in paths for m in read_measurements(path)),
            key=lambda m: (m.node, m.time_ps),
        )
        for paths in (out.glob("logs/*.csv"), [replayed / "measurements.csv"])
    )
    assert len(live) >= 2 * 3 * 10 * (AIR_S - 0.5)
    for a, b in zip(live, again, strict=True):
        assert (a.node, a.user, a.epoch) == (b.node, b.user, b.epoch)
        assert abs(a.host_time_ns - b.host_time_ns) <= 1000
        if sigmas and a.time_ps > AIR_S * 10**12:
            continue  # how far a run gets before Ctrl-C reaches it depends on the machine's load
        assert abs(a.azimuth - b.azimuth) <= sigmas * a.sigma_azimuth
        assert abs(a.toa_ps - b.toa_ps) * 1e-12 <= sigmas * a.sigma_toa_s


def test_three_fmcomms5_nodes_track_as_a_replay_of_their_recordings_does(tmp_path):
    require_iio()
    session, out = yard(tmp_path, BOARD, max_wait_s=60), tmp_path / "out"
    with Emulation(session, Air(lockstep=True, speed=math.inf, wait_for=3)) as emulation:
        rehearsal = emulation.write_session(tmp_path / "rehearsal")
        done = run_pilotfix("run", rehearsal, "--out", out, "--duration", AIR_S, "--record", "all")
    assert done.returncode == 0, done.stderr
    feed = emulation.servers["an0"].board.feed
    replayed = assert_as_accurate_as_replay(
        session, out, lambda time_s: feed.source.time_at(feed.starts[0] + round(time_s * RATE))
    )
    assert_same_measurements(out, replayed, sigmas=0)
    for data in out.glob("recordings/*/*.sigmf-data"):
        assert data.stat().st_size == AIR_S * RATE * 4 * 4
        data.unlink()


@pytest.mark.usefixtures("soapy_module")
def test_three_soapysdr_nodes_do_too_and_ctrl_c_ends_it_all_in_good_order(tmp_path):
    session, out = simulated(tmp_path, max_wait_s=60), tmp_path / "out"
    with ExitStack() as stack:
        air = Air(lockstep=True, speed=2.0, wait_for=3)
        servers = {
            n: stack.enter_context(SoapyServer(simulated_feed(session, n, air))) for n in NODES
        }
        stack.callback(air.close)
        common = {"driver": "soapy", "channels": [0, 1, 2, 3], "gain_db": 30, "block_s": 0.02}
        radios = {
            node: common | {"device": servers[node].device, "format": sample_format}
            for node, sample_format in zip(NODES, ["CS16", "CF32", "CS16"], strict=True)
        }
        path = write_session(session, tmp_path / "devices", radios)
        subscriber = stack.enter_context(closing(Subscriber(session)))
        commands = stack.enter_context(closing(Commands()))
        run = commands.start("run", path, "--out", out, "--record", "bursts")
        wait_for(lambda: len(subscriber.fixes()) >= 10 * AIR_S or run.poll() is not None)
        nodes, health = psutil.Process(run.pid).children(recursive=True), subscriber.status("an1")
        code, output = finish(run, by=signal.SIGINT)
    assert code == 0, output
    assert len(nodes) == 3 and not any(node.is_running() for node in nodes)
    assert (health["state"], health["time_source"]) == ("running", "hardware")
    assert all(user["locked"] and user["snr_db"] > 10 for user in health["users"])
    assert (out / "report.html").is_file()
    assert len(walker_track(out)) == len(subscriber.fixes())

    source = servers["an0"].feed.source
    replayed = assert_as_accurate_as_replay(session, out, lambda s: source.time_at(round(s * RATE)))
    assert "unfinished" not in (replayed / "events.csv").read_text()
    assert_same_measurements(out, replayed, sigmas=0.1)
    stream_bytes = AIR_S * RATE * 4 * 4
    assert (out / "recordings/an0/001.sigmf-data").stat().st_size < stream_bytes / 20
