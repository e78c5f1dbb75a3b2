"""From a pilot on the timeline to a new step of a graph, with its rows."""

import math
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S, PS_PER_S, wrap_ps
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import AMBIGUITY
from pilotfix.fusion.intake.clocks import NodeClocks
from pilotfix.fusion.intake.frequency import NO_RATE, Rates
from pilotfix.fusion.intake.observations import Observations, observe
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Placed, Reception, Timeline
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import (
    NODE_POSITION,
    USER_BIAS,
    USER_DRIFT,
    USER_POSITION,
    USER_VELOCITY,
    motion_of,
)
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE

_OFFSETS_EVERY_S = 0.09


@dataclass(slots=True)
class Note:
    """What a pilot needs, beside the solver's numbers, to become records again."""

    user: str
    label_ps: int | None  # its time, in a log from elsewhere
    arrival_ps: int  # the rough one, on the network's time
    reference_ps: int | None  # the reference's rough offset, once that node has been heard,
    origin_ps: int  # and the one from which its clock bias counts
    origins_ps: tuple[int, ...]  # the same for each link
    keeps_time: bool  # the user has an offset to speak of
    reported: bool  # false for a beacon's pilot in another chain than its own
    new_track: bool
    jump_m: Floats | None = None  # (3,): by which the track was found elsewhere at this pilot
    rival: Floats | None = None  # (3, 3): the covariance that another place for the user adds,
    open: Floats | None = None  # and that of a direction that the geometry leaves open


@dataclass(slots=True)
class Ledger:
    """What the intake knows of one graph."""

    notes: list[Note] = field(default_factory=list)  # by pilot
    clocks: dict[int, int] = field(default_factory=dict)  # by node: which of its clocks it has
    arcs: dict[tuple[int, int], tuple[int, int | None]] = field(default_factory=dict)  # by link


