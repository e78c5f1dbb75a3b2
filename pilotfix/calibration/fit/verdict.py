"""The figures and findings on an array file, and how they read in words."""

import math
from dataclasses import dataclass
from typing import Any

BOUND_SNR_DB = 20.0

Figures = dict[str, Any]  # as `--json` prints them; docs/calibration-files.md lists the keys

_ANGLES = (("azimuth", "azimuth"), ("coelevation", "co-elevation"))
_ERRORS = (
    ("azimuth", "Azimuth error"),
    ("given_coelevation", "Given co-elevation"),
    ("coelevation", "Co-elevation error"),
)
_SHARES = (
    ("noise_floor", "Noise floor"),
    ("held_out_residual", "Held-out residual"),
    ("model_error", "Model error"),
)


@dataclass(frozen=True)
class Verdict:
    """How good an array file is."""

    figures: Figures
    findings: list[str]

    def summary(self) -> list[tuple[str, str]]:
        """The figures in words, as labels and their texts."""
        f = self.figures
        bounds = [
            f"{f[f'{key}_bound_deg']:.2f}° in {name}"
            for key, name in _ANGLES
            if f[f"{key}_bound_deg"] is not None
        ]
        ports = f"{f['ports']} port{'s' * (f['ports'] > 1)}"
        lines = [
            ("Array", f"{ports}, polarisation {' and '.join(f['polarizations'])}"),
            ("Sector", ", ".join(_range(f, key, name) for key, name in _ANGLES)),
            ("Modes", f"{f['azimuth_modes']} in azimuth, {f['coelevation_modes']} in co-elevation"),
            ("Bound", f"{', '.join(bounds)} (median, at {BOUND_SNR_DB:.0f} dB SNR)"),
        ]
        if f["band_from_hz"]:
            band = f"{f['band_from_hz'] / 1e6:g} to {f['band_to_hz'] / 1e6:g} MHz"
            lines.append(("Band", band))
        lines += [(label, _share(f[key])) for key, label in _SHARES if key in f]
        for key, label in _ERRORS:
            if f.get(f"{key}_median_deg") is not None:
                errors = (
                    f"median {f[f'{key}_median_deg']:.3f}°, 90% under {f[f'{key}_p90_deg']:.3f}°"
                )
                lines.append((label, errors))
        if "rows_tested" in f:
            lines.append(("Rows", f"{f['rows_tested']} tested, {f['rows_skipped']} unusable"))
        return lines


def _range(figures: Figures, key: str, name: str) -> str:
    start, stop = figures[f"{key}_from_deg"], figures[f"{key}_to_deg"]
    return f"{name} {start:.4g}°" + (f" to {stop:.4g}°" if stop != start else "")


def _share(share: float) -> str:
    return f"{100 * share:.2g}% ({20 * math.log10(max(share, 1e-9)):.0f} dB)"
