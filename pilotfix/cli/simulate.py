"""`pilotfix demo`, `init`, `simulate` and `evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from pilotfix.cli.shared import Force, OutFolder, SessionFile, progress_bar
from pilotfix.testbed.templates import descriptions

commands = typer.Typer()


@commands.command(epilog="\n\n".join(f"{name}: {text}" for name, text in descriptions().items()))
def init(
    template: Annotated[str, typer.Argument(metavar="TEMPLATE", help="One of those below.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where session.yaml goes.")],
    force: Force = False,
) -> None:
    """Start a session file from a template."""
    from pilotfix.testbed.simulate import init

    print(f"Wrote {init(template, folder, force).path}. Its first lines say what to do next.")


@commands.command()
def simulate(
    session: SessionFile,
    out: OutFolder,
    unbroken: Annotated[
        bool, typer.Option("--unbroken", help="Keep the quiet time between pilots too.")
    ] = False,
    save_paths: Annotated[
        bool, typer.Option("--save-paths", help="Keep the traced paths, to use them again.")
    ] = False,
    force: Force = False,
) -> None:
    """Record the session's simulated world as SigMF, with its ground truth."""
    from pilotfix.core.session import load_session
    from pilotfix.testbed.simulate import simulate

    loaded = load_session(session)
    with progress_bar("Simulating") as progress:
        recording = simulate(
            loaded, out, force, unbroken=unbroken, save_paths=save_paths, progress=progress
        )
    print(recording)
