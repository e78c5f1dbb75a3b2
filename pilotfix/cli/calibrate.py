"""`pilotfix calibrate`."""

import typer

commands = typer.Typer(no_args_is_help=True, help="Calibrate arrays and receivers.")
