"""Three nodes at 4 × 30.72 MS/s and a host, in real time: load, latency and memory.

The scene is the simulated lab with its walker and its beacon. Each node's radio stands in for a
driver: it hands over a fresh copy of every block at the moment when its last sample is due. What
a real driver costs on top of that is in benchmarks/radio.py.

    python -m benchmarks.live --duration 600
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec
import numpy as np
import psutil
import zmq

from pilotfix.core.records import Block, Event
from pilotfix.evaluation.scoring import score
from pilotfix.radio.protocol import duration_ns
from pilotfix.session import Session, load_session, parse_session, save_session
from pilotfix.session.loading import as_content
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from pilotfix.testbed.offline.simulate import init, simulate
from pilotfix.testbed.radios import open_radio

RATE, BLOCK = 30.72e6, 122_880  # 4 ms, as the drivers have it
DEVICE_QUEUE_S = 0.1  # a reader further behind than this loses samples
SETTLE_S = 3.0  # for the first lock; left out of the figures
PORTS = {"port": 5770, "publish_port": 5771}


class PacedRadio:
    """The bursts of a recording, set into an unbroken stream of noise and given in real time."""

    def __init__(self, recording: Session, node: str, pipe: Connection) -> None:
        self._pipe, self._bursts = pipe, open_radio(recording, node)
        self._scene = SimulatedRadio(recording, node, duration_s=0.0)  # no pilots: noise and clock
        self._noise = self._scene.samples(0, 9 * BLOCK)
        self._index, self._burst = self._scene.first_index, self._bursts.read()
        self._zero_ns: int | None = None
        self.info = replace(self._bursts.info, live=True, total_samples=None)

    def read(self) -> Block | Event | None:
        if self._zero_ns is None:
            self._pipe.send("ready")
            self._zero_ns = self._pipe.recv()
        first_ns = self._zero_ns + round(1e9 * self._scene.time_at(self._index))
        late_s = (time.time_ns() - first_ns - duration_ns(BLOCK, RATE)) / 1e9
        if late_s > DEVICE_QUEUE_S:
            self._index += round(late_s * RATE)
            return Event("radio", "gap", "The reader was too late.")
        time.sleep(max(-late_s, 0))
        index, self._index = self._index, self._index + BLOCK
        start = index * 7919 % (8 * BLOCK)
        samples = self._noise[start : start + BLOCK].copy()
        while isinstance(burst := self._burst, Block) and burst.index < self._index:
            low, high = max(burst.index, index), min(burst.stop, self._index)
            if low < high:
                part = burst.samples[low - burst.index : high - burst.index]
                samples[low - index : high - index] = part
            if burst.stop > self._index:
                break
            self._burst = self._bursts.read()
        return Block(samples, index, 0, first_ns, "hardware")

    def close(self) -> None:
        self._bursts.close()


def _prepare(folder: Path, duration_s: float) -> tuple[Session, Session]:
    """The recording of the bursts, and the same session with radios that are left open."""
    content = as_content(init("lab", folder), folder)
    content["waveform"]["subcarrier_spacing_hz"] = RATE / content["waveform"]["fft_size"]
    content["simulation"]["duration_s"] = duration_s
    simulate(parse_session(content, folder), folder / "bursts")
    for node in content["nodes"].values():
        del node["radio"]
    save_session(parse_session(content | {"network": PORTS}, folder), folder / "live.yaml")
    return load_session(folder / "bursts/session.yaml"), load_session(folder / "live.yaml")


def _node(folder: Path, name: str, duration_s: float, pipe: Connection) -> None:
    radio = PacedRadio(load_session(folder / "bursts/session.yaml"), name, pipe)
    session, options = load_session(folder / "live.yaml"), NodeOptions(duration_s=duration_s)
    pipe.send(LiveNode(session, name, folder / "out", options, lambda event: None).run(radio))


def _usage(process: psutil.Process) -> tuple[float, float]:
    """CPU seconds, and private memory in MB."""
    memory = process.memory_info()
    return sum(process.cpu_times()[:2]), (memory.rss - memory.shared) / 1e6


def _watch(
    recording: Session, pids: list[int], zero_ns: int, duration_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each fix's latency in ms, and time, CPU and memory: shape (seconds, processes, 3)."""
    reference = SimulatedRadio(recording, "an0")
    processes, latencies, usage = [psutil.Process(pid) for pid in pids], [], []
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe("fix")
        socket.connect(f"tcp://127.0.0.1:{PORTS['publish_port']}")
        while (now_s := (time.time_ns() - zero_ns) / 1e9) < duration_s - 0.5:
            if now_s > SETTLE_S + len(usage):
                usage.append([(now_s, *_usage(process)) for process in processes])
            if socket.poll(100):
                received_s = (time.time_ns() - zero_ns) / 1e9
                fix = msgspec.msgpack.decode(socket.recv_multipart()[1])
                sent_s = reference.time_at(round(int(fix["time_ps"]) * RATE / 1e12))
                if sent_s > SETTLE_S:
                    latencies.append(1e3 * (received_s - sent_s))
    return np.array(latencies), np.array(usage)


