"""The phase of a simulated receiver's carrier, beyond what its clock gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.sim.seeds import RandomWalk, derive_seed, generator


@dataclass(frozen=True)
class Retune:
    """The synthesiser locks anew, at a random phase."""

    time_s: float  # true time
    announced: bool = True  # the radio's blocks say so
    ports: bool = False  # each port takes a phase of its own, which stays until the next such


class Synthesiser:
    """`noise` is the RMS in radians that the loop leaves, and is new at each pilot.

    `walk` is what cables and temperature add: a standard deviation in radians after one second.
    """

    def __init__(
        self, noise: float = 0.0, walk: float = 0.0, retunes: Sequence[Retune] = (), seed: int = 0
    ) -> None:
        self._noise, self._seed = noise, seed
        self._walk = RandomWalk(walk, derive_seed(seed, "phase"))
        self._retunes = sorted(retunes, key=lambda retune: retune.time_s)
        self.announced_s = [retune.time_s for retune in self._retunes if retune.announced]

    def phases(self, time_s: float, ports: int) -> Floats:
        """What each port adds to a pilot that is sent at this true time, shape (ports,)."""
        phases = np.full(ports, self._walk.value(time_s))
        if self._noise:
            phases += generator(self._seed, "noise", time_s).normal(0, self._noise)
        for number, retune in enumerate(self._retunes):
            if retune.time_s <= time_s:
                random = generator(self._seed, "retune", number)
                phases += random.uniform(0, math.tau, ports if retune.ports else 1)
        return phases
