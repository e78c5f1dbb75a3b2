"""`pilotfix transmit`, `emulate` and `doctor`."""

import typer

commands = typer.Typer()
