"""Events on the standard error, as they happen."""

import sys
import time
from contextlib import suppress

from pilotfix.core.records import Event

_QUIET_S = 2.0


class EventPrinter:
    """Prints an event unless one like it has just been printed. The files get them all."""

    def __init__(self, skip: str = "") -> None:
        """`skip` is a kind that reaches the terminal in another way."""
        self._skip = skip
        self._printed_at: dict[tuple[str, str], float] = {}

    def __call__(self, event: Event) -> None:
        key, now = (event.source, event.kind), time.monotonic()
        if event.kind == self._skip or now - self._printed_at.get(key, -_QUIET_S) < _QUIET_S:
            return
        self._printed_at[key] = now
        label = "Problem: " if event.severity == "problem" else ""
        line = f"{time.strftime('%H:%M:%S')} {label}{event.source}: {event.text}"
        with suppress(OSError):  # it may be a file on the disk that is full
            sys.stderr.write(f"{line}\n")
