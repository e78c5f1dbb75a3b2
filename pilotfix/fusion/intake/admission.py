"""Which of a pilot's readings a graph takes, and which of its new values follow from the last."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inlined
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.clocks import Clock
from pilotfix.fusion.solver.building import Hearing, Stack
from pilotfix.fusion.solver.tables import NONE, WATCHED, Pilot, Table, Tables

_OFFSETS_EVERY_S = 0.09


class Step:
    """One pilot, as one graph takes it."""

    chain: int
    pilot: int  # its number in the batch, whose links from `first_link` to `stop_link` are its own
    first_link: int
    stop_link: int
    user: int
    place: int  # the user's, in that graph
    time_s: float
    own: bool  # or else it is a beacon's, and is there to tie the graph's clocks
    full_links: int  # how many links get states of their own
    new_track: bool
    bias_step_m: float  # of the user's clock bias; NaN if that begins anew


class Batch(NamedTuple):
    """The pilots that are due. Arrays go by link."""

    steps: Table[Step]
    stack: Stack
    nodes: Integers
    priors: Floats  # of line of sight
    late_m: Floats  # the node's reading, after the pilot's rough arrival
    arcs: Floats


class Network(NamedTuple):
    """What all graphs' admissions share."""

    clocks: Table[Clock]
    places_m: Floats  # (nodes, 3)
    is_free: bool
    bias_kind: int  # of the nodes' clocks
    timed: Booleans  # by factor: its rows depend on their node's clock,
    probes: Booleans  # or are only there to report that


class Known(NamedTuple):
    """The clocks and the arcs that one graph's newest values belong to."""

    generations: Integers  # (nodes,)
    arcs: Floats  # (places, nodes, 2): a generation, and an arc


@inlined
def _light(batch: Batch, step: Step, places_m: Floats, last: Pilot, has_last: bool) -> Booleans:
    """All links but the nearest, where there are too many."""
    count = step.stop_link - step.first_link
    light, squares = np.empty(count, np.bool_), np.zeros(count)
    for n in range(count):
        light[n] = count > step.full_links
        for axis in range(3):
            squares[n] += (places_m[batch.nodes[step.first_link + n], axis] - last.mean[axis]) ** 2
    for _ in range(step.full_links if has_last and count > step.full_links else 0):
        nearest = NONE
        for n in range(count):
            if light[n] and (nearest == NONE or squares[n] < squares[nearest]):
                nearest = n
        light[nearest] = False
    return light


@inlined
def choose(batch: Batch, step: Step, network: Network, last: Pilot, has_last: bool) -> Hearing:
    """`last` is the user's last pilot, if its track has one."""
    first, stop, timed, probes = (
        step.first_link + 0,
        step.stop_link + 0,
        network.timed,
        network.probes,
    )
    light, nodes = _light(batch, step, network.places_m, last, has_last), batch.nodes[first:stop]
    wanted = np.empty((len(timed), len(nodes)), np.bool_)
    for n in range(len(nodes)):
        clock = network.clocks[nodes[n]]
        if network.is_free and not math.isnan(batch.late_m[first + n]):
            clock.drifted_m = batch.late_m[first + n]
        is_due = step.own and not light[n] and abs(step.time_s - clock.asked_s) >= _OFFSETS_EVERY_S
        if is_due:
            clock.asked_s = step.time_s
        for factor in range(len(timed)):
            # A beacon's bearings must not tell the border the same thing from every chain.
            of_use = clock.steady or not light[n] if timed[factor] else step.own
            wanted[factor, n] = is_due if probes[factor] else of_use
    sent = step.user + 0, step.place + 0, step.time_s, step.pilot + 0, first
    return Hearing(*sent, nodes, batch.priors[first:stop], light, wanted)


@inlined
def carry_on(
    graph: Tables, pilot: Pilot, batch: Batch, step: Step, network: Network, known: Known
) -> None:
    """A new track, a node's new clock and a new arc of its phase do not follow from the last. The
    user's clock bias counts from each pilot's rough arrival, and so steps with it."""
    _, links, rows, values = graph
    bias = values[pilot.terms[WATCHED - 1]]
    if step.new_track or math.isnan(step.bias_step_m):
        bias.restarts = True
    else:
        bias.jump = step.bias_step_m
    for w in range(WATCHED if step.new_track else 0):
        term = pilot.terms[w] if w < WATCHED - 1 else bias.rate
        if term >= 0:
            values[term].restarts = True
    for n in range(pilot.first_value, pilot.stop_value):
        value = values[n]
        if value.kind == network.bias_kind:
            clock = network.clocks[value.owner]
            is_new = known.generations[value.owner] != clock.generation
            if is_new or (value.restarts and not clock.steady):
                known.generations[value.owner] = clock.generation
                value.restarts, value.jump = True, clock.drifted_m
                value.step = tuning.UNKNOWN_M**2 * (not (network.is_free or clock.steady))
    for n in range(pilot.first_row, pilot.stop_row):
        row = rows[n]
        if row.ambiguity != NONE:
            node, arc = (
                links[row.link].node,
                batch.arcs[step.first_link + row.link - pilot.first_link],
            )
            for i, now in enumerate((network.clocks[node].generation + 0.0, arc)):
                if known.arcs[step.place, node, i] != now:
                    known.arcs[step.place, node, i] = now
                    values[row.terms[row.ambiguity]].unknown = True
