"""How well a whole set-up explains some pilots (docs/troubleshooting.md, "How a cause is judged").

The pilots are a correlation length or more apart, so each is an independent look: it has a place
and a time of sending of its own, and its multipath counts as white. No model of motion or of a
clock can then hide a misfit or cause one. Factors, priors, likelihood and solver are the fusion's.

Only the weights are found otherwise than in smoothing.py, whose cost takes LoS and the noise as
given and so cannot compare two set-ups. Here LoS is summed out, by expectation-maximisation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, Azimuth, Coelevation, Cone, TwoWayRange
from pilotfix.fusion.factors.clocks import Fold
from pilotfix.fusion.hypotheses import starts
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.checks import readings_of
from pilotfix.fusion.model.factor import Factor
from pilotfix.fusion.model.observations import Heard, observe
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DRIFT,
    NODE_ORIENTATION,
    NODE_POSITION,
    USER_DRIFT,
    USER_VELOCITY,
    Part,
)
from pilotfix.fusion.noise.line_of_sight import log_likelihoods
from pilotfix.fusion.solver import cost
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.building import Hearing, add_pilot
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import USER, indices
from pilotfix.session import Session

# The factors that take part, each with the error that faint echoes leave however far a user goes.
FLOORS: dict[type[Factor], float] = {
    Azimuth: math.radians(1.5),
    Cone: math.radians(1.5),
    Coelevation: math.radians(4),
    TwoWayRange: 0.2,
    Arrival: 0.2,
}
MOST_SCALE = 25.0  # of a factor's variances: errors beyond that are no noise
_MEDIAN_SQUARE = 0.5  # of Student's t
# A node may stand in a shadow: the share of its usual chance of LoS, and how often it does.
_SHADOWS, _SHADOW_PRIORS = np.array([1.0, 0.5, 0.05]), np.array([0.85, 0.1, 0.05])
_ANNEALING = (100.0, 30.0, 10.0, 3.0)  # the least scale in the first steps, to draw from afar
_MOST_STEPS, _SETTLED = 8, 0.2  # after those; and a change of the cost
_HOPE = 4.0  # times the last step's gain, which all further steps may yet bring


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
class Solution:
    """Of what a node did not hear or measure, a figure is NaN."""

    cost: float  # −log of the marginal likelihood, less what all set-ups share
    places_m: Floats  # (looks, 3)
    place_variances: Floats  # (looks,), summed over x and y
    poses: Floats  # (nodes, 6) at the end, in metres and radians
    departures: Floats  # (nodes,): the most sigmas by which a constant has left its prior
    unknowns: list[tuple[Floats, Floats]]  # the estimates and the sigmas of each
    los_prior: Floats  # (looks, nodes): the probability of LoS by the node,
    los: Floats  # and by the fit
    residuals: Floats  # (looks, nodes, FLOORS), in radians and metres,
    sigmas: Floats  # and their usual sizes
    scales: Floats  # (FLOORS,): by how much the variances have proved larger

    def of(self, *factors: type[Factor], normalised: bool = False) -> Floats:
        """The residuals (looks, nodes) of the first of these factors that each link has."""
        every = self.residuals / self.sigmas if normalised else self.residuals
        own = every[..., [list(FLOORS).index(each) for each in factors]]
        return np.take_along_axis(own, np.isfinite(own).argmax(axis=-1)[..., None], -1)[..., 0]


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
        factors = [Fold(session), *(factor(logged or session) for factor in FLOORS)]
        self._model = model = Model(session, factors)
        for variable in USER_VELOCITY, USER_DRIFT, NODE_BIAS, NODE_DRIFT, *model.errors_of:
            model.schema.constant_of[model.kinds(variable)] = 0  # the constant that is zero
        self._graph = graph = Graph(model.schema, range(len(session.users)))
        self._unknown_ids = self._add(looks, unknowns)
        self._rows, self._links = graph.rows_of(0, graph.count), graph.links_of(0, graph.count)
        self._link_of = self._rows["link"].astype(np.int64)  # by row
        self._factor_of = self._rows["factor"].astype(np.int64) - 1  # by row, in FLOORS
        self._usual = self._rows["sigma"] ** 2 + np.take([*FLOORS.values()], self._factor_of) ** 2
        graph.values_of(0, graph.count)["restarts"] = True  # no look depends on another
        ones = np.ones((len(model.variables), 4, model.owners))
        dynamics.advance(graph.tables, model.tables(ones), 0, graph.count, new=True)
        self._border = Border(model.schema, tuning.MISFIT_SIGMAS)
        self._chain = Chain(graph, self._border, 0.0, (0.0, 0.0))
        self._chain.relinearise()

    def solve(
        self, guesses_m: Floats, poses: Mapping[str, Floats], hopeless: float = math.inf
    ) -> Solution:
        """`guesses_m` (guesses, looks, 3) are places to try first, and may be NaN. A pose (6,) is
        begun at as far as its prior allows. A fit is given up if it gains too slowly to come under
        the cost `hopeless`."""
        model, graph, scales = self._model, self._graph, np.ones(len(FLOORS))
        starts.start_poses(model, poses, np.concatenate([[0], *self._unknown_ids]))
        starts.start_places(model, graph, guesses_m, _ANNEALING[1] * self._usual)
        starts.start_clocks(model, graph)
        if not len(self._rows):
            return self._solution(scales, 0.0, self._links["prior"])
        for least in _ANNEALING:
            before, _ = self._weigh(np.maximum(scales, least))
            self._step()
            scales = self._median_scales()
        likelihood, los = self._weigh(scales)
        for _ in range(_MOST_STEPS):
            if abs(before - likelihood) < max(_SETTLED, (likelihood - hopeless) / _HOPE):
                break
            self._step()
            before, scales = likelihood, self._variance_components(scales, los)
            likelihood, los = self._weigh(scales)
        return self._solution(scales, likelihood, los)

    def _add(self, looks: Sequence[Look], unknowns: Sequence[Unknown]) -> list[Integers]:
        """Returns the constants that stand for each unknown."""
        model, graph, session = self._model, self._graph, self._model.session
        heard = [each for look in looks for each in look.heard]
        measurements, nodes, late_m, aimed = zip(*heard, strict=True)
        seen = observe([], np.zeros(len(heard), np.int64), measurements, nodes, late_m, aimed)
        readings = readings_of(model.factors, seen, len(looks))
        los = np.where(abs(seen.los_probability - 0.5) <= 0.5, seen.los_probability, np.nan)
        los = np.nan_to_num(los, nan=tuning.USUALLY_DIRECT)
        los = los.clip(tuning.NEVER_SURE, 1 - tuning.NEVER_SURE)
        ids: dict[int, Integers] = {}
        users, stop = list(session.users), 0
        for look in looks:
            for n, each in enumerate(unknowns):
                if n not in ids and (each.since_s <= look.time_s or look is looks[-1]):
                    ids[n] = self._free(each)
            own = slice(stop, stop := stop + len(look.heard))
            user, count = users.index(look.user), len(look.heard)
            every = np.zeros(count, bool), np.ones((len(model.factors), count), bool)
            hearing = Hearing(user, user, 0.0, 0, own.start, seen.node[own], los[own], *every)
            graph.make_room(readings, count)
            add_pilot(graph.tables, graph.registry, model.schema.tables, readings, hearing)
        return [ids[n] for n in range(len(unknowns))]

    def _free(self, unknown: Unknown) -> Integers:
        model, kinds = self._model, self._model.kinds(unknown.part).tolist()
        owners = model.session.users if unknown.part.variable.scope == USER else model.session.nodes
        owner, means = list(owners).index(unknown.owner), unknown.start or [0.0] * len(kinds)
        pairs = zip(kinds, means, strict=True)
        return np.array([model.renew(kind, owner, at, unknown.sigma)[1] for kind, at in pairs])

    def _weigh(self, scales: Floats) -> tuple[float, Floats]:
        """Linearise the rows, and set their variances for the next step. Returns −log of the
        links' likelihood, in LoS or not, and each link's probability of LoS."""
        self._graph.linearise(0, self._graph.count)
        rows, nodes, freedom = self._rows, indices(self._links["node"]), tuning.DEGREES_OF_FREEDOM
        rows["error_variance"] = variances = self._usual * scales[self._factor_of]
        errors, priors = rows["residual"].copy(), _SHADOWS[:, None] * self._links["prior"]
        in_los, *by_shadow = (
            log_likelihoods(rows, self._model.errors, self._link_of, each, errors[None])[0]
            for each in (np.ones(len(nodes)), *priors)
        )
        joint = by_shadow @ (nodes[:, None] == np.arange(self._graph.schema.nodes))
        joint += np.log(_SHADOW_PRIORS)[:, None]  # (shadows, nodes)
        by_node = np.logaddexp.reduce(joint)
        los = (priors * np.exp((joint - by_node)[:, nodes] + in_los - by_shadow)).sum(axis=0)
        own, near = (
            np.minimum(los, 1)[self._link_of],
            self._model.errors["near"][self._factor_of + 1],
        )
        direct = (freedom + 1) / (freedom * variances + errors**2)
        echo = 1 / (near**2 + variances + errors**2)
        rows["variance"] = 1 / (own * direct + (1 - own) * echo)
        return -float(by_node.sum()), los

    def _step(self) -> None:
        """One of the solver's, cut to where angles are linear."""
        model, graph, constants = self._model, self._graph, self._model.schema.constants
        places_m, estimates = starts.places_m(graph), constants["estimate"].copy()
        cost.solve([self._chain])
        steps = constants["estimate"] - estimates
        turn = abs(steps[model.schema.constant_of[model.kinds(NODE_ORIENTATION)]]).max()
        constants["estimate"] = estimates + steps / max(2 * turn, 1)
        distances_m = np.linalg.norm(places_m[:, None] - model.constants(NODE_POSITION), axis=2)
        steps_m, longest_m = starts.places_m(graph) - places_m, distances_m.min(axis=1) / 2 + 1
        steps_m /= np.maximum(np.linalg.norm(steps_m, axis=1) / longest_m, 1)[:, None]
        starts.move_users(graph, places_m + steps_m)

    def _median_scales(self) -> Floats:
        """For as long as echoes count as LoS. A mean would let them pass for noise from then on."""
        redundancy, own = self._rows["redundancy"], np.arange(len(FLOORS))[:, None]
        squares = self._rows["residual"] ** 2 / self._usual / np.maximum(redundancy, 0.1)
        squares = np.where((self._factor_of == own) & (redundancy > 0.1), squares, np.nan)
        return np.asarray(np.clip(starts.median(squares) / _MEDIAN_SQUARE, 1, MOST_SCALE))

    def _variance_components(self, scales: Floats, los: Floats) -> Floats:
        """Of the links in LoS, with two rows' worth of prior for the sigmas that are stated."""
        rows, freedom = self._rows, tuning.DEGREES_OF_FREEDOM
        squares = rows["residual"] ** 2 / self._usual
        squares *= (freedom + 1) / (freedom + squares / scales[self._factor_of])
        energy, redundancy = (
            np.bincount(self._factor_of, los[self._link_of] * each, len(FLOORS)) + 2
            for each in (squares, rows["redundancy"])
        )
        return np.asarray(np.clip(energy / redundancy, 1, MOST_SCALE))

    def _occam(self, scales: Floats) -> float:
        """−log of Occam's factors: what the data rule out of the constants' priors, and how much
        of each look's fit is only that its own unknowns took up a scale's worth of error."""
        ids = self._border.ids
        sigmas = self._model.schema.constants["sigma"][ids]
        left = np.linalg.slogdet(self._border.part(ids)[1][1:, 1:] / sigmas / sigmas[:, None])[1]
        return -float(left + (1 - self._rows["redundancy"]) @ np.log(scales[self._factor_of])) / 2

    def _solution(self, scales: Floats, likelihood: float, los: Floats) -> Solution:
        model, graph, rows, links = self._model, self._graph, self._rows, self._links
        constants, shape = model.schema.constants, (graph.count, graph.schema.nodes)
        rows["scale"] = math.inf  # they are in `likelihood`, which leaves the cost of the priors
        total = cost.cost([self._chain]) + likelihood + self._occam(scales)
        away = abs(constants["estimate"] - constants["prior"]) / (constants["sigma"] + 1e-30)
        of_nodes, departures = ~np.minimum(indices(rows["terms"])[:, 3:], -1), np.zeros(shape[1])
        np.maximum.at(departures, indices(rows["owner"]), away[of_nodes].max(axis=1))
        by_link, by_row = np.full((2, *shape), np.nan), np.full((2, *shape, len(FLOORS)), np.nan)
        by_link[:, indices(links["pilot"]), indices(links["node"])] = links["prior"], los
        cells = indices(rows["pilot"]), indices(rows["owner"]), self._factor_of
        by_row[:, *cells] = rows["residual"], np.sqrt(self._usual)
        covariances = graph.pilots["covariance"][: graph.count]
        return Solution(
            cost=total,
            places_m=starts.places_m(graph),
            place_variances=covariances[:, 0, 0] + covariances[:, 1, 1],
            poses=np.hstack([model.constants(NODE_POSITION), model.constants(NODE_ORIENTATION)]),
            departures=departures,
            unknowns=[
                (constants["estimate"][ids], constants["variance"][ids] ** 0.5)
                for ids in self._unknown_ids
            ],
            los_prior=by_link[0],
            los=by_link[1],
            residuals=by_row[0],
            sigmas=by_row[1],
            scales=scales,
        )
