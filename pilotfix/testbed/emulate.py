"""A session's simulated nodes, served as IIO boards on loopback."""

import math
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from pilotfix.core.errors import PilotfixError
from pilotfix.core.output import claim_outputs
from pilotfix.core.session import Session
from pilotfix.core.session.radios import IioSettings, SoapySettings
from pilotfix.radio.iio_boards import find_board
from pilotfix.sim.emulator import Air, EmulatedBoard, Feed, IiodServer
from pilotfix.sim.emulator.descriptions import CHANNELS
from pilotfix.sim.seeds import derive_seed
from pilotfix.sim.world import SimulatedRadio, World
from pilotfix.testbed.bundle import SESSION, write_session
from pilotfix.testbed.simulate import array_files, write_arrays

_STAND_IN = "fmcomms5"  # for a node whose radio is no IIO board
_STAND_IN_GAIN_DB = 40.0


def simulated_feed(session: Session, node: str, air: Air) -> Feed:
    """What the node hears, with no end unless the simulation states one."""
    world = World(session)  # one each, since nodes are served from different threads
    SimulatedRadio(world, node, duration_s=1.0).read()  # compiles, so that no client waits for it
    world.duration_s = world.settings.duration_s or math.inf
    return Feed(SimulatedRadio(world, node), air)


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
                radio = self._radio(node, feed)
                board = EmulatedBoard(
                    radio["board"],
                    feed,
                    radio["channels"],
                    gain_db=radio["gain_db"],
                    phase_seed=derive_seed(0, "chips", node) if random_phases else None,
                )
                server = stack.enter_context(IiodServer(board, first_port and first_port + number))
                self.servers[node], self.radios[node] = server, radio | {"uri": server.uri}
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
        nodes = {
            n: node.model_copy(update={"array": arrays[n]}) for n, node in session.nodes.items()
        }
        users = {n: user.model_copy(update={"radio": None}) for n, user in session.users.items()}
        copy = session.model_copy(update={"nodes": nodes, "users": users})
        return write_session(copy, folder, self.radios)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()

    def _radio(self, node: str, feed: Feed) -> dict[str, Any]:
        settings, ports = self._session.node(node).radio, feed.source.info.ports
        radio = {"channels": list(range(ports)), "gain_db": _STAND_IN_GAIN_DB, "board": _STAND_IN}
        if isinstance(settings, IioSettings):
            find_board(settings.board, self._session.place)
            radio = settings.model_dump(mode="json") | {"board": settings.board.lower()}
        elif isinstance(settings, SoapySettings):
            radio |= {"snapshot_s": settings.snapshot_s}
        most = CHANNELS[str(radio["board"])]
        channels: Any = radio["channels"]
        if len(channels) != ports or max(channels) >= most:
            raise PilotfixError(
                self._session.place,
                f"the simulated array of {node} has {ports} ports, which do not fit channels "
                f"{channels} of an emulated {radio['board']} with {most}.",
                f"Make simulation.array and nodes.{node}.radio agree.",
            )
        return radio | {"driver": "iio"}
