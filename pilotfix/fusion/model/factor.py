"""What a kind of measurement must say of itself (docs/factors.md)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.core.records import Event
from pilotfix.fusion.model.observations import Observations, Sent
from pilotfix.fusion.model.variables import NODE_BIAS, NODE_DRIFT, Part, Variable
from pilotfix.fusion.solver.building import Readings as Readings
from pilotfix.session import Session


class Echo(NamedTuple):
    """How a value errs when the link is out of line of sight (NLoS), in the value's unit."""

    near: float  # Cauchy's scale for the half of all echoes that graze a wall or a corner,
    far: float  # and for the rest
    kept: float  # the chance that an echo has the direct path's value all the same
    late: bool = False  # it can only be too large
    bend: float = 0.0  # the sigma by which a beacon's echoes shift it for good, even in LoS


class Noise(NamedTuple):
    """A factor's errors, in the unit of its residual."""

    unstated: float  # the sigma from which learning starts, for a row that reports none
    floor: float = 0.0  # the multipath that no reported sigma shows
    echo: Echo | None = None  # None: the value is as good out of line of sight
    learnt: bool = True  # False: the reported sigmas are believed


PROBE = Noise(math.inf, learnt=False)  # of a row that measures nothing, but gets an estimate


class Factor(ABC):
    """z = h(variables) + error, for any number of rows at once."""

    variables: ClassVar[tuple[Variable | Part, ...]]  # their scalars are the row's terms, in order
    per_link: ClassVar[bool] = True  # a row for each node that heard the pilot, with multipath
    ambiguity: ClassVar[Variable | None] = None  # the variable that takes up whole periods
    noise: Noise
    period = 0.0  # modulo which z is measured

    def __init__(self, session: Session) -> None:
        self.session = session

    @property
    def is_timed(self) -> bool:
        """Whether its rows depend on their node's clock."""
        return NODE_BIAS in self.variables or NODE_DRIFT in self.variables

    def unused(self) -> list[Event]:
        """At the end: what the user should know of input that this factor had to leave out."""
        return []

    @abstractmethod
    def observe(self, heard: Observations) -> Readings | None:
        """The rows that these pilots give, if any."""

    @staticmethod
    @abstractmethod
    def linearise(values: Floats, given: Floats) -> tuple[Floats, Floats]:
        """A kernel: z − h (rows,) and the Jacobian of h (rows, terms), at `values` (rows, terms).

        Factors that share one are linearised in one call, with zeros for the terms that one lacks.
        """


def by_pilot(heard: Observations, observe: Callable[[Sent], Readings | None]) -> Readings | None:
    """For a user's own factor that takes one pilot at a time. Those with rows have equally many."""
    found = [(k, own) for k, pilot in enumerate(heard.pilots) if (own := observe(pilot))]
    if not found:
        return None
    rows, numbers = found[0][1].given.shape
    shape = len(heard.pilots), rows
    sigma, given = np.zeros(shape), np.full((*shape, numbers), math.nan)
    for k, own in found:
        sigma[k], given[k] = own
    return Readings(sigma.ravel(), given.reshape(-1, numbers))


@kernel
def _linear(values: Floats, given: Floats) -> tuple[Floats, Floats]:
    residual, jacobian = np.empty(len(values)), np.empty(values.shape)
    for n in range(len(values)):
        residual[n] = given[n, 0]
        for t in range(values.shape[1]):
            jacobian[n, t] = given[n, 1 + t]
            residual[n] -= jacobian[n, t] * values[n, t]
    return residual, jacobian


class Linear(Factor):
    """z = slopes · variables + error. A row is given z, and then its slopes."""

    linearise = staticmethod(_linear)
