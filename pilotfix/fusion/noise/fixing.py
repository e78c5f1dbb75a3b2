"""A second count of the cycles that the filter could not count (docs/fusion.md, "Carrier phase").

Each float is first solved as a step of any size. Later pilots give that step a small variance, and
it is then fixed to whole cycles, which joins the two arcs.
"""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Dynamics, Model
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import Table, Value


def reopen_floats(graph: Graph) -> None:
    values = graph.values_of(0, graph.count)
    values["unfixed"], values["floats"] = values["floats"] > values["unknown"], False


def fix_floats(model: Model, graph: Graph) -> int:
    """On a smoothed graph. Returns how many arcs it has joined."""
    pilots = graph.pilots[: graph.count]
    # A slip that is hidden by a join moves the track the less, the more links are spare.
    spare = np.maximum(pilots["stop_link"] - pilots["first_link"] - 3, 1)
    limits = np.minimum(tuning.SECOND_COUNT_CYCLES * np.sqrt(spare), tuning.RESOLVABLE_CYCLES)
    settings = model.owners, limits, tuning.MISFIT_SIGMAS, tuning.ECHO_SLIPS_PER_M
    if joined := _fix(graph.values_of(0, graph.count), model.dynamics, *settings):
        graph.linearise(0, graph.count, rounds=True)
    return joined


@kernel
def _fix(
    values: Table[Value],
    dynamics: Table[Dynamics],
    owners: int,
    limits: Floats,
    sigmas: float,
    slip_rate: float,
) -> int:
    taken: Floats = np.zeros(len(values))  # off each estimate, for the steps of its arc so far
    joined = 0
    for n in range(len(values)):
        value = values[n]
        period = dynamics[value.kind * owners + value.owner].period
        if not period or value.restarts or value.unknown:
            continue
        taken[n] = taken[value.previous]
        if value.unfixed:
            step = value.estimate - taken[n] - values[value.previous].estimate
            whole, variance = period * np.rint(step / period), value.noise * (1 - value.redundancy)
            variance += value.noise - value.step + value.slipping  # it may really have slipped
            if (step - whole) ** 2 / sigmas**2 < variance < (limits[value.pilot] * period) ** 2:
                taken[n], value.unfixed, joined = taken[n] + whole, False, joined + 1
                value.slip_rate = slip_rate  # no error could show a slip while it floated
        value.estimate -= taken[n]
    return joined
