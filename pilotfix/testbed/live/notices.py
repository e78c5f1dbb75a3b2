"""Telling of faults without letting one that repeats drown everything else."""

from dataclasses import replace

from pilotfix.core.records import Event

DISK_FULL = "disk-full"
_QUIET_S = 5.0


class Throttle:
    """Passes the first event of each source and kind at once, then one every few seconds."""

    def __init__(self) -> None:
        self._passed_at: dict[tuple[str, str], float] = {}
        self._held: dict[tuple[str, str], tuple[Event, int]] = {}

    def admit(self, event: Event, now: float) -> list[Event]:
        """The event itself if it may pass now. Otherwise `due` will tell of it."""
        key = event.source, event.kind
        if key not in self._passed_at:
            self._passed_at[key] = now
            return [event]
        self._held[key] = event, self._held.get(key, (event, 0))[1] + 1
        return []

    def due(self, now: float) -> list[Event]:
        """For each kind that was held back long enough, its latest event and their count."""
        events = []
        for key in [key for key, at in self._passed_at.items() if now - at >= _QUIET_S]:
            del self._passed_at[key]
            if key in self._held:
                self._passed_at[key] = now
                event, count = self._held.pop(key)
                more = f" ({count - 1} more like it.)" if count > 1 else ""
                events.append(replace(event, text=event.text + more))
        return events


def disk_full(source: str, error: OSError) -> Event:
    text = f"Rows are missing from {error.filename}: {error.strerror}. Free some space."
    return Event(source, DISK_FULL, text, "problem")
