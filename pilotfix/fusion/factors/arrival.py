"""The time of arrival, in metres (docs/fusion.md, equation 3)."""

from pilotfix.fusion.factors.geometry import distance_plus_biases
from pilotfix.fusion.model.factor import Echo, Factor, Noise, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_POSITION,
    USER_BIAS,
    USER_POSITION,
)


class Arrival(Factor):
    """z = ‖p − a‖ + node delay + node clock bias + user clock bias + error"""

    variables = (USER_POSITION, NODE_POSITION, NODE_DELAY, NODE_BIAS, USER_BIAS)
    noise = Noise(unstated=1.0, floor=0.003, echo=Echo(near=1.0, far=20.0, kept=0.25, late=True))

    def observe(self, heard: Observations) -> Readings:
        return Readings(heard.sigma_arrival_m, heard.arrival_m[:, None])

    linearise = staticmethod(distance_plus_biases)
