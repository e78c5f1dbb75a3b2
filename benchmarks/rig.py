"""Live nodes on paced radios, a host and a subscriber, each in a process of its own.

Each radio stands in for a driver: it hands over a fresh copy of every block at the moment when its
last sample is due. What a real driver costs on top of that is in benchmarks/radio.py.
"""

import itertools
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import psutil
import zmq

from benchmarks.yardstick import show
from pilotfix.core.records import Block, Event
from pilotfix.core.status import NodeStatus
from pilotfix.radio.protocol import duration_ns
from pilotfix.session import Session, load_session, parse_session, save_session
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from pilotfix.testbed.offline.simulate import simulate
from pilotfix.testbed.radios import open_radio

RATE, BLOCK = 30.72e6, 122_880  # 4 ms, as the drivers have it
DEVICE_QUEUE_S = 0.1  # a reader further behind than this loses samples
SETTLE_S = 3.0  # for the first lock; left out of the figures
BUSY = 0.25  # of the cores beforehand, beyond which the figures mean little
PORTS = {"port": 5770, "publish_port": 5771}
BARE_PORT, BARE_PERIOD_S = 5772, 0.047  # out of step with the pilots


class PacedRadio:
    """The bursts of a recording, set into an unbroken stream of noise and given in real time.

    With `loop_s`, a recording of that length is played over and over.
    """

    def __init__(self, recording: Session, node: str, loop_s: float, pipe: Connection) -> None:
        self._pipe, self._radio = pipe, open_radio(recording, node)
        self._scene = SimulatedRadio(recording, node, duration_s=0.0)  # no pilots: noise and clock
        self._noise = self._scene.samples(0, 9 * BLOCK)
        self._bursts = self._play(round(loop_s * RATE))
        self._index, self._burst = self._scene.first_index, next(self._bursts, None)
        self._zero_ns: int | None = None
        self.info = replace(self._radio.info, live=True, total_samples=None)
        self._on_time, self.worst_stall = np.zeros(3), np.zeros(3)

    def read(self) -> Block | Event | None:
        if self._zero_ns is None:
            self._pipe.send("ready")
            self._zero_ns = self._pipe.recv()
        first_ns = self._zero_ns + round(1e9 * self._scene.time_at(self._index))
        late_s = (time.time_ns() - first_ns - duration_ns(BLOCK, RATE)) / 1e9
        self._account(late_s)
        if late_s > DEVICE_QUEUE_S:
            self._index += round(late_s * RATE)
            return Event("radio", "gap", "The reader was too late.")
        if late_s < 0:
            time.sleep(-late_s)
        index, self._index = self._index, self._index + BLOCK
        start = index * 7919 % (8 * BLOCK)
        samples = self._noise[start : start + BLOCK].copy()
        while (burst := self._burst) and burst.index < self._index:
            low, high = max(burst.index, index), min(burst.stop, self._index)
            if low < high:
                part = burst.samples[low - burst.index : high - burst.index]
                samples[low - index : high - index] = part
            if burst.stop > self._index:
                break
            self._burst = next(self._bursts, None)
        return Block(samples, index, 0, first_ns, "hardware")

    def close(self) -> None:
        self._radio.close()

    def _play(self, loop: int) -> Iterator[Block]:
        bursts = (item for item in iter(self._radio.read, None) if isinstance(item, Block))
        if not loop:
            yield from bursts
            return
        kept = [replace(burst, samples=np.array(burst.samples)) for burst in bursts]
        for turn in itertools.count():
            yield from (replace(burst, index=burst.index + turn * loop) for burst in kept)

    def _account(self, late_s: float) -> None:
        """Keeps the longest time behind the radio, with its parts on a core and queued for one."""
        if late_s < 0 or not self._on_time.any():
            self._on_time = _thread_times() - (late_s, 0, 0)  # from when this block is due
        elif late_s > DEVICE_QUEUE_S / 10:
            spent = _thread_times() - self._on_time
            self.worst_stall = max(self.worst_stall, spent, key=lambda each: each[0])
            if late_s > DEVICE_QUEUE_S:
                self._on_time += spent


def _thread_times() -> np.ndarray:
    """Seconds in all, on a core, and ready but waiting for one. Linux alone tells the last."""
    path = Path("/proc/thread-self/schedstat")
    queued_s = int(path.read_bytes().split()[1]) / 1e9 if sys.platform == "linux" else np.nan
    return np.array([time.monotonic(), time.thread_time(), queued_s])


@dataclass
class Figures:
    statuses: dict[str, NodeStatus]
    stalls: dict[str, np.ndarray]
    usage: np.ndarray  # (seconds, nodes and host, 3): time, CPU seconds, private MB
    latencies_ms: np.ndarray
    bare_ms: np.ndarray  # of a process that only wakes and publishes
    load: float  # processes that wanted a core before the start, per core
    stolen: float

    def show_processes(self) -> None:
        elapsed_s, cpu_s, _ = (self.usage[-1] - self.usage[0]).T
        fifths = np.array([np.median(part[..., 2], 0) for part in np.array_split(self.usage, 5)])
        print(f"  {'':6}{'MB by fifths (target: flat)':>40}  drops (target: none)")
        for n, name in enumerate([*self.statuses, "host"]):
            lost = str(self.statuses[name].drops) or "none" if name in self.statuses else ""
            memory = "".join(f"{each:8.1f}" for each in fifths[:, n])
            print(f"  {name:6}{memory}  {lost}")
        for n, name in enumerate([*self.statuses, "host"]):
            target = 1 if self.load <= BUSY else None  # or it only shows what was left over
            show(f"  {name}'s load", cpu_s[n] / elapsed_s[n], "cores", target)
        for name, (total, working, queued) in self.stalls.items():
            print(
                f"  {name}'s reader was behind for at most {1e3 * total:.0f} ms on end: "
                f"{1e3 * working:.0f} working, {1e3 * queued:.0f} waiting for a core, "
                f"{1e3 * (total - working - queued):z.0f} for the GIL or the hypervisor"
            )
        print(f"  other virtual machines took {self.stolen:.1%} of the cores' time")
        if self.load > BUSY:
            print(f"  The cores were {self.load:.0%} busy beforehand: repeat on a quiet machine.")


