"""How much better some links would fit after a step (docs/fusion.md, equation 14)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import Part, Variable
from pilotfix.fusion.noise.line_of_sight import log_likelihoods
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.linearising import Equation
from pilotfix.fusion.solver.tables import NONE, TERMS, Layout, Row, Table, indices

_HALVINGS = 8  # of the blur with which a fit begins


@dataclass(frozen=True)
class Change:
    """A step in some variables at one time."""

    variables: tuple[Variable | Part, ...]
    scales: Sequence[float]  # for each scalar, of the step's prior, which is Cauchy's
    odds: float  # the log odds against it before any data


class Fit(NamedTuple):
    """The best step from each of some starts."""

    steps: Floats  # (starts, scalars)
    gains: Floats  # (starts, links): in log likelihood, over no step
    fits: Booleans  # (starts, links): no row misfits after the step
    occam: Floats  # (starts,): the log of the share of the prior that the data leave


class Evidence:
    """The rows of some links, with their errors as the other links see them."""

    def __init__(
        self,
        model: Model,
        graph: Graph,
        first: int,
        node: int | None = None,
        phases: bool = False,
        origin_s: float = 0.0,
    ) -> None:
        """The links from one pilot on, at one node or at all. Either their phases, or all else.

        A step in a rate is taken to act from `origin_s`."""
        self._model, rows = model, graph.rows_of(first, graph.count)
        chosen: Booleans = model.errors["far"][indices(rows["factor"])] > 0
        chosen &= (rows["ambiguity"] != NONE) == phases
        if node is not None:
            chosen &= rows["owner"] == node
        order = np.flatnonzero(chosen)
        order = order[rows["factor"][order].argsort(kind="stable")]
        self._places = graph.span("row", first, graph.count).start + order
        self._graph, self.rows = graph, rows[order]
        self.link_ids, self._link_of = np.unique(indices(self.rows["link"]), return_inverse=True)
        self.links = graph.links[self.link_ids.astype(np.int64)]
        pilots = indices(self.links["pilot"])
        self.users, self.ages_s = (
            graph.pilots["user"][pilots],
            graph.pilots["time_s"][pilots] - origin_s,
        )
        self._ages_s = self.ages_s[self._link_of]
        self._periods = self.rows["period"].copy()
        self._divisors = np.where(self._periods > 0, self._periods, math.inf)
        self._at, self._given = graph.gather(self.rows, np.arange(len(self.rows)), TERMS)
        layouts = graph.schema.layouts[indices(self.rows["factor"])]
        is_used = np.arange(TERMS) < layouts["count"][:, None]
        self._kinds = np.where(is_used, layouts["kinds"], len(graph.schema.kinds))  # (rows, TERMS)

    def fit(
        self,
        change: Change,
        weights: Floats,
        priors: Floats,
        starts: Floats | None = None,
        blur: float | None = None,
    ) -> Fit:
        """`weights` and `priors` (links,) say how much of a look each link is, and how likely it
        is to be in line of sight.

        `starts` (starts, up to scalars) are steps to begin at. A last scalar that they leave out
        begins at the median of what the rows ask of it. The rows are blurred as if the step were
        uncertain by `blur`, which is halved at each iteration, so that the fit is drawn from afar.
        """
        moves, scales = self._moves(change), np.asarray(change.scales, float)
        starts = np.zeros((1, len(scales) - 1)) if starts is None else starts
        steps = np.zeros((len(starts), len(scales)))
        unmoved = self._residuals(moves, steps[:1])[0]
        steps[:, : starts.shape[1]] = starts

        def errors() -> tuple[Floats, Floats]:
            residuals, jacobian = self._residuals(moves, steps)
            return self._wrapped(self.rows["error"] + residuals - unmoved), jacobian

        shares, identity = weights[self._link_of], np.eye(len(scales))
        if starts.shape[1] < len(scales):
            misses, jacobian = errors()
            if (bears := abs(jacobian[0, :, -1]) > 0.1).any():
                steps[:, -1] = _medians(misses[:, bears] / jacobian[0, bears, -1], shares[bears])
        for halving in range(_HALVINGS if blur else 2):
            (misses, jacobian), width = errors(), (blur or 0.0) / 2**halving
            variances = self.rows["error_variance"] + misses**2 / tuning.DEGREES_OF_FREEDOM
            variances += (
                np.einsum("ijk,ijk->ij", jacobian, jacobian) * width**2 * (halving < _HALVINGS - 2)
            )
            weighted = (jacobian * (shares / variances)[..., None]).swapaxes(1, 2)
            prior = 1 / (scales**2 + steps**2 + width**2)
            normal = weighted @ jacobian + prior[..., None] * identity
            descent = weighted @ misses[..., None] - (prior * steps)[..., None]
            increment = np.linalg.solve(normal, descent)[..., 0]
            steps += np.clip(increment, -2 * blur, 2 * blur) if blur else increment
        widths = len(scales) * math.log(math.tau) - np.linalg.slogdet(normal)[1]
        occam = widths / 2 + np.log(scales / math.pi / (scales**2 + steps**2)).sum(axis=1)
        misses = errors()[0]
        misfits = misses**2 > tuning.MISFIT_SIGMAS**2 * self.rows["error_variance"]
        fits = np.ones((len(steps), len(self.links)), bool)
        start, row = np.nonzero(misfits)
        fits[start, self._link_of[row]] = False
        return Fit(steps, self._gains(misses, priors), fits, np.minimum(occam, 0.0))

    def gains(self, change: Change, step: Floats) -> Floats:
        """Of each link (links,), by a step that was found elsewhere."""
        before, after = self._residuals(self._moves(change), np.array([0 * step, step]))[0]
        errors = self._wrapped(self.rows["error"] + after - before)
        return self._gains(errors[None], self.links["prior"].copy()).ravel()

    def _gains(self, errors: Floats, priors: Floats) -> Floats:
        cases = np.vstack([self.rows["error"], errors])
        found = log_likelihoods(self.rows, self._model.errors, self._link_of, priors, cases)
        return found[1:] - found[:1]

    def shift_residuals(self, change: Change, step: Floats, links: Booleans) -> None:
        """Give these links' rows in the graph the residuals that a step leaves them."""
        before, after = self._residuals(self._moves(change), np.array([0 * step, step]))[0]
        residuals = self._wrapped(self.rows["residual"] + after - before)
        chosen = links[self._link_of]
        self._graph.rows["residual"][self._places[chosen]] = residuals[chosen]

    def _moves(self, change: Change) -> Floats:
        """By how much each scalar of a step moves each row's terms (rows, scalars, TERMS)."""
        kinds, own = self._model.kinds(*change.variables), self._graph.schema.kinds
        levels = np.where(own["is_rate"][kinds], own["partner"][kinds], NONE)
        terms, ages_s = self._kinds[:, None], self._ages_s[:, None, None]
        return np.asarray((kinds[:, None] == terms) + (levels[:, None] == terms) * ages_s)

    def _residuals(self, moves: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """(steps, rows), and their Jacobian by the step (steps, rows, scalars)."""
        schema, own = self._graph.schema, (self.rows, self._at, self._given)
        return _stepped(*own, schema.layouts, schema.equations, moves, steps)

    def _wrapped(self, errors: Floats) -> Floats:
        return errors - self._periods * np.rint(errors / self._divisors)


@kernel
def _stepped(
    rows: Table[Row],
    at: Floats,
    given: Floats,
    layouts: Table[Layout],
    equations: Sequence[Equation],
    moves: Floats,
    steps: Floats,
) -> tuple[Floats, Floats]:
    """As `Evidence._residuals`. A factor's rows lie together, and take one call a step."""
    (count, scalars, _), first = moves.shape, 0
    residuals, jacobians = np.empty((len(steps), count)), np.empty((len(steps), count, scalars))
    for stop in range(1, count + 1):
        if stop < count and rows[stop].factor == rows[first].factor:
            continue
        layout = layouts[rows[first].factor]
        equation, values = (
            equations[layout.equation + 0],
            np.empty((stop - first, layout.count + 0)),
        )
        for s in range(len(steps)):
            for n in range(first, stop):
                for t in range(layout.count):
                    moved = at[n, t]
                    for j in range(scalars):
                        moved += steps[s, j] * moves[n, j, t]
                    values[n - first, t] = moved
            residual, jacobian = equation(values, given[first:stop])
            for n in range(first, stop):
                residuals[s, n] = residual[n - first]
                for j in range(scalars):
                    slope = 0.0
                    for t in range(layout.count):
                        slope += jacobian[n - first, t] * moves[n, j, t]
                    jacobians[s, n, j] = slope
        first = stop
    return residuals, jacobians


def _medians(values: Floats, weights: Floats) -> Floats:
    """The weighted median of each row of `values`."""
    order = values.argsort(axis=1)
    middle = (weights[order].cumsum(axis=1) < weights.sum() / 2 - 1e-12).sum(axis=1)
    each = np.arange(len(values))
    return np.asarray(values[each, order[each, middle]])
