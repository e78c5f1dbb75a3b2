"""What a file cannot say about itself, so that the user must."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Literal

from pilotfix.calibration.scans.scan_file import POLARIZATION_NAMES
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.text import quoted

_FLAGS = {"columns": "column", "axes": "axis"}


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The flags of `pilotfix calibrate import`."""

    frequency_hz: float | None = None
    conjugate: bool = False  # the file's time convention is exp(−jωt)
    azimuth_sense: Literal["counterclockwise", "clockwise"] | None = None
    polarization: Literal["V", "H"] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # our name: the table's header
    axes: Sequence[str] = ()  # NAME or NAME=VALUES, for each axis of an array in turn
    variable: str | None = None
    names: str | None = None  # a file name's pattern, such as az{azimuth_deg}
    source_port: int | None = None  # counted from 1, as Touchstone does
    phase_reference: Literal["common", "element"] | None = None
    positions: Path | None = None
    sets: str | None = None  # which of a pattern file's unnamed sets, counted from 1

    def refuse_unused(self, used: Sequence[str], place: object) -> None:
        for name in (entry.name for entry in fields(self)):
            if getattr(self, name) and name not in (*used, "frequency_hz", "conjugate"):
                flag = _FLAGS.get(name, name).replace("_", "-")
                raise PilotfixError(
                    place, f"--{flag} means nothing for this kind of file.", "Leave it out."
                )

    def require_azimuth_sense(self, place: object) -> None:
        if self.azimuth_sense is None:
            raise PilotfixError(
                place,
                "this does not say which way its azimuth runs.",
                "Add --azimuth-sense counterclockwise if the source moves that way round the "
                "array, seen from above, or --azimuth-sense clockwise. A turntable that turns one "
                "way moves the source the other way.",
            )

    def require_coordinates(self, names: Sequence[str], known: Sequence[str], flag: str) -> None:
        """Refuse a list of coordinates that leaves a scan's directions unclear."""
        require_known(names, known, flag)
        if "azimuth_deg" not in names:
            raise PilotfixError(flag, "azimuth_deg is missing.", "Say where the azimuth is.")
        if "polarization" not in names and self.polarization is None:
            raise PilotfixError(
                flag, "the polarisation is not given.", "Add it, or --polarization V or H."
            )


def require_known(names: Sequence[str], known: Sequence[str], flag: str) -> None:
    for name in names:
        if name not in known:
            raise PilotfixError(flag, f"{quoted(name)} is not known.", suggest(name, known))
    if len({name.removeprefix("co") for name in names}) < len(names):
        raise PilotfixError(flag, "a coordinate is given twice.", "Remove one.")


def polarization_index(typed: object, place: object) -> int:
    name = str(typed).strip().lower()
    if name not in POLARIZATION_NAMES:
        raise PilotfixError(place, f"the polarization is {quoted(typed)}.", "Write V or H.")
    return POLARIZATION_NAMES[name]
