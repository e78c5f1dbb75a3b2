"""From a scan to an EADF with as few modes as the scan supports.

See docs/calibration-method.md.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.calibration.fit import gains
from pilotfix.calibration.fit.design import Design
from pilotfix.calibration.fit.modes import Choice, choose_modes
from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError

TOLERANCE = 1e-3
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Fit:
    """An array model, and the evidence on how good it is."""

    array: Eadf
    scan: Scan  # as fitted: repeats averaged and jumping gains removed
    fitted: Complexes  # (rows, ports)
    held_out: Complexes  # (rows, ports), each value as predicted by a fit without it
    noise: float  # RMS of the scan's noise, over the response's RMS
    modes: Choice
    gains_removed: bool = False  # a common gain or phase jumped between rows


def fit(scan: Scan, tolerance: float = TOLERANCE) -> Fit:
    """Fit an EADF to a sphere, a sector or a cut, on any grid.

    `tolerance` is the RMS share of the response that may be given up for fewer modes.
    """
    if len(scan.repeats()[0]) < 3 * max(len(scan.polarizations), 1) or not scan.power > 0:
        raise PilotfixError(
            scan.place, "this has values for fewer than 3 directions.", "Scan more angles."
        )
    # Where a row holds a single value, its gain cannot be told from the pattern.
    can_free_gains = np.isfinite(scan.values).sum(1).mean() >= 1.5
    if can_free_gains and gains.has_random_phases(scan):
        return _refit(scan, _fit_smoothed(scan, tolerance), tolerance, free_gains=True)
    locked = fit_as_given(scan.averaged(), tolerance)
    if gains.cleaned(locked.scan, locked.held_out, free_gains=False).trust.min() < 0.2:
        locked = _refit(scan, locked, tolerance, free_gains=False)
    along, across = gains.split_error(locked.scan, locked.held_out)
    jumps = along > max(3 * across, 1e-4 * scan.power) or across > 0.1 * scan.power
    if not (jumps and can_free_gains):
        return locked
    # The scan's own phases are the better start if they only jitter, and useless if they slip.
    misfit = partial(_misfit, scan)
    start = min(locked, _fit_smoothed(scan, tolerance), key=misfit)
    return min(locked, _refit(scan, start, tolerance, free_gains=True), key=misfit)


def _fit_smoothed(scan: Scan, tolerance: float) -> Fit:
    return fit_as_given(gains.smooth_phases(scan).averaged(), tolerance)


def _misfit(scan: Scan, result: Fit) -> float:
    """The mean size of the held-out error that no common gain explains."""
    model = result.held_out[scan.repeats()[1]]
    error = scan.values - gains.row_gains(scan.values, model)[:, None] * model
    return float(np.sqrt(np.nansum(abs(error) ** 2, axis=1)).mean())


def _refit(scan: Scan, best: Fit, tolerance: float, free_gains: bool) -> Fit:
    """Alternate between the array's response, and each row's trust and gain."""
    _, which = scan.repeats()
    for number in range(_ROUNDS):
        # Held-out values alone would overshoot, and fitted ones follow a bad row too closely.
        model = (best.held_out + best.fitted)[which] / 2
        better = gains.cleaned(scan, model, free_gains).averaged()
        before, best = best, fit_as_given(better, tolerance, best.modes if number else None)
        if _misfit(scan, best) > 0.99 * _misfit(scan, before):
            break
    return replace(best, gains_removed=free_gains)


def fit_as_given(scan: Scan, tolerance: float, like: Choice | None = None) -> Fit:
    """Fit a scan that has no repeats, taking its gains and phases as they are."""
    best = choose_modes(scan, tolerance, like)
    basis, design, posterior = best.regression.basis, best.regression.design, best.trimmed

    fitted = design.times(posterior.weights)
    residual = scan.values - fitted
    leverage = posterior.variance(design) * scan.trust[:, None] / posterior.noise
    predicted = scan.values - residual / (1 - np.minimum(leverage, 1 - 1e-6))
    held_out = np.where(np.isfinite(residual), predicted, fitted)
    series = basis.fourier_series(posterior.weights, best.degree, best.order)
    array = Eadf(
        np.ascontiguousarray(series[:, np.unique(scan.polarization)]),
        scan.polarizations,
        _covered_sector(scan, best.order),
        scan.carrier_hz,
    )
    array = replace(array, model_error=_model_error(array, best, scan))
    return Fit(array, scan, fitted, held_out, math.sqrt(posterior.noise / scan.power), best)


def _covered_sector(scan: Scan, order: int) -> Sector:
    """The scanned directions. A gap in azimuth is bridged only if the modes cannot hide in it."""
    azimuths = np.unique(scan.azimuth)
    gaps = np.diff(azimuths, append=azimuths[0] + math.tau)
    widest = int(gaps.argmax())
    heights = float(scan.coelevation.min()), float(scan.coelevation.max())
    bridged = max(2.01 * float(np.median(gaps)), math.pi / max(order, 8))
    if gaps[widest] <= min(bridged, math.pi / 2):
        return Sector(-math.pi, math.tau, *heights)
    start = float(azimuths[(widest + 1) % len(azimuths)])
    return Sector(start, max(math.tau - float(gaps[widest]), 0.0), *heights)


def _model_error(array: Eadf, best: Choice, scan: Scan) -> float:
    """The RMS error of the fitted response over its sector, as a share of the response.

    It has three parts: the posterior's spread, the modes that were dropped, and the residual that
    neighbouring directions share. That is pattern which all modes missed; the rest is noise.
    """
    azimuth, coelevation = array.sector.spread(1000)
    variance = 0.0
    for index in np.unique(scan.polarization):
        design = Design(best.regression.basis, azimuth, coelevation, np.full(len(azimuth), index))
        dropped = abs(design.times(best.full.weights - best.trimmed.weights)) ** 2
        variance += (best.full.variance(design) + dropped).mean()
    variance /= len(array.polarizations)
    residual = scan.values - best.regression.design.times(best.full.weights)
    residual *= np.sqrt(scan.trust)[:, None]
    first, second = scan.neighbours(2)
    shared = np.nan_to_num(residual[first].conj() * residual[second]).real.mean()
    power = float(np.mean(abs(array.response(azimuth, coelevation)) ** 2))
    return min(math.sqrt((variance + max(shared, 0.0)) / max(power, 1e-300)), 1.0)
