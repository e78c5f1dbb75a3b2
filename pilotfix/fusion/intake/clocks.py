"""What the timeline knows of the clocks, handed on to their variables."""

import math

from pilotfix.core.time import PS_PER_S
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.timeline import METRES_PER_PS, RoughClock
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_BIAS, NODE_DELAY
from pilotfix.fusion.solver.graph import Graph


class NodeClocks:
    """A locked node's offset is a constant, which all chains share, and a new clock gets a new one.

    A free clock is a state of each chain. So is a locked one that restarts all the time, as with
    snapshots, since constants that are soon replaced would only swell the border.
    """

    def __init__(self, model: Model, clocks: list[RoughClock]) -> None:
        self._model, self._free = model, model.session.fusion.clocks == "free-running"
        self.steady = [not self._free] * len(clocks)  # by node: its offset is a constant
        self._delay, self._bias = model.kinds(NODE_DELAY)[0], model.kinds(NODE_BIAS)[0]
        self._restarts, self._began_ps = [0] * len(clocks), [-math.inf] * len(clocks)

    def follow(self, clocks: list[RoughClock]) -> None:
        """Before a pilot that these nodes heard."""
        for clock in clocks:
            node = clock.index
            if clock.restarts != self._restarts[node] and not self._free:
                lasted_s = (clock.placed_ps - self._began_ps[node]) / PS_PER_S
                self._restarts[node], self._began_ps[node] = clock.restarts, clock.placed_ps
                self.steady[node] = abs(lasted_s) > tuning.WINDOW_S
                if self.steady[node]:
                    self._model.renew(self._delay, node, 0.0, tuning.UNKNOWN_M)

    def restart(self, graph: Graph, known: dict[int, int], clocks: list[RoughClock]) -> None:
        """The clock states of a graph's newest pilot, where they are new to it. `known` is the
        graph's own record of which clock of each node it has."""
        k, values = graph.count - 1, graph.values
        user, first = int(graph.pilots["user"][k]), graph.pilots["first_value"][k]
        for clock in clocks:
            node, generation = clock.index, 2 * clock.restarts + clock.placed
            if self.steady[node] and known.get(node) == generation:
                continue
            index = graph.latest(self._bias, user, node)
            if index < first or (known.get(node) == generation and not values["restarts"][index]):
                continue
            known[node], values["restarts"][index] = generation, True
            values["jump"][index] = (clock.offset_ps - clock.origin_ps) * METRES_PER_PS
            values["step"][index] = tuning.UNKNOWN_M**2 * (not (self._free or self.steady[node]))
