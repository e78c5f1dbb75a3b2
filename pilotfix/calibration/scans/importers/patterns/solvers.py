"""The far-field files of field solvers: HFSS, CST, FEKO and GRASP."""

import math
import re
from collections.abc import Iterator

import numpy as np

from pilotfix.calibration.scans.importers.patterns.far_field import (
    FarField,
    Unreadable,
    from_ludwig3,
    numbers,
    polar,
    rectangular,
    require_whole_grid,
    sections,
)
from pilotfix.core.arrays import Complexes, Floats

_TURNED = "the pattern's axes are turned against the model's.", "Export it in the global axes."
_GRASP_THETA_PHI, _GRASP_CIRCULAR = 1, 2  # components; 3 is Ludwig 3


def hfss(text: str) -> Iterator[FarField]:
    """Two lines of start, stop and count, for θ and for φ; then rows in which φ runs fastest."""
    parts = sections(text)
    start = parts[0][1]
    blocks: list[tuple[float | None, Floats]] = [(None, start[6:])]
    if len(parts) > 1:
        blocks = [(float(words.split()[1]), values) for words, values in parts[2:]]
        if len(blocks) != int(parts[1][0].split()[1]):
            raise ValueError("a frequency is missing")
    for frequency_hz, values in blocks:
        table = values.reshape(int(start[2]), int(start[5]), 4)
        phi, theta = np.meshgrid(
            np.linspace(start[3], start[4], table.shape[1]),
            np.linspace(start[0], start[1], table.shape[0]),
        )
        yield FarField(frequency_hz, phi.ravel(), theta.ravel(), rectangular(table.reshape(-1, 4)))


def cst_source(text: str) -> Iterator[FarField]:
    """Headed sections. Each frequency follows its three powers, and has a table of its own."""
    parts = sections(text)

    def after(heading: str) -> list[Floats]:
        return [values for words, values in parts if heading in words]

    for heading, usual in (("zaxis", (0, 0, 1)), ("xaxis", (1, 0, 0))):
        if not all(np.allclose(axis, usual) for axis in after(heading)):
            raise Unreadable(*_TURNED)
    frequencies = after("power")[0][3::4]
    for frequency, counts, values in zip(
        frequencies, after("samples"), after("re(e_theta)"), strict=True
    ):
        table = values.reshape(int(counts[0] * counts[1]), 6)
        yield FarField(float(frequency), table[:, 0], table[:, 1], rectangular(table[:, 2:]))


def feko(text: str) -> Iterator[FarField]:
    """Blocks of `#Key: value` lines, a line of quoted column names, and a table."""
    keys: dict[str, str] = {}
    for words, values in sections(text):
        key, _, value = words.lstrip("#").partition(":")
        keys[key.strip()] = value.strip()
        if not len(values):
            continue
        for key, usual in (("u-vector", (1, 0, 0)), ("v-vector", (0, 1, 0))):
            if key in keys and not np.allclose(
                np.array(keys[key].strip("()").split(","), float), usual
            ):
                raise Unreadable(*_TURNED)
        names = re.findall(r'"([^"]*)"', words)
        rows = int(keys["no. of theta samples"]) * int(keys["no. of phi samples"])
        wanted = ("phi", "theta", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")
        table = values.reshape(rows, len(names))[:, [names.index(name) for name in wanted]]
        yield FarField(
            float(keys["frequency"]), table[:, 0], table[:, 1], rectangular(table[:, 2:])
        )


def cst_text(text: str) -> Iterator[FarField]:
    """The export of a far-field plot: θ, φ, the total, and two pairs of magnitude and phase."""
    header, _, table = text.strip().split("\n", 2)
    titles = re.findall(r"([^\[]*)\[([^\]]*)\]", header.lower().replace(" ", ""))
    names, units = zip(*titles, strict=True)
    components = names[3], names[5]
    is_ludwig3 = components in (("abs(horiz)", "abs(verti)"), ("abs(horiz)", "abs(vert)"))
    if names[:2] != ("theta", "phi") or not (
        is_ludwig3 or components == ("abs(theta)", "abs(phi)")
    ):
        # Left and right have one header whether they refer to θ̂ and φ̂ or to Ludwig 3.
        cure = "Export the plot with the spherical coordinate system and linear polarisation."
        raise Unreadable("this is not E_θ and E_φ over θ and φ.", cure)
    rows = numbers(table.replace(",", ".")).reshape(-1, len(names))
    theta, phi, levels = rows[:, 0], rows[:, 1], rows[:, [3, 5]]
    if not _is_one_cut(phi, theta):
        require_whole_grid(phi, theta)
    if units[3].startswith("db"):
        levels = 10 ** (levels / 20)
    elif units[3] not in ("v", "v/m"):  # gain, directivity and power density
        levels = np.sqrt(levels)
    if names[2] == "abs(h)":
        raise Unreadable("this is the magnetic field.", "Export the E-field or the realised gain.")
    field = polar(levels, rows[:, [4, 6]])
    yield FarField(None, phi, theta, from_ludwig3(field, phi) if is_ludwig3 else field)


def _is_one_cut(phi: Floats, theta: Floats) -> bool:
    """A polar plot runs down one side, and up the other as far as the last step before the pole."""
    return len(np.unique(phi)) == 2 and len(theta) == 2 * len(np.unique(theta)) - 2


def grasp(text: str) -> Iterator[FarField]:
    """Cuts: a line of text; start, step, count, the fixed angle, components, kind and their number.

    The fixed angle begins anew for each frequency or beam, and the file does not say which.
    """
    lines, at = text.rstrip().split("\n"), 1
    groups: list[list[tuple[Floats, Floats, Complexes]]] = []
    fixed_angles: list[float] = []
    while at <= len(lines):
        start, step, count, fixed, components, kind, dimensions = numbers(lines[at])
        if dimensions != 2 or components not in (1, 2, 3) or kind not in (1, 2):
            cure = "Export spherical far-field cuts, polarised as theta_phi, linear or circular."
            raise Unreadable("these cuts do not hold the far field with its phase.", cure)
        if count < 1:
            raise ValueError("a cut is empty")
        table = numbers(" ".join(lines[at + 1 : at + 1 + int(count)])).reshape(int(count), 4)
        at += int(count) + 2
        swept, still = start + step * np.arange(len(table)), np.full(len(table), fixed)
        phi, theta = (still, swept) if kind == 1 else (swept, still)
        field = rectangular(table)
        if components == _GRASP_CIRCULAR:  # right and left: (co ± j cross) / √2
            field = field @ np.array([[1, -1j], [1, 1j]]) / math.sqrt(2)
        if components != _GRASP_THETA_PHI:
            field = from_ludwig3(field, phi)
        if not groups or fixed == fixed_angles[0]:
            groups.append([])
        fixed_angles.append(fixed)
        groups[-1].append((phi, theta, field))
    for group, cuts in enumerate(groups, start=1):
        if len(cuts) != len(groups[0]):
            raise ValueError("a set lacks cuts")
        phi, theta, field = map(np.concatenate, zip(*cuts, strict=True))
        yield FarField(None, phi, theta, field, group)
