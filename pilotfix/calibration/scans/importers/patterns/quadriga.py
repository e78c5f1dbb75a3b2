"""QuaDRiGa's array antenna exchange format (.qdant), which is XML."""

import math
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from pilotfix.calibration.scans.importers.patterns.far_field import (
    FarField,
    Unreadable,
    numbers,
    polar,
)
from pilotfix.calibration.scans.scan import MAX_PORTS, MAX_VALUES
from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis

# With a wavelength of 1 m the positions are in wavelengths, and the file names no frequency.
_NO_FREQUENCY_HZ = SPEED_OF_LIGHT


def qdant(text: str) -> Iterator[FarField]:
    """Each port of each array: its elements' patterns, moved to their places and coupled."""
    if "<!DOCTYPE" in text:
        raise ValueError("entities could expand without bound")
    root = ElementTree.fromstring(text.strip())
    for group, array in enumerate(root.iterfind(".//{*}arrayant"), start=1):
        tags = {(tag.tag.rpartition("}")[2], int(tag.get("el", 1))): tag.text for tag in array}
        yield from _ports(tags, group)


def _ports(tags: dict[tuple[str, int], str | None], group: int) -> Iterator[FarField]:
    def given(name: str, default: Floats | float, element: int = 1) -> Floats:
        return numbers(text) if (text := tags.get((name, element))) else np.atleast_1d(default)

    hertz, count = (
        float(given("CenterFrequency", _NO_FREQUENCY_HZ)[0]),
        int(given("NoElements", 1)[0]),
    )
    azimuths, elevations = (
        numbers(tags[name, 1] or "") for name in ("AzimuthGrid", "ElevationGrid")
    )
    directions = len(azimuths) * len(elevations)
    _refuse_huge(count, directions)
    phi, theta = map(np.ravel, np.meshgrid(azimuths, 90 - elevations))
    elements = np.zeros((count, directions, 2), complex)
    for element, (index, name) in (
        (e, c) for e in range(count) for c in enumerate(("Etheta", "Ephi"))
    ):
        if tags.get((f"{name}Mag", element + 1)):
            level_db = given(f"{name}Mag", 0, element + 1).reshape(directions)
            phase_deg = given(f"{name}Phase", np.zeros(directions), element + 1).reshape(directions)
            elements[element, :, index] = polar(10 ** (level_db / 20), phase_deg)
    positions = given("ElementPosition", np.zeros(3 * count)).reshape(count, 3)
    toward = spherical_basis(np.radians(phi), np.radians(theta))[0]
    elements *= np.exp(1j * math.tau * hertz / SPEED_OF_LIGHT * positions @ toward.T)[..., None]
    magnitudes = given("CouplingAbs", np.eye(count)).reshape(-1, count)  # (ports, elements)
    _refuse_huge(len(magnitudes), directions)
    coupling = polar(magnitudes, given("CouplingPhase", 0 * magnitudes).reshape(magnitudes.shape))
    for field in np.tensordot(coupling, elements, 1):
        yield FarField(None if hertz == _NO_FREQUENCY_HZ else hertz, phi, theta, field, group)


def _refuse_huge(count: int, directions: int) -> None:
    if count > MAX_PORTS or 2 * count * directions > MAX_VALUES:
        cause = f"this has {count:,} patterns of {directions:,} directions."
        raise Unreadable(cause, "Save it on a coarser grid, or with fewer elements.")
