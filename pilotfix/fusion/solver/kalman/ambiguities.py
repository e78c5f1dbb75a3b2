"""Whether a phase's whole cycles can be counted (docs/fusion.md, "Carrier phase").

A wrong first count would set the velocity or a clock's drift, and those would bear it out at every
later pilot. Only a link that is spare can show that.
"""

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.fusion.solver.kalman.design import clear
from pilotfix.fusion.solver.tables import NONE, Pilot, Row, Table, Value


@inner
def add_rate_slopes(row: Row, values: Table[Value], design: Floats) -> None:
    """How a row's change since the last pilot depends on velocities and clock drifts."""
    elapsed_s = values[row.terms[row.ambiguity]].elapsed_s  # another user may have come between
    for t in range(row.count):
        if row.terms[t] >= 0 and values[row.terms[t]].rate != NONE:
            design[values[values[row.terms[t]].rate].slot] += row.jacobian[t] * elapsed_s


@inner
def spare_phases(pilot: Pilot, rows: Table[Row], values: Table[Value], work: Floats) -> int:
    """How many more phases a pilot has than its carrier, velocities and drifts use up."""
    spare = -1
    clear(work)
    for n in range(pilot.first_row, pilot.stop_row):
        if rows[n].ambiguity != NONE:
            spare += 1
            add_rate_slopes(rows[n], values, work)
    for j in range(len(work)):
        spare -= work[j] != 0
    return spare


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
