"""`pilotfix demo`, `init`, `simulate` and `evaluate`."""

import typer

commands = typer.Typer()
