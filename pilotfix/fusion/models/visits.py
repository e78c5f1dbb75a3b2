"""Multipath belongs to a place: a second lap repeats the first one's errors.

A track forgets them within metres, but the survey would average them for ever. So what a pilot
says of the survey counts less, the longer the user has already been on that spot.
"""

import math

from pilotfix.fusion.models.links import correlation_length_m
from pilotfix.fusion.models.tables import Entry, Table

_MOST_CELLS = 20_000


class Visits:
    """One user's, in cells of about one correlation length."""

    def __init__(self) -> None:
        self._looks: dict[tuple[float, int, int], float] = {}

    def count(self, pilot: Entry, links: Table) -> float:
        """Note a pilot at its predicted place. Returns visits^−1.5, whose sum is bounded."""
        nearest = links[(links["distance"] + 1e9 * (1 - links["heard"])).argmin()]
        size_m = 2.0 ** math.ceil(math.log2(correlation_length_m(nearest["distance"])))
        x, y, _ = pilot["position"].tolist()
        cell = size_m, math.floor(x / size_m), math.floor(y / size_m)
        looks = self._looks.pop(cell, 0.0)
        self._looks[cell] = (
            looks + nearest["renewal"] * correlation_length_m(nearest["distance"]) / size_m
        )
        if len(self._looks) > _MOST_CELLS:
            del self._looks[next(iter(self._looks))]  # the longest unvisited
        return float(max(looks, 1.0) ** -1.5)
