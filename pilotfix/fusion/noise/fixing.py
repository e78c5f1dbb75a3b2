"""A second count of whole cycles, by the whole log (docs/fusion.md, "Online and refined").

An echo drags a phase along, but the direct path comes back a whole number of cycles off. So each
stretch in which a phase may have slipped gets one step of any size. Once the log gives that step
well enough, it is fixed to whole cycles, which joins the two arcs.
"""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Dynamics, Model
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.kalman.ambiguities import count_odds
from pilotfix.fusion.solver.tables import Table, Value


def gather_slips(graph: Graph) -> None:
    """On a smoothed graph: turn its ambiguities' walks and resets into steps that are unfixed."""
    _gather(graph.values_of(0, graph.count), _least_chance())
    graph.linearise(0, graph.count, rounds=True)


def fix_steps(model: Model, graph: Graph) -> int:
    """On a smoothed graph. Returns how many arcs it has joined."""
    settings = model.owners, tuning.COUNT_ODDS, 1 / tuning.DEGREES_OF_FREEDOM, tuning.MISFIT_SIGMAS
    if joined := _fix(graph.values_of(0, graph.count), model.dynamics, *settings):
        graph.linearise(0, graph.count, rounds=True)
    return joined


def set_aside(graph: Graph) -> None:
    """The phases of each stretch whose step is still unfixed. Nothing says that they came back."""
    _set_aside(graph.values_of(0, graph.count), _least_chance())


def _least_chance() -> float:
    """Of an echo, with which the count is lost within a correlation length."""
    return tuning.RESOLVABLE_CYCLES**2 / (tuning.ECHO_SLIPS_PER_M * tuning.CORRELATION_M)


@kernel
def _set_aside(values: Table[Value], least: float) -> None:
    for n in range(len(values) - 1, -1, -1):
        if values[n].unfixed or values[n].lost:
            values[values[n].previous].lost = values[values[n].previous].dragged > least


@kernel
def _gather(values: Table[Value], least: float) -> None:
    for value in values:
        value.bounded, value.unfixed, value.floats = True, value.floats and not value.unknown, False
        if value.dragged > least and not value.unknown:
            last, value.unfixed = values[value.previous], True
            if last.dragged > least and last.unfixed:  # the step moves on to the stretch's end
                last.estimate, last.unfixed = values[last.previous].estimate, False


@kernel
def _fix(
    values: Table[Value],
    dynamics: Table[Dynamics],
    owners: int,
    least_odds: float,
    tail: float,
    sigmas: float,
) -> int:
    taken: Floats = np.zeros(len(values))  # off each estimate, for the steps of its arc so far
    joined = 0
    for n in range(len(values)):
        value = values[n]
        period = dynamics[value.kind * owners + value.owner].period
        if not period or value.unknown:
            continue
        taken[n] = taken[value.previous]
        if value.unfixed:
            step = value.estimate - taken[n] - values[value.previous].estimate
            whole, variance = period * np.rint(step / period), value.noise * (1 - value.redundancy)
            is_whole = (step - whole) ** 2 < sigmas**2 * variance  # and no retuning, say
            if is_whole and count_odds(step - whole, variance, period, tail) > least_odds:
                taken[n], value.unfixed, joined = taken[n] + whole, False, joined + 1
        value.estimate -= taken[n]
    return joined
