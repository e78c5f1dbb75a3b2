"""Whether a phase's whole cycles can be counted (docs/fusion.md, "Carrier phase").

A wrong first count would set the velocity or a clock's drift, and those would bear it out at every
later pilot. Only a link that is spare can show that.
"""

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.fusion.solver.kalman.algebra import add, dot
from pilotfix.fusion.solver.tables import NONE, Pilot, Row, Table, Value


@inner
def _add_rate_slopes(row: Row, values: Table[Value], slopes: Floats) -> None:
    elapsed_s = values[row.terms[row.ambiguity]].elapsed_s  # another user may have come between
    for t in range(row.count):
        if row.terms[t] >= 0 and values[row.terms[t]].rate != NONE:
            slopes[values[values[row.terms[t]].rate].slot] += row.jacobian[t] * elapsed_s


@inner
def rate_slopes(row: Row, values: Table[Value], slopes: Floats) -> None:
    """By slot: how a row's change since the last pilot depends on velocities and clock drifts."""
    for j in range(len(slopes)):
        slopes[j] = 0.0
    _add_rate_slopes(row, values, slopes)


@inner
def has_spare_phase(pilot: Pilot, rows: Table[Row], values: Table[Value], work: Floats) -> bool:
    """Whether a pilot has more phases than its carrier, velocities and drifts use up."""
    spare = -1
    for j in range(len(work)):
        work[j] = 0.0
    for n in range(pilot.first_row, pilot.stop_row):
        if rows[n].ambiguity != NONE:
            spare += 1
            _add_rate_slopes(rows[n], values, work)
    for j in range(len(work)):
        spare -= work[j] != 0
    return spare > 0


@inner
def rates_variance(
    row: Row, values: Table[Value], covariance: Floats, carrier: Floats, work: Floats
) -> float:
    """What they add to a phase's prediction. `carrier` is the slopes of the row that set that."""
    rate_slopes(row, values, work)
    add(work, -1.0, carrier)
    variance = 0.0
    for j in range(len(work)):
        if work[j] != 0:
            variance += work[j] * dot(covariance[j], work)
    return variance


@inner
def floats(
    row: Row, values: Table[Value], predicted: float, by_rates: float, limits: tuple[float, float]
) -> bool:
    """Whether a phase is good enough for a count of cycles, and its prediction is not.

    `limits` are sigmas in cycles: of the prediction, and for a first count of the rates' part.
    """
    value: Value = values[row.terms[row.ambiguity]]
    vague = predicted > (limits[0] * row.period) ** 2
    vague |= not value.counted and by_rates > (limits[1] * row.period) ** 2
    sharp = row.scale < (limits[0] * row.period) ** 2
    value.counted = not vague if sharp else value.counted
    return vague and sharp
