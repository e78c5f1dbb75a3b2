"""Cells of a log that hold a number such as 0 or −999 where nothing was measured."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT, wrap_angle
from pilotfix.core.records import Event, Measurement
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.files.digits import Entry, record_of
from pilotfix.session import Session

_LEAST_LEAPS = 4
_LEAP_SIGMAS = 8.0


class _Column(NamedTuple):
    name: str
    unit: float  # of the column, in the record's
    leap: float  # the least that counts as one, in the record's unit


_DEGREE = math.radians(1)
_ANGLES = ("azimuth", "coelevation", "array_azimuth", "array_coelevation")
_COLUMNS = {name: _Column(f"{name}_deg", _DEGREE, 15 * _DEGREE) for name in _ANGLES}
_COLUMNS |= {"range_m": _Column("range_m", 1.0, 1.0), "toa_ps": _Column("toa_ns", 1e3, 0.0)}


class Filler:
    """One exact value into which a column leaps again and again, and near which it never is.

    Once found, it is left out. A node of pilotfix's own writes none.
    """

    def __init__(self, session: Session) -> None:
        self._found: dict[str, set[float]] = {}  # by the record's field
        across_m = np.ptp([node.position_m for node in session.nodes.values()], axis=0).max()
        self._across_ps = 2 * float(across_m) / SPEED_OF_LIGHT * 1e12

    def __bool__(self) -> bool:
        return bool(self._found)

    def cleaned(self, each: Measurement) -> Measurement:
        for field, values in self._found.items():
            if getattr(each, field) in values:
                each = replace(each, **{field: None})  # type: ignore[arg-type]
        return each

    def look(self, heard: Iterable[Iterable[Entry]]) -> Event | None:
        """Take pilots in order of time. Returns the finding, if it is new."""
        pilots = [[record_of(each) for each in pilot if each.epoch is None] for pilot in heard]
        links: dict[tuple[str, str], list[Measurement]] = {}
        for each in (each for pilot in pilots for each in pilot):
            links.setdefault((each.node, each.user), []).append(each)
        news = False
        for field in _COLUMNS if links else ():
            for value in self._fillers(field, list(links.values())):
                # Differences of arrivals have a zero in every pilot, at whichever node came first.
                if not all(any(getattr(m, field) == value for m in pilot) for pilot in pilots):
                    self._found.setdefault(field, set()).add(value)
                    news = True
        cells = [
            f"{value / _COLUMNS[field].unit:.10g} in {_COLUMNS[field].name}"
            for field, values in self._found.items()
            for value in sorted(values)
        ]
        text = (
            f"The log has {' and '.join(cells)} as filler, where nothing was measured. "
            "It is left out from here on. Leave such cells empty."
        )
        return Event(WHOLE, "filler-rows", text, "problem") if news else None

    def _fillers(self, field: str, links: Sequence[Sequence[Measurement]]) -> list[float]:
        sigma_field, leaps = (
            "sigma_toa_s" if field == "toa_ps" else f"sigma_{field}",
            Counter[float](),
        )
        every = [[v for each in link if (v := getattr(each, field)) is not None] for link in links]
        values = np.array([value for link in every for value in link], float)
        repeated = {
            value for value, count in Counter(values.tolist()).items() if count >= _LEAST_LEAPS
        }
        if not repeated:
            return []
        sigmas = [s for link in links for each in link[:9] if (s := getattr(each, sigma_field))]
        sigma = float(np.median(sigmas or 0.0)) * (1e12 if field == "toa_ps" else 1.0)
        least = max(_LEAP_SIGMAS * sigma, _COLUMNS[field].leap or self._across_ps)
        for link in every:
            steps = np.diff(link)
            far = abs(wrap_angle(steps) if field in _ANGLES else steps) > least
            far |= abs(steps) > max(least, 2 * math.tau)
            leaps.update(link[k + 1] for k in np.flatnonzero(far) if link[k + 1] in repeated)
        return [
            value
            for value, count in leaps.items()
            if count >= _LEAST_LEAPS
            and _is_round(value / _COLUMNS[field].unit)
            and 3 * count > np.sum((abs(values - value) < least / 8) & (values != value))
        ]


def _is_round(number: float) -> bool:
    """0, ±1, a row of nines, or at the end of a range of bits or of digits."""
    if not abs(number) < 1e19 or abs(number - round(number)) > 1e-6:
        return False
    size = abs(round(number))
    bits = size > 126 and (size.bit_count() == 1 or (size + 1).bit_count() == 1)
    return (
        size <= 1
        or bits
        or (size > 98 and set(str(size)) == {"9"})
        or (size > 999 and str(size).strip("0") == "1")
    )
