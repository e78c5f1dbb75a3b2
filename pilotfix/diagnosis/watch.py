"""When inquiries are held, and what becomes of the fusion's records meanwhile.

All is scheduled by the data's time, so a replay repeats exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pilotfix.core.records import ClockOffset, Event, Fix, Pose, Residual
from pilotfix.core.standing import SYMPTOMS
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.findings import wording
from pilotfix.diagnosis.findings.ledger import Ledger
from pilotfix.diagnosis.findings.reporting import Reporter
from pilotfix.diagnosis.findings.widening import Widening
from pilotfix.diagnosis.fitting.beams import BeamsByNode
from pilotfix.diagnosis.fitting.evidence import Evidence, Knowledge
from pilotfix.diagnosis.fitting.fitter import Fit, Fitter
from pilotfix.diagnosis.fitting.history import WINDOW_S, ByUser, History
from pilotfix.diagnosis.fitting.sampling import MOST_PLACES
from pilotfix.diagnosis.fitting.setup import Setup
from pilotfix.diagnosis.inquiry.search import search
from pilotfix.diagnosis.inquiry.verdict import ENOUGH_PLACES, Verdict
from pilotfix.diagnosis.inquiry.yaws import if_astray
from pilotfix.diagnosis.screening.screens import Screens
from pilotfix.diagnosis.screening.session import on_one_spot
from pilotfix.files.digits import Entry
from pilotfix.fusion.engine import Output
from pilotfix.session import Session

_FIRST_S = 1.5  # each later inquiry waits as long again, up to half the window
_FITS_PER_S = 80.0  # about a core, and only while the data misfit
_REFRESH_S = 1.0  # of the widening
_OF_CLOCKS = ("computer-clock", "clock-kind")  # findings under which no offsets are given
_YAWS_FOUND = Event(
    WHOLE, "yaws-found", "Other yaws fit better than those that the fusion had, so it began again."
)


class Watch:
    """Keeps the evidence, holds the inquiries, and says what they find."""

    def __init__(
        self, session: Session, beams: BeamsByNode, history: History | None = None
    ) -> None:
        """With a `history` of its own it is not shown a filter's records as they come, and only
        the last inquiry is held."""
        self._session, self._beams, self._is_online = session, beams, history is None
        self._history, self._ledger = history or History(), Ledger()
        self.known = Knowledge(session.fusion.clocks != "free-running")
        for other, event in on_one_spot(session):
            self.known.flagged |= {other, event.source}
        self.screens = Screens(session, self.known, self._ledger)
        self._reporter = Reporter(session, self._history, self._ledger)
        self._inquiry: tuple[Verdict, Iterator[None]] | None = None  # that is under way
        self._verdict: Verdict | None = None  # the last
        self._widening: Widening | None = None
        self._yaws: dict[str, float] = {}
        self._is_behind = False  # the last pilot's work is still to be done
        self._due_s = _FIRST_S  # of the next inquiry
        self._worked_s = self._widened_s = 0.0
        self._retry_s = 0.0  # from when dismissed suspects are tried again

    @property
    def doubted(self) -> Setup | None:
        """The likeliest set-up, if that is not the session's."""
        return self._widening.doubts[0][1] if self._widening and self._ledger.standing else None

    @property
    def culprit(self) -> Setup | None:
        """That set-up, if its causes have been named and no other explains the data."""
        verdict = self._verdict
        is_named = verdict and verdict.is_sole and any(wording.causes(verdict))
        return self.doubted if is_named else None

    def take_yaws(self) -> dict[str, float]:
        """Those from which the fusion had better begin again, if it has gone astray."""
        yaws, self._yaws = self._yaws, {}
        return yaws

    def follow(self, measurements: Sequence[Entry], records: Sequence[Output]) -> list[Output]:
        """Take a pilot and what a filter made of it. The work that falls due waits for later."""
        self.catch_up()
        self.note(measurements, records[0] if records and isinstance(records[0], Fix) else None)
        self._is_behind = True
        return self.checked(self._read(records))

    def catch_up(self) -> None:
        """Do now what must be done before the next pilot. Results do not depend on when."""
        if not self._is_behind:
            return
        self._is_behind, time_s = False, self._history.time_s
        if self._inquiry is None and time_s >= self._due_s:
            self._inquiry = self._begin(is_last=False)
        if self._inquiry and (fits := int(min(time_s - self._worked_s, 1) * _FITS_PER_S)):
            self._worked_s, (verdict, steps) = time_s, self._inquiry
            if len(list(islice(steps, fits))) < fits:
                self._end(verdict)
            elif self._widening is None:
                self._widen(verdict.doubts)
        if (old := self._widening) and time_s >= self._widened_s + _REFRESH_S:
            fitter = self._fitter(self._history.by_user())
            self._widen([(p, fitter.fit(setup)) for p, setup in old.doubts], old.unexplained)

    def note(self, measurements: Sequence[Entry], fix: Fix | None) -> None:
        """Take a pilot as evidence."""
        self._history.add(measurements, fix)
        self.screens.note(measurements)

    def conclude(self, records: Sequence[Output]) -> list[Output]:
        """The last inquiry, and these records as it leaves them."""
        self.catch_up()
        records = self._read(records)
        self.screens.finish()
        if self._history.time_s > 0:
            verdict, steps = self._begin(is_last=True)
            list(steps)
            self._end(verdict)
        self._reporter.release(self._verdict)
        return self.checked(records)

    def checked(self, records: Sequence[Output]) -> list[Output]:
        """These records with the sigmas that the findings leave them, and then any new events."""
        if (widening := self._widening) is None:
            return [*records, *self._ledger.news()]
        is_mistimed = any(each.kind in _OF_CLOCKS for each in self._ledger.standing)
        checked: list[Output] = []
        for record in records:
            if isinstance(record, Fix):
                checked.append(widening.fix(record, recent=self._is_online))
            elif isinstance(record, Pose):
                checked.append(widening.pose(record))
            elif not isinstance(record, ClockOffset):
                checked.append(record)
            elif not is_mistimed:
                checked.append(widening.offset(record))
        return [*checked, *self._ledger.news()]

    def _read(self, records: Sequence[Output]) -> list[Output]:
        """Learn from the fusion's records, and hold back those that may only be symptoms."""
        kept: list[Output] = []
        for each in records:
            if isinstance(each, Residual):
                if each.direct < 0.5:
                    self.known.echoes[each.node] += 1
            elif isinstance(each, Pose):
                self.known.poses[each.node] = np.array([*each.position_m, *each.orientation])
            elif isinstance(each, Event):
                self._learn(each)
                if each.kind == "survey":  # whether it is a mistake is for an inquiry to say
                    each = replace(each, severity="note")
                elif each.kind in SYMPTOMS and each.severity == "problem":
                    self._reporter.hold(each)
                    continue
            kept.append(each)
        return kept

    def _learn(self, event: Event) -> None:
        known, node = self.known, event.source
        stepped = event.kind == "clock-jump" and event.severity == "problem"  # beyond any echo
        if stepped and self._is_online:
            known.stepped_s[node] = self._history.time_s
        if event.kind == "new-clock" or (stepped and node in known.confirmed):
            known.unsynchronized.add(node)
        if event.kind == "survey":
            known.flagged.add(node)
        if event.kind in ("survey", "clock-jump") and not stepped:
            known.dismissed.discard(node)
        if event.kind in SYMPTOMS and not self._ledger.has_cause:
            self._hasten(self._worked_s + _FIRST_S)

    def _hasten(self, due_s: float) -> None:
        self._due_s = min(self._due_s, due_s)

    def _fitter(self, pilots: ByUser) -> Fitter:
        return Fitter(Evidence(self._session, pilots, self.known), self._beams.of)

    @property
    def _has_drifted(self) -> bool:
        """Then the session's own fit, which takes the clocks as they are, rivals the fusion."""
        return not self.known.locked and self._session.fusion.clocks != "free-running"

    def _begin(self, is_last: bool) -> tuple[Verdict, Iterator[None]]:
        known, time_s, pilots = self.known, self._history.time_s, self._history.by_user()
        self._due_s, self._worked_s = time_s + min(time_s, WINDOW_S / 2), time_s
        self.screens.look(self._history, pilots)
        fitter = self._fitter(pilots)
        verdict = Verdict(fitter.fit(fitter.stated), is_last)
        if self._has_drifted and self._widening is None:
            self._widen([(1.0, verdict.stated)])
        if self._is_online and time_s > self._retry_s:
            known.dismissed.clear()
        # A shadow may have spoilt the last search, and no node is outvoted without one.
        known.dismissed -= set(verdict.misfits) - known.confirmed
        return verdict, search(verdict, self._verdict)

    def _end(self, verdict: Verdict) -> None:
        known, time_s, evidence = self.known, self._history.time_s, verdict.evidence
        self._inquiry = None
        if evidence.open_yaws and not known.confirmed:
            self._hasten(time_s + max(time_s / 5, _FIRST_S / 2))
        if evidence.places < ENOUGH_PLACES and self._reporter.refutable and not verdict.proven:
            return  # the users stand still now, which refutes nothing
        self._verdict, self._widening, doubts = verdict, None, verdict.doubts
        if doubts or self._has_drifted or verdict.is_contradicted:
            self._widen(doubts or [(1.0, verdict.best)], verdict.is_contradicted)
            self._widened_s -= _REFRESH_S  # its evidence is as old as the search was long
        if verdict.searched and not doubts and evidence.places > MOST_PLACES / 2:
            known.dismissed |= verdict.searched
            self._retry_s = 3 * time_s
        self._reporter.report(verdict)
        if evidence.places > 1 and not verdict.proven and (yaws := if_astray(verdict.stated)):
            self._yaws = yaws
            self._history.forget_fixes()
            self._ledger.say(_YAWS_FOUND)
        if not doubts:
            known.confirmed.update(verdict.fitting)
            known.flagged.difference_update(verdict.fitting, known.dismissed)
        elif not self._ledger.has_cause:  # a few more places may settle it
            self._hasten(time_s + max(time_s / 3, _FIRST_S))
        if self._widening is None and verdict.is_sound:
            self._ledger.note_sound()

    def _widen(self, doubts: list[tuple[float, Fit]], unexplained: bool = False) -> None:
        if doubts:
            self._widening, self._widened_s = Widening(doubts, unexplained), self._history.time_s
            if self._widening.width_m:
                self._ledger.note_widening()
