"""A beacon's calibration put right by the first metres that a user walks.

Where the band resolves no echo, a beacon can leave a port tens of degrees off. A user's echoes
change with every step and the chains do not, so the chains' gains are those that make each of its
pilots look most like one plane wave. With m the share of a pilot's power that is not, and echoes of
unknown strength, gains cost Σ (ports − 1) log(m + m₀) over the beacon and the places of the walk.

Two receivers are weighed against each other. One has any gain in each chain: the walk then leaves
open a common shift of a line array's bearings, which is still taken from the beacon. The other is
as it was in the scan but for one phase between its two chips, and leaves no shift open.
"""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import Candidates, chain_gains, subspaces, unexplained
from pilotfix.core.arrays import Complexes
from pilotfix.core.geometry import spherical_basis

_DIRECTIONS, _STARTS, _ROUNDS, _SHIFTS, _MOST_PILOTS = 600, 3, 3, 12, 96
_LOOKS = (1, 2, 4, 8, 16)  # after so many stretches: a large trim breaks the carrier phase's arcs
_MOVED = 0.04  # of the power: pilots that differ by less share their echoes
_LEAST_MISFIT = 0.01  # m₀: the array file's error, and the step between the directions
_ECHOES = 0.03  # of the power: a walk that misfits by less finds no fault with the calibration
_MOST_FREEDOM = 3  # an echo spoils all ports at once, so many ports are not many witnesses
_PLACES_PER_STRETCH, _MOST_PLACES = 2.0, 16.0  # a wall's echo changes only over metres
# In log odds: against a phase and a level that are left free, and what a change must win by.
_FREE_PHASE, _FREE_LEVEL, _PROOF = 3.0, 1.0, 1.0


class Walk:
    """Fed stretches of a user's pilots, it says when they call for other gains."""

    def __init__(self, array: Eadf, beacon: Complexes, heard: Complexes, gains: Complexes) -> None:
        """The array's response to the beacon, what was heard of it, and the calibration's gains.

        Each has shape (ports,).
        """
        self._beacon, self._heard, self._gains = _unit(beacon), heard, _unit(gains)
        self._spans = subspaces(array, spherical_basis(*array.sector.spread(_DIRECTIONS))[0])
        self._candidates = Candidates(self._spans)
        self._freedom = min(array.ports - 1, _MOST_FREEDOM)
        self._stretches: list[Complexes] = []
        self.by_chips = False  # the latest gains are those of two chips

    def first_trims(self, learnt: Complexes | float = 1.0) -> Complexes:
        """Before any step: those that give two chips' gains, if the beacon alone suggests such.

        `learnt` are trims in the gains already. An earlier run found them on top of this guess.
        """
        gains, nowhere = _unit(self._gains / learnt), self._beacon[None]
        if (chips := self._chips(nowhere, 0.0)) is not None:
            more = self._cost(nowhere, chips, 0.0) - self._cost(nowhere, gains, 0.0)
            if more < (self._freedom - 1) * _FREE_PHASE:
                self._gains, self.by_chips = _unit(chips * learnt), True
                return _unit(chips) / gains
        return np.ones(len(gains), complex)

    @property
    def is_over(self) -> bool:
        return len(self._stretches) >= _LOOKS[-1]

    def feed(self, values: Complexes, noise: float = 0.0) -> Complexes | None:
        """The trims (ports,) that a calibration still needs, once any show.

        `values` (pilots, ports) have the gains and all earlier trims taken out, and `noise` is its
        share of their power.
        """
        early, late = np.array_split(values := _unit(values * self._gains), 2)
        if not 1 - np.mean(abs(early.conj() @ late.T) ** 2) > _MOVED + 4 * noise:
            return None
        self._stretches.append(values)
        if len(self._stretches) not in _LOOKS or (gains := self._better_gains()) is None:
            return None
        trims, self._gains = _unit(gains) / self._gains, _unit(gains)
        return np.asarray(trims)

    def _better_gains(self) -> Complexes | None:
        values = np.concatenate(self._stretches)
        values = values[:: math.ceil(len(values) / _MOST_PILOTS)]
        if self._candidates.misfits(values / self._gains).mean() < _ECHOES:
            return None
        places = min(_PLACES_PER_STRETCH * len(self._stretches), _MOST_PLACES)
        looseness = self._freedom * (_FREE_PHASE + _FREE_LEVEL) - _FREE_PHASE

        def cost(gains: Complexes, by_chips: bool) -> float:
            return self._cost(values, gains, places) + looseness * (not by_chips)

        least, best = cost(self._gains, self.by_chips) - _PROOF, None
        for gains, by_chips in (
            (self._any(values, places), False),
            (self._chips(values, places), True),
        ):
            if gains is not None and cost(gains, by_chips) < least:
                least, best, self.by_chips = cost(gains, by_chips), gains, by_chips
        return best

    def _chips(self, values: Complexes, places: float) -> Complexes | None:
        """The second half of the ports at any phase."""
        if (ports := values.shape[1]) < 4 or ports % 2:
            return None
        second, phase = np.arange(ports) >= ports // 2, 0.0
        for steps in np.radians([np.arange(0, 360, 30), np.arange(-6, 6) * 3]):
            costs = [self._cost(values, np.exp(1j * p * second), places) for p in phase + steps]
            phase += steps[np.argmin(costs)]
        return np.asarray(np.exp(1j * phase * second))

    def _any(self, values: Complexes, places: float) -> Complexes:
        """Those that suit the walk best, shifted to suit the beacon if the walk hardly minds."""
        turns = np.random.default_rng(0).random((_STARTS, len(self._gains)))
        starts = self._gains, *np.exp(2j * np.pi * turns)
        fits = [self._fitted(values, start) for start in starts]
        best = min(fits, key=lambda each: self._cost(values, each, _MOST_PLACES))
        shifted = best * np.exp(1j * np.angle(self._spans[:, :, -1] * self._beacon.conj()))
        off = unexplained(self._heard / shifted, self._beacon[:, None])
        shifts = [best, *shifted[off.argsort()[:_SHIFTS]]]
        return min(shifts, key=lambda each: self._cost(values, each, places))

    def _fitted(self, values: Complexes, gains: Complexes) -> Complexes:
        for _ in range(_ROUNDS):
            nearest = self._spans[self._candidates.best(values / gains)]
            gains = chain_gains(values, nearest, np.ones(len(values)))
        return gains

    def _cost(self, values: Complexes, gains: Complexes, places: float) -> float:
        walk = np.log(self._candidates.misfits(values / gains) + _LEAST_MISFIT).mean()
        off = float(unexplained(self._heard / gains, self._beacon[:, None]))
        beacon = math.log((off + _LEAST_MISFIT) / (1 - off + _LEAST_MISFIT))  # it is in plain sight
        # A pilot's own direction takes up half a complex value.
        return float((self._freedom - 0.5) * places * walk + self._freedom * beacon)


def _unit(values: Complexes) -> Complexes:
    return np.asarray(values / (np.linalg.norm(values, axis=-1, keepdims=True) + 1e-300))
