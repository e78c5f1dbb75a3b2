"""A velocity that is wrong by whole cycles per pilot (docs/fusion.md, "Carrier phase").

Phases fit it as well as the right one, and an arc can lock onto it while the velocity is vague.
Arrival minus phase holds no geometry and no node's clock, so between two links it is constant.
If it ramps by a wavelength per pilot, the cycles were miscounted.
"""

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.fusion.models.tables import ARRIVAL, PHASE, Table
from pilotfix.fusion.solver.chain import Chain

_YOUNG_S = (0.3, 5.0)  # an arc's age, between which it is checked
_BRIDGED_S = 0.1  # across a shorter break the count follows the same velocity
_GUIDED_S = 0.2  # of corrected counts, after which the prediction takes over again
_MOST_CYCLES = 2
_ODDS = 3.0  # log odds


def undo_aliases(chain: Chain, first: int) -> int | None:
    """Correct the counts where arcs began. Returns the row from which to take pilots in again."""
    pilots, links, values = (table[: chain.count] for table in chain.tables)
    wavelength, earliest = float(chain.settings[2]["wavelength"][0]), None
    if (links["arc_state"][-1] < 0).all():
        return None
    for user in np.unique(pilots["user"][first:]):
        rows = first + np.flatnonzero(pilots["user"][first:] == user)
        times_s = pilots["time_s"][rows]
        gaps_m = values["measured"][rows, :, ARRIVAL] - values["measured"][rows, :, PHASE]
        counted = np.isfinite(gaps_m) & (links["new_arc"][rows] == 0)
        starts = [_start(times_s, each) for each in counted.T]
        oldest, found = int(np.argmin(starts)), {}
        for slot, start in enumerate(starts):
            both = start + np.flatnonzero(counted[start:, slot] & counted[start:, oldest])
            age_s = np.ptp(times_s[both]) if len(both) >= 8 else 0.0
            if slot != oldest and start > 0 and _YOUNG_S[0] < age_s < _YOUNG_S[1]:
                sigma_m = np.median(values["sigma"][rows[both]][:, [slot, oldest], ARRIVAL])
                numbers = (times_s[both] - times_s[start]) / np.median(np.diff(times_s))
                gap_m = gaps_m[both, slot] - gaps_m[both, oldest]
                found[slot] = _cycles(numbers, gap_m, wavelength, float(sigma_m))
        if any(odds > _ODDS for _, odds in found.values()):
            start = max(starts[slot] for slot, (_, odds) in found.items() if odds > _ODDS)
            guided = rows[start:][times_s[start:] <= times_s[start] + _GUIDED_S]
            cycles = np.zeros(links.shape[1])
            cycles[list(found)] = [count * (odds > 0) for count, odds in found.values()]
            _guide(links, values, guided, cycles * wavelength)
            since = int(rows[min(starts[slot] for slot in found)])
            earliest = since if earliest is None else min(earliest, since)
    return earliest


def _start(times_s: Floats, counted: Table) -> int:
    """The index at which a link's present run of counts began."""
    at = np.flatnonzero(counted)
    if not len(at):
        return len(counted)
    breaks = np.flatnonzero((np.diff(times_s[at]) > _BRIDGED_S) & (np.diff(at) > 1))
    return int(at[breaks[-1] + 1] if len(breaks) else at[0])


def _cycles(numbers: Floats, gap_m: Floats, wavelength: float, sigma_m: float) -> tuple[int, float]:
    """The whole cycles that each pilot lacks, and the log odds of that against none."""
    # The middle one of three slopes, since a detour's step is no ramp.
    x, y = (np.diff([np.median(part) for part in np.array_split(v, 4)]) for v in (numbers, gap_m))
    slope = float(np.median(y / x)) / wavelength
    cycles = round(slope)
    if not 0 < abs(cycles) <= _MOST_CYCLES:
        return 0, 0.0
    variance = np.var(gap_m - cycles * wavelength * numbers) + sigma_m**2 / 2
    span_m = wavelength * np.ptp(numbers)
    return cycles, float(span_m**2 * (slope**2 - (slope - cycles) ** 2) / (4 * variance))


def _guide(links: Table, values: Table, rows: Integers, steps_m: Floats) -> None:
    values["measured"][rows, :, PHASE] += np.outer(1 + np.arange(len(rows)), steps_m)
    links["guided"][rows] = links["new_arc"][rows] == 0
