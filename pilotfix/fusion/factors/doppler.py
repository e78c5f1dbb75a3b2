"""The frequency offset, as the rate in m/s at which a link's arrivals drift."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import NEAREST_M
from pilotfix.fusion.model.factor import Factor, Noise, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import (
    NODE_DRIFT,
    NODE_POSITION,
    USER_DRIFT,
    USER_POSITION,
    USER_VELOCITY,
    motion_of,
)
from pilotfix.session import Session


class Doppler(Factor):
    """z = u · v + node clock drift + user clock drift + error, where u points from node to user.

    The Jacobian leaves out the turn of u, which is far below this value's errors.
    """

    variables = (USER_POSITION, NODE_POSITION, USER_VELOCITY, NODE_DRIFT, USER_DRIFT)
    noise = Noise(unstated=100.0, floor=0.5)  # synthesisers miss the carrier by a few hertz

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        speeds_m_s = [motion_of(user)[0] for user in session.users.values()]
        self._spreads_m_s = tuning.DOPPLER_SPREAD * np.array(speeds_m_s)

    def observe(self, heard: Observations) -> Readings | None:
        if self.session.fusion.clocks != "free-running":
            return None  # arrivals tell a lone drift well enough
        sigma_m_s = np.hypot(heard.sigma_rate_m_s, self._spreads_m_s[heard.user])
        return Readings(sigma_m_s, heard.rate_m_s[:, None])

    @staticmethod
    @kernel
    def linearise(values: Floats, given: Floats) -> tuple[Floats, Floats]:
        residual, jacobian = np.empty(len(values)), np.zeros(values.shape)
        for n in range(len(values)):
            x, y, z = (
                values[n, 0] - values[n, 3],
                values[n, 1] - values[n, 4],
                values[n, 2] - values[n, 5],
            )
            distance, residual[n] = max(math.sqrt(x * x + y * y + z * z), NEAREST_M), given[n, 0]
            for t, slope in enumerate((x / distance, y / distance, z / distance, 1.0, 1.0)):
                jacobian[n, 6 + t] = slope
                residual[n] -= slope * values[n, 6 + t]
        return residual, jacobian
