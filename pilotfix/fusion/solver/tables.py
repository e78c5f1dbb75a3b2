"""The solver's tables: NumPy record arrays, each declared by a class that names and types it."""

from collections.abc import Iterator, Sequence
from typing import (
    Annotated,
    NamedTuple,
    Protocol,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
    overload,
)

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers

TERMS = 12  # the most variables in one row
GIVEN = 16  # the most numbers that a factor keeps with a row
WATCHED = 7  # the variables whose joint covariance each pilot gets. Light rows have no others
NONE = -1  # for an index
FOLD = 0  # the factor of the rows into which the solver folds a pilot's light rows
USER, NODE, LINK = range(3)  # who has a variable of some kind
_SMALL_BYTES = 2**22  # a smaller table grows fourfold, since a crowd's would often be copied

Record = TypeVar("Record", covariant=True)


class Table(Protocol[Record]):
    """A record array, as a type checker sees it. A column by its name may be of any number type."""

    @overload
    def __getitem__(self, row: int, /) -> Record: ...
    @overload
    def __getitem__(self, rows: slice | Integers | Booleans, /) -> "Table[Record]": ...
    @overload
    def __getitem__(self, column: str, /) -> Floats: ...
    def __setitem__(self, at: object, content: object, /) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Record]: ...


def table(record: type[Record], rows: int | Sequence[tuple[object, ...]]) -> Table[Record]:
    """So many records of zeros, or these."""
    dtype = _dtype(record)
    found = np.zeros(rows, dtype) if isinstance(rows, int) else np.array(rows, dtype)
    return cast(Table[Record], found)


def as_table(record: type[Record], numbers: Floats) -> Table[Record]:
    """The rows of a matrix, by the names of a record that has only floats."""
    return cast(Table[Record], numbers.view(_dtype(record))[:, 0])


def with_room(old: Table[Record], rows: int) -> Table[Record]:
    """The table itself, or a longer copy if it has fewer rows than this."""
    if rows <= len(old):
        return old
    raw, dtype = np.asarray(old).view(np.uint8), np.asarray(old).dtype
    new = np.zeros(rows * (4 if len(raw) < _SMALL_BYTES else 2), dtype)
    new.view(np.uint8)[: len(raw)] = raw  # as bytes, which is several times faster
    return cast(Table[Record], new)


def indices(column: Floats) -> Integers:
    """A column that holds indices, typed as such."""
    return cast(Integers, column)


_DTYPES: dict[type, np.dtype[np.void]] = {}


def _dtype(record: type) -> np.dtype[np.void]:
    if record not in _DTYPES:
        hints = get_type_hints(record, include_extras=True)
        _DTYPES[record] = np.dtype([_field(*each) for each in hints.items()], align=True)
    return _DTYPES[record]


def _field(name: str, hint: object) -> tuple[str, str, tuple[int, ...]]:
    kind, *shape = get_args(hint) or (hint,)
    codes = {float: "f8", int: "i4", bool: "?", Floats: "f8", Integers: "i4"}
    return name, codes[kind], tuple(shape)


class Kind:
    """A scalar variable, such as a user's x, of which each owner has one."""

    scope: int  # USER, NODE or LINK
    partner: int  # the kind of its rate of change, or of which it is the rate
    is_rate: bool
    copies: int  # the kind whose last value it holds
    fleeting: bool  # its values at two pilots have nothing to do with each other


class Layout:
    """Which variables the rows of one factor depend on."""

    per_link: bool  # it has a row for each link, or else rows of the user's own
    equation: int  # the one that linearises them, or NONE
    unstated: float  # the sigma of a row that reports none
    count: int
    kinds: Annotated[Integers, TERMS]
    of_reference: Annotated[Integers, TERMS]  # 1: the reference node's, not the row's own node's
    multipath: int  # the kind of its correlated error
    ambiguity: int  # the term that stands for its unknown whole cycles
    period: float  # modulo which it is measured, or 0


class Constant:
    """A variable that does not change, and that all chains share."""

    prior: float
    sigma: float  # of the prior; 0: known
    estimate: float
    variance: float
    retired: bool  # no new row will use it


