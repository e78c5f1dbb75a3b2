"""Arguments and console output that several commands share."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

SessionFile = Annotated[Path, typer.Argument(metavar="SESSION", help="The session file.")]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where results go.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]
Strict = Annotated[bool, typer.Option("--strict", help="Fail if the set-up has a problem.")]


@contextmanager
def long_lived_objects() -> Iterator[None]:
    """For imports: what is made meanwhile lives to the end, so it is never searched for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal's standard error. Yields a function that takes the share done."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=1.0)
        yield lambda share: progress.update(task, completed=share)
