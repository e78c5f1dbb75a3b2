"""The one compiled call that takes a batch of pilots, whoever sent them, through their filters.

Each step has the STAGES below, and a *position* counts the stages of all steps. The call goes on
until a stage calls for something rare, which stepper.py then does before it calls again. So
results do not depend on how pilots are put into batches.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from numba.typed import List

from pilotfix.core.arrays import Booleans
from pilotfix.core.compiled import NO, YES, inlined, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.spells import NodeRecord, Spell, note_links
from pilotfix.fusion.intake.admission import Batch, Known, Network, Step, carry_on, choose
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import ModelTables
from pilotfix.fusion.model.linearisation import hold, retrace
from pilotfix.fusion.noise.line_of_sight import expect, judge
from pilotfix.fusion.noise.weights import SETTLED, weigh
from pilotfix.fusion.output.dilution import Geometry, dilute
from pilotfix.fusion.output.tabulation import Report, Tabulation, tabulate
from pilotfix.fusion.solver import kalman
from pilotfix.fusion.solver.border import Solution
from pilotfix.fusion.solver.building import PILOTS, Registry, add_pilot, room_needed
from pilotfix.fusion.solver.head import Head, copy_state, fits, follow_border, knows_better
from pilotfix.fusion.solver.linearising import Equation, linearise
from pilotfix.fusion.solver.tables import NONE, Pilot, SchemaTables, Table, Tables

ADD = 0  # the pilot to its graph
REMEMBER = 1  # keep the belief from which its filter step starts, and may start again
PREPARE = 2  # predict its variables, and linearise and weigh its rows there
FILTER = 3
DILUTE = 4  # find any direction that the geometry leaves open
REPORT = 5
STAGES = 6

LIMITS = tuning.COUNT_ODDS, tuning.MISFIT_SIGMAS  # as for `kalman.forward`
_ITERATIONS = 8  # the most, of a filter step
_STRAIGHT = 0.03  # of the distance to the nearest node: a step over which a linearisation holds

Item = TypeVar("Item")


class Schedule:
    """Of a chain's smoothings."""

    due_s: float
    news_s: float  # when something last began or changed


class Running(NamedTuple):
    """One chain's arrays."""

    graph: Tables
    registry: Registry
    head: Head
    known: Known
    schedule: Table[Schedule]  # (1,)


class Concerns(NamedTuple):
    """What makes the call return, beside what it finds itself."""

    undecided: Booleans  # by user: it may well be elsewhere
    nodes: Table[NodeRecord]
    spells: Table[Spell]
    untied: bool  # the arrivals' clocks are not known yet
    solved_s: float  # when the border last was; NaN while there is only one chain
    posed_s: float  # when the nodes' poses were last reported


