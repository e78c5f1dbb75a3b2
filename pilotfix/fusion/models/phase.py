"""Carrier phase: the distance, but for whole cycles and a constant of each unbroken arc.

    phase = distance + node offset + the user's carrier + the arc's constant   (mod λ)

The constant creeps as the user walks, since what lies along the path changes.

The user's carrier is new at every pilot, so only differences between nodes count. The whole cycles
are those that fit the prediction best, and the chance that they are wrong loosens the constant.

While the velocity is too vague for that, the count may be wrong by the same number at every pilot.
So the arc gets a rate, which floats until angles and arrivals pin it to a whole number of cycles.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, inner_allocating
from pilotfix.fusion.models.tables import (
    AZIMUTH,
    CARRIER,
    PHASE,
    Entry,
    Table,
    add_term,
    fade,
    forget,
    wrap,
)

# In m² per metre walked, at most: a partition adds some 20 mm to a path while it is in the way.
CREEP = 6e-3**2
MERGED = 1 / 12  # wavelengths: the floor's echo is one path with the direct one in any band
_UNKNOWN_M = 30.0
_VAGUER = 10.0  # a new constant's variance over that of the offset in its prediction
_SLIP_M = 1.0  # of walking, in which a floor's or a wall's echo gains a cycle on the direct path
_FADES = 10.0  # within that way
_SPELLS = 3.0  # in one look, of an echo leading or not
_LED = 10.0  # an echo that leads all the way gains its cycles steadily, so their variance is larger
# Cycles per pilot: a rate's sigma when it is new, and when it is pinned.
_ALIASES, SURE_CYCLES = 30.0, 0.1
_SURPRISE = 25.0  # squared sigmas
RESOLVABLE = 0.25  # wavelengths: with this sigma one pick of the cycle in twenty is wrong


def longest_interval_s(wavelength_m: float, acceleration: float, wander: float = 0.0) -> float:
    """Between pilots, if a phase is not to slip by chance alone.

    A user's `acceleration` and a free node's `wander` are spectral densities q in m²/s³, and each
    leaves about q t³ unforeseen. Two nodes on opposite sides see twice the move, and two clocks.
    """
    if not (density := max(4 * acceleration, 2 * wander)):
        return math.inf
    return float(((RESOLVABLE * wavelength_m) ** 2 / density) ** (1 / 3))


@inner
def new_carrier(transition: Entry, pilot: Entry) -> None:
    fade(transition, pilot.state + CARRIER, 0.0, 0.0, _UNKNOWN_M**2)


@inner
def look_onward(pilot: Entry, last: Entry, user: Entry) -> None:
    """Note where a pilot's rows would be linearised if that point moved as the user does."""
    for axis in range(3):
        pilot.onward[axis] = last.about[axis] + last.velocity[axis] * pilot.elapsed_s
    pilot.leeway_m = 3 * math.sqrt(user.acceleration[0] * pilot.elapsed_s**3)
    pilot.unsure_m = math.sqrt(max(last.covariance[0, 0] + last.covariance[1, 1], 0.0))


@inner
def linearisation_step(pilot: Entry) -> float:
    """The variance, times the distance squared, of a step in a phase's linearisation error.

    Where that point jumps by Δ, the row turns by Δ / distance although the user has not moved.
    A phase is so precise that this would pass for a view from another side, and fix the place.
    """
    squared = 0.0
    for axis in range(3):
        squared += (pilot.about[axis] - pilot.onward[axis]) ** 2
    jump_m = max(math.sqrt(squared) - pilot.leeway_m, 0.0)
    return float(4 * jump_m * max(jump_m, pilot.unsure_m) * pilot.unsure_m**2)


@inner
def continue_arc(transition: Entry, link: Entry, elapsed_s: float, step: float) -> None:
    """`step` is the pilot's `linearisation_step`."""
    noise = link.slip + link.fading + link.creep + min(step / link.distance**2, 1.0)
    fade(transition, link.arc_state, 1.0, 0.0, noise)
    transition.rate, transition.rate_decay = link.arc_state + 1, link.floats
    transition.elapsed_s = link.floats * elapsed_s
    if link.new_rate:
        transition.rate_noise = (_ALIASES * link.alias) ** 2
        transition.cross_noise = transition.rate_noise * elapsed_s
        transition.noise += transition.cross_noise * elapsed_s
    if link.gauged:  # the idle rate adds up the constant's changes, and so gives their variance
        transition.noise += link.new_arc * _UNKNOWN_M**2
        transition.rate_decay = 1.0
        transition.rate_noise = transition.cross_noise = transition.noise
    elif link.new_arc:
        forget(transition, 0.0, math.sqrt(_UNKNOWN_M**2 + link.slip))


@inner
def pin_rate(row: Entry, link: Entry, one: int) -> None:
    """From here on the count needs no rate: whole cycles do not show in a phase."""
    row.variance = (1e-5 * link.alias) ** 2
    add_term(row, link.arc_state + 1, 1.0)
    add_term(row, one, -link.pin)


