"""What the timeline knows of the clocks, handed on to their variables."""

import math
from collections.abc import Sequence

from pilotfix.core.time import PS_PER_S
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.timeline import Setting
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_DELAY
from pilotfix.fusion.solver.tables import table


class Clock:
    """One node's, as kernels need it."""

    steady: bool  # its offset is a constant
    generation: int  # changes when it is placed, or starts anew
    drifted_m: float  # since it was placed, roughly
    asked_s: float  # when its offset last was


class NodeClocks:
    """A locked node's offset is a constant, which all chains share, and a new clock gets a new one.

    A free clock is a state of each chain. So is a locked one that restarts all the time, as with
    snapshots, since constants that are soon replaced would only swell the border.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._free = model, model.session.fusion.clocks == "free-running"
        self.steady = [not self._free] * model.schema.nodes  # by node
        self.table = table(Clock, [(each, 0, 0.0, -math.inf) for each in self.steady])
        self.table["asked_s"][model.schema.reference] = math.nan  # which is never due
        self._settings: Sequence[Setting] = ()
        self._restarts, self._began_ps = [0] * len(self.steady), [-math.inf] * len(self.steady)

    def follow(self, settings: Sequence[Setting]) -> None:
        """Before the pilots for which these hold."""
        if settings is self._settings:
            return
        self._settings, delay = settings, self._model.kinds(NODE_DELAY)[0]
        for node, clock in enumerate(settings):
            if clock.restarts != self._restarts[node] and not self._free:
                lasted_s = (clock.placed_ps - self._began_ps[node]) / PS_PER_S
                self._restarts[node], self._began_ps[node] = clock.restarts, clock.placed_ps
                self.steady[node] = abs(lasted_s) > tuning.WINDOW_S
                if self.steady[node]:
                    self._model.renew(delay, node, 0.0, tuning.UNKNOWN_M)
        self.table["steady"] = self.steady
        self.table["generation"] = [2 * each.restarts + each.placed for each in settings]
