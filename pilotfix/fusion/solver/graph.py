"""One chain's factor graph: which values and rows there are, and which depend on which."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.fusion.solver.building import COLUMNS, SLOTS, add_pilot
from pilotfix.fusion.solver.linearising import gather, store
from pilotfix.fusion.solver.tables import (
    GIVEN,
    LINK,
    NODE,
    NONE,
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
    indices,
    table,
    with_room,
)


@dataclass(frozen=True, eq=False)
class Equation:
    """A function that gives the residuals (rows,) and the Jacobian (rows, terms) of some factors,
    from their terms' values (rows, terms) and what the rows are given."""

    linearise: Callable[[Floats, Floats], tuple[Floats, Floats]]
    factors: Booleans  # (factors,)
    terms: int  # the most that any of them has. The others are padded with zeros


class Readings(NamedTuple):
    """One factor's rows at one pilot. A row whose first given number is NaN is left out."""

    sigma: Floats  # (rows,); NaN where it is not known
    given: Floats  # (rows, up to 16): the measured value, and whatever else `linearise` needs


class Span(NamedTuple):
    """Where the links, rows and values of some pilots begin, or where they stop."""

    link: int
    row: int
    value: int


@dataclass
class Schema:
    """All that the solver knows of a model. All chains share it."""

    kinds: Table[Kind]
    layouts: Table[Layout]  # by factor
    equations: Sequence[Equation]  # by factor
    watched: Integers  # (WATCHED,) kinds
    constants: Table[Constant]
    constant_of: Integers  # (kinds, owners): the constant that a variable is now, or NONE
    nodes: int
    reference: int


