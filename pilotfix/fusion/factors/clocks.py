"""Sums of clocks: one that pins the network's time, and the offsets that are reported.

No node is special. Outputs are differences from the reference, which may therefore come late,
leave or restart like any other node. Each row has z = 0, so its residual is minus the sum.
"""

import math
from typing import ClassVar

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.intake.observations import Observations
from pilotfix.fusion.model.factor import PROBE, Linear, Noise, Readings
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_DRIFT,
    USER_BIAS,
    Part,
    Variable,
)


class Fold(Linear):
    """Holds the place of the solver's own rows."""

    variables, per_link, noise = (), False, PROBE

    def observe(self, pilot: Observations) -> None:
        return None


class NetworkTime(Linear):
    """A shift of all free clocks together cannot be measured. This keeps its variance finite, by
    saying that a pilot was sent close to its rough arrival."""

    variables, per_link, noise = (USER_BIAS,), False, Noise(math.nan, learnt=False)
    _readings = Readings(np.array([tuning.UNKNOWN_M]), np.array([[0.0, 1.0]]))

    def observe(self, pilot: Observations) -> Readings | None:
        return self._readings if self.session.fusion.clocks == "free-running" else None


class UserOffset(Linear):
    """When the pilot was sent on the reference's clock, after its rough arrival."""

    variables = (USER_BIAS, NODE_DELAY.of_reference, NODE_BIAS.of_reference)
    per_link, noise = False, PROBE
    _readings = Readings(np.array([math.inf]), np.array([[0.0, 1.0, 1.0, 1.0]]))

    def observe(self, pilot: Observations) -> Readings:
        return self._readings


class NodeOffset(Linear):
    variables: ClassVar[tuple[Variable | Part, ...]] = (
        NODE_DELAY,
        NODE_BIAS,
        NODE_DELAY.of_reference,
        NODE_BIAS.of_reference,
    )
    noise, _given = PROBE, np.array([0.0, 1.0, 1.0, -1.0, -1.0])

    def observe(self, pilot: Observations) -> Readings | None:
        given = np.where(pilot.offset_due[:, None], self._given, math.nan)
        return Readings(given[:, 0] + math.inf, given)


class NodeSkew(NodeOffset):
    variables, _given = (NODE_DRIFT, NODE_DRIFT.of_reference), np.array([0.0, 1.0, -1.0])

    def observe(self, pilot: Observations) -> Readings | None:
        return super().observe(pilot) if self.session.fusion.clocks == "free-running" else None
