"""Where phases really gained cycles, as only a whole log can show (docs/fusion.md, equation 12).

A filter must allow for slips wherever a link's errors hint at a strong echo. Most such hints are
false. So `refine` learns that variance place by place, as it learns the others for a whole link.
"""

import math

import numpy as np

from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, Pilot, Table, Value


def learn_slips(graph: Graph) -> float:
    """One step on a smoothed graph. Returns its size, as `Components.learn` does."""
    values = graph.values_of(0, graph.count)
    return _learn(
        graph.pilots, values, tuning.CORRELATION_M, tuning.SLIP_REDUNDANCY, tuning.ECHO_SLIPS_PER_M
    )


@kernel
def _learn(
    pilots: Table[Pilot], values: Table[Value], length_m: float, prior: float, most: float
) -> float:
    # Sums of energy and of redundancy, which fade with the way moved: up to each value, and beyond.
    own, fading = np.zeros((len(values), 2)), np.zeros(len(values))
    before, after = np.zeros_like(own), np.zeros_like(own)
    for n in range(len(values)):
        value = values[n]
        if value.slipping and not (value.unknown or value.floats):
            share = value.slipping / value.noise
            own[n, 0], own[n, 1] = share * value.energy, share * value.redundancy
        if value.previous != NONE:
            fading[n] = math.exp(-pilots[value.pilot].speed_m_s * abs(value.elapsed_s) / length_m)
        for j in range(2):
            before[n, j] = own[n, j] + fading[n] * before[value.previous, j]
    largest = 0.0
    for n in range(len(values) - 1, -1, -1):
        value = values[n]
        if value.previous != NONE:
            for j in range(2):
                after[value.previous, j] = fading[n] * (own[n, j] + after[n, j])
        value.reviewed = True
        if value.slipping:
            energy, redundancy = before[n, 0] + after[n, 0], before[n, 1] + after[n, 1]
            ratio = min((energy + prior) / (redundancy + prior), most / value.slip_rate)
            largest = max(largest, abs(math.log(ratio)) * math.sqrt(min(redundancy, 20) / 2))
            value.slip_rate *= ratio
    return largest
