"""The `pilotfix` command.

Commands import what they need when they run, so that `--help` loads neither NumPy nor Numba.
"""

import gc
import os
import sys
from typing import Annotated

import typer

from pilotfix import __version__
from pilotfix.cli import calibrate, fuse, live, radio, replay, score, simulate
from pilotfix.core.errors import PilotfixError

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


def main() -> None:
    # The matrices are small, and BLAS threads would only fight the node processes.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports and Numba make a million lasting objects, which the usual pace would search too often.
    gc.set_threshold(20_000)
    try:
        app(prog_name="pilotfix")
    except PilotfixError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        if error.filename is None:
            raise
        sys.exit(f"error: {error.filename}: {error.strerror}. Check the path and the free space.")
    finally:
        gc.freeze()  # spares the searches at exit
