"""The figures and findings by which to judge an array model."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.calibration.directions import angle_between, direction_bound, find_directions
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit.checking import Check, dead_ports
from pilotfix.calibration.fit.fitting import Fit
from pilotfix.calibration.fit.verdict import BOUND_SNR_DB, Figures, Verdict
from pilotfix.core.arrays import Floats

AMBIGUOUS_MATCH = 0.98  # noise or echoes 17 dB down can then tip the choice
_APART = math.radians(10)


@dataclass(frozen=True, eq=False)
class Survey:
    """What the array can do in directions spread over its sector. Radians, shape (directions,)."""

    azimuth: Floats
    coelevation: Floats
    azimuth_bound: Floats  # Cramér-Rao, at BOUND_SNR_DB; NaN if the sector fixes the angle
    coelevation_bound: Floats
    rival_match: Floats  # how well the best direction over 10° away fits, from 0 to 1
    rival_azimuth: Floats
    rival_coelevation: Floats


def survey(array: Eadf, directions: int = 400) -> Survey:
    azimuth, coelevation = array.sector.spread(directions)
    strongest = np.linalg.svd(array.response(azimuth, coelevation), full_matrices=False)[0][..., 0]
    peaks = find_directions(array, strongest)
    found = peaks.azimuth, peaks.coelevation
    apart = angle_between(found, (azimuth[:, None], coelevation[:, None])) > _APART
    rival = np.arange(directions), (peaks.match * apart).argmax(1)
    return Survey(
        azimuth,
        coelevation,
        *direction_bound(array, azimuth, coelevation, BOUND_SNR_DB),
        (peaks.match * apart)[rival],
        peaks.azimuth[rival],
        peaks.coelevation[rival],
    )


def judge_array(array: Eadf, surveyed: Survey) -> Verdict:
    return Verdict(_array_figures(array, surveyed), _survey_findings(array, surveyed))


def judge_fit(result: Fit, surveyed: Survey) -> Verdict:
    figures = _fit_figures(result) | _array_figures(result.array, surveyed)
    return Verdict(figures, _fit_findings(result) + _survey_findings(result.array, surveyed))


def judge_check(checked: Check, array: Eadf, surveyed: Survey) -> Verdict:
    figures = _check_figures(checked) | _array_figures(array, surveyed)
    return Verdict(figures, checked.findings + _survey_findings(array, surveyed))


def _array_figures(array: Eadf, surveyed: Survey) -> Figures:
    sector = array.sector
    start = math.degrees(sector.azimuth_start)
    low = high = None
    if array.band and array.carrier_hz:
        low, high = (array.carrier_hz + array.band.offsets_hz[[0, -1]]).tolist()
    return {
        "ports": array.ports,
        "polarizations": list(array.polarizations),
        "carrier_hz": array.carrier_hz,
        "band_from_hz": low,
        "band_to_hz": high,
        "azimuth_modes": array.coefficients.shape[3],
        "coelevation_modes": array.coefficients.shape[2],
        "azimuth_from_deg": round(start, 6),
        "azimuth_to_deg": round(start + math.degrees(sector.azimuth_span), 6),
        "coelevation_from_deg": round(math.degrees(sector.coelevation_min), 6),
        "coelevation_to_deg": round(math.degrees(sector.coelevation_max), 6),
        "model_error": array.model_error,
        "azimuth_bound_deg": _percentile_deg(surveyed.azimuth_bound, 50),
        "coelevation_bound_deg": _percentile_deg(surveyed.coelevation_bound, 50),
        "ambiguous_share": float(np.mean(surveyed.rival_match > AMBIGUOUS_MATCH)),
    }


def _check_figures(checked: Check) -> Figures:
    return {
        "azimuth_median_deg": _percentile_deg(checked.azimuth_error, 50),
        "azimuth_p90_deg": _percentile_deg(checked.azimuth_error, 90),
        "azimuth_max_deg": _percentile_deg(checked.azimuth_error, 100),
        "coelevation_median_deg": _percentile_deg(checked.coelevation_error, 50),
        "coelevation_p90_deg": _percentile_deg(checked.coelevation_error, 90),
        "given_coelevation_median_deg": _percentile_deg(checked.ring_error, 50),
        "given_coelevation_p90_deg": _percentile_deg(checked.ring_error, 90),
        "rows_tested": len(checked.scan.values),
        "rows_skipped": checked.skipped,
        "held_out_residual": checked.residual,
    }


def _fit_figures(result: Fit) -> Figures:
    return {
        "rows": len(result.scan.values),
        "noise_floor": result.noise,
        "held_out_residual": math.sqrt(np.nanmean(_held_out_power(result)) / result.scan.power),
        "gains_removed": result.gains_removed,
    }


def _fit_findings(result: Fit) -> list[str]:
    """What the user should know about the scan, in whole sentences."""
    scan, findings = result.scan, []
    if result.gains_removed:
        findings.append(
            "A gain or phase common to all ports jumps between angles, as from a source that is "
            "not locked to the receiver. It was removed; bearings do not depend on it."
        )
    if doubted := int((scan.trust < 0.2).sum()):
        findings.append(
            f"{doubted} of {len(scan.trust)} rows are faded or disturbed, and count less."
        )
    if missing := int(np.isnan(scan.values).sum()):
        findings.append(f"{missing} of {scan.values.size} values are missing.")
    dead = dead_ports(scan.values)
    findings += [f"Port {port} is dead: check its cable and gain." for port in dead]
    misfit = np.nan_to_num(_held_out_power(result)).mean(0)
    usual = max(float(np.percentile(misfit, 25)), 1e-4 * scan.power)
    for port in np.flatnonzero(misfit > 30 * usual):
        findings.append(
            f"Port {port} fits {10 * math.log10(misfit[port] / usual):.0f} dB worse than the "
            "others: look for a loose cable, or one that was swapped during the scan."
        )
    unit = np.nan_to_num(scan.values)
    unit /= np.maximum(np.linalg.norm(unit, axis=0), 1e-300)
    for first, second in np.argwhere(np.triu(abs(unit.conj().T @ unit), 1) > 0.999)[:5]:
        findings.append(f"Ports {first} and {second} have the same pattern: is one recorded twice?")
    if result.array.model_error > 0.1:
        findings.append(
            "The model is poor. Scan in finer steps, with a stronger source, or with the array "
            "nearer to the turntable's axis."
        )
    return findings


def _survey_findings(array: Eadf, surveyed: Survey) -> list[str]:
    if array.ports <= len(array.polarizations):
        return ["There are too few ports to tell any direction."]
    if (_percentile_deg(surveyed.coelevation_bound, 50) or 0) > 20:
        horizon = array.cut(float(array.sector.nearest(np.zeros(()), np.array(math.pi / 2))[1]))
        bound = direction_bound(horizon, *horizon.sector.spread(200), BOUND_SNR_DB)[0]
        if (given := _percentile_deg(bound, 50)) is not None:
            return [
                "Like a line array, this can hardly tell co-elevation from azimuth. Given the "
                f"co-elevation, the bound on azimuth is {given:.2f}°."
            ]
    ambiguous = np.flatnonzero(surveyed.rival_match > AMBIGUOUS_MATCH)
    if not len(ambiguous):
        return []
    off_plane = abs(surveyed.coelevation[ambiguous] - math.radians(105))
    example = ambiguous[off_plane.argmin()]
    own, rival = (
        f"azimuth {math.degrees(phi[example]):.0f}° at "
        f"co-elevation {math.degrees(theta[example]):.0f}°"
        for phi, theta in (
            (surveyed.azimuth, surveyed.coelevation),
            (surveyed.rival_azimuth, surveyed.rival_coelevation),
        )
    )
    share = len(ambiguous) / len(surveyed.azimuth)
    return [f"{share:.1%} of directions are ambiguous: {own} looks like {rival}."]


def _held_out_power(result: Fit) -> Floats:
    return np.asarray(abs(result.scan.values - result.held_out) ** 2 * result.scan.trust[:, None])


def _percentile_deg(angles: Floats, percent: float) -> float | None:
    sizes = abs(angles[np.isfinite(angles)])
    return math.degrees(np.percentile(sizes, percent)) if len(sizes) else None
