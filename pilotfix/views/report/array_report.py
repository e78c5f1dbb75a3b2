"""The report on an array file: its patterns, its errors and what it can resolve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.views.assets import colour
from pilotfix.views.page import Page

_MAX_PORTS_DRAWN = 32
_RANGE_DB = 45
_BANDS = ("#3b5fd9", "#26b8cf", "#7fbf3a", "#f09a1f", "#d6338a")  # from low to high

Chart = dict[str, Any]  # as static/page.js draws it


@dataclass(frozen=True)
class Cut:
    """The patterns along one angle, for one polarisation. Values have shape (angles, ports)."""

    title: str
    angle_label: str
    model_deg: Floats
    model: Complexes
    scan_deg: Floats
    scan: Complexes


@dataclass(frozen=True)
class ByDirection:
    """One figure in many directions. Each array has shape (directions,)."""

    title: str
    note: str
    label: str
    azimuth_deg: Floats
    coelevation_deg: Floats
    values: Floats
    edges: Sequence[float] = ()  # the four values between a map's colours; by default even


def write_array_report(
    path: Path,
    subject: str,
    summary: Sequence[tuple[str, str]],
    findings: Sequence[str],
    cuts: Sequence[Cut],
    maps: Sequence[ByDirection],
    mode_power: Mapping[str, Floats],
) -> None:
    """`mode_power` gives, for each angle, the share of the power in each of its modes."""
    page = Page("Array calibration", subject)
    page.table("Figures", ("Figure", "Value"), summary, wide=False)
    page.table("Findings", (), [[text] for text in findings or ["None."]], wide=False)
    for cut in cuts:
        note = "Lines are the model, and dots the scan." if len(cut.scan) else ""
        page.drawing("lines", _gain_chart(cut), f"Gain, {cut.title}", note)
        page.drawing("lines", _phase_chart(cut), f"Phase against port 0, {cut.title}", note)
    for each in maps:
        if np.isfinite(each.values).any():
            page.drawing("lines", _direction_chart(each), each.title, each.note)
    page.drawing("lines", _mode_chart(mode_power), "Power by mode", "Of the modes that are kept.")
    page.save(path)


def _line(name: str, colour: str, x: ArrayLike, y: ArrayLike, style: str = "line") -> Chart:
    return {
        "name": name,
        "colour": colour,
        "style": style,
        "x": np.asarray(x).round(3),
        "y": np.asarray(y).round(3),
    }


def _chart(x_label: str, y_label: str, lines: Sequence[Chart], *y_range: float) -> Chart:
    return {"x_label": x_label, "y_label": y_label, "lines": lines, "y_range": y_range or None}


def _decibels(power: ArrayLike) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-12)))


def _gain_chart(cut: Cut) -> Chart:
    model, scan = _decibels(abs(cut.model) ** 2), _decibels(abs(cut.scan) ** 2)
    lowest = max(model.min() - 3, model.max() - _RANGE_DB)
    return _chart(cut.angle_label, "Gain (dB)", _ports(cut, model, scan), lowest, model.max() + 3)


def _phase_chart(cut: Cut) -> Chart:
    model, scan = (np.angle(v * v[:, :1].conj(), deg=True) for v in (cut.model, cut.scan))
    model[1:][abs(np.diff(model, axis=0)) > 180] = np.nan  # no line across a wrap
    return _chart(cut.angle_label, "Phase (°)", _ports(cut, model, scan), -185, 185)


def _ports(cut: Cut, model: Floats, scan: Floats) -> list[Chart]:
    return [
        _line(f"port {port}", colour(port), angles, values[:, port], style)
        for port in range(min(model.shape[1], _MAX_PORTS_DRAWN))
        for angles, values, style in ((cut.model_deg, model, "line"), (cut.scan_deg, scan, "dots"))
    ]


def _direction_chart(each: ByDirection) -> Chart:
    """The values along a cut, or else a map with a colour for each band of values."""
    known = np.isfinite(each.values)
    azimuth, coelevation = each.azimuth_deg[known], each.coelevation_deg[known]
    values = each.values[known]
    for along, across, label in (
        (azimuth, coelevation, "Azimuth (°)"),
        (coelevation, azimuth, "Co-elevation (°)"),
    ):
        if np.ptp(across) < 1e-3:
            return _chart(label, each.label, [_line(each.title, colour(0), along, values, "dots")])
    bottom, top = np.percentile(values, [2, 98])
    inner = each.edges or np.linspace(bottom, top, len(_BANDS) + 1)[1:-1].tolist()
    bands, edges = np.digitize(values, inner), [values.min(), *inner, values.max()]
    lines = [
        _line(f"{band + 1}: {low:.3g} to {high:.3g}", shade, azimuth[at], coelevation[at], "dots")
        for band, (shade, low, high) in enumerate(zip(_BANDS, edges, edges[1:], strict=False))
        if (at := bands == band).any()
    ]
    return _chart(
        "Azimuth (°)", "Co-elevation (°)", lines, coelevation.max() + 5, coelevation.min() - 5
    )


def _mode_chart(mode_power: Mapping[str, Floats]) -> Chart:
    lines = [
        _line(
            name, colour(number), np.arange(len(power)) - len(power) // 2, _decibels(power), style
        )
        for number, (name, power) in enumerate(mode_power.items())
        for style in ("line", "dots")
    ]
    return _chart("Mode", "Share of the power (dB)", lines)
