"""`pilotfix run`, `node`, `host` and `keys`."""

import typer

commands = typer.Typer()
