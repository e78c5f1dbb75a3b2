"""A yard with three arrays, a beacon and a walker, and the means to run it as a user would."""

import csv
import signal
import subprocess
import sys
import threading
from collections import defaultdict

import msgspec
import numpy as np
import zmq

from pilotfix.session import load_session, parse_session, save_session
from pilotfix.sim.world.world import World
from pilotfix.testbed.offline.simulate import write_arrays
from tests.network.support import free_ports

NODES = ("an0", "an1", "an2")
RATE = 1.92e6  # low, so that an emulator keeps up on any machine
BOARD = {
    "driver": "iio",
    "uri": "usb:9.9.9",  # never opened: the emulator puts its own address here
    "board": "fmcomms5",
    "channels": [0, 1, 2, 3],
    "gain_db": 30,
    "block_s": 0.02,
}
PATIENT_S = 300  # only ends a test that has failed


def yard(folder, radio=None, duration_s=None, **network):
    radio = radio or {"driver": "sim"}
    places = [([0, 0, 4], 40), ([30, 0, 4], 140), ([15, 26, 4], 263)]
    content = {
        "waveform": {
            "carrier_hz": 2.45e9,
            "subcarrier_spacing_hz": 15e3,
            "fft_size": 128,
            "cyclic_prefix": 16,
            "symbols": 2,
            "period_s": 0.1,
        },
        "users": {
            "walker": {
                "pilot": {"kind": "contiguous", "count": 100},
                "height_m": 1.5,
                "motion": "pedestrian",
            },
            "beacon": {"pilot": {"kind": "contiguous", "count": 100}, "position_m": [15, 10, 1.5]},
        },
        "nodes": {
            name: {"position_m": place, "orientation_deg": [yaw, 0, 0], "radio": radio}
            for name, (place, yaw) in zip(NODES, places, strict=True)
        },
        "fusion": {"clocks": "free-running"},
        "network": dict(zip(("port", "publish_port"), free_ports(2), strict=True)) | network,
        "simulation": {
            "scene": "free-space",
            "duration_s": duration_s,
            "array": {"shape": "circle", "columns": 4, "coupling_db": -20, "phase_error_deg": 20},
            "users": {
                "walker": {
                    "power_dbm": -5,
                    "route": {"waypoints_m": [[10, 6], [20, 6], [20, 14], [10, 14]], "loop": True},
                    "clock": {"offset_s": 0.004},
                },
                "beacon": {"power_dbm": -5, "clock": {"offset_s": 0.035}},
            },
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    save_session(parse_session(content, folder), folder / "session.yaml")
    return load_session(folder / "session.yaml")


def simulated(folder, duration_s=None, **network):
    """The yard with simulated radios, and an array file fitted to a simulated scan."""
    session, array = yard(folder, None, duration_s, **network), folder / "array.npz"
    write_arrays(World(session), {"an0": array})
    nodes = {name: node.model_copy(update={"array": array}) for name, node in session.nodes.items()}
    save_session(session.model_copy(update={"nodes": nodes}), session.path)
    return load_session(session.path)


def with_network(session, name="session.yaml", **network):
    """A copy of the session file, beside it, with these network settings changed."""
    changed = session.network.model_copy(update=network)
    save_session(session.model_copy(update={"network": changed}), session.path.with_name(name))
    return load_session(session.path.with_name(name))


def rows(*paths):
    return [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]


def walker_errors(session, fixes, scene_time):
    """Scene time, error and sigma of each (time_s, x_m, y_m, sigma_x_m, sigma_y_m)."""
    fixes = np.array(fixes, float)
    times = np.array([scene_time(time_s) for time_s in fixes[:, 0]])
    truth = World(session).users["walker"].position(times)[:, :2]
    return times, np.hypot(*(fixes[:, 1:3] - truth).T), np.hypot(*fixes[:, 3:5].T)


def walker_track(folder):
    columns = "time_s", "x_m", "y_m", "sigma_x_m", "sigma_y_m"
    track = rows(folder / "track.csv")
    return [[row[name] for name in columns] for row in track if row["user"] == "walker"]


class Commands:
    """Starts `pilotfix` commands, and on closing kills those that a failed test left."""

    def __init__(self):
        self.started = []

    def start(self, *arguments):
        process = subprocess.Popen(
            [sys.executable, "-m", "pilotfix", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            # A shell ignores Ctrl-C in background jobs, and their children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()
            process.stdout.close()


def finish(process, by=None):
    """The exit status and the output, once the process and all that share its output have ended."""
    if by:
        process.send_signal(by)
    output = process.communicate(timeout=PATIENT_S)[0]
    assert "Traceback" not in output, output
    return process.returncode, output


class Subscriber:
    """Gathers what the host publishes, by topic."""

    def __init__(self, session):
        self.heard = defaultdict(list)
        self._url, self._closed = f"tcp://127.0.0.1:{session.network.publish_port}", False
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()

    def _listen(self):
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.rcvhwm = 0
            socket.subscribe(b"")
            socket.connect(self._url)
            while socket.poll(100) or not self._closed:
                if socket.poll(0):
                    topic, body = socket.recv_multipart()
                    self.heard[topic.decode()].append(msgspec.msgpack.decode(body))

    def fixes(self):
        return [fix for fix in self.heard["fix"] if fix["user"] == "walker"]

    def told(self, source, kind):
        return any((e["source"], e["kind"]) == (source, kind) for e in self.heard["event"])

    def status(self, node):
        return next((s for s in reversed(self.heard["status"]) if s["node"] == node), {})

    def close(self):
        self._closed = True
        self._thread.join()
