"""What a cause is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.trial import Fit

WHOLE = "session"  # the source of what is no one node's fault

# Negative log priors: that a given mistake was made, and for each number that it leaves free.
MISTAKE, FREE_NUMBER = 5.0, 3.0


@dataclass(frozen=True, eq=False)
class Cause:
    source: str
    kind: str
    surprise: float  # what a fit must gain before this cause is the likelier
    starts: Iterable[Setup]  # the best of which is kept
    describe: Callable[[Fit], str]  # the cause and the cure
    improve: Callable[[Fit], Iterable[Setup]] = lambda fit: ()  # tried for as long as it helps
    is_fault: bool = True


def listed(figures: ArrayLike, decimals: int) -> str:
    return str((np.round(np.asarray(figures, float), decimals) + 0.0).tolist())
