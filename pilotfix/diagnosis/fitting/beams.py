"""Beamforming on what the ports of an array heard."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import Candidates, subspaces, unexplained
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.geometry import direction_angles, spherical_basis
from pilotfix.session import Session

_COARSEST = math.radians(6)
_USUAL_MISFIT = 0.02  # of the power: the grid's step, the array file's error and faint echoes
_MOST_FREEDOM = 3  # an echo spoils all ports at once, so many ports are not many witnesses
_PAST_HORIZON = math.radians(6)


class Beams:
    """The best single direction for each pilot, and what it leaves unexplained."""

    def __init__(self, array: Eadf, below: bool) -> None:
        """`below`: the side of the users, which a flat array cannot tell."""
        self.array, sector = array, array.sector
        self._step = max(min(math.tau / (3 * array.coefficients.shape[-1]), _COARSEST), 0.03)
        low, high = math.pi / 2 - _PAST_HORIZON, math.pi * 5 / 6
        span = np.arange(low, high, 2 * self._step)
        azimuths = sector.azimuth_start + np.arange(0, sector.azimuth_span + 1e-9, self._step)
        angles = sector.nearest(azimuths[:, None], span if below else math.pi - span)
        self._directions = spherical_basis(angles[0], np.unique(angles[1]))[0].reshape(-1, 3)
        self._candidates = Candidates(subspaces(array, self._directions))
        self._freedom = min(array.ports - self._candidates.polarizations - 1, _MOST_FREEDOM)

    def misfits(self, values: Complexes) -> Floats:
        """For `values` (..., ports), the share of the power that no direction explains."""
        return self._candidates.misfits(values)

    def costs(self, values: Complexes) -> Floats:
        """Negative log likelihoods, for echoes of unknown strength."""
        heard = values.any(axis=-1)
        return np.asarray(self._freedom * np.log1p(self.misfits(values) / _USUAL_MISFIT) * heard)

    def bearings(self, values: Complexes) -> Floats:
        """Unit vectors (pilots, 3), found on the grid and then between its points."""
        best = self._directions[self._candidates.best(values)]
        around, down = np.meshgrid(np.arange(-3, 4) * self._step / 5, np.arange(-1, 2) * self._step)
        azimuth, coelevation = (angles[:, None] for angles in direction_angles(best))
        near = self.array.sector.nearest(azimuth + around.ravel(), coelevation + down.ravel() / 2)
        directions = spherical_basis(*near)[0]
        nearest = unexplained(values[:, None], subspaces(self.array, directions)).argmin(axis=1)
        return np.asarray(directions[np.arange(len(values)), nearest])

    def misfits_if_swapped(self, values: Complexes, pairs: Integers) -> Floats:
        """With each pair of ports (pairs, 2) exchanged, at the directions that suit `values` best.

        Shape (pilots, pairs).
        """
        spans = subspaces(self.array, self._directions[self._candidates.best(values)])
        heard, (a, b) = values.conj()[..., None], pairs.T
        inside = (heard * spans).sum(axis=1, keepdims=True)
        inside = inside - (heard[:, a] - heard[:, b]) * (spans[:, a] - spans[:, b])
        power = np.vecdot(values, values).real[:, None] + 1e-300
        return np.asarray(1 - np.vecdot(inside, inside).real / power)


class BeamsByNode:
    """Made when first asked for, and shared by the nodes that have one array file."""

    def __init__(self, session: Session, array_of: Callable[[str], Eadf | None]) -> None:
        self._session, self._array_of = session, array_of
        users = session.users.values()
        heights_m = [u.position_m[2] if u.position_m else u.height_m or 0.0 for u in users]
        self._height_m = float(np.median(heights_m))
        self._made: dict[tuple[Path | None, bool], Beams | None] = {}

    def of(self, name: str) -> Beams | None:
        node = self._session.nodes[name]
        below = (self._height_m <= node.position_m[2]) == (abs(node.orientation_deg[2]) < 90)
        if (node.array, below) not in self._made:
            array = self._array_of(name)
            self._made[node.array, below] = Beams(array, below) if array else None
        return self._made[node.array, below]
