"""`pilotfix replay`."""

from typing import Annotated

import typer

from pilotfix.cli.shared import (
    Force,
    OutFolder,
    SessionFile,
    Strict,
    long_lived_objects,
    progress_bar,
)
from pilotfix.core.errors import PilotfixError

commands = typer.Typer()


@commands.command()
def replay(
    session_file: SessionFile,
    out: OutFolder,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="Measure the nodes in local processes, and go on after a stop."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="The same, on this Dask scheduler's workers."),
    ] = None,
    force: Force = False,
    strict: Strict = False,
) -> None:
    """Turn recorded samples or channel estimates into tracks and clock offsets."""
    if workers and scheduler:
        raise PilotfixError("--workers", "a cluster has its own workers.", "Leave it out.")
    with long_lived_objects():
        from pilotfix.session import load_session
        from pilotfix.testbed.offline import replay as job

    session = load_session(session_file)
    with progress_bar("Replaying") as progress:
        summary = job.replay(
            session, out, force, workers=workers, scheduler=scheduler, progress=progress
        )
    print(summary)
    if strict:
        summary.refuse_problems()
