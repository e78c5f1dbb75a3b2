"""The node processes of `pilotfix run`. One that dies while it listens to a radio is restarted."""

import math
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from pilotfix.session import Session
from pilotfix.testbed.live.host import Host
from pilotfix.testbed.live.node import NodeOptions
from pilotfix.testbed.live.source import is_live

PAUSES_S = (0.0, 1.0, 2.0, 4.0, 8.0)  # before each new start in a row; after the last it stays dead
_TERMINATED = 3 if sys.platform == "win32" else -signal.SIGTERM  # the status after SIGTERM
_RECOVERED_S = 30.0  # of air time, after which a death is the first in a new row
_WORTH_A_START_S = 1.0  # of --duration that must be left


@dataclass
class _Node:
    process: subprocess.Popen[bytes] | None = None
    due: float = 0.0  # when to start it, on the monotonic clock
    deaths: int = 0  # in a row
    began_s: float | None = None  # its progress at its first samples
    died_s: float = -math.inf  # and at its last death


class NodeProcesses:
    """Call `tend` often. The host is told of each process that ends."""

    def __init__(self, session: Session, folder: Path, options: NodeOptions, host: Host) -> None:
        self.failed: list[str] = []  # those that did not run to the end
        self._session, self._folder, self._options, self._host = session, folder, options, host
        self._nodes = {name: _Node() for name in session.nodes}  # those not yet done with
        self._asked = False
        self._latest_s = -math.inf  # the furthest that any node has come

    def tend(self) -> bool:
        """Start those that are due. Gives whether all have ended for good."""
        for name, node in list(self._nodes.items()):
            if (progress_s := self._host.progress_s(name)) is not None:
                node.began_s = progress_s if node.began_s is None else node.began_s
                self._latest_s = max(self._latest_s, progress_s)
            if node.process is not None:
                if (code := node.process.poll()) is not None:
                    self._note_end(name, node, code)
            elif self._asked or (node.deaths and self._left_s(node) < _WORTH_A_START_S):
                del self._nodes[name]
                self.failed += [name] * bool(node.deaths)
            elif time.monotonic() >= node.due:
                # In a session of its own, so that Ctrl-C reaches it only through `ask_to_stop`.
                node.process = subprocess.Popen(
                    self._command(name, node), stdin=subprocess.PIPE, start_new_session=True
                )
        return not self._nodes

    def ask_to_stop(self) -> None:
        self._asked = True
        for node in self._nodes.values():
            if node.process and node.process.stdin:
                node.process.stdin.close()

    def kill(self) -> None:
        self._asked = True
        for node in self._nodes.values():
            if node.process:
                node.process.kill()
                node.process.wait()
        self.tend()

    def _note_end(self, name: str, node: _Node, code: int) -> None:
        assert node.process is not None and node.process.stdin is not None
        node.process.stdin.close()
        node.process = None
        # A node that is stopped while it still compiles ends by the signal itself.
        if code == 0 or (self._asked and code == _TERMINATED):
            del self._nodes[name]
            self._host.node_ended(name, None)
            return
        progress_s = self._host.progress_s(name) or -math.inf
        if progress_s > node.died_s + _RECOVERED_S:
            node.deaths = 0
        node.died_s = max(node.died_s, progress_s)
        # A recording would be played again, and what never started will not start now.
        hopeful = is_live(self._session.nodes[name]) and node.began_s is not None
        wanted = not self._asked and self._left_s(node) >= _WORTH_A_START_S
        how = f"was killed by signal {-code}" if code < 0 else f"failed with status {code}"
        if hopeful and wanted and node.deaths < len(PAUSES_S):
            node.due = time.monotonic() + PAUSES_S[node.deaths]
            node.deaths += 1
            self._host.node_ended(name, f"The node's process {how}, and is started again.")
        else:
            del self._nodes[name]
            self.failed.append(name)
            self._host.node_ended(name, f"The node's process {how}.")

    def _left_s(self, node: _Node) -> float:
        passed_s = 0.0 if node.began_s is None else self._latest_s - node.began_s
        return (self._options.duration_s or math.inf) - passed_s

    def _command(self, name: str, node: _Node) -> list[str]:
        assert self._session.path is not None
        command = [sys.executable, "-m", "pilotfix", "node", f"--out={self._folder}"]
        command.append(f"--run-port={self._host.inbox.port}")
        if self._options.record:
            command.append(f"--record={self._options.record}")
        if self._options.duration_s:
            command.append(f"--duration={self._left_s(node)}")
        return [*command, "--", str(self._session.path), name]
