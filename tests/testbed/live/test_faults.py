"""One deployment of separate processes suffers each fault in turn; the tests read the record.

The emulated air waits for the slowest node, so every time here is air time, whatever the load.
"""

import resource
import signal
import threading
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np
import pytest
import sigmf
import zmq

from pilotfix.files.logs import read_measurements
from pilotfix.network.messages import MAX_BYTES, encode
from pilotfix.session import load_session
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import Emulation
from pilotfix.testbed.offline.fuse import fuse
from pilotfix.testbed.offline.replay import replay
from tests.network.support import message, wait_for
from tests.radio.support import require_iio
from tests.testbed.live.support import (
    BOARD,
    NODES,
    RATE,
    Commands,
    Subscriber,
    finish,
    rows,
    walker_errors,
    walker_track,
    with_network,
    yard,
)

BACK_S = 3.0
FAULTS = (
    "node killed",
    "radio stalled",
    "messages shuffled",
    "messages late",
    "host killed",
    "samples dropped",
    "disk-full",
)


def wait_until_listening(host):
    assert any("Nodes send to" in line for line in iter(host.stdout.readline, ""))


class Relay:
    """Stands between one node and the host, and on request mistreats its messages."""

    def __init__(self, host_port):
        self.mode, self.extra, self._closed = "pass", [], False
        self._context = zmq.Context()
        self._node, self._host = (self._context.socket(zmq.DEALER) for _ in range(2))
        self._host.sndhwm, self._host.immediate = 0, 1
        self.port = self._node.bind_to_random_port("tcp://127.0.0.1")
        self._host.connect(f"tcp://127.0.0.1:{host_port}")
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def _work(self):
        held = []
        while not self._closed:
            if self._node.poll(20):
                held.append(self._node.recv())
            if self.mode == "pass" or (self.mode == "shuffle" and len(held) >= 4):
                due, held = held if self.mode == "pass" else 2 * held[::-1], []
                due += [self.extra.pop() for _ in range(len(self.extra))]
                for data in due if self._host.poll(0, zmq.POLLOUT) else []:
                    self._host.send(data)
            if self._host.poll(0) and self._node.poll(0, zmq.POLLOUT):
                self._node.send(self._host.recv())

    def close(self):
        self._closed = True
        self._thread.join()
        self._context.destroy(linger=0)


