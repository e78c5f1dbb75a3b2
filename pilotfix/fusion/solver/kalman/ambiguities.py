"""Whether a phase's whole cycles can be counted (docs/fusion.md, equation 9)."""

import math

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inlined, inner
from pilotfix.fusion.solver.kalman.algebra import clear
from pilotfix.fusion.solver.tables import NONE, Row, Table, Value


@inner
def count_odds(miss: float, variance: float, period: float, tail: float) -> float:
    """The log odds on the nearest whole count over the next, for a prediction that it leaves this
    `miss` off. Errors follow Student's t, with `tail` as one over its degrees of freedom."""
    nearest, second = variance + tail * miss**2, variance + tail * (period - abs(miss)) ** 2
    return (1 / tail + 1) / 2 * math.log(second / nearest)


@inlined
def lay_out_rates(row: Row, carrier: Row, values: Table[Value], design: Floats) -> None:
    """The design of what velocities and clock drifts have added to a phase since its last pilot,
    less what they added to the row that set the carrier."""
    clear(design)
    for each, sign in (row, 1.0), (carrier, -1.0):
        elapsed_s = values[each.terms[each.ambiguity]].elapsed_s
        for t in range(each.count):
            if each.terms[t] >= 0 and values[each.terms[t]].rate != NONE:
                slot = values[values[each.terms[t]].rate].slot
                design[slot] += sign * each.jacobian[t] * elapsed_s


@inlined
def floats(row: Row, miss: float, predicted: float, by_rates: float, sigmas: float) -> bool:
    """Whether a count that is in doubt must be given up. `predicted` is the variance of the phase's
    prediction, of which the rates cause `by_rates`.

    Among noisy phases many counts are in doubt, and a wrong one is only a slip of that link.
    """
    total = predicted + row.scale
    would_last = by_rates > total / 4  # the rates would take it up, and bear it out ever after
    has_broken = miss**2 > sigmas**2 * total
    return would_last or has_broken or predicted > max((row.period / 2) ** 2, row.scale)
