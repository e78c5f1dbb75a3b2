"""The loops that give a graph its newest pilot, with that pilot's values and rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel
from pilotfix.fusion.solver.tables import (
    FOLD,
    GIVEN,
    LINK,
    NODE,
    NONE,
    TERMS,
    USER,
    WATCHED,
    Constant,
    Kind,
    Pilot,
    Row,
    SchemaTables,
    Table,
    Tables,
    Value,
)

ZERO = ~0  # the term of the first constant, which stands in for what a light row leaves out
_LEAST_SIGMA = 1e-5  # of a metre or a radian
# A graph's counts. The last two are sets of factors, as bits: those that have had rows, and those
# that have had rows without a sigma.
PILOTS, LINKS, ROWS, VALUES, SLOTS, COLUMNS, PRESENT, UNSTATED = range(8)


class Registry(NamedTuple):
    """Where a graph's next pilot carries on. Users go by their `place` among the graph's own."""

    sizes: Integers  # PILOTS to UNSTATED
    last_pilots: Integers  # (places,)
    last_links: Integers  # (places, nodes)
    latest: Integers  # (kinds, places, nodes): each variable's newest value
    taken: Integers  # by slot
    column_of: Integers  # by constant: its place in [1, θ], or NONE


class Readings(NamedTuple):
    """One factor's rows at some pilots: equally many for each link, or else for each pilot. A row
    whose first given number is NaN is left out."""

    sigma: Floats  # (rows,); NaN where it is not known
    given: Floats  # (rows, up to 16): the measured value, and whatever else `linearise` needs


class Stack(NamedTuple):
    """The readings of all factors."""

    numbers: Floats  # (rows, 1 + GIVEN): the sigma, and what is given
    firsts: Integers  # (factors,)
    counts: Integers  # (factors,): of rows for each link or pilot


class Hearing(NamedTuple):
    """One of a stack's pilots. Its arrays go by link."""

    user: int
    place: int
    time_s: float
    number: int  # among the stack's pilots,
    first_link: int  # and among its links
    nodes: Integers
    priors: Floats  # of line of sight
    light: Booleans
    wanted: Booleans  # (factors, links): the rows to be taken