def prepare(folder: Path, content: dict[str, Any]) -> Session:
    """Record the bursts into folder/bursts. Gives the session with its radios left open."""
    content["waveform"]["subcarrier_spacing_hz"] = RATE / content["waveform"]["fft_size"]
    simulate(parse_session(content, folder), folder / "bursts")
    for node in content["nodes"].values():
        del node["radio"]
    save_session(parse_session(content | {"network": PORTS}, folder), folder / "live.yaml")
    return load_session(folder / "live.yaml")


def run(folder: Path, duration_s: float, loop_s: float = 0.0) -> Figures:
    """Of what `prepare` left in the folder. The results go to folder/out."""
    spawn, session = multiprocessing.get_context("spawn"), load_session(folder / "live.yaml")
    with ExitStack() as stack:
        command = [sys.executable, "-m", "pilotfix", "host", session.path, "--out", folder / "out"]
        host = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(host.terminate)
        host.stdout.readline()
        pipes, pids = {}, []
        for name in session.nodes:
            pipes[name], theirs = spawn.Pipe()
            arguments = folder, name, duration_s, loop_s, theirs
            node = spawn.Process(target=_node, args=arguments, daemon=True)
            with closing(theirs):
                node.start()
            pipes[name].recv()
            pids.append(node.pid)
        load = psutil.cpu_percent(interval=1) / 100
        bare = spawn.Process(target=_publish_bare, daemon=True)
        bare.start()
        stack.callback(bare.terminate)
        reference = SimulatedRadio(load_session(folder / "bursts/session.yaml"), "an0")
        zero_ns = time.time_ns() + 3 * 10**9  # by when that has done its imports
        for pipe in pipes.values():
            pipe.send(zero_ns)
        before = psutil.cpu_times()
        watched = _watch(reference, [*pids, host.pid], zero_ns, duration_s)
        stolen_s = getattr(psutil.cpu_times(), "steal", 0) - getattr(before, "steal", 0)
        statuses, stalls = zip(*(pipe.recv() for pipe in pipes.values()), strict=True)
    named = (dict(zip(pipes, each, strict=True)) for each in (statuses, stalls))
    return Figures(*named, *watched, load, stolen_s / (duration_s * os.cpu_count()))


def _node(folder: Path, name: str, duration_s: float, loop_s: float, pipe: Connection) -> None:
    radio = PacedRadio(load_session(folder / "bursts/session.yaml"), name, loop_s, pipe)
    session = load_session(folder / "live.yaml")
    options = NodeOptions(duration_s=duration_s)
    status = LiveNode(session, name, folder / "out", options, lambda event: None).run(radio)
    pipe.send((status, radio.worst_stall))


def _publish_bare() -> None:
    """Wakes at set times and sends each: the least that any program here could take."""
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.bind(f"tcp://127.0.0.1:{BARE_PORT}")
        for due_ns in itertools.count(time.time_ns(), round(1e9 * BARE_PERIOD_S)):
            time.sleep(max(due_ns - time.time_ns(), 0) / 1e9)
            socket.send_multipart([b"bare", msgspec.msgpack.encode(due_ns)])


def _usage(process: psutil.Process) -> tuple[float, float]:
    """CPU seconds, and private memory in MB."""
    memory = process.memory_info()
    return sum(process.cpu_times()[:2]), (memory.rss - memory.shared) / 1e6


def _watch(
    reference: SimulatedRadio, pids: list[int], zero_ns: int, duration_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    processes, usage = [psutil.Process(pid) for pid in pids], []
    latencies: dict[bytes, list[float]] = {b"fix": [], b"bare": []}
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for topic, port in zip(latencies, (PORTS["publish_port"], BARE_PORT), strict=True):
            socket.subscribe(topic)
            socket.connect(f"tcp://127.0.0.1:{port}")
        while (now_s := (time.time_ns() - zero_ns) / 1e9) < duration_s - 0.5:
            if now_s > SETTLE_S + len(usage):
                usage.append([(now_s, *_usage(process)) for process in processes])
            if socket.poll(100):
                received_s = (time.time_ns() - zero_ns) / 1e9
                topic, body = socket.recv_multipart()
                content = msgspec.msgpack.decode(body)
                if topic == b"bare":
                    sent_s = (content - zero_ns) / 1e9
                else:
                    sent_s = reference.time_at(round(int(content["time_ps"]) * RATE / 1e12))
                if sent_s > SETTLE_S:
                    latencies[topic].append(1e3 * (received_s - sent_s))
    return np.array(usage), *map(np.array, latencies.values())
