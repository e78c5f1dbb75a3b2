"""From a scan to an EADF with as few modes as the scan supports.

See docs/calibration.md, "How the fit works".
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.calibration import gains
from pilotfix.calibration.bases import Basis, plain_harmonics, spherical_harmonics
from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.calibration.regression import Design, Posterior, Regression
from pilotfix.calibration.scan import Scan
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.errors import PilotfixError

TOLERANCE = 1e-3
_FIRST_SIZE = 8
_MAX_MODE = 60  # on either side of zero; a cut may have four times as many
_MAX_COUPLED = 3000  # unknowns that an uneven grid ties together; the work grows with their cube
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Fit:
    """An array model, and the evidence on how good it is."""

    array: Eadf
    scan: Scan  # as fitted: repeats averaged and jumping gains removed
    fitted: Complexes  # (rows, ports)
    held_out: Complexes  # (rows, ports), each value as predicted by a fit without it
    noise: float  # RMS of the scan's noise, over the response's RMS
    gains_removed: bool  # a common gain or phase jumped between rows


@dataclass(frozen=True, eq=False)
class _Candidate:
    regression: Regression
    full: Posterior  # with every mode that was tried
    trimmed: Posterior
    degree: int  # the highest co-elevation mode kept
    order: int  # the highest azimuth mode kept


def fit(scan: Scan, tolerance: float = TOLERANCE) -> Fit:
    """Fit an EADF to a sphere, a sector or a cut, on any grid.

    `tolerance` is the RMS share of the response that may be given up for fewer modes.
    """
    if len(scan.repeats()[0]) < 3 * len(scan.polarizations) or not scan.power > 0:
        raise PilotfixError(
            scan.place, "this has values for fewer than 3 directions.", "Scan more angles."
        )
    locked = _fit_as_given(scan.averaged(), tolerance)
    if gains.cleaned(locked.scan, locked.held_out, free_gains=False).trust.min() < 0.2:
        locked = _refit(scan, locked, tolerance, free_gains=False)
    along, across = gains.split_error(locked.scan, locked.held_out)
    jumps = along > max(3 * across, 1e-4 * scan.power) or across > 0.1 * scan.power
    if scan.ports == 1 or not jumps:
        return locked
    # The scan's own phases are the better start if they only jitter, and useless if they slip.
    starts = [locked, _fit_as_given(gains.smooth_phases(scan).averaged(), tolerance)]
    free = _refit(scan, min(starts, key=lambda f: _misfit(scan, f)), tolerance, free_gains=True)
    return min(locked, free, key=lambda result: _misfit(scan, result))


def _misfit(scan: Scan, result: Fit) -> float:
    """The mean size of the held-out error that no common gain explains."""
    model = result.held_out[scan.repeats()[1]]
    error = scan.values - gains.row_gains(scan.values, model)[:, None] * model
    return float(np.sqrt(np.nansum(abs(error) ** 2, axis=1)).mean())


def _refit(scan: Scan, best: Fit, tolerance: float, free_gains: bool) -> Fit:
    """Alternate between the array's response, and each row's trust and gain."""
    _, which = scan.repeats()
    for _ in range(_ROUNDS):
        # Held-out values alone would overshoot, and fitted ones follow a bad row too closely.
        model = (best.held_out + best.fitted)[which] / 2
        better = gains.cleaned(scan, model, free_gains).averaged()
        before, best = best, _fit_as_given(better, tolerance)
        if _misfit(scan, best) > 0.995 * _misfit(scan, before):
            break
    return replace(best, gains_removed=free_gains)


def _fit_as_given(scan: Scan, tolerance: float) -> Fit:
    """Fit a scan that has no repeats, taking its gains and phases as they are."""
    complete = np.asarray(np.isfinite(scan.values).all(1))
    # Ports with different holes cost a solution each, so the search keeps to whole rows if it can.
    best = _search(scan.rows(complete) if complete.mean() > 0.5 else scan, tolerance)
    if 0.5 < complete.mean() < 1:
        regression = Regression(best.regression.basis, scan)
        best = _trim(regression, regression.solve(best.full.prior, best.full.noise), tolerance)
    basis, design, posterior = best.regression.basis, best.regression.design, best.trimmed

    fitted = design.times(posterior.weights)
    residual = scan.values - fitted
    leverage = posterior.variance(design, len(residual)) * scan.trust[:, None] / posterior.noise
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
    return Fit(
        array, scan, fitted, held_out, math.sqrt(posterior.noise / scan.power), gains_removed=False
    )


def _search(scan: Scan, tolerance: float) -> _Candidate:
    """The best fit in whichever family of functions makes the scan more likely."""
    degree, order = _resolvable_mode(scan.coelevation), _resolvable_mode(scan.azimuth)
    if not (degree and order):
        limits = min(degree, 4 * _MAX_MODE), min(order, 4 * _MAX_MODE)
        return _grow(plain_harmonics, scan, *limits, tolerance)
    degree, order = min(degree, _MAX_MODE), min(order, _MAX_MODE)
    return max(
        _grow(spherical_harmonics, scan, max(degree, order), order, tolerance),
        _grow(plain_harmonics, scan, degree, order, tolerance),
        key=lambda candidate: candidate.full.log_evidence,
    )


def _resolvable_mode(angles: Floats) -> int:
    """The highest mode that these angles can tell from its aliases."""
    steps = np.diff(np.unique(angles))
    if not len(steps):
        return 0
    steps = np.sort(steps)[: max(len(steps) - 1, 1)]  # the widest may be a sector's outside
    return max(math.ceil(math.pi / steps.mean() - 1e-6) - 1, 1)


def _grow(
    family: Callable[[int, int], Basis],
    scan: Scan,
    degree_limit: int,
    order_limit: int,
    tolerance: float,
) -> _Candidate:
    """Widen the basis until its highest modes are no longer needed."""
    degree, order = min(_FIRST_SIZE, degree_limit), min(_FIRST_SIZE, order_limit)
    regression = Regression(family(degree, order), scan)
    while True:
        best = _trim(regression, regression.learn(), tolerance)
        wider = (
            min(degree * 3 // 2, degree_limit) if best.degree >= degree - 1 else degree,
            min(order * 3 // 2, order_limit) if best.order >= order - 1 else order,
        )
        if wider == (degree, order):
            return best
        basis = family(*wider)
        if regression.coupled_share * len(basis.waves) > _MAX_COUPLED:
            return best
        (degree, order), regression = wider, Regression(basis, scan)


def _trim(regression: Regression, full: Posterior, tolerance: float) -> _Candidate:
    """Drop the highest modes, for as long as the expected error hardly grows."""
    basis = regression.basis
    allowance = 0.05 * full.noise * full.freedom.sum() + tolerance**2 * regression.energy / 2

    def within(degree: int, order: int) -> Posterior:
        kept = (basis.degrees <= degree) & (basis.column_orders <= order)
        return regression.solve(full.prior * kept, full.noise)

    degrees, orders = range(basis.degrees.max()), range(basis.orders.max())
    order = bisect.bisect(
        orders, False, key=lambda n: within(len(degrees), n).risk <= full.risk + allowance
    )
    degree = bisect.bisect(
        degrees, False, key=lambda m: within(m, order).risk <= full.risk + 2 * allowance
    )
    return _Candidate(regression, full, within(degree, order), degree, order)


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


def _model_error(array: Eadf, best: _Candidate, scan: Scan) -> float:
    """The RMS error of the fitted response over its sector, as a share of the response.

    It has three parts: the posterior's spread, the modes that were dropped, and the residual that
    neighbouring directions share. That is pattern which all modes missed; the rest is noise.
    """
    azimuth, coelevation = array.sector.spread(1000)
    variance = 0.0
    for index in np.unique(scan.polarization):
        design = Design(best.regression.basis, azimuth, coelevation, np.full(len(azimuth), index))
        dropped = abs(design.times(best.full.weights - best.trimmed.weights)) ** 2
        variance += (best.full.variance(design, len(azimuth)) + dropped).mean()
    variance /= len(array.polarizations)
    residual = scan.values - best.regression.design.times(best.full.weights)
    residual *= np.sqrt(scan.trust)[:, None]
    first, second = scan.neighbours(2)
    shared = np.nan_to_num(residual[first].conj() * residual[second]).real.mean()
    power = float(np.mean(abs(array.response(azimuth, coelevation)) ** 2))
    return min(math.sqrt((variance + max(shared, 0.0)) / max(power, 1e-300)), 1.0)
