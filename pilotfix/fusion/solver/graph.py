"""One chain's factor graph: which values and rows there are, and which depend on which."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.fusion.solver.building import (
    COLUMNS,
    PILOTS,
    ROWS,
    SLOTS,
    ZERO,
    Registry,
    add_pilot,
    add_rows,
)
from pilotfix.fusion.solver.linearising import gather, store
from pilotfix.fusion.solver.tables import (
    FOLD,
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


class Equation(Protocol):
    def linearise(self, values: Floats, given: Floats) -> tuple[Floats, Floats]:
        """Residuals (rows,) and the Jacobian of the prediction (rows, terms)."""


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
        self.factors: list[int] = []  # that have had rows, but for probes
        self.carried: list[int] = []  # those of them whose errors carry on from pilot to pilot
        self.newest: list[int] = []  # all that the newest pilot has
        self.place_of = {user: place for place, user in enumerate(users)}
        self.last_pilots = np.full(len(users), NONE)
        self._last_links = np.full((len(users), schema.nodes), NONE)
        self._latest = np.full((len(schema.kinds), len(users), schema.nodes), NONE)
        self._taken = np.zeros(0, np.int64)  # by slot
        self._sizes = np.array([0, 0, 0, 0, 0, 1])
        self.count = 0  # of pilots
        self._place = 0  # of the newest pilot's user

    @property
    def shape(self) -> tuple[int, int]:
        """Of a belief's coupling: states, and 1 + constants."""
        return int(self._sizes[SLOTS]), int(self._sizes[COLUMNS])

    @property
    def columns(self) -> Integers:
        """The constants that this chain estimates, in the order of θ."""
        ids = np.flatnonzero(self.column_of != NONE)
        return ids[self.column_of[ids].argsort()]

    def span(self, name: Literal["link", "row", "value"], first: int, stop: int) -> slice:
        """Where the links, rows or values of these pilots are."""
        return slice(self.pilots["first_" + name][first], self.pilots["stop_" + name][stop - 1])

    def links_of(self, first: int, stop: int) -> Table[Link]:
        return self.links[self.span("link", first, stop)]

    def rows_of(self, first: int, stop: int) -> Table[Row]:
        return self.rows[self.span("row", first, stop)]

    def values_of(self, first: int, stop: int) -> Table[Value]:
        return self.values[self.span("value", first, stop)]

    def estimate(self, term: int) -> float:
        holder, index = (self.values, term) if term >= 0 else (self.schema.constants, ~term)
        return float(holder["estimate"][index])

    def latest(self, kind: int, user: int, node: int = 0) -> int:
        """The index of a variable's newest value, or NONE."""
        scope = self.schema.kinds["scope"][kind]
        return int(
            self._latest[kind, self.place_of[user] * (scope != NODE), node * (scope != USER)]
        )

    def add_pilot(
        self, user: int, time_s: float, nodes: Integers, light: Booleans, priors: Floats
    ) -> int:
        """Begin a pilot that these nodes heard, and return its index. `add_rows` follows."""
        pilots, links, rows, values, slots, _ = self._sizes.tolist()
        owners, schema = len(nodes) + 2, self.schema
        self.pilots = with_room(self.pilots, pilots + 1)
        self.links = with_room(self.links, links + len(nodes))
        self.rows = with_room(self.rows, rows + owners * len(schema.layouts) + WATCHED)
        self.values = with_room(self.values, values + owners * len(schema.kinds))
        if (short := slots + owners * len(schema.kinds) - len(self._taken)) > 0:
            self._taken = np.pad(self._taken, (0, 2 * short))
        self.follow_constants()
        self.newest = []
        self._place = place = self.place_of[user]
        add_pilot(
            self._registry,
            self.links,
            self.last_pilots,
            self._last_links[place],
            schema.watched,
            place,
            user,
            time_s,
            nodes,
            light,
            priors,
        )
        self.count += 1
        return self.count - 1

    def follow_constants(self) -> None:
        if (short := len(self.schema.constants) - len(self.column_of)) > 0:
            self.column_of = np.pad(self.column_of, (0, short), constant_values=NONE)

    def add_rows(self, factor: int, per_link: bool, sigma: Floats, given: Floats) -> None:
        """Rows for the newest pilot: `sigma` (rows,) and `given` (rows, up to GIVEN).

        With `per_link` there is one for each link. One whose first number is NaN is left out.
        """
        self.newest.append(factor)
        if factor not in self.factors and sigma[0] != np.inf:
            self.factors.append(factor)
            self.carried += [factor] * per_link
        tables, layouts = (self._registry, self.links, self.rows), self.schema.layouts
        where = self._place, self.schema.reference
        add_rows(*tables, layouts, factor, per_link, sigma, given, *where)

    def add_folds(self) -> None:
        """After its last rows, give the newest pilot room for what its light rows say together."""
        pilot, first = self.pilots[self.count - 1 : self.count], self._sizes[ROWS]
        self._sizes[ROWS] = pilot["stop_row"] = first + WATCHED
        folds = self.rows[first : first + WATCHED]
        folds["factor"], folds["link"], folds["multipath"], folds["ambiguity"] = (
            FOLD,
            NONE,
            NONE,
            NONE,
        )
        folds["terms"], folds["pilot"], folds["count"] = ZERO, self.count - 1, WATCHED
        folds["terms"][:, :WATCHED], folds["sigma"] = pilot["terms"], np.inf

    def linearise(
        self,
        first: int,
        stop: int,
        factors: Sequence[int] | None = None,
        smoothed: bool = False,
        rounds: bool = False,
    ) -> None:
        """Bring the residuals and Jacobians of these pilots' rows to the present estimates.

        Without `factors`, those of all factors but the probes, which are linear.
        Jacobians that are `smoothed` are taken at the estimates less their ripples.
        Phases keep their whole cycles, unless it `rounds` them to the estimates.
        """
        rows, values, constants = self.rows_of(first, stop), self.values, self.schema.constants
        for factor in self.factors if factors is None else factors:
            chosen, at, given = gather(rows, values, constants, factor, False)
            if len(chosen):
                equation = self.schema.equations[factor]
                residual, jacobian = equation.linearise(at, given)
                if smoothed:
                    jacobian = equation.linearise(
                        *gather(rows, values, constants, factor, True)[1:]
                    )[1]
                store(rows, values, constants, chosen, at, residual, jacobian, rounds)

    def replace_constant(self, old: int, new: int, first: int) -> None:
        """From this pilot on, rows use another constant."""
        self.follow_constants()
        rows = self.rows_of(first, self.count)
        uses = rows["terms"] == ~old
        rows["terms"][uses] = ~new
        if (uses.any(axis=1) & (rows["light"] == 0)).any():
            self.column_of[new] = self._sizes[COLUMNS]
            self._sizes[COLUMNS] += 1

    def keep_columns(self, kept: Integers) -> None:
        self.column_of[:], self.column_of[kept] = NONE, 1 + np.arange(len(kept))
        self._sizes[COLUMNS] = 1 + len(kept)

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
        pilots, links, rows, values = (
            each[:size] for each, size in zip(self._tables, self._sizes.tolist(), strict=False)
        )
        kept = np.arange(len(pilots)) >= first
        kept[self.preceding(first)] = True
        kept_links, kept_rows, kept_values = (
            kept[indices(each["pilot"])] & (each["pilot"] != NONE) for each in (links, rows, values)
        )
        terms = indices(rows["terms"][: int(pilots["first_row"][first])])
        for needed in holders, terms[kept_rows[: len(terms)]]:
            kept_values[needed[needed >= 0]] = True
        masks = kept, kept_links, kept_rows, kept_values
        to_pilot, to_link, _, to_value = (
            np.append(np.where(m, m.cumsum() - 1, NONE), NONE) for m in masks
        )
        for name, mask in ("link", kept_links), ("row", kept_rows), ("value", kept_values):
            before = np.append(0, mask.cumsum())
            for end in "first_", "stop_":
                pilots[end + name] = before[indices(pilots[end + name])]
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
        self._latest = to_value[self._latest]
        for n, (each, mask) in enumerate(zip((pilots, links, rows, values), masks, strict=True)):
            self._sizes[n] = _compact(np.asarray(each).view(np.uint8).reshape(len(each), -1), mask)
        self.count = int(self._sizes[PILOTS])
        return np.flatnonzero(kept), to_value

    @property
    def _tables(self) -> tuple[Table[object], ...]:
        return self.pilots, self.links, self.rows, self.values

    @property
    def _registry(self) -> Registry:
        own = self.pilots, self.values, self._sizes, self._latest, self._taken, self.column_of
        return *own, self.schema.kinds, self.schema.constants, self.schema.constant_of


def _compact(records: NDArray[np.uint8], kept: Booleans) -> int:
    """Move the kept records, as bytes, to the front, and clear the rest."""
    count = int(kept.sum())
    records[:count], records[count:] = records[kept], 0
    return count
