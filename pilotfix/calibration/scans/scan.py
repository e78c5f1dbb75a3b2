"""A chamber scan: every port's response to a source in known directions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # which loads `spatial` on first use, and so spares a replay a third of a second
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers
from pilotfix.core.errors import PilotfixError

POLARIZATIONS = ("V", "H")
MAX_PORTS = 1024
MAX_VALUES = 50_000_000


@dataclass(frozen=True, eq=False)
class Scan:
    """One row for each capture. Directions are in the array's frame, in radians, and may repeat."""

    azimuth: Floats  # (rows,), in [-π, π)
    coelevation: Floats  # (rows,), in [0, π]
    polarization: Integers  # (rows,), 0 for V and 1 for H
    values: Complexes  # (rows, ports), NaN where missing
    trust: Floats  # (rows,), each row's weight in a fit: 1 unless it is faded or disturbed
    carrier_hz: float | None = None
    place: str = "the scan"  # what to call it in a message

    @classmethod
    def from_degrees(
        cls,
        azimuth_deg: ArrayLike,
        coelevation_deg: ArrayLike,
        polarization: ArrayLike,
        values: Complexes,
        carrier_hz: float | None = None,
        place: str = "the scan",
    ) -> Self:
        """A scan from angles in any range. Rows without any value are left out."""
        values = np.where(np.isfinite(values), values, np.nan).astype(complex)
        phi, theta, index, _ = np.broadcast_arrays(
            azimuth_deg, coelevation_deg, polarization, values[:, 0]
        )
        theta = np.round((theta + 180.0) % 360 - 180, 9)
        over_pole = (theta < 0) & (theta > -180)  # there θ̂ and φ̂ both point the other way
        phi = (np.round(phi + 180.0 * over_pole + 180, 9) % 360) - 180
        values[over_pole] *= -1
        scan = cls(
            np.radians(np.round(phi, 9)),
            np.radians(abs(theta)),
            index.astype(np.int64),
            values,
            np.ones(len(values)),
            carrier_hz,
            place,
        )
        return scan.rows(np.flatnonzero(np.isfinite(values).any(1)))

    @property
    def ports(self) -> int:
        return int(self.values.shape[1])

    @property
    def polarizations(self) -> tuple[str, ...]:
        return tuple(POLARIZATIONS[index] for index in np.unique(self.polarization))

    @property
    def power(self) -> float:
        """The mean power of a value."""
        return float(np.nanmean(abs(self.values) ** 2))

    def rows(self, chosen: Booleans | Integers) -> Self:
        return replace(
            self,
            azimuth=self.azimuth[chosen],
            coelevation=self.coelevation[chosen],
            polarization=self.polarization[chosen],
            values=self.values[chosen],
            trust=self.trust[chosen],
        )

    def repeats(self) -> tuple[Integers, Integers]:
        """The first row of each distinct direction and polarisation, and which one each row is."""
        keys = self.coelevation + 4 * self.polarization + 1j * self.azimuth
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return first, which

    def averaged(self) -> Self:
        """One row for each direction and polarisation, sorted ring by ring."""
        first, which = self.repeats()
        total = np.zeros((len(first), self.ports), complex)
        count = np.zeros(total.shape)
        np.add.at(total, which, np.nan_to_num(self.values) * self.trust[:, None])
        np.add.at(count, which, np.isfinite(self.values) * self.trust[:, None])
        return replace(
            self.rows(first),
            values=np.asarray(total * (1 / np.where(count > 0, count, np.nan)), complex),
            trust=np.minimum(np.bincount(which, self.trust), 1),
        )

    def neighbours(self, count: int) -> tuple[Integers, Integers]:
        """Pairs of rows: each with the nearest other directions of the same polarisation."""
        first, _ = self.repeats()
        # Distance is by angle, not on the sphere: at a pole V and H turn with the azimuth.
        points = np.c_[
            np.cos(self.azimuth), np.sin(self.azimuth), self.coelevation, 100 * self.polarization
        ]
        distance, nearest = scipy.spatial.KDTree(points[first]).query(points, k=range(1, count + 2))
        rows, rank = np.nonzero(distance < 50)
        others = first[nearest[rows, rank]]
        return rows[rows != others], others[rows != others]


