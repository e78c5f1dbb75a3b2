"""The shapes that a room's power may have against delay (docs/theory.md, equation 7).

Delays are in resolution cells, and frequencies in bandwidths from the middle of the band.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pilotfix.core.arrays import Complexes, Floats

ORDER = 10  # polynomials in frequency, which hold the three cells on either side of a delay
REACH, STEP = 1.4, 0.0125  # of the onsets that are tried
MIDDLE = -STEP / 2  # of those. About it, the misfit has an even and an odd part
_KNOTS = 14  # the misfit turns at most once a cell, so this many onsets a side fix all the others
# The tail's time constant; and the floor's and the spike's power over the tail's.
_DECAYS = 0.04 * 2.0 ** np.arange(7)
_FLOORS = 10.0 ** np.arange(-5, 0)
_SPIKES = 0.1 * 5.0 ** np.arange(4)
# What the radios' filters take off the band's edges. Their ringing looks like an earlier path.
_EDGES_DB = (0.0, 0.5, 1.2, 2.5, 5.0, 10.0)


class Profiles(NamedTuple):
    """A shape is a decay and a floor. Pairs of coordinates are in `numpy.triu_indices` order."""

    basis: Floats  # (subcarriers, order): a change of delay only turns each of these coordinates
    frequencies: Floats  # (order,): at which it does
    precisions: Complexes  # (filters, shapes, spikes, pairs): C⁻¹ at MIDDLE, of determinant one
    weights: Complexes  # (filters, shapes, order): they pass the onset and reject the rest
    variances: Floats  # (filters, shapes, spikes): of their output
    # These two are for the even part and for the odd, at the onsets after the middle.
    turns: Floats  # (2, pairs, knots): sums the pairs' real or imaginary parts at each knot
    between: Floats  # (2, knots, onsets): interpolates


@lru_cache(maxsize=16)
def profiles(slots: tuple[int, ...]) -> Profiles:
    """For a pilot with subcarriers at these places on its comb."""
    frequency = (np.array(slots) - slots[-1] / 2) / (slots[-1] + 1)
    basis, nodes = _quadrature(frequency)
    edges = np.r_[0, np.geomspace(0.002, 20, 120)]
    echoes = np.exp(-1j * math.pi * np.outer(edges[:-1] + edges[1:], frequency)) @ basis
    tails = [(echoes.T * -np.diff(np.exp(-edges / decay))) @ echoes.conj() for decay in _DECAYS]
    floors = _FLOORS[:, None, None] * np.eye(ORDER)
    rows, columns = np.triu_indices(ORDER)
    precisions, weights, variances = [], [], []
    for edge_db in _EDGES_DB:
        gain, spread = _radio_filter(2 * nodes, edge_db)
        direct = basis.sum(axis=0) * gain
        spike = np.outer(direct, direct)
        rests = np.array([tail * np.outer(gain, gain) * (1 + spread) + floors for tail in tails])
        rests = rests.reshape(-1, ORDER, ORDER)
        covariances = rests[:, None] + _SPIKES[:, None, None] * spike * (1 + spread)
        scales = np.exp(np.linalg.slogdet(covariances)[1] / ORDER)
        precisions.append(np.linalg.inv(covariances)[..., rows, columns] * scales[..., None])
        whitened = np.linalg.solve(rests + spike * spread, direct).conj()
        passed = (whitened @ direct).real[:, None]
        weights.append(whitened / passed)
        variances.append(1 / (scales * passed))
    apart = math.tau * (nodes[rows] - nodes[columns])
    knots = chebyshev.chebpts1(2 * _KNOTS)[_KNOTS:]
    angles, counts = REACH * np.outer(apart, knots), np.where(rows == columns, 1, 2)[:, None]
    turns = counts * np.cos(angles), counts * np.sin(angles)
    onsets = np.arange(STEP / 2, REACH, STEP) / REACH
    at_knots, at_onsets = (chebyshev.chebvander(x, 2 * _KNOTS - 1).T for x in (knots, onsets))
    between = [np.linalg.solve(at_knots[odd::2], at_onsets[odd::2]) for odd in (0, 1)]
    at_middle = np.array(precisions) * np.exp(-1j * MIDDLE * apart)
    tables = basis, nodes, at_middle, weights, variances, turns, between
    return Profiles._make(map(np.ascontiguousarray, tables))


def _radio_filter(place: Floats, edge_db: float) -> tuple[Floats, Floats]:
    """A filter's gain at these places from −1 to 1 in the band, and the covariance of its error.

    Only its size is learnt. Its shape in level and phase is known to about a third of that.
    """
    nepers = edge_db * math.log(10) / 20
    errors = nepers / 3 * np.array([place**2 / 2, place**8, place**3 / 4, place**5])
    return np.exp(-nepers * (0.3 * place**2 + 0.7 * place**8)), errors.T @ errors


def _quadrature(frequency: Floats) -> tuple[Floats, Floats]:
    """Polynomials (subcarriers, order), each about one node of the band's Gaussian quadrature."""
    polynomials = np.linalg.qr(legendre.legvander(2 * frequency, ORDER - 1))[0]
    nodes, rotation = np.linalg.eigh((polynomials.T * frequency) @ polynomials)
    return polynomials @ rotation / math.sqrt(len(frequency)), nodes
