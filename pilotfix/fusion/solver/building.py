"""The loops that give a graph its newest pilot, with that pilot's values and rows."""

import math

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inner, kernel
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
    Layout,
    Link,
    Pilot,
    Row,
    Table,
    Value,
)

ZERO = ~0  # the term of the first constant, which stands in for what a light row leaves out
_LEAST_SIGMA = 1e-5  # of a metre or a radian
PILOTS, LINKS, ROWS, VALUES, SLOTS, COLUMNS = range(6)  # a graph's counts

# The arrays that give a variable its next value: pilots, values, sizes, latest, taken, column_of,
# kinds, constants and constant_of.
Registry = tuple[
    Table[Pilot],
    Table[Value],
    Integers,
    Integers,
    Integers,
    Integers,
    Table[Kind],
    Table[Constant],
    Integers,
]


@inner
def _next_value(registry: Registry, kind: int, place: int, node: int, link: int) -> int:
    """A variable's value at the newest pilot, which is made if it is not there yet."""
    pilots, values, sizes, latest, taken, _, kinds, _, _ = registry
    k, scope = sizes[PILOTS] - 1, kinds[kind].scope
    place, node = place * (scope != NODE), node * (scope != USER)
    previous: int = latest[kind, place, node]
    pilot = pilots[k]
    if previous >= pilot.first_value:
        return previous
    index: int = sizes[VALUES]
    sizes[VALUES] = pilot.stop_value = index + 1
    latest[kind, place, node], value = index, values[index]
    value.kind, value.owner, value.pilot = kind, pilot.user if scope == USER else node, k
    value.previous, value.source, value.rate = previous, NONE, NONE
    value.link, value.time_s, value.inflation = link if scope == LINK else NONE, pilot.time_s, 1.0
    value.restarts, value.unknown = previous == NONE, kinds[kind].fleeting
    value.is_rate = kinds[kind].is_rate
    if previous == NONE:
        while taken[value.slot]:
            value.slot += 1
        taken[value.slot], sizes[SLOTS] = 1, max(sizes[SLOTS], value.slot + 1)
    else:
        value.slot, value.elapsed_s = values[previous].slot, pilot.time_s - values[previous].time_s
    return index


@inner
def _term(registry: Registry, kind: int, place: int, node: int, link: int) -> int:
    """What a row of the newest pilot has for a variable."""
    pilots, values, sizes, _, _, column_of, kinds, constants, constant_of = registry
    own = kinds[kind]
    owner = pilots[sizes[PILOTS] - 1].user if own.scope == USER else node
    constant: int = constant_of[kind, owner]
    if constant != NONE:
        if constants[constant].sigma > 0 and column_of[constant] == NONE:
            column_of[constant] = sizes[COLUMNS]
            sizes[COLUMNS] += 1
        return -1 - constant
    index = _next_value(registry, kind, place, node, link)
    if own.copies != NONE:
        values[index].source = values[
            _next_value(registry, own.copies + 0, place, node, link)
        ].previous
    if own.partner != NONE and constant_of[own.partner, owner] == NONE:
        other = _next_value(registry, own.partner + 0, place, node, link)
        level, rate = (other, index) if own.is_rate else (index, other)
        values[level].rate, values[level].source = rate, values[rate].previous
    return index


@inner
def _add_row(
    registry: Registry,
    rows: Table[Row],
    layout: Layout,
    link: int,
    node: int,
    light: bool,
    place: int,
    reference: int,
) -> None:
    """Give the next row, which has its sigma, its terms."""
    pilots, values, sizes, _, _, _, kinds, _, constant_of = registry
    row, pilot = rows[sizes[ROWS]], pilots[sizes[PILOTS] - 1]
    sizes[ROWS] = pilot.stop_row = sizes[ROWS] + 1
    row.pilot, row.link, row.light, row.multipath = sizes[PILOTS] - 1, link, light, NONE
    row.owner = node if layout.per_link else pilot.user
    row.count, row.ambiguity, row.period = layout.count, layout.ambiguity, layout.period
    for t in range(TERMS):
        row.terms[t] = ZERO
    for t in range(layout.count + (not light)):  # the last is its multipath
        kind = layout.kinds[t] + 0 if t < layout.count else layout.multipath + 0
        owner = reference if t < layout.count and layout.of_reference[t] else node
        if kinds[kind].scope != USER and light:  # a constant as it is, or else ZERO
            term = ~max(constant_of[kind, owner], 0)
        else:
            term = _term(registry, kind, place, owner, link)
        if t < layout.count:
            row.terms[t] = term
        elif term >= 0:
            row.multipath, values[term].reported = term, row.sigma
    if row.ambiguity != NONE:
        ambiguity = values[row.terms[row.ambiguity]]
        ambiguity.unknown, ambiguity.reported = ambiguity.restarts, row.sigma


