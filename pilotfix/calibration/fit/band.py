"""How a fitted array changes across the band (docs/calibration-method.md, "Across the band")."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotfix.calibration.eadf import Band, Eadf
from pilotfix.calibration.fit.fitting import Fit, fit_as_given
from pilotfix.calibration.fit.gains import row_gains
from pilotfix.calibration.scans.scan import POLARIZATIONS, Scan, join_scans
from pilotfix.core.arrays import Complexes

_TOLERANCE = 0.05  # of the slope, which is itself a small correction
_ALIKE = 0.5  # of a scan's power: if the carrier's pattern explains less, no slope would do


def across_band(result: Fit, others: Sequence[Scan]) -> Eadf:
    """The fitted array with a Band, from its scans at other frequencies."""
    array = result.array
    log_gains, slopes = {0.0: np.zeros(array.ports, complex)}, []
    for scan in others:
        inside = array.sector.contains(scan.azimuth, scan.coelevation)
        heard = np.isin(np.array(POLARIZATIONS)[scan.polarization], array.polarizations)
        scan = scan.rows(inside & heard)
        offset_hz = (scan.carrier_hz or 0.0) - (array.carrier_hz or 0.0)
        if len(scan.values) and (parts := _split(scan, array, result.gains_removed)):
            log_gains[offset_hz], change = parts
            trust = np.full(len(change), offset_hz**2)
            slopes.append(replace(scan, values=change / offset_hz, trust=trust, carrier_hz=None))
    if not slopes:
        return array
    offsets_hz = np.array(sorted(log_gains))
    reach_hz = abs(offsets_hz).max()
    joined = join_scans(slopes)
    joined = replace(joined, values=joined.values * reach_hz, trust=joined.trust / reach_hz**2)
    slope = np.zeros_like(array.coefficients)
    if joined.power > 1e-12 * result.scan.power and joined.polarizations == array.polarizations:
        slope = fit_as_given(joined.averaged(), _TOLERANCE).array.coefficients / reach_hz
    logs = np.array([log_gains[offset_hz] for offset_hz in offsets_hz]).T
    phases = np.unwrap(logs.imag)
    logs = logs.real + 1j * (phases - phases[:, offsets_hz == 0])
    return replace(array, band=Band(offsets_hz, logs, _resized(slope, array.coefficients.shape)))


def _split(scan: Scan, array: Eadf, unlocked: bool) -> tuple[Complexes, Complexes] | None:
    """Each port's log gain against the carrier's, and the change (rows, ports) that remains.

    What all ports and rows share is the source's and the range's, and is left out.
    """
    columns = np.searchsorted(
        [POLARIZATIONS.index(p) for p in array.polarizations], scan.polarization
    )
    model = array.response(scan.azimuth, scan.coelevation)[np.arange(len(columns)), :, columns]
    values, gains = scan.values, np.ones(array.ports, complex)
    if unlocked:  # products between ports have no row's phase in them
        products = np.nan_to_num(values) * model.conj()
        gains = np.linalg.eigh(products.T @ products.conj())[1][:, -1]
        gains = np.exp(1j * np.angle(gains))
    for _ in range(3 if unlocked else 1):
        if unlocked:
            common = row_gains(scan.values, model * gains)
            values = scan.values / np.where(abs(common) > 0, common, np.nan)[:, None]
        gains = row_gains(values.T, model.T)
    if not (abs(gains) > 0).all():
        return None
    change = values / gains - model
    if not np.nanmean(abs(change) ** 2) < (1 / _ALIKE - 1) * np.mean(abs(model) ** 2):
        return None
    logs = np.log(gains * np.exp(-1j * np.angle(gains.sum())))
    return logs - logs.mean(), change


def _resized(coefficients: Complexes, shape: tuple[int, ...]) -> Complexes:
    """With zeros for the modes that it lacks, and without those that the array does not have."""
    for axis in (2, 3):
        spare = (shape[axis] - coefficients.shape[axis]) // 2
        widths = [(max(spare, 0) * (each == axis),) * 2 for each in range(4)]
        kept = np.arange(shape[axis]) + max(-spare, 0)
        coefficients = np.pad(coefficients, widths).take(kept, axis)
    return coefficients
