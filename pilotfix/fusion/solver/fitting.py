"""Iteratively reweighted Gauss-Newton, over the last blocks of one chain or over whole chains."""

from collections.abc import Mapping, Sequence

from pilotfix.fusion.models import sight
from pilotfix.fusion.models.noise import Noise, gather
from pilotfix.fusion.solver import system
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain

_SETTLED_STRIDE, _SETTLED_WEIGHT, _SETTLED_NOISE = 0.02, 0.2, 0.3


def iterate(
    blocks: Mapping[Chain, int],
    chains: Sequence[Chain],
    border: Border,
    noise: Noise,
    inflation: float = 1.0,
) -> bool:
    """One round for some of the chains, each from a checkpoint on. True if little was left to do.

    The border is solved from `chains`, or left as it is without any.
    With an `inflation` above 1 all sigmas count so many times, and no noise is learnt.
    """
    spans = {chain: (chain.checkpoints[block][0], chain.count) for chain, block in blocks.items()}
    change = 0.0
    for chain, block in blocks.items():
        chain.relinearise(spans[chain][0])
        system.size_errors(*chain.tables, *chain.settings, inflation, *spans[chain])
        change = max(change, sight.judge(*chain.tables, *spans[chain])[0])
        chain.forward(block)
    if chains:
        border.reweigh()
        border.solve(chains)
    stride = max(chain.backward(block) for chain, block in blocks.items())
    if inflation > 1:
        return False
    sums = noise.sums()
    for chain in blocks:
        gather(*chain.tables, chain.settings[2], *spans[chain], *sums)
        if chains:  # or else the border has not been solved for these pilots
            chain.learn_scatter()
    step = noise.learn(*sums, max(chain.time_s for chain in blocks))
    return stride < _SETTLED_STRIDE and change < _SETTLED_WEIGHT and step < _SETTLED_NOISE
