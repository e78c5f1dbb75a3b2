"""Reading ROS 1 and ROS 2 bags, through rosbags."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from pilotfix.core.errors import PilotfixError

INSTALL_CURE = "Run: pip install 'pilotfix[ros]'."
_SUFFIXES = (".bag", ".mcap", ".db3")


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES or (path / "metadata.yaml").is_file()


def stamp_s(message: Any, recorded_s: float) -> float:
    """Its header's time, or else when it was recorded."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return (stamp.sec + stamp.nanosec / 1e9 if stamp else 0.0) or recorded_s


class Bag:
    """Open within a `with` block. `notes` tell what had to be left out.

    A damaged bag makes rosbags and its storage raise errors of many kinds, so all are caught.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.notes: list[str] = []

    def __enter__(self) -> Self:
        try:
            from rosbags.highlevel import AnyReader
            from rosbags.typesys import Stores, get_typestore
        except ImportError:
            raise PilotfixError(self._path, "ROS bags need rosbags.", INSTALL_CURE) from None
        try:
            # Older ROS 2 bags do not hold their types' definitions.
            types = get_typestore(Stores.ROS2_HUMBLE)
            self._reader = AnyReader([self._path], default_typestore=types)
            self._reader.open()
        except Exception as error:
            raise PilotfixError(
                self._path,
                f"this cannot be opened as a ROS bag ({str(error)[:200].rstrip('.')}).",
                "If its recorder was killed, repair it with `rosbag reindex` or `mcap recover`.",
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    def topics(self, *kinds: str) -> list[str]:
        """Those that hold messages of these types, which are named without their packages."""
        topics = self._reader.topics.items()
        return [n for n, t in topics if t.msgcount and str(t.msgtype).split("/")[-1] in kinds]

    def messages(self, topics: Sequence[str]) -> Iterator[tuple[float, Any]]:
        """Each with the time at which it was recorded, in seconds since 1970."""
        connections = [each for each in self._reader.connections if each.topic in topics]
        unreadable = count = 0
        try:
            for own, time_ns, data in self._reader.messages(connections) if connections else ():
                try:
                    message = self._reader.deserialize(data, own.msgtype)
                except Exception:
                    unreadable += 1
                    continue
                count += 1
                yield time_ns / 1e9, message
        except Exception as error:
            self.notes.append(f"The bag is damaged after {count:,} messages: {str(error)[:200]}")
        if unreadable:
            self.notes.append(f"Unreadable messages of the bag are left out: {unreadable:,}.")
        if connections and not count:
            cause = f"no message of {', '.join(topics)} can be read."
            raise PilotfixError(self._path, cause, "Copy the bag again.")
