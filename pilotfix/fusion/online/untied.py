"""Arrivals alone, at clocks whose offsets nothing gives.

Any place fits them, with offsets to match. Only a walk tells the true one, by how its distances
bend. Until then a Jacobian that followed the estimate would find a place in the noise
(docs/fusion.md, "Where rows are linearised").
"""

import math
from collections.abc import Iterator

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_POSITION, site_box
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import indices

_MISFIT = 0.01  # of the network's size: by how much distances from the wrong place bend otherwise
_ANNEALING = 0.3, 0.1, 0.03, 0.0, 0.0  # of that misfit's variance, in successive smoothings


class Untied:
    """While it lasts, it has the model hold its Jacobians at the middle of the site."""

    def __init__(self, model: Model) -> None:
        self._model, self._users = model, list(model.session.users.values())
        self.lasts = model.session.fusion.clocks != "synchronized"
        self._across_m = float(np.hypot(*np.ptp(model.constants(NODE_POSITION)[:, :2], axis=0)))
        self._middle_m = site_box(model.session)[0]
        self._misfit_m2 = (_MISFIT * self._across_m) ** 2
        self._arrival = model.number_of(Arrival)
        self._clockless = {  # what these say of the place does not depend on the nodes' clocks
            n for n, each in enumerate(model.factors) if each.per_link and not each.is_timed
        }
        self._boxes_m: dict[int, Floats] = {}  # by user: the corners (2, 2) of its track so far
        self._information = 0.0  # of all bends on the place, in 1/m²

    def follow(self, graph: Graph, user: int, new_track: bool) -> bool:
        """Take a graph's newest pilot, which has been solved. Returns whether it ends a hold, so
        that the earlier pilots must be solved again."""
        settings, k, session = self._users[user], graph.count - 1, self._model.session
        was_held = self._model.held_variance > 0
        if settings.position_m or settings.start_m or self._clockless.intersection(graph.factors):
            self.end()
            return was_held
        self._model.held_m[:], self._model.held_variance = self._middle_m, self._misfit_m2
        place_m, rows = graph.pilots["mean"][k, :2].copy(), graph.rows_of(k, k + 1)
        corners_m = [place_m] if new_track else [place_m, *self._boxes_m[user]]
        box_m = self._boxes_m[user] = np.array([np.min(corners_m, 0), np.max(corners_m, 0)])
        rows = rows[rows["factor"] == self._arrival]
        if len(rows) and session.fusion.clocks != "free-running":  # which bend as much themselves
            # An error of the place shifts a distance by this much for each metre.
            bend = np.sum(abs(box_m - place_m).max(axis=0) ** 2) / (self._across_m**2 + 1e-9)
            looks = graph.links["decorrelation"][indices(rows["link"])]
            self._information += bend**2 * np.mean(looks / (rows["white"] + rows["correlated"]))
        if self._information * (tuning.TIED_SHARE * self._across_m) ** 2 > 1:
            self.end()
        return was_held and not self.lasts

    def anneal(self) -> Iterator[None]:
        """After a hold the track may be far off. Smooth once at each of these falling blurs."""
        for share in _ANNEALING:
            self._model.held_variance = share * self._misfit_m2
            yield

    def end(self) -> None:
        self.lasts, self._model.held_m[:], self._model.held_variance = False, math.nan, 0.0
