"""A session's simulated nodes, served as radios on loopback."""

import csv
import io
import itertools
import math
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.time import format_fixed
from pilotfix.files.output import claim_outputs
from pilotfix.files.tables.table import write_table
from pilotfix.radio.iio.boards import find_board
from pilotfix.session import Node, Session
from pilotfix.session.loading import as_content
from pilotfix.session.sections.radios import IioSettings, KrakenSettings, Sampling
from pilotfix.sim.emulator import (
    Air,
    EmulatedBoard,
    EmulatedKraken,
    Feed,
    HeimdallServer,
    IiodServer,
    heimdall,
)
from pilotfix.sim.emulator.descriptions import CHANNELS
from pilotfix.sim.seeds import derive_seed
from pilotfix.sim.world.truth import TRUTH_FILES, write_poses
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.bundle import SESSION, write_session
from pilotfix.testbed.offline.simulate import array_files, write_arrays

_TRUTH_AHEAD_S, _TRUTH_POLL_S = 10.0, 0.1
_LOCKSTEP_WAIT_S = 60.0  # a node may be a second of air time behind, and that can take long


def simulated_feed(session: Session, node: str, air: Air) -> Feed:
    """What the node hears, with no end unless the simulation states one."""
    world = World(session)  # one each, since nodes are served from different threads
    SimulatedRadio(world, node, duration_s=1.0).read()  # compiles, so that no client waits for it
    world.duration_s = world.settings.duration_s or math.inf
    feed = Feed(SimulatedRadio(world, node), air)
    for gap in world.front_end(node).gaps:
        feed.drop(gap.length_s, gap.start_s)
    return feed


class Emulation:
    """Serves every node until closed, from `first_port` up or else on any free ports.

    With `random_phases`, an FMComms5's second chip takes a new phase whenever it is tuned.
    """

    def __init__(
        self, session: Session, air: Air, first_port: int = 0, random_phases: bool = False
    ) -> None:
        self._session, self.air, self._random_phases = session, air, random_phases
        self.servers: dict[str, IiodServer | HeimdallServer] = {}
        self.radios: dict[str, dict[str, Any]] = {}  # the `radio` sections that lead to them
        self._ports = itertools.count(first_port, bool(first_port))
        with ExitStack() as stack:
            stack.callback(air.close)
            for node in session.nodes:
                stack.callback(self._serve(node).close)
            self._stack = stack.pop_all()

    def describe(self, node: str) -> str:
        radio = self.radios[node]
        if radio["driver"] == "kraken":
            return f"kraken at {radio['host']}:{radio['port']}"
        return f"{radio['board']} at {radio['uri']}"

    def write_session(self, folder: Path, force: bool = False) -> Path:
        """A copy of the session that names these servers and the simulated arrays.

        No real radio is left in it, so a rehearsal cannot switch a transmitter on. The truth
        lies beside it, and grows for as long as the radios are served.
        """
        session, world = self._session, World(self._session)
        if session.path and (folder / SESSION).resolve() == session.path.resolve():
            raise PilotfixError(
                folder, "this folder holds the session file.", "Choose another --out."
            )
        arrays = array_files(world, folder)
        truth, clocks, poses = (folder / name for name in TRUTH_FILES)
        claim_outputs([folder / SESSION, truth, clocks, poses, *arrays.values()], force)
        clocks.unlink(missing_ok=True)  # a radio's counter starts anew with each run
        write_arrays(world, arrays)
        write_poses(world, folder)
        closed = threading.Event()
        writer = threading.Thread(target=_Truth(world, self.air, truth).keep_ahead, args=[closed])
        self._stack.callback(writer.join)
        self._stack.callback(closed.set)
        writer.start()
        network = session.network
        if self.air.lockstep and "max_wait_s" not in network.model_fields_set:
            network = network.model_copy(update={"max_wait_s": _LOCKSTEP_WAIT_S})
        nodes = {name: _emulated(node, arrays[name]) for name, node in session.nodes.items()}
        users = {n: user.model_copy(update={"radio": None}) for n, user in session.users.items()}
        copy = session.model_copy(update={"nodes": nodes, "users": users, "network": network})
        return write_session(copy, folder, self.radios)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self, node: str) -> IiodServer | HeimdallServer:
        feed = simulated_feed(self._session, node, self.air)
        radio = _device_for(self._session, node, feed.source.info.ports)
        server: IiodServer | HeimdallServer
        if isinstance(radio, KrakenSettings):
            kraken = EmulatedKraken(
                feed, radio.channels, gain_db=radio.gain_db, block_samples=radio.daq_buffer_size
            )
            server = HeimdallServer(kraken, next(self._ports), next(self._ports))
            address = {"host": "127.0.0.1", "port": server.port}
            address["control_port"] = server.control_port
        else:
            seed = derive_seed(0, "chips", node) if self._random_phases else None
            board = EmulatedBoard(
                radio.board, feed, radio.channels, gain_db=radio.gain_db, phase_seed=seed
            )
            server = IiodServer(board, next(self._ports))
            address = {"uri": server.uri}
        self.servers[node] = server
        # The simulation gives the waveform's own samples, which need no conversion.
        content = as_content(radio, Path())
        self.radios[node] = {k: v for k, v in content.items() if k not in Sampling.model_fields}
        self.radios[node] |= address
        return server


