"""How clocks run: a skew that is a random walk, and an offset that is its integral.

A user's clock state is the lateness of its pilot after the pilot's rough arrival, so that
arrival = distance + node offset + lateness. No node is special. Outputs are differences from the
reference, which may therefore come late, leave or restart like any other node.
"""

from pilotfix.core.compiled import inner
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion.models.tables import (
    KEPT,
    LATENESS,
    NEW_CLOCK,
    Entry,
    add_term,
    fade,
    forget,
    forget_rate,
    integrate,
)

# Wide enough to say nothing, yet narrow enough for doubles to keep millimetres beside them.
UNKNOWN_M = 1e3
_UNKNOWN_SKEW_M_S = 100e-6 * SPEED_OF_LIGHT

# First guesses, which are learnt. Too little wander would lose a clock, and too much only blurs it.
USER_WANDER = (1e-7 * SPEED_OF_LIGHT) ** 2  # per s: a bare crystal in a moving device
FREE_WANDER = (3e-9 * SPEED_OF_LIGHT) ** 2  # a TCXO: with more, no cycle would be counted
LOCKED_WANDER = (1e-12 * SPEED_OF_LIGHT) ** 2  # of the offset: cables and synthesisers
POORLY_LOCKED = 100 * LOCKED_WANDER  # a lock that seems worse is multipath
CABLES_M = 0.15  # between nodes that are called synchronized
_WHITE_S = 0.03  # below this time an oscillator's white frequency noise outweighs its walk


@inner
def _run_free(transition: Entry, state: int, elapsed_s: float, wander: float) -> None:
    integrate(transition, state, state + 1, elapsed_s, wander)
    transition.noise += wander * _WHITE_S**2 * abs(elapsed_s)


@inner
def run_user(transition: Entry, pilot: Entry, user: Entry) -> None:
    _run_free(transition, pilot.state + LATENESS, pilot.elapsed_s, user.wander * pilot.clock_scale)
    transition.step = pilot.step
    if pilot.new_clock != KEPT:
        forget(transition, 0.0, UNKNOWN_M)
    if pilot.new_clock == NEW_CLOCK:
        forget_rate(transition, _UNKNOWN_SKEW_M_S)


@inner
def run_node(transition: Entry, link: Entry, node: Entry, site: Entry, elapsed_s: float) -> None:
    """A locked node's state is only what its offset has gained on its constant delay."""
    if site.free_running:
        _run_free(transition, link.clock_state, elapsed_s, node.wander)
    else:
        fade(transition, link.clock_state, 1.0, 0.0, node.wander * abs(elapsed_s))
    if link.new_clock != KEPT:
        forget(transition, link.centre, link.spread)
    if link.new_clock == NEW_CLOCK and site.free_running:
        forget_rate(transition, _UNKNOWN_SKEW_M_S)


@inner
def hold_time(row: Entry, pilot: Entry) -> None:
    """A shift of all clocks together cannot be measured. This keeps its variance finite."""
    row.variance = UNKNOWN_M**2
    add_term(row, pilot.state + LATENESS, 1.0)
