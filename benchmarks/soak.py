"""A live host that gets hours of data as fast as it can: do its memory and its time stay flat?

Four free-running nodes hear a beacon, and walkers who come and go. Now and then a node restarts on
a new clock, the reference too. The measurements are made from geometry, with white errors.
The time that is judged is the host's CPU time for a pilot, over that of fixed work done alongside.

    python -m benchmarks.soak --hours 8
"""

import argparse
import csv
import json
import math
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.yardstick import show
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement
from pilotfix.core.status import NodeStatus
from pilotfix.core.time import NS_PER_S, PS_PER_S, wrap_ps
from pilotfix.network.columns import Columns
from pilotfix.network.uplink import Uplink
from pilotfix.session import Session, load_session

PERIOD_S, PERIOD_PS = 0.5, PS_PER_S // 2
NODES = {"a": (0, 0, 3), "b": (30, 0, 3), "c": (30, 20, 3), "d": (0, 20, 3)}
BEACON_M, HEIGHT_M, WALKERS = (17, 9, 2), 1.2, 12
VISIT_S, ABSENCE_S = (60, 300), (600, 3000)  # of a walker
UP_S, DOWN_S = (600, 7200), (5, 60)  # of a node
SIGMA_AZIMUTH, SIGMA_TOA_S = math.radians(1.5), 1e-9
PARTS, SAMPLES = 8, 12  # of the run; and of the memory in each part, which rises with each walker
LEAST_HOURS = 1.0  # a shorter run has too few visits in a part to be judged
REFERENCE_EVERY = 10  # periods
GROWTH = {"memory": 1.05, "time": 1.25}  # the most that counts as flat
IN_FLIGHT = 1500  # messages of each node that the host has yet to confirm
TRUE_EVENTS = "joined", "restarted", "new-clock"
FIRST_NS = 1_700_000_000 * NS_PER_S


class Clock:
    """An offset whose drift is a random walk."""

    def __init__(self, rng: np.random.Generator, drift: float, walk: float) -> None:
        self._rng, self._walk = rng, walk
        self.offset_s, self._drift = rng.uniform(0, PERIOD_S / 50), rng.normal(0, drift)

    def step(self) -> None:
        change = self._rng.normal(0, self._walk * PERIOD_S**0.5)
        self.offset_s += (self._drift + change / 2) * PERIOD_S
        self._drift += change

    def offset_after_s(self, since_step_s: float) -> float:
        return self.offset_s + self._drift * since_step_s


class Spells:
    """Now on and now off, each for a random time."""

    def __init__(self, rng: np.random.Generator, on_s: tuple, off_s: tuple, on: bool) -> None:
        self._rng, self._lengths_s, self.on = rng, {True: on_s, False: off_s}, on
        self._until_s, self.begun = rng.uniform(0, self._lengths_s[on][1]), 0

    def changes(self, time_s: float) -> bool:
        if time_s < self._until_s:
            return False
        self.on = not self.on
        self.begun += self.on
        self._until_s = time_s + self._rng.uniform(*self._lengths_s[self.on])
        return True


