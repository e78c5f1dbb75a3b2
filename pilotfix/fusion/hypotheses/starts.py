"""Where the fit of a set-up begins (setups.py). Its cost has many minima, so that matters.

A track begins with a search of its own for one pilot (users.py). Here every pilot needs a start in
each of some hundred fits, so all of them are only ranked on a grid, at once.
"""

from collections.abc import Mapping

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.geometry import wrap_angle
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_DELAY, NODE_ORIENTATION, NODE_POSITION
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import indices

_GRID = np.dstack(np.meshgrid(*[np.linspace(-1.0, 1.0, 4)] * 2)).reshape(-1, 2)
_HEAD_START = 0.3  # of a guess over the grid, in cost
_DELAY_TERM = 6  # of an arrival: it follows the two places


def places_m(graph: Graph) -> Floats:
    """Of each pilot's user (pilots, 3)."""
    terms, constants = _terms(graph)[:, :3], graph.schema.constants
    own = graph.values["estimate"][np.maximum(terms, 0)]
    return np.asarray(np.where(terms >= 0, own, constants["estimate"][~np.minimum(terms, -1)]))


def move_users(graph: Graph, to_m: Floats) -> None:
    """To these places (pilots, 3), along the axes that are not given."""
    terms = _terms(graph)[:, :3]
    graph.values["estimate"][terms[terms >= 0]] = to_m[terms >= 0]


def start_poses(model: Model, poses: Mapping[str, Floats], kept: Integers) -> None:
    """At these poses (6,) as far as their priors allow, but for the constants that are `kept`."""
    constants = model.schema.constants
    kinds = np.append(model.kinds(NODE_POSITION), model.kinds(NODE_ORIENTATION))
    for node, name in enumerate(model.session.nodes):
        if name in poses:
            ids = model.schema.constant_of[kinds, node]
            away = poses[name] - constants["prior"][ids]
            away[3:] = wrap_angle(away[3:])
            allowed = abs(away) < tuning.MISFIT_SIGMAS * constants["sigma"][ids]
            constants["estimate"][ids] += away * (allowed & (ids[:, None] != kept).all(axis=1))


def start_places(model: Model, graph: Graph, guesses_m: Floats, variances: Floats) -> None:
    """Each pilot at the guess, or else the point of a grid round its nodes, that fits best.

    `guesses_m` (guesses, pilots, 3) may be NaN. `variances` are the rows'.
    """
    present_m, rows = places_m(graph), graph.rows_of(0, graph.count)
    grid_m = np.tile(present_m, (len(_GRID), 1, 1))
    grid_m[..., :2] = _grid_m(model, graph)
    points_m = np.concatenate([np.where(np.isfinite(guesses_m), guesses_m, present_m), grid_m])
    points_m = np.where(_terms(graph)[:, :3] >= 0, points_m, present_m)
    costs = np.zeros((len(points_m), graph.count))
    costs[: len(guesses_m)] -= _HEAD_START * np.isfinite(guesses_m[..., 0])
    for index in graph.factors:
        own = np.flatnonzero(rows["factor"] == index)
        at, given = graph.gather(rows, own, int(graph.schema.layouts["count"][index]))
        pilots, nodes = indices(rows["pilot"])[own], indices(rows["owner"])[own]
        factor, at = model.factors[index], np.tile(at, (len(points_m), 1))
        at[:, :3] = points_m[:, pilots].reshape(-1, 3)
        misses = factor.linearise(at, np.tile(given, (len(points_m), 1)))[0]
        misses = (wrap_angle(misses) if factor.period else misses).reshape(len(points_m), -1)
        if isinstance(factor, Arrival):  # less the time of sending, and only on known clocks
            late_m = np.full((*costs.shape, graph.schema.nodes), np.nan)
            late_m[:, pilots, nodes] = misses
            late_m[..., model.constants(NODE_DELAY, "sigma")[:, 0] >= tuning.CLOCK_STEP_M] = np.nan
            misses = late_m[:, pilots, nodes] - median(late_m)[:, pilots]
        cauchy = np.nan_to_num(np.log1p(misses**2 / variances[own]))
        costs += cauchy @ (pilots[:, None] == np.arange(graph.count))
    move_users(graph, points_m[costs.argmin(axis=0), np.arange(graph.count)])


def start_clocks(model: Model, graph: Graph) -> None:
    """At medians, since an offset may be kilometres and some arrivals are far off."""
    graph.linearise(0, graph.count)
    rows, constants = graph.rows_of(0, graph.count), model.schema.constants
    rows = rows[rows["factor"] == model.number_of(Arrival)]
    ids, columns = np.unique(~indices(rows["terms"])[:, _DELAY_TERM], return_inverse=True)
    late_m = np.full((graph.count, len(ids)), np.nan)  # (pilots, delays)
    late_m[indices(rows["pilot"]), columns] = rows["residual"]
    unknown = np.flatnonzero(constants["sigma"][ids] >= tuning.CLOCK_STEP_M).tolist()
    known_m = np.delete(late_m, unknown, axis=1)
    sent_m = np.where(np.isfinite(known_m).any(axis=1), median(known_m), np.nan)
    while unknown:  # next comes the delay that shares most pilots with those that are known
        column = max(unknown, key=lambda n: np.isfinite(late_m[:, n] - sent_m).sum())
        unknown.remove(column)
        shared = np.isfinite(late_m[:, column] - sent_m).any()
        delay_m = median(late_m[:, column] - (sent_m if shared else 0.0))
        late_m[:, column] -= delay_m
        sent_m = np.where(np.isnan(sent_m), late_m[:, column], sent_m)
        for field in "prior", "estimate":
            constants[field][ids[column]] += delay_m
    for field in "shift", "estimate":
        graph.values[field][_terms(graph)[:, -1]] = median(late_m)


def median(values: Floats) -> Floats:
    """Along the last axis, of those that are not NaN; 0 if all are. Of two, the lower."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1])
    middle = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values), middle, -1)[..., 0])


def _terms(graph: Graph) -> Integers:
    """Each pilot's place, velocity and clock bias. A negative one is a constant."""
    return indices(graph.pilots["terms"][: graph.count])


def _grid_m(model: Model, graph: Graph) -> Floats:
    """(points, pilots, 2), over the nodes that heard each pilot."""
    links = graph.links_of(0, graph.count)
    pilots, nodes = indices(links["pilot"]), indices(links["node"])
    nodes_m = np.full((graph.count, graph.schema.nodes, 2), np.nan)
    nodes_m[pilots, nodes] = model.constants(NODE_POSITION)[nodes, :2]
    low, high = np.nanmin(nodes_m, axis=1), np.nanmax(nodes_m, axis=1)
    half = (high - low + (high - low).max(axis=1, keepdims=True)) / 4 + tuning.SITE_HEIGHT_M / 3
    return np.asarray((low + high) / 2 + half * _GRID[:, None])
