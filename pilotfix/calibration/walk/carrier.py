"""From the carrier's phase at each node to the length of its path.

A phase is −2π · path / λ, plus the user's carrier, which is unknown at every pilot but the same at
all nodes. So paths are found up to a constant for each arc, and a term that all nodes share.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotfix.calibration.walk.pilots import Measured, Pilots, Window, unit
from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers

_RATE_M = 0.2  # of the way, over which a phase's rate is averaged
_PHASE_M = 0.12  # and the phase itself. Echoes turn against the direct path within a wavelength
_GAP_S = 0.5  # without pilots, after which the cycles are not counted on
_SLOPE_S, _SLOPE_WEIGHT = 1.5, 3.0  # over which arrivals show a rate; what a second of it weighs
_FASTEST = 4.0  # times the usual speed: the most by which two paths' rates differ
_LEAST_SIGMA = 0.1  # radians: echoes that turn as slowly as the direct path, such as the floor's
_ECHO_SHARE = 0.3  # of the echoes' power, that the average leaves
_ROUNDS = 3


class Paths(NamedTuple):
    """Each has the shape (pilots, nodes)."""

    length_m: Measured
    arc: Integers
    direct: Complexes  # the direct path's phasor, as the other nodes and the neighbours have it


def follow(pilots: Pilots, phasors: Complexes, rough_m: Floats | None = None) -> Paths:
    """`rough_m` are the distances as far as they are known. Without them, the rates give some."""
    assert pilots.wavelength_m
    per_m, heard = math.tau / pilots.wavelength_m, phasors != 0
    if rough_m is None:
        rough_m = _by_rates(pilots, phasors)
    turned = np.exp(1j * per_m * rough_m)
    level, others = _levelled(phasors * turned, pilots.window(_PHASE_M))
    coherence = abs(level) / (pilots.window(_PHASE_M).sum(abs(phasors).astype(float)) + 1e-300)
    variance = _LEAST_SIGMA**2 + _ECHO_SHARE * np.maximum(1 / (coherence**2 + 0.01) - 1, 0)
    bridged = pilots.window(_PHASE_M).mean(1.0 * heard) > 1 / 3
    length_m = np.where(bridged, rough_m - np.unwrap(np.angle(level), axis=0) / per_m, np.nan)
    return Paths(
        Measured(length_m, np.sqrt(variance) / per_m),
        _arcs(pilots.time_s, heard),
        unit(level * others) / turned,
    )


def without_clocks(pilots: Pilots, beacon: Pilots) -> Pilots:
    """With the free-running clocks taken out, as a user that stands still shows them."""
    hub = int(np.isfinite(beacon.arrival_m.value).sum(axis=0).argmax())
    late_m = beacon.arrival_m.value - beacon.arrival_m.value[:, [hub]]
    arrival_m, carrier = pilots.arrival_m.value.copy(), pilots.carrier.copy()
    for node in range(late_m.shape[1]):
        known = np.isfinite(late_m[:, node])
        time_s, clock_m = beacon.time_s[known], late_m[known, node]
        if len(time_s) < 3:
            arrival_m[:, node], carrier[:, node] = np.nan, 0
            continue
        spanned = np.isfinite(_between(pilots.time_s, time_s, time_s))
        drift = np.polynomial.Polynomial.fit(time_s, clock_m, 1)
        clock_m = clock_m - drift(time_s)
        arrival_m[:, node] -= drift(pilots.time_s) + _between(pilots.time_s, time_s, clock_m)
        if wavelength_m := pilots.wavelength_m:
            phasors = (beacon.carrier[:, node] * beacon.carrier[:, hub].conj())[known]
            phasors = phasors * np.exp(1j * math.tau * drift(time_s) / wavelength_m)
            cycles = _counted(time_s, phasors, clock_m / wavelength_m)
            cycles = np.interp(pilots.time_s, time_s, cycles) + drift(pilots.time_s) / wavelength_m
            carrier[:, node] *= spanned * np.exp(1j * math.tau * cycles)
    arrivals = Measured(arrival_m, pilots.arrival_m.sigma)
    return replace(pilots, arrival_m=arrivals, carrier=carrier)


def _between(at_s: Floats, time_s: Floats, values: Floats) -> Floats:
    """Interpolated, but not across a gap."""
    after = np.searchsorted(time_s, at_s).clip(1, len(time_s) - 1)
    near = np.maximum(abs(time_s[after] - at_s), abs(time_s[after - 1] - at_s)) < _GAP_S
    return np.where(near, np.interp(at_s, time_s, values), np.nan)


def _counted(time_s: Floats, phasors: Complexes, rough_cycles: Floats) -> Floats:
    """A clock's cycles. Its rate changes slowly, and the arrivals settle its whole part."""
    steps = np.diff(time_s) / np.median(np.diff(time_s))
    turns, regular = -np.angle(phasors[1:] * phasors[:-1].conj()) / math.tau, abs(steps - 1) < 0.1
    if not regular.any():
        return rough_cycles
    rates = np.interp(time_s[1:], time_s[1:][regular], np.unwrap(turns[regular], period=1))
    rates += np.rint(
        np.polyfit(np.cumsum(steps), rough_cycles[1:] - np.cumsum(rates * steps), 1)[0]
    )
    return np.asarray(np.r_[0, np.cumsum(turns + np.rint(rates * steps - turns))])


