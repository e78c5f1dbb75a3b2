"""The tables in which pilots wait to be solved, and the linear terms that models make of them.

Clocks and phases are in metres. A chain of K pilots with S slots for nodes has the tables
pilots (K,), links (K, S) and values (K, S, KINDS). Fields that end in `state` are places in the
chain's state vector, and `columns` are places in its border; both are −1 where there is none.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.compiled import inner

Table = NDArray[Any]
Entry = Any  # one record of a table

# AZIMUTH stands for the cone's angle at a line array. RATE is the arrival's rate of change.
AZIMUTH, COELEVATION, ARRIVAL, PHASE, RATE = range(5)
KINDS = 5
# A user's states, counted from `pilot.state`. A node's columns are its position, then these.
VELOCITY, LATENESS, DRIFT, CARRIER, USER_STATES = 3, 6, 7, 8, 9
YAW, DELAY, NODE_COLUMNS = 3, 6, 7
# What a pilot does to a clock: nothing, or it forgets the offset, or the skew too.
KEPT, NEW_OFFSET, NEW_CLOCK = range(3)
BEARINGS = 4  # the reported one and its rivals


def _record(reals: str, integers: str = "", **arrays: tuple[Any, ...]) -> np.dtype[Any]:
    fields = [(name, "f8") for name in reals.split()] + [(name, "i8") for name in integers.split()]
    return np.dtype(fields + [(name, *form) for name, form in arrays.items()], align=True)


USER = _record(
    "wander",  # of the skew, m²/s³
    acceleration=("f8", 3),  # spectral density, m²/s³
    place=("f8", 3),  # where a coordinate is given; else NaN
    sigma_place=("f8", 3),
    sigma_velocity=("f8", 3),
)
NODE = _record(
    "wander",  # of the skew if it runs free, m²/s³; else of the offset, m²/s
    survey=("f8", NODE_COLUMNS),
    sigma=("f8", NODE_COLUMNS),
    learnt=("f8", NODE_COLUMNS),  # the border's corrections, for chains without these columns
    unsure=("f8", NODE_COLUMNS),  # and their variances
    white=("f8", KINDS),  # each part's variance over the reported one
    lasting=("f8", KINDS),
    unstated=("f8", KINDS),  # 1 once it has given a value without a sigma
    stretch=("f8", KINDS),  # the lasting part's correlation length over the usual one
    still=("f8", KINDS),  # the white part for a user that never moves, and so never fades
)
SITE = _record(
    # In m²: what only a walk can remove; and what each metre of it adds to an arc's constant.
    "wavelength offset_doubt creep",
    "free_running bounded",
    centre=("f8", 3),
    half_size=("f8", 3),
)
PILOT = _record(
    # Seconds since the start, since the user's last pilot and since the chain's. `step` is the
    # known part of the lateness's change.
    "time_s elapsed_s interval_s step"
    # The estimate, and the user's clock against the reference's.
    " speed velocity_variance moving lateness drift clock clock_variance"
    # How much larger than usual this pilot's disturbances are, and what the clock's says.
    " motion_scale motion_energy motion_redundancy clock_scale energy redundancy"
    " weakest open_bearing open_so_far_m open_m"  # see dilution.py
    " leeway_m unsure_m"  # how far `about` may be from `onward` by chance; the last pilot's sigma
    " novelty",  # how much it counts for the border: errors repeat where a user has been before
    "user still state previous new_track new_clock",  # `previous` counts back to its last pilot
    position=("f8", 3),
    about=("f8", 3),  # where the rows are linearised
    onward=("f8", 3),  # the same for the user's last pilot, moved on to this one
    course=("f8", 3),  # the velocity at which that point moves
    pending=("f8", 3),  # and how far it is to move before the pilot is filtered again
    velocity=("f8", 3),
    covariance=("f8", (3, 3)),
)
LINK = _record(
    # The chance of a direct path: by the node, after the last pilot, after this one, and in all.
    "prior before filtered direct"
    " support_before support"  # log odds, so far, that its bearings were a direct path's
    # Likelihood ratios for it: from this pilot, from those that follow, and from a search.
    " evidence later found"
    # The chance that another path has taken over, and the error of the arrival on its path.
    " handover jitter jitter_variance"
    # The shares that are new: of the lasting errors; of sight since the last pilot, and last value.
    " renewal passage weight distance bearing slant yaw_slope"
    " across silent_s"  # the variance of its last bearing, in m², and that one's age
    # The node's clock: where a new one is expected, the estimate, and that against the reference.
    " centre spread offset skew offset_variance energy redundancy"
    # The arc's constant, the chance that echoes prevail, its mean, and what they may add to it.
    " constant misfit faded lately slip fading"
    " creep creep_energy creep_redundancy"  # its slow change in plain sight, and what that says
    # The rate of one cycle per pilot, and the arc's own rate while that floats; its pin.
    " alias rate rate_variance pin",
    "node heard fresh own_frame cone bearings new_clock clock_state"
    " arc_state broken new_arc was_new gauged mended floats new_rate pinned",
    columns=("i8", NODE_COLUMNS),
    axis=("f8", 3),
    rivals=("f8", (BEARINGS, 4)),  # azimuth or cone, co-elevation, likelihood, side of the axis
)
VALUE = _record(
    # The residual is against the model without the lasting error, and `variance` is that model's.
    "measured sigma residual variance error error_variance full_variance"
    # The variances in use, and what the lasting error's change says of its own.
    " white lasting level growth correlation stray doubt outlier energy redundancy",
    "state",
)

_TERMS = 20
# Σ slope · unknown[index] = noise. The unknowns are the chain's states, a 1, and the border.
# The first `signal` terms leave out the lasting error.
ROW = _record("variance", "count signal slot kind", index=("i8", _TERMS), slope=("f8", _TERMS))
# state ← decay · state + elapsed_s · rate + step,  rate ← rate_decay · rate,  each with noise.
TRANSITION = _record(
    "decay rate_decay elapsed_s step noise cross_noise rate_noise energy redundancy", "state rate"
)


@inner
def add_term(row: Entry, index: int, slope: float) -> None:
    row.index[row.count], row.slope[row.count] = index, slope
    row.count += 1


@inner
def fade(transition: Entry, state: int, decay: float, step: float, noise: float) -> None:
    """A transition of one state alone. With a decay of zero it is that state's prior."""
    transition.state, transition.rate = state, -1
    transition.decay, transition.step, transition.noise = decay, step, noise
    transition.elapsed_s = transition.rate_decay = 0.0
    transition.cross_noise = transition.rate_noise = 0.0


@inner
def integrate(transition: Entry, state: int, rate: int, elapsed_s: float, density: float) -> None:
    """A state whose rate is a random walk of this spectral density. Time may step back."""
    noise = density * abs(elapsed_s)
    fade(transition, state, 1.0, 0.0, noise * elapsed_s**2 / 3)
    transition.rate, transition.rate_decay, transition.elapsed_s = rate, 1.0, elapsed_s
    transition.cross_noise, transition.rate_noise = noise * elapsed_s / 2, noise


@inner
def forget(transition: Entry, mean: float, sigma: float) -> None:
    """Make an integrated state start afresh, whatever its rate."""
    transition.decay = transition.elapsed_s = transition.cross_noise = 0.0
    transition.step, transition.noise = mean, sigma**2


@inner
def forget_rate(transition: Entry, sigma: float) -> None:
    transition.rate_decay, transition.rate_noise = 0.0, sigma**2


@inner
def wrap(value: float, period: float) -> float:
    """The distance from the nearest multiple of the period."""
    return float(value - period * np.rint(value / period))