class _Truth:
    """truth.csv, by the time of day on the Air, written a while ahead of the radios."""

    def __init__(self, world: World, air: Air, path: Path) -> None:
        self._world, self._air, self._path = world, air, path
        self._until_s = 0.0
        write_table(path, ("time_s", "user", "x_m", "y_m", "z_m"), ())

    def keep_ahead(self, closed: threading.Event) -> None:
        while not closed.wait(_TRUTH_POLL_S):
            while self._air.started and self._until_s < self._air.time_s + _TRUTH_AHEAD_S:
                self._append(self._until_s, self._until_s + _TRUTH_AHEAD_S)
                self._until_s += _TRUTH_AHEAD_S

    def _append(self, since_s: float, until_s: float) -> None:
        until_s = min(until_s, self._world.settings.duration_s or math.inf)
        rows = io.StringIO()
        for name, user in self._world.users.items():
            times_s = [sending.time_s for sending in user.transmitter.sendings(since_s, until_s)]
            csv.writer(rows, lineterminator="\n").writerows(
                (format_fixed(self._air.host_time_ns(time_s), 9), name, *place.round(4))
                for time_s, place in zip(times_s, user.position(np.array(times_s)), strict=True)
            )
        with self._path.open("ab", buffering=0) as file:  # at once, as a run may be reading it
            file.write(rows.getvalue().encode())


def _device_for(session: Session, node: str, ports: int) -> IioSettings | KrakenSettings:
    """The node's own radio, or a stand-in if that is of a kind that is not emulated."""
    radio = session.node(node).radio
    if not isinstance(radio, IioSettings | KrakenSettings):
        radio = IioSettings(
            driver="iio", uri="local:", board="fmcomms5", channels=tuple(range(ports)), gain_db=40
        )
    if isinstance(radio, IioSettings):
        find_board(radio.board, session.place)
        name, count = radio.board, CHANNELS[radio.board]
    else:
        name, count = "kraken", heimdall.CHANNELS
    if len(radio.channels) != ports or max(radio.channels) >= count:
        raise PilotfixError(
            session.place,
            f"the simulated array of {node} has {ports} ports, which do not fit channels "
            f"{list(radio.channels)} of an emulated {name} with {count}.",
            f"Make simulation.array and nodes.{node}.radio agree.",
        )
    return radio


def _emulated(node: Node, array: Path) -> Node:
    """Of a receiver's calibration only a beacon is simulated: a file is of the real receiver."""
    calibration = node.calibration
    if calibration is not None:
        calibration = calibration.model_copy(update={"file": None}) if calibration.beacon else None
    return node.model_copy(update={"array": array, "calibration": calibration})
