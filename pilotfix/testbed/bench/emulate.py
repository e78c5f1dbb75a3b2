"""A session's simulated nodes, served as IIO boards on loopback."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import claim_outputs
from pilotfix.radio.iio.boards import find_board
from pilotfix.session import Node, Session
from pilotfix.session.loading import as_content
from pilotfix.session.sections.radios import IioSettings
from pilotfix.sim.emulator import Air, EmulatedBoard, Feed, IiodServer
from pilotfix.sim.emulator.descriptions import CHANNELS
from pilotfix.sim.seeds import derive_seed
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.bundle import SESSION, write_session
from pilotfix.testbed.offline.simulate import array_files, write_arrays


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
        self._session, self.air = session, air
        self.servers: dict[str, IiodServer] = {}
        self.radios: dict[str, dict[str, Any]] = {}  # the `radio` sections that lead to them
        with ExitStack() as stack:
            stack.callback(air.close)
            for number, node in enumerate(session.nodes):
                feed = simulated_feed(session, node, air)
                radio = _board_for(session, node, feed.source.info.ports)
                board = EmulatedBoard(
                    radio.board,
                    feed,
                    radio.channels,
                    gain_db=radio.gain_db,
                    phase_seed=derive_seed(0, "chips", node) if random_phases else None,
                )
                server = stack.enter_context(IiodServer(board, first_port and first_port + number))
                self.servers[node] = server
                self.radios[node] = as_content(radio, Path()) | {"uri": server.uri}
            self._stack = stack.pop_all()

    def write_session(self, folder: Path, force: bool = False) -> Path:
        """A copy of the session that names these servers and the simulated arrays.

        No real radio is left in it, so a rehearsal cannot switch a transmitter on.
        """
        session, world = self._session, World(self._session)
        if session.path and (folder / SESSION).resolve() == session.path.resolve():
            raise PilotfixError(
                folder, "this folder holds the session file.", "Choose another --out."
            )
        arrays = array_files(world, folder)
        claim_outputs([folder / SESSION, *arrays.values()], force)
        write_arrays(world, arrays)
        nodes = {name: _emulated(node, arrays[name]) for name, node in session.nodes.items()}
        users = {n: user.model_copy(update={"radio": None}) for n, user in session.users.items()}
        copy = session.model_copy(update={"nodes": nodes, "users": users})
        return write_session(copy, folder, self.radios)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _board_for(session: Session, node: str, ports: int) -> IioSettings:
    """The node's own board, or a stand-in if it has another kind of radio."""
    radio = session.node(node).radio
    if not isinstance(radio, IioSettings):
        radio = IioSettings(
            driver="iio", uri="local:", board="fmcomms5", channels=tuple(range(ports)), gain_db=40
        )
    find_board(radio.board, session.place)
    if len(radio.channels) != ports or max(radio.channels) >= CHANNELS[radio.board]:
        raise PilotfixError(
            session.place,
            f"the simulated array of {node} has {ports} ports, which do not fit channels "
            f"{list(radio.channels)} of an emulated {radio.board} with {CHANNELS[radio.board]}.",
            f"Make simulation.array and nodes.{node}.radio agree.",
        )
    return radio


def _emulated(node: Node, array: Path) -> Node:
    """Of a receiver's calibration only a beacon is simulated: a file is of the real receiver."""
    calibration = node.calibration
    if calibration is not None:
        calibration = calibration.model_copy(update={"file": None}) if calibration.beacon else None
    return node.model_copy(update={"array": array, "calibration": calibration})
