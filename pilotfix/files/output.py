"""Writing results without losing earlier ones.

A job writes into a staging folder beside its targets (`staged`), and its files take their places
only when all are whole. A lone file does the same through `replacing`.
"""

import errno
import logging
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pilotfix.core.errors import PilotfixError

UNFINISHED = ".pilotfix-unfinished"  # ends the name of a staging folder
_WHOLE = ".whole"  # in a staging folder: the job is done, and its files are being moved
_TAKEN_CURE = "Choose another --out, or add --force."
_NO_ROOM = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some of your quota, or write to another disk.",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f), or write to another disk.",
}


class WriteFailed(PilotfixError, OSError):
    """The system refused a write. `filename` is the file that the user asked for."""

    def __init__(self, place: Path | str, error: OSError) -> None:
        cure = _NO_ROOM.get(error.errno or 0, "Check the path, its permissions and its disk.")
        reason = os.strerror(error.errno) if error.errno else str(error)
        super().__init__(published(Path(place)), f"writing failed: {reason}.", cure)
        self.errno, self.strerror, self.filename = error.errno, reason, self.place

    def __reduce__(self) -> tuple[type["WriteFailed"], tuple[str, OSError]]:
        return WriteFailed, (self.place, OSError(self.errno, self.strerror))


def is_lack_of_room(error: OSError) -> bool:
    return error.errno in _NO_ROOM


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's errors within become WriteFailed. Those of `write` name no file themselves."""
    try:
        yield
    except WriteFailed:
        raise
    except OSError as error:
        raise WriteFailed(path, error) from None


def claim_outputs(paths: Iterable[Path], force: bool, cure: str = _TAKEN_CURE) -> None:
    """Make the folders for these files. Refuses if one of the files exists, unless forced."""
    for path in paths:
        with writing(path):
            target = published(path)
            if target.is_dir():
                raise PilotfixError(target, "this is a folder, not a file.", "Choose another name.")
            if target.exists() and not force:
                raise PilotfixError(target, "this holds earlier results.", cure)
            if file := next(filter(Path.is_file, target.parents), None):
                raise PilotfixError(file, "this is a file, not a folder.", "Choose another name.")
            path.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` on success, so that no reader sees half a file."""
    temporary = path.with_name(f".{os.getpid()}.{path.name[-40:]}")  # NumPy goes by the suffix
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise WriteFailed(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def staged(
    folder: Path, names: Iterable[str], force: bool, cure: str = _TAKEN_CURE
) -> Iterator[Path]:
    """A folder to write in, whose files move to `folder` if the block ends without an error.

    `names` are the files to be claimed, and the first gives the staging folder its name. After an
    error that folder stays, until the same job runs again. A job within a job shares its stage.
    """
    targets = [folder / name for name in names]
    if published(folder) != folder:
        claim_outputs(targets, force, cure)
        yield folder
        return
    stage, is_new = stage_of(targets[0]), not os.path.lexists(folder)
    claim_outputs(targets, True)
    with _held(stage):
        try:
            _move_out_if_whole(stage)
            claim_outputs(targets, force, cure)
            _empty(stage)
            yield stage
            _seal(stage)
            _move_out_if_whole(stage)
        except OSError as error:
            place = Path(os.fsdecode(error.filename)) if error.filename else stage
            ours = place.is_relative_to(stage) if error.filename else is_lack_of_room(error)
            raise (WriteFailed(place, error) if ours else error) from None
        finally:
            _leave(stage)
            if is_new:
                with suppress(OSError):
                    folder.rmdir()  # only if it is still empty


def stage_of(target: Path) -> Path:
    """Where the job whose first file this is does its work."""
    return target.parent / f"{target.stem[:50]}{UNFINISHED}"


def published(path: Path) -> Path:
    """Where a path in a staging folder will be once its job is done. Other paths stay the same."""
    return Path(*(part for part in path.parts if not part.endswith(UNFINISHED)))


def refuse_unfinished(target: Path) -> None:
    """Raise if the job that writes this file first has left no whole set of files."""
    stage = stage_of(target)
    if (stage / _WHOLE).exists() or (stage.exists() and not target.exists()):
        raise PilotfixError(
            target.parent,
            "the command that writes this folder has not finished.",
            f"Wait for it, or run it again. What it wrote so far is in {stage}.",
        )


@contextmanager
def _held(stage: Path) -> Iterator[None]:
    """Make the folder, and keep other processes from taking it over while this one lives."""
    with writing(stage):
        stage.mkdir(exist_ok=True)
    if sys.platform == "win32":  # where a file that is open cannot be deleted anyway
        yield
        return
    import fcntl

    descriptor = os.open(stage, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "another command is writing here."
            raise PilotfixError(stage.parent, cause, "Wait for it, or write elsewhere.") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(descriptor)


def _seal(stage: Path) -> None:
    """A power cut must not find the names changed and the contents still in memory."""
    for path in _files(stage):
        with writing(path), path.open("r+b") as file:
            os.fsync(file.fileno())
    (stage / _WHOLE).touch()


def _move_out_if_whole(stage: Path) -> None:
    """Whoever comes next finishes the move, if this process is killed between two files."""
    if not (stage / _WHOLE).exists():
        return
    for path in _files(stage):
        target = stage.parent / path.relative_to(stage)
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
    _empty(stage)


def _leave(stage: Path) -> None:
    with suppress(OSError):
        _move_out_if_whole(stage)
        if not _files(stage):
            shutil.rmtree(stage)
    if stage.exists():
        text = "What was written so far is in %s. The same command starts it afresh."
        logging.getLogger("pilotfix").warning(text, stage)


def _files(stage: Path) -> list[Path]:
    return [path for path in stage.rglob("*") if path.is_file() and path.name != _WHOLE]


def _empty(folder: Path) -> None:
    for path in list(folder.iterdir()):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
