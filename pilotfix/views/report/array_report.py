"""The report on an array file: its patterns, its errors and what it can resolve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pilotfix.calibration.directions import direction_bound
from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.calibration.fit.quality import Survey
from pilotfix.calibration.fit.verdict import BOUND_SNR_DB, Verdict
from pilotfix.calibration.scans.scan import POLARIZATIONS, Scan
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import spherical_basis
from pilotfix.views.assets import colour
from pilotfix.views.charts import Chart, Curve, Heat, curve, heat_chart, polar_chart, xy_chart
from pilotfix.views.page import Page

_MAX_PORTS_DRAWN = 32
_MAX_DOTS = 4000
_RANGE_DB = 30
_CELL = math.radians(5)
_AZIMUTH, _COELEVATION = "azimuth (°)", "co-elevation (°)"
_CYCLE = ("#3b2a55", "#3b6fd9", "#e8ecf2", "#e0733a", "#3b2a55")  # for a phase


@dataclass(frozen=True)
class ByRow:
    """A figure for each row of the scan, of shape (rows,)."""

    title: str
    note: str
    label: str
    values: Floats


@dataclass(frozen=True)
class Cut:
    """The patterns along one angle, for one polarisation. Values have shape (angles, ports)."""

    title: str
    angle_label: str
    model_deg: Floats
    model: Complexes  # NaN outside the sector
    scan_deg: Floats
    scan: Complexes


def write_array_report(
    path: Path,
    subject: str,
    verdict: Verdict,
    array: Eadf,
    surveyed: Survey,
    scan: Scan | None = None,
    errors: Sequence[ByRow] = (),
) -> None:
    page, sector = Page("Array calibration", subject), array.sector
    scan = scan or Scan.from_degrees([], [], [], np.zeros((0, array.ports), complex))
    page.table("Figures", ("Figure", "Value"), verdict.summary(), wide=False)
    page.table("Findings", (), [[text] for text in verdict.findings or ["None."]], wide=False)
    for each in errors:
        chart = _by_direction(sector, scan.azimuth, scan.coelevation, each.values, each.label)
        page.draw(chart, each.title, each.note)

    page.section("Cuts")
    cuts = [_cuts(array, scan, name) for name in array.polarizations]
    for cut in (cut for both in cuts for cut in both):
        note = "Lines are the model, and dots the scan." if len(cut.scan) else ""
        page.draw(_gain(cut), f"Gain, {cut.title}", note)
        page.draw(_phase(cut), f"Phase against port 0, {cut.title}", note)
    if sector.azimuth_span and sector.coelevation_max > sector.coelevation_min:
        page.section("Patterns")
        _add_patterns(page, array)

    page.section("Resolution")
    for cut, *_ in cuts:
        note = "How alike two directions look to the ports. Only the diagonal should be bright."
        page.draw(_ambiguity(cut), f"Ambiguity function, {cut.title}", note)
    note = "How well the best other lobe, over 10° away, fits. Near 1 the two cannot be told apart."
    rivals = surveyed.azimuth, surveyed.coelevation, surveyed.rival_match
    page.draw(_by_direction(sector, *rivals, "match", limits=(0, 1)), "Ambiguity", note)
    grid = [angles.ravel() for angles in np.meshgrid(*_grid(sector))]
    note = f"The Cramér-Rao bound at {BOUND_SNR_DB:.0f} dB SNR per port and pilot."
    bounds = np.degrees(direction_bound(array, grid[0], grid[1], BOUND_SNR_DB))
    for name, bound in zip(("Azimuth", "Co-elevation"), bounds, strict=True):
        chart = _by_direction(sector, grid[0], grid[1], bound, "bound (°)", log=True)
        page.draw(chart, f"{name} bound", note)
    page.draw(_modes(array), "Power by mode", "Of the modes that are kept.")
    page.save(path)


def _decibels(power: ArrayLike) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-12)))


def _within(sector: Sector, azimuth: Floats) -> Floats:
    """In degrees, counted on from the sector's start."""
    turned = (azimuth - sector.azimuth_start + 1e-9) % math.tau
    return np.asarray(np.degrees(sector.azimuth_start + turned))


def _cuts(array: Eadf, scan: Scan, polarization: str) -> list[Cut]:
    """The ring nearest to the horizon and the upright cut nearest to the front, if they exist."""
    sector, column, cuts = array.sector, array.polarizations.index(polarization), []
    scan = scan.rows(scan.polarization == POLARIZATIONS.index(polarization))
    front, horizon = map(float, sector.nearest(np.zeros(()), np.array(math.pi / 2)))
    if sector.azimuth_span:
        level = min(scan.coelevation, key=lambda theta: abs(theta - horizon), default=horizon)
        ring = scan.rows(abs(scan.coelevation - level) < 0.01)
        swept = sector.azimuth_start + np.linspace(0, sector.azimuth_span, 361)
        model = np.degrees(swept), array.response(swept, level)[..., column]
        title = f"{polarization} at co-elevation {math.degrees(level):.0f}°"
        cuts.append(Cut(title, _AZIMUTH, *model, _within(sector, ring.azimuth), ring.values))
    if sector.coelevation_max > sector.coelevation_min:
        # Elevations beyond ±90° lie behind the array.
        elevation = np.linspace(-math.pi, math.pi, 361)
        directions = front + math.pi * (np.cos(elevation) < -1e-9), np.arccos(np.sin(elevation))
        values = array.response(*directions)[..., column]
        values[~sector.contains(*directions)] = np.nan
        upright = scan.rows(abs(np.sin(scan.azimuth - front)) < 0.01)
        forward = np.sin(upright.coelevation) * np.cos(upright.azimuth - front)
        scanned = np.degrees(np.arctan2(np.cos(upright.coelevation), forward)), upright.values
        title = f"{polarization} at azimuth {math.degrees(front):z.0f}°"
        cuts.append(Cut(title, "elevation (°)", np.degrees(elevation), values, *scanned))
    return cuts


