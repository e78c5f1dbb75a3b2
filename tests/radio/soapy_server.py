"""The behaviour behind soapy_module.cpp: a Feed's samples, with the quirks of real drivers."""

import os
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.libraries import load_soapy
from pilotfix.radio.live import LOCKSTEP_TIME
from pilotfix.radio.timing import from_ticks, to_ticks
from pilotfix.sim.emulator import Feed
from tests.support import missing

TIMEOUT, STREAM_ERROR, OVERFLOW, NOT_SUPPORTED, TIME_ERROR = -1, -2, -4, -5, -6
END_BURST, HAS_TIME, MORE_FRAGMENTS = 2, 4, 32
SECOND = 10**9


@pytest.fixture(scope="session")
def soapy_module(tmp_path_factory):
    """Builds the module, and makes it the only one that this process and its children find."""
    if "PILOTFIX_TEST_MODULE" in os.environ:  # each test file imports its own copy of a fixture
        return
    folder, source = tmp_path_factory.mktemp("soapy"), Path(__file__).with_name("soapy_module.cpp")
    command = ["g++", "-std=c++17", "-shared", "-fPIC", source, "-lSoapySDR", "-o", "simulated.so"]
    try:
        load_soapy()
    except PilotfixError as error:
        missing(error.cure)
    try:
        subprocess.run(command, cwd=folder, check=True)
    except (OSError, subprocess.CalledProcessError):
        missing("Run: apt install g++ libsoapysdr-dev")
    for name in ("PILOTFIX_TEST_MODULE", "SOAPY_SDR_PLUGIN_PATH", "SOAPY_SDR_ROOT"):
        os.environ[name] = str(folder)