@dataclass
class Drill:
    folder: object
    spans: dict = field(default_factory=dict)  # by fault: when it began and when it was over
    endings: dict = field(default_factory=dict)  # by process: its exit status and output

    def perform(self, stack):
        require_iio()
        self.world = yard(self.folder, BOARD, max_wait_s=2.0, backlog_s=0.1)
        self.air = air = Air(lockstep=True, wait_for=3)
        emulation = stack.enter_context(Emulation(self.world, air))
        self.session = session = load_session(emulation.write_session(self.folder / "rehearsal"))
        self.feeds = {node: server.board.feed for node, server in emulation.servers.items()}
        self.subscriber = stack.enter_context(closing(Subscriber(session)))
        relay = stack.enter_context(closing(Relay(session.network.port)))
        relayed = with_network(session, "relayed.yaml", port=relay.port)
        commands = stack.enter_context(closing(Commands()))
        self.nodes = self.folder / "nodes"

        def start_node(name):
            path = (relayed if name == "an2" else session).path
            return commands.start("node", path, name, "--out", self.nodes, "--record", "bursts")

        processes = {"an0": start_node("an0")}  # nodes before the host, and after it
        processes["host"] = commands.start("host", session.path, "--out", self.folder / "host1")
        wait_until_listening(processes["host"])
        processes |= {name: start_node(name) for name in NODES[1:]}
        wait_for(lambda: len(self.subscriber.fixes()) > 20)

        began = air.time_s
        finish(processes["an1"], by=signal.SIGKILL)
        wait_for(lambda: self.subscriber.status("an1")["state"] == "silent")
        self.first_files = {p: p.read_bytes() for p in self.nodes.rglob("*an1*001*")}
        self.first_files |= {p: p.read_bytes() for p in self.nodes.glob("recordings/an1/*")}
        processes["an1"] = start_node("an1")
        wait_for(lambda: len(self.feeds["an1"].starts) == 2)
        self.over("node killed", began)

        began = air.time_s + 0.1
        self.feeds["an1"].stall(1.2, at_s=began)
        self.over("radio stalled", began, began + 1.2)

        began, relay.mode = air.time_s, "shuffle"
        relay.extra += [b"\xc1", bytes(MAX_BYTES + 1), encode(message(node="an9"))]
        self.fixes_until(began + 1)
        relay.mode = "pass"
        self.over("messages shuffled", began)

        began, relay.mode = air.time_s, "hold"
        self.fixes_until(began + 0.6)
        relay.mode = "pass"
        self.over("messages late", began)

        began = air.time_s
        finish(processes["host"], by=signal.SIGKILL)
        self.last_of_first_host = self.latest_fix_s()
        wait_for(lambda: "no-host" in (self.nodes / "events/an0-001.csv").read_text())
        processes["host"] = commands.start("host", session.path, "--out", self.folder / "host2")
        wait_until_listening(processes["host"])
        self.over("host killed", began)

        began = air.time_s + 0.1
        self.feeds["an0"].drop(0.2371, at_s=began)  # of the reference node, whose time all follow
        self.over("samples dropped", began, began + 0.24)

        began = air.time_s
        for name in ("an2", "host"):  # a write now fails as it does on a full disk
            resource.prlimit(processes[name].pid, resource.RLIMIT_FSIZE, (1, 1))
        wait_for(lambda: all(self.subscriber.told(name, "disk-full") for name in ("an2", "host")))
        self.over("disk-full", began)

        for name in (*NODES, "host"):
            self.endings[name] = finish(processes[name], by=signal.SIGINT)

    def over(self, fault, began, ended=None):
        self.spans[fault] = began, ended or self.air.time_s
        self.fixes_until(self.spans[fault][1] + BACK_S + 0.3)

    def fixes_until(self, time_s):
        wait_for(lambda: self.latest_fix_s() > time_s)

    def latest_fix_s(self):
        return self.scene_time(int(self.subscriber.fixes()[-1]["time_ps"]) / 1e12)

    def scene_time(self, time_s, node="an0", start=0):
        feed = self.feeds[node]
        return feed.source.time_at(feed.starts[start] + round(time_s * RATE))

    def air_time(self, host_time_ns):
        return (host_time_ns - self.air.host_time_ns(0)) / 1e9

    def published(self, *clock):
        """Scene time, error, sigma and nodes used, for each of the walker's fixes."""
        fixes = self.subscriber.fixes()
        track = [(int(f["time_ps"]) / 1e12, *f["position_m"][:2], *f["sigma_m"][:2]) for f in fixes]
        nodes = np.array([fix["nodes"] for fix in fixes])
        return *walker_errors(self.world, track, lambda t: self.scene_time(t, *clock)), nodes


@pytest.fixture(scope="module")
def drill(compiled, tmp_path_factory):
    performed = Drill(tmp_path_factory.mktemp("drill"))
    with ExitStack() as stack:
        performed.perform(stack)
    return performed


@pytest.mark.parametrize("fault", FAULTS)
def test_all_three_nodes_are_tracking_again_within_three_seconds(drill, fault):
    times, errors, _, nodes = drill.published()
    over_s = drill.spans[fault][1]
    good = (times > over_s) & (nodes == 3) & (errors < 0.5)
    print(f"{fault}: back after {times[good][0] - over_s:.2f} s")
    assert times[good][0] < over_s + BACK_S
    assert good[(times > over_s + BACK_S - 0.5) & (times < over_s + BACK_S + 0.25)].sum() >= 6


@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault != "host killed"])
def test_the_rest_keeps_going_meanwhile(drill, fault):
    times, (began, over) = drill.published()[0], drill.spans[fault]
    assert np.diff(times[(times > began - 0.5) & (times < over + BACK_S)]).max() < 0.25


