"""A two-way range, which no clock enters."""

from pilotfix.fusion import tuning
from pilotfix.fusion.factors.arrival import Arrival
from pilotfix.fusion.factors.geometry import distance_plus_biases
from pilotfix.fusion.model.factor import Factor, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import NODE_POSITION, USER_POSITION, Process, Variable
from pilotfix.fusion.solver.tables import NODE

ANTENNA_DELAY = Variable(
    "antenna delay", NODE, lambda *_: [Process(0.0, tuning.CABLES_M, shared=True)]
)


class TwoWayRange(Factor):
    """z = ‖p − a‖ + d + error, for a user at p and a node at a with the antenna delay d."""

    variables = (USER_POSITION, NODE_POSITION, ANTENNA_DELAY)
    noise = Arrival.noise

    def observe(self, heard: Observations) -> Readings:
        return Readings(heard.sigma_range_m, heard.range_m[:, None])

    linearise = staticmethod(distance_plus_biases)
