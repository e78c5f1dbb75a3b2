"""A session's variables and factors, numbered and laid out as the tables that kernels read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.fusion import tuning
from pilotfix.fusion.model.checks import check_equation, parts_of
from pilotfix.fusion.model.factor import PROBE, Echo, Factor
from pilotfix.fusion.model.variables import (
    NODE_POSITION,
    USER_BIAS,
    USER_POSITION,
    USER_VELOCITY,
    Part,
    Process,
    Variable,
    multipath,
)
from pilotfix.fusion.solver.graph import Schema
from pilotfix.fusion.solver.linearising import Equation, by_address
from pilotfix.fusion.solver.tables import (
    FOLD,
    NODE,
    NONE,
    USER,
    Constant,
    Kind,
    Layout,
    Table,
    table,
)
from pilotfix.session import Session


class Dynamics:
    """One scalar of one owner."""

    family: int  # the variable whose learnt scales it has
    mean: float
    sigma: float
    per_s: float
    per_m: float
    multipath: bool
    floor: float  # of a multipath's level
    period: float  # of an ambiguity
    is_copy: bool
    ages: bool  # it has been wandering since the start, used or not
    tail: float


class Errors:
    """One factor's; see `Noise` and `Echo`."""

    family: int
    floor: float
    near: float
    far: float  # 0: it has no Echo
    kept: float
    late: bool
    bend: float


class ModelTables(NamedTuple):
    """A `Model` with the noise's learnt sizes, as kernels take it."""

    dynamics: Table[Dynamics]
    errors: Table[Errors]
    scales: Floats  # (families, 4, owners), see `Components`
    constants: Table[Constant]
    node_places: Integers  # (3, owners): the constants of the nodes' x, y and z
    held_m: Floats
    held_variance: float