@inner
def _add_folds(pilot: Pilot, rows: Table[Row], sizes: Integers) -> None:
    """Room for what a pilot's light rows say together."""
    for n in range(pilot.stop_row, pilot.stop_row + WATCHED):
        row = rows[n]
        row.factor, row.link, row.multipath, row.ambiguity = FOLD, NONE, NONE, NONE
        row.pilot, row.count, row.sigma = sizes[PILOTS] - 1, WATCHED, math.inf
        for t in range(TERMS):
            row.terms[t] = pilot.terms[t] if t < WATCHED else ZERO
    sizes[ROWS] = pilot.stop_row = pilot.stop_row + WATCHED


@kernel
def add_pilot(
    registry: Registry,
    links: Table[Link],
    rows: Table[Row],
    layouts: Table[Layout],
    last_pilots: Integers,
    last_links: Integers,
    watched: Integers,
    reference: int,
    place: int,
    user: int,
    time_s: float,
    nodes: Integers,
    light: Booleans,
    priors: Floats,
    factors: Integers,
    readings: Floats,
) -> tuple[int, int]:
    """`readings` (rows, 1 + GIVEN) are each row's sigma and what it is given, and `factors` (rows,)
    whose they are. Returns, as bits, the factors that have rows, and those that lack sigmas."""
    pilots, sizes = registry[0], registry[2]
    k, pilot, any_light = sizes[PILOTS], pilots[sizes[PILOTS]], False
    pilot.user, pilot.time_s, pilot.previous = user, time_s, last_pilots[place]
    pilot.first_row = pilot.stop_row = sizes[ROWS]
    pilot.first_value = pilot.stop_value = sizes[VALUES]
    pilot.first_link, pilot.stop_link = sizes[LINKS], sizes[LINKS] + len(nodes)
    sizes[PILOTS], sizes[LINKS], last_pilots[place] = k + 1, pilot.stop_link, k
    for n in range(len(nodes)):
        own = links[pilot.first_link + n]
        own.node, own.pilot, own.prior, any_light = nodes[n], k, priors[n], any_light or light[n]
        own.previous, last_links[place, own.node] = (
            last_links[place, own.node],
            pilot.first_link + n,
        )
        pilot.new_links += own.previous == NONE
        if own.previous != NONE:
            own.elapsed_s = abs(time_s - pilots[links[own.previous].pilot].time_s)
    none = k - k + NONE  # not a literal, for which Numba would compile `_term` again
    for w in range(WATCHED):
        pilot.terms[w] = _term(registry, watched[w], place, none + 1, none)
    present = unstated = first = 0
    for n in range(len(factors)):
        first, layout = first if factors[n] == factors[first] else n, layouts[factors[n]]
        link, node, is_light = none, none + 1, False
        if layout.per_link:
            link, node, is_light = pilot.first_link + n - first, nodes[n - first], light[n - first]
        # A light row has no states, and is nothing without its ambiguity.
        if np.isnan(readings[n, 1]) or (is_light and layout.ambiguity != NONE):
            continue
        row, stated = rows[sizes[ROWS]], readings[n, 0] >= 0
        row.factor = factors[n]
        row.sigma = max(readings[n, 0], _LEAST_SIGMA) if stated else layout.unstated
        for j in range(GIVEN):
            row.given[j] = readings[n, 1 + j]
        _add_row(registry, rows, layout, link, node, is_light, place, reference)
        present, unstated = present | 1 << factors[n], unstated | (not stated) << factors[n]
    if any_light:
        _add_folds(pilot, rows, sizes)
    return present, unstated
