"""Making array files and judging them: the work behind `calibrate fit`, `model` and `check`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pilotfix.calibration import quality
from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.calibration.checking import check
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fitting import TOLERANCE, fit
from pilotfix.calibration.scan import join_scans
from pilotfix.calibration.scan_file import read_scan
from pilotfix.core.output import claim_outputs


@dataclass(frozen=True)
class Verdict:
    """How good an array file is."""

    figures: quality.Figures
    findings: list[str]

    def summary(self) -> list[tuple[str, str]]:
        """The figures in words, as labels and their texts."""
        f = self.figures
        bounds = [
            f"{f[f'{key}_bound_deg']:.2g}° in {name}"
            for key, name in _ANGLES
            if f[f"{key}_bound_deg"] is not None
        ]
        lines = [
            ("Array", f"{f['ports']} ports, polarisation {' and '.join(f['polarizations'])}"),
            ("Sector", ", ".join(_range(f, key, name) for key, name in _ANGLES)),
            ("Modes", f"{f['azimuth_modes']} in azimuth, {f['coelevation_modes']} in co-elevation"),
            ("Bound", f"{', '.join(bounds)} (median, at {quality.BOUND_SNR_DB:.0f} dB SNR)"),
        ]
        lines += [(label, _share(f[key])) for key, label in _SHARES if key in f]
        for key, name in _ANGLES:
            if f.get(f"{key}_median_deg") is not None:
                errors = (
                    f"median {f[f'{key}_median_deg']:.2f}°, 90% under {f[f'{key}_p90_deg']:.2f}°"
                )
                lines.append((f"{name.capitalize()} error", errors))
        if "rows_tested" in f:
            lines.append(("Rows", f"{f['rows_tested']} tested, {f['rows_skipped']} unusable"))
        return lines


_ANGLES = (("azimuth", "azimuth"), ("coelevation", "co-elevation"))
_SHARES = (
    ("noise_floor", "Noise floor"),
    ("held_out_residual", "Held-out residual"),
    ("model_error", "Model error"),
)


def fit_array(
    scans: Sequence[Path],
    out: Path,
    frequency_hz: float | None = None,
    tolerance: float = TOLERANCE,
    force: bool = False,
) -> Verdict:
    """Fit scans, and write the array file."""
    scan = join_scans([read_scan(path, frequency_hz) for path in scans])
    claim_outputs([out], force)
    result = fit(scan, tolerance)
    save_array(result.array, out)
    return _judge(result.array, quality.fit_figures(result), quality.fit_findings(result))


def check_array(array_file: Path, scan_file: Path) -> Verdict:
    """Test an array file on a scan that it was not fitted to."""
    array = load_array(array_file)
    checked = check(array, read_scan(scan_file, array.carrier_hz))
    return _judge(array, quality.check_figures(checked, array), checked.findings)


def _judge(array: Eadf, figures: quality.Figures, findings: list[str]) -> Verdict:
    surveyed = quality.survey(array)
    return Verdict(
        figures | quality.array_figures(array, surveyed),
        findings + quality.survey_findings(surveyed),
    )


def _range(figures: quality.Figures, key: str, name: str) -> str:
    start, stop = figures[f"{key}_from_deg"], figures[f"{key}_to_deg"]
    return f"{name} {start:.4g}°" + (f" to {stop:.4g}°" if stop != start else "")


def _share(share: float) -> str:
    return f"{100 * share:.2g}% ({20 * math.log10(max(share, 1e-9)):.0f} dB)"
