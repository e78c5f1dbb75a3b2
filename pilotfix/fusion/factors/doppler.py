"""The frequency offset, as the rate in m/s at which a link's arrivals drift."""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import NEAREST_M
from pilotfix.fusion.intake.observations import Observations
from pilotfix.fusion.model.factor import Factor, Noise, Readings
from pilotfix.fusion.model.variables import (
    NODE_DRIFT,
    NODE_POSITION,
    USER_DRIFT,
    USER_POSITION,
    USER_VELOCITY,
    motion_of,
)


class Doppler(Factor):
    """z = u · v + node clock drift + user clock drift + error, where u points from node to user.

    The Jacobian leaves out the turn of u, which is far below this value's errors.
    """

    variables = (USER_POSITION, NODE_POSITION, USER_VELOCITY, NODE_DRIFT, USER_DRIFT)
    noise = Noise(unstated=100.0, floor=0.5)  # synthesisers miss the carrier by a few hertz

    def observe(self, pilot: Observations) -> Readings | None:
        if self.session.fusion.clocks != "free-running":
            return None  # arrivals tell a lone drift well enough
        spread_m_s = tuning.DOPPLER_SPREAD * motion_of(self.session.users[pilot.user])[0]
        return Readings(np.hypot(pilot.sigma_rate_m_s, spread_m_s), pilot.rate_m_s[:, None])

    def linearise(self, values: Floats, given: Floats) -> tuple[Floats, Floats]:
        away, jacobian = values[:, :3] - values[:, 3:6], np.zeros_like(values)
        distance = np.sqrt((away * away).sum(axis=1, keepdims=True))
        jacobian[:, 6:9], jacobian[:, 9:] = away / np.maximum(distance, NEAREST_M), 1.0
        return given[:, 0] - (jacobian * values).sum(axis=1), jacobian