def _ports(cut: Cut, model: Floats, scan: Floats) -> list[Curve]:
    curves = []
    for port in range(min(model.shape[1], _MAX_PORTS_DRAWN)):
        name, shade = f"port {port}", colour(port)
        curves.append(curve(name, shade, cut.model_deg, model[:, port]))
        curves.append(curve(name, shade, cut.scan_deg, scan[:, port], "dots"))
    return curves


def _gain(cut: Cut) -> Chart:
    model, scan = _decibels(abs(cut.model) ** 2), _decibels(abs(cut.scan) ** 2)
    top = 5 * math.ceil(np.nanmax(model, initial=-120) / 5 + 0.01)
    curves = _ports(cut, model, scan)
    return polar_chart(cut.angle_label, "gain (dB)", curves, (top - _RANGE_DB, top))


def _phase(cut: Cut) -> Chart | None:
    model, scan = (np.angle(v * v[:, :1].conj(), deg=True) for v in (cut.model, cut.scan))
    model[1:][abs(np.diff(model, axis=0)) > 180] = np.nan  # no line across a wrap
    return xy_chart(cut.angle_label, "phase (°)", _ports(cut, model, scan), y_range=(-185, 185))


def ambiguity_function(response: Complexes) -> Floats:
    """|aᴴ b|² / (‖a‖² ‖b‖²) for every two rows a and b of (angles, ports)."""
    unit = response / np.maximum(np.linalg.norm(response, axis=1, keepdims=True), 1e-300)
    return np.asarray(abs(unit.conj() @ unit.T) ** 2)


def _ambiguity(cut: Cut) -> Chart:
    angles, match = cut.model_deg[::3], ambiguity_function(cut.model[::3])
    heat = Heat(angles, angles, match.round(3), "match", limits=(0, 1))
    return heat_chart(f"source's {cut.angle_label}", f"tested {cut.angle_label}", heat)


def _grid(sector: Sector) -> tuple[Floats, Floats]:
    """Azimuths and co-elevations, more finely if only one of them varies."""
    height = sector.coelevation_max - sector.coelevation_min
    cell = _CELL if height and sector.azimuth_span else _CELL / 5
    azimuth, coelevation = (
        np.linspace(start, start + span, math.ceil(span / cell - 1e-9) + 1)
        for start, span in (
            (sector.azimuth_start, sector.azimuth_span),
            (sector.coelevation_min, height),
        )
    )
    return azimuth, coelevation


def _map(sector: Sector, values: Floats, label: str, **options: object) -> Chart:
    azimuth, coelevation = map(np.degrees, _grid(sector))
    heat = Heat(azimuth, coelevation, values, label, **options)  # type: ignore[arg-type]
    return heat_chart(_AZIMUTH, _COELEVATION, heat, downward=True)


def _add_patterns(page: Page, array: Eadf) -> None:
    response = array.response(*np.meshgrid(*_grid(array.sector)))[:, :, :_MAX_PORTS_DRAWN]
    gain = _decibels(abs(response) ** 2).round(1)
    phase = np.angle(response * response[:, :, :1].conj(), deg=True).round()
    limits = gain.max() - _RANGE_DB, gain.max()
    for port in range(response.shape[2]):
        with page.tab(f"port {port}"):
            for column, name in enumerate(array.polarizations):
                chart = _map(array.sector, gain[..., port, column], "gain (dB)", limits=limits)
                page.draw(chart, f"Port {port}, {name}: gain")
                if port:
                    values = phase[..., port, column]
                    chart = _map(
                        array.sector, values, "phase (°)", limits=(-180, 180), colours=_CYCLE
                    )
                    page.draw(chart, f"Port {port}, {name}: phase against port 0")


def _by_direction(
    sector: Sector,
    azimuth: Floats,
    coelevation: Floats,
    values: Floats,
    label: str,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
) -> Chart | None:
    """Dots along a cut, or else a map whose cells each show the nearest direction's value."""
    if not (known := np.isfinite(values)).any():
        return None
    azimuth, coelevation, values = azimuth[known], coelevation[known], values[known]
    angles = _within(sector, azimuth), np.degrees(coelevation)
    for along, across, x_label in ((*angles, _AZIMUTH), (*angles[::-1], _COELEVATION)):
        if np.ptp(across) < 1e-3:
            some = np.random.default_rng(0).permutation(len(values))[:_MAX_DOTS]
            dots = curve(label, colour(0), along[some], values[some], "dots")
            return xy_chart(x_label, label, [dots], log="y" if log else "")
    tree = KDTree(spherical_basis(azimuth, coelevation)[0])
    away, nearest = tree.query(spherical_basis(*np.meshgrid(*_grid(sector)))[0])
    far = away > max(_CELL, 3 * np.median(away))  # nothing was measured near there
    return _map(sector, np.where(far, np.nan, values[nearest]), label, log=log, limits=limits)


def _modes(array: Eadf) -> Chart | None:
    power = (abs(array.coefficients) ** 2).sum((0, 1))
    shares = {"azimuth": power.sum(0) / power.sum(), "co-elevation": power.sum(1) / power.sum()}
    curves = [
        curve(name, colour(n), np.arange(len(share)) - len(share) // 2, _decibels(share), "marked")
        for n, (name, share) in enumerate(shares.items())
    ]
    return xy_chart("mode", "share of the power (dB)", curves)
