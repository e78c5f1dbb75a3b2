"""What every pattern format is read into, and what their parsers share.

A parser raises ValueError or LookupError where the text is not what its format says.
"""

import re
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Complexes, Floats

# A line that does not begin with a number. The numbers between such lines make one table.
_WORDS = re.compile(r"^[ \t]*([^-+.\d\s].*)$", re.MULTILINE)

Sections = list[tuple[str, Floats]]  # each line of words, in lower case, and the numbers after it


@dataclass(frozen=True, eq=False)
class FarField:
    """One port's E_θ and E_φ at one frequency, for exp(+jωt): by reciprocity, its V and H.

    Past a pole θ̂ and φ̂ carry on smoothly, so that they are minus those of the same direction
    with θ within 0 to 180°.
    """

    frequency_hz: float | None
    azimuth_deg: Floats  # (directions,)
    coelevation_deg: Floats
    field: Complexes  # (directions, 2)
    group: int = 1  # which of the file's sets, where it does not say what tells them apart


class Unreadable(Exception):
    """A sound file of a kind that cannot be used. The arguments are the cause and the cure."""


def sections(text: str) -> Sections:
    pieces = ["", *_WORDS.split(text)]
    return [
        (words.strip().lower(), numbers(table))
        for words, table in zip(pieces[::2], pieces[1::2], strict=True)
    ]


def numbers(text: str) -> Floats:
    return np.array(re.sub("[,;]", " ", text).split(), float)


def rectangular(table: Floats) -> Complexes:
    """Columns of real and imaginary parts in turn, as half as many complex ones."""
    return np.asarray(table[:, 0::2] + 1j * table[:, 1::2])


def polar(magnitude: Floats, phase_deg: Floats) -> Complexes:
    return np.asarray(magnitude * np.exp(1j * np.radians(phase_deg)))


def from_ludwig3(field: Complexes, azimuth_deg: Floats) -> Complexes:
    """E_θ and E_φ from the components that lie along x and y at the +z axis."""
    (along_x, along_y), phi = field.T, np.radians(azimuth_deg)
    cosine, sine = np.cos(phi), np.sin(phi)
    return np.stack([cosine * along_x + sine * along_y, cosine * along_y - sine * along_x], axis=1)


def require_whole_grid(azimuth_deg: Floats, coelevation_deg: Floats) -> None:
    """For formats that state no count: a file that is cut off lacks part of its last cut."""
    if not 0 < len(azimuth_deg) == len(np.unique(azimuth_deg)) * len(np.unique(coelevation_deg)):
        raise ValueError("the grid has holes")