def stack(readings: Sequence[Readings | None], owners: Sequence[int]) -> Stack:
    """Both go by factor. `owners` says for how many links or pilots its rows are."""
    firsts, counts, stop = [], [], 0
    numbers = np.zeros((sum([len(each.sigma) for each in readings if each]), 1 + GIVEN))
    for found, count in zip(readings, owners, strict=True):
        firsts.append(first := stop)
        if found:
            stop += len(found.sigma)
            numbers[first:stop, 0], numbers[first:stop, 1 : 1 + found.given.shape[1]] = found
        counts.append((stop - first) // count)
    return Stack(numbers, np.array(firsts), np.array(counts))


@inner
def room_needed(sizes: Integers, kinds: int, counts: Integers, links: int) -> tuple[int, ...]:
    """The most pilots, links, rows, values and slots after one more pilot with so many links."""
    rows, values = WATCHED, (links + 2) * kinds
    for count in counts:
        rows += count * links
    pilots, slots = sizes[PILOTS] + 1, sizes[SLOTS] + values
    return pilots, sizes[LINKS] + links, sizes[ROWS] + rows, sizes[VALUES] + values, slots


@inner
def _next_value(
    pilot: Pilot, values: Table[Value], registry: Registry, own: Kind, key: tuple[int, int, int]
) -> int:
    """A variable's value at the newest pilot, which is made if it is not there yet. The `key` is
    its kind, its user's place and its node."""
    kind, place, node = key[0], key[1] * (own.scope != NODE), key[2] * (own.scope != USER)
    sizes, taken = registry.sizes, registry.taken
    previous: int = registry.latest[kind, place, node]
    if previous >= pilot.first_value:
        return previous
    index: int = sizes[VALUES]
    sizes[VALUES] = pilot.stop_value = index + 1
    registry.latest[kind, place, node], value = index, values[index]
    value.kind, value.owner = kind, pilot.user if own.scope == USER else node
    value.pilot, value.time_s, value.inflation = sizes[PILOTS] - 1, pilot.time_s, 1.0
    value.previous, value.source, value.rate, value.link = previous, NONE, NONE, NONE
    value.restarts, value.unknown, value.is_rate = previous == NONE, own.fleeting, own.is_rate
    if own.scope == LINK:
        value.link = registry.last_links[place, node]
    if previous == NONE:
        while taken[value.slot]:
            value.slot += 1
        taken[value.slot], sizes[SLOTS] = 1, max(sizes[SLOTS], value.slot + 1)
    else:
        value.slot, value.elapsed_s = values[previous].slot, pilot.time_s - values[previous].time_s
    return index


@inner
def _value_term(
    pilot: Pilot,
    values: Table[Value],
    registry: Registry,
    kinds: Table[Kind],
    constant_of: Integers,
    key: tuple[int, int, int],
) -> int:
    """As `_next_value`, together with its rate or its integral, and with what it copies."""
    own, place, node = kinds[key[0]], key[1], key[2]
    index = _next_value(pilot, values, registry, own, key)
    if own.copies != NONE:
        key = own.copies + 0, place, node
        values[index].source = values[
            _next_value(pilot, values, registry, kinds[own.copies], key)
        ].previous
    if own.partner != NONE and constant_of[own.partner, values[index].owner] == NONE:
        key = own.partner + 0, place, node
        other = _next_value(pilot, values, registry, kinds[own.partner], key)
        level, rate = (other, index) if own.is_rate else (index, other)
        values[level].rate, values[level].source = rate, values[rate].previous
    return index


@inner
def _constant_term(index: int, constant: Constant, column_of: Integers, sizes: Integers) -> int:
    """One that is not known exactly gets a column."""
    if constant.sigma > 0 and column_of[index] == NONE:
        column_of[index] = sizes[COLUMNS]
        sizes[COLUMNS] += 1
    return ~index


@inlined
def _add_links(graph: Tables, registry: Registry, heard: Hearing) -> Pilot:
    """The pilot itself, with its links, but as yet no rows or values."""
    pilots, links, sizes, last_links = (
        graph.pilots,
        graph.links,
        registry.sizes,
        registry.last_links,
    )
    k: int = sizes[PILOTS]
    pilot, place = pilots[k], heard.place
    pilot.user, pilot.time_s, pilot.previous = heard.user, heard.time_s, registry.last_pilots[place]
    pilot.first_row = pilot.stop_row = sizes[ROWS]
    pilot.first_value = pilot.stop_value = sizes[VALUES]
    pilot.first_link, pilot.stop_link = sizes[LINKS], sizes[LINKS] + len(heard.nodes)
    sizes[PILOTS], sizes[LINKS], registry.last_pilots[place] = k + 1, pilot.stop_link, k
    for n in range(pilot.first_link, pilot.stop_link):
        own = links[n]
        own.node, own.prior = heard.nodes[n - pilot.first_link], heard.priors[n - pilot.first_link]
        own.pilot, own.previous, last_links[place, own.node] = k, last_links[place, own.node], n
        pilot.new_links += own.previous == NONE and not heard.light[n - pilot.first_link]
        if own.previous != NONE:
            own.elapsed_s = abs(pilot.time_s - pilots[links[own.previous].pilot].time_s)
    return pilot


@inlined
def _add_folds(pilot: Pilot, rows: Table[Row], k: int) -> None:
    """Room for what a pilot's light rows say together."""
    for n in range(pilot.stop_row, pilot.stop_row + WATCHED):
        row = rows[n]
        row.factor, row.link, row.multipath, row.ambiguity = FOLD, NONE, NONE, NONE
        row.pilot, row.count, row.sigma = k, WATCHED, math.inf
        for t in range(TERMS):
            row.terms[t] = pilot.terms[t] if t < WATCHED else ZERO
    pilot.stop_row += WATCHED


@kernel
def add_pilot(
    graph: Tables, registry: Registry, schema: SchemaTables, stack: Stack, heard: Hearing
) -> None:
    """The graph must have the `room_needed`."""
    rows, values, sizes, column_of = graph.rows, graph.values, registry.sizes, registry.column_of
    kinds, layouts, watched, constants, constant_of, reference = schema
    user, place, numbers, k = heard.user, heard.place, stack.numbers, sizes[PILOTS]
    pilot, any_light = _add_links(graph, registry, heard), False
    for w in range(WATCHED):
        term = constant_of[watched[w], user]
        if term == NONE:
            key = watched[w], place, reference
            pilot.terms[w] = _value_term(pilot, values, registry, kinds, constant_of, key)
        else:
            pilot.terms[w] = _constant_term(term, constants[term], column_of, sizes)
    for factor in range(len(layouts)):
        layout, count, first_row = layouts[factor], stack.counts[factor], pilot.stop_row
        first = stack.firsts[factor] + count * (
            heard.first_link if layout.per_link else heard.number
        )
        for n in range(count * (len(heard.nodes) if layout.per_link else 1)):
            link, node, light = NONE, 0, False
            if layout.per_link:
                link, node = pilot.first_link + n // count, heard.nodes[n // count]
                light, any_light = heard.light[n // count], any_light or heard.light[n // count]
                # A light row has no states, and is nothing without its ambiguity.
                if not heard.wanted[factor, n // count] or (light and layout.ambiguity != NONE):
                    continue
            if math.isnan(numbers[first + n, 1]):
                continue
            row, sigma = rows[pilot.stop_row], numbers[first + n, 0]
            row.factor, row.pilot, row.link, row.light, row.multipath = factor, k, link, light, NONE
            row.owner = node if layout.per_link else user
            row.count, row.ambiguity, row.period = layout.count, layout.ambiguity, layout.period
            row.sigma = max(sigma, _LEAST_SIGMA) if sigma >= 0 else layout.unstated
            sizes[PRESENT] |= 1 << factor
            sizes[UNSTATED] |= (not sigma >= 0) << factor
            for j in range(GIVEN):
                row.given[j] = numbers[first + n, 1 + j]
            for t in range(layout.count, TERMS):
                row.terms[t] = ZERO
            for t in range(layout.count + (not light)):  # the last is its multipath
                kind = layout.kinds[t] + 0 if t < layout.count else layout.multipath + 0
                owner = reference if t < layout.count and layout.of_reference[t] else node
                of_user = kinds[kind].scope == USER
                term = constant_of[kind, user if of_user else owner]
                if of_user and t < layout.count and pilot.stop_row > first_row:
                    term = rows[first_row].terms[t]
                elif light and not of_user:  # a constant as it is, or else ZERO
                    term = ~max(term, 0)
                elif term != NONE:
                    term = _constant_term(term, constants[term], column_of, sizes)
                else:
                    key = kind, place, owner
                    term = _value_term(pilot, values, registry, kinds, constant_of, key)
                if t < layout.count:
                    row.terms[t] = term
                elif term >= 0:
                    row.multipath, values[term].reported = term, row.sigma
            if row.ambiguity != NONE:
                ambiguity = values[row.terms[row.ambiguity]]
                ambiguity.unknown, ambiguity.reported = ambiguity.restarts, row.sigma
            pilot.stop_row += 1
    if any_light:
        _add_folds(pilot, rows, k)
    sizes[ROWS] = pilot.stop_row