@dataclass(eq=False)
class SoapyServer:
    """`with SoapyServer(feed) as server:` and then `server.device` in a session."""

    feed: Feed
    port: int = 0
    timestamps: str | None = "sound"  # or "frozen", "gaining" or None
    mtu: int = 1 << 20
    ignores: tuple = ()  # settings whose setter does nothing
    start_takes_s: float = 0.0  # a timed start any sooner is late
    late_code: int = STREAM_ERROR
    overflows_after: int | None = None  # reads, in every stream
    leftovers: int = 0  # samples of rubbish that open each stream
    cabled: bool = True  # to a reference clock and a pulse per second
    family: str = "generic"  # or "lime", "bladeRF", "b200" or "usrp2", with its habits
    metadata: str = "sound"  # with two bladeRF channels; "broken" in an older libbladeRF
    datagram: int | None = None  # samples in each, as through SoapyRemote
    boards: int = 1  # USRPs that make one device

    settings: dict = field(default_factory=dict)
    calls: list = field(default_factory=list)
    sent: list = field(default_factory=list)  # flags, time and samples of each write
    statuses: list = field(default_factory=list)
    active: bool = False
    offset_ns: int = 0  # of the hardware time from the Feed's counter

    def __enter__(self):
        self.rate = self.feed.source.info.sample_rate_hz
        self._armed, self._connections, self._arguments = None, [], {}
        self._channels, self._queue_end, self._stream_args = [], None, {}
        self._latched, self._unread = None, None
        self._server = _Server(("127.0.0.1", self.port), _Connection)
        self._server.model, self.port = self, self._server.server_address[1]
        self.device = f"driver=simulated,port={self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def argument(self, key, value):
        self._arguments[key] = value

    def driver_key(self):
        return self.family

    def hardware_key(self):
        return {"lime": "LimeSDR-USB"}.get(self.family, self.family)

    def has_gain_mode(self, channel):
        """SoapyUHD looks for the channel on the first motherboard."""
        if int(channel) >= self.channel_count() // self.boards:
            raise RuntimeError("vector::_M_range_check")
        return 1

    def _in_step(self):
        """Its setters reach only that board, too. The device's arguments reach an X300's."""
        sources = [self._arguments.get(key) for key in ("clock_source", "time_source")]
        return self.boards == 1 or (sources == ["external"] * 2 and self.family != "usrp2")

    def info(self):
        return f"{LOCKSTEP_TIME}={self.feed.host_time_ns}" if self.feed.air.lockstep else ""

    def channel_count(self):
        return self.feed.source.info.ports

    def list(self, what):
        return {"antenna": "TX/RX RX2", "source": "internal external"}[what]

    def set(self, name, channel, value):
        automatic = self.boards == 1 and self.settings.get(("automatic", int(channel))) != "0"
        if name not in self.ignores and not (name == "gain" and automatic):
            self.settings[name, int(channel)] = value

    def get(self, name, channel):
        initial = 18e6 if (self.family, name) == ("bladeRF", "bandwidth") else 0
        return self.settings.get((name, int(channel)), initial)

    def locked(self):
        return str(self.cabled).lower()

    def has_time(self):
        return int(self.timestamps is not None)

    def _stamp(self, index):
        return from_ticks(index, self.rate) + self.offset_ns

    def get_time(self, what=""):
        air, source = self.feed.air, self.feed.source
        air.start()
        if self.family == "lime":  # only received packets move its clock
            return self._stamp(source.index_at(self.feed.time_s))
        pulse_s = int(air.time_s) * self.cabled
        if self._armed and pulse_s >= self._armed[0]:
            self._latched = self._armed[0], self._stamp(source.index_at(self._armed[0]))
            self.offset_ns += self._armed[1] - self._latched[1]
            self._armed = None
        if (
            what == "PPS"
            and self.family == "usrp2"
            and self._latched
            and self._latched[0] == pulse_s
        ):
            return self._latched[1]  # the count from before the pulse that set it
        now_s = max(air.time_s, self.feed.time_s)
        now_ns = self._stamp(source.index_at(pulse_s if what == "PPS" else now_s))
        if self.family == "bladeRF" and len(self._channels) == 1:
            return round(now_ns * self.rate / 4e6)  # over the receive rate, which nobody has set
        return now_ns

    def set_time(self, time_ns, what=""):
        assert what == "PPS"
        self._armed = int(self.feed.air.time_s) + 1, int(time_ns)

    def setup(self, sample_format, channels, *arguments):
        self._channels = [int(channel) for channel in channels.split(",")[:-1]]
        self._stream_args = dict(each.strip(",").split("=") for each in arguments)
        self.dtype = np.dtype({"CS16": "<i2", "CF32": "<f4"}[sample_format])
        if self._channels != sorted(self._channels):
            raise RuntimeError("invalid channel selection")
        if self.family == "b200" and len(self._channels) == 2:
            self.offset_ns += self.get_time()  # it halves the master clock and keeps the tick count
        if self.family == "bladeRF":  # it receives from now on, active or not
            self.feed.start(self.queue_samples)

    @property
    def queue_samples(self):
        """Of each channel of a bladeRF."""
        return int(self._stream_args.get("buffers", 32)) * 4096 // len(self._channels)

    @property
    def _is_bare(self):
        """Two bladeRF channels come without metadata unless that is asked for."""
        two = self.family == "bladeRF" and len(self._channels) == 2
        return two and self._stream_args.get("meta") != "meta"

    def close(self):
        self.feed.stop()
        self._queue_end = None

    def get_mtu(self):
        return self.mtu

    def activate(self, flags, time_ns, count):
        timed, self._reads, self._fault = int(flags) & HAS_TIME, 0, None
        if timed and self.timestamps is None:
            return NOT_SUPPORTED
        if self.timestamps and len(self._channels) > 1 and not timed:
            raise RuntimeError("cannot stream now on multiple channels")
        if (
            timed
            and self.start_takes_s
            and int(time_ns) < self.get_time() + self.start_takes_s * SECOND
        ):
            self._fault = self.late_code
        if not self._in_step():
            self._fault = STREAM_ERROR
        index = to_ticks(int(time_ns) - self.offset_ns, self.rate) if timed else None
        if self.family != "bladeRF":
            self.feed.start(round(0.25 * self.rate), index)
        self.feed.overflowed(clear=True)
        self.active, self._left, self._given = True, int(count) or None, 0
        return 0

    def deactivate(self):
        self.active, self._unread = False, None
        if self.family == "bladeRF":  # its queue fills, and what follows is lost with no sign
            self._queue_end = self.feed.time_s + self.queue_samples / self.rate
        else:
            self.feed.stop()
        return 0

    def read(self, count):
        """SoapyRemote gives a time only with the first part of a datagram."""
        if not self.datagram:
            return self._read(count)
        flags, time_ns, rows = 0, 0, self._unread
        if rows is None:
            if isinstance(answer := self._read(self.datagram), str):
                return answer
            (_, flags, time_ns), rows = map(int, answer[0].split()), answer[1]
        part, rest = rows[:, : int(count)].copy(), rows[:, int(count) :]
        self._unread = rest if rest.size else None
        return f"{part.shape[1]} {flags | MORE_FRAGMENTS * bool(rest.size)} {time_ns}", part

    def _take(self, count):
        """A LimeSDR fills a read across lost packets, and stamps it with the first."""
        if self.family != "lime" or count < 2:
            return self.feed.read(count)
        (index, first), (_, second) = self.feed.read(count // 2), self.feed.read(count - count // 2)
        return index, np.concatenate([first, second])

    def _read(self, count):
        if not self.active or self._left == 0:
            return f"{TIMEOUT} 0 0"
        if self._fault or self._reads == self.overflows_after:
            return f"{self._fault or OVERFLOW} 0 0"
        if self._queue_end and self.feed.time_s >= self._queue_end:
            self._queue_end = self.feed.drop(0.05, self.feed.time_s, flagged=False)
        try:
            index, samples = self._take(min(int(count), self.mtu, self._left or self.mtu))
        except TimeoutError:
            return f"{TIMEOUT} 0 0"
        torn = self.metadata == "broken" and self._reads
        if (self.feed.overflowed(clear=True) or torn) and not self._is_bare:
            return f"{OVERFLOW} 0 0"
        stamps = {"sound": index, "gaining": index + self._reads, "frozen": 5}
        flags = HAS_TIME * (self.timestamps is not None)
        time_ns = (
            self._stamp(stamps["frozen" if self._is_bare else self.timestamps]) if flags else 0
        )
        full_scale = 2.0 ** round(np.log2(self.feed.source.info.full_scale))
        scale = np.float32((32768 if self.dtype.kind == "i" else 1) / full_scale)
        rows = np.ascontiguousarray(samples.swapaxes(0, 1)[self._channels] * scale, self.dtype)
        rows[:, : max(self.leftovers - self._given, 0)] = 1
        self._reads, self._given = self._reads + 1, self._given + len(samples)
        self._left = self._left and self._left - len(samples)
        return f"{len(samples)} {flags} {time_ns}", rows

    def write(self, samples, flags, time_ns):
        self.sent.append((int(flags), int(time_ns), samples[: self.mtu]))
        if not int(flags) and (self.timestamps is None or self.family != "generic"):  # at its pace
            time.sleep(len(samples[: self.mtu]) / self.rate)
        return len(samples[: self.mtu])

    def status(self):
        return self.statuses.pop() if self.statuses else TIMEOUT


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        model = self.server.model
        model._connections.append(self.connection)
        try:
            for line in self.rfile:
                self._answer(model, *line.decode().split())
        except ConnectionError:
            pass
        finally:
            model.feed.stop()

    def _answer(self, model, name, *words):
        if name in ("set", "set_time", "setup", "activate", "deactivate"):
            model.calls.append((name, *words))
        if name == "write":
            content = self.rfile.read(int(words[0]) * 2 * model.dtype.itemsize)
            words = (np.frombuffer(content, model.dtype).reshape(-1, 2), *words[1:])
        try:
            result = getattr(model, name)(*words)
        except RuntimeError as error:
            self.wfile.write(f"!{error}\n".encode())
            return
        text, rows = result if isinstance(result, tuple) else (result, b"")
        self.wfile.write(f"={text}\n".encode())
        self.wfile.write(rows)
