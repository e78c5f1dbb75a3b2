"""Rounds of the smoother over some chains, with the noise that follows from each."""

import math
from collections.abc import Callable, Sequence

from pilotfix.fusion import tuning
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.linearisation import find_ripples, hold, retrace
from pilotfix.fusion.noise import line_of_sight, weights
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.noise.weights import SETTLED
from pilotfix.fusion.solver import cost
from pilotfix.fusion.solver.chain import Chain


def smooth(
    model: Model,
    noise: Components,
    chains: Sequence[Chain],
    others: Sequence[Chain] | None,
    rounds: int,
    next_first: int = 0,
    revise: Callable[[], bool] | None = None,
) -> None:
    """Solve the chains' windows again, until little changes. See `cost.solve` for the arguments.

    The first round starts from what the filter left, which is no track that the cost could judge.
    Every later round lowers the cost for the noise that it is given. `revise` follows each round,
    and says whether it has changed the graphs.
    """
    for number in range(rounds):
        change = max(_renew_weights(model, noise, chain, not number) for chain in chains)
        if number:
            cost.descend(chains, others or (), next_first)
        else:
            for chain in chains:
                chain.relinearise()
            cost.solve(chains, others, next_first)
        step = noise.learn({chain.graph: chain.first for chain in chains})
        revised = revise is not None and revise()
        if step < 2 * SETTLED and not revised and (change < SETTLED or not (number or revise)):
            return


def _renew_weights(model: Model, noise: Components, chain: Chain, filtered: bool) -> float:
    """All that the cost takes as given. Returns the greatest change of a row's weight."""
    graph, tables, own = chain.graph, chain.graph.tables, model.tables(noise.scales)
    window = chain.first, graph.count
    dynamics.advance(tables, own, *window, new=False)
    line_of_sight.judge(tables, model.errors, *window)
    if filtered:
        retrace(tables, *window)
    first = int(graph.preceding(chain.first).min(initial=chain.first))
    find_ripples(tables, first, graph.count, tuning.RIPPLE_LENGTHS)
    if not math.isnan(model.held_m[0]):
        hold(tables, first, graph.count, model.held_m)
    return weights.weigh(tables, own, *window, solved=True)
