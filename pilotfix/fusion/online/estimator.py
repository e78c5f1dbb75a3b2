"""The default method as it runs online (docs/fusion.md, "Online and refined")."""

import math
from collections.abc import Sequence

import numpy as np

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import PS_PER_S
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import FACTORS
from pilotfix.fusion.hypotheses.nodes import NodeChanges
from pilotfix.fusion.hypotheses.users import UserChanges
from pilotfix.fusion.intake.intake import Intake, Note
from pilotfix.fusion.intake.timeline import Placed, Timeline
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.online.learnt import Learnt, Memory
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.online.untied import Untied
from pilotfix.fusion.output.dilution import Dilution
from pilotfix.fusion.output.findings import Findings
from pilotfix.fusion.output.reporting import Reporter
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.tables import NONE
from pilotfix.session import Session

Record = Fix | ClockOffset | Pose | Residual | Event

_SHARED_STATES = 140  # users share one chain if it stays this small, since its cost is quadratic
_ANNEALING = 0.3, 0.1, 0.03, 0.0, 0.0  # of a blur, in successive smoothings
_POSES_EVERY_S = 1.0
_REFERENCE_WAIT_S = 1.0  # nodes do not all find the first pilot


class Online:
    """Tracks every user, and learns the nodes' clocks and poses and the noise as it goes."""

    def __init__(self, session: Session, keep: bool = False, learnt: Learnt | None = None) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end."""
        self._keep, self._events = keep, list[Event]()
        self.model = model = Model(session, [factor(session) for factor in FACTORS])
        self.border, self.noise = Border(model.schema, tuning.MISFIT_SIGMAS), Components(model)
        self.timeline = Timeline(session, self._events)
        self.untied = Untied(model)
        self.dilution, self.reporter = Dilution(model), Reporter(model, self.timeline)
        self.findings = Findings(model, self.timeline, self._events)
        self._intake = Intake(model, self.noise, self.timeline, self._events)
        self._memory = Memory(model, self.timeline, learnt)
        self._user_changes, self._node_changes = UserChanges(model), NodeChanges(model, keep)
        users = self._intake.index
        self._beacons = {users[name] for name, user in session.users.items() if user.position_m}
        tied = session.fusion.clocks == "free-running" or bool(self._beacons)
        self._shared = tied and len(users) * (9 + 4 * len(session.nodes)) <= _SHARED_STATES
        self._tracks: dict[int, Track] = {}  # by user, or under NONE the one that all share
        self._ended: list[Track] = []  # only with `keep`
        self._pending: list[Track] = []  # that took the last pilot
        self._start_ps: int | None = None
        self._time_s = self._solved_s = self._swept_s = 0.0
        self._poses_s = -math.inf

    @property
    def tracks(self) -> list[Track]:
        return [*self._ended, *self._tracks.values()]

    def update(self, measurements: Sequence[Measurement]) -> list[Record]:
        self.idle()
        placed = self.timeline.place(measurements)
        if self._start_ps is None:
            self._start_ps = placed.time_ps
        if not placed.heard:
            return self._said()
        self._time_s = time_s = (placed.time_ps - self._start_ps) / PS_PER_S
        user = self._intake.index[measurements[0].user]
        if self._memory.recall_offsets():
            self.untied.end()
        self._intake.begin(placed)
        track = self._track(user)
        track.heard_s, note = time_s, self._take(track, user, placed, True)
        if user in self._beacons and not all(self._intake.clocks.steady):
            for key, other in self._tracks.items():  # each has clocks of its own, to be tied
                moves = other is not track and key not in self._beacons
                if moves and time_s < other.heard_s + tuning.ABSENCE_S:
                    self._take(other, user, placed, False)
        records: list[Record] = []
        if note.label_ps is not None or note.reference_ps is not None or time_s > _REFERENCE_WAIT_S:
            records += self.reporter.records(track.graph, track.graph.count - 1, note)
        self.findings.note_pilot(records, placed, time_s, note)
        self._memory.note(records)
        if abs(time_s - self._poses_s) >= _POSES_EVERY_S:
            self._poses_s = time_s
            records += self.reporter.poses()
        return records + self._said()

    def idle(self) -> None:
        """Do now what must be done before the next pilot. Results do not depend on when."""
        pending, self._pending, time_s = self._pending, [], self._time_s
        for track in pending:
            if not track.is_open:  # or else misfits may be the linearisation's
                self._test_nodes(track)
            if time_s >= track.due_s:
                track.smooth(time_s, self._others(track))
                self.findings.check_survey(time_s)
        if pending and len(self._tracks) > 1:
            stale = abs(time_s - self._solved_s) >= tuning.SHARE_EVERY_S
            if stale or pending[0].chain.knows_better:
                self._solve()
        if abs(time_s - self._swept_s) >= tuning.WINDOW_S:
            self._sweep()

    def finish(self) -> list[Record]:
        self.idle()
        self._solve()
        self.findings.finish()
        return [*self.reporter.poses(), *self._said()]

    def learnt(self) -> Learnt:
        return Learnt(tuple(self.reporter.poses()), dict(self._memory.offsets))

    def _said(self) -> list[Record]:
        events: list[Record] = list(self._events)
        self._events.clear()
        return events

    def _track(self, user: int) -> Track:
        key = NONE if self._shared else user
        if key not in self._tracks:
            users = self._intake.index.values() if self._shared else {user, *self._beacons}
            self._tracks[key] = Track(
                self.model, self.noise, self.border, sorted(users), self._keep
            )
        return self._tracks[key]

    def _others(self, track: Track) -> list[Chain]:
        return [each.chain for each in self._tracks.values() if each is not track]

    def _take(self, track: Track, user: int, placed: Placed, own: bool) -> Note:
        """Add a pilot to a chain, and solve it."""
        graph, changes = track.graph, self._user_changes
        note = self._intake.add(graph, track.ledger, placed, self._time_s, own)
        k = graph.count - 1
        track.chain.predict()
        if note.new_track:
            track.prepare()
            changes.start(graph, user)
            self.dilution.forget(user)
            track.filter()  # the links' lengths and bearings need a first place
        track.filter()
        news = bool(graph.pilots["new_links"][k])
        last = None if note.new_track else track.ledger.notes[int(graph.pilots["previous"][k])]
        located = last is not None and last.open is None
        if located and changes.test_step(graph, user):
            track.filter()
        if own and (jump_m := changes.test_place(graph, user)) is not None:
            track.drop_cycles(user)
            track.filter()
            news, note.jump_m = True, jump_m
            if located:
                self.findings.track_lost(note.user, float(np.linalg.norm(jump_m)))
        blur = self.model.held_variance
        if self.untied.lasts:
            self.untied.follow(graph, user, note.new_track)
        note.open = self.dilution.follow(graph, k, user, not self.untied.lasts)
        note.rival = changes.rivals[user].covariance
        if blur and not self.untied.lasts:
            self._anneal(blur)
        if news or (not located and note.open is None):
            track.note_news(self._time_s)
        self._pending.append(track)
        return note

    def _anneal(self, blur: float) -> None:
        """Once a walk can tell the clocks' offsets, its window is solved from far off."""
        for share in _ANNEALING:
            self.model.held_variance = share * blur
            for each in self._tracks.values():
                self._revise(each)

    def _test_nodes(self, track: Track) -> None:
        changes, chains = self._node_changes, [each.chain for each in self._tracks.values()]
        for found in changes.follow(track.chain, chains, self._intake.clocks.steady):
            if found.jump_m is not None:
                self.findings.jumped(found.node, found.jump_m, self._time_s)
            for each in self._tracks.values():
                if each.chain in found.chains:
                    self._revise(each)

    def _revise(self, track: Track) -> None:
        """Solve a window again at once, after a discrete change in it."""
        track.note_news(self._time_s)
        track.smooth(self._time_s, self._others(track), revised=True)

    def _solve(self) -> None:
        self.border.solve(track.chain.contribution for track in self._tracks.values())
        self._solved_s = self._time_s

    def _sweep(self) -> None:
        """Let go of users that have left, and of constants that have been replaced."""
        self._swept_s = self._time_s
        for key, track in list(self._tracks.items()):
            if abs(self._time_s - track.heard_s) > tuning.MEMORY_S:
                self._tracks.pop(key).close(self._time_s)
                self._ended += [track] * self._keep
        ids = self.border.ids[self.model.schema.constants["retired"][self.border.ids] > 0]
        for track in self._tracks.values():
            ids = np.setdiff1d(ids, track.graph.columns)
        if len(ids) and not self._keep:
            self.border.marginalise(ids)