class Model:
    """A variable's scalars are consecutive kinds."""

    def __init__(self, session: Session, factors: Sequence[Factor]) -> None:
        self.session, self.factors = session, factors
        self.held_m = np.full(3, math.nan)  # where all Jacobians are taken, if at one place,
        self.held_variance = 0.0  # and the error that this leaves in each link's rows, in m²
        self.variables: list[Variable] = []
        self._kinds: dict[Variable, Integers] = {}
        self._processes: list[list[Process]] = []  # by kind and owner
        # Each factor has a variable for its errors, which holds their learnt sizes.
        self.errors_of = [
            multipath(f"{type(each).__name__} multipath")
            if each.per_link and each.noise is not PROBE
            else Variable(f"{type(each).__name__} error", USER, lambda *_: [Process()])
            for each in factors
        ]
        terms = [parts_of(factor) for factor in factors]
        used = [part.variable for parts in terms for part in parts]
        for variable in USER_POSITION, USER_BIAS, *used, *self.errors_of:
            self._register(variable)
        self.dynamics, self.errors = self._describe_dynamics(), self._describe_errors()
        reference = session.fusion.reference or next(iter(session.nodes))
        equations = list(dict.fromkeys(each.linearise for each in factors))
        self.schema = Schema(
            self._describe_kinds(),
            self._lay_out(terms, equations),
            by_address(*equations),
            self.kinds(USER_POSITION, USER_VELOCITY, USER_BIAS),
            *self._number_constants(),
            len(session.nodes),
            list(session.nodes).index(reference),
        )

    def tables(self, scales: Floats) -> ModelTables:
        x, schema = self.kinds(NODE_POSITION).item(0), self.schema
        places, held = schema.constant_of[x : x + 3], (self.held_m, self.held_variance)
        return ModelTables(self.dynamics, self.errors, scales, schema.constants, places, *held)

    def kinds(self, first: Variable | Part, *more: Variable | Part) -> Integers:
        """Of these variables' scalars, in order."""
        if more:
            return np.concatenate([self.kinds(each) for each in (first, *more)])
        if isinstance(first, Part):
            return self._kinds[first.variable][first.axes]
        return self._kinds[first]

    def number_of(self, factor: type[Factor]) -> int:
        return [type(each) for each in self.factors].index(factor)

    def family(self, variable: Variable) -> int:
        return self.variables.index(variable)

    def constants(self, each: Variable | Part, field: str = "estimate") -> Floats:
        """A field of the constants that the nodes have now for a variable, (nodes, scalars)."""
        ids = self.schema.constant_of[self.kinds(each), : self.schema.nodes]
        return self.schema.constants[field][ids.T]

    def renew(self, kind: int, owner: int, mean: float, sigma: float) -> tuple[int, int]:
        """Give a variable a new constant for all later rows. Returns the old and the new one."""
        schema, new = self.schema, table(Constant, 1)
        new[0] = mean, sigma, mean, sigma**2, False
        old, schema.constant_of[kind, owner] = (
            schema.constant_of[kind, owner],
            len(schema.constants),
        )
        schema.constants["retired"][old] = True
        schema.constants = np.append(schema.constants, new)  # type: ignore[call-overload]
        return int(old), len(schema.constants) - 1

    @property
    def owners(self) -> int:
        return max(len(self.session.users), len(self.session.nodes))

    def _register(self, variable: Variable) -> None:
        if variable in self._kinds:
            return
        names = self.session.users if variable.scope == USER else self.session.nodes
        scalars = list(zip(*(variable.describe(self.session, name) for name in names), strict=True))
        self._kinds[variable] = len(self._processes) + np.arange(len(scalars))
        self._processes += map(list, scalars)
        self.variables.append(variable)
        for other in variable.rate, variable.copies:
            if other:
                self._register(other)

    def _describe_kinds(self) -> Table[Kind]:
        kinds = table(Kind, len(self._processes))
        kinds["partner"] = kinds["copies"] = NONE
        for variable, own in self._kinds.items():
            kinds["scope"][own], kinds["fleeting"][own] = variable.scope, variable.fleeting
            if variable.copies:
                kinds["copies"][own] = self._kinds[variable.copies][: len(own)]
            if variable.rate:
                rates = kinds["partner"][own] = self._kinds[variable.rate]
                kinds["partner"][rates], kinds["is_rate"][rates] = own, True
        return kinds

    def _describe_dynamics(self) -> Table[Dynamics]:
        """By kind times `owners`, plus owner."""
        dynamics = table(Dynamics, len(self._processes) * self.owners)
        levels = {each.rate: each for each in self.variables}
        floors = {
            own: each.noise.floor for own, each in zip(self.errors_of, self.factors, strict=True)
        }
        periods = {each.ambiguity: each.period for each in self.factors}
        for variable, kinds in self._kinds.items():
            level = levels.get(variable, variable)
            for kind in kinds.tolist():
                own = dynamics[kind * self.owners :][: len(self._processes[kind])]
                own["mean"], own["sigma"], own["per_s"], own["per_m"], _ = np.transpose(
                    self._processes[kind]
                )
                own["family"], own["floor"] = self.family(level), floors.get(variable, 0.0)
                own["multipath"], own["is_copy"] = variable.multipath, bool(variable.copies)
                own["tail"] = level.heavy_tailed / tuning.DEGREES_OF_FREEDOM
                own["period"] = periods.get(variable, 0.0)
                own["ages"] = variable.scope == NODE
        return dynamics

    def _describe_errors(self) -> Table[Errors]:
        errors = table(Errors, len(self.factors))
        for n, (factor, variable) in enumerate(zip(self.factors, self.errors_of, strict=True)):
            echo = factor.noise.echo or Echo(0.0, 0.0, 0.0)
            errors[n] = self.family(variable), factor.noise.floor, *echo
        return errors

    def _lay_out(self, terms: list[list[Part]], equations: Sequence[Equation]) -> Table[Layout]:
        layouts = table(Layout, len(self.factors))
        for n, (factor, parts) in enumerate(zip(self.factors, terms, strict=True)):
            kinds = [kind for part in parts for kind in self.kinds(part).tolist()]
            check_equation(factor, len(kinds))
            layouts["count"][n], layouts["period"][n] = len(kinds), factor.period
            layouts["per_link"][n], layouts["unstated"][n] = factor.per_link, factor.noise.unstated
            layouts["equation"][n] = NONE if n == FOLD else equations.index(factor.linearise)
            layouts["kinds"][n, : len(kinds)] = kinds
            layouts["of_reference"][n, : len(kinds)] = [
                part.of_reference for part in parts for _ in self.kinds(part)
            ]
            layouts["multipath"][n] = self.kinds(self.errors_of[n])[0]
            ambiguity = factor.ambiguity
            layouts["ambiguity"][n] = kinds.index(self.kinds(ambiguity)[0]) if ambiguity else NONE
        return layouts

    def _number_constants(self) -> tuple[Table[Constant], Integers]:
        """A constant is what is shared, or else known once and for all."""
        found, constant_of = [Process()], np.full((len(self._processes), self.owners), NONE)
        for kind, processes in enumerate(self._processes):
            for owner, process in enumerate(processes):
                if process.shared or not (process.sigma or process.per_s or process.per_m):
                    constant_of[kind, owner] = len(found)
                    found.append(process)
        constants = table(Constant, len(found))
        constants[:] = [(each.mean, each.sigma, each.mean, each.sigma**2, False) for each in found]
        return constants, constant_of
