"""Rounds of the smoother over some chains, with the noise that follows from each."""

from collections.abc import Callable, Sequence

from pilotfix.fusion import tuning
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.linearisation import find_ripples, retrace
from pilotfix.fusion.noise import line_of_sight, weights
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.solver import cost
from pilotfix.fusion.solver.chain import Chain

SETTLED = 0.5  # a change of a weight, or of a log variance over twice its sigma


def smooth(
    model: Model,
    noise: Components,
    chains: Sequence[Chain],
    others: Sequence[Chain] | None,
    rounds: int,
    next_first: int = 0,
    progress: Callable[[float], None] | None = None,
) -> None:
    """Solve the chains' windows again, until little changes. See `cost.solve` for the arguments.

    The first round starts from what the filter left, which is no track that the cost could judge.
    Every later round lowers the cost for the noise that it is given. With `progress` there are at
    least two.
    """
    for number in range(rounds):
        if progress:
            progress(number / rounds)
        change = max(_renew_weights(model, noise, chain, not number) for chain in chains)
        if number:
            cost.descend(chains, others or (), next_first)
        else:
            for chain in chains:
                chain.relinearise()
            cost.solve(chains, others, next_first)
        step = noise.learn({chain.graph: chain.first for chain in chains})
        if step < 2 * SETTLED and (change < SETTLED if number else not progress):
            return


def _renew_weights(model: Model, noise: Components, chain: Chain, filtered: bool) -> float:
    """All that the cost takes as given. Returns the greatest change of a row's weight."""
    graph = chain.graph
    window = chain.first, graph.count
    dynamics.advance(model, noise.scales, graph, *window)
    line_of_sight.judge(model, graph, *window)
    if filtered:
        retrace(graph.pilots, graph.values, *window)
    first = int(graph.preceding(chain.first).min(initial=chain.first))
    find_ripples(graph.pilots, graph.links, graph.values, first, graph.count, tuning.RIPPLE_LENGTHS)
    return weights.weigh(model, noise.scales, graph, *window, solved=True)
