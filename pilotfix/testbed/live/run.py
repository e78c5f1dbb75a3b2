"""A whole session on one computer: the host in this process, and a process for each node."""

import time
from contextlib import closing
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.files.output import claim_outputs
from pilotfix.network.sockets import check_address
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.session.sections.radios import gives_estimates
from pilotfix.sources.protocol import close_source
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.live.folder import earlier_node_files, prepare_replay
from pilotfix.testbed.live.host import Host
from pilotfix.testbed.live.node import NodeOptions
from pilotfix.testbed.live.processes import NodeProcesses
from pilotfix.testbed.pipeline import load_node_array
from pilotfix.testbed.radios import check_ports, open_radio, require_radio

_GRACE_S = 30.0  # for a node to finish its files once told to stop


def check_start(session: Session, folder: Path, options: NodeOptions, force: bool) -> None:
    """Refuse mistakes in the session, or a radio that is away, before any result is touched."""
    check_address(session.network)
    if not all(gives_estimates(node.radio) for node in session.nodes.values()):
        load_pilots(session)
    for name in session.nodes:
        require_radio(session, name)
        load_node_array(session, name)
    earlier = earlier_node_files(session, folder, options.record is not None)
    claim_outputs([folder / logs.TRACK.name, *earlier], force)
    if earlier or (folder / logs.TRACK.name).exists():
        for name in session.nodes:
            _try_radio(session, name, folder)


def _try_radio(session: Session, node: str, folder: Path) -> None:
    try:
        if gives_estimates(session.node(node).radio):
            close_source(open_input(input_of(session, node)))
            return
        with closing(open_radio(session, node)) as radio:
            check_ports(session, node, radio.info, load_node_array(session, node).ports)
    except PilotfixError as error:
        cure = f"{error.cure} The earlier results in {folder} are untouched."
        raise PilotfixError(error.place, error.cause, cure) from None


def make_way(session: Session, folder: Path, options: NodeOptions, force: bool) -> None:
    """Call it once the host has its ports and keys, so that a refusal costs no earlier file."""
    for path in earlier_node_files(session, folder, options.record is not None):
        path.unlink()
    if options.record:
        prepare_replay(session, folder, force)


def run_nodes(session: Session, folder: Path, options: NodeOptions, host: Host) -> list[str]:
    """Start every node, and serve until all have ended. Returns those that did not end well."""
    nodes = NodeProcesses(session, folder, options, host)
    try:
        host.serve(until=lambda: host.stop.requested or nodes.tend())
        nodes.ask_to_stop()
        deadline = time.monotonic() + _GRACE_S
        host.serve(until=lambda: nodes.tend() or time.monotonic() > deadline)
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
