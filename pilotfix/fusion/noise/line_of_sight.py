"""Line of sight (LoS) or not (NLoS): a Markov chain for each link (docs/fusion.md).

A link is judged by how it fits what the others say, so its own pull on the estimate is taken out
first. Errors are correlated, so each pilot counts for its neighbours only as far as it is new.
An error that jumps is all new: the path has changed, and the chain begins again.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Errors, Model
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, Link, Pilot, Row, Table, Value

_MOST_LEVERAGE = 0.9  # a residual that is nearly all the link's own doing says little


def judge(model: Model, graph: Graph, first: int, stop: int) -> None:
    """Give the links of these solved pilots their probabilities of line of sight."""
    tables = graph.pilots[first:stop], graph.links, graph.rows_of(first, stop), graph.values
    settings = tuning.SWITCH, tuning.MISFIT_SIGMAS, tuning.DEGREES_OF_FREEDOM, tuning.EARLY
    _judge(*tables, model.errors, *settings)


def expect(graph: Graph, k: int) -> None:
    """The same for a new pilot, from the earlier ones alone."""
    priors = tuning.USUALLY_DIRECT, tuning.NEVER_SURE
    _expect(graph.links, graph.firsts[k].link, graph.stops[k].link, tuning.SWITCH, *priors)


@inner
def _left_out(row: Row, values: Table[Value]) -> tuple[float, float]:
    """A row's whole error as the other links see it, and that error's variance in line of sight."""
    error = row.residual
    if row.multipath != NONE:
        error += row.level * values[row.multipath].estimate
    usual = row.white + row.brief + row.correlated + row.held
    in_use = usual + row.excess + max(row.variance - row.scale, 0.0)
    leverage = row.prediction_variance / in_use
    # With more variance than the row has itself, the prediction cannot have rested on it.
    leverage = 0.0 if row.light else min(leverage, 0.999)
    return error / (1 - min(leverage, _MOST_LEVERAGE)), usual + row.prediction_variance / (
        1 - leverage
    )


@inner
def _peak(freedom: float) -> float:
    """Of Student's t with a scale of 1."""
    ratio = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2))
    return ratio / math.sqrt(math.pi * freedom)


@inner
def _densities(
    error: float, variance: float, own: Errors, freedom: float, peak: float, early: float
) -> tuple[float, float]:
    """Of an error in line of sight, by Student's t, and out of it, by the factor's Echo."""
    direct = (
        peak / math.sqrt(variance) * (1 + error**2 / variance / freedom) ** (-(freedom + 1) / 2)
    )
    echo = 0.0
    for width in own.near, own.far:
        squared = width**2 + variance
        echo += math.sqrt(squared) / (squared + error**2) / math.tau
    if own.late:
        echo *= math.erfc(-error / math.sqrt(4 * variance)) + early
    return direct, own.kept * direct + (1 - own.kept) * echo


@inner
def _false_path(prior: float, early: float) -> float:
    """The chance that an indirect path seems early. One that its node doubts may be no path."""
    return max((1 - prior) ** 4, early)


@inner
def _predict(link: Link, links: Table[Link], switch: float) -> None:
    link.expected = link.prior
    if link.previous != NONE and not link.jumped:
        link.expected += (1 - switch * link.look) * (links[link.previous].filtered - link.prior)


@kernel
def _expect(
    links: Table[Link], first: int, stop: int, switch: float, usual: float, never_sure: float
) -> None:
    for n in range(first, stop):
        link = links[n]
        link.prior = min(
            max(link.prior if 0 <= link.prior <= 1 else usual, never_sure), 1 - never_sure
        )
        _predict(link, links, switch)
        link.direct = link.filtered = link.expected
        if link.previous != NONE and links[link.previous].direct > link.expected:
            link.direct = links[link.previous].direct


