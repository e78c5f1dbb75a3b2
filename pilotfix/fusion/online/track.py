"""One chain as it runs: a filter step for each pilot, and the window solved again now and then."""

import math
from collections.abc import Sequence

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import AMBIGUITY
from pilotfix.fusion.intake.intake import Ledger
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.linearisation import hold, retrace
from pilotfix.fusion.noise import line_of_sight, weights
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.smoothing import SETTLED, smooth
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import indices

_ITERATIONS, _ROUNDS = 8, 3  # the most, of a filter step and of a smoothing
_STRAIGHT = 0.03  # of the distance to the nearest node: a step over which a linearisation holds
_CROWD = 10  # chains, among which one chain's window hardly moves the border


class Track:
    """All is scheduled by the data's time, so a replay repeats exactly."""

    def __init__(
        self, model: Model, noise: Components, border: Border, users: Sequence[int], keep: bool
    ) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end."""
        self._model, self._noise, self._keep = model, noise, keep
        self.graph, self.ledger = Graph(model.schema, users), Ledger()
        limits = tuning.COUNT_ODDS, tuning.MISFIT_SIGMAS
        self.chain = Chain(self.graph, border, 1 / tuning.DEGREES_OF_FREEDOM, limits)
        self.heard_s = -math.inf  # when one of its own users last was
        self.due_s = self._news_s = math.inf  # of the next smoothing; of the last news

    @property
    def is_open(self) -> bool:
        """Whether the newest pilot's place is so vague that its linearisation is a guess."""
        return self.ledger.notes[-1].open is not None

    def note_news(self, time_s: float) -> None:
        """Something has begun or changed. Smoothings follow soon, and then ever less often."""
        self._news_s, self.due_s = time_s, min(self.due_s, time_s + tuning.TEST_EVERY_S)

    def drop_cycles(self, user: int) -> None:
        """The track is wrong, and so may its counts of cycles be. Kept, they would hold the
        window on the wrong track, and with it the nodes' clocks and poses."""
        values = self.graph.values_of(self.chain.first, self.graph.count)
        own = self.graph.pilots["user"][indices(values["pilot"])] == user
        values["floats"][own & (values["kind"] == self._model.kinds(AMBIGUITY)[0])] = True

    def prepare(self) -> None:
        """Predict the newest pilot's variables, and linearise and weigh its rows there."""
        graph, scales = self.graph, self._noise.scales
        span = graph.count - 1, graph.count
        dynamics.advance(self._model, scales, graph, *span, new=True)
        line_of_sight.expect(graph, span[0])
        self._linearise()
        weights.weigh(self._model, scales, graph, *span, solved=False)

    def _linearise(self) -> None:
        graph, held_m = self.graph, self._model.held_m
        if held_m is not None:
            hold(graph, max(int(graph.pilots["previous"][graph.count - 1]), 0), held_m)
        self.chain.linearise_newest(held_m is not None)

    def filter(self) -> None:
        """Solve the newest pilot from its prediction, whether or not that was tried before."""
        graph, chain, scales = self.graph, self.chain, self._noise.scales
        span = k, _ = graph.count - 1, graph.count
        self.prepare()
        at = graph.pilots["mean"][k, :3].tolist()
        reach_m = _STRAIGHT * float(graph.pilots["nearest_m"][k])
        chain.update(screen=True)
        for _ in range(_ITERATIONS):
            line_of_sight.judge(self._model, graph, *span)
            change = weights.weigh(self._model, scales, graph, *span, solved=True)
            found = graph.pilots["mean"][k, :3].tolist()
            if math.dist(at, found) > reach_m:
                at = found
                retrace(graph.pilots, graph.values, *span)
                self._linearise()
            elif change < SETTLED:
                break
            chain.update(screen=False)

    def smooth(self, time_s: float, others: Sequence[Chain], revised: bool = False) -> None:
        """Solve the window again. If it has been `revised`, no pilot leaves it beforehand."""
        chain, graph = self.chain, self.graph
        if not revised and chain.next_first > chain.first:
            self._noise.settle(graph, chain.first, chain.next_first, time_s)
            kept = chain.advance(trim=not self._keep).tolist()
            self.ledger.notes = [self.ledger.notes[k] for k in kept]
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
        wait_s = min(max((time_s - self._news_s) / 2, tuning.TEST_EVERY_S), every_s)
        self.due_s = time_s + 0.99 * wait_s  # a little less, so that it does not miss a pilot

    def close(self, time_s: float) -> None:
        """Its users have left. What it has learnt of the nodes and the noise stays."""
        self.chain.border.archive(*self.chain.contribution)
        self._noise.settle(self.graph, self.chain.first, self.graph.count, time_s)
