"""All commands of `pilotfix`.

Commands import what they need when they run, so that `--help` loads neither NumPy nor Numba.
"""

from typing import Annotated

import typer

from pilotfix import __version__
from pilotfix.cli import calibrate, fuse, live, radio, replay, score, simulate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for module in (simulate, replay, fuse, score, live, radio):
    app.add_typer(module.commands)
app.add_typer(calibrate.commands, name="calibrate")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pilotfix {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Locate radio transmitters and synchronise clocks with SDR antenna arrays."""
