"""What a cause is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.fitting.setup import Setup

WHOLE = "session"  # the source of what is no one node's fault

# Log odds against a given mistake before any data: 1 in 150. The rare ones have more.
MISTAKE, RARE = 5.0, 2.0
CLEARLY = 4.0  # sigmas, of the session and of the fit together, by which a figure must be off

_SHOWN = 4  # corrected lines that a message gives


@dataclass(frozen=True, eq=False)
class Cause:
    """A change to the set-up, with a sentence attached."""

    source: str
    kind: str
    name: str  # tells it from others of its source and kind
    starts: Iterable[Setup]  # from which it is fitted
    describe: Callable[[Fit], str | None]  # the cause and the cure; None if there is none to name
    prior_cost: float = MISTAKE  # the log odds against it before any data
    nodes: tuple[str, ...] = ()  # whose measurements it is about, if not all
    improve: Callable[[Fit], Iterable[Setup]] = lambda fit: ()  # tried for as long as it helps
    is_possible: Callable[[Fit], bool] = lambda fit: True


def saying(text: str) -> Callable[[Fit], str]:
    return lambda fit: text


def listed(figures: ArrayLike, decimals: int) -> str:
    return str((np.round(np.asarray(figures, float), decimals) + 0.0).tolist())


def setting(lines: list[str], alike: bool = True) -> str:
    """The cure that sets these lines. Of many that change `alike`, a few stand for all."""
    if alike and len(lines) > _SHOWN:
        lines = [*lines[:_SHOWN], "and the others likewise"]
    return f"Set {', '.join(lines)}."
