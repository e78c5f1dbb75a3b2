"""The variance with which each row counts (docs/fusion.md, "Errors")."""

import math

from pilotfix.core.compiled import inlined, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Errors, ModelTables
from pilotfix.fusion.model.dynamics import SIZE, WHITE
from pilotfix.fusion.solver.tables import NONE, Link, Row, Tables

SETTLED = 0.5  # a change of a weight, or of a log variance over twice its sigma
_USELESS = 1e8  # m² or rad²


@inlined
def _excess(row: Row, link: Link, own: Errors) -> float:
    """For an error far beyond its usual size, or from an echo (docs/fusion.md, equation 13)."""
    usual, blocked = row.white + row.brief + row.correlated + row.held, 1 - link.direct
    own_error = row.error * usual / (row.error_variance + 1e-30)  # the rest is the prediction's
    excess = max((own_error / tuning.CORE_SIGMAS) ** 2 - usual, 0.0)
    odds = max(blocked / max(link.direct, 1e-30) - tuning.BELIEVED_ODDS, 0.0)
    if row.ambiguity != NONE:  # at rest, an echo's phase follows the clocks just as well
        odds *= link.moving
    return excess + odds * (usual + row.error**2 + own.near**2 + (blocked * own.far) ** 2)


@kernel
def weigh(graph: Tables, model: ModelTables, first: int, stop: int, solved: bool) -> float:
    """Set the variances of these pilots' rows. Returns the greatest change of a weight, up to 1.

    Rows that are `solved` are weighed by their residuals too.
    """
    pilots, links, rows, values = graph
    errors, scales, tail, change = model.errors, model.scales, 1 / tuning.DEGREES_OF_FREEDOM, 0.0
    for n in range(pilots[first].first_row, pilots[stop - 1].stop_row):
        row = rows[n]
        own, before = errors[row.factor], row.variance
        row.scale = row.white = row.sigma**2 * scales[own.family, WHITE, row.owner]
        if row.link != NONE and row.sigma < math.inf:
            link, carried = links[row.link], row.multipath != NONE
            row.held = max(row.held, model.held_variance)
            row.level = values[row.multipath].level if carried else math.hypot(row.sigma, own.floor)
            row.correlated = row.level**2 * scales[own.family, SIZE, row.owner]
            # What a sigma above the level adds is new, and too brief for the multipath's state.
            row.brief = max(row.sigma**2 - row.level**2, 0.0) * scales[own.family, SIZE, row.owner]
            row.scale += row.brief
            if own.far:
                row.excess = min(_excess(row, link, own), _USELESS * link.look)
            if row.ambiguity != NONE:  # a phase that an echo leads may be anywhere in its cycle
                ambiguity = values[row.terms[row.ambiguity]]
                chance = 1.0 if ambiguity.lost else ambiguity.bounded * ambiguity.dragged
                row.excess += chance * row.period**2 / 12
            # A correlated error that has no state counts as a white one that averages alike.
            stateless = row.held + (not carried) * row.correlated
            row.scale += stateless * (2 / link.decorrelation - 1) + row.excess / link.look
        row.variance = row.scale + solved * tail * row.residual**2
        if solved and row.sigma < math.inf:
            usual = row.scale - row.excess / (links[row.link].look if row.excess else 1.0)
            # A row's weight is relative to its usual one, and to that of all the other rows.
            for full in usual, max(usual, row.prediction_variance):
                change = max(change, abs(full / max(row.variance, full) - full / max(before, full)))
    return change