def gather_scan(
    directions: Floats, port_labels: Floats, values: Complexes, carrier_hz: float | None, place: str
) -> Scan:
    """A scan from single values. A port's second value in one direction is of a second capture.

    `directions` has shape (values, 3): azimuth and co-elevation in degrees, and polarisation.
    """
    ports = port_indices(port_labels, place)
    order = np.lexsort((ports, *directions.T))
    directions, ports, position = directions[order], ports[order], np.arange(len(order))
    new_direction = np.r_[True, (directions[1:] != directions[:-1]).any(1)]
    new_port = new_direction | np.r_[True, ports[1:] != ports[:-1]]
    repeat = position - np.maximum.accumulate(position * new_port)
    _, first, capture = np.unique(
        np.cumsum(new_direction) * len(order) + repeat, return_index=True, return_inverse=True
    )
    if len(first) * (ports.max() + 1) > MAX_VALUES:
        raise PilotfixError(place, "most ports lack most angles.", "Round the angles.")
    gathered = np.full((len(first), ports.max() + 1), np.nan, complex)
    gathered[capture, ports] = values[order]
    as_taken = np.argsort(order[first])
    azimuth, coelevation, polarization = directions[first][as_taken].T
    return Scan.from_degrees(
        azimuth, coelevation, polarization, gathered[as_taken], carrier_hz, place
    )


def port_indices(labels: ArrayLike, place: object) -> Integers:
    """Indices from 0 for port numbers that start at 0 or at 1."""
    used, indices = np.unique(labels, return_inverse=True)
    if len(used) > MAX_PORTS:
        raise PilotfixError(
            place, f"there are over {MAX_PORTS} ports.", "Check what the ports are."
        )
    if used[0] not in (0, 1) or (np.diff(used) != 1).any():
        listed = ", ".join(f"{label:g}" for label in used[:12]) + ", ..." * (len(used) > 12)
        raise PilotfixError(
            place, f"the ports are {listed}.", "Number them from 0 or 1, leaving none out."
        )
    return indices


def require_same_ports(scans: Sequence[Scan]) -> None:
    for scan in scans:
        if scan.ports != scans[0].ports:
            raise PilotfixError(
                scan.place,
                f"this has {scan.ports} ports but {scans[0].place} has {scans[0].ports}.",
                "Give scans of one array.",
            )


def join_scans(scans: Sequence[Scan]) -> Scan:
    """The rows of several scans of one array at one frequency."""
    require_same_ports(scans)
    carriers = [scan.carrier_hz for scan in scans if scan.carrier_hz]
    for scan in scans:
        if scan.carrier_hz and not np.isclose(scan.carrier_hz, carriers[0], rtol=1e-4):
            raise PilotfixError(
                scan.place,
                f"this was taken at {scan.carrier_hz:g} Hz and another scan at {carriers[0]:g} Hz.",
                "Fit one array file for each frequency.",
            )
    return Scan(
        np.concatenate([scan.azimuth for scan in scans]),
        np.concatenate([scan.coelevation for scan in scans]),
        np.concatenate([scan.polarization for scan in scans]),
        np.concatenate([scan.values for scan in scans]),
        np.concatenate([scan.trust for scan in scans]),
        carriers[0] if carriers else None,
        scans[0].place + (f" and {len(scans) - 1} more" if len(scans) > 1 else ""),
    )


def choose_frequency(available_hz: ArrayLike, wanted_hz: float | None, place: object) -> float:
    """The one of a file's frequencies that the user means: the nearest, within 1%."""
    known = np.unique(available_hz)
    if wanted_hz is None and len(known) == 1:
        return float(known[0])
    held = f"{len(known)} frequencies from {known[0]:g} to " * (len(known) > 1)
    held += f"{known[-1]:g} Hz"
    if wanted_hz is None:
        raise PilotfixError(place, f"this holds {held}.", "Choose one with --frequency-hz.")
    nearest = float(known[abs(known - wanted_hz).argmin()])
    if not abs(nearest - wanted_hz) <= 0.01 * wanted_hz:
        raise PilotfixError(
            place, f"this holds {held}, but not {wanted_hz:g} Hz.", "Choose one that it holds."
        )
    return nearest
