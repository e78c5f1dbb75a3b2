"""A chain: the pilots of a few users in order of time, with the states that join them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.fusion.models import handover, sight
from pilotfix.fusion.models.dilution import dilute
from pilotfix.fusion.models.tables import (
    ARRIVAL,
    KINDS,
    LINK,
    NEW_CLOCK,
    NODE_COLUMNS,
    PILOT,
    USER_STATES,
    VALUE,
    Table,
)
from pilotfix.fusion.models.visits import Visits
from pilotfix.fusion.solver import intake, kalman, sweeps, system
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.scatter import Scatter
from pilotfix.fusion.solver.sweeps import Belief, Settings, Tables

_CHECKPOINT_S = 0.5
_LONGEST_BLOCK = 256  # pilots between checkpoints, which bounds the memory of a tape
_TAPES_KEPT = 2048  # pilots; of a longer stretch each block is filtered again on the way back
_ITERATIONS = 12
_SETTLED_STRIDE, _SETTLED_WEIGHT = 0.05, 0.2
_TWO_LINKS = 1.2  # in chances of a direct path, of which some are always left
_FOUND_WITHIN = 0.05  # radians
_SHAPE_S = 1.0
_SWERVE_M_S = 5.0  # by which a sharp turn or a stop may change a velocity
_RARE = 1000.0  # the variance of a rare disturbance over a usual one's


@dataclass(slots=True)
class _Member:
    """A user's place in the chain."""

    state: int
    links: Table  # of its last pilot
    values: Table
    row: int = -(2**62)  # of that pilot; negative once it has been let go
    time_s: float = 0.0
    visits: Visits = field(default_factory=Visits)