class Graph:
    """Pilots in order of time. A variable gets a new value only at the pilots that use it."""

    def __init__(self, schema: Schema, users: Sequence[int]) -> None:
        self.schema = schema
        self.pilots, self.links = table(Pilot, 16), table(Link, 64)
        self.rows, self.values = table(Row, 256), table(Value, 256)
        self.column_of = np.zeros(0, np.int64)  # by constant: its place in [1, θ], or NONE
        self.factors: list[int] = []  # that have had rows
        self._equations: list[Equation] = []  # theirs
        self._present = 0  # the same factors, as bits
        self.firsts: list[Span] = []  # by pilot
        self.stops: list[Span] = []
        self.place_of = {user: place for place, user in enumerate(users)}
        self.last_pilots = np.full(len(users), NONE)
        self._last_links = np.full((len(users), schema.nodes), NONE)
        self._latest = np.full((len(schema.kinds), len(users), schema.nodes), NONE)
        self._taken = np.zeros(0, np.int64)  # by slot
        self._scopes: list[int] = indices(schema.kinds["scope"]).tolist()
        self._sizes = np.array([0, 0, 0, 0, 0, 1])
        self.count = 0  # of pilots
        self.shape = 0, 1  # how many states it has, and 1 + constants

    @property
    def columns(self) -> Integers:
        """The constants that this chain estimates, in the order of θ."""
        ids = np.flatnonzero(self.column_of != NONE)
        return ids[self.column_of[ids].argsort()]

    def links_of(self, first: int, stop: int) -> Table[Link]:
        return self.links[self.firsts[first].link : self.stops[stop - 1].link]

    def rows_of(self, first: int, stop: int) -> Table[Row]:
        return self.rows[self.firsts[first].row : self.stops[stop - 1].row]

    def values_of(self, first: int, stop: int) -> Table[Value]:
        return self.values[self.firsts[first].value : self.stops[stop - 1].value]

    def latest(self, kind: int, user: int, node: int = 0) -> int:
        """The index of a variable's newest value, or NONE."""
        scope = self._scopes[kind]
        place, node = self.place_of[user] * (scope != NODE), node * (scope != USER)
        return int(self._latest[kind, place, node])

    def add_pilot(
        self,
        user: int,
        time_s: float,
        nodes: Integers,
        light: Booleans,
        priors: Floats,
        readings: Sequence[tuple[int, Readings]],
    ) -> int:
        """Add a pilot that these nodes heard, with the readings of some factors. Returns, as bits,
        the factors whose rows lack sigmas."""
        schema, counts = self.schema, [len(sigma) for _, (sigma, _) in readings]
        numbers, stop = np.zeros((sum(counts), 1 + GIVEN)), 0
        for count, (_, (sigma, given)) in zip(counts, readings, strict=True):
            own = slice(stop, stop := stop + count)
            numbers[own, 0], numbers[own, 1 : 1 + given.shape[1]] = sigma, given
        factors = np.array([factor for factor, _ in readings], np.int64).repeat(counts)
        self.firsts.append(self._make_room(len(nodes), len(numbers)))
        own_arrays = (
            self.pilots,
            self.values,
            self._sizes,
            self._latest,
            self._taken,
            self.column_of,
        )
        registry = *own_arrays, schema.kinds, schema.constants, schema.constant_of
        tables = self.links, self.rows, schema.layouts, self.last_pilots, self._last_links
        owners = schema.watched, schema.reference, self.place_of[user], user
        arguments = *tables, *owners, time_s, nodes, light, priors, factors, numbers
        present, unstated = add_pilot(registry, *arguments)
        self.count, *stops, states, columns = self._sizes.tolist()
        self.shape = states, columns
        self.stops.append(Span(*stops))
        if present & ~self._present:
            self._present |= present
            self.factors = [n for n in range(len(schema.layouts)) if self._present >> n & 1]
            self._equations = list(dict.fromkeys(schema.equations[n] for n in self.factors))
        return unstated

    def _make_room(self, links: int, rows: int) -> Span:
        """For one more pilot. Returns where it will begin."""
        pilots, *firsts, slots, _ = self._sizes.tolist()
        first, values = Span(*firsts), (links + 2) * len(self._scopes)
        self.pilots = with_room(self.pilots, pilots + 1)
        self.links = with_room(self.links, first.link + links)
        self.rows = with_room(self.rows, first.row + rows + WATCHED)
        self.values = with_room(self.values, first.value + values)
        if (short := slots + values - len(self._taken)) > 0:
            self._taken = np.pad(self._taken, (0, 2 * short))
        self.follow_constants()
        return first

    def follow_constants(self) -> None:
        if (short := len(self.schema.constants) - len(self.column_of)) > 0:
            self.column_of = np.pad(self.column_of, (0, short), constant_values=NONE)

    def gather(self, rows: Table[Row], factor: int) -> tuple[Integers, Floats, Floats]:
        """One factor's among these rows: their indices, their terms' estimates, what is given."""
        schema = self.schema
        only, terms = np.arange(len(schema.layouts)) == factor, int(schema.layouts["count"][factor])
        return gather(rows, (0, 0), self.values, schema.constants, only, terms, False)

    def linearise(
        self, first: int, stop: int, also: int = NONE, smoothed: bool = False, rounds: bool = False
    ) -> None:
        """Bring the residuals and Jacobians of these pilots' rows to the present estimates, and
        `also` those of an earlier pilot, but for its light ones.

        Jacobians that are `smoothed` are taken at the estimates less their ripples.
        Phases keep their whole cycles, unless it `rounds` them to the estimates.
        """
        rows, gap = self.rows_of(first if also == NONE else also, stop), (0, 0)
        if also != NONE:
            start = self.firsts[also].row
            gap = self.stops[also].row - start, self.firsts[first].row - start
        tables = self.values, self.schema.constants
        for each in self._equations:
            chosen, at, given = gather(rows, gap, *tables, each.factors, each.terms, False)
            if len(chosen):
                residual, jacobian = each.linearise(at, given)
                if smoothed:
                    _, smooth, _ = gather(rows, gap, *tables, each.factors, each.terms, True)
                    _, jacobian = each.linearise(smooth, given)
                store(rows, *tables, chosen, at, residual, jacobian, rounds)

    def replace_constant(self, old: int, new: int, first: int) -> None:
        """From this pilot on, rows use another constant."""
        self.follow_constants()
        rows = self.rows_of(first, self.count)
        uses = rows["terms"] == ~old
        rows["terms"][uses] = ~new
        if (uses.any(axis=1) & (rows["light"] == 0)).any():
            self.keep_columns(np.append(self.columns, new))

    def keep_columns(self, kept: Integers) -> None:
        self.column_of[:], self.column_of[kept] = NONE, 1 + np.arange(len(kept))
        self._sizes[COLUMNS] = 1 + len(kept)
        self.shape = self.shape[0], 1 + len(kept)

    def expire(self, before_s: Sequence[float]) -> None:
        """Forget the variables that have not been used since these times, which go by scope."""
        limits_s = np.take(before_s, indices(self.schema.kinds["scope"]))[:, None, None]
        stale = (self._latest != NONE) & (self.values["time_s"][self._latest] < limits_s)
        self._taken[indices(self.values["slot"])[self._latest[stale]]] = 0
        self._latest[stale] = NONE
        self.last_pilots[self.pilots["time_s"][self.last_pilots] < before_s[USER]] = NONE
        heard_s = self.pilots["time_s"][indices(self.links["pilot"])[self._last_links]]
        self._last_links[heard_s < before_s[LINK]] = NONE

    def preceding(self, first: int) -> Integers:
        """Each user's last pilot before this one."""
        earlier = np.append(self.pilots["previous"][first : self.count], self.last_pilots)
        return np.unique(earlier[(earlier != NONE) & (earlier < first)]).astype(np.int64)

    def trim(self, first: int, holders: Integers) -> tuple[Integers, Integers]:
        """Drop what lies before a pilot, but for each user's last one and for the values that a
        belief's `holders` name. Returns the pilots kept, and each value's new index."""
        tables: tuple[Table[object], ...] = self.pilots, self.links, self.rows, self.values
        pilots, links, rows, values = (
            each[:size] for each, size in zip(tables, self._sizes.tolist(), strict=False)
        )
        kept = np.arange(len(pilots)) >= first
        kept[self.preceding(first)] = True
        kept_links, kept_rows, kept_values = (
            np.append(kept, False)[indices(each["pilot"])] for each in (links, rows, values)
        )
        earlier = np.flatnonzero(kept_rows[: self.stops[first - 1].row])
        for needed in holders, indices(rows["terms"])[earlier]:
            kept_values[needed[needed >= 0]] = True
        masks = kept, kept_links, kept_rows, kept_values
        befores = [np.append(0, mask.cumsum()) for mask in masks]  # how many are kept before each
        to_pilot, to_link, _, to_value = (
            np.append(np.where(mask, before[:-1], NONE), NONE)
            for mask, before in zip(masks, befores, strict=True)
        )
        pilots, links, rows, values = map(_compact, (pilots, links, rows, values), masks)
        self._sizes[:SLOTS] = len(pilots), len(links), len(rows), len(values)
        for end, spans in ("first_", self.firsts), ("stop_", self.stops):
            for name, before in zip(Span._fields, befores[1:], strict=True):
                pilots[end + name] = before[indices(pilots[end + name])]
            spans[:] = map(Span, *(pilots[end + name].tolist() for name in Span._fields))
        for each, names, new in (
            (pilots, ["previous"], to_pilot),
            (links, ["pilot"], to_pilot),
            (links, ["previous"], to_link),
            (rows, ["pilot"], to_pilot),
            (rows, ["link"], to_link),
            (rows, ["multipath"], to_value),
            (values, ["pilot"], to_pilot),
            (values, ["link"], to_link),
            (values, ["previous", "source", "rate"], to_value),
        ):
            for name in names:
                each[name] = new[indices(each[name])]
        for each in pilots, rows:
            terms = indices(each["terms"])
            each["terms"] = np.where(terms >= 0, to_value[np.maximum(terms, 0)], terms)
        self.last_pilots, self._last_links = to_pilot[self.last_pilots], to_link[self._last_links]
        self._latest, self.count = to_value[self._latest], len(pilots)
        return np.flatnonzero(kept), to_value


def _compact(records: Table[object], kept: Booleans) -> Table[object]:
    """Move the kept records to the front and return them, and clear the rest."""
    raw, count = np.asarray(records).view(np.uint8).reshape(len(records), -1), int(kept.sum())
    raw[:count], raw[count:] = raw[kept], 0  # as bytes, which is several times faster
    return records[:count]
