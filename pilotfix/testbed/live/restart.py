"""What lets a host go on after a restart: the last start's results, and what it had learnt.

earlier/001/     the result folder of each earlier start in this folder
learnt.json      poses, delays and clock offsets, which take a walk to learn again
"""

import hashlib
import itertools
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.evaluation.result_files import read_provenance
from pilotfix.files.output import replacing
from pilotfix.fusion.engine import Fusion, Learnt
from pilotfix.session import Session
from pilotfix.session.loading import as_content
from pilotfix.testbed.live.source import is_live
from pilotfix.testbed.results import RESULT_FILES, copy_provenance

LEARNT = "learnt.json"
_FORMAT = 1
_SAVE_EVERY_NS = 2 * NS_PER_S  # of the measurements' time

Starts = Mapping[str, int]  # by node: the `start` in its messages, which is new in each process


class _Versioned(msgspec.Struct):
    format: int


class _Saved(_Versioned):
    setup: str  # a checksum of the settings that it was learnt under
    starts: dict[str, int]
    learnt: Learnt


def was_hosted(folder: Path) -> bool:
    return read_provenance(folder).get("command") == "host"


def set_aside(folder: Path) -> Path:
    """Move the results to the next free folder in earlier/, and return that."""
    numbered = (folder / "earlier" / f"{number:03d}" for number in itertools.count(1))
    target = next(path for path in numbered if not path.exists())
    target.mkdir(parents=True)
    copy_provenance(folder, target)
    for path in (folder / name for name in RESULT_FILES):
        if path.exists() and not (target / path.name).exists():
            path.rename(target / path.name)
    return target


class Memory:
    """Saves what the fusion learns in a result folder, and finds what an earlier start saved."""

    def __init__(self, session: Session, folder: Path, resumed: bool) -> None:
        """If the folder is `resumed`, its file is meant for this start whichever nodes are on."""
        self._session, self._path, self._resumed = session, folder / LEARNT, resumed
        self._setup = _setup(session)
        self._saved_ns: int | None = None

    def recall(self, starts: Starts) -> tuple[Learnt | None, list[Event]]:
        """What to start from, given the nodes that have been heard, and what to tell the user.

        A node that has run on since a file was saved shows that this is the same experiment, so a
        restart with another folder beside the first finds that file too.
        """
        notes = []
        for path in self._newest_first():
            own = self._resumed and path == self._path
            saved = self._read(path)
            if isinstance(saved, str):
                notes += [Event("host", "not-resumed", f"{path} is not used: {saved}.")] * own
            elif self._continues(saved.starts, starts, own):
                text = (
                    f"It starts from the poses, delays and clocks in {path}. A node that has a new "
                    "clock is synchronised afresh."
                )
                return saved.learnt, [Event("host", "resumed", text)]
        return None, notes

    def save(self, fusion: Fusion, starts: Starts, time_ns: int, now: bool = False) -> None:
        """Every few seconds of measurements, or `now`."""
        if (
            not now
            and self._saved_ns is not None
            and abs(time_ns - self._saved_ns) < _SAVE_EVERY_NS
        ):
            return
        self._saved_ns = time_ns
        if (learnt := fusion.learnt()) is not None:
            content = msgspec.json.encode(_Saved(_FORMAT, self._setup, dict(starts), learnt))
            with replacing(self._path) as temporary:
                temporary.write_bytes(msgspec.json.format(content, indent=1))

    def _newest_first(self) -> list[Path]:
        """This folder's file, and those of the folders beside it."""
        own, paths, dated = self._path.parent.resolve(), [self._path], []
        with suppress(OSError):  # a folder that may not be listed
            paths += [path for path in own.parent.glob(f"*/{LEARNT}") if path.parent != own]
        for path in paths:
            with suppress(OSError):
                dated.append((path.stat().st_mtime_ns, path))
        return [path for _, path in sorted(dated, reverse=True)]

    def _read(self, path: Path) -> _Saved | str:
        """The file's content, or why it is of no use."""
        try:
            content = path.read_bytes()
            if msgspec.json.decode(content, type=_Versioned).format > _FORMAT:
                return "a later version of pilotfix wrote it"
            saved = msgspec.json.decode(content, type=_Saved)
        except (OSError, ValueError, msgspec.DecodeError):
            return "it is damaged"
        return saved if saved.setup == self._setup else "the session has changed since"

    def _continues(self, before: Starts, now: Starts, own: bool) -> bool:
        """A recording that is played anew begins with the same epoch, whatever its clock."""
        same = {node: start == before[node] for node, start in now.items() if node in before}
        replayed = any(not (same[node] or is_live(self._session.nodes[node])) for node in same)
        return not replayed and (own or any(same.values()))


def _setup(session: Session) -> str:
    """Of the nodes but for their radios, the beacons, the waveform and the fusion's settings."""
    content = as_content(session, session.path.parent if session.path else Path())
    nodes = {name: node | {"radio": None} for name, node in content["nodes"].items()}
    beacons = {name: user.position_m for name, user in session.users.items() if user.position_m}
    setup = [nodes, beacons, *map(content.get, ("site", "waveform", "cell", "fusion"))]
    return hashlib.sha256(json.dumps(setup, default=str).encode()).hexdigest()[:16]
