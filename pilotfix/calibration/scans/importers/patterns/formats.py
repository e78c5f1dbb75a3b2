"""Which program wrote a pattern file, and so which parser reads it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from pilotfix.calibration.scans.importers.patterns import quadriga, ranges, solvers
from pilotfix.calibration.scans.importers.patterns.far_field import FarField, Unreadable
from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import open_text
from pilotfix.files.workbooks import is_workbook

_MAX_CHARACTERS = 2**29
_START_CHARACTERS = 2**14


@dataclass(frozen=True)
class Format:
    program: str
    parse: Callable[[str], Iterable[FarField]]
    suffix: str | None = None
    mark: str | None = None  # a pattern near the start, for formats that are all saved as .txt
    one_origin: bool = False  # the format itself says where the phases are measured from


_FORMATS = (
    Format("HFSS", solvers.hfss, ".ffd"),
    Format("CST", solvers.cst_source, ".ffs"),
    Format("FEKO", solvers.feko, ".ffe"),
    Format("GRASP", solvers.grasp, ".cut"),
    Format("QuaDRiGa", quadriga.qdant, ".qdant", one_origin=True),
    Format("CST", solvers.cst_text, mark=r"\[deg\.\] +Abs\("),
    Format("NSI", ranges.nsi, mark=r"^NSI2000 V|Data starts on next line"),
    Format("Satimo", ranges.satimo, mark=r"\tE\(?(Phi|Theta)\)? ?\. ?Real part"),
    Format("Satimo", ranges.satimo_trx, mark=r"\ATRXV"),
)


def find_format(path: Path) -> Format | None:
    by_suffix = next((each for each in _FORMATS if each.suffix == path.suffix.lower()), None)
    if by_suffix or is_workbook(path):
        return by_suffix
    with open_text(path, "CSV") as file:
        start = file.read(_START_CHARACTERS)
    marked = (each for each in _FORMATS if each.mark and re.search(each.mark, start, re.I | re.M))
    return next(marked, None)


def read_far_fields(path: Path, kind: Format) -> list[FarField]:
    """Every pattern in the file, in order."""
    with open_text(path, kind.program) as file:
        text = file.read(_MAX_CHARACTERS)
        if file.read(1):
            raise PilotfixError(path, "this is larger than 512 MiB.", "Export one frequency.")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            patterns = list(kind.parse(text))
        angles = ([each.azimuth_deg, each.coelevation_deg] for each in patterns)
        if patterns and all(np.isfinite(each).all() for each in angles):
            return patterns
    except Unreadable as refusal:
        raise PilotfixError(path, *refusal.args) from None
    except (ValueError, LookupError, OverflowError, ParseError):
        pass
    raise PilotfixError(
        path,
        f"this is not a whole {kind.program} far-field file.",
        "Export it again, with θ and φ, and with decimal points.",
    )
