"""One chain as it runs: its filter's arrays, and the window that is solved again now and then."""

import math
from collections.abc import Sequence

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import AMBIGUITY
from pilotfix.fusion.intake.intake import Ledger
from pilotfix.fusion.intake.timeline import Placed
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.online.steps import LIMITS, Running, Schedule, note_news
from pilotfix.fusion.smoothing import smooth
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import indices, table

_ROUNDS = 3  # the most, of a smoothing
_CROWD = 10  # chains, among which one chain's window hardly moves the border


class Track:
    """All is scheduled by the data's time, so a replay repeats exactly."""

    def __init__(
        self, model: Model, noise: Components, border: Border, users: Sequence[int], keep: bool
    ) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end."""
        self._model, self._noise, self._keep = model, noise, keep
        self.graph = Graph(model.schema, users)
        self.ledger = Ledger(self.graph.place_of, model.schema.nodes)
        self.chain = Chain(self.graph, border, 1 / tuning.DEGREES_OF_FREEDOM, LIMITS)
        self.kept: list[Placed | None] = []  # with `keep`, by pilot: those that are its own
        self.heard_s = -math.inf  # when one of its own users last was
        self._schedule = table(Schedule, [(math.inf, math.inf)])

    @property
    def running(self) -> Running:
        """It holds until the graph or the chain is next changed from Python."""
        graph, schedule = self.graph, self._schedule
        return Running(graph.tables, graph.registry, self.chain.head(), self.ledger.known, schedule)

    @property
    def is_open(self) -> bool:
        """Whether the newest pilot's place is so vague that its linearisation is a guess."""
        return bool(self.graph.pilots["open_m"][self.graph.count - 1])

    def is_due(self, time_s: float) -> bool:
        """For a smoothing."""
        return time_s >= self._schedule["due_s"].item()

    def note_news(self, time_s: float) -> None:
        note_news(self._schedule, time_s)

    def drop_cycles(self, user: int) -> None:
        """The track is wrong, and so may its counts of cycles be. Kept, they would hold the
        window on the wrong track, and with it the nodes' clocks and poses."""
        values = self.graph.values_of(self.chain.first, self.graph.count)
        own = self.graph.pilots["user"][indices(values["pilot"])] == user
        values["floats"][own & (values["kind"] == self._model.kinds(AMBIGUITY)[0])] = True

    def smooth(self, time_s: float, others: Sequence[Chain], revised: bool = False) -> None:
        """Solve the window again. If it has been `revised`, no pilot leaves it beforehand."""
        chain, graph = self.chain, self.graph
        if not revised and chain.next_first > chain.first:
            self._noise.settle(graph, chain.first, chain.next_first, time_s)
            chain.advance(trim=not self._keep)
        graph.expire([time_s - tuning.MEMORY_S, time_s - tuning.MEMORY_S, time_s - tuning.WINDOW_S])
        times_s = graph.pilots["time_s"][chain.first : graph.count]
        rows_per_s = len(graph.rows_of(chain.first, graph.count)) / max(time_s - times_s[0], 1.0)
        load = max(rows_per_s * (1 + len(others)) / tuning.ROWS_PER_S, 1.0)
        every_s = min(tuning.SMOOTH_EVERY_S * load, tuning.WINDOW_S / 2)
        lag_s = max(tuning.WINDOW_S / math.sqrt(load) - every_s, 0.0)
        if self.is_open:  # what was linearised at a guess must not become final
            lag_s = tuning.MEMORY_S / load
        next_first = chain.first + int(np.searchsorted(times_s, time_s - lag_s, "right"))
        crowded = len(others) >= _CROWD and not revised
        rounds = _ROUNDS if (lag_s or revised) and not crowded else 1
        smooth(self._model, self._noise, [chain], None if crowded else others, rounds, next_first)
        since_s = time_s - self._schedule["news_s"].item()
        wait_s = min(max(since_s / 2, tuning.TEST_EVERY_S), every_s)
        # A little less, so that it does not miss a pilot.
        self._schedule["due_s"] = time_s + 0.99 * wait_s

    def close(self, time_s: float) -> None:
        """Its users have left. What it has learnt of the nodes and the noise stays."""
        self.chain.border.archive(*self.chain.contribution)
        self._noise.settle(self.graph, self.chain.first, self.graph.count, time_s)