def _by_rates(pilots: Pilots, phasors: Complexes) -> Floats:
    """A path may change by cycles from one pilot to the next, but its rate changes little.

    Rates are against the best-heard node's. The phases give them modulo a cycle in each period,
    and the arrivals give them roughly.
    """
    assert pilots.wavelength_m
    time_s, cycle_m_s = pilots.time_s, pilots.wavelength_m / pilots.period_s
    steps_s = np.diff(time_s, prepend=time_s[0])[:, None]
    turns = (
        phasors * np.roll(phasors, 1, axis=0).conj() * (abs(steps_s / pilots.period_s - 1) < 0.25)
    )
    window, hub = pilots.window(_RATE_M), abs(turns).sum(axis=0).argmax()
    level = _levelled(turns, window)[0] / (window.sum(abs(turns).astype(float)) + 1e-300)
    at = np.arange(0, len(time_s), max(round(_RATE_M / 2 / pilots.speed_m_s / pilots.period_s), 1))
    late_m = pilots.arrival_m.value - pilots.arrival_m.value[:, [hub]]
    before_m, after_m = (
        Window.gaussian(time_s, time_s[at] + side * _SLOPE_S / 2, _SLOPE_S / 4).mean(late_m)
        for side in (-1, 1)
    )
    fastest, step_s = _FASTEST * pilots.speed_m_s, np.median(np.diff(time_s[at], append=time_s[-1]))
    rates = np.linspace(-fastest, fastest, 2 * min(math.ceil(12 * fastest / cycle_m_s), 100) + 1)
    off = (rates - (after_m - before_m)[..., None] / _SLOPE_S) / (pilots.speed_m_s / 2)
    scores = (level[at, :, None] * np.exp(1j * math.tau * rates / cycle_m_s)).real
    scores -= step_s * (_SLOPE_WEIGHT * np.log1p(np.nan_to_num(off) ** 2) + (rates / fastest) ** 2)
    changes = (rates - rates[:, None]) ** 2 / (4 * pilots.motion_noise**2 * step_s + 1e-9)
    found = np.column_stack(
        [np.interp(time_s, time_s[at], rates[each]) for each in _likeliest(scores, changes).T]
    )
    rest = np.angle(level * np.exp(1j * math.tau * found / cycle_m_s)).clip(-1, 1)
    return np.asarray(np.cumsum((found - rest / math.tau * cycle_m_s) * steps_s, axis=0))


def _likeliest(scores: Floats, changes: Floats) -> Integers:
    """Viterbi's states (times, nodes), for scores (times, nodes, states) less costs of change."""
    total, came_from = scores[0], np.zeros(scores.shape, int)
    for k in range(1, len(scores)):
        ways = total[:, None, :] - changes
        came_from[k], total = ways.argmax(axis=2), ways.max(axis=2) + scores[k]
    states = [total.argmax(axis=1)]
    for earlier in came_from[:0:-1]:
        states.append(earlier[np.arange(len(earlier)), states[-1]])
    return np.array(states[::-1])


def _levelled(phasors: Complexes, window: Window) -> tuple[Complexes, Complexes]:
    """Split slow phasors from a fast one that all nodes share.

    Returns the slow ones summed over the window, and for each node the shared one as the other
    nodes have it.
    """
    ranked = phasors[:, np.argsort(-abs(phasors).sum(axis=0))]
    shared = unit(ranked[np.arange(len(ranked)), (ranked != 0).argmax(axis=1)])[:, None]
    for _ in range(_ROUNDS):
        level = window.sum(phasors * shared.conj())
        votes = phasors * level.conj()
        shared = unit(votes.sum(axis=1, keepdims=True))
    return level, unit(votes.sum(axis=1, keepdims=True) - votes)


def _arcs(time_s: Floats, heard: Booleans) -> Integers:
    last_s = np.maximum.accumulate(np.where(heard, time_s[:, None], -np.inf), axis=0)
    silent_s = time_s[1:, None] - last_s[:-1]
    return np.cumsum(np.vstack([heard[:1], heard[1:] & (silent_s > _GAP_S)]), axis=0)
