"""A beacon's calibration put right by the first metre that a user walks.

Where the band resolves no echo, a beacon can leave a port tens of degrees off. A user's echoes
change with every step and the chains do not, so the gains that make each of its pilots look most
like one plane wave are the chains'. They leave open a common shift of the bearings, at least for
a line array, and that is still taken from the beacon.
"""

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import chain_gains, subspaces, unexplained
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import spherical_basis

_DIRECTIONS, _STARTS, _ROUNDS, _SHIFTS = 600, 4, 4, 12
_MOVED = 0.85  # pilots that are more alike than this share their echoes
_BETTER = 0.05  # of the power, which the gains must explain in pilots that they have not seen
_BEACON_WEIGHT = 0.1  # of its misfit, against the mean of the walk's


def trims_from_walk(array: Eadf, values: Complexes, beacon: Complexes) -> Complexes | None:
    """The gains (ports,) that are still in a moving user's `values` (pilots, ports), if any show.

    `beacon` (ports,) is the array's response to it, and so what the calibration makes of it.
    """
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    early, late = np.array_split(values, 2)
    if np.mean(abs(early.conj() @ late.T) ** 2) > _MOVED:
        return None
    spans = subspaces(array, spherical_basis(*array.sector.spread(_DIRECTIONS))[0])
    columns = spans.conj().transpose(2, 1, 0)

    def explained(some: Complexes) -> Floats:
        some = some / (np.linalg.norm(some, axis=-1, keepdims=True) + 1e-300)
        return np.asarray(sum(abs(some @ each) ** 2 for each in columns))

    def misfit(some: Complexes) -> float:
        return float(1 - explained(some).max(axis=-1).mean())

    def fitted(some: Complexes, gains: Complexes) -> Complexes:
        for _ in range(_ROUNDS):
            best = spans[explained(some / gains).argmax(axis=-1)]
            gains = chain_gains(some, best, np.ones(len(some)))
        return gains

    if misfit(late) < _BETTER:
        return None
    turns = (
        np.random.default_rng(0).random((_STARTS, array.ports)) * np.sign(range(_STARTS))[:, None]
    )
    gains = min(
        (fitted(early, np.exp(2j * np.pi * t)) for t in turns), key=lambda g: misfit(early / g)
    )
    if misfit(late / gains) > misfit(late) - _BETTER:
        return None
    gains = fitted(values, gains)
    shifted = gains * np.exp(1j * np.angle(spans[:, :, -1] * beacon.conj()))
    off = unexplained(beacon / shifted, (beacon / np.linalg.norm(beacon))[:, None])
    own = unexplained(beacon / gains, (beacon / np.linalg.norm(beacon))[:, None])
    candidates = [(gains, own), *((shifted[k], off[k]) for k in off.argsort()[:_SHIFTS])]
    return min(candidates, key=lambda c: misfit(values / c[0]) + _BEACON_WEIGHT * c[1])[0]
