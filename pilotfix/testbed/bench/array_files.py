"""Making array files and judging them: the work behind `calibrate fit`, `model` and `check`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit import quality
from pilotfix.calibration.fit.checking import check, model_rows
from pilotfix.calibration.fit.fitting import TOLERANCE, fit
from pilotfix.calibration.fit.gains import row_gains
from pilotfix.calibration.fit.verdict import BOUND_SNR_DB, Verdict
from pilotfix.calibration.scans.scan import POLARIZATIONS, Scan, join_scans
from pilotfix.calibration.scans.scan_file import read_scan
from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import claim_outputs
from pilotfix.files.workbooks import split_sheet
from pilotfix.views.report.array_report import ByDirection, Cut, write_array_report

_MAX_DOTS = 4000


def fit_array(
    scans: Sequence[Path],
    out: Path,
    frequency_hz: float | None = None,
    tolerance: float = TOLERANCE,
    force: bool = False,
) -> Verdict:
    """Fit scans. Writes the array file, and its report beside it."""
    scan = join_scans([read_scan(path, frequency_hz) for path in scans])
    claim_new_files([out, report_path(out)], scans, force)
    result = fit(scan, tolerance)
    save_array(result.array, out)
    surveyed = quality.survey(result.array)
    verdict = quality.judge_fit(result, surveyed)
    misfit = np.nanmean(abs(result.scan.values - result.held_out) ** 2, axis=1) / result.scan.power
    residual = _by_row(
        result.scan,
        "Held-out residual",
        "Each row against a fit without it, in dB. Noise shows no pattern.",
        "Residual (dB)",
        10 * np.log10(misfit + 1e-12),
    )
    subject = f"{out.name}, fitted to {scan.place}"
    _report(report_path(out), subject, verdict, result.array, surveyed, result.scan, [residual])
    return verdict


def save_model(array: Eadf, out: Path, force: bool = False) -> Verdict:
    """Write an array file that no scan stands behind, and its report beside it."""
    claim_new_files([out, report_path(out)], [], force)
    save_array(array, out)
    surveyed = quality.survey(array)
    verdict = quality.judge_array(array, surveyed)
    _report(report_path(out), f"{out.name}, from geometry alone", verdict, array, surveyed)
    return verdict


def check_array(
    array_file: Path, scan_file: Path, report: Path | None = None, force: bool = False
) -> Verdict:
    """Test an array file on a scan that it was not fitted to."""
    array = load_array(array_file)
    scan = read_scan(scan_file, array.carrier_hz)
    claim_new_files([report] if report else [], [array_file, scan_file], force)
    checked, surveyed = check(array, scan), quality.survey(array)
    verdict = quality.judge_check(checked, array, surveyed)
    if report:
        errors = [
            _by_row(
                checked.scan,
                f"{name} error",
                "Found minus true, in degrees.",
                "Error (°)",
                np.degrees(e),
            )
            for name, e in (
                ("Azimuth", checked.azimuth_error),
                ("Co-elevation", checked.coelevation_error),
            )
        ]
        gains = row_gains(checked.scan.values, model_rows(array, checked.scan))
        aligned = replace(checked.scan, values=checked.scan.values / (gains[:, None] + 1e-30))
        subject = f"{array_file.name}, checked on {scan_file.name}"
        _report(report, subject, verdict, array, surveyed, aligned, errors)
    return verdict


def report_path(array_file: Path) -> Path:
    return array_file.parent / f"{array_file.name.removesuffix('.npz')}.html"


def claim_new_files(outputs: Sequence[Path], inputs: Sequence[Path], force: bool) -> None:
    """As `claim_outputs`, but no force lets an output replace an input."""
    for output in outputs:
        if any(output.resolve() == split_sheet(path)[0].resolve() for path in inputs):
            raise PilotfixError(output, "this is an input.", "Name a new file.")
    claim_outputs(outputs, force)


def _by_row(scan: Scan, title: str, note: str, label: str, values: Floats) -> ByDirection:
    rows = np.random.default_rng(0).permutation(len(values))[:_MAX_DOTS]
    azimuth, coelevation = np.degrees([scan.azimuth[rows], scan.coelevation[rows]])
    return ByDirection(title, note, label, azimuth, coelevation, values[rows])


def _report(
    path: Path,
    subject: str,
    verdict: Verdict,
    array: Eadf,
    surveyed: quality.Survey,
    scan: Scan | None = None,
    errors: Sequence[ByDirection] = (),
) -> None:
    azimuth, coelevation = np.degrees(array.sector.nearest(surveyed.azimuth, surveyed.coelevation))
    bound = f"The Cramér-Rao bound in degrees, at {BOUND_SNR_DB:.0f} dB SNR per port and pilot."
    rival = "How well the best direction over 10° away fits. Near 1 the two cannot be told apart."
    maps = [
        ByDirection(title, note, label, azimuth, coelevation, values)
        for title, note, label, values in (
            ("Azimuth bound", bound, "Bound (°)", np.degrees(surveyed.azimuth_bound)),
            ("Co-elevation bound", bound, "Bound (°)", np.degrees(surveyed.coelevation_bound)),
        )
    ]
    edges = 0.5, 0.8, 0.9, quality.AMBIGUOUS_MATCH
    maps.append(
        ByDirection("Ambiguity", rival, "Match", azimuth, coelevation, surveyed.rival_match, edges)
    )
    power = (abs(array.coefficients) ** 2).sum((0, 1))
    modes = {"azimuth": power.sum(0) / power.sum(), "co-elevation": power.sum(1) / power.sum()}
    cuts = [_cut(array, scan, name) for name in array.polarizations]
    write_array_report(
        path, subject, verdict.summary(), verdict.findings, cuts, [*errors, *maps], modes
    )


def _cut(array: Eadf, scan: Scan | None, polarization: str) -> Cut:
    """The ring nearest to the horizon, or the upright cut if there is only one azimuth."""
    sector = array.sector
    if scan is None:
        scan = Scan.from_degrees([], [], [], np.zeros((0, array.ports), complex))
    scan = scan.rows(scan.polarization == POLARIZATIONS.index(polarization))
    if sector.azimuth_span == 0:
        swept = np.linspace(sector.coelevation_min, sector.coelevation_max, 361)
        model, scanned = array.response(sector.azimuth_start, swept), scan.coelevation
        title, label = polarization, "Co-elevation (°)"
    else:
        horizon = np.clip(np.pi / 2, sector.coelevation_min, sector.coelevation_max)
        level = min(scan.coelevation, key=lambda theta: abs(theta - horizon), default=horizon)
        scan = scan.rows(abs(scan.coelevation - level) < 0.01)
        swept = sector.azimuth_start + np.linspace(0, sector.azimuth_span, 361)
        model = array.response(swept, level)
        scanned = sector.azimuth_start + (scan.azimuth - sector.azimuth_start + 1e-9) % (2 * np.pi)
        title, label = f"{polarization} at co-elevation {np.degrees(level):.0f}°", "Azimuth (°)"
    column = model[..., array.polarizations.index(polarization)]
    return Cut(title, label, np.degrees(swept), column, np.degrees(scanned), scan.values)