class Value:
    """A variable that changes, at one pilot:

    value = decay · previous + gain · source + shift + noise
    """

    kind: int
    owner: int  # the node, or else the user
    pilot: int
    link: int
    slot: int  # its place in the filter's state
    previous: int
    source: int  # the previous value of its rate, or of what it copies
    rate: int  # the present value of its rate, with which it shares its noise
    is_rate: bool
    time_s: float
    elapsed_s: float  # since the previous value
    restarts: bool  # it does not follow from the previous one
    unknown: bool  # it has no prior at all, and the first row that uses it defines it
    floats: bool  # the same, because whole cycles could not be counted
    jump: float  # a known step, or the mean after a restart
    step: float  # the variance of a step of unknown size
    decay: float
    gain: float
    shift: float
    noise: float  # its variance
    cross: float  # the covariance of its noise with its rate's
    tail: float  # one over the degrees of freedom of its noise; 0: Gaussian
    inflation: float  # of the noise, by which the solver imitates that tail
    by_distance: float  # the share of the noise that comes from moving, not from waiting
    dragged: float  # for an ambiguity: the chance that an echo leads the phase
    bounded: bool  # what that does is its row's error, and no longer a walk of the ambiguity
    unfixed: bool  # it takes a step whose whole cycles have yet to be counted
    lost: bool  # they never were, so its phase may be anywhere
    reported: float  # for multipath or an ambiguity: the sigma of the row,
    level: float  # and the same without its jitter from pilot to pilot
    estimate: float
    ripple: float  # the part of the estimate that Jacobians do not follow
    energy: float  # the estimated noise in squared sigmas,
    redundancy: float  # and what that would be on average


class Row:
    """One scalar measurement, linearised:

    residual = offset − jacobian · terms − level · multipath
    """

    factor: int
    pilot: int
    link: int
    owner: int  # the link's node, or else the user
    count: int  # of terms
    terms: Annotated[Integers, TERMS]  # a value's index, or ~index of a constant
    light: bool  # it takes its node's variables as they are, and does not estimate them
    multipath: int
    ambiguity: int  # as in its Layout
    period: float
    cycles: float  # the whole periods that are taken off it
    given: Annotated[Floats, GIVEN]
    sigma: float  # as reported
    jacobian: Annotated[Floats, TERMS]
    offset: float
    level: float
    held: float  # the variance of what a light row takes as it is
    white: float  # the variances of the two parts of its error in line of sight
    correlated: float
    brief: float
    excess: float  # the variance that is added for NLoS, or for being far off
    scale: float  # of Student's t, squared: all of these that the multipath state does not carry
    variance: float  # of the Gaussian by which the solver imitates that t
    residual: float
    prediction_variance: float  # of jacobian · terms
    redundancy: float
    error: float  # with its multipath, as the other links see it
    error_variance: float  # of that, in line of sight


class Link:
    """One node's hearing of one pilot."""

    node: int
    pilot: int
    previous: int  # the same user's last one at this node
    elapsed_s: float
    prior: float  # the node's own probability of line of sight
    distance_m: float
    bearing: float
    length_m: float  # over which its multipath changes
    decorrelation: float  # the share of its multipath that is new since the previous link
    look: float  # the share of an independent look at its line of sight that it gives
    moving: float  # 0 for a user known to be at rest, and near 1 for one that may be walking
    expected: float  # the probability of line of sight before it was heard,
    filtered: float  # after,
    direct: float  # and given later pilots too
    excess_chi2: (
        float  # by how much its squared errors have lately been over their variances, summed
    )
    worst: float  # the largest error of a value other than its phase, in sigmas
    misfits: bool  # that is far off
    early: bool  # so is its arrival, and on the side that no echo explains
    jumped: bool  # it has just come or gone, faster than multipath can change
    slipped: bool  # its phase is far off


class Pilot:
    """One step of a chain. Its links, rows and values each run from `first_` to `stop_`."""

    user: int
    previous: int  # the same user's last one
    time_s: float
    first_link: int
    stop_link: int
    first_row: int
    stop_row: int
    first_value: int
    stop_value: int
    terms: Annotated[Integers, WATCHED]
    mean: Annotated[Floats, WATCHED]
    covariance: Annotated[Floats, WATCHED, WATCHED]
    speed_m_s: float
    nearest_m: float  # the distance to the nearest of its nodes
    new_links: int  # how many of its links with states have no previous one
    misfits: float  # the share of all its links that misfit
    open_m: float  # the sigma in a direction that the geometry leaves open, or 0
    open_bearing: float
    rival_m: Annotated[Floats, 3]  # toward another place for the user, as one sigma
    jump_m: Annotated[Floats, 3]  # by which the track was found elsewhere at this pilot


class Tables(NamedTuple):
    """One graph's. They have spare room at their ends."""

    pilots: Table[Pilot]
    links: Table[Link]
    rows: Table[Row]
    values: Table[Value]


class SchemaTables(NamedTuple):
    """A `Schema`, as kernels take it."""

    kinds: Table[Kind]
    layouts: Table[Layout]
    watched: Integers
    constants: Table[Constant]
    constant_of: Integers
    reference: int