class Chain:
    """Rows before `checkpoints[0]` have been marginalised. `notes` has the caller's own, by row."""

    def __init__(self, slots: int, settings: Settings, border: Border) -> None:
        self.settings, self.count = settings, 0
        self.tables: Tables = _empty(64, slots)
        self.notes: list[Any] = []
        self.weight = 1e-9  # the sum of its pilots' novelties
        self.unknowns: Integers = np.zeros(0, np.int64)
        self._shared, self._version = border, -1
        self._clock_states = 2 if settings[2]["free_running"][0] else 1
        self._sizes = np.array([self._clock_states * slots, 1])
        self._columns = np.full((len(settings[1]), NODE_COLUMNS), -1)
        self._members: dict[int, _Member] = {}
        self._time_s: float | None = None
        self._belief: Belief = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 1))
        self._border = np.ones(1), np.zeros((1, 1))
        self.checkpoints: list[tuple[int, Belief]] = []  # each the belief before that row
        self._tapes: list[sweeps.Tape] = []
        self.scatter = Scatter()
        self._about, self._last_step, self._relaxation = np.ones(1), np.zeros(0), 1.0

    @property
    def information(self) -> Floats:
        return self._belief[2]

    @property
    def time_s(self) -> float:
        """Of the newest pilot."""
        return self._time_s or 0.0

    @property
    def size(self) -> int:
        """How many unknowns one pilot touches."""
        return int(self._sizes.sum())

    @property
    def border(self) -> tuple[Floats, Floats]:
        """The border's part that this chain knows, with its pilots since the last solve."""
        if self._version != self._shared.version:
            self._border, self._version = self._shared.part(self.unknowns), self._shared.version
        return self._border

    @property
    def _has_phases(self) -> bool:
        return bool(self.tables[1][self.count - 1]["arc_state"].max() >= 0)

    def row_of(self, user: int) -> int | None:
        """Of the user's last pilot, if that is still here."""
        member = self._members.get(user)
        return member.row if member and member.row >= 0 else None

    def append(
        self, user: int, time_s: float, seats: Floats, readings: Floats, note: object
    ) -> tuple[int, float]:
        """Add a pilot without solving it. Returns its row and the time since the user's last."""
        k = self.count
        if k == len(self.tables[0]):
            self._relocate(0, 2 * k)
        pilots, links, values = self.tables
        member = self._members.get(user)
        if member is None:
            _, last_links, last_values = _empty(1, links.shape[1])
            last_links["node"] = last_links["arc_state"] = last_values["state"] = -1
            member = _Member(int(self._sizes[0]), last_links[0], last_values[0], time_s=time_s)
            self._members[user] = member
            self._sizes[0] += USER_STATES
            pilots[k]["new_track"] = 1
        time_s = max(time_s, member.time_s)
        interval_s = 0.0 if self._time_s is None else time_s - self._time_s
        elapsed_s = time_s - member.time_s
        pilot = pilots[k]
        pilot["time_s"], pilot["elapsed_s"], pilot["interval_s"] = time_s, elapsed_s, interval_s
        pilot["user"], pilot["state"] = user, member.state
        pilot["still"] = not self.settings[0]["acceleration"][user].any()
        pilot["previous"] = k - member.row if member.row >= 0 else 0
        intake.load(
            *(links[k], values[k], member.links, member.values, seats, readings),
            *(self.settings[1], self._columns, self._sizes, self._clock_states),
        )
        member.links, member.values, member.row, member.time_s = links[k], values[k], k, time_s
        self.count, self._time_s = k + 1, time_s
        self.notes.append(note)
        if self._belief[1].shape != tuple(self._sizes):
            self._grow()
        last = self.checkpoints[-1][0] if self.checkpoints else None
        if (
            last is None
            or k - last >= _LONGEST_BLOCK
            or time_s - pilots[last]["time_s"] >= _CHECKPOINT_S
        ):
            self.checkpoints.append((k, self._belief))
        return k, elapsed_s

    def predict(self, k: int) -> None:
        """Write what the earlier pilots expect of this one."""
        intake.inherit(*self.tables, k)
        self._look_ahead(k)
        handover.notice(*self.tables, k)
        pilot = self.tables[0][k]
        if pilot["new_track"]:  # bearings are judged at the place that the search found
            self.tables[2][k, :, :ARRIVAL]["variance"] = _FOUND_WITHIN**2
        if not pilot["novelty"]:
            visits = self._members[pilot["user"]].visits
            pilot["novelty"] = visits.count(pilot, self.tables[1][k])
            self.weight += pilot["novelty"]

    def update(self, k: int) -> None:
        """Take in the newest pilot, after `predict`: weigh its links, solve, and repeat."""
        pilot = self.tables[0][k]
        belief, border, lost = self._solve(k)
        had = self.tables[1][k]["before"] @ self.tables[1][k]["heard"] if lost > 0.2 else 0.0
        if (lost > 0.5 or lost * had > _TWO_LINKS) and not pilot["new_track"]:
            # Links that fail at once are more likely the user's doing than theirs.
            if self._clock_restarted(k):
                pilot["new_clock"] = NEW_CLOCK
            else:
                intake.inherit(*self.tables, k)
                usual = self.settings[0]["acceleration"][pilot["user"], 0] * pilot["elapsed_s"]
                pilot["motion_scale"] = np.clip(_SWERVE_M_S**2 / (usual + 1e-9), 1.0, _RARE)
                pilot["clock_scale"] = _RARE
                self._look_ahead(k)
                belief, border, still_lost = self._solve(k)
            if pilot["new_clock"] == NEW_CLOCK or (lost - still_lost) * had < _TWO_LINKS:
                self.predict(k)
                belief, border, _ = self._solve(k)
        dilute(*self.tables, self.settings[0], self.settings[2], k, k + 1)
        self._belief, self._border = belief, border

    def rewind(self, row: int) -> int:
        """Go back to the checkpoint at or before a row, which is returned. The caller solves the
        border, and then takes the pilots in again."""
        while len(self.checkpoints) > 1 and self.checkpoints[-1][0] > row:
            self.checkpoints.pop()
        first, self._belief = self.checkpoints[-1]
        return first

    def forget(self, block: int, node: int, priors: Mapping[int, float]) -> None:
        """The pilots before a checkpoint no longer tell of some figures of a node.

        `priors` has their variances by column. The later pilots must then be taken in again.
        """
        known = [figure for figure in priors if self._columns[node, figure] > 0]
        variances, (row, belief) = np.array([priors[n] for n in known]), self.checkpoints[block]
        self._belief = kalman.detach(*belief, self._columns[node, known], variances)
        self.checkpoints[block] = row, self._belief
        self.scatter.restart(self.tables[0]["time_s"][row])

    def retake(self, k: int) -> None:
        """Take in a pilot again after `rewind`."""
        last = self.checkpoints[-1][0]
        times_s = self.tables[0]["time_s"]
        if k - last >= _LONGEST_BLOCK or times_s[k] - times_s[last] >= _CHECKPOINT_S:
            self.checkpoints.append((k, self._belief))
        self.predict(k)
        self.update(k)

    def relinearise(self, first: int) -> None:
        """Move these rows to the last solution.

        With phases that must wait until they are filtered again. A new pilot that left the points
        at which the belief was linearised would seem to see the user from another side.
        """
        pilots = self.tables[0][first : self.count]
        pilots["about"] += pilots["pending"]
        pilots["pending"] = 0.0

    def forward(self, block: int) -> None:
        """Filter again from one of the checkpoints to the end, about the present estimates."""
        self._about, self._tapes = self.border[0], []
        belief = self.checkpoints[block][1]
        keep = self.count - self.checkpoints[block][0] <= _TAPES_KEPT
        for number in range(block, len(self.checkpoints)):
            self.checkpoints[number] = self.checkpoints[number][0], belief
            belief, tape = self._filter(number)
            self._tapes += [tape] * keep
        self._belief = belief

    def backward(self, block: int) -> float:
        """Smooth the same pilots, after the border has been solved. Returns the longest stride."""
        states, columns = self._sizes
        pull, certainty, stride = np.zeros((states, columns)), np.zeros((states, states)), 0.0
        for number in range(len(self.checkpoints) - 1, block - 1, -1):
            tape = self._tapes.pop() if self._tapes else self._filter(number)[1]
            arguments = self.tables, self.settings, *self._span(number), tape, self.border
            stride = max(stride, sweeps.backward(*arguments, pull, certainty))
        first = self.checkpoints[block][0]
        dilute(*self.tables, self.settings[0], self.settings[2], first, self.count)
        self._plan_step(self.tables[0][first : self.count], stride)
        if not self._has_phases:
            self.relinearise(first)
        return stride

    def learn_scatter(self) -> None:
        times_s, some = (
            self.tables[0]["time_s"],
            self.checkpoints[:: len(self.checkpoints) // 64 + 1],
        )
        marks = [(times_s[row], belief[2]) for row, belief in some]
        self.scatter.learn([*marks, (self.time_s + 1e-6, self.information)], *self.border)

    def block_at(self, time_s: float) -> int:
        """The first checkpoint that is not before this time, or else the last."""
        block, times_s = len(self.checkpoints) - 1, self.tables[0]["time_s"]
        while block and times_s[self.checkpoints[block - 1][0]] >= time_s:
            block -= 1
        return block

    def let_go(self, block: int) -> None:
        """Forget the pilots before a checkpoint, in which all that they said lives on."""
        for row, belief in self.checkpoints[:block]:
            self.scatter.remember(self.tables[0]["time_s"][row], belief[2])
        del self.checkpoints[:block]
        if (first := self.checkpoints[0][0]) > max(self.count // 2, 16):
            self._relocate(first, len(self.tables[0]))

    def _plan_step(self, pilots: Table, stride: float) -> None:
        """Take the track's shape, but only a share of its shift if that is long or has overshot."""
        step, last = pilots["position"] - pilots["about"], self._last_step
        overshot = last.shape == step.shape and np.vdot(step + last / 4, last) < 0
        self._relaxation = self._relaxation / 2 if overshot else min(1.5 * self._relaxation, 1.0)
        held_back = 1 - self._relaxation / max(stride, 1.0)
        pilots["pending"] = self._last_step = step
        for user in self._members if held_back else ():
            rows = np.flatnonzero(pilots["user"] == user)
            width = 1 + int((pilots["time_s"][rows] < pilots["time_s"][0] + _SHAPE_S).sum())
            pilots["pending"][rows] -= held_back * _moving_mean(step[rows], width)

    def _look_ahead(self, k: int) -> None:
        system.size_errors(*self.tables, *self.settings, 1.0, k, k + 1)
        sweeps.step(self.tables, self.settings, k, self._belief, self.border, False)

    def _solve(self, k: int) -> tuple[Belief, tuple[Floats, Floats], float]:
        sight.judge(*self.tables, k, k + 1)
        for _ in range(_ITERATIONS):
            belief, border, stride = sweeps.step(
                self.tables, self.settings, k, self._belief, self.border, True
            )
            change, lost = sight.judge(*self.tables, k, k + 1)
            if stride < _SETTLED_STRIDE and change < _SETTLED_WEIGHT:
                break
        return belief, border, lost

    def _clock_restarted(self, k: int) -> bool:
        """Whether all arrivals came too early for any path, or too late for any detour."""
        values = self.tables[2][k, :, ARRIVAL]
        values = values[np.isfinite(values["measured"])]
        slack = 6 * np.sqrt(values["white"] + values["lasting"] + values["variance"])
        early, late = (
            values["residual"] < -slack,
            values["residual"] > slack + sight.LONGEST_DETOUR_M,
        )
        return bool(len(values) and (early.all() or late.all()))

    def _span(self, block: int) -> tuple[int, int]:
        last = block + 1 == len(self.checkpoints)
        return self.checkpoints[block][0], self.count if last else self.checkpoints[block + 1][0]

    def _filter(self, block: int) -> tuple[Belief, sweeps.Tape]:
        (first, stop), (covariance, coupling, information) = (
            self._span(block),
            self.checkpoints[block][1],
        )
        belief = covariance.copy(), coupling.copy(), information.copy()
        tape = sweeps.new_tape(
            stop - first, 4 + (KINDS + 1) * self.tables[1].shape[1], *coupling.shape
        )
        sweeps.forward(self.tables, self.settings, first, stop, belief, self._about, tape)
        return belief, tape

    def _grow(self) -> None:
        """Make room for new unknowns, which nothing has measured yet."""
        states, columns = self._sizes.tolist()
        if columns > 1 + len(self.unknowns):
            known, (mean, covariance) = len(self.unknowns), self.border
            used = np.flatnonzero(self._columns > 0)
            self.unknowns = used[np.argsort(self._columns.ravel()[used])]
            self._shared.include(self.unknowns)
            self._border = self._shared.part(self.unknowns)
            if not self._border[1][1 : known + 1, known + 1 :].any():
                # The chain's own pilots since the last solve still hold.
                self._border[0][: known + 1], self._border[1][: known + 1, : known + 1] = (
                    mean,
                    covariance,
                )

        def padded(belief: Belief) -> Belief:
            grown = (
                np.zeros((states, states)),
                np.zeros((states, columns)),
                np.zeros((columns, columns)),
            )
            for new, old in zip(grown, belief, strict=True):
                new[: old.shape[0], : old.shape[1]] = old
            return grown

        self._belief = padded(self._belief)
        self.checkpoints = [(row, padded(belief)) for row, belief in self.checkpoints]

    def _relocate(self, first: int, capacity: int) -> None:
        """Move the rows from `first` on to the top. Fresh memory is slow, so only to grow."""
        for member in self._members.values():
            member.row -= first
            member.links, member.values = member.links.copy(), member.values.copy()
        grows, kept = capacity > len(self.tables[0]), self.count - first
        tables = _empty(capacity, self.tables[1].shape[1]) if grows else self.tables
        for new, old in zip(tables, self.tables, strict=True):
            new[:kept].view(np.uint8)[:] = old[first : self.count].view(np.uint8)
            new[kept : self.count].view(np.uint8)[:] = 0
        self.tables, self.count, self.notes = tables, kept, self.notes[first:]
        self.checkpoints = [(row - first, belief) for row, belief in self.checkpoints]


def _moving_mean(rows: Floats, width: int) -> Floats:
    """As `scipy.ndimage.uniform_filter1d`, whose import would add a fiftieth to a replay."""
    if not len(rows):
        return rows
    sums = np.pad(rows, ((width // 2 + 1, (width - 1) // 2), (0, 0)), "symmetric").cumsum(axis=0)
    return np.asarray((sums[width:] - sums[:-width]) / width)


def _empty(pilots: int, slots: int) -> Tables:
    return (
        np.zeros(pilots, PILOT),
        np.zeros((pilots, slots), LINK),
        np.zeros((pilots, slots, KINDS), VALUE),
    )
