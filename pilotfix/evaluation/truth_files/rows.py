"""What every reader of truth gives, and the parts that they share."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.tables.table import MAX_LINE_CHARACTERS
from pilotfix.files.text import open_text, quoted

MAX_TEXT_BYTES = 2**30
_MOST_LISTED = 12


@dataclass(frozen=True)
class TruthRows:
    """A file's rows as they stand in it. A row with no place marks a gap."""

    time_s: Floats  # (rows,)
    names: NDArray[np.str_]  # (rows,): '' where the file does not say whose it is
    place: Floats  # (rows, 3): x, y and z, or latitude, longitude and altitude
    geodetic: bool = False
    attitude: Floats | None = None  # (rows, 3, 3)
    clock_offset_ns: Floats | None = None
    notes: list[str] = field(default_factory=list)  # what was assumed
    axes: str = "x,y,z"  # as --axes would give the usual ones of this format
    unit_m: float = 1.0  # of the file's lengths, which `place` is already converted from


@dataclass(frozen=True)
class Bodies:
    """Which of a file's rigid bodies, markers or topics to read."""

    users: Sequence[str]
    wanted: str | None = None

    def choose(
        self, path: Path, names: Sequence[str], others: Sequence[str] = ()
    ) -> dict[str, str]:
        """Each chosen name's user, or '' for a lone one. `others` are the second choice."""
        every, usual = [*names, *others], list(names or others)
        if self.wanted is not None:
            if self.wanted not in every:
                cause = f"there is nothing called {quoted(self.wanted)} in it."
                raise PilotfixError(path, cause, suggest(self.wanted, every[: 10 * _MOST_LISTED]))
            return {self.wanted: ""}
        own = {u: [n for n in usual if u.casefold() in _words(n)] for u in self.users}
        if any(own.values()) and all(len(each) <= 1 for each in own.values()):
            return {each[0]: user for user, each in own.items() if each}
        if len(usual) == 1:
            return {usual[0]: ""}
        if not usual:
            raise PilotfixError(path, "it holds no positions.", "Check the export.")
        listed = ", ".join(map(quoted, usual[:_MOST_LISTED]))
        raise PilotfixError(path, f"it holds several paths: {listed}.", "Name one with --body.")


def _words(name: str) -> list[str]:
    return [name.casefold(), *re.split("[/:]", name.casefold())]


def of_bodies(parts: dict[str, tuple[Floats, Floats, Floats | None]]) -> TruthRows:
    """From each user's times, places (rows, 3) and attitudes (rows, 3, 3)."""
    times, places, attitudes = zip(*parts.values(), strict=True)
    return TruthRows(
        np.concatenate(times),
        np.repeat(list(parts), list(map(len, times))),
        np.concatenate(places),
        attitude=None if any(a is None for a in attitudes) else np.concatenate(attitudes),
    )


def lines_of(path: Path, kind: str) -> Iterator[tuple[int, str]]:
    """With their numbers, and with their ends, so that a line that was cut off shows."""
    with open_text(path, kind) as file:
        check_size(path, MAX_TEXT_BYTES)
        yield from enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1)


def skipped(lines: Sequence[int]) -> list[str]:
    """The note on lines that could not be read."""
    if not lines:
        return []
    return [f"Unreadable lines of the truth are left out: {len(lines):,}, from line {lines[0]} on."]


def unix_s(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def rotations(quaternions: Floats) -> Floats | None:
    """From (rows, 4) of x, y, z, w. None if they never change: a stand-in for no attitude."""
    known = quaternions[np.isfinite(quaternions).all(axis=1)]
    if not (known != known[:1]).any():
        return None
    return rotation_matrices(quaternions)


def rotation_matrices(quaternions: Floats) -> Floats:
    """From (rows, 4) of x, y, z, w, to (rows, 3, 3). NaN for what is no rotation."""
    with np.errstate(all="ignore"):
        unit = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
        cross = np.cross(np.eye(3), unit[:, None, :3])
        return np.asarray(np.eye(3) + 2 * unit[:, 3, None, None] * cross + 2 * cross @ cross)


def check_size(path: Path, limit: int) -> None:
    if path.stat().st_size > limit:
        cure = "Cut it to the time of the run, or thin it."
        raise PilotfixError(path, f"this is larger than {limit // 2**20:,} MB.", cure)