@kernel
def _judge(
    pilots: Table[Pilot],
    links: Table[Link],
    rows: Table[Row],
    values: Table[Value],
    errors: Table[Errors],
    switch: float,
    misfit_sigmas: float,
    freedom: float,
    early: float,
) -> None:
    """Forward and backward. `ratios` and `later` are likelihoods of LoS over NLoS."""
    first, stop, peak = pilots[0].first_link, pilots[len(pilots) - 1].stop_link, _peak(freedom)
    ratios, later = np.ones(stop - first), np.ones(stop - first)
    for n in range(first, stop):
        link = links[n]
        link.worst, link.excess_chi2, link.slipped, link.early = 0.0, 0.0, False, False
    for row in rows:
        if row.link == NONE or row.scale == math.inf:
            continue
        link = links[row.link]
        row.error, row.error_variance = _left_out(row, values)
        if not errors[row.factor].far:
            continue
        sigmas = abs(row.error) / math.sqrt(row.error_variance)
        link.excess_chi2 += min(sigmas**2, misfit_sigmas**4) - 1
        if row.ambiguity != NONE:  # a phase fades on a direct path too
            link.slipped = sigmas > misfit_sigmas
            continue
        own, false = errors[row.factor], _false_path(link.prior, early)
        is_beacon = row.terms[0] < 0  # its place is a constant
        variance = row.error_variance + is_beacon * own.bend**2
        direct, echo = _densities(row.error, variance, own, freedom, peak, false)
        ratios[row.link - first] *= max(direct / echo, 1e-30)
        link.worst = max(link.worst, sigmas)
        link.early |= own.late and row.error < 0 and sigmas > misfit_sigmas
    for n in range(first, stop):
        link = links[n]
        link.misfits = link.worst > misfit_sigmas
        if link.previous != NONE:
            last = links[link.previous]
            link.excess_chi2 = last.excess_chi2 + min(3 * link.look, 1.0) * (
                link.excess_chi2 - last.excess_chi2
            )
            link.jumped = link.misfits != last.misfits
            link.jumped &= abs(link.worst - last.worst) > misfit_sigmas
        _predict(link, links, switch)
        told = link.expected * ratios[n - first] ** (1.0 if link.jumped else link.decorrelation)
        link.filtered = told / (told + 1 - link.expected)
    for pilot in pilots:
        pilot.misfits = 0.0
        for n in range(pilot.first_link, pilot.stop_link):
            pilot.misfits += links[n].misfits
        pilot.misfits /= pilot.stop_link - pilot.first_link
    for n in range(stop - 1, first - 1, -1):
        link = links[n]
        told = link.expected * ratios[n - first] * later[n - first]
        link.direct = told / (told + 1 - link.expected)
        if link.previous >= first and not link.jumped:
            ahead, chance = (
                ratios[n - first] ** link.decorrelation * later[n - first],
                switch * link.look,
            )
            anew = chance * (link.prior * ahead + 1 - link.prior)
            later[link.previous - first] = ((1 - chance) * ahead + anew) / (1 - chance + anew)


@kernel
def log_likelihoods(
    rows: Table[Row],
    errors: Table[Errors],
    link_of: Integers,
    priors: Floats,
    misses: Floats,
    freedom: float,
    early: float,
) -> Floats:
    """Of each link (cases, links), in LoS or not, if its rows had these errors (cases, rows)."""
    found, peak = np.empty((len(misses), len(priors))), _peak(freedom)
    direct, echo = np.empty(len(priors)), np.empty(len(priors))
    for case in range(len(misses)):
        for n in range(len(priors)):
            direct[n], echo[n] = priors[n], 1 - priors[n]
        for n in range(len(rows)):
            own, false = errors[rows[n].factor], _false_path(priors[link_of[n]], early)
            pair = _densities(misses[case, n], rows[n].error_variance, own, freedom, peak, false)
            direct[link_of[n]] *= pair[0]
            echo[link_of[n]] *= pair[1]
        for n in range(len(priors)):
            found[case, n] = math.log(direct[n] + echo[n] + 1e-300)
    return found
