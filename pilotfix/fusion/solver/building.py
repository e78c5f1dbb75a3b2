"""The loops that give a graph its newest pilot, with that pilot's values and rows."""

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.tables import (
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
        values[index].source = values[_next_value(registry, own.copies, place, node, link)].previous
    if own.partner != NONE and constant_of[own.partner, owner] == NONE:
        other = _next_value(registry, own.partner, place, node, link)
        level, rate = (other, index) if own.is_rate else (index, other)
        values[level].rate, values[level].source = rate, values[rate].previous
    return index


@kernel
def add_pilot(
    registry: Registry,
    links: Table[Link],
    last_pilots: Integers,
    last_links: Integers,
    watched: Integers,
    place: int,
    user: int,
    time_s: float,
    nodes: Integers,
    light: Booleans,
    priors: Floats,
) -> None:
    pilots, sizes = registry[0], registry[2]
    k, pilot = sizes[PILOTS], pilots[sizes[PILOTS]]
    pilot.user, pilot.time_s, pilot.previous, last_pilots[place] = (
        user,
        time_s,
        last_pilots[place],
        k,
    )
    pilot.first_row = pilot.stop_row = sizes[ROWS]
    pilot.first_value = pilot.stop_value = sizes[VALUES]
    pilot.first_link, pilot.stop_link = sizes[LINKS], sizes[LINKS] + len(nodes)
    sizes[PILOTS], sizes[LINKS] = k + 1, pilot.stop_link
    for n in range(len(nodes)):
        link = links[pilot.first_link + n]
        link.node, link.pilot, link.light, link.prior = nodes[n], k, light[n], priors[n]
        link.previous, last_links[link.node] = last_links[link.node], pilot.first_link + n
        if link.previous != NONE:
            link.elapsed_s = abs(time_s - pilots[links[link.previous].pilot].time_s)
    none = k - k + NONE  # not a literal, for which Numba would compile `_term` again
    for w in range(WATCHED):
        pilot.terms[w] = _term(registry, watched[w], place, none + 1, none)


@kernel
def add_rows(
    registry: Registry,
    links: Table[Link],
    rows: Table[Row],
    layouts: Table[Layout],
    factor: int,
    per_link: bool,
    sigma: Floats,
    given: Floats,
    place: int,
    reference: int,
) -> None:
    pilots, values, sizes, _, _, _, kinds, _, constant_of = registry
    k, layout, last = sizes[PILOTS] - 1, layouts[factor], NONE
    pilot = pilots[k]
    for n in range(len(sigma)):
        link = pilot.first_link + n if per_link else NONE
        node, light = (links[link].node + 0, links[link].light) if per_link else (0, False)
        # A light row has no states, and is nothing without its ambiguity.
        if np.isnan(given[n, 0]) or (light and layout.ambiguity != NONE):
            continue
        row = rows[sizes[ROWS]]
        sizes[ROWS] = pilot.stop_row = sizes[ROWS] + 1
        row.factor, row.pilot, row.link, row.light = factor, k, link, light
        row.owner, row.sigma, row.multipath = node if per_link else pilot.user, sigma[n], NONE
        row.count, row.ambiguity, row.period = layout.count, layout.ambiguity, layout.period
        for j in range(given.shape[1]):
            row.given[j] = given[n, j]
        for t in range(TERMS):
            row.terms[t] = ZERO
            if t >= layout.count:
                continue
            kind, owner = layout.kinds[t] + 0, reference if layout.of_reference[t] else node
            if kinds[kind].scope == USER and last != NONE:
                row.terms[t] = rows[last].terms[t]
            elif kinds[kind].scope != USER and light:  # a constant as it is, or else ZERO
                row.terms[t] = ~max(constant_of[kind, owner], 0)
            else:
                row.terms[t] = _term(registry, kind, place, owner, link)
        last = sizes[ROWS] - 1
        error = ZERO if light else _term(registry, layout.multipath + 0, place, node, link)
        if error >= 0:
            row.multipath, values[error].reported = error, row.sigma
        if row.ambiguity != NONE:
            ambiguity = values[row.terms[row.ambiguity]]
            ambiguity.unknown, ambiguity.reported = ambiguity.restarts, row.sigma
