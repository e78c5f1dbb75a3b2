"""The default method as it runs online (docs/fusion.md, "Online and refined")."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, starmap

import numpy as np

from pilotfix.core.records import ClockOffset, Event, Fix, Pose, Residual
from pilotfix.files.digits import Entry
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import FACTORS
from pilotfix.fusion.intake.intake import Intake
from pilotfix.fusion.intake.timeline import Placed, Timeline
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.components import Components
from pilotfix.fusion.online.learnt import Learnt, Memory
from pilotfix.fusion.online.stepper import Stepper
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.online.tracks import Tracks
from pilotfix.fusion.output.findings import Findings
from pilotfix.fusion.output.reporting import Reported, Reporter
from pilotfix.fusion.output.tabulation import blank_report
from pilotfix.session import Session

Record = Fix | ClockOffset | Pose | Residual | Event

_REFERENCE_WAIT_S = 1.0  # nodes do not all find the first pilot
_MOST_LINKS = 1024  # in a batch, whose readings should stay in the processor's cache


class Online:
    """Tracks every user, and learns the nodes' clocks and poses and the noise as it goes."""

    def __init__(self, session: Session, keep: bool = False, learnt: Learnt | None = None) -> None:
        """With `keep`, no pilot is let go, so that all can be solved again at the end. Residuals
        are then left for that time."""
        self.model = model = Model(session, [factor(session) for factor in FACTORS])
        self._timeline, self._intake = Timeline(session), Intake(model)
        self.noise, self.reporter, self.findings = (
            Components(model),
            Reporter(model),
            Findings(model),
        )
        self._memory = Memory(model, learnt)
        self._tracks = Tracks(model, self.noise, self._intake.beacons, keep)
        parts = self._tracks, self._intake, self.reporter, self.findings
        self.stepper, self.border = Stepper(model, self.noise, *parts, keep), self._tracks.border
        self._keep, self._time_s = keep, 0.0

    @property
    def tracks(self) -> list[Track]:
        return [*self._tracks.ended, *self._tracks]

    def update_all(self, pilots: Sequence[Sequence[Entry]]) -> Iterator[list[Record]]:
        """Each pilot's records, which come out before any slow work that follows that pilot."""
        due, links = list[Placed](), 0
        self.idle()
        for placed in map(self._timeline.place, pilots):
            if due and (links > _MOST_LINKS or not self._may_follow(due[-1], placed)):
                yield from self._fuse(due)
                due, links = [], 0
                self.idle()
            if placed.heard:
                due.append(placed)
                links += len(placed.heard)
            else:
                yield [*placed.events, *self.findings.take()]
        if due:
            yield from self._fuse(due)

    def idle(self) -> None:
        """Do now what must be done before the next pilot. Results do not depend on when."""
        self.stepper.do_chores()
        if self._is_sweep_due(self._time_s):
            self._tracks.sweep(self._time_s)

    def finish(self) -> list[Record]:
        self.idle()
        self._tracks.solve(self._time_s)
        self.findings.finish()
        return [*self.reporter.poses(), *self.findings.take()]

    def learnt(self) -> Learnt:
        return Learnt(tuple(self.reporter.poses()), self._memory.offsets)

    def _is_sweep_due(self, time_s: float) -> bool:
        return abs(time_s - self._tracks.swept_s) >= tuning.WINDOW_S

    def _may_follow(self, last: Placed, new: Placed) -> bool:
        """In one batch, during which the clocks and the set of chains stay as they are."""
        if not new.heard or new.clocks is not last.clocks or self._is_sweep_due(last.time_s):
            return False
        return self._tracks.has(self._intake.index[new.user])

    def _fuse(self, pilots: list[Placed]) -> Iterator[list[Record]]:
        """One batch."""
        intake, self._time_s = self._intake, pilots[-1].time_s
        if self._memory.recall_offsets(pilots[0].clocks):
            self.stepper.untied.end()
        intake.clocks.follow(pilots[0].clocks)
        steady = all(intake.clocks.steady)
        takers = [self._tracks.takers(intake.index[p.user], p.time_s, steady) for p in pilots]
        for pilot, tracks in zip(pilots, takers, strict=True) if self._keep else ():
            for track in tracks:
                track.kept.append(pilot if track is tracks[0] else None)
        batch, seen = intake.batch(pilots, [[track.ledger for track in each] for each in takers])
        report, done = blank_report(len(pilots), len(seen.node)), 0
        firsts = [0, *accumulate([len(each.nodes) for each in pilots[:-1]])]
        has_phase = np.logical_or.reduceat(np.isfinite(seen.phase), firsts).tolist()
        records = self.reporter.records(pilots, report, residuals=not self._keep)
        reported = zip(pilots, records, has_phase, strict=True)
        for count in self.stepper.run(pilots, takers, batch, report):
            yield from starmap(self._complete, islice(reported, count - done))
            done = count

    def _complete(self, pilot: Placed, reported: Reported, has_phase: bool) -> list[Record]:
        """A pilot's records, with all else that is to be said at it."""
        own, offsets, is_open = reported
        is_timed = pilot.label_ps is not None or pilot.reference_ps is not None
        if not is_timed and pilot.time_s <= _REFERENCE_WAIT_S:
            own, offsets = [], []
        self.findings.note_pilot(pilot, offsets, is_open, has_phase)
        self._memory.note(offsets, pilot.clocks)
        poses = self.reporter.poses_due(pilot.time_s)
        return [*own, *offsets, *poses, *pilot.events, *self.findings.take()]
