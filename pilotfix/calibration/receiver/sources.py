"""The chains' gains from sources whose directions are known (docs/calibration-method.md)."""

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.scans.scan import POLARIZATIONS
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.geometry import direction_angles, spherical_basis

_FAINT = 0.03  # of the power: a polarization that the array hears less of is not a free unknown
_ROUNDS, _STRETCHES = 20, 5


def steering(array: Eadf, offset_m: Floats, to_world: Floats, polarization: str) -> Complexes:
    """What the array alone makes of a source at this offset in the world, shape (..., ports).

    `to_world` has shape (..., 3, 3).
    """
    field = spherical_basis(*direction_angles(offset_m))[1 + POLARIZATIONS.index(polarization)]
    angles = direction_angles(offset_m @ to_world)
    axes = dict(zip(POLARIZATIONS, spherical_basis(*angles)[1:], strict=True))
    parts = [(axes[name] * (field @ to_world)).sum(axis=-1) for name in array.polarizations]
    response = array.response(*array.sector.nearest(*angles))
    return np.asarray((response * np.stack(parts, axis=-1)[..., None, :]).sum(axis=-1))


def subspaces(array: Eadf, directions: Floats) -> Complexes:
    """Orthonormal columns that span what may come from each direction (..., 3) of the array.

    Shape (..., ports, polarizations). The column of a polarization that is not heard is zero.
    """
    response = array.response(*array.sector.nearest(*direction_angles(directions)))
    if response.shape[-1] == 1:
        return np.asarray(response / (np.linalg.norm(response, axis=-2, keepdims=True) + 1e-300))
    powers, mixtures = np.linalg.eigh(response.conj().swapaxes(-1, -2) @ response)
    heard = powers > _FAINT * powers[..., -1:]
    heard[..., 0] &= array.ports > 2  # or any two values would fit
    return np.asarray(response @ mixtures * (heard / np.sqrt(abs(powers) + 1e-300))[..., None, :])


def unexplained(values: Complexes, spans: Complexes) -> Floats:
    """The share of the power of `values` (..., ports) that lies outside their `subspaces`."""
    inside = (abs(values[..., None, :].conj() @ spans) ** 2).sum(axis=(-1, -2))
    return np.asarray(1 - inside / ((abs(values) ** 2).sum(axis=-1) + 1e-300))


class Candidates:
    """Many directions, of which each pilot may have come from any one."""

    def __init__(self, spans: Complexes) -> None:
        """`spans` (directions, ports, polarizations) are their `subspaces`."""
        self._columns = [each for each in spans.conj().T.astype(np.complex64, "C") if each.any()]
        self.polarizations = len(self._columns)  # that are heard

    def misfits(self, values: Complexes) -> Floats:
        """For `values` (..., ports), the share of the power that no direction explains."""
        return np.asarray(1 - self._explained(values).max(axis=-1))

    def best(self, values: Complexes) -> Integers:
        """The index of the direction that explains most."""
        return np.asarray(self._explained(values).argmax(axis=-1))

    def _explained(self, values: Complexes) -> Floats:
        unit = values / (np.linalg.norm(values, axis=-1, keepdims=True) + 1e-300)
        return np.asarray(sum(abs(unit.astype(np.complex64) @ c) ** 2 for c in self._columns))


def chain_gains(values: Complexes, spans: Complexes, weights: Floats) -> Complexes:
    """The gains g (ports,) that best give values[k] = g ∘ (spans[k] s[k]), whatever the s[k].

    Alternating least squares, with Cauchy's weights for the pilots that came by an echo.
    """
    gains, trust = np.ones(values.shape[1], complex), weights
    for _ in range(_ROUNDS):
        level = values / gains
        modelled = (spans @ (spans.conj().swapaxes(1, 2) @ level[..., None]))[..., 0]
        gains = trust @ (values * modelled.conj()) / (trust @ abs(modelled) ** 2 + 1e-300)
        gains = np.where(abs(gains) > 1e-3 * abs(gains).max(), gains, 1.0)  # a port left out
        gains /= np.exp(np.log(abs(gains)).mean() + 1j * np.angle(gains[0]))
        misfits = unexplained(values / gains, spans)
        trust = weights / (misfits + np.median(misfits) + 1e-6)
    return gains


def gains_with_sigmas(
    values: Complexes, spans: Complexes, weights: Floats
) -> tuple[Complexes, Floats]:
    """`chain_gains` of a walk, and the sigma of each one's phase about their mean.

    Neighbouring pilots share their echoes, so the sigmas come from how whole stretches differ.
    """
    gains = chain_gains(values, spans, weights)
    stretches = np.array_split(np.arange(len(values)), _STRETCHES)
    turns = np.angle([chain_gains(values[k] / gains, spans[k], weights[k]) for k in stretches])
    turns -= turns.mean(axis=1, keepdims=True)
    return gains, np.sqrt((turns**2).mean(axis=0) / (_STRETCHES - 1))
