"""The default method as it runs online (docs/fusion.md, "Two solvers").

Each pilot goes through one step of the filter. From time to time, by the data's clock, the last
seconds are solved again as a whole, so what was decided about them stays open.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.fusion.findings import Findings
from pilotfix.fusion.frequency import NO_RATE, Rates
from pilotfix.fusion.hindsight import Hindsight
from pilotfix.fusion.models import dilution, motion, phase
from pilotfix.fusion.models.clocks import FREE_WANDER
from pilotfix.fusion.models.nodes import describe_nodes
from pilotfix.fusion.models.tables import KEPT, NEW_CLOCK, NEW_OFFSET, USER, Entry
from pilotfix.fusion.reporting import Note, Reporter
from pilotfix.fusion.seating import Seating, Surveyors
from pilotfix.fusion.solver import intake
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.rivals import Rival, start_track
from pilotfix.fusion.timeline import METRES_PER_PS, Placed, Timeline
from pilotfix.session import Session

Record = Fix | ClockOffset | Pose | Residual | Event

_SLOTS = 9  # nodes that one user is followed by at a time
_SURVEYORS = 6  # chains that learn one node's pose at a time
_SHARED_STATES = 140  # users share one chain if it stays this small, since its cost is cubic
_ABSENCE_S = 3.0  # after which a user that moves may be anywhere
_POSES_EVERY_S = 1.0


@dataclass(slots=True)
class _Listening:
    """What one chain remembers of one user."""

    arrival_ps: int
    arcs: dict[str, tuple[int | None, int | None]] = field(default_factory=dict)  # by node


class Online:
    """Tracks every user, and learns the nodes' clocks and poses and the noise as it goes."""

    def __init__(self, session: Session, keep: bool = False) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end."""
        self._session = session
        self._events: list[Event] = []
        self._index = {name: index for index, name in enumerate(session.users)}
        users, nodes = np.zeros(len(session.users), USER), describe_nodes(session)
        for entry, user in zip(users, session.users.values(), strict=True):
            motion.describe_user(entry, user)
        site = motion.describe_site(session)
        site["free_running"] = self._free_running = session.fusion.clocks == "free-running"
        self._wavelength_m = (
            SPEED_OF_LIGHT / session.waveform.carrier_hz if session.waveform else 1.0
        )
        site["wavelength"] = self._wavelength_m
        self._settings = users, nodes, site
        self.timeline, self.border = Timeline(session, self._events), Border(nodes)
        self.reporter = Reporter(session, self.timeline, self.border, nodes)
        self.findings = Findings(session, self.timeline, self.border, self._events)
        self.hindsight = Hindsight(self._settings, self.border, self.timeline, self.findings, keep)
        self._rates = Rates(session, self._events)
        self._uses_rates = self._free_running and session.fusion.shared_oscillator
        self._uses_phase = {name: self._can_use_phase(name) for name in session.users}
        self._slots = min(len(nodes), _SLOTS * len(users))
        self._shared = len(users) * (9 + 3 * self._slots) <= _SHARED_STATES
        self._slots = self._slots if self._shared else min(len(nodes), _SLOTS)
        self._surveyors = Surveyors(len(nodes), math.inf if keep else _SURVEYORS)
        self._chains: dict[str, Chain] = {}  # by user
        self._seatings: dict[Chain, Seating] = {}
        self._listening: dict[tuple[Chain, str], _Listening] = {}
        # By all users, for as long as no bearing or beacon has tied the offsets to a place.
        self._walked_m = None if session.fusion.clocks == "synchronized" else 0.0
        self._start_ps: int | None = None
        self._poses_s = -math.inf

    def update(self, measurements: Sequence[Measurement]) -> list[Record]:
        self.idle()
        name, placed = measurements[0].user, self.timeline.place(measurements)
        if self._start_ps is None:
            self._start_ps = placed.time_ps
        if not placed.heard:
            return self._said()
        time_s, chain = (placed.time_ps - self._start_ps) / PS_PER_S, self._chain(name)
        k = self._take(chain, name, placed, time_s, True)
        if self._session.users[name].position_m and not self._shared and self._clocks_move():
            for other in self._seatings:  # each has clocks of its own, which only a beacon ties
                if other is not chain:
                    self._take(other, name, placed, time_s, False)
        fix = self.reporter.fix(chain, k, self.hindsight.rivals[name].covariance)
        records: list[Record] = [fix, *self.reporter.residuals(chain, k, fix)]
        offsets = self.reporter.offsets(chain, k, fix.time_ps, len(self._seatings))
        self.findings.note_offsets(offsets)
        records += offsets
        if abs(time_s - self._poses_s) >= _POSES_EVERY_S:
            self._poses_s = time_s
            records += self.reporter.poses()
        located = not chain.tables[0][k]["open_m"]
        self.findings.note_pilot(fix, placed, time_s, located, self._uses_phase[name])
        return records + self._said()

    def idle(self) -> None:
        """Do now what must be done before the next pilot. Results do not depend on when."""
        self.hindsight.catch_up()

    def finish(self) -> list[Record]:
        self.hindsight.finish()
        self.findings.finish()
        return [*self.reporter.poses(), *self._said()]

    def _said(self) -> list[Record]:
        events: list[Record] = list(self._events)
        self._events.clear()
        return events

    def _can_use_phase(self, name: str) -> bool:
        waveform, settings = self._session.waveform, self._session.fusion
        if not (waveform and settings.carrier_phase and settings.shared_oscillator):
            return False
        density = self._settings[0]["acceleration"][self._index[name], 0]
        longest_s = phase.longest_interval_s(
            self._wavelength_m, density, FREE_WANDER * self._free_running
        )
        return (waveform.period_s or 0.0) <= longest_s

    def _clocks_move(self) -> bool:
        return self._free_running or self.timeline.reference.restarts > 0

    def _chain(self, name: str) -> Chain:
        if name not in self._chains:
            if not (self._shared and self._seatings):
                chain = Chain(self._slots, self._settings, self.border)
                self._seatings[chain] = Seating(
                    self._slots, self.timeline.reference, self._free_running, self._surveyors
                )
                self.hindsight.chains.append(chain)
            self._chains[name] = self.hindsight.chains[-1]
        return self._chains[name]

    def _take(self, chain: Chain, name: str, placed: Placed, time_s: float, own: bool) -> int:
        """Add a pilot to a chain and solve it. Returns its row."""
        user, index, seating = self._session.users[name], self._index[name], self._seatings[chain]
        last, (pilots, links, _) = chain.row_of(index), chain.tables
        if len(placed.heard) > len(seating.slots) or any(
            c not in seating.slots for c, _, _ in placed.heard
        ):
            known = (
                (None, None) if last is None else (pilots[last]["position"], links[last]["direct"])
            )
            seating.reseat(placed, time_s, self._settings[1], *known)
        seats = seating.seats(placed, time_s)
        memory = self._listening.get((chain, name))
        first = memory is None
        if memory is None:
            memory = self._listening[chain, name] = _Listening(placed.arrival_ps)
        keeps_time = placed.regular and user.clock == "periodic"
        sample = placed.heard[0][1]
        note = Note(
            name,
            sample.time_ps if sample.epoch is None else None,
            placed.arrival_ps,
            self.timeline.reference.offset_ps,
            seating.origins_ps,
            keeps_time,
            own,
        )
        readings = self._readings(seating, memory, placed, self._uses_phase[name], own)
        k, elapsed_s = chain.append(index, time_s, seats, readings, note)
        pilot, step_ps = chain.tables[0][k], memory.arrival_ps - placed.arrival_ps
        period_ps, memory.arrival_ps = self.timeline.period_ps, placed.arrival_ps
        pilot["step"] = (wrap_ps(step_ps, period_ps) if period_ps else step_ps) * METRES_PER_PS
        absent = first or (
            elapsed_s > _ABSENCE_S and user.motion != "static" and not user.position_m
        )
        pilot["new_clock"] = NEW_CLOCK if absent else KEPT if keeps_time else NEW_OFFSET
        if absent:
            start_track(chain, k)
        chain.predict(k)
        chain.update(k)
        if self._walked_m is not None:
            self._follow_walk(pilot, placed, bool(user.position_m))
        if absent and own:
            self.hindsight.rivals[name] = rival = Rival()
            if not user.position_m:
                rival.weigh(chain, k, first_look=True)
        if own:
            self.hindsight.note(chain, k, name, absent)
        return k

    def _follow_walk(self, pilot: Entry, placed: Placed, beacon: bool) -> None:
        _, nodes, site = self._settings
        if beacon or any(each.azimuth is not None for _, each, _ in placed.heard):
            self._walked_m, site["offset_doubt"] = None, 0.0
        elif self._walked_m is not None:
            self._walked_m += pilot["speed"] * pilot["moving"] * min(pilot["elapsed_s"], _ABSENCE_S)
            across_m = float(np.hypot(*np.ptp(nodes["survey"][:, :2], axis=0)))
            site["offset_doubt"] = dilution.offset_doubt(self._walked_m, across_m)

    def _readings(
        self, seating: Seating, memory: _Listening, placed: Placed, uses_phase: bool, own: bool
    ) -> np.ndarray:
        rows = [intake.SILENT] * self._slots
        metres_per_radian = self._wavelength_m / math.tau if uses_phase else None
        for clock, each, arrival_m in placed.heard:
            if (slot := seating.slots.get(clock)) is None:
                continue
            broken = False
            if uses_phase and each.phase is not None:
                arc = each.epoch, each.arc
                broken, memory.arcs[each.node] = memory.arcs.get(each.node) != arc, arc
            rate = self._rates.rate_m_s(each) if self._uses_rates else NO_RATE
            # A beacon's bearings must not tell the border the same thing from every chain, and a
            # node that is calibrated on it sees it in its place by construction.
            bearings = own and each.user != self._session.nodes[each.node].echoing_beacon
            rows[slot] = intake.reading(each, arrival_m, metres_per_radian, broken, rate, bearings)
        return np.array(rows, float)
