"""Nodes' recordings measured by workers, and kept until the replay that needs them is done.

A worker writes a node's records to a file, one in each line of JSON. The file's name is a checksum
of all that they depend on, and it gets that name only when it is whole.
"""

import glob
import hashlib
import json
import logging
import math
import os
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import closing, suppress
from pathlib import Path

import msgspec
from threadpoolctl import threadpool_limits

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.files.output import writing
from pilotfix.files.workbooks import split_sheet
from pilotfix.radio.recordings.sigmf_metadata import COLLECTION, DATA, META
from pilotfix.session import Session, parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.offline.sources import Source, Step, logged_steps, open_source
from pilotfix.testbed.results import session_inputs
from pilotfix.testbed.workers import check_version, open_pool

FOLDER = "nodes.pilotfix-measured"  # in the result folder
_PROGRESS_EVERY_S = 1.0
_SHARED_DISK = "Workers need the recordings and --out under the same paths as this computer."


class _Line(msgspec.Struct, omit_defaults=True):
    record: Measurement | None = None
    event: Event | None = None
    error: tuple[str, str, str] | None = None  # which ended the recording: place, cause, cure


_encoder = msgspec.json.Encoder(enc_hook=lambda numpy_scalar: numpy_scalar.item())
_decoder = msgspec.json.Decoder(_Line)


class Measured:
    """What workers have measured, or are to measure, for the replay that writes `out`."""

    def __init__(self, session: Session, out: Path, nodes: Collection[str]) -> None:
        self._folder = out.resolve() / FOLDER
        self._home = (session.path.parent if session.path else Path()).resolve()
        self._settings = json.dumps(as_content(session, self._home), default=str)
        self._paths = {
            node: self._folder / f"{_checksum(session, node, self._settings)}.jsonl"
            for node in nodes
        }

    def measure(
        self, workers: int | None, scheduler: str | None, progress: Callable[[float], None]
    ) -> None:
        """Have every node measured that is not yet."""
        left = {node: path for node, path in self._paths.items() if not path.exists()}
        if kept := len(self._paths) - len(left):
            text = "Going on: %d of %d nodes are already measured."
            logging.getLogger("pilotfix").warning(text, kept, len(self._paths))
        if not left:
            return
        with open_pool("replay", "node", len(left), workers, scheduler) as (pool, _):
            with writing(self._folder):
                self._folder.mkdir(exist_ok=True)
                self._clear(keep=self._paths.values())
                for path in left.values():
                    _progress_of(path).write_text("0")
            running = {
                pool.submit(_measure, __version__, self._settings, str(self._home), node, str(path))
                for node, path in left.items()
            }
            while running:
                ended, running = wait(running, _PROGRESS_EVERY_S, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                progress(sum(map(_share_done, self._paths.values())) / len(self._paths))

    def source(self, node: str) -> Source:
        return _Kept(self._paths[node])

    def discard(self) -> None:
        with suppress(OSError):
            self._clear(keep=())
            self._folder.rmdir()

    def _clear(self, keep: Iterable[Path]) -> None:
        """What is unfinished stays too, for a cluster's workers outlive a stopped replay."""
        stems = {path.stem for path in keep}
        for path in list(self._folder.iterdir()):
            if path.stem not in stems:
                path.unlink(missing_ok=True)


class _Kept:
    def __init__(self, path: Path) -> None:
        self.done, self._path = 0.0, path
        self._file, self._bytes = path.open("rb"), path.stat().st_size

    def __iter__(self) -> Iterator[Step]:
        for text in self._file:
            self.done += len(text) / self._bytes
            try:
                line = _decoder.decode(text)
            except (msgspec.DecodeError, ValueError):
                cure = "Replay again, with --force."
                raise PilotfixError(self._path, "this was damaged on the disk.", cure) from None
            if line.error:
                raise PilotfixError(*line.error)
            yield [each for each in (line.record, line.event) if each]

    def close(self) -> None:
        self._file.close()


def _measure(version: str, settings: str, home: str, node: str, file: str) -> None:
    """On a worker. Dask runs it again on another if this one dies."""
    check_version(version)
    path = Path(file)
    if not (Path(home).is_dir() and path.parent.is_dir()):
        unseen = path.parent if Path(home).is_dir() else home
        raise PilotfixError(unseen, "a worker does not see this folder.", _SHARED_DISK)
    session = parse_session(json.loads(settings), Path(home))
    partial = path.with_suffix(f".{uuid.uuid4().hex}")  # process ids repeat across computers
    with threadpool_limits(1), closing(open_source(session, node)) as source:
        with writing(path):
            lines = partial.open("wb")
        with lines:
            told_at = -math.inf
            for line in _lines(source):
                with writing(path):
                    lines.write(line)
                    if time.monotonic() - told_at > _PROGRESS_EVERY_S:
                        if path.exists() or not partial.exists():
                            return  # an earlier start's worker was first, or nobody wants this now
                        told_at = time.monotonic()
                        _progress_of(path).write_text(f"{source.done:.4f}")
            with writing(path):
                lines.flush()
                os.fsync(lines.fileno())
    with writing(path):
        partial.replace(path)


def _lines(source: Source) -> Iterator[bytes]:
    try:
        for step in logged_steps(source):
            yield _encoder.encode_lines(
                [_Line(event=each) if isinstance(each, Event) else _Line(each) for each in step]
            )
    except PilotfixError as error:
        yield _encoder.encode_lines([_Line(error=(error.place, error.cause, error.cure))])


def _progress_of(path: Path) -> Path:
    return path.with_suffix(".progress")


def _share_done(path: Path) -> float:
    with suppress(OSError, ValueError):  # it is just being written
        return 1.0 if path.exists() else float(_progress_of(path).read_text())
    return 0.0


def _checksum(session: Session, node: str, settings: str) -> str:
    """Files count by their size and date, since reading them would take as long as the work."""
    alone = session.model_copy(update={"nodes": {node: session.nodes[node]}})
    files = sorted({file for path in session_inputs(alone) for file in _files_behind(path)})
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(json.dumps([__version__, settings, node, stamps]).encode()).hexdigest()


def _files_behind(path: Path) -> Iterator[Path]:
    """A folder stands for its files, and a SigMF name for both of a pair, or a collection's all."""
    path = split_sheet(path)[0]
    stem = glob.escape(path.name.removesuffix(META).removesuffix(DATA))
    pairs = path.parent.glob("*.sigmf-*" if path.name.endswith(COLLECTION) else f"{stem}.*")
    return filter(Path.is_file, path.iterdir() if path.is_dir() else [path, *pairs])
