"""How well a whole set-up explains some pilots (docs/troubleshooting.md, "How a cause is judged").

The pilots are a correlation length or more apart, so each is an independent look: it has a place
and a time of sending of its own, and its multipath counts as white. No model of motion or of a
clock can then hide a misfit or cause one. Factors, priors, likelihood and solver are the fusion's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.geometry import wrap_angle
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, Azimuth, Coelevation, Cone, TwoWayRange
from pilotfix.fusion.factors.clocks import Fold
from pilotfix.fusion.intake.observations import Heard, observe
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.factor import Factor
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_DRIFT,
    NODE_ORIENTATION,
    NODE_POSITION,
    USER_DRIFT,
    USER_VELOCITY,
    Part,
)
from pilotfix.fusion.noise.sight import log_likelihoods
from pilotfix.fusion.noise.weights import usable
from pilotfix.fusion.solver import cost
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.linearising import gather
from pilotfix.fusion.solver.tables import USER, indices
from pilotfix.session import Session

# The factors that take part, each with the error that faint echoes leave however far a user goes.
LASTING: dict[type[Factor], float] = {
    Azimuth: math.radians(1.5),
    Cone: math.radians(1.5),
    Coelevation: math.radians(4),
    TwoWayRange: 0.2,
    Arrival: 0.2,
}
_ARRIVAL = list(LASTING).index(Arrival)
_DELAY_TERM = 6  # of an arrival: it follows the two places
_MOST_SCALE = 25.0  # of a factor's variances: errors beyond that are no noise
# A node may stand in a shadow: the share of its usual chance of line of sight, and how often.
_SHADOWS, _SHADOW_PRIORS = np.array([1.0, 0.5, 0.05]), np.array([0.85, 0.1, 0.05])
_BLURS = (100.0, 30.0, 10.0, 3.0, *[1.0] * 8)  # the least scale in each step, to draw from afar
_HOPE = 4.0  # times the last step's gain, which all further steps may yet bring
_GRID = np.dstack(np.meshgrid(*[np.linspace(-1.0, 1.0, 4)] * 2)).reshape(-1, 2)


class Look(NamedTuple):
    """One pilot. Its arrivals are on clocks that keep their offsets."""

    user: str
    time_s: float
    heard: Sequence[Heard]


class Unknown(NamedTuple):
    """Constants of one node or user for which the session's word is not taken."""

    part: Part
    owner: str
    start: tuple[float, ...] | None  # None: for a delay, which the arrivals suggest
    sigma: float
    since_s: float = -math.inf


@dataclass(frozen=True, eq=False)
class Explanation:
    """Of what a node did not hear or measure, a figure is NaN."""

    cost: float  # −log of the marginal likelihood, less what all set-ups share
    places_m: Floats  # (looks, 3)
    place_variances: Floats  # (looks,), summed over x and y
    poses: Floats  # (nodes, 6) at the end, in metres and radians
    departures: Floats  # (nodes,): the most sigmas by which a constant has left its prior
    unknowns: list[tuple[Floats, Floats]]  # the estimates and the sigmas of each
    believed: Floats  # (looks, nodes): the probability of line of sight by the node,
    direct: Floats  # and by the fit
    errors: Floats  # (looks, nodes, LASTING), in radians and metres,
    sigmas: Floats  # and what they should be
    scales: Floats  # (LASTING,): by how much the variances have proved larger


