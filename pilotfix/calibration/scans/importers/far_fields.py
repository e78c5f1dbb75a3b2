"""The far-field files of HFSS (.ffd), CST (.ffs) and FEKO (.ffe).

All three give E_θ and E_φ for exp(+jωt). By reciprocity those are the responses to V and H.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import open_text

_MAX_CHARACTERS = 2**29
# A line that does not begin with a number. The numbers between such lines make one table.
_WORDS = re.compile(r"^[ \t]*([^-+.\d\s].*)$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class FarField:
    """One port's pattern at one frequency."""

    frequency_hz: float | None
    azimuth_deg: Floats  # (directions,)
    coelevation_deg: Floats
    field: Complexes  # (directions, 2)


def read_far_fields(path: Path) -> list[FarField]:
    """Every pattern in the file, in order."""
    tool, parse = _FORMATS[path.suffix.lower()]
    with open_text(path, tool) as file:
        text = file.read(_MAX_CHARACTERS)
        if file.read(1):
            raise PilotfixError(path, "this is larger than 512 MiB.", "Export one frequency.")
    try:
        patterns = list(parse(path, _sections(text)))
        if patterns and all(
            np.isfinite([p.azimuth_deg, p.coelevation_deg]).all() for p in patterns
        ):
            return patterns
    except (ValueError, IndexError, KeyError, OverflowError):
        pass
    raise PilotfixError(
        path, f"this is not a whole {tool} far-field file.", "Export it again, with θ and φ."
    )


Sections = list[tuple[str, Floats]]  # each line of words, in lower case, and the numbers after it


def _sections(text: str) -> Sections:
    pieces = ["", *_WORDS.split(text)]
    return [
        (words.strip().lower(), np.array(re.sub("[,;]", " ", numbers).split(), float))
        for words, numbers in zip(pieces[::2], pieces[1::2], strict=True)
    ]


def _field(table: Floats) -> Complexes:
    return np.asarray(table[:, 0::2] + 1j * table[:, 1::2])


def _hfss(path: Path, sections: Sections) -> Iterator[FarField]:
    """Two lines of start, stop and count, for θ and for φ; then rows in which φ runs fastest."""
    start = sections[0][1]
    blocks: list[tuple[float | None, Floats]] = [(None, start[6:])]
    if len(sections) > 1:
        blocks = [(float(words.split()[1]), numbers) for words, numbers in sections[2:]]
        if len(blocks) != int(sections[1][0].split()[1]):
            raise ValueError(path)
    for frequency_hz, numbers in blocks:
        table = numbers.reshape(int(start[2]), int(start[5]), 4)
        phi, theta = np.meshgrid(
            np.linspace(start[3], start[4], table.shape[1]),
            np.linspace(start[0], start[1], table.shape[0]),
        )
        yield FarField(frequency_hz, phi.ravel(), theta.ravel(), _field(table.reshape(-1, 4)))


def _cst(path: Path, sections: Sections) -> Iterator[FarField]:
    """Headed sections. Each frequency follows its three powers, and has a table of its own."""

    def after(heading: str) -> list[Floats]:
        return [numbers for words, numbers in sections if heading in words]

    for heading, usual in (("zaxis", (0, 0, 1)), ("xaxis", (1, 0, 0))):
        if not all(np.allclose(axis, usual) for axis in after(heading)):
            raise _rotated(path)
    frequencies = after("power")[0][3::4]
    for frequency, counts, numbers in zip(
        frequencies, after("samples"), after("re(e_theta)"), strict=True
    ):
        table = numbers.reshape(int(counts[0] * counts[1]), 6)
        yield FarField(float(frequency), table[:, 0], table[:, 1], _field(table[:, 2:]))


def _feko(path: Path, sections: Sections) -> Iterator[FarField]:
    """Blocks of `#Key: value` lines, a line of quoted column names, and a table."""
    keys: dict[str, str] = {}
    for words, numbers in sections:
        key, _, value = words.lstrip("#").partition(":")
        keys[key.strip()] = value.strip()
        if not len(numbers):
            continue
        for key, usual in (("u-vector", (1, 0, 0)), ("v-vector", (0, 1, 0))):
            if key in keys and not np.allclose(
                np.array(keys[key].strip("()").split(","), float), usual
            ):
                raise _rotated(path)
        names = re.findall(r'"([^"]*)"', words)
        rows = int(keys["no. of theta samples"]) * int(keys["no. of phi samples"])
        wanted = ("phi", "theta", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")
        table = numbers.reshape(rows, len(names))[:, [names.index(name) for name in wanted]]
        yield FarField(float(keys["frequency"]), table[:, 0], table[:, 1], _field(table[:, 2:]))


def _rotated(path: Path) -> PilotfixError:
    return PilotfixError(
        path, "the pattern's axes are turned against the model's.", "Export it in the global axes."
    )


_FORMATS = {".ffd": ("HFSS", _hfss), ".ffs": ("CST", _cst), ".ffe": ("FEKO", _feko)}
