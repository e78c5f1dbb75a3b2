"""Lists of angles as users type them."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted

_MAX_ANGLES = 100_000


def parse_angles(text: str, flag: str) -> Floats:
    """Numbers and START:STOP:STEP ranges with commas between them. A range includes its stop."""
    angles: list[float] = []
    try:
        for part in text.split(","):
            numbers = [float(number) for number in part.split(":")]
            start, stop, step = numbers if len(numbers) > 1 else (*numbers, *numbers, 1.0)
            count = math.floor((stop - start) / step + 1e-9) + 1
            if not (0 < count <= _MAX_ANGLES - len(angles) and math.isfinite(step)):
                raise ValueError(part)
            angles += [round(start + index * step, 9) for index in range(count)]
    except (ValueError, ArithmeticError):
        raise PilotfixError(
            flag,
            f"{quoted(text)} is not a list of up to {_MAX_ANGLES:,} values.",
            "Write START:STOP:STEP, such as -90:90:5, or numbers with commas between them.",
        ) from None
    return np.array(angles)


def parse_range(text: str, flag: str, lowest: float, highest: float) -> tuple[float, float]:
    """FROM:TO, or one angle for both. It may span up to a turn."""
    try:
        start, stop = map(float, text.split(":") if ":" in text else (text, text))
        if lowest <= start <= stop <= min(highest, start + 360):
            return start, stop
    except ValueError:
        pass
    raise PilotfixError(
        flag,
        f"{quoted(text)} is no range.",
        f"Write FROM:TO, rising, within {lowest:g}:{highest:g}.",
    )