def main(duration_s: float = 20.0) -> None:
    spawn = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        recording, session = _prepare(folder, duration_s)
        command = [sys.executable, "-m", "pilotfix", "host", session.path, "--out", folder / "out"]
        host = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(host.terminate)
        host.stdout.readline()
        pipes, pids = {}, []
        for name in session.nodes:
            pipes[name], theirs = spawn.Pipe()
            node = spawn.Process(target=_node, args=(folder, name, duration_s, theirs), daemon=True)
            with closing(theirs):
                node.start()
            pipes[name].recv()
            pids.append(node.pid)
        zero_ns = time.time_ns() + 2 * 10**9  # by when this process has set up its watch
        for pipe in pipes.values():
            pipe.send(zero_ns)
        before = psutil.cpu_times()
        latencies, usage = _watch(recording, [*pids, host.pid], zero_ns, duration_s)
        stolen = (psutil.cpu_times().steal - before.steal) / (duration_s * psutil.cpu_count())
        drops = [str(pipe.recv().drops) or "none" for pipe in pipes.values()]
        host.terminate()
        host.wait()
        figures = score(folder / "out", folder / "bursts/truth.csv", session).figures()

    print(f"Three nodes at 4 × 30.72 MS/s and a host for {duration_s:g} s (simulated signals)")
    elapsed_s, cpu_s, _ = (usage[-1] - usage[0]).T
    fifth = max(len(usage) // 5, 1)
    early, late = (np.median(part[..., 2], axis=0) for part in (usage[:fifth], usage[-fifth:]))
    print(f"  {'':6}{'of a core':>10}{'MB early':>10}{'MB late':>10}  drops (target: none)")
    for n, (name, lost) in enumerate(zip([*pipes, "host"], [*drops, ""], strict=True)):
        print(f"  {name:6}{cpu_s[n] / elapsed_s[n]:10.2f}{early[n]:10.1f}{late[n]:10.1f}  {lost}")
    print(f"  memory, last fifth over first: at most {max(late / early):.3f} (target: flat)")
    if not len(latencies):
        print("  No fixes: this machine did not keep up.")
        return
    median, p99, worst = np.percentile(latencies, [50, 99, 100])
    print(
        f"  pilot to subscriber, {len(latencies)} fixes: median {median:.1f} ms, "
        f"99% {p99:.1f} ms (target: under 20; a block lasts 4), worst {worst:.1f} ms"
    )
    print(f"  other virtual machines took {stolen:.1%} of the cores' time")
    print(f"  {figures['coverage']:.1%} of pilots fixed, RMSE {figures['position_rmse_m']:.2f} m")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=20.0, help="seconds, at least 6")
    main(parser.parse_args().duration)
