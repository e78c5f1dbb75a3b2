"""The report on an array file: its patterns, its errors and what it can resolve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.views.page import COLOURS, Page, chart

_MAX_PORTS_DRAWN = 32
_MAX_PORTS_IN_LEGEND = 8
_RANGE_DB = 45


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
    page.table("Findings", ("",), [[text] for text in findings or ["None."]], wide=False)
    for cut in cuts:
        note = "Lines are the model, and dots the scan." if len(cut.scan) else ""
        page.plot(_gain_chart(cut), f"Gain, {cut.title}", note)
        page.plot(_phase_chart(cut), f"Phase against port 0, {cut.title}", note)
    for each in maps:
        if np.isfinite(each.values).any():
            page.plot(_direction_chart(each), each.title, each.note)
    page.plot(_mode_chart(mode_power), "Power by mode", "The modes that the array file keeps.")
    page.save(path)


def _decibels(power: ArrayLike) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-12)))


def _gain_chart(cut: Cut) -> Any:
    model, scan = _decibels(abs(cut.model) ** 2), _decibels(abs(cut.scan) ** 2)
    figure = chart(cut.angle_label, "Gain (dB)", y_range=(model.max() - _RANGE_DB, model.max() + 3))
    return _draw_ports(figure, cut, model, scan)


def _phase_chart(cut: Cut) -> Any:
    model, scan = (np.angle(v * v[:, :1].conj(), deg=True) for v in (cut.model, cut.scan))
    model[1:][abs(np.diff(model, axis=0)) > 180] = np.nan  # no line across a wrap
    return _draw_ports(chart(cut.angle_label, "Phase (°)", y_range=(-185, 185)), cut, model, scan)


def _draw_ports(figure: Any, cut: Cut, model: Floats, scan: Floats) -> Any:
    from bokeh.models import HoverTool

    ports, lines = min(model.shape[1], _MAX_PORTS_DRAWN), []
    for port in range(ports):
        style = {"color": COLOURS[port % len(COLOURS)], "name": f"port {port}"}
        if ports <= _MAX_PORTS_IN_LEGEND:
            style["legend_label"] = str(port)
        lines.append(figure.line(_short(cut.model_deg), _short(model[:, port]), **style))
        figure.scatter(_short(cut.scan_deg), _short(scan[:, port]), size=3, **style)
    figure.add_tools(HoverTool(renderers=lines, tooltips="$name", visible=False))
    if figure.legend:
        figure.legend.click_policy = "hide"
        figure.add_layout(figure.legend[0], "right")
    return figure


def _direction_chart(each: ByDirection) -> Any:
    from bokeh.transform import linear_cmap

    known = np.isfinite(each.values)
    azimuth, coelevation, values = (
        _short(column[known]) for column in (each.azimuth_deg, each.coelevation_deg, each.values)
    )
    for along, across, label in (
        (azimuth, coelevation, "Azimuth (°)"),
        (coelevation, azimuth, "Co-elevation (°)"),
    ):
        if np.ptp(across) < 1e-3:
            figure = chart(label, each.label)
            figure.scatter(along, values, size=4, color=COLOURS[0])
            return figure
    figure = chart(
        "Azimuth (°)",
        "Co-elevation (°)",
        y_range=(float(coelevation.max()) + 5, float(coelevation.min()) - 5),
        tooltips=[(each.label, "@value")],
    )
    low, high = np.percentile(values, [2, 98]).tolist()
    dots = figure.scatter(
        "azimuth",
        "coelevation",
        source={"azimuth": azimuth, "coelevation": coelevation, "value": values},
        color=linear_cmap("value", "Viridis256", low, max(high, low + 1e-3)),
        size=9 if len(values) < 1000 else 6,
    )
    figure.add_layout(dots.construct_color_bar(title=each.label, width=10), "right")
    return figure


def _mode_chart(mode_power: Mapping[str, Floats]) -> Any:
    figure = chart("Mode", "Share of the power (dB)")
    for (name, power), colour in zip(mode_power.items(), COLOURS, strict=False):
        modes = np.arange(len(power)) - len(power) // 2
        for draw in (figure.line, figure.scatter):
            draw(modes, _decibels(power), color=colour, legend_label=name)
    return figure


def _short(values: Floats) -> Any:
    return values.astype(np.float32)
