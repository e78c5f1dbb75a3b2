"""Removing a gain and phase that all ports share and that jumps from row to row of a scan.

It comes from a source that is not locked to the receiver, and says nothing about direction.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.arrays import Complexes, Integers

_NEIGHBOURS = 8


def has_random_phases(scan: Scan) -> bool:
    """Whether neighbouring rows have phases that are plainly unrelated."""
    likeness = _likeness(scan, 2)[2]
    return bool(likeness.real.sum() < 0.2 * abs(likeness).sum())


def smooth_phases(scan: Scan) -> Scan:
    """The scan with each row turned so that it agrees best with its neighbours.

    The turns are the lowest eigenvector of the connection Laplacian. Unlike a chain from row to
    row, that spreads the mismatch round every loop, and one bad row cannot break it.
    """
    first, second, likeness = _likeness(scan, _NEIGHBOURS)
    links = sparse.csc_array(
        (likeness * abs(likeness) ** 8, (first, second)), shape=(len(scan.values), len(scan.values))
    )
    links = links + links.conj().T
    laplacian = splu(sparse.csc_array(sparse.diags_array(abs(links).sum(0) + 1e-6) - links))
    turns = np.ones(len(scan.values), complex)
    for _ in range(30):
        turns = laplacian.solve(turns)
        turns /= abs(turns).max()
    return replace(scan, values=scan.values * np.exp(1j * np.angle(turns))[:, None])


def _likeness(scan: Scan, neighbours: int) -> tuple[Integers, Integers, Complexes]:
    """Pairs of neighbouring rows, and the complex correlation of each pair."""
    values = np.nan_to_num(scan.values).astype(np.complex64)
    unit = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
    first, second = scan.neighbours(neighbours)
    return first, second, np.vecdot(unit[first], unit[second]).astype(complex)


def row_gains(values: Complexes, model: Complexes) -> Complexes:
    """The factor (rows,) by which each row of the model comes closest to the values."""
    model = np.where(np.isfinite(values), model, 0)
    energy = np.maximum((abs(model) ** 2).sum(1), 1e-300)
    return np.asarray((model.conj() * np.nan_to_num(values)).sum(1) / energy)


def cleaned(scan: Scan, model: Complexes, free_gains: bool) -> Scan:
    """The scan at the model's gain and phase, trusting faded and disturbed rows less."""
    gains = np.ones(len(model), complex)
    if free_gains:
        gains = row_gains(scan.values, model)
        gains /= np.average(abs(gains), weights=(abs(model) ** 2).sum(1))
        gains[abs(gains) < 1e-6] = 1e-6
    values = scan.values / gains[:, None]
    faded = np.minimum(4 * abs(gains) ** 2, 1)
    error = np.nanmean(abs(values - model) ** 2, axis=1) * faded
    limit = max(4 * float(np.median(error)), 1e-3 * scan.power)
    return replace(scan, values=values, trust=faded * limit / np.maximum(error, limit))


def split_error(scan: Scan, model: Complexes) -> tuple[float, float]:
    """The error's variance along the model's rows and across them, per degree of freedom.

    Noise makes them equal. A jumping gain shows only along the rows.
    """
    values, trust = scan.values, scan.trust[:, None]
    across = np.nansum(trust * abs(values - row_gains(values, model)[:, None] * model) ** 2)
    along = np.nansum(trust * abs(values - model) ** 2) - across
    spare = max(int(np.isfinite(values).sum()) - len(values), 1)
    return float(along / len(values)), float(across / spare)
