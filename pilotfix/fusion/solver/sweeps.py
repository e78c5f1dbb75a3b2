"""The passes over a chain's pilots: forward, backward, and one step at the newest end."""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner_allocating, kernel
from pilotfix.fusion.models.tables import Table
from pilotfix.fusion.solver import kalman, system

_PREDICTED, _FILTERED, _SMOOTHED = range(3)

Tables = tuple[Table, Table, Table]  # pilots, links, values
Settings = tuple[Table, Table, Table]  # users, nodes, site
Belief = tuple[Floats, Floats, Floats]  # covariance, coupling, information
Border = tuple[Floats, Floats]  # [1, θ] and its covariance
# For each pilot, the filtered covariance and coupling, and the three results of `kalman.update`
# with the number of their rows.
Tape = tuple[Floats, Floats, Floats, Floats, Floats, Floats]


@inner_allocating
def _move(tables: Tables, settings: Settings, k: int) -> Table:
    users, nodes, site = settings
    return system.transitions(tables[0][k], tables[1][k], tables[2][k], users, nodes, site[0])


@inner_allocating
def _rows(tables: Tables, settings: Settings, k: int, about: Floats, states: int) -> Table:
    (pilots, links, values), (users, nodes, site) = tables, settings
    return system.rows(pilots[k], links[k], values[k], users, nodes, site[0], about, states)


@inner_allocating
def _store(
    tables: Tables,
    settings: Settings,
    k: int,
    covariance: Floats,
    coupling: Floats,
    border: Border,
    stage: int | np.int64,
) -> float:
    """Write an estimate and its residuals into the tables. Returns the stride to it."""
    pilot, links, values, site = tables[0][k], tables[1][k], tables[2][k], settings[2][0]
    mean, joint = kalman.moments(covariance, coupling, border[0], border[1])
    system.store_estimate(pilot, links, settings[1], site, mean, joint, len(coupling))
    if stage == _PREDICTED:
        system.relinearise(pilot, links, values, True)
    rows = _rows(tables, settings, k, border[0], len(coupling))
    system.store_residuals(rows, values, mean, joint)
    if stage == _PREDICTED:
        system.unwrap(rows, pilot, links, values, site, mean, joint)
        return 0.0
    return system.relinearise(pilot, links, values, stage == _FILTERED)


@inner_allocating
def _filter(
    tables: Tables, settings: Settings, k: int, belief: Belief, about: Floats, measure: bool
) -> tuple[Floats, Floats, Floats]:
    covariance, coupling, information = belief
    kalman.predict(_move(tables, settings, k), covariance, coupling)
    rows = _rows(tables, settings, k, about, len(coupling))
    rows = rows[: len(rows) if measure else 1]
    return kalman.update(rows, covariance, coupling, information, tables[0][k].novelty)


@kernel
def step(
    tables: Tables, settings: Settings, k: int, belief: Belief, border: Border, measure: bool
) -> tuple[Belief, Border, float]:
    """The belief and the border after one more pilot, or else just before it, and the stride."""
    after = belief[0].copy(), belief[1].copy(), belief[2].copy()
    known = border[0].copy(), border[1].copy()
    innovation = _filter(tables, settings, k, after, known[0], measure)[2]
    if measure:
        kalman.update_border(innovation, tables[0][k].novelty, known[0], known[1])
    return after, known, _store(tables, settings, k, after[0], after[1], known, np.int64(measure))


@kernel
def forward(
    tables: Tables,
    settings: Settings,
    first: int,
    stop: int,
    belief: Belief,
    about: Floats,
    tape: Tape,
) -> None:
    """Move `belief` through these pilots, linearised at the border `about`."""
    for k in range(first, stop):
        gain, design, innovation = _filter(tables, settings, k, belief, about, k >= 0)
        at = k - first
        kalman.copy(tape[0][at], belief[0])
        kalman.copy(tape[1][at], belief[1])
        kalman.copy(tape[2][at], gain)
        kalman.copy(tape[3][at], design)
        kalman.copy(tape[4][at], innovation)
        tape[5][at] = len(gain)


@kernel
def backward(
    tables: Tables,
    settings: Settings,
    first: int,
    stop: int,
    tape: Tape,
    border: Border,
    pull: Floats,
    certainty: Floats,
) -> float:
    """Write the smoothed estimates of the pilots on the tape. Returns the longest stride."""
    longest, smoothed = 0.0, np.int64(_SMOOTHED)  # a literal would compile `_store` again
    for k in range(stop - 1, first - 1, -1):
        at = k - first
        transitions, count = _move(tables, settings, k), int(tape[5][at])
        covariance, coupling = kalman.smooth(tape[0][at], tape[1][at], pull, certainty)
        longest = max(longest, _store(tables, settings, k, covariance, coupling, border, smoothed))
        gain, design, innovation = tape[2][at, :count], tape[3][at, :count], tape[4][at, :count]
        kalman.back_through_rows(gain, design, innovation, pull, certainty)
        kalman.back_through_transitions(transitions, pull, certainty, border[0])
        system.store_disturbances(transitions, tables[0][k], tables[1][k], tables[2][k])
    return longest


def new_tape(pilots: int, rows: int, states: int, columns: int) -> Tape:
    return (
        np.empty((pilots, states, states)),
        np.empty((pilots, states, columns)),
        np.empty((pilots, rows, states)),
        np.empty((pilots, rows, states)),
        np.empty((pilots, rows, columns)),
        np.empty(pilots),
    )
