"""One chain's factor graph: which values and rows there are, and which depend on which."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.fusion.solver.building import (
    COLUMNS,
    PILOTS,
    PRESENT,
    SLOTS,
    UNSTATED,
    Registry,
    Stack,
    room_needed,
)
from pilotfix.fusion.solver.linearising import Equation, gather, linearise
from pilotfix.fusion.solver.tables import (
    LINK,
    NODE,
    NONE,
    USER,
    Constant,
    Kind,
    Layout,
    Link,
    Pilot,
    Row,
    SchemaTables,
    Table,
    Tables,
    Value,
    indices,
    table,
    with_room,
)


@dataclass
class Schema:
    """All that the solver knows of a model. All chains share it."""

    kinds: Table[Kind]
    layouts: Table[Layout]  # by factor
    equations: Sequence[Equation]  # `by_address`
    watched: Integers  # (WATCHED,) kinds
    constants: Table[Constant]
    constant_of: Integers  # (kinds, owners): the constant that a variable is now, or NONE
    nodes: int
    reference: int

    @property
    def tables(self) -> SchemaTables:
        arrays = self.kinds, self.layouts, self.watched, self.constants, self.constant_of
        return SchemaTables(*arrays, self.reference)


class Graph:
    """Pilots in order of time. A variable gets a new value only at the pilots that use it.

    `add_pilot` changes its `tables` and its `registry` in place.
    """

    def __init__(self, schema: Schema, users: Sequence[int]) -> None:
        self.schema, self.place_of = schema, {user: place for place, user in enumerate(users)}
        self.pilots, self.links = table(Pilot, 0), table(Link, 0)
        self.rows, self.values = table(Row, 0), table(Value, 0)
        self.column_of = np.zeros(0, np.int64)
        self._last_pilots = np.full(len(users), NONE)
        self._last_links = np.full((len(users), schema.nodes), NONE)
        self._latest = np.full((len(schema.kinds), len(users), schema.nodes), NONE)
        self._taken, self._sizes = np.zeros(0, np.int64), np.zeros(UNSTATED + 1, np.int64)
        self._sizes[COLUMNS] = 1

    @property
    def tables(self) -> Tables:
        return Tables(self.pilots, self.links, self.rows, self.values)

    @property
    def registry(self) -> Registry:
        newest = self._last_pilots, self._last_links, self._latest
        return Registry(self._sizes, *newest, self._taken, self.column_of)

    @property
    def count(self) -> int:
        """Of pilots."""
        return self._sizes.item(PILOTS)

    @property
    def shape(self) -> tuple[int, int]:
        """How many states it has, and 1 + constants."""
        return self._sizes.item(SLOTS), self._sizes.item(COLUMNS)

    @property
    def factors(self) -> list[int]:
        """Those that have had rows."""
        return [n for n in range(len(self.schema.layouts)) if self._sizes.item(PRESENT) >> n & 1]

    @property
    def unstated(self) -> int:
        """As bits, the factors that have had rows without a sigma."""
        return self._sizes.item(UNSTATED)

    @property
    def columns(self) -> Integers:
        """The constants that this chain estimates, in the order of θ."""
        ids = np.flatnonzero(self.column_of != NONE)
        return ids[self.column_of[ids].argsort()]

    def links_of(self, first: int, stop: int) -> Table[Link]:
        return self.links[self.span("link", first, stop)]

    def rows_of(self, first: int, stop: int) -> Table[Row]:
        return self.rows[self.span("row", first, stop)]

    def values_of(self, first: int, stop: int) -> Table[Value]:
        return self.values[self.span("value", first, stop)]

    def span(self, of: Literal["link", "row", "value"], first: int, stop: int) -> slice:
        """Where these pilots have theirs."""
        return slice(
            self.pilots[f"first_{of}"].item(first), self.pilots[f"stop_{of}"].item(stop - 1)
        )

    def latest(self, kind: int, user: int, node: int = 0) -> int:
        """The index of a variable's newest value, or NONE."""
        scope = self.schema.kinds["scope"].item(kind)
        place, node = self.place_of[user] * (scope != NODE), node * (scope != USER)
        return int(self._latest[kind, place, node])

    def make_room(self, stack: Stack, links: int) -> None:
        """For one more of these pilots, with so many links."""
        *sizes, slots = room_needed(self._sizes, len(self.schema.kinds), stack.counts, links)
        self.pilots, self.links = with_room(self.pilots, sizes[0]), with_room(self.links, sizes[1])
        self.rows, self.values = with_room(self.rows, sizes[2]), with_room(self.values, sizes[3])
        if (short := slots - len(self._taken)) > 0:
            self._taken = np.pad(self._taken, (0, 2 * short))
        self.follow_constants()

    def follow_constants(self) -> None:
        if (short := len(self.schema.constants) - len(self.column_of)) > 0:
            self.column_of = np.pad(self.column_of, (0, short), constant_values=NONE)

    def gather(self, rows: Table[Row], chosen: Integers, terms: int) -> tuple[Floats, Floats]:
        """For the chosen rows: the estimates of so many terms (rows, terms), and what is given."""
        return gather(rows, chosen, self.values, self.schema.constants, terms)

    def linearise(
        self, first: int, stop: int, smoothed: bool = False, rounds: bool = False
    ) -> None:
        """These pilots' rows; see the kernel of that name."""
        schema = self.schema
        linearise(self.tables, schema.tables, schema.equations, first, stop, NONE, smoothed, rounds)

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

    def expire(self, before_s: Sequence[float]) -> None:
        """Forget the variables that have not been used since these times, which go by scope."""
        limits_s = np.take(before_s, indices(self.schema.kinds["scope"]))[:, None, None]
        stale = (self._latest != NONE) & (self.values["time_s"][self._latest] < limits_s)
        self._taken[indices(self.values["slot"])[self._latest[stale]]] = 0
        self._latest[stale] = NONE
        self._last_pilots[self.pilots["time_s"][self._last_pilots] < before_s[USER]] = NONE
        heard_s = self.pilots["time_s"][indices(self.links["pilot"])[self._last_links]]
        self._last_links[heard_s < before_s[LINK]] = NONE

    def preceding(self, first: int) -> Integers:
        """Each user's last pilot before this one."""
        earlier = np.append(self.pilots["previous"][first : self.count], self._last_pilots)
        return np.unique(earlier[(earlier != NONE) & (earlier < first)]).astype(np.int64)

    def trim(self, first: int, holders: Integers) -> tuple[int, Integers]:
        """Drop what lies before a pilot, but for each user's last one and for the values that a
        belief's `holders` name. Returns that pilot's new index, and each value's."""
        tables: tuple[Table[object], ...] = self.pilots, self.links, self.rows, self.values
        pilots, links, rows, values = (
            each[:size] for each, size in zip(tables, self._sizes.tolist(), strict=False)
        )
        kept = np.arange(len(pilots)) >= first
        kept[self.preceding(first)] = True
        kept_links, kept_rows, kept_values = (
            np.append(kept, False)[indices(each["pilot"])] for each in (links, rows, values)
        )
        earlier = np.flatnonzero(kept_rows[: self.span("row", 0, first).stop])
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
        for name, before in zip(("link", "row", "value"), befores[1:], strict=True):
            for end in f"first_{name}", f"stop_{name}":
                pilots[end] = before[indices(pilots[end])]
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
        self._last_pilots, self._last_links = to_pilot[self._last_pilots], to_link[self._last_links]
        self._latest = to_value[self._latest]
        return int(befores[0][first]), to_value


def _compact(records: Table[object], kept: Booleans) -> Table[object]:
    """Move the kept records to the front and return them, and clear the rest."""
    raw, count = np.asarray(records).view(np.uint8).reshape(len(records), -1), int(kept.sum())
    raw[:count], raw[count:] = raw[kept], 0  # as bytes, which is several times faster
    return records[:count]
