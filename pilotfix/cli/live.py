"""`pilotfix run`, `node`, `host` and `keys`."""

from enum import StrEnum
from typing import Annotated

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile, Strict

commands = typer.Typer()


class Recording(StrEnum):
    all = "all"
    bursts = "bursts"


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < 1e9:
        raise typer.BadParameter("give a number of seconds above zero.")
    return seconds


Record = Annotated[
    Recording | None, typer.Option(help="Record all samples as SigMF, or only those around pilots.")
]
AirTime = Annotated[
    float | None,
    typer.Option("--duration", metavar="S", callback=_positive, help="Stop after this air time."),
]
WallTime = Annotated[
    float | None,
    typer.Option("--duration", metavar="S", callback=_positive, help="Stop after this time."),
]
DashboardPort = Annotated[
    int | None,
    typer.Option(
        "--dashboard", metavar="PORT", min=0, max=65535, help="Serve the dashboard on this port."
    ),
]


@commands.command()
def run(
    session_file: SessionFile,
    out: OutFolder,
    duration: AirTime = None,
    record: Record = None,
    dashboard: DashboardPort = None,
    force: Force = False,
    strict: Strict = False,
) -> None:
    """Run every node and the fusion host on this computer, until Ctrl-C."""
    from pilotfix.session import load_session
    from pilotfix.testbed.live import run as job
    from pilotfix.testbed.live.console import EventPrinter
    from pilotfix.testbed.live.host import Host, HostOptions
    from pilotfix.testbed.live.node import FAILED, NodeOptions

    session = load_session(session_file)
    options = NodeOptions(record=record, duration_s=duration)
    job.check_start(session, out, options, force)
    hosting = HostOptions(force=force, dashboard_port=dashboard, supervising=True)
    with Host(session, out, hosting, EventPrinter(skip=FAILED)) as fusion_host:
        job.make_way(session, out, options, force)
        print(fusion_host.addresses, flush=True)
        failed = job.run_nodes(session, out, options, fusion_host)
    print(fusion_host.summary)
    job.check_run(session, fusion_host, failed)
    if strict:
        fusion_host.summary.refuse_problems()


@commands.command()
def node(
    session_file: SessionFile,
    name: Annotated[str, typer.Argument(metavar="NODE", help="Its name in the session.")],
    out: OutFolder,
    duration: AirTime = None,
    record: Record = None,
    run_port: Annotated[int | None, typer.Option(hidden=True)] = None,  # set by `run`
) -> None:
    """Run one node: read its radio, measure pilots and send them to the host, until Ctrl-C."""
    from pilotfix.session import load_session
    from pilotfix.testbed.live.console import EventPrinter
    from pilotfix.testbed.live.node import FAILED, LiveNode, NodeOptions
    from pilotfix.testbed.live.stopping import end_with_parent

    session, options = load_session(session_file), NodeOptions(record=record, duration_s=duration)
    if run_port is None:
        status = LiveNode(session, name, out, options, EventPrinter(skip=FAILED)).run()
        pilots = sum(user.pilots for user in status.users)
        print(f"{name} measured {pilots} pilots. Drops by stage: {str(status.drops) or 'none'}.")
        print(f"Its files are in {out}.")
    else:
        end_with_parent()
        network = session.network.model_copy(update={"port": run_port})
        session = session.model_copy(update={"network": network})
        LiveNode(session, name, out, options, show=lambda event: None).run()


@commands.command()
def host(
    session_file: SessionFile,
    out: OutFolder,
    duration: WallTime = None,
    dashboard: DashboardPort = None,
    force: Force = False,
    strict: Strict = False,
) -> None:
    """Run the fusion host: fuse what the nodes send and publish the fixes, until Ctrl-C."""
    from pilotfix.session import load_session
    from pilotfix.testbed.live.console import EventPrinter
    from pilotfix.testbed.live.host import Host, HostOptions

    options = HostOptions(force=force, dashboard_port=dashboard)
    with Host(load_session(session_file), out, options, EventPrinter()) as fusion_host:
        print(fusion_host.addresses, flush=True)
        fusion_host.serve_alone(duration)
    print(fusion_host.summary)
    fusion_host.check_results()
    fusion_host.check_heard()
    if strict:
        fusion_host.summary.refuse_problems()


@commands.command()
def keys(
    session_file: SessionFile,
    out: OutFolder,
    force: Annotated[bool, typer.Option("--force", help="Replace the keys that exist.")] = False,
) -> None:
    """Make the CURVE keys that the host, the nodes and subscribers need beyond loopback."""
    from pilotfix.network.keys import make_keys
    from pilotfix.session import load_session

    made = make_keys(out, load_session(session_file).nodes, force)
    print(f"Made keys in {out} for {', '.join(made)}." if made else f"{out} has every key.")
    print("Name that folder as network.keys in the session.")
    print("Give each computer all the .key files, and only its own .key_secret.")
