"""The one reader for CSV files."""

import csv
from collections.abc import Iterator
from pathlib import Path


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    """The rows of a table, by column name."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        yield from csv.DictReader(file)
