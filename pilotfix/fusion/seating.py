"""Which nodes a chain listens to, and what has become of their clocks since it last did."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion.models.clocks import POORLY_LOCKED, UNKNOWN_M
from pilotfix.fusion.models.tables import KEPT, NEW_CLOCK, NEW_OFFSET, Table
from pilotfix.fusion.timeline import METRES_PER_PS, Placed, RoughClock

_RESEAT_S = 0.5
_SILENCE_S = 1.0  # after which a node's slot is free
_LOYALTY = 1.5  # how much better a newcomer must be, since a new link starts from nothing


class Surveyors:
    """The chains that learn each node's pose. A few are enough, and the others run far faster."""

    def __init__(self, nodes: int, most: float) -> None:
        self._most = most
        self._heard_s: list[dict[object, float]] = [{} for _ in range(nodes)]  # by chain

    def admit(self, chain: object, node: int, time_s: float) -> bool:
        """Whether a chain that hears the node now is one of them."""
        heard_s = self._heard_s[node]
        if chain not in heard_s and len(heard_s) >= self._most:
            idlest = next(iter(heard_s))
            if time_s < heard_s[idlest] + _SILENCE_S:
                return False
            del heard_s[idlest]
        heard_s.pop(chain, None)
        heard_s[chain] = time_s
        return True


class Seating:
    """Slot 0 is the reference's. The others go to the nodes that are near and in sight."""

    def __init__(
        self, slots: int, reference: RoughClock, free_running: bool, surveyors: Surveyors
    ) -> None:
        self.clocks: list[RoughClock | None] = [reference, *[None] * (slots - 1)]
        self.slots = {reference: 0}
        self.origins_ps: tuple[int, ...] = (0,) * slots
        self._free_running, self._surveyors = free_running, surveyors
        self._heard_s = [-math.inf] * slots
        self._restarts: list[int | None] = [None] * slots  # as the chain has them; None: no clock
        self._seated_s = -math.inf
        self._seats = np.array([(-1.0, KEPT, 0.0, 0.0, 0.0)] * slots)

    def reseat(
        self,
        placed: Placed,
        time_s: float,
        nodes: Table,
        position_m: Floats | None,
        direct: Floats | None,
    ) -> None:
        """Give slots to nodes that have none. `direct` is each slot's chance of a direct path."""
        waiting = [(clock, each) for clock, each, _ in placed.heard if clock not in self.slots]
        if not waiting or (None not in self.clocks and time_s < self._seated_s + _RESEAT_S):
            return
        worths = np.ones(len(nodes))
        if position_m is not None:  # a blind choice is made again at once
            self._seated_s = time_s
            worths = 1 / (np.linalg.norm(nodes["survey"][:, :3] - position_m, axis=1) + 1)
        waiting.sort(key=lambda pair: (-worths[pair[0].index], -(pair[1].snr_db or 0.0)))
        held = [math.inf]
        for slot, clock in enumerate(self.clocks[1:], 1):
            if clock is None or time_s > self._heard_s[slot] + _SILENCE_S:
                held.append(self._heard_s[slot] - time_s)  # the longest silent goes first
            else:
                sight = 1.0 if direct is None else max(direct[slot], 0.5)
                held.append(_LOYALTY * worths[clock.index] * sight)
        for clock, _ in waiting:
            slot = held.index(min(held))
            if held[slot] >= worths[clock.index]:
                break
            if (former := self.clocks[slot]) is not None:
                del self.slots[former]
            self.clocks[slot], self.slots[clock], self._restarts[slot] = clock, slot, None
            held[slot], self._heard_s[slot] = math.inf, time_s

    def seats(self, placed: Placed, time_s: float) -> Floats:
        """A row for each slot, as `intake.load` takes them."""
        seats = self._seats
        seats[:, 1] = KEPT
        for clock, _, _ in placed.heard:
            if (slot := self.slots.get(clock)) is not None:
                self._heard_s[slot] = time_s
                seats[slot, 4] = self._surveyors.admit(self, clock.index, time_s)
        for clock, slot in self.slots.items():
            restarts = 2 * clock.restarts + clock.placed
            if self._restarts[slot] == restarts:
                continue
            spread_m = UNKNOWN_M
            if not (self._free_running or clock.restarts or clock.jumped):
                spread_m = math.sqrt(POORLY_LOCKED * time_s)  # the border has the rest
            centre_m = (clock.offset_ps - clock.origin_ps) * METRES_PER_PS
            change = NEW_OFFSET if self._restarts[slot] else NEW_CLOCK
            seats[slot, :4] = clock.index, change, centre_m, spread_m
            self._restarts[slot] = restarts
            self.origins_ps = (
                *self.origins_ps[:slot],
                clock.origin_ps,
                *self.origins_ps[slot + 1 :],
            )
        return seats
