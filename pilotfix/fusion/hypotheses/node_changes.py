"""What can change at one node, and how a change that has been accepted enters the graphs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import AMBIGUITY
from pilotfix.fusion.hypotheses.evidence import Change, Evidence
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_DRIFT,
    NODE_ORIENTATION,
    NODE_POSITION,
)
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, indices


@dataclass(frozen=True, kw_only=True)
class NodeChange(Change):
    blur_m: float = 0.0  # as for `Evidence.fit`
    of_pose: bool = False  # it shows only as a user crosses the node's view
    jumps: bool = False  # its last scalar is a jump of the clock
    surveyed: int = 0  # so many of its first scalars came from an echo, and go back to the survey

    def odds_against(self, step: Floats) -> float:
        """Lost samples make pilots early, and so does a direct path. Echoes make them late."""
        if self.surveyed and step[-1] > 0:
            return math.inf
        as_an_echo = self.jumps and 0 < step[-1] < tuning.LONGEST_DETOUR_M
        return self.odds + tuning.LATE_JUMP_ODDS * as_an_echo


def slip() -> NodeChange:
    return NodeChange((AMBIGUITY,), [tuning.SLIP_M], tuning.COMMON_ODDS)


def sudden_changes(model: Model, steady: bool) -> list[NodeChange]:
    """Those that show in all of a node's links from then on. A `steady` clock is a constant."""
    clock, odds = NODE_DELAY if steady else NODE_BIAS, tuning.RARE_ODDS
    changes = [NodeChange((clock,), [tuning.CLOCK_STEP_M], odds, jumps=True)]
    # One wrong arrival can spoil a free clock's drift while that is still being found.
    if model.session.fusion.clocks == "free-running":
        scales, blur_m = [tuning.UNKNOWN_M] * 2, tuning.LONGEST_DETOUR_M
        changes.append(NodeChange((NODE_DRIFT, NODE_BIAS), scales, odds, blur_m=blur_m))
    scales = [math.radians(tuning.TURN_DEG)]
    return [*changes, NodeChange((NODE_ORIENTATION[:1],), scales, tuning.RARE_ODDS, of_pose=True)]


def echo(model: Model, node: int, steady: bool) -> list[NodeChange]:
    """The node has so far heard an echo, which gave it a wrong orientation with its wrong offset.
    With an exact survey that is only a jump."""
    sigmas = model.constants(NODE_ORIENTATION, "sigma")[node]
    variables = NODE_ORIENTATION, NODE_DELAY if steady else NODE_BIAS
    scales = [*(sigmas + 1e-9), tuning.CLOCK_STEP_M]
    change = NodeChange(variables, scales, tuning.COMMON_ODDS, jumps=True, surveyed=len(sigmas))
    return [change] if sigmas.any() else []


def move(steady: bool) -> NodeChange:
    """A move along the line of sight looks like a jump of the clock, and may have been taken for
    one. So the clock is found again with the pose."""
    return NodeChange(
        (NODE_POSITION[:2], NODE_ORIENTATION[:1], NODE_DELAY if steady else NODE_BIAS),
        [tuning.MOVE_M, tuning.MOVE_M, math.radians(tuning.TURN_DEG), tuning.MOVE_M],
        tuning.RARE_ODDS,
        blur_m=tuning.MOVE_M,
        of_pose=True,
    )


def apply(
    model: Model,
    firsts: dict[Graph, int],
    link: tuple[int, int | None],
    change: NodeChange,
    step: Floats,
    origin_s: float,
) -> None:
    """Take a step in each graph from its pilot in `firsts` on. The `link` is a node, and for a slip
    its user. A step in a rate acts from `origin_s`."""
    node, user = link
    for graph, first in firsts.items():
        _begin_afresh(model, graph, first, link, change, step, origin_s)
    if user is not None:
        return
    kinds = model.kinds(*change.variables).tolist()
    for n, (kind, size, scale) in enumerate(zip(kinds, step.tolist(), change.scales, strict=True)):
        if (old := model.schema.constant_of[kind, node]) != NONE:
            constant = model.schema.constants[int(old) : int(old) + 1]
            if n < change.surveyed and not constant["sigma"][0]:
                continue
            if n < change.surveyed:
                ids = model.renew(kind, node, constant["prior"][0], constant["sigma"][0])
            else:
                ids = model.renew(kind, node, constant["estimate"][0] + size, scale)
            for graph, first in firsts.items():
                graph.replace_constant(*ids, first)
            continue
        for graph, first in firsts.items():
            for index in _first_values(graph, first, kind, node, None)[:1]:
                graph.values["jump"][index] += size
                graph.values["step"][index] += scale**2 + min(abs(size), tuning.UNKNOWN_M) ** 2


def _begin_afresh(
    model: Model,
    graph: Graph,
    first: int,
    link: tuple[int, int | None],
    change: NodeChange,
    step: Floats,
    origin_s: float,
) -> None:
    """The node's links get the residuals that the step leaves, a new chain of LoS and new arcs."""
    node, user = link
    evidence = Evidence(model, graph, first, node, user is not None, origin_s)
    if not len(evidence.links):
        return
    mine = (evidence.users == user) | (user is None)
    evidence.shift_residuals(change, step, mine)
    _, starts = np.unique(evidence.users[mine], return_index=True)
    graph.links["previous"][evidence.link_ids[mine][starts]] = NONE
    kind, values = model.kinds(AMBIGUITY)[0], graph.values_of(first, graph.count)
    for index in _first_values(graph, first, kind, node, user):
        graph.values["unknown" if user is None else "floats"][index] = True
    if NODE_DRIFT in change.variables:  # cycles that were counted by the wrong drift would hold it
        values["floats"][(values["kind"] == kind) & (values["owner"] == node)] = True


def _first_values(
    graph: Graph, first: int, kind: int, node: int, user: int | None
) -> Sequence[int]:
    """Of a node's variable from this pilot on: the first value of each user's pilots, in order."""
    values = graph.values_of(first, graph.count)
    found = np.flatnonzero((values["kind"] == kind) & (values["owner"] == node))
    users = graph.pilots["user"][indices(values["pilot"])[found]]
    return sorted(
        graph.span("value", first, graph.count).start + int(found[at])
        for each, at in zip(*np.unique(users, return_index=True), strict=True)
        if user in (None, each)
    )
