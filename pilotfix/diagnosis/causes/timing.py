"""Mistakes about time: a computer's clock, and delays that the session does not allow for."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.diagnosis.causes.cause import CLEARLY, MISTAKE, WHOLE, Cause
from pilotfix.diagnosis.inquiry.bench import Bench, Fit
from pilotfix.diagnosis.inquiry.setup import DELAY, Setup
from pilotfix.diagnosis.screening.computers import host_event
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.two_way_range import ANTENNA_DELAY, TwoWayRange
from pilotfix.fusion.hypotheses.setups import LASTING, Unknown

_NS_PER_M = 1e9 / SPEED_OF_LIGHT
_WHICH_PERIOD = 3.0  # log odds against any one count of periods
_RANGE_BIAS, _RANGE_BIAS_M = ANTENNA_DELAY[:], 3.0


def of_computer(bench: Bench, setup: Setup, name: str) -> Iterator[Cause]:
    """Its pilots are taken for those of some periods later. Only host times can cause that."""
    waveform, times_s = bench.session.waveform, [row.time_s for row in bench.evidence.rows]
    if not (period_s := waveform and waveform.period_s) or not bench.has(name, "host_time_ns"):
        return
    gap_s = bench.evidence.known.host_gaps_s.get(name, 0.0)
    reach_s = max(np.ptp(times_s) / 4, 2 * period_s)

    def led(*leads_s: float) -> list[Setup]:
        periods = {round(each / period_s) for each in leads_s if abs(each) <= reach_s} - {0}
        return [setup.with_reading(name, lead_s=count * period_s) for count in sorted(periods)]

    def improve(fit: Fit) -> list[Setup]:
        return led(*(fit.setup.nodes[name].lead_s + period_s * np.array([-3, -1, 1, 3])))

    def describe(fit: Fit) -> str:
        return host_event(name, fit.setup.nodes[name].lead_s + gap_s, True).text

    starts = led(*np.outer([-1, 1], [period_s, 0.4, 1, 3]).ravel())
    surprise = 0.0 if gap_s else MISTAKE + _WHICH_PERIOD
    yield Cause(name, "computer-clock", "lead", starts, describe, surprise, (name,), improve)


def of_delays(base: Fit, suspects: list[str]) -> Iterator[Cause]:
    """Of one node or of all, beyond what the fusion allows for cables."""
    bench, setup = base.bench, base.setup
    nodes, known = bench.evidence.nodes, bench.evidence.known
    timed = [name for name in nodes if bench.has(name, "toa_ps")] * bench.evidence.synchronized
    delays = {name: Unknown(DELAY, name, None, tuning.CLOCK_STEP_M) for name in timed}
    for name in [name for name in suspects if name in timed and name not in known.unsynchronized]:
        starts = [setup.with_unknowns(delays[name])]
        yield Cause(name, "delay", "arrivals", starts, partial(_delayed, name), nodes=(name,))
    if len(timed) > 2:
        starts = [setup.with_unknowns(*[delays[name] for name in timed[1:]])]
        yield Cause(WHOLE, "clock-kind", "offsets", starts, partial(_apart, timed[1:]))
    ranged = [name for name in nodes if bench.has(name, "range_m")]
    groups = [[name] for name in suspects if name in ranged] + [ranged] * (len(ranged) > 1)
    for names in groups:
        biases = [Unknown(_RANGE_BIAS, n, (_range_miss_m(base, n),), _RANGE_BIAS_M) for n in names]
        source, starts = WHOLE if names[1:] else names[0], [setup.with_unknowns(*biases)]
        describe = partial(_too_long, names)
        yield Cause(source, "delay", "ranges", starts, describe, nodes=tuple(names))


def _range_miss_m(fit: Fit, name: str) -> float:
    misses_m = fit.found.errors[
        :, fit.bench.evidence.nodes.index(name), list(LASTING).index(TwoWayRange)
    ]
    return float(np.median(misses_m[np.isfinite(misses_m)].tolist() or 0.0))


def of_step(bench: Bench, setup: Setup, name: str, onset: int) -> Iterator[Cause]:
    """The fusion follows a step of a node's clock, and tells of it. It is only a rival here."""
    if bench.has(name, "toa_ps") and onset:
        step = Unknown(DELAY, name, None, tuning.CLOCK_STEP_M, bench.evidence.rows[onset].time_s)
        yield Cause(
            name, "clock-jump", "step", [setup.with_unknowns(step)], lambda fit: None, MISTAKE - 2
        )


def _is_clear(delay_m: float, sigma_m: float) -> bool:
    return abs(delay_m) > CLEARLY * math.hypot(sigma_m, tuning.CABLES_M)


def _delayed(name: str, fit: Fit) -> str | None:
    (delay_m,), (sigma_m,) = fit.estimate(DELAY, name)
    if not _is_clear(delay_m, sigma_m):
        return None
    # Arrivals alone need a beacon or a long walk to find all delays.
    bench, other = fit.bench, ", or set fusion.clocks to phase-locked, which finds such delays"
    findable = bool(bench.evidence.beacons) or any(map(bench.is_aimed, bench.evidence.nodes))
    return (
        f"Pilots arrive {abs(delay_m) * _NS_PER_M:.1f} ± {sigma_m * _NS_PER_M:.1f} ns "
        f"{'later' if delay_m > 0 else 'earlier'} than synchronized clocks allow: a cable, an "
        f"antenna's delay or an offset of its clock. Correct its toa_ns by that{other * findable}."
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
