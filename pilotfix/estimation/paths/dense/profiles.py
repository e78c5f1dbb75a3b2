"""The shapes that a room's power may have against delay (docs/theory.md, "Reverberation").

Delays are in resolution cells, and frequencies in bandwidths from the middle of the band.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pilotfix.core.arrays import Complexes, Floats

ORDER = 10  # polynomials in frequency, which hold the three cells on either side of a delay
REACH, STEP = 1.4, 0.0125  # of the onsets that are tried
_KNOTS = 28  # the misfit turns at most once a cell, so this many onsets fix it at all the others
# The tail's time constant; and the floor's and the spike's power over the tail's.
_DECAYS = 0.04 * 2.0 ** np.arange(7)
_FLOORS = 10.0 ** np.arange(-5, 0)
_SPIKES = 0.1 * 5.0 ** np.arange(4)


class Profiles(NamedTuple):
    """A shape is a decay and a floor. Pairs of coordinates are in `numpy.triu_indices` order."""

    basis: Floats  # (subcarriers, order): a change of delay only turns each of these coordinates
    frequencies: Floats  # (order,): at which it does
    precisions: Complexes  # (shapes, spikes, pairs): C⁻¹ scaled to a determinant of one
    filters: Complexes  # (shapes, order): passes the onset and rejects the rest
    variances: Floats  # (shapes, spikes): of that filter's output
    turns: Floats  # (2 pairs, knots): sums the pairs' real and imaginary parts at each knot
    between: Floats  # (knots, onsets): interpolates


@lru_cache(maxsize=16)
def profiles(slots: tuple[int, ...]) -> Profiles:
    """For a pilot with subcarriers at these places on its comb."""
    frequency = (np.array(slots) - slots[-1] / 2) / (slots[-1] + 1)
    basis, nodes = _quadrature(frequency)
    edges = np.r_[0, np.geomspace(0.002, 20, 120)]
    echoes = np.exp(-1j * math.pi * np.outer(edges[:-1] + edges[1:], frequency)) @ basis
    direct, (rows, columns) = basis.sum(axis=0), np.triu_indices(ORDER)
    precisions, filters, variances = [], [], []
    for decay, floor in itertools.product(_DECAYS, _FLOORS):
        rest = (echoes.T * -np.diff(np.exp(-edges / decay))) @ echoes.conj()
        rest += floor * np.eye(ORDER)
        covariances = rest + _SPIKES[:, None, None] * np.outer(direct, direct)
        scales = np.exp(np.linalg.slogdet(covariances)[1] / ORDER)
        precisions.append(np.linalg.inv(covariances)[:, rows, columns] * scales[:, None])
        whitened = np.linalg.solve(rest, direct).conj()
        filters.append(whitened / (whitened @ direct))
        variances.append(1 / (scales * (whitened @ direct).real))
    knots = chebyshev.chebpts1(_KNOTS)
    turns = np.exp(1j * math.tau * REACH * np.outer(knots, nodes[rows] - nodes[columns]))
    turns *= np.where(rows == columns, 1, 2)
    onsets = np.arange(-1, 1, STEP / REACH)
    at_knots, at_onsets = (chebyshev.chebvander(x, _KNOTS - 1).T for x in (knots, onsets))
    tables = basis, nodes, precisions, filters, variances, turns.view(np.float64).T
    return Profiles(*map(np.ascontiguousarray, (*tables, np.linalg.solve(at_knots, at_onsets))))


def _quadrature(frequency: Floats) -> tuple[Floats, Floats]:
    """Polynomials (subcarriers, order), each about one node of the band's Gaussian quadrature."""
    polynomials = np.linalg.qr(legendre.legvander(2 * frequency, ORDER - 1))[0]
    nodes, rotation = np.linalg.eigh((polynomials.T * frequency) @ polynomials)
    return polynomials @ rotation / math.sqrt(len(frequency)), nodes