class Node:
    """A node's process, as the host sees it."""

    def __init__(self, session: Session, name: str, rng: np.random.Generator) -> None:
        self._session, self.name, self._rng = session, name, rng
        self.spells = Spells(rng, UP_S, DOWN_S, on=True)
        self._start(0.0)

    def _start(self, time_s: float) -> None:
        self._epoch, self._sent = FIRST_NS // 1000 + round(time_s * 1e6), 0
        self._clock, self._zero_ps = Clock(self._rng, 2e-6, 1e-9), round(time_s * PS_PER_S)
        self.uplink = Uplink(self._session.network, self.name, self._epoch)

    def step(self, time_s: float) -> None:
        self._clock.step()
        if self.spells.changes(time_s) and not self.spells.on:
            self.catch_up(0)
            self.uplink.close()
            self._start(time_s)
        state = "running" if self.spells.on else "starting"
        self.send(NodeStatus(node=self.name, state=state), time_s)

    def hear(self, user: str, sent_s: float, late_s: float, place_m: tuple) -> None:
        """A pilot that was due at `sent_s`, and that the user's clock made `late_s` late."""
        own_m, rng = NODES[self.name], self._rng
        delay_s = late_s + math.dist(own_m, place_m) / SPEED_OF_LIGHT
        delay_s += self._clock.offset_after_s(delay_s)
        time_ps = round(sent_s * PS_PER_S) - self._zero_ps
        time_ps += round(rng.normal(delay_s, SIGMA_TOA_S) * PS_PER_S)
        azimuth = math.atan2(place_m[1] - own_m[1], place_m[0] - own_m[0])
        measurement = Measurement(
            time_ps=time_ps,
            node=self.name,
            user=user,
            azimuth=rng.normal(azimuth, SIGMA_AZIMUTH),
            sigma_azimuth=SIGMA_AZIMUTH,
            toa_ps=wrap_ps(time_ps, PERIOD_PS),
            sigma_toa_s=SIGMA_TOA_S,
            epoch=self._epoch,
            host_time_ns=FIRST_NS + round((sent_s + late_s + rng.uniform(0, 1e-3)) * NS_PER_S),
        )
        self.send(Columns.of([measurement]), sent_s)

    def send(self, record: Columns | NodeStatus, time_s: float) -> None:
        progress_ns = FIRST_NS + round((time_s - PERIOD_S) * NS_PER_S)
        while not self.uplink.send(record, progress_ns):
            time.sleep(0.01)
        self._sent += 1

    def catch_up(self, most_in_flight: int) -> None:
        while self._sent - self.uplink.receipt.received > most_in_flight:
            if self.uplink.unanswered_s() > 300:
                sys.exit("The host does not answer.")
            time.sleep(0.01)


def place_m(user: str, time_s: float) -> tuple[float, float, float]:
    if user == "beacon":
        return BEACON_M
    own_s = time_s + 100 * int(user[1:])
    return 15 + 10 * math.cos(0.09 * own_s), 10 + 6 * math.sin(0.13 * own_s), HEIGHT_M


def write_session(folder: Path) -> Path:
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        ports = {"port": one.getsockname()[1], "publish_port": two.getsockname()[1]}
    users = {f"w{n}": {"height_m": HEIGHT_M, "motion": "pedestrian"} for n in range(WALKERS)}
    waveform = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": 6e4, "fft_size": 1024}
    content = {
        "waveform": waveform | {"cyclic_prefix": 72, "period_s": PERIOD_S},
        "users": users | {"beacon": {"position_m": BEACON_M}},
        "nodes": {name: {"position_m": place} for name, place in NODES.items()},
        "fusion": {"clocks": "free-running"},
        "network": ports | {"max_wait_s": 60},  # no measurement is late for having queued
    }
    (folder / "session.yaml").write_text(json.dumps(content))
    return folder / "session.yaml"


def reference_seconds() -> float:
    """The CPU time of fixed work of the host's kind. Other load on the machine slows both alike."""
    start, matrix = time.thread_time(), np.eye(30) + 0.01
    for n in range(20):
        json.dumps(np.linalg.solve(matrix, matrix[n]).tolist())
    return time.thread_time() - start


def feed(session: Session, hours: float, seed: int) -> Iterator[tuple[int, int, int, float]]:
    """Yields for each sample, once the host has caught up: the pilots, visits, restarts
    and seconds of reference work so far."""
    rng = np.random.default_rng(seed)
    nodes = [Node(session, name, rng) for name in NODES]
    walkers = [name for name in session.users if name != "beacon"]
    visits = {name: Spells(rng, VISIT_S, ABSENCE_S, on=name == "w0") for name in walkers}
    clocks = {"beacon": Clock(rng, 1e-6, 3e-9), "w0": Clock(rng, 1e-5, 1e-8)}
    steps, pilots, reference_s = round(hours * 3600 / PERIOD_S / PARTS / SAMPLES), 0, 0.0
    for step in range(1, steps * PARTS * SAMPLES + 1):
        time_s = step * PERIOD_S
        for name, spells in visits.items():
            if spells.changes(time_s) and not clocks.pop(name, None):
                clocks[name] = Clock(rng, 1e-5, 1e-8)
        for node in nodes:
            node.step(time_s)
        for user, clock in clocks.items():
            clock.step()
            for node in (node for node in nodes if node.spells.on):
                node.hear(user, time_s, clock.offset_s, place_m(user, time_s + clock.offset_s))
        pilots += len(clocks)
        for node in nodes:
            node.catch_up(IN_FLIGHT if step % steps else 0)
        if step % steps % REFERENCE_EVERY == 0:
            reference_s += reference_seconds() / math.ceil(steps / REFERENCE_EVERY) / SAMPLES
        if step % steps == 0:
            visited, restarts = (s.begun for s in visits.values()), (n.spells.begun for n in nodes)
            yield pilots, sum(visited), sum(restarts), reference_s
    for node in nodes:
        node.uplink.close()


