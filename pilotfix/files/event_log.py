"""A finished events.csv, in which what was withdrawn is no longer a problem."""

import csv
from pathlib import Path

from pilotfix.core.records import Event
from pilotfix.core.standing import withdrawn
from pilotfix.files.output import replacing


def demote_withdrawn(path: Path) -> None:
    """Make a note of each problem that a later row takes back. Every row keeps its place."""
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    taken_back: set[tuple[str, str]] = set()
    for row in reversed(rows):
        _, source, kind, text, severity = row
        if key := withdrawn(Event(source, kind, text)):
            taken_back.add(key)
        elif severity == "problem" and (source, kind) in taken_back:
            row[3:] = f"Withdrawn later: {text}", "note"
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
