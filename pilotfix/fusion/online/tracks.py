"""All chains: whose pilots each takes, and when the border that they share is solved."""

import math
from collections.abc import Iterator, Set

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.online import steps
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.tables import NONE

_SHARED_STATES = 140  # users share one chain if it stays this small, since its cost is quadratic


class Tracks:
    """Iterating gives those whose users have not left."""

    def __init__(self, model: Model, noise: Components, beacons: Set[int], keep: bool) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end."""
        self._model, self._noise, self._beacons, self._keep = model, noise, beacons, keep
        self.border, session = Border(model.schema, tuning.MISFIT_SIGMAS), model.session
        tied = session.fusion.clocks == "free-running" or bool(beacons)
        self._shared = tied and len(session.users) * (9 + 4 * len(session.nodes)) <= _SHARED_STATES
        self._by_key: dict[int, Track] = {}  # by user, or under NONE the one that all share
        self.running: list[steps.Running] = []  # their arrays, as a typed list
        self.ended: list[Track] = []  # only with `keep`
        self._solved_s = self.swept_s = 0.0

    def __iter__(self) -> Iterator[Track]:
        return iter(self._by_key.values())

    @property
    def solved_s(self) -> float:
        """When the border last was. NaN with only one chain, which has no need of that."""
        return self._solved_s if len(self._by_key) > 1 else math.nan

    def has(self, user: int) -> bool:
        return (NONE if self._shared else user) in self._by_key

    def takers(self, user: int, time_s: float, all_steady: bool) -> list[Track]:
        """Of a pilot. Its own comes first. Chains with clocks of their own take a beacon's too."""
        key, beacons = NONE if self._shared else user, self._beacons
        if (own := self._by_key.get(key)) is None:
            users = range(len(self._model.session.users)) if self._shared else {user, *beacons}
            own = Track(self._model, self._noise, self.border, sorted(users), self._keep)
            self._enrol(key, own)
        own.heard_s = time_s
        if user not in beacons or all_steady:
            return [own]
        moving = [t for key, t in self._by_key.items() if t is not own and key not in beacons]
        return [own, *(each for each in moving if time_s < each.heard_s + tuning.ABSENCE_S)]

    def lend(self, track: Track) -> None:
        """Give the compiled steps a chain's arrays, after any of them has been replaced."""
        steps.put(self.running, track.ledger.chain, track.running)

    def smooth(self, track: Track, time_s: float) -> None:
        track.smooth(time_s, self._others(track))
        self.lend(track)

    def revise(self, track: Track, time_s: float) -> None:
        """Solve a window again at once, after a discrete change in it."""
        track.note_news(time_s)
        track.smooth(time_s, self._others(track), revised=True)
        self.lend(track)

    def solve(self, time_s: float) -> None:
        self.border.solve(track.chain.contribution for track in self)
        self._solved_s = time_s

    def sweep(self, time_s: float) -> None:
        """Let go of users that have left, and of constants that have been replaced."""
        self.swept_s, tracks, border = time_s, self._by_key, self.border
        left = [key for key, each in tracks.items() if abs(time_s - each.heard_s) > tuning.MEMORY_S]
        for track in map(tracks.pop, left):
            track.close(time_s)
            self.ended += [track] * self._keep
        if left:
            self._by_key = {}
            for key, track in tracks.items():
                self._enrol(key, track)
        ids = border.ids[self._model.schema.constants["retired"][border.ids] > 0]
        for track in self if len(ids) else ():
            ids = np.setdiff1d(ids, track.graph.columns)
        if len(ids) and not self._keep:
            border.marginalise(ids)

    def _enrol(self, key: int, track: Track) -> None:
        if not self._by_key:
            self.running = steps.list_of(track.running)
        track.ledger.chain, self._by_key[key] = len(self._by_key), track
        self.lend(track)

    def _others(self, track: Track) -> list[Chain]:
        return [each.chain for each in self if each is not track]
