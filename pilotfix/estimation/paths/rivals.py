"""Other directions that would give the array nearly the same signal (docs/theory.md, "Rivals")."""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import spherical_basis, wrap_angle
from pilotfix.core.records import Vector
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.beamformer import Beamformer, DirectionGrid
from pilotfix.estimation.paths.tracking.likelihood import Problem
from pilotfix.estimation.paths.tracking.steering import hartley_series

_ALIKE = 0.6  # of a direction's power, that a lobe must explain to be looked at
_UNLIKELY = 0.01  # of the reported direction's likelihood
_MOST = 3
_PASSES = 4


class RivalSearch:
    """Finds grating lobes and mirror images of a bearing, and weighs them on the data."""

    def __init__(self, array: Eadf, sector: Sector, model_error: float) -> None:
        self._array, self._model_error = array, model_error
        self._grid = DirectionGrid(array, sector)
        self._beamformer = Beamformer(self._grid, np.eye(array.ports, dtype=np.complex64))
        self._toward = spherical_basis(*self._grid.directions.T)[0]
        self._series, self._limits = hartley_series(array.coefficients), ekf.limits_of(sector)
        self._limits[0, 2] = 1.0
        self._lobes: dict[tuple[int, int], Floats] = {}
        self._one_subcarrier = np.zeros(1, np.int64), 1.0, np.ones(1)

    def find(
        self, snapshot: Complexes, azimuth: float, coelevation: float, noise_share: float
    ) -> tuple[Vector, ...]:
        """Each rival's angles and its likelihood over that of the given direction, best first.

        `snapshot`, shape (ports,), is the path as the ports saw it, with this share of noise.
        """
        step = self._grid.step
        cell = round(wrap_angle(azimuth) / step), round(coelevation / step)
        if cell not in self._lobes:
            self._lobes[cell] = self._other_lobes(azimuth, coelevation)
        if not len(starts := self._lobes[cell]):
            return ()
        unit = snapshot[None] / np.linalg.norm(snapshot)
        problem = Problem(
            unit, 1.0, self._series, *self._one_subcarrier, 1e-4 * self._beamformer.mean_energy
        )
        floor = self._model_error**2 + noise_share
        *own, misfit = self._refined(problem, floor, azimuth, coelevation)
        # With the errors' variance unknown, the likelihood is a power of the misfit.
        freedom = max(self._array.ports - len(self._array.polarizations), 1)
        taken, rivals = [(azimuth, coelevation), own], []
        for start in starts.tolist():
            *angles, other = self._refined(problem, floor, *start)
            ratio = math.exp(min(freedom * math.log((misfit + floor) / (other + floor)), 20))
            if ratio > _UNLIKELY and all(_apart(*angles, *seen) > step / 2 for seen in taken):
                taken.append(angles)
                rivals.append((wrap_angle(angles[0]), angles[1], ratio))
        return tuple(sorted(rivals, key=lambda rival: -rival[2])[:_MOST])

    def _other_lobes(self, azimuth: float, coelevation: float) -> Floats:
        """The peaks of the ambiguity function but its own, shape (lobes, 2)."""
        response = self._array.response(azimuth, coelevation)
        heard_best = np.linalg.svd(response, full_matrices=False)[0][:, 0]
        match = self._beamformer.energies(heard_best.astype(np.complex64))
        alike = np.flatnonzero(match > _ALIKE)
        toward, match, near = self._toward[alike], match[alike], math.cos(1.5 * self._grid.step)
        beaten = ((toward @ toward.T > near) & (match > match[:, None])).any(axis=1)
        own = toward @ spherical_basis(azimuth, coelevation)[0] > near
        peaks = np.flatnonzero(~beaten & ~own)
        return self._grid.directions[alike[peaks[np.argsort(-match[peaks])][: 2 * _MOST]]]

    def _refined(
        self, problem: Problem, noise: float, azimuth: float, coelevation: float
    ) -> tuple[float, float, float]:
        """The nearest peak's angles, and the share of the power that it leaves unexplained."""
        prior = ekf.Tracks.born(0.0, azimuth, coelevation, 1.0)
        paths = prior.states[:, :3].copy()
        for passes in (_PASSES, 1):  # the second call only evaluates where the first one ended
            start, result = (
                paths,
                ekf.update(problem, noise, prior, paths, 1.0, self._limits, passes),
            )
            paths = result.paths
        return start.item(1), start.item(2), max(result.fit.cost, 0.0)


def _apart(azimuth: float, coelevation: float, other_azimuth: float, other: float) -> float:
    """The angle between two directions, if it is small."""
    across = wrap_angle(azimuth - other_azimuth) * math.sin((coelevation + other) / 2)
    return math.hypot(across, coelevation - other)
