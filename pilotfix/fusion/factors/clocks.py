"""Sums of clocks: one that pins the network's time, and the offsets that are reported.

No node is special. Outputs are differences from the reference, which may therefore come late,
leave or restart like any other node. Each row has z = 0, so its residual is minus the sum.
"""

import math

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.model.factor import PROBE, Linear, Noise, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import NODE_BIAS, NODE_DELAY, NODE_DRIFT, USER_BIAS


def _alike(rows: int, sigma: float, *slopes: float) -> Readings:
    return Readings(np.array([sigma]).repeat(rows), np.array([(0.0, *slopes)]).repeat(rows, 0))


class Fold(Linear):
    """Holds the place of the solver's own rows."""

    variables, per_link, noise = (), False, PROBE

    def observe(self, heard: Observations) -> None:
        return None


class NetworkTime(Linear):
    """A shift of all free clocks together cannot be measured. This keeps its variance finite, by
    saying that a pilot was sent close to its rough arrival."""

    variables, per_link, noise = (USER_BIAS,), False, Noise(math.nan, learnt=False)

    def observe(self, heard: Observations) -> Readings | None:
        free = self.session.fusion.clocks == "free-running"
        return _alike(len(heard.pilots), tuning.UNKNOWN_M, 1.0) if free else None


class UserOffset(Linear):
    """When the pilot was sent on the reference's clock, after its rough arrival."""

    variables = (USER_BIAS, NODE_DELAY.of_reference, NODE_BIAS.of_reference)
    per_link, noise = False, PROBE

    def observe(self, heard: Observations) -> Readings:
        return _alike(len(heard.pilots), math.inf, 1.0, 1.0, 1.0)


class NodeOffset(Linear):
    variables = (NODE_DELAY, NODE_BIAS, NODE_DELAY.of_reference, NODE_BIAS.of_reference)
    noise = PROBE

    def observe(self, heard: Observations) -> Readings:
        return _alike(len(heard.node), math.inf, 1.0, 1.0, -1.0, -1.0)


class NodeSkew(Linear):
    variables, noise = (NODE_DRIFT, NODE_DRIFT.of_reference), PROBE

    def observe(self, heard: Observations) -> Readings | None:
        free = self.session.fusion.clocks == "free-running"
        return _alike(len(heard.node), math.inf, 1.0, -1.0) if free else None
