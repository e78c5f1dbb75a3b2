"""How well an array model finds the directions of a scan, and what is wrong with its ports."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from pilotfix.calibration.directions import find_directions
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit.gains import row_gains
from pilotfix.calibration.scans.scan import POLARIZATIONS, Scan
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import wrap_angle

_MAX_DIRECTIONS, _MAX_RINGS = 2000, 40
_WEAK = 0.01  # of the typical power: a null, the crossed polarisation or a dead port


@dataclass(frozen=True, eq=False)
class Check:
    """The errors at each tested row of a scan. Angles are in radians, each of shape (rows,)."""

    scan: Scan  # the rows that were tested
    skipped: int  # rows outside the sector, of another polarisation, incomplete or in a null
    azimuth_error: Floats  # NaN within 10° of a pole, or if the array file holds one azimuth
    coelevation_error: Floats  # NaN if the array file holds one co-elevation
    ring_error: Floats  # of azimuth when co-elevation is given; NaN where that was not tried
    residual: float  # RMS misfit over the RMS response, with each row's gain left free
    findings: list[str]  # whole sentences


def check(array: Eadf, scan: Scan) -> Check:
    """Find the direction of each row of a scan, and compare it with the row's own."""
    usable = _usable_rows(array, scan)
    tested = usable.rows(np.random.default_rng(0).permutation(len(usable.values))[:_MAX_DIRECTIONS])
    peaks = find_directions(array, tested.values)
    found = peaks.azimuth[:, 0], peaks.coelevation[:, 0]
    model = model_rows(array, tested)
    has_azimuth = (np.sin(tested.coelevation) > 0.17) & (array.sector.azimuth_span > 0)
    is_cut = array.sector.coelevation_min == array.sector.coelevation_max
    return Check(
        tested,
        len(scan.values) - len(usable.values),
        np.where(has_azimuth, wrap_angle(found[0] - tested.azimuth), np.nan),
        (found[1] - tested.coelevation) * (np.nan if is_cut else 1),
        _ring_errors(array, tested, np.unique(tested.coelevation[has_azimuth & (not is_cut)])),
        _residual(tested.values, model),
        _port_findings(tested.values, model),
    )


def model_rows(array: Eadf, scan: Scan) -> Complexes:
    """What the array model expects in each row of a scan, shape (rows, ports)."""
    column = scan.polarization - POLARIZATIONS.index(array.polarizations[0])
    return array.response(scan.azimuth, scan.coelevation)[np.arange(len(column)), :, column]


def dead_ports(values: Complexes) -> Integers:
    """The ports whose power over a scan (rows, ports) is 20 dB under the typical port's."""
    power = np.mean(abs(np.nan_to_num(values)) ** 2, axis=0)
    return np.flatnonzero(power <= _WEAK * np.percentile(power, 75))


def _usable_rows(array: Eadf, scan: Scan) -> Scan:
    if scan.ports != array.ports:
        raise PilotfixError(
            scan.place,
            f"this has {scan.ports} ports but the array file has {array.ports}.",
            "Give a scan of the same array.",
        )
    values = np.where(np.isnan(scan.values).all(0), 0, scan.values)
    power = (abs(values) ** 2).sum(1)
    usable = (
        (power > _WEAK * np.nan_to_num(power).mean())
        & array.sector.contains(scan.azimuth, scan.coelevation)
        & np.isin(np.take(POLARIZATIONS, scan.polarization), array.polarizations)
    )
    if not usable.any():
        raise PilotfixError(
            scan.place,
            "no complete row lies in the directions and polarisations that the array file covers.",
            "Give a scan that overlaps the one that was fitted.",
        )
    return replace(scan, values=values).rows(usable)


def _ring_errors(array: Eadf, scan: Scan, rings: Floats) -> Floats:
    errors = np.full(len(scan.values), np.nan)
    for coelevation in rings[:: 1 + len(rings) // _MAX_RINGS]:
        rows = scan.coelevation == coelevation
        found = find_directions(array.cut(coelevation), scan.values[rows]).azimuth[:, 0]
        errors[rows] = wrap_angle(found - scan.azimuth[rows])
    return errors


def _residual(values: Complexes, model: Complexes) -> float:
    misfit = values - row_gains(values, model)[:, None] * model
    return float(np.linalg.norm(misfit) / np.linalg.norm(values))


def _port_findings(values: Complexes, model: Complexes) -> list[str]:
    dead = np.setdiff1d(dead_ports(values), dead_ports(model))
    findings = [f"Port {port} is dead in this scan: check its cable and gain." for port in dead]
    alive = np.setdiff1d(np.arange(values.shape[1]), np.r_[dead, dead_ports(model)])
    if len(alive) < 2:
        return findings
    values, model = values[:, alive], model[:, alive]
    wiring = _best_wiring(values[:300], model[:300])
    for port in np.flatnonzero(wiring != np.arange(len(alive))):
        findings.append(
            f"Port {alive[port]} of this scan has the pattern of the array's port "
            f"{alive[wiring[port]]}: cables are swapped, or the angles run the other way."
        )
    model = model[:, wiring]
    gains = _port_gains(values, model)
    off = np.flatnonzero(abs(np.log(gains)) > 0.05)
    if off.size and _residual(values, model * gains) < 0.7 * _residual(values, model):
        listed = ", ".join(
            f"{alive[port]} ({20 * np.log10(abs(gains[port])):+.1f} dB, "
            f"{np.angle(gains[port], deg=True):+.0f}°)"
            for port in off[:8]
        )
        findings.append(
            f"These ports differ from the array file in every direction: {listed}"
            f"{' and more' * (len(off) > 8)}. Calibrate the receiver, or scan again."
        )
    return findings


def _best_wiring(values: Complexes, model: Complexes) -> Integers:
    """The model's port behind each of the scan's, whatever the gains of rows and of ports."""

    def against(table: Complexes, port: int) -> Complexes:
        products = table * table[:, port, None].conj() / (abs(table) ** 2).sum(1, keepdims=True)
        return np.asarray(products / np.linalg.norm(products, axis=0))

    ports = np.arange(values.shape[1])
    pivot = int((abs(values) ** 2).sum(0).argmax())
    measured = against(values, pivot).conj().T
    wiring = ports
    misfit = (1 - abs(measured @ against(model, pivot)).diagonal()).sum()
    needed = min(misfit / 2, misfit - 0.1)  # a different wiring must be clearly better
    for candidate in range(len(ports)) if len(ports) <= 64 else [pivot]:
        cost = 1 - abs(measured @ against(model, candidate))
        _, assigned = linear_sum_assignment(cost)
        if cost[ports, assigned].sum() < needed:
            wiring, needed = assigned, cost[ports, assigned].sum()
    return wiring


def _port_gains(values: Complexes, model: Complexes) -> Complexes:
    """Each port's gain against the model's, with the typical port at one."""
    ratios = values * model.conj()
    gains = np.linalg.svd(ratios, full_matrices=False)[2][0]
    for _ in range(5):
        gains = row_gains(values.T, (model * row_gains(values, model * gains)[:, None]).T)
    spread = abs(np.log(gains[:, None] / gains)).sum(0)
    return np.asarray(gains / gains[spread.argmin()])
