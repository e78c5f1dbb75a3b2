"""How far each variable moves between two pilots (docs/fusion.md, "Variables")."""

import math

from pilotfix.core.compiled import inlined, kernel
from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Dynamics, ModelTables
from pilotfix.fusion.solver.tables import NONE, WATCHED, Link, Pilot, Tables, Value

# The learnt scales of a variable's family: on the variance that it gains with time, and with the
# way moved; for multipath, on its variance; and on the variance of the same rows' white errors.
PER_S, PER_M, SIZE, WHITE = range(4)
_ANY_CYCLES = 30.0  # the sigma of a step that may be anything


@kernel
def advance(graph: Tables, model: ModelTables, first: int, stop: int, new: bool) -> None:
    """Set the transitions of these pilots, by their speeds and by the learnt scales.

    A `new` pilot has not been solved yet, and its values get their predictions as estimates.
    """
    pilots, links, _, values = graph
    constants, places = model.constants, model.node_places
    for k in range(first, stop):
        pilot = pilots[k]
        solved = pilots[pilot.previous] if new and pilot.previous != NONE else pilot
        for i in range(WATCHED):
            pilot.mean[i] = solved.mean[i]
        pilot.speed_m_s = math.sqrt(pilot.mean[3] ** 2 + pilot.mean[4] ** 2 + pilot.mean[5] ** 2)
        variance = max(solved.covariance[3, 3] + solved.covariance[4, 4], 0.0)
        likely_m_s, pilot.nearest_m = math.sqrt(pilot.speed_m_s**2 + variance), math.inf
        for n in range(pilot.first_link, pilot.stop_link):
            link = links[n]
            x = pilot.mean[0] - constants[places[0, link.node]].estimate
            y = pilot.mean[1] - constants[places[1, link.node]].estimate
            z = pilot.mean[2] - constants[places[2, link.node]].estimate
            link.distance_m, link.bearing = math.sqrt(x * x + y * y + z * z), math.atan2(y, x)
            pilot.nearest_m = min(pilot.nearest_m, link.distance_m)
            _describe_link(link, pilot, likely_m_s)
            if new and link.previous != NONE:
                link.excess_chi2 = links[link.previous].excess_chi2
    _transitions(graph, model, pilots[first].first_value, pilots[stop - 1].stop_value, new)
    for k in range(first, stop if new else first):
        for w in range(WATCHED):
            if pilots[k].terms[w] >= 0:
                pilots[k].mean[w] = values[pilots[k].terms[w]].estimate


@inlined
def _describe_link(link: Link, pilot: Pilot, likely_m_s: float) -> None:
    link.length_m = tuning.CORRELATION_M + tuning.CORRELATION_SHARE * link.distance_m
    link.decorrelation = link.look = link.moving = 1.0
    if link.previous != NONE:
        lengths, pace = pilot.speed_m_s * link.elapsed_s / link.length_m, likely_m_s / link.length_m
        link.decorrelation = max(
            -math.expm1(-lengths - link.elapsed_s / tuning.CORRELATION_S), 1e-9
        )
        link.look = max(-math.expm1(-lengths - link.elapsed_s / tuning.LOS_TIME_S), 1e-9)
        link.moving = (pace + 1 / tuning.CORRELATION_S) / (pace + 1 / tuning.LOS_TIME_S)


@inlined
def _gauss_markov(
    value: Value, last: Value, own: Dynamics, by_way: float, by_time: float, size: float
) -> None:
    """docs/fusion.md, equation 7. `by_way` and `by_time` add up to −size · ln ρ."""
    value.decay = 0.0 if value.restarts else math.exp(-(by_way + by_time) / size)
    value.noise, value.by_distance = (
        size * (1 - value.decay**2),
        by_way / (by_way + by_time + 1e-30),
    )
    # A level that changed faster than the error itself would make that error look observable.
    value.level = math.hypot(value.reported, own.floor)
    if not value.restarts:
        value.level = last.level * (value.level / last.level) ** (1 - value.decay**2)


@inlined
def _slip(
    value: Value, last: Value, link: Link, period: float, moved_m: float, learnt: float
) -> None:
    """docs/fusion.md, equation 8. An echo that is stronger than the direct path drags the phase
    along. The link's errors show that, or its node reports a fade."""
    share = min(link.elapsed_s / tuning.WINDOW_S, 1.0)
    value.level = last.level * (value.reported / last.level) ** share
    rice, usual_rice = (
        (period / math.tau / value.reported) ** 2 / 2,
        (period / math.tau / value.level) ** 2 / 2,
    )
    creep, in_scatter = value.noise, learnt * tuning.SCATTER_SLIPS_PER_M
    value.noise += in_scatter * math.exp(-4 * usual_rice) * moved_m * period**2
    value.by_distance = creep / (value.noise + 1e-30)
    by_errors = math.exp(-tuning.ECHO_CHI2 / max(link.excess_chi2, 1e-3))
    value.dragged = max(by_errors, math.exp(-2 * rice) * (1 - rice / usual_rice))
    value.dragged *= link.moving if moved_m else 0.0  # at rest an echo gains no cycles
    cycles = value.dragged * tuning.ECHO_SLIPS_PER_M * moved_m
    if value.bounded:
        cycles = value.unfixed * _ANY_CYCLES**2
    value.step = cycles * period**2 if cycles > 1e-10 else 0.0


@inlined
def _transitions(graph: Tables, model: ModelTables, first: int, stop: int, new: bool) -> None:
    """Of these values."""
    pilots, links, _, values = graph
    dynamics, scales, owners = model.dynamics, model.scales, model.scales.shape[2]
    for n in range(first, stop):
        value = values[n]
        own = dynamics[value.kind * owners + value.owner]
        per_s, per_m = (
            scales[own.family, PER_S, value.owner],
            scales[own.family, PER_M, value.owner],
        )
        elapsed_s = abs(value.elapsed_s)  # two users' pilots may come a little out of order
        moved_m = pilots[value.pilot].speed_m_s * elapsed_s
        value.decay, value.gain, value.shift, value.cross = 1.0, 0.0, value.jump, 0.0
        value.tail = 0.0 if value.restarts or value.step else own.tail
        if own.multipath:
            by_way = per_m * moved_m / links[value.link].length_m
            by_time = per_s * elapsed_s / tuning.CORRELATION_S
            size = scales[own.family, SIZE, value.owner]
            _gauss_markov(value, values[max(value.previous, 0)], own, by_way, by_time, size)
        elif own.is_copy and value.source != NONE:
            value.decay, value.gain, value.noise = 0.0, 1.0, 0.0
        elif value.restarts:
            value.decay, value.shift, value.level = 0.0, own.mean + value.jump, value.reported
            value.noise = own.sigma**2 + own.ages * per_s * own.per_s * abs(value.time_s)
        else:
            by_way, by_time = per_m * own.per_m * moved_m, per_s * own.per_s * elapsed_s
            value.noise, value.by_distance = by_way + by_time, by_way / (by_way + by_time + 1e-30)
            if own.period:
                _slip(value, values[value.previous], links[value.link], own.period, moved_m, per_s)
            if value.rate != NONE and not values[value.rate].restarts:
                density = per_s * dynamics[values[value.rate].kind * owners + value.owner].per_s
                value.gain, value.cross = value.elapsed_s, density * elapsed_s * value.elapsed_s / 2
                value.noise += density * elapsed_s**3 / 3
        value.noise += value.step
        if new:
            value.estimate = value.shift
            if value.decay != 0:
                value.estimate += value.decay * values[value.previous].estimate
            if value.gain != 0:
                value.estimate += value.gain * values[value.source].estimate
