"""Mistakes about time: a computer's clock, and delays that the session does not allow for."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.diagnosis.causes.cause import CLEARLY, MISTAKE, WHOLE, Cause
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.setup import DELAY, Setup
from pilotfix.diagnosis.screening.computers import host_event
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival
from pilotfix.fusion.factors.two_way_range import ANTENNA_DELAY, TwoWayRange
from pilotfix.fusion.hypotheses.setups import Unknown

_NS_PER_M = 1e9 / SPEED_OF_LIGHT
_WHICH_PERIOD = 3.0  # log odds against any one count of periods
_RANKED, _FITTED, _LEAST_ARRIVALS = 30, 3, 4
_RANGE_BIAS, _RANGE_BIAS_M = ANTENNA_DELAY[:], 3.0


def of_computer(base: Fit, name: str) -> Iterator[Cause]:
    """Its pilots are taken for those of some periods later. Only host times can cause that."""
    evidence, setup, waveform = base.evidence, base.setup, base.setup.session.waveform
    if not (period_s := waveform and waveform.period_s) or not evidence.has(name, "host_time_ns"):
        return
    gap_s = evidence.known.host_gaps_s.get(name, 0.0)
    # Of many leads one will fit by luck a little better, since each reads other pilots.
    if not gap_s and base.typical_sigmas_off([name]) < tuning.MISFIT_SIGMAS:
        return
    reach_s = max(np.ptp(evidence.times_s) / 4, 2 * period_s)

    def led(*leads_s: float) -> list[Setup]:
        periods = {round(each / period_s) for each in leads_s if abs(each) <= reach_s} - {0}
        return [setup.with_reading(name, lead_s=count * period_s) for count in sorted(periods)]

    def improve(fit: Fit) -> list[Setup]:
        return led(*(fit.setup.nodes[name].lead_s + period_s * np.array([-3, -1, 1, 3])))

    def describe(fit: Fit) -> str:
        return host_event(name, fit.setup.nodes[name].lead_s + gap_s, True).text

    if evidence.has(name, "toa_ps"):  # the minimum is narrow, so many leads are ranked first
        leads = led(*np.outer([-1, 1], np.geomspace(period_s, reach_s, _RANKED)).ravel())
        starts = sorted(leads, key=partial(_scatter_m, base, name))[:_FITTED]
    else:
        starts = led(*np.outer([-1, 1], [period_s, 0.4, 1, 3]).ravel())
    prior_cost = 0.0 if gap_s else MISTAKE + _WHICH_PERIOD
    yield Cause(name, "computer-clock", "lead", starts, describe, prior_cost, (name,), improve)


def _scatter_m(base: Fit, name: str, setup: Setup) -> float:
    """Of a node's arrivals as another set-up reads them, about what this fit predicts."""
    old_m, new_m = (base.evidence.column(each, name).arrivals_m for each in (base.setup, setup))
    misses_m = base.solution.of(Arrival)[:, base.evidence.nodes.index(name)] + new_m - old_m
    if len(misses_m := misses_m[np.isfinite(misses_m)]) < _LEAST_ARRIVALS:
        return math.inf
    return float(np.quantile(abs(misses_m - np.median(misses_m)), 0.75))


def of_delays(base: Fit, suspects: list[str]) -> Iterator[Cause]:
    """Of one node or of all, beyond what the fusion allows for cables."""
    evidence, setup = base.evidence, base.setup
    nodes, known = evidence.nodes, evidence.known
    timed = [name for name in nodes if evidence.synchronized and evidence.has(name, "toa_ps")]
    delays = {name: Unknown(DELAY, name, None, tuning.CLOCK_STEP_M) for name in timed}
    for name in [name for name in suspects if name in timed and name not in known.unsynchronized]:
        starts = [setup.with_unknowns(delays[name])]
        yield Cause(name, "delay", "arrivals", starts, partial(_delayed, name), nodes=(name,))
    if len(timed) > 2:
        starts = [setup.with_unknowns(*[delays[name] for name in timed[1:]])]
        yield Cause(WHOLE, "clock-kind", "offsets", starts, partial(_apart, timed[1:]))
    ranged = [name for name in nodes if evidence.has(name, "range_m")]
    groups = [[name] for name in suspects if name in ranged]
    for names in [*groups, ranged] if len(ranged) > 1 else groups:
        biases = [Unknown(_RANGE_BIAS, n, (_range_miss_m(base, n),), _RANGE_BIAS_M) for n in names]
        source, starts = WHOLE if names[1:] else names[0], [setup.with_unknowns(*biases)]
        describe = partial(_too_long, names)
        yield Cause(source, "delay", "ranges", starts, describe, nodes=tuple(names))


def _range_miss_m(fit: Fit, name: str) -> float:
    misses_m = fit.solution.of(TwoWayRange)[:, fit.evidence.nodes.index(name)]
    return float(np.median(misses_m[np.isfinite(misses_m)].tolist() or 0.0))


def of_step(base: Fit, name: str, onset: int) -> Iterator[Cause]:
    """The fusion follows a step of a node's clock, and tells of it. It is only a rival here."""
    if base.evidence.has(name, "toa_ps") and onset:
        step = Unknown(DELAY, name, None, tuning.CLOCK_STEP_M, base.evidence.rows[onset].time_s)
        starts = [base.setup.with_unknowns(step)]
        yield Cause(name, "clock-jump", "step", starts, lambda fit: None, MISTAKE - 2)


def _is_clear(delay_m: float, sigma_m: float) -> bool:
    return abs(delay_m) > CLEARLY * math.hypot(sigma_m, tuning.CABLES_M)


def _delayed(name: str, fit: Fit) -> str | None:
    (delay_m,), (sigma_m,) = fit.estimate(DELAY, name)
    if not _is_clear(delay_m, sigma_m):
        return None
    cure = "Correct its toa_ns by that"
    if fit.evidence.beacons or fit.evidence.with_bearings:  # or else it would take a long walk
        cure += ", or set fusion.clocks to phase-locked, which finds such delays"
    return (
        f"Pilots arrive {abs(delay_m) * _NS_PER_M:.1f} ± {sigma_m * _NS_PER_M:.1f} ns "
        f"{'later' if delay_m > 0 else 'earlier'} than synchronized clocks allow: a cable, an "
        f"antenna's delay or an offset of its clock. {cure}."
    )


def _apart(names: list[str], fit: Fit) -> str | None:
    delays_m, sigmas_m = np.hstack([fit.estimate(DELAY, name) for name in names])
    if not any(map(_is_clear, delays_m, sigmas_m)):
        return None
    return (
        f"The nodes' delays or clocks are up to {np.ptp([0, *delays_m]) * _NS_PER_M:.0f} ns apart, "
        "so they are not synchronized. Set fusion.clocks to phase-locked."
    )


def _too_long(names: list[str], fit: Fit) -> str | None:
    found = {name: np.ravel(fit.estimate(_RANGE_BIAS, name)) for name in names}
    if not any(_is_clear(*each) for each in found.values()):
        return None
    biases = ", ".join(f"{each[0]:+.2f} m at {name}" for name, each in found.items())
    return f"Ranges hold an antenna delay of {biases}. Take that off range_m, or calibrate for it."
