"""A whole session on one computer: the host in this process, and a process for each node."""

import signal
import subprocess
import sys
import time
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.files.output import claim_outputs
from pilotfix.network.sockets import check_address
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.testbed.live.folder import earlier_node_files, prepare_replay
from pilotfix.testbed.live.host import Host
from pilotfix.testbed.live.node import NodeOptions
from pilotfix.testbed.pipeline import load_node_array
from pilotfix.testbed.radios import require_samples

_GRACE_S = 30.0  # for a node to finish its files once told to stop


def check_start(session: Session, folder: Path, options: NodeOptions, force: bool) -> None:
    """Refuse mistakes in the session before any result is touched."""
    check_address(session.network)
    load_pilots(session)
    for name in session.nodes:
        require_samples(session, name)
        load_node_array(session, name)
    earlier = earlier_node_files(session, folder, options.record is not None)
    claim_outputs([folder / logs.TRACK.name, *earlier], force)


def make_way(session: Session, folder: Path, options: NodeOptions, force: bool) -> None:
    """Call it once the host has its ports and keys, so that a refusal costs no earlier file."""
    for path in earlier_node_files(session, folder, options.record is not None):
        path.unlink()
    if options.record:
        prepare_replay(session, folder, force)


def run_nodes(session: Session, folder: Path, options: NodeOptions, host: Host) -> list[str]:
    """Start every node, and serve until all have ended. Returns those that did not end well."""
    nodes = _NodeProcesses(host)
    try:
        for name in session.nodes:
            nodes.start(name, _command(session, name, folder, host.inbox.port, options))
        host.serve(until=lambda: nodes.ended() or host.stop.requested)
        nodes.ask_to_stop()
        deadline = time.monotonic() + _GRACE_S
        host.serve(until=lambda: nodes.ended() or time.monotonic() > deadline)
    finally:
        nodes.kill()
    return nodes.failed


def check_run(session: Session, host: Host, failed: list[str]) -> None:
    """Raise if a run that is over did not give all that it should."""
    host.check_results()
    if failed:
        raise PilotfixError(
            session.place,
            f"{', '.join(failed)} did not run to the end.",
            f"The reason is above. The rest is in {host.summary.folder}.",
        )
    host.check_heard()


class _NodeProcesses:
    def __init__(self, host: Host) -> None:
        self.failed: list[str] = []
        self._host = host
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._asked = False

    def start(self, name: str, command: list[str]) -> None:
        # In a session of its own, so that Ctrl-C reaches it only through `ask_to_stop`.
        self._running[name] = subprocess.Popen(
            command, stdin=subprocess.PIPE, start_new_session=True
        )

    def ask_to_stop(self) -> None:
        self._asked = True
        for process in self._running.values():
            assert process.stdin is not None
            process.stdin.close()

    def ended(self) -> bool:
        """Whether all have ended. The host is told of each that has."""
        for name, process in list(self._running.items()):
            if (code := process.poll()) is None:
                continue
            del self._running[name]
            # A node that is stopped while it still compiles ends by the signal itself.
            well = code == 0 or (self._asked and code == -signal.SIGTERM)
            how = f"was killed by signal {-code}" if code < 0 else f"failed with status {code}"
            self._host.node_ended(name, None if well else f"The node's process {how}.")
            self.failed += [] if well else [name]
        return not self._running

    def kill(self) -> None:
        for process in self._running.values():
            process.kill()
            process.wait()
        self.ended()


def _command(
    session: Session, name: str, folder: Path, port: int, options: NodeOptions
) -> list[str]:
    assert session.path is not None
    command = [sys.executable, "-m", "pilotfix", "node", f"--out={folder}", f"--run-port={port}"]
    if options.record:
        command.append(f"--record={options.record}")
    if options.duration_s:
        command.append(f"--duration={options.duration_s}")
    return [*command, "--", str(session.path), name]