@inner
def fade_arc(link: Entry, last: Entry, values: Table, pilot: Entry, site: Entry) -> None:
    """Where echoes outweigh the direct path, the phase follows them and the constant wanders.

    That needs a low Rice factor K = 1 / (2σ²) twice in a row. A steady miss counts as a σ too.
    """
    value, azimuth, wavelength = values[PHASE], values[AZIMUTH], site.wavelength
    link.creep = site.creep * pilot.speed * pilot.elapsed_s
    # The direct path's phase goes on, heard or not.
    link.faded, link.misfit, link.lately = 0.0, last.misfit, last.lately
    if not (math.isnan(value.measured) or pilot.still):
        # A blocked link misses for a known reason, which must not outlast its shadow.
        miss = link.direct * min(value.residual**2, wavelength**2 / 4)
        link.misfit += link.weight * (miss - link.misfit)
        variance = value.sigma**2
        if not math.isnan(azimuth.measured):  # an echo that leads the phase bends the bearing too
            variance *= max(1.5 * azimuth.error**2 / (azimuth.white + azimuth.lasting), 1.0)
        variance = (variance + link.misfit / 2) * (math.tau / wavelength) ** 2
        link.faded = min(_FADES * math.exp(-1 / variance) + (1 - link.direct) ** 2, 1.0)
        link.lately += min(_SPELLS * link.weight, 1.0) * (link.faded - link.lately)
    # On a mended arc the constant holds, and it is the phase that strays.
    value.stray = link.mended * link.faded * wavelength**2 / 12 / link.weight
    led = max(link.faded, min(2 * link.lately, 1.0) ** 2)  # one that keeps showing leads in between
    cycles = led * (1 + _LED * led) * pilot.speed * pilot.elapsed_s / _SLIP_M
    link.fading = (not link.mended) * cycles * wavelength**2


@inner_allocating
def count_cycles(
    links: Table,
    values: Table,
    slots: Floats,
    misses: Floats,
    spread: Floats,
    wavelength: float,
    pilot: Entry,
) -> None:
    """Add whole cycles to one pilot's phases, the surest first, or break their arcs.

    `misses` (phases,) are their innovations, and `spread` the covariance of those predictions.
    """
    count = len(slots)
    waiting, slipped, held = np.ones(count), False, False
    drift = math.inf if pilot.still else 2 * pilot.velocity_variance * pilot.elapsed_s**2
    for slot in slots:
        held |= not (links[int(slot)].floats or links[int(slot)].new_arc)
    for turn in range(count):
        best, least = 0, math.inf
        for i in range(count):
            link, value = links[int(slots[i])], values[int(slots[i]), PHASE]
            variance = value.white + (spread[i, i] if turn else 0.0) + _UNKNOWN_M**2 * link.new_arc
            if not turn:  # all are counted against the first, so its own constant must hold
                variance += (link.floats + link.faded) * wavelength**2
            if waiting[i] and variance < least:
                best, least = i, variance
        waiting[best] = 0.0
        link, value = links[int(slots[best])], values[int(slots[best]), PHASE]
        miss = wrap(misses[best], wavelength)
        value.measured += miss - misses[best]
        value.residual, value.full_variance = (
            value.error + (miss if turn else 0.0),
            spread[best, best],
        )
        # An arc's first count sets the velocity, which then bears out that count for ever.
        early = link.was_new and min(least, drift) > (SURE_CYCLES * wavelength) ** 2
        if turn and (early or least > (RESOLVABLE * wavelength) ** 2) and not link.new_arc:
            clear = value.white < (RESOLVABLE * wavelength / 2) ** 2
            link.new_rate = link.was_new and clear and least < (_ALIASES * wavelength / 10) ** 2
            link.new_arc, link.floats = not link.new_rate, 0
            link.alias = wavelength / max(pilot.elapsed_s, 1e-6) if link.new_rate else link.alias
        if link.new_arc:  # its cycles follow the predicted clock, and must not bear that out
            link.slip = _VAGUER * link.offset_variance
        if link.new_arc or link.new_rate:
            continue
        if link.floats:  # what all rates share goes into the carrier, so one of them is free
            nearest = np.rint(link.rate / link.alias) * link.alias
            doubt = link.rate_variance + (link.rate - nearest) ** 2 / 4
            link.pinned, link.pin = (
                not (turn or held) or doubt < (SURE_CYCLES * link.alias) ** 2,
                nearest,
            )
        if turn:
            against = math.exp(-wavelength * (wavelength - 2 * abs(miss)) / (2 * least))
            link.slip = wavelength**2 * against / (1 + against) ** 2
            slipped |= miss**2 > _SURPRISE * least
        total = spread[best, best] + value.white + link.slip
        for i in range(count):
            if waiting[i]:
                gain = spread[i, best] / total
                misses[i] -= gain * miss
                for j in range(count):
                    if waiting[j]:
                        spread[i, j] -= gain * spread[best, j]
    # If the phases disagree, a few links cannot say whose fault it is.
    for i in range(count * slipped):
        links[int(slots[i])].slip += wavelength**2 / 4
