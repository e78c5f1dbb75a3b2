"""Line of sight (LoS) or not (NLoS): a Markov chain for each link (docs/fusion.md).

A link is judged by how it fits what the others say, so its own pull on the estimate is taken out
first. Errors are correlated, so each pilot counts for its neighbours only as far as it is new.
An error that jumps is all new: the path has changed, and the chain begins again.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Errors
from pilotfix.fusion.solver.tables import NONE, Link, Row, Table, Tables

_MOST_LEVERAGE = 0.9  # a residual that is nearly all the link's own doing says little
_NU = tuning.DEGREES_OF_FREEDOM
# Of Student's t with a scale of 1.
_PEAK = math.exp(math.lgamma((_NU + 1) / 2) - math.lgamma(_NU / 2)) / math.sqrt(math.pi * _NU)


@inlined
def _left_out(row: Row, error: float) -> tuple[float, float]:
    """A row's whole error as the other links see it, and that error's variance in line of sight."""
    usual = row.white + row.brief + row.correlated + row.held
    in_use = usual + row.excess + max(row.variance - row.scale, 0.0)
    leverage = row.prediction_variance / in_use
    # With more variance than the row has itself, the prediction cannot have rested on it.
    leverage = 0.0 if row.light else min(leverage, 0.999)
    return error / (1 - min(leverage, _MOST_LEVERAGE)), usual + row.prediction_variance / (
        1 - leverage
    )


@inner
def _densities(error: float, variance: float, own: Errors, prior: float) -> tuple[float, float]:
    """Of an error in line of sight, by Student's t, and out of it, by the factor's Echo."""
    direct = _PEAK / math.sqrt(variance) * (1 + error**2 / variance / _NU) ** (-(_NU + 1) / 2)
    echo = 0.0
    for width in own.near, own.far:
        squared = width**2 + variance
        echo += math.sqrt(squared) / (squared + error**2) / math.tau
    if own.late:  # a path that its node doubts may be no path at all, and so may seem early
        echo *= math.erfc(-error / math.sqrt(4 * variance)) + max((1 - prior) ** 4, tuning.EARLY)
    return direct, own.kept * direct + (1 - own.kept) * echo


@inner
def _predict(link: Link, last: Link) -> None:
    link.expected = link.prior
    if link.previous != NONE and not link.jumped:
        link.expected += (1 - tuning.SWITCH * link.look) * (last.filtered - link.prior)


@inlined
def expect(links: Table[Link], first: int, stop: int) -> None:
    """Give these new links their probabilities of line of sight, from the earlier ones alone."""
    for n in range(first, stop):
        link, last = links[n], links[max(links[n].previous, 0)]
        link.prior = link.prior if 0 <= link.prior <= 1 else tuning.USUALLY_DIRECT
        link.prior = min(max(link.prior, tuning.NEVER_SURE), 1 - tuning.NEVER_SURE)
        _predict(link, last)
        link.direct = link.filtered = link.expected
        if link.previous != NONE and last.direct > link.expected:
            link.direct = last.direct


@kernel
def judge(graph: Tables, errors: Table[Errors], first_pilot: int, stop_pilot: int) -> None:
    """The same for the links of solved pilots, by a pass forward and one backward."""
    pilots, links, rows, values = graph
    first, stop = pilots[first_pilot].first_link, pilots[stop_pilot - 1].stop_link
    ratios, later = np.ones(stop - first), np.ones(stop - first)  # likelihoods of LoS over NLoS
    misfit_sigmas = tuning.MISFIT_SIGMAS
    for n in range(first, stop):
        link = links[n]
        link.worst, link.excess_chi2, link.slipped, link.early = 0.0, 0.0, False, False
    for n in range(pilots[first_pilot].first_row, pilots[stop_pilot - 1].stop_row):
        row = rows[n]
        if row.link == NONE or row.scale == math.inf:
            continue
        link, error = links[row.link], row.residual
        if row.multipath != NONE:
            error += row.level * values[row.multipath].estimate
        row.error, row.error_variance = _left_out(row, error)
        if not errors[row.factor].far:
            continue
        sigmas = abs(row.error) / math.sqrt(row.error_variance)
        link.excess_chi2 += min(sigmas**2, misfit_sigmas**4) - 1
        if row.ambiguity != NONE:  # a phase fades on a direct path too
            link.slipped = sigmas > misfit_sigmas
            continue
        own, is_beacon = errors[row.factor], row.terms[0] < 0  # its place is a constant
        variance = row.error_variance + is_beacon * own.bend**2
        direct, echo = _densities(row.error, variance, own, link.prior)
        ratios[row.link - first] *= max(direct / echo, 1e-30)
        link.worst = max(link.worst, sigmas)
        link.early |= own.late and row.error < 0 and sigmas > misfit_sigmas
    for n in range(first, stop):
        link, last = links[n], links[max(links[n].previous, 0)]
        link.misfits = link.worst > misfit_sigmas
        if link.previous != NONE:
            link.excess_chi2 = last.excess_chi2 + min(3 * link.look, 1.0) * (
                link.excess_chi2 - last.excess_chi2
            )
            link.jumped = link.misfits != last.misfits
            link.jumped &= abs(link.worst - last.worst) > misfit_sigmas
        _predict(link, last)
        told = link.expected * ratios[n - first] ** (1.0 if link.jumped else link.decorrelation)
        link.filtered = told / (told + 1 - link.expected)
    for k in range(first_pilot, stop_pilot):
        pilot = pilots[k]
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
                tuning.SWITCH * link.look,
            )
            anew = chance * (link.prior * ahead + 1 - link.prior)
            later[link.previous - first] = ((1 - chance) * ahead + anew) / (1 - chance + anew)


@kernel
def log_likelihoods(
    rows: Table[Row], errors: Table[Errors], link_of: Integers, priors: Floats, misses: Floats
) -> Floats:
    """Of each link (cases, links), in LoS or not, if its rows had these errors (cases, rows)."""
    found = np.empty((len(misses), len(priors)))
    direct, echo = np.empty(len(priors)), np.empty(len(priors))
    for case in range(len(misses)):
        for n in range(len(priors)):
            direct[n], echo[n] = priors[n], 1 - priors[n]
        for n in range(len(rows)):
            own, prior = errors[rows[n].factor], priors[link_of[n]]
            pair = _densities(misses[case, n], rows[n].error_variance, own, prior)
            direct[link_of[n]] *= pair[0]
            echo[link_of[n]] *= pair[1]
        for n in range(len(priors)):
            found[case, n] = math.log(direct[n] + echo[n] + 1e-300)
    return found
