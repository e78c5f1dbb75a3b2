"""`pilotfix fuse`."""

import typer

commands = typer.Typer()
