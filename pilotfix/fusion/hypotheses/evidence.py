"""How much better some links would fit after a step (docs/fusion.md, equation 14)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.fitting import Stepped, descend, errors_after
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import Part, Variable
from pilotfix.fusion.noise.line_of_sight import log_likelihoods
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, TERMS, indices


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
        blur: float = 0.0,
    ) -> Fit:
        """`weights` and `priors` (links,) say how much of a look each link is, and how likely it
        is to be in line of sight.

        `starts` (starts, up to scalars) are steps to begin at. A last scalar that they leave out
        begins at the median of what the rows ask of it. The rows are blurred as if the step were
        uncertain by `blur`, which is halved at each iteration, so that the fit is drawn from afar.
        """
        own, equations = self._stepped(change, "error"), self._graph.schema.equations
        scales, shares = np.asarray(change.scales, float), weights[self._link_of]
        starts = np.zeros((1, len(scales) - 1)) if starts is None else starts
        steps = np.zeros((len(starts), len(scales)))
        steps[:, : starts.shape[1]] = starts
        if starts.shape[1] < len(scales):
            misses, jacobian = errors_after(own, equations, steps)
            if (bears := abs(jacobian[0, :, -1]) > 0.1).any():
                steps[:, -1] = _medians(misses[:, bears] / jacobian[0, bears, -1], shares[bears])
        logs = descend(own, equations, shares, scales, float(blur), steps)
        widths = len(scales) * math.log(math.tau) - logs
        occam = widths / 2 + np.log(scales / math.pi / (scales**2 + steps**2)).sum(axis=1)
        misses = errors_after(own, equations, steps)[0]
        misfits = misses**2 > tuning.MISFIT_SIGMAS**2 * self.rows["error_variance"]
        fits = np.ones((len(steps), len(self.links)), bool)
        start, row = np.nonzero(misfits)
        fits[start, self._link_of[row]] = False
        return Fit(steps, self._gains(misses, priors), fits, np.minimum(occam, 0.0))

    def gains(self, change: Change, step: Floats) -> Floats:
        """Of each link (links,), by a step that was found elsewhere."""
        return self._gains(self._after(change, step, "error"), self.links["prior"].copy()).ravel()

    def _gains(self, errors: Floats, priors: Floats) -> Floats:
        cases = np.vstack([self.rows["error"], errors])
        found = log_likelihoods(self.rows, self._model.errors, self._link_of, priors, cases)
        return found[1:] - found[:1]

    def shift_residuals(self, change: Change, step: Floats, links: Booleans) -> None:
        """Give these links' rows in the graph the residuals that a step leaves them."""
        residuals, chosen = self._after(change, step, "residual")[0], links[self._link_of]
        self._graph.rows["residual"][self._places[chosen]] = residuals[chosen]

    def _after(self, change: Change, step: Floats, column: str) -> Floats:
        """A column of the rows (1, rows), as one step leaves it."""
        own, equations = self._stepped(change, column), self._graph.schema.equations
        return errors_after(own, equations, np.array([step]))[0]

    def _stepped(self, change: Change, column: str) -> Stepped:
        """Whose errors with no step are this column of the rows."""
        schema, moves = self._graph.schema, self._moves(change)
        own = Stepped(self.rows, self._at, self._given, schema.layouts, moves, np.zeros(len(moves)))
        unmoved = errors_after(own, schema.equations, np.zeros((1, moves.shape[1])))[0]
        own.shifts[:] = self.rows[column] - unmoved[0]
        return own

    def _moves(self, change: Change) -> Floats:
        """By how much each scalar of a step moves each row's terms (rows, scalars, TERMS)."""
        kinds, own = self._model.kinds(*change.variables), self._graph.schema.kinds
        levels = np.where(own["is_rate"][kinds], own["partner"][kinds], NONE)
        terms, ages_s = self._kinds[:, None], self._ages_s[:, None, None]
        return np.asarray((kinds[:, None] == terms) + (levels[:, None] == terms) * ages_s)


def _medians(values: Floats, weights: Floats) -> Floats:
    """The weighted median of each row of `values`."""
    order = values.argsort(axis=1)
    middle = (weights[order].cumsum(axis=1) < weights.sum() / 2 - 1e-12).sum(axis=1)
    each = np.arange(len(values))
    return np.asarray(values[each, order[each, middle]])
