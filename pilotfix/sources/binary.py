"""A file of records, read from front to back, with the errors that all readers share."""

from pathlib import Path
from typing import Self

from pilotfix.core.errors import PilotfixError


class BinaryFile:
    """That it can be read is checked at once, but it is open only within a `with` block."""

    def __init__(self, path: Path) -> None:
        self.path, self.position = path, 0
        self.size = path.stat().st_size if self.start(1) else 0
        if not self.size:
            raise PilotfixError(path, "the file is empty.", "Check what wrote it.")

    def start(self, size: int) -> bytes:
        """Up to this many of its first bytes."""
        try:
            with self.path.open("rb") as file:
                return file.read(size)
        except OSError as error:
            raise PilotfixError(self.path, f"{error.strerror}.", "Check the path.") from None

    def __enter__(self) -> Self:
        self._file = self.path.open("rb")
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @property
    def ended(self) -> bool:
        return self.position >= self.size

    def seek(self, position: int) -> None:
        self.position = self._file.seek(min(position, self.size))

    def take(self, size: int, most: int = 1 << 20) -> bytes:
        """The next bytes. A size beyond `most` can only come from a damaged length."""
        if not 0 <= size <= most:
            raise self.damaged(f"a record claims to have {size:,} bytes")
        data = self._file.read(size)
        if len(data) < size:
            raise PilotfixError(
                self.path,
                f"it is cut off: it ends within the record at byte {self.position:,}.",
                "All before that was read. Stop its writer cleanly, or copy it again.",
            )
        self.position += size
        return data

    def damaged(self, how: str) -> PilotfixError:
        return PilotfixError(
            self.path,
            f"it is damaged at byte {self.position:,}: {how}.",
            "All before that was read. Check that the file is of the kind that the session names.",
        )
