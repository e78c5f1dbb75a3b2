"""`pilotfix fuse` and `pilotfix refine`."""

from pathlib import Path
from typing import Annotated

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile, Strict, progress_bar

commands = typer.Typer()

Logs = Annotated[
    list[Path],
    typer.Argument(metavar="MEASUREMENTS.csv...", help="One log, or several, such as each node's."),
]


@commands.command()
def fuse(
    session: SessionFile, logs: Logs, out: OutFolder, force: Force = False, strict: Strict = False
) -> None:
    """Turn logged angles and arrival times into tracks and clock offsets."""
    from pilotfix.session import load_session
    from pilotfix.testbed.offline.fuse import fuse as fuse_logs

    with progress_bar("Fusing") as progress:
        summary = fuse_logs(load_session(session), logs, out, force, progress)
    print(summary)
    if strict:
        summary.refuse_problems()


@commands.command()
def refine(
    session: SessionFile, logs: Logs, out: OutFolder, force: Force = False, strict: Strict = False
) -> None:
    """Find the best track, clocks and survey from a whole log, and write the corrected session."""
    from pilotfix.session import load_session
    from pilotfix.testbed.offline.refine import refine as refine_logs

    with progress_bar("Refining") as progress:
        summary = refine_logs(load_session(session), logs, out, force, progress)
    print(summary)
    if strict:
        summary.refuse_problems()