class Intake:
    def __init__(
        self, model: Model, noise: Components, timeline: Timeline, events: list[Event]
    ) -> None:
        session = self._session = model.session
        self._model, self._noise, self._timeline = model, noise, timeline
        self.clocks = NodeClocks(model, list(timeline.clocks.values()))
        self.index = {name: index for index, name in enumerate(session.users)}
        free = session.fusion.clocks == "free-running"
        self._rates = Rates(session, events) if free and session.fusion.shared_oscillator else None
        self._full_links = max(tuning.FULL_LINKS // len(session.users), tuning.LEAST_FULL_LINKS)
        # A node that is calibrated on a beacon sees it in its place by construction.
        beacons = [each.echoing_beacon for each in session.nodes.values()]
        self._aimed = np.array([[name != each for each in beacons] for name in session.users])
        self._nodes_m = model.constants(NODE_POSITION)
        self._offsets_s = [-math.inf] * len(session.nodes)  # when each was last asked for
        self._offsets_s[model.schema.reference] = math.nan  # which is never due
        self._present_rates: list[tuple[float, float]] = []

    def begin(self, placed: Placed) -> None:
        """Once for each pilot, however many graphs it is then added to."""
        self.clocks.follow([clock for clock, _, _ in placed.heard])
        self._present_rates = [NO_RATE] * len(placed.heard)
        if self._rates:
            self._present_rates = [self._rates.rate_m_s(each) for _, each, _ in placed.heard]

    def add(self, graph: Graph, ledger: Ledger, placed: Placed, time_s: float, own: bool) -> Note:
        """A pilot that is not the graph's `own` is a beacon's, and is there to tie its clocks."""
        sample, reference = placed.heard[0][1], self._timeline.reference
        user, settings = self.index[sample.user], self._session.users[sample.user]
        last = int(graph.last_pilots[graph.place_of[user]])
        roams = motion_of(settings)[0] > 0 and not settings.odometry
        if last != NONE and roams and time_s > graph.pilots["time_s"][last] + tuning.ABSENCE_S:
            last = NONE
        note = Note(
            sample.user,
            sample.time_ps if sample.epoch is None else None,
            placed.arrival_ps,
            reference.offset_ps if reference.placed else None,
            reference.origin_ps,
            tuple([clock.origin_ps for clock, _, _ in placed.heard]),
            keeps_time=placed.regular and settings.clock == "periodic",
            reported=own,
            new_track=last == NONE,
        )
        nodes = np.array([clock.index for clock, _, _ in placed.heard])
        full = self._full(graph, last, nodes, settings.position_m is not None)
        light = np.ones(len(nodes), bool)
        light[full] = False
        pilot = self._observe(placed, note, time_s, nodes, light, full)
        factors = enumerate(self._model.factors)
        readings = [(n, found) for n, each in factors if (found := each.observe(pilot))]
        unstated = graph.add_pilot(
            user, time_s, nodes, light, pilot.los_probability.copy(), readings
        )
        self._noise.unstated |= unstated
        self._continue_user(graph, user, note, None if last == NONE else ledger.notes[last])
        self._continue_links(graph, ledger, user, [placed.heard[n] for n in full])
        ledger.notes.append(note)
        return note

    def _full(self, graph: Graph, last: int, nodes: Integers, beacon: bool) -> list[int]:
        """Which links get states of their own: only the nearest, where there are too many."""
        if len(nodes) <= self._full_links or (beacon and not all(self.clocks.steady)):
            return list(range(len(nodes)))
        if last == NONE:
            return []
        away_m = self._nodes_m.take(nodes, 0) - graph.pilots["mean"][last, :3]
        return sorted((away_m * away_m).sum(axis=1).argsort()[: self._full_links].tolist())

    def _observe(
        self,
        placed: Placed,
        note: Note,
        time_s: float,
        nodes: Integers,
        light: Booleans,
        full: list[int],
    ) -> Observations:
        clocks, measurements, arrivals_m = zip(*placed.heard, strict=True)
        due = np.zeros(len(nodes), bool)
        for n in full if note.reported else ():
            if abs(time_s - self._offsets_s[clocks[n].index]) >= _OFFSETS_EVERY_S:
                due[n], self._offsets_s[clocks[n].index] = True, time_s
        # A beacon's bearings must not tell the border the same thing from every chain.
        aimed = self._aimed[self.index[note.user]].take(nodes) & note.reported
        timed = np.array(self.clocks.steady).take(nodes) >= light
        logged_ps = note.label_ps
        if logged_ps is None:
            logged_ps = note.arrival_ps + (note.reference_ps or 0)
        pilot = note.user, logged_ps / PS_PER_S, measurements[0].order_ns / NS_PER_S, note.new_track
        return observe(
            *pilot, due, measurements, nodes, arrivals_m, self._present_rates, aimed, timed
        )

    def _continue_user(self, graph: Graph, user: int, note: Note, last: Note | None) -> None:
        """The user's clock bias counts from each pilot's rough arrival, and so steps with it."""
        kinds, values = self._model.kinds, graph.values
        bias = graph.latest(kinds(USER_BIAS)[0], user)
        if last and note.keeps_time:
            step_ps, period_ps = last.arrival_ps - note.arrival_ps, self._timeline.period_ps
            step_ps = wrap_ps(step_ps, period_ps) if period_ps else step_ps
            values["jump"][bias] = step_ps * METRES_PER_PS
        else:
            values["restarts"][bias] = True
        for variable in () if last else (USER_POSITION, USER_VELOCITY, USER_DRIFT):
            for kind in kinds(variable).tolist():
                if (index := graph.latest(kind, user)) != NONE:
                    values["restarts"][index] = True

    def _continue_links(
        self, graph: Graph, ledger: Ledger, user: int, full: list[Reception]
    ) -> None:
        """A node's new clock, and a new arc of its phase, do not follow from the last."""
        self.clocks.restart(
            graph, ledger.clocks, [c for c, _, _ in full] + [self._timeline.reference]
        )
        for clock, each, _ in full:
            link, arc = (user, clock.index), (clock.restarts, each.arc)
            if each.phase is not None and ledger.arcs.get(link) != arc:
                ledger.arcs[link] = arc
                if (index := graph.latest(self._model.kinds(AMBIGUITY)[0], *link)) != NONE:
                    graph.values["unknown"][index] = True