@kernel
def run(
    chains: Sequence[Running],
    border: Solution,
    equations: Sequence[Equation],
    schema: SchemaTables,
    model: ModelTables,
    network: Network,
    geometry: Geometry,
    tabulation: Tabulation,
    concerns: Concerns,
    batch: Batch,
    report: Report,
    first: int,
    stop: int,
) -> tuple[int, bool]:
    """From one position up to another. Returns the position reached, and whether the last stage
    calls for something rare. If it does not, a graph that is short of room has stopped it."""
    for position in range(first, stop):
        step, stage, calls = batch.steps[position // STAGES], position % STAGES, False
        graph, registry, head, known, schedule = chains[step.chain]
        k = registry.sizes[PILOTS] - 1
        if stage == ADD:
            if not _has_room(graph, registry, schema, batch, step):
                return position, False
            last = registry.last_pilots[step.place]
            step.new_track |= last == NONE
            heard = choose(batch, step, network, graph.pilots[max(last, 0)], not step.new_track)
            add_pilot(graph, registry, schema, batch.stack, heard)
            carry_on(graph, graph.pilots[k + 1], batch, step, network, known)
            calls = step.new_track or not fits(head, registry.sizes)
        elif stage == REMEMBER:
            follow_border(head, border)
            copy_state(head.after, head.before)
        elif stage == PREPARE:
            pilot = graph.pilots[k]
            dynamics.advance(graph, model, k, k + 1, new=YES)
            expect(graph.links, pilot.first_link + 0, pilot.stop_link + 0)
            _linearise(graph, registry, head, equations, schema, model)
            weigh(graph, model, k, k + 1, solved=NO)
        elif stage == FILTER:
            _filter(graph, registry, head, equations, schema, model)
            calls = concerns.untied or concerns.undecided[step.user]
            calls |= graph.pilots[k].misfits > tuning.MISFIT_SHARE
        elif stage == DILUTE:
            pilot = graph.pilots[k]
            located = not (step.new_track or graph.pilots[pilot.previous].open_m)
            pilot.open_m, pilot.open_bearing = dilute(graph, k, geometry, not concerns.untied)
            if step.new_track or pilot.new_links or not (located or pilot.open_m):
                note_news(schedule, step.time_s)
        else:
            if step.own:
                tabulate(graph, k, model, tabulation, report, step.pilot + 0, step.first_link + 0)
            calls = _has_chores(graph, graph.pilots[k], head, model, concerns, step)
            calls |= step.time_s >= schedule[0].due_s
        if calls:
            return position + 1, True
    return stop, False


@kernel
def note_news(schedule: Table[Schedule], time_s: float) -> None:
    """Something has begun or changed. Smoothings follow soon, and then ever less often."""
    own = schedule[0]
    own.news_s, own.due_s = time_s, min(own.due_s, time_s + tuning.TEST_EVERY_S)


@inlined
def _has_room(
    graph: Tables, registry: Registry, schema: SchemaTables, batch: Batch, step: Step
) -> bool:
    links = step.stop_link - step.first_link
    needs = room_needed(registry.sizes, len(schema.kinds), batch.stack.counts, links)
    has = (
        len(graph.pilots),
        len(graph.links),
        len(graph.rows),
        len(graph.values),
        len(registry.taken),
    )
    enough = len(registry.column_of) >= len(schema.constants)
    for n in range(len(has)):
        enough &= has[n] >= needs[n]
    return enough


@inlined
def _linearise(
    graph: Tables,
    registry: Registry,
    head: Head,
    equations: Sequence[Equation],
    schema: SchemaTables,
    model: ModelTables,
) -> None:
    """The newest pilot at the present estimates, and with it the same user's last one."""
    k, is_held = registry.sizes[PILOTS] - 1, not math.isnan(model.held_m[0])
    previous = graph.pilots[k].previous + 0
    if is_held:
        hold(graph, max(previous, 0), k + 1, model.held_m)
    linearise(graph, schema, equations, k, k + 1, previous, smoothed=is_held, rounds=NO)
    if previous != NONE:
        kalman.reanchor(graph, previous, registry.column_of, head.before)


@inlined
def _filter(
    graph: Tables,
    registry: Registry,
    head: Head,
    equations: Sequence[Equation],
    schema: SchemaTables,
    model: ModelTables,
) -> None:
    """Solve the newest pilot from its prediction, whether or not that was tried before."""
    k, column_of, state = registry.sizes[PILOTS] - 1, registry.column_of, head.after
    pilot, tail = graph.pilots[k], 1 / tuning.DEGREES_OF_FREEDOM
    at = pilot.mean[0], pilot.mean[1], pilot.mean[2]
    for iteration in range(_ITERATIONS + 1):
        copy_state(head.before, state)
        mode = kalman.UPDATES if iteration else kalman.SCREENS
        tape = kalman.forward(graph, k, k + 1, column_of, state, mode, tail, LIMITS)
        kalman.backward(
            graph, k, k + 1, schema.constants, column_of, tape, state.moments, state, NO
        )
        if iteration == _ITERATIONS:
            break
        judge(graph, model.errors, k, k + 1)
        change = weigh(graph, model, k, k + 1, solved=YES)
        x, y, z = pilot.mean[0], pilot.mean[1], pilot.mean[2]
        moved_m = math.sqrt((x - at[0]) ** 2 + (y - at[1]) ** 2 + (z - at[2]) ** 2)
        if moved_m > _STRAIGHT * pilot.nearest_m:
            at = x, y, z
            retrace(graph, k, k + 1)
            _linearise(graph, registry, head, equations, schema, model)
        elif change < SETTLED:
            break


@inlined
def _has_chores(
    graph: Tables, pilot: Pilot, head: Head, model: ModelTables, concerns: Concerns, step: Step
) -> bool:
    """But for the chain's smoothing."""
    found = False
    if not pilot.open_m:  # or else misfits may be the linearisation's
        found = note_links(graph.links, pilot, concerns.nodes, concerns.spells)
    if step.own:
        found |= abs(step.time_s - concerns.posed_s) >= tuning.POSES_EVERY_S
        if not math.isnan(concerns.solved_s):
            found |= abs(step.time_s - concerns.solved_s) >= tuning.SHARE_EVERY_S
            found |= knows_better(head.ids, head.after.border_covariance, model.constants)
    return found


# A typed list's own methods would be compiled anew in every process.
@kernel
def list_of(first: Item) -> list[Item]:
    found: list[Item] = List()
    found.append(first)
    return found


@kernel
def put(items: list[Item], index: int, item: Item) -> None:
    """The index may be that of the list's end."""
    if index == len(items):
        items.append(item)
    else:
        items[index] = item
