"""Against Hamlib's own daemon and its dummy rotator, which turns 6° a second."""

import shutil
import socket
import subprocess
import time
from contextlib import closing

import pytest

from pilotfix.calibration.scans import positioners
from pilotfix.calibration.scans.positioners import ByHand, Rotctld, Stop
from pilotfix.core.errors import PilotfixError
from tests.support import missing


class Daemon:
    def __init__(self, *options):
        if not shutil.which("rotctld"):
            missing("Install libhamlib-utils.")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        command = ["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(self.port), *options]
        self.process = subprocess.Popen(command)
        for _ in range(600):
            try:
                self.position()
                return
            except OSError:
                time.sleep(0.05)

    def position(self):
        with socket.create_connection(("127.0.0.1", self.port)) as link, link.makefile() as replies:
            link.sendall(b"p\n")
            return float(replies.readline()), float(replies.readline())

    def close(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def daemon():
    with closing(Daemon()) as running:
        yield running


def test_the_rotator_has_arrived_when_the_move_returns(daemon):
    asked = []
    with closing(Rotctld(daemon.address, asked.append, tilt="turntable")) as table:
        for stop in Stop(-2.5, 91.5), Stop(1, 90), Stop(1, 90, "H"):
            assert table.move_to(stop) == stop
            assert daemon.position() == (stop.azimuth_deg, stop.coelevation_deg - 90)
    assert asked == [f"Turn the source to polarisation {name}" for name in "VH"]


def test_a_rotator_that_turns_the_other_way_and_raises_the_source(daemon):
    with closing(Rotctld(daemon.address, pytest.fail, "clockwise", "source", "V")) as table:
        table.move_to(Stop(2, 89))
        assert daemon.position() == (-2, 1)
        with pytest.raises(PilotfixError, match="refuses azimuth -2° at elevation -5°"):
            table.move_to(Stop(2, 95))


def test_an_azimuth_outside_the_rotators_range_is_reached_a_turn_away():
    with closing(Daemon("-C", "min_az=-180,max_az=180")) as daemon:
        with closing(Rotctld(daemon.address, pytest.fail, polarization="V")) as table:
            assert table.move_to(Stop(358)) == Stop(358)
        assert daemon.position() == (-2, 0)


def test_a_rotator_that_stops_short_is_believed_if_near_and_else_reported(daemon, monkeypatch):
    monkeypatch.setattr(positioners, "_STUCK_S", 1.0)
    with closing(Rotctld(daemon.address, pytest.fail, polarization="V")) as table:
        command = table._command
        table._command = lambda text: command("P 0.4 0" if text[0] == "P" else text)
        assert table.move_to(Stop(1)).azimuth_deg == pytest.approx(0.4)
        with pytest.raises(PilotfixError, match=r"stopped 8\.6° short"):
            table.move_to(Stop(9))


def test_a_daemon_that_is_gone_is_explained(daemon):
    with closing(Rotctld(daemon.address, pytest.fail, polarization="V")) as table:
        daemon.close()
        with pytest.raises(PilotfixError, match="Start rotctld"):
            table.move_to(Stop(1))
    with pytest.raises(PilotfixError, match="Start rotctld"):
        Rotctld(daemon.address, pytest.fail)
    with pytest.raises(PilotfixError, match="rotctld:HOST:PORT"):
        Rotctld("", pytest.fail)


def test_a_person_is_asked_only_for_what_changes():
    asked = []
    hand = ByHand(asked.append)
    for stop in Stop(5), Stop(5), Stop(-7.5, 90, "H"):
        hand.move_to(stop)
    assert asked == [
        "Bring the source to azimuth 5°, co-elevation 90°, polarisation V",
        "Bring the source to azimuth -7.5°, polarisation H",
    ]
