"""Sees a batch through the compiled steps, and does the rare things for which they stop."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.nodes import NodeChanges
from pilotfix.fusion.hypotheses.users import UserChanges
from pilotfix.fusion.intake.admission import Batch
from pilotfix.fusion.intake.intake import Intake
from pilotfix.fusion.intake.timeline import Placed
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.online import steps
from pilotfix.fusion.online.steps import ADD, DILUTE, FILTER, PREPARE, REMEMBER, STAGES
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.online.tracks import Tracks
from pilotfix.fusion.online.untied import Untied
from pilotfix.fusion.output.dilution import Dilution
from pilotfix.fusion.output.findings import Findings
from pilotfix.fusion.output.reporting import Reporter
from pilotfix.fusion.output.tabulation import Report


class _Step(NamedTuple):
    """What a batch's `Step` stands for."""

    track: Track
    pilot: Placed
    number: int  # the pilot's
    own: bool


class Stepper:
    def __init__(
        self,
        model: Model,
        noise: Components,
        tracks: Tracks,
        intake: Intake,
        reporter: Reporter,
        findings: Findings,
        keep: bool,
    ) -> None:
        self._model, self._noise, self._tracks = model, noise, tracks
        self._intake, self._reporter, self._findings = intake, reporter, findings
        self.untied, self.dilution = Untied(model), Dilution(model)
        self._user_changes, self._node_changes = UserChanges(model), NodeChanges(model, keep)
        self._chores: _Step | None = None  # a step whose slow work is still to be done
        self._work: tuple[Batch, Report]

    def run(
        self,
        pilots: Sequence[Placed],
        takers: Sequence[Sequence[Track]],
        batch: Batch,
        report: Report,
    ) -> Iterator[int]:
        """At each stop, before its work: how many of the pilots are in the `report` so far. The
        last step's chores are left to be done."""
        self._work, position = (batch, report), 0
        taken = [
            _Step(track, pilots[n], n, track is tracks[0])
            for n, tracks in enumerate(takers)
            for track in tracks
        ]
        while position < STAGES * len(taken):
            self.do_chores()
            position, calls = self._run(position, STAGES * len(taken))
            n, stage = divmod(position, STAGES)
            if calls and stage == ADD:
                self._chores = taken[n - 1]
            yield taken[n].number + (not taken[n].own) if n < len(taken) else len(pilots)
            if stage == ADD and not calls and n < len(taken):
                taken[n].track.graph.make_room(batch.stack, len(taken[n].pilot.nodes))
                self._tracks.lend(taken[n].track)
            elif stage == REMEMBER:
                self._tracks.lend(taken[n].track)  # with its new states
                if batch.steps["new_track"][n]:
                    position = self._start(n, taken[n])
            elif stage == DILUTE:
                position = self._test_user(n, taken[n], bool(batch.steps["new_track"][n]))

    def do_chores(self) -> None:
        if self._chores is None:
            return
        (track, pilot, _, own), self._chores, tracks = self._chores, None, self._tracks
        if not track.is_open:  # or else misfits may be the linearisation's
            self._test_nodes(track, pilot.time_s)
        if track.is_due(pilot.time_s):
            tracks.smooth(track, pilot.time_s)
            self._findings.check_survey(pilot.time_s)
        age_s = abs(pilot.time_s - tracks.solved_s)
        if own and (age_s >= tuning.SHARE_EVERY_S or (age_s >= 0 and track.chain.knows_better)):
            tracks.solve(pilot.time_s)

    def _run(self, first: int, stop: int) -> tuple[int, bool]:
        nodes, schema, tracks = self._node_changes, self._model.schema, self._tracks
        concerns = steps.Concerns(
            self._user_changes.undecided,
            nodes.records,
            nodes.spells,
            self.untied.lasts,
            tracks.solved_s,
            self._reporter.posed_s,
        )
        return steps.run(
            tracks.running,
            tracks.border.solution,
            schema.equations,
            schema.tables,
            self._model.tables(self._noise.scales),
            self._intake.network,
            self.dilution.geometry,
            self._reporter.tabulation,
            concerns,
            *self._work,
            first,
            stop,
        )

    def _take(self, n: int, first: int, last: int) -> int:
        """Only these stages of one step. Returns the position after them."""
        return self._run(STAGES * n + first, STAGES * n + last + 1)[0]

    def _start(self, n: int, step: _Step) -> int:
        """Find a new track's first place. Returns the position from which to go on."""
        user = self._intake.index[step.pilot.user]
        self._take(n, REMEMBER, PREPARE)
        self._user_changes.start(step.track.graph, user)
        self.dilution.forget(user)
        self._take(n, PREPARE, FILTER)  # the links' lengths and bearings need a first place
        return STAGES * n + PREPARE

    def _test_user(self, n: int, step: _Step, new_track: bool) -> int:
        """Try a user's discrete changes at a filtered pilot. Returns the position, as above."""
        (track, pilot, _, own), changes = step, self._user_changes
        graph, user, k = track.graph, self._intake.index[pilot.user], track.graph.count - 1
        located = not (new_track or graph.pilots["open_m"][int(graph.pilots["previous"][k])])
        if located and changes.test_step(graph, user):
            self._take(n, PREPARE, FILTER)
        if own and (jump_m := changes.test_place(graph, user)) is not None:
            track.drop_cycles(user)
            self._take(n, PREPARE, FILTER)
            track.note_news(pilot.time_s)
            graph.pilots["jump_m"][k] = jump_m
            if located:
                self._findings.track_lost(pilot.user, float(np.linalg.norm(jump_m)))
        graph.pilots["rival_m"][k] = changes.rival_m(user)
        if not (self.untied.lasts and self.untied.follow(graph, user, new_track)):
            return STAGES * n + DILUTE
        position = self._take(n, DILUTE, DILUTE)
        for _ in self.untied.anneal():
            for each in self._tracks:
                self._tracks.revise(each, pilot.time_s)
        return position

    def _test_nodes(self, track: Track, time_s: float) -> None:
        chains = [each.chain for each in self._tracks]
        for found in self._node_changes.follow(track.chain, chains, self._intake.clocks.steady):
            if found.jump_m is not None:
                self._findings.jumped(found.node, found.jump_m, time_s)
            for each in self._tracks:
                if each.chain in found.chains:
                    self._tracks.revise(each, time_s)
