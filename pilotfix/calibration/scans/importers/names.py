"""Coordinates that stand in files' names, by a pattern such as 'rx{port}_az{azimuth_deg}'."""

import re
from collections.abc import Sequence
from pathlib import Path

from pilotfix.calibration.scans.importers.hints import polarization_index
from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted
from pilotfix.files.workbooks import is_workbook, read_sheets, split_sheet

_NUMBER = r"[-+m]?\d+(?:[.p]\d+)?"  # instruments write -2.5 as m2p5 too
_FIELDS = {"polarization": "[A-Za-z]+", "port": r"\d+"}


def fields_of(pattern: str) -> list[str]:
    return re.findall(r"\{(\w*)\}", pattern)


def named_coordinates(pattern: str, path: Path) -> dict[str, float]:
    if not (found := _fit(pattern, path)):
        raise PilotfixError(path, f"this name does not fit {quoted(pattern)}.", "Correct --names.")
    return {field: _value(field, text, path) for field, text in found.groupdict().items()}


def named_sheets(pattern: str, path: Path) -> list[Path]:
    """A workbook's sheets that fit the pattern, unless its own name does; else the path itself."""
    if _fit(pattern, path) or not is_workbook(path) or split_sheet(path)[1]:
        return [path]
    sheets = (Path(f"{path}#{name}") for name in read_sheets(path))
    return [sheet for sheet in sheets if _fit(pattern, sheet)] or [path]


def _fit(pattern: str, path: Path) -> re.Match[str] | None:
    """The pattern must fit the whole name, with or without its suffix, or a sheet's name."""
    groups = [f"(?P<{name}>{_FIELDS.get(name, _NUMBER)})" for name in fields_of(pattern)]
    literals = map(re.escape, re.split(r"\{\w*\}", pattern))
    expression = "".join(a + b for a, b in zip(literals, [*groups, ""], strict=True))
    names = path.stem, path.name, path.name.rpartition("#")[2]
    return next(filter(None, (re.fullmatch(expression, name) for name in names)), None)


def _value(name: str, text: str, path: Path) -> float:
    if name == "polarization":
        return polarization_index(text, path)
    return float(text.replace("m", "-").replace("p", "."))


def sorted_as_text(paths: Sequence[Path]) -> bool:
    """True if port10 stands before port2, as a shell's wildcard leaves them."""
    names = [path.name for path in paths]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(12), name) for name in names]
    as_text = [re.sub(r"\W|_", "", name) for name in names]  # most locales skip punctuation
    return padded != sorted(padded) and (names == sorted(names) or as_text == sorted(as_text))
