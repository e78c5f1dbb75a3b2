"""The end of a chain, as compiled code filters one new pilot after another."""

from typing import NamedTuple

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel
from pilotfix.fusion.solver import kalman
from pilotfix.fusion.solver.border import Solution
from pilotfix.fusion.solver.building import COLUMNS, SLOTS
from pilotfix.fusion.solver.tables import Constant, Table


class Head(NamedTuple):
    """A chain's beliefs after its newest pilot and before it, which are changed in place."""

    after: kalman.State
    before: kalman.State
    ids: Integers  # the constants in its θ
    version: Integers  # (1,): that of the border's solution which it has taken


@inlined
def fits(head: Head, sizes: Integers) -> bool:
    """Whether it has all of a graph's states and constants."""
    return bool(len(head.after.moments) == sizes[SLOTS] and len(head.ids) + 1 == sizes[COLUMNS])


@inner
def _copy(source: Floats | Integers, target: Floats | Integers) -> None:
    """Far quicker to compile than an assignment to a slice."""
    numbers, copies = source.flat, target.flat
    for n in range(source.size):
        copies[n] = numbers[n]


@inner
def copy_state(source: kalman.State, target: kalman.State) -> None:
    _copy(source.moments, target.moments)
    _copy(source.information, target.information)
    _copy(source.holders, target.holders)
    _copy(source.anchors, target.anchors)
    _copy(source.border, target.border)
    _copy(source.border_covariance, target.border_covariance)


@inlined
def follow_border(head: Head, solution: Solution) -> None:
    """Take its latest solution, if that is new."""
    if head.version[0] != solution.version:
        mean, covariance = head.after.border, head.after.border_covariance
        head.version[0], ids, place_of = solution.version, head.ids, solution.place_of
        for i in range(len(ids)):
            mean[1 + i] = solution.mean[place_of[ids[i]]]
            for j in range(len(ids)):
                covariance[1 + i, 1 + j] = solution.covariance[place_of[ids[i]], place_of[ids[j]]]


@kernel
def knows_better(ids: Integers, covariance: Floats, constants: Table[Constant]) -> bool:
    """Whether a chain has halved a constant's variance since the border was last solved."""
    better = False
    for i in range(len(ids)):
        better |= 2 * covariance[1 + i, 1 + i] < constants[ids[i]].variance
    return better
