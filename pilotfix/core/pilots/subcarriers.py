"""The subcarriers that other software names for its channel estimates."""

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Integers
from pilotfix.core.errors import PilotfixError

FEWEST_SUBCARRIERS = 4
_MAX_SUBCARRIER = 32768


def checked_subcarriers(subcarriers: ArrayLike, place: object) -> Integers:
    given = np.ravel(subcarriers)
    if (
        given.dtype.kind not in "iuf"
        or not np.all(np.abs(given) <= _MAX_SUBCARRIER)
        or np.any(given != np.round(given))
        or not FEWEST_SUBCARRIERS <= len(np.unique(given)) == len(given)
    ):
        raise PilotfixError(
            place,
            f"subcarriers must be at least {FEWEST_SUBCARRIERS} different whole numbers.",
            "Give each column's signed subcarrier index, with 0 at the carrier.",
        )
    return given.astype(np.int64)
