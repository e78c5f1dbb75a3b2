"""Writing results without losing earlier ones."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pilotfix.core.errors import PilotfixError


def claim_outputs(
    paths: Iterable[Path], force: bool, cure: str = "Choose another --out, or add --force."
) -> None:
    """Make the folders for these files. Refuses if one of the files exists, unless forced."""
    for path in paths:
        if path.is_dir():
            raise PilotfixError(path, "this is a folder, not a file.", "Choose another name.")
        if path.exists() and not force:
            raise PilotfixError(path, "this holds earlier results.", cure)
        if blocking := next(filter(Path.is_file, path.parents), None):
            raise PilotfixError(blocking, "this is a file, not a folder.", "Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` on success, so that no reader sees half a file."""
    temporary = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