class Trial:
    """A set-up and some looks as a graph, which is solved from the survey on."""

    def __init__(
        self,
        session: Session,
        looks: Sequence[Look],
        unknowns: Sequence[Unknown] = (),
        logged: Session | None = None,
    ) -> None:
        """`logged` has the orientations by which bearings were turned to the world's frame."""
        factors = [Fold(session), *(factor(logged or session) for factor in LASTING)]
        self._model = model = Model(session, factors)
        for variable in USER_VELOCITY, USER_DRIFT, NODE_BIAS, NODE_DRIFT, *model.errors_of:
            model.schema.constant_of[model.kinds(variable)] = 0  # the constant that is zero
        self._graph = graph = Graph(model.schema, range(len(session.users)))
        self._unknown_ids = self._add(looks, unknowns)
        self._shape = graph.count, len(session.nodes)
        self._rows, self._links = graph.rows_of(0, graph.count), graph.links_of(0, graph.count)
        self._values = graph.values_of(0, graph.count)
        self._link_of, self._kind_of = (
            self._rows[name].astype(np.int64) for name in ("link", "factor")
        )
        self._kind_of -= 1
        self._cells = indices(self._rows["pilot"]), indices(self._rows["owner"]), self._kind_of
        self._terms = indices(graph.pilots["terms"][: graph.count]).astype(np.int64)
        self._usual = self._rows["sigma"] ** 2 + np.take([*LASTING.values()], self._kind_of) ** 2
        self._values["restarts"] = True
        ones = np.ones((len(model.variables), 4, model.owners))
        dynamics.advance(model, ones, graph, 0, graph.count, new=True)
        self._border = Border(model.schema, tuning.MISFIT_SIGMAS)
        self._chain = Chain(graph, self._border, 0.0, (0.0, 0.0))
        self._chain.relinearise()

    def solve(
        self, guesses_m: Floats, poses: Mapping[str, Floats], hopeless: float = math.inf
    ) -> Explanation:
        """`guesses_m` (guesses, looks, 3) are places to try first, and may be NaN. A pose (6,) is
        begun at as far as its prior allows. A fit is given up if it gains too slowly to come under
        the cost `hopeless`."""
        graph, scales, before = self._graph, np.ones(len(LASTING)), math.inf
        self._begin_poses(poses)
        self._begin_places(guesses_m)
        self._begin_clocks()
        for blur in _BLURS if len(self._rows) else ():
            graph.linearise(0, graph.count)
            total, direct = self._weigh(np.maximum(scales, blur))
            if blur == 1 and abs(before - total) < max(0.2, (total - hopeless) / _HOPE):
                break
            before = total
            self._step()
            scales = self._learn(np.maximum(scales, blur), direct)
        return self._explanation(scales)

    def _add(self, looks: Sequence[Look], unknowns: Sequence[Unknown]) -> list[Integers]:
        """Returns the constants that stand for each unknown."""
        model, graph, session = self._model, self._graph, self._model.session
        heard = [each for look in looks for each in look.heard]
        seen = observe("", 0.0, 0.0, True, heard, np.zeros(len(heard), bool))
        readings = []
        for index, factor in enumerate(model.factors):
            if found := factor.observe(seen):
                sigma, count, _ = usable(*found, factor.noise.unstated)
                readings += [(index, sigma, found.given.copy())] * bool(count)
        believed = np.where(abs(seen.los_probability - 0.5) <= 0.5, seen.los_probability, np.nan)
        believed = np.nan_to_num(believed, nan=tuning.USUALLY_DIRECT)
        believed = believed.clip(tuning.NEVER_SURE, 1 - tuning.NEVER_SURE)
        ids: dict[int, Integers] = {}
        users, stop = list(session.users), 0
        for look in looks:
            for n, each in enumerate(unknowns):
                if n not in ids and (each.since_s <= look.time_s or look is looks[-1]):
                    ids[n] = self._free(each)
            own = slice(stop, stop := stop + len(look.heard))
            light = np.zeros(len(look.heard), bool)
            graph.add_pilot(users.index(look.user), 0.0, seen.node[own], light, believed[own])
            for index, sigma, given in readings:
                graph.add_rows(index, True, sigma[own], given[own])
        return [ids[n] for n in range(len(unknowns))]

    def _free(self, unknown: Unknown) -> Integers:
        model, kinds = self._model, self._model.kinds(unknown.part).tolist()
        owners = model.session.users if unknown.part.variable.scope == USER else model.session.nodes
        owner, starts = list(owners).index(unknown.owner), unknown.start or [0.0] * len(kinds)
        pairs = zip(kinds, starts, strict=True)
        return np.array([model.renew(kind, owner, at, unknown.sigma)[1] for kind, at in pairs])

    def _begin_poses(self, poses: Mapping[str, Floats]) -> None:
        model, constants = self._model, self._model.schema.constants
        kinds = np.append(model.kinds(NODE_POSITION), model.kinds(NODE_ORIENTATION))
        freed = np.concatenate([[0], *self._unknown_ids])
        for node, name in enumerate(model.session.nodes):
            if name in poses:
                ids = model.schema.constant_of[kinds, node]
                away = poses[name] - constants["prior"][ids]
                away[3:] = wrap_angle(away[3:])
                allowed = abs(away) < tuning.MISFIT_SIGMAS * constants["sigma"][ids]
                constants["estimate"][ids] += away * (allowed & (ids[:, None] != freed).all(axis=1))

    def _begin_places(self, guesses_m: Floats) -> None:
        """Each look at the guess, or else the point of a grid round its nodes, that fits best."""
        model, graph, places_m = self._model, self._graph, self._places_m()
        nodes_m = np.full((*self._shape, 2), np.nan)
        heard = indices(self._links["pilot"]), indices(self._links["node"])
        nodes_m[heard] = model.constants(NODE_POSITION)[heard[1], :2]
        low, high = np.nanmin(nodes_m, axis=1), np.nanmax(nodes_m, axis=1)
        half = (high - low + (high - low).max(axis=1, keepdims=True)) / 4 + tuning.SITE_HEIGHT_M / 3
        grid_m = np.tile(places_m, (len(_GRID), 1, 1))
        grid_m[..., :2] = (low + high) / 2 + half * _GRID[:, None]
        points_m = np.concatenate([np.where(np.isfinite(guesses_m), guesses_m, places_m), grid_m])
        moves = self._terms[:, :3] >= 0
        points_m = np.where(moves, points_m, places_m)
        misses = np.full((len(points_m), *self._shape, len(LASTING)), np.nan)
        for factor in graph.factors:
            rows, at, given = gather(
                self._rows, graph.values, model.schema.constants, factor, False
            )
            pilots, nodes, kinds = (each[rows] for each in self._cells)
            at = np.tile(at, (len(points_m), 1))
            at[:, :3] = points_m[:, pilots].reshape(-1, 3)
            errors = model.factors[factor].linearise(at, np.tile(given, (len(points_m), 1)))[0]
            errors = wrap_angle(errors) if model.factors[factor].period else errors
            misses[:, pilots, nodes, kinds] = errors.reshape(len(points_m), -1)
        late_m = misses[..., _ARRIVAL]
        late_m[..., model.constants(NODE_DELAY, "sigma")[:, 0] >= tuning.CLOCK_STEP_M] = np.nan
        late_m -= _median(late_m)[..., None]
        looks, nodes, kinds = self._cells
        losses = np.log1p(misses[:, looks, nodes, kinds] ** 2 / self._usual / _BLURS[1])
        losses = np.nan_to_num(losses) @ (looks[:, None] == np.arange(len(moves)))
        losses[: len(guesses_m)] -= 0.3 * np.isfinite(guesses_m[..., 0])
        best_m = points_m[losses.argmin(axis=0), np.arange(len(moves))]
        graph.values["estimate"][self._terms[:, :3][moves]] = best_m[moves]

    def _begin_clocks(self) -> None:
        """At medians, since an offset may be kilometres and some arrivals are far off."""
        graph, constants = self._graph, self._model.schema.constants
        graph.linearise(0, graph.count)
        rows = self._rows[self._kind_of == _ARRIVAL]
        ids, columns = np.unique(~indices(rows["terms"])[:, _DELAY_TERM], return_inverse=True)
        late_m = np.full((graph.count, len(ids)), np.nan)
        late_m[indices(rows["pilot"]), columns] = rows["residual"]
        waiting = np.flatnonzero(constants["sigma"][ids] >= tuning.CLOCK_STEP_M).tolist()
        sure_m = np.delete(late_m, waiting, axis=1)
        sent_m = np.where(np.isfinite(sure_m).any(axis=1), _median(sure_m), np.nan)
        while waiting:
            column = max(waiting, key=lambda n: np.isfinite(late_m[:, n] - sent_m).sum())
            waiting.remove(column)
            shared = np.isfinite(late_m[:, column] - sent_m).any()
            delay_m = _median(late_m[:, column] - (sent_m if shared else 0.0))
            late_m[:, column] -= delay_m
            sent_m = np.where(np.isnan(sent_m), late_m[:, column], sent_m)
            for field in "prior", "estimate":
                constants[field][ids[column]] += delay_m
        for field in "shift", "estimate":
            graph.values[field][self._terms[:, -1]] = _median(late_m)

    def _weigh(self, scales: Floats) -> tuple[float, Floats]:
        """Set the rows' variances for the next step. Returns −log of the links' likelihood, in
        line of sight or not, and each link's probability that it is."""
        rows, nodes, freedom = self._rows, indices(self._links["node"]), tuning.DEGREES_OF_FREEDOM
        rows["error_variance"] = variances = self._usual * scales[self._kind_of]
        errors, priors = rows["residual"].copy(), _SHADOWS[:, None] * self._links["prior"]
        in_sight, *either = (
            log_likelihoods(
                rows, self._model.errors, self._link_of, each, errors[None], freedom, tuning.EARLY
            )[0]
            for each in (np.ones(len(nodes)), *priors)
        )
        by_node = either @ (nodes[:, None] == np.arange(self._shape[1]))
        by_node += np.log(_SHADOW_PRIORS)[:, None]
        totals = np.logaddexp.reduce(by_node)
        direct = (priors * np.exp((by_node - totals)[:, nodes] + in_sight - either)).sum(axis=0)
        own, near = direct.clip(0, 1)[self._link_of], self._model.errors["near"][self._kind_of + 1]
        weights = own * (freedom + 1) / (freedom * variances + errors**2)
        rows["variance"] = 1 / (weights + (1 - own) / (near**2 + variances + errors**2))
        return -float(totals.sum()), direct

    def _step(self) -> None:
        """One of the solver's, cut to where angles are linear."""
        graph, constants = self._graph, self._model.schema.constants
        places_m, estimates = self._places_m(), constants["estimate"].copy()
        cost.solve([self._chain])
        angles = self._model.schema.constant_of[self._model.kinds(NODE_ORIENTATION)]
        turn = abs(constants["estimate"] - estimates)[angles].max()
        constants["estimate"] += (estimates - constants["estimate"]) * (1 - 1 / max(2 * turn, 1))
        nodes_m = self._model.constants(NODE_POSITION)
        nearest_m = np.linalg.norm(places_m[:, None] - nodes_m, axis=2).min(axis=1)
        steps_m = self._places_m() - places_m
        steps_m /= np.maximum(np.linalg.norm(steps_m, axis=1) / (nearest_m / 2 + 1), 1)[:, None]
        moves = self._terms[:, :3] >= 0
        graph.values["estimate"][self._terms[:, :3][moves]] = (places_m + steps_m)[moves]

    def _learn(self, scales: Floats, direct: Floats) -> Floats:
        """Variance components of the links in line of sight, with two looks for what is stated."""
        rows, own, freedom = self._rows, direct[self._link_of], tuning.DEGREES_OF_FREEDOM
        squares = rows["residual"] ** 2 / self._usual
        squares *= (freedom + 1) / (freedom + squares / scales[self._kind_of])
        energy, redundancy = (
            np.bincount(self._kind_of, own * each, len(LASTING)) + 2
            for each in (squares, rows["redundancy"])
        )
        return np.asarray(np.clip(energy / redundancy, 1, _MOST_SCALE))

    def _places_m(self) -> Floats:
        terms, constants = self._terms[:, :3], self._model.schema.constants
        own = self._graph.values["estimate"][terms.clip(min=0)]
        return np.asarray(np.where(terms >= 0, own, constants["estimate"][~terms.clip(max=-1)]))

    def _explanation(self, scales: Floats) -> Explanation:
        model, graph, rows, ids = self._model, self._graph, self._rows, self._border.ids
        constants = model.schema.constants
        rows["scale"] = math.inf  # they count as links, and so the cost is that of the priors
        priors = cost.cost([self._chain])
        likelihood, direct = self._weigh(scales) if len(rows) else (0.0, self._links["prior"])
        # Occam's factors: what the data rule out of the constants' priors, and how much of each
        # look's fit is only that its own unknowns took up a scale's worth of error.
        sigmas = constants["sigma"][ids]
        occam = -np.linalg.slogdet(self._border.part(ids)[1][1:, 1:] / sigmas / sigmas[:, None])[1]
        occam -= (1 - rows["redundancy"]) @ np.log(scales[self._kind_of])
        away = abs(constants["estimate"] - constants["prior"]) / (constants["sigma"] + 1e-30)
        terms, departures = indices(rows["terms"]), np.zeros(self._shape[1])
        np.maximum.at(departures, self._cells[1], away[~terms[:, 3:].clip(max=-1)].max(axis=1))
        sights, figures = (np.full((2, *self._shape, *n), np.nan) for n in ((), (len(LASTING),)))
        heard = indices(self._links["pilot"]), indices(self._links["node"])
        sights[:, *heard] = self._links["prior"], direct
        figures[:, *self._cells] = rows["residual"], np.sqrt(self._usual)
        covariances = graph.pilots["covariance"][: graph.count]
        return Explanation(
            priors + likelihood + float(occam) / 2,
            self._places_m(),
            covariances[:, 0, 0] + covariances[:, 1, 1],
            np.hstack([model.constants(NODE_POSITION), model.constants(NODE_ORIENTATION)]),
            departures,
            [
                (constants["estimate"][n], constants["variance"][n] ** 0.5)
                for n in self._unknown_ids
            ],
            sights[0],
            sights[1],
            figures[0],
            figures[1],
            scales,
        )


def _median(values: Floats) -> Floats:
    """Along the last axis, of those that are known; 0 if none is."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1])
    middle = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values), middle, -1)[..., 0])
