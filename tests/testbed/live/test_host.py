"""The host in this process, with a node's reporter and a subscriber on loopback."""

import time
from contextlib import closing

from pilotfix.core.records import Event, Pose, Residual
from pilotfix.core.status import NodeStatus
from pilotfix.fusion import Fusion
from pilotfix.network import uplink
from pilotfix.network.messages import encode
from pilotfix.testbed.live.host import Host, HostOptions
from pilotfix.testbed.live.reporter import Reporter
from pilotfix.testbed.live.stopping import Stop
from tests.network.support import measurement
from tests.testbed.live.support import PATIENT_S, Subscriber, rows, yard


def serve_until(host, condition):
    end = time.monotonic() + PATIENT_S
    host.serve(until=lambda: condition() or time.monotonic() > end)


def test_severity_poses_and_residuals_reach_the_folder_under_no_new_topic(tmp_path, monkeypatch):
    session, out = yard(tmp_path), tmp_path / "out"
    sigmas = {"sigma_position_m": (0.1,) * 3, "sigma_orientation": (0.1,) * 3}
    pose = Pose(node="an1", position_m=(30.5, 0, 4), orientation=(1, 0, 0), **sigmas)
    residual = Residual(time_ps=1, node="an2", user="walker", bearing=0.0, direct=1.0)
    monkeypatch.setattr(Fusion, "warm_up", lambda self: None)
    monkeypatch.setattr(Fusion, "flush", lambda self: [pose, residual])
    reporter = Reporter(session, "an0", 1, Stop(), print)
    with (
        closing(Subscriber(session)) as subscriber,
        Host(session, out, HostOptions(dashboard_port=0), print) as host,
    ):
        serve_until(host, lambda: subscriber.heard["status"])
        reporter.patient = True
        reporter.event(Event("an0", "cable", "Two\nlines.", "problem"))
        serve_until(host, lambda: subscriber.told("an0", "cable"))
        reporter.patient = False
        reporter.close(NodeStatus(node="an0", state="stopped"))
    assert set(subscriber.heard) == {"status", "event"}
    poses = {status["node"]: status["pose"] for status in subscriber.heard["status"]}
    assert poses["an1"]["position_m"] == [30.5, 0, 4]
    for events in (subscriber.heard["event"], rows(out / "events.csv")):
        found = {event["kind"]: (event["severity"], event["text"]) for event in events}
        assert (found["cable"], found["joined"][0]) == (("problem", "Two lines."), "note")
    assert {row["node"]: float(row["x_m"]) for row in rows(out / "nodes.csv")}["an1"] == 30.5
    assert [row["node"] for row in rows(out / "residuals.csv")] == ["an2"]


def test_columns_are_sent_once_the_host_says_it_reads_them_and_log_the_same(tmp_path, monkeypatch):
    session, out, sent = yard(tmp_path), tmp_path / "out", []
    monkeypatch.setattr(Fusion, "warm_up", lambda self: None)
    monkeypatch.setattr(Fusion, "take", lambda *arguments, **options: [])
    monkeypatch.setattr(uplink, "encode", lambda message: sent.append(message) or encode(message))
    reporter = Reporter(session, "an0", 1, Stop(), print)

    def block(time_ns, *users):
        return [measurement(host_time_ns=time_ns, user=user, azimuth=1 / 3) for user in users]

    def answered():
        reporter.heartbeat(NodeStatus(node="an0", state="running"))
        return reporter._uplink.receipt.received

    with Host(session, out, HostOptions(), print) as host:
        reporter.patient = True
        reporter.measurements(block(1, "beacon", "walker"), progress_ns=2)
        serve_until(host, answered)
        reporter.measurements(block(2, "beacon", "stranger", "walker"), progress_ns=3)
        serve_until(host, lambda: host.rejected)
        reporter.patient = False
        reporter.close(NodeStatus(node="an0", state="stopped"))
    shapes = {m.sequence: (n, m.progress_ns) for m in sent if (n := len([*m.measurements]))}
    assert list(shapes.values()) == [(1, None), (1, 2), (3, 3)]
    logged = [row | {"host_time_s": ""} for row in rows(out / "measurements.csv")]
    assert [row["user"] for row in logged] == ["beacon", "walker"] * 2
    assert logged[:2] == logged[2:]
    assert "no user 'stranger'" in (out / "events.csv").read_text()
