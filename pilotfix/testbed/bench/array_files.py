"""Making array files and judging them: the work behind `calibrate fit`, `model` and `check`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit import quality
from pilotfix.calibration.fit.band import across_band
from pilotfix.calibration.fit.checking import check, model_rows
from pilotfix.calibration.fit.fitting import TOLERANCE, fit
from pilotfix.calibration.fit.gains import row_gains
from pilotfix.calibration.fit.verdict import Verdict
from pilotfix.calibration.scans.scan_file import read_scan
from pilotfix.calibration.scans.sweeps import read_sweep
from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import claim_outputs, staged
from pilotfix.files.workbooks import split_sheet
from pilotfix.views.report.array_report import ByRow, write_array_report


def fit_array(
    scans: Sequence[Path],
    out: Path,
    frequency_hz: float | None = None,
    tolerance: float = TOLERANCE,
    force: bool = False,
) -> Verdict:
    """Fit scans. Writes the array file, and its report beside it."""
    scan, others = read_sweep(scans, frequency_hz)
    claim_new_files([out, report_path(out)], scans, force)
    result = fit(scan, tolerance)
    result = replace(result, array=across_band(result, others))
    surveyed = quality.survey(result.array)
    verdict = quality.judge_fit(result, surveyed)
    misfit = np.nanmean(abs(result.scan.values - result.held_out) ** 2, axis=1) / result.scan.power
    residual = ByRow(
        "Held-out residual",
        "Each row against a fit without it, in dB. Noise shows no pattern.",
        "residual (dB)",
        10 * np.log10(misfit + 1e-12),
    )
    subject = f"{out.name}, fitted to {scan.place}"
    with staged(out.parent, [out.name, report_path(out).name], force) as stage:
        save_array(result.array, stage / out.name)
        report = report_path(stage / out.name)
        write_array_report(
            report, subject, verdict, result.array, surveyed, result.scan, [residual]
        )
    return verdict


def save_model(array: Eadf, out: Path, force: bool = False) -> Verdict:
    """Write an array file that no scan stands behind, and its report beside it."""
    claim_new_files([out, report_path(out)], [], force)
    surveyed = quality.survey(array)
    verdict = quality.judge_array(array, surveyed)
    subject = f"{out.name}, from geometry alone"
    with staged(out.parent, [out.name, report_path(out).name], force) as stage:
        save_array(array, stage / out.name)
        write_array_report(report_path(stage / out.name), subject, verdict, array, surveyed)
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
            ByRow(f"{name} error", "Found minus true, in degrees.", "error (°)", np.degrees(e))
            for name, e in (
                ("Azimuth", checked.azimuth_error),
                ("Co-elevation", checked.coelevation_error),
            )
        ]
        gains = row_gains(checked.scan.values, model_rows(array, checked.scan))
        aligned = replace(checked.scan, values=checked.scan.values / (gains[:, None] + 1e-30))
        subject = f"{array_file.name}, checked on {scan_file.name}"
        write_array_report(report, subject, verdict, array, surveyed, aligned, errors)
    return verdict


def report_path(array_file: Path) -> Path:
    return array_file.parent / f"{array_file.name.removesuffix('.npz')}.html"


def claim_new_files(outputs: Sequence[Path], inputs: Sequence[Path], force: bool) -> None:
    """As `claim_outputs`, but no force lets an output replace an input."""
    for output in outputs:
        if any(output.resolve() == split_sheet(path)[0].resolve() for path in inputs):
            raise PilotfixError(output, "this is an input.", "Name a new file.")
    claim_outputs(outputs, force)