def test_no_fix_is_confidently_wrong(drill):
    """A gap of one sample that went unnoticed would be 156 m."""
    _, errors, sigmas, _ = drill.published()
    # Until the second host has heard the reference, its times may be those of the restarted node.
    untied = np.array([fix.get("clock_offset_ps") is None for fix in drill.subscriber.fixes()])
    errors[untied] = np.minimum(errors, drill.published("an1", 1)[1])[untied]
    print(f"{len(errors)} fixes, the worst {np.max(errors / sigmas):.1f} sigma off")
    assert (errors < 4 * sigmas).all()


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ("an1", "silent"),
        ("an1", "restarted"),
        ("an1", "stall"),
        ("an0", "gap"),
        ("an2", "duplicate"),
        ("an2", "out-of-order"),
        ("an2", "late"),
        ("host", "malformed"),
        ("host", "oversized"),
        ("host", "unknown-node"),
    ],
)
def test_each_fault_is_in_a_hosts_events(drill, source, kind):
    events = rows(*drill.folder.glob("host?/events.csv"))
    assert (source, kind) in {(event["source"], event["kind"]) for event in events}


def test_drops_are_counted_by_stage(drill):
    drops = {node: drill.subscriber.status(node)["drops"] for node in NODES}
    assert (drops["an0"]["radio"], drops["an1"]["radio"], drops["an2"]["radio"]) == (1, 1, 0)
    assert drops["an0"]["network"] > 0  # while the host was away
    assert (drops["an0"]["recording"], drops["an2"]["recording"] > 0) == (0, True)
    assert any(status["drops"]["late"] for status in drill.subscriber.heard["status"])


def test_the_nodes_notice_that_the_host_is_away(drill):
    assert {"no-host", "host-found"} <= {
        e["kind"] for e in rows(drill.nodes / "events/an0-001.csv")
    }


def test_a_restarted_node_is_synchronised_again_on_a_new_clock(drill):
    logs = sorted(drill.nodes.glob("logs/an1-*.csv"))
    before, after = ({m.epoch for m in read_measurements(path)} for path in logs)
    assert max(before) < min(after)
    over_s = drill.spans["node killed"][1]
    assert any(
        clock["node"] == "an1"
        and over_s < drill.scene_time(int(clock["time_ps"]) / 1e12) < over_s + BACK_S
        and clock["sigma_s"] < 20e-9
        for clock in drill.subscriber.heard["clock"]
    )


def test_a_killed_nodes_files_lack_at_most_a_second_and_stay_as_they_are(drill):
    killed_s = drill.spans["node killed"][0]
    *_, last = read_measurements(drill.nodes / "logs/an1-001.csv")
    assert drill.air_time(last.host_time_ns) > killed_s - 1
    recording = sigmf.fromfile(drill.nodes / "recordings/an1/001.sigmf-meta")
    stamp = np.datetime64(recording.get_captures()[-1]["core:datetime"].rstrip("Z"), "ns")
    assert drill.air_time(int(stamp.astype(int))) > killed_s - 1
    assert len(drill.first_files) >= 4
    assert all(path.read_bytes() == content for path, content in drill.first_files.items())


def test_a_killed_hosts_track_lacks_at_most_a_second(drill):
    last_s = float(walker_track(drill.folder / "host1")[-1][0])
    assert drill.scene_time(last_s) > drill.last_of_first_host - 1


@pytest.mark.parametrize("job", ["fuse", "replay"])
def test_the_nodes_files_recover_what_the_host_missed(drill, job):
    out = drill.folder / job
    if job == "fuse":
        fuse(drill.session, sorted(drill.nodes.glob("logs/*.csv")), out)
    else:
        replay(load_session(drill.nodes / "session.yaml"), out)
    times, errors, _ = walker_errors(drill.world, walker_track(out), drill.scene_time)
    began, over = drill.spans["host killed"]
    away = (times > began) & (times < over)
    assert away.sum() >= 10 * (over - began) - 1 > 0
    assert errors[away].max() < 0.5


def test_only_the_processes_with_a_full_disk_end_with_an_error(drill):
    assert [drill.endings[name][0] for name in (*NODES, "host")] == [0, 0, 1, 1]
    assert all("Free some space" in drill.endings[name][1] for name in ("an2", "host"))
