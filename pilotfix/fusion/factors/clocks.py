"""Sums of clocks: one that pins the network's time, and the offsets that are reported.

No node is special. Outputs are differences from the reference, which may therefore come late,
leave or restart like any other node.
"""

import math
from typing import ClassVar

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.observations import Observations
from pilotfix.fusion.model.factor import PROBE, Factor, Noise, Readings
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_DRIFT,
    USER_BIAS,
    Part,
    Variable,
)

_ONE_PROBE = Readings(np.array([math.inf]), np.zeros((1, 1)))


class _Sum(Factor):
    """0 = signs · variables + error, so a row's residual is minus that sum."""

    signs: tuple[float, ...]

    def linearise(self, values: Floats, given: Floats) -> tuple[Floats, Floats]:
        jacobian = np.empty_like(values)
        jacobian[:] = self.signs
        return -values.dot(self.signs), jacobian


class Fold(_Sum):
    """Holds the place of the solver's own rows."""

    variables, per_link, noise = (), False, PROBE

    def observe(self, pilot: Observations) -> None:
        return None


class NetworkTime(_Sum):
    """A shift of all free clocks together cannot be measured. This keeps its variance finite, by
    saying that a pilot was sent close to its rough arrival."""

    variables, signs, per_link = (USER_BIAS,), (1.0,), False
    noise = Noise(tuning.UNKNOWN_M, learnt=False)

    def observe(self, pilot: Observations) -> Readings | None:
        if self.session.fusion.clocks != "free-running":
            return None
        return Readings(np.array([tuning.UNKNOWN_M]), _ONE_PROBE.given)


class UserOffset(_Sum):
    """When the pilot was sent on the reference's clock, after its rough arrival."""

    variables = (USER_BIAS, NODE_DELAY.of_reference, NODE_BIAS.of_reference)
    signs, per_link, noise = (1.0, 1.0, 1.0), False, PROBE

    def observe(self, pilot: Observations) -> Readings:
        return _ONE_PROBE


class NodeOffset(_Sum):
    variables: ClassVar[tuple[Variable | Part, ...]] = (
        NODE_DELAY,
        NODE_BIAS,
        NODE_DELAY.of_reference,
        NODE_BIAS.of_reference,
    )
    signs: tuple[float, ...] = (1.0, 1.0, -1.0, -1.0)
    noise = PROBE

    def observe(self, pilot: Observations) -> Readings | None:
        if not np.count_nonzero(pilot.offset_due):
            return None
        due = np.where(pilot.offset_due, 0.0, math.nan)
        return Readings(np.full(len(due), math.inf), due[:, None])


class NodeSkew(NodeOffset):
    variables, signs = (NODE_DRIFT, NODE_DRIFT.of_reference), (1.0, -1.0)

    def observe(self, pilot: Observations) -> Readings | None:
        return super().observe(pilot) if self.session.fusion.clocks == "free-running" else None