def errors_m(track: Path, part_s: float) -> list[list[float]]:
    """The walkers' horizontal errors in each part."""
    parts: list[list[float]] = [[] for _ in range(PARTS)]
    with track.open() as file:
        for row in csv.DictReader(file):
            if row["user"] != "beacon" and row["host_time_s"]:
                time_s = float(row["host_time_s"]) - FIRST_NS / NS_PER_S
                found = float(row["x_m"]), float(row["y_m"])
                error = math.dist(found, place_m(row["user"], time_s)[:2])
                parts[min(int(time_s / part_s), PARTS - 1)].append(error)
    return parts


def main(hours: float, seed: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        path, out = write_session(Path(name)), Path(name, "out")
        command = [sys.executable, "-m", "pilotfix", "host", path, "--out", out, "--dashboard", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as host:
            try:
                host.stdout.readline()
                process, began = psutil.Process(host.pid), time.monotonic()
                rows = [(0, 0, 0, 0.0, sum(process.cpu_times()[:2]), 0.0)]
                for counts in feed(load_session(path), hours, seed):
                    memory_mb = process.memory_full_info().uss / 1e6
                    rows.append((*counts, sum(process.cpu_times()[:2]), memory_mb))
                speed = hours * 3600 / (time.monotonic() - began)
                host.send_signal(signal.SIGTERM)
                host.communicate()
            finally:
                host.kill()
        errors = errors_m(out / "track.csv", hours * 3600 / PARTS)
        with (out / "track.csv").open() as file:
            fixes = sum(1 for _ in file) - 1
        with (out / "events.csv").open() as file:
            findings = [row for row in csv.DictReader(file) if row["kind"] not in TRUE_EVENTS]

    pilots, visits, restarts, reference_s, cpu_s, _ = np.diff(rows[::SAMPLES], axis=0).T
    memory_mb = np.array(rows)[1:, -1].reshape(PARTS, SAMPLES).mean(axis=1)
    figures = {"memory": memory_mb, "time": cpu_s / pilots / reference_s}
    print(f"{hours:g} hours of simulated measurements, at {speed:.0f} times real time")
    print(f"{visits.sum():.0f} visits, {restarts.sum():.0f} restarts of nodes, ", end="")
    print(f"{pilots.sum():.0f} pilots and {fixes} fixes")
    print("   up to  pilots  private MB  CPU ms a pilot  over the reference  median error")
    for part in range(PARTS):
        print(
            f"{hours * (part + 1) / PARTS:6.2f} h{pilots[part]:8.0f}{figures['memory'][part]:12.1f}"
            f"{1e3 * cpu_s[part] / pilots[part]:16.2f}{figures['time'][part]:20.2f}"
            f"{np.median(errors[part] or [np.nan]):12.2f} m"
        )
    show("False findings, since nothing is wrong", len(findings), "")
    for row in findings:
        print(f"    {row['severity']}, {row['source']}, {row['kind']}: {row['text']}")
    faults = [f"The host ended with status {host.returncode}."] if host.returncode else []
    for label, values in figures.items():  # the first part fills windows and histories
        growth = values[-2:].mean() / values[1:3].mean()
        most = GROWTH[label] if hours >= LEAST_HOURS else None
        show(f"{label}, the last quarter over parts 2 and 3", growth, "times", most)
        faults += [f"The host's {label} is not flat."] if most and growth > most else []
    sys.exit(" ".join(faults) or None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
