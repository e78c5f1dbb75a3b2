"""When inquiries are held, and what becomes of the fusion's records meanwhile.

All is scheduled by the data's time, so a replay repeats exactly.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.findings import SYMPTOMS, Findings
from pilotfix.diagnosis.inquiry.bench import Bench, Fit
from pilotfix.diagnosis.inquiry.evidence import MOST_PLACES, Evidence, Knowledge
from pilotfix.diagnosis.inquiry.history import WINDOW_S, ByUser, History
from pilotfix.diagnosis.inquiry.ports import BeamsByNode
from pilotfix.diagnosis.inquiry.search import search
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.verdict import ENOUGH_PLACES, Verdict
from pilotfix.diagnosis.inquiry.yaws import if_astray
from pilotfix.diagnosis.reporting import Reporter
from pilotfix.diagnosis.screening.screens import Screens
from pilotfix.diagnosis.widening import Widening
from pilotfix.fusion.engine import Output
from pilotfix.session import Session

_FIRST_S = 1.5  # each later inquiry waits as long again, up to half the window
_FITS_PER_S = 80.0  # about half a core, and only while the data misfit
_REFRESH_S = 1.0  # of the widening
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
        self._session, self._beams, self._as_it_goes = session, beams, history is None
        self._history, self._findings = history or History(), Findings()
        self.known = Knowledge(session.fusion.clocks != "free-running")
        self.screens = Screens(session, self.known, self._findings)
        self._reporter = Reporter(session, self._history, self._findings)
        self.excused: frozenset[str] = frozenset()  # suspects for which no cause was found,
        self._excused_s = 0.0  # and until when none is looked for again
        self._misses = Counter[str]()  # by node: the links that the fusion took for echoes
        self._inquiry: tuple[Verdict, Iterator[None]] | None = None
        self._verdict: Verdict | None = None  # the last
        self._widening: Widening | None = None
        self._yaws: dict[str, float] = {}
        self._behind = False  # the last pilot's work is still to be done
        self._due_s, self._worked_s, self._widened_s = _FIRST_S, 0.0, 0.0
        for other, event in self._reporter.doubles:
            self.known.doubted |= {other, event.source}

    @property
    def doubted(self) -> Setup | None:
        """The likeliest set-up, if that is not the session's."""
        doubts = self._widening.doubts if self._widening else []
        return doubts[0][1] if doubts and self._findings.standing else None

    @property
    def culprit(self) -> Setup | None:
        """That set-up, if its causes have been named and no other explains the data."""
        verdict = self._verdict
        return self.doubted if verdict and verdict.is_sole and verdict.causes(True) else None

    def take_yaws(self) -> dict[str, float]:
        """Those from which the fusion had better begin again, if it has gone astray."""
        yaws, self._yaws = self._yaws, {}
        return yaws

    def follow(self, measurements: Sequence[Measurement], records: list[Output]) -> list[Output]:
        """Take a pilot and what a filter made of it. The work that falls due waits for later."""
        self.catch_up()
        self.note(measurements, records[0] if records and isinstance(records[0], Fix) else None)
        self._behind = True
        return self.checked(self._read(records))

    def catch_up(self) -> None:
        """Do now what must be done before the next pilot. Results do not depend on when."""
        if not self._behind:
            return
        self._behind, time_s = False, self._history.time_s
        if self._inquiry is None and time_s >= self._due_s:
            self._inquiry = self._begin()
        if self._inquiry and (fits := int(min(time_s - self._worked_s, 1) * _FITS_PER_S)):
            self._worked_s, (verdict, steps) = time_s, self._inquiry
            if len(list(islice(steps, fits))) < fits:
                self._end(verdict, last=False)
            elif self._widening is None:
                self._widen(verdict.doubts)
        if (old := self._widening) and time_s >= self._widened_s + _REFRESH_S:
            bench = self._bench(self._history.by_user())
            self._widen([(p, bench.fit(setup)) for p, setup in old.doubts], old.unexplained)

    def note(self, measurements: Sequence[Measurement], fix: Fix | None) -> None:
        """Take a pilot as evidence."""
        self._history.add(measurements, fix)
        self.screens.note(measurements)

    def conclude(self, records: Sequence[Output]) -> list[Output]:
        """The last inquiry, and these records as it leaves them."""
        self.catch_up()
        records = self._read(records)
        self.screens.finish()
        if self._history.time_s > 0:
            verdict, steps = self._begin()
            list(steps)
            self._end(verdict, last=True)
        self._reporter.release(self._verdict)
        return self.checked(records)

    def checked(self, records: Sequence[Output]) -> list[Output]:
        """These records with the sigmas that the findings leave them, and then any new events."""
        if (widening := self._widening) is None:
            return [*records, *self._findings.news()]
        mistimed = any(e.kind in ("computer-clock", "clock-kind") for e in self._findings.standing)
        checked: list[Output] = []
        for record in records:
            if isinstance(record, Fix):
                checked.append(widening.fix(record, recent=self._as_it_goes))
            elif isinstance(record, Pose):
                checked.append(widening.pose(record))
            elif not isinstance(record, ClockOffset):
                checked.append(record)
            elif not mistimed:
                checked.append(widening.offset(record))
        return [*checked, *self._findings.news()]

    def _read(self, records: Sequence[Output]) -> list[Output]:
        """Learn from the fusion's records, and hold back those that may only be symptoms."""
        kept: list[Output] = []
        for each in records:
            if isinstance(each, Residual):
                if each.direct < 0.5:
                    self._misses[each.node] += 1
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
        if stepped and self._as_it_goes:
            known.stepped_s[node] = self._history.time_s
        if event.kind == "new-clock" or (stepped and node in known.borne_out):
            known.unsynchronized.add(node)
        if event.kind in ("survey", "clock-jump") and not stepped:
            known.doubted.add(node)
            self.excused -= {node}
        if event.kind in ("survey", *SYMPTOMS) and not self._findings.has_cause:
            self._due_s = min(self._due_s, max(self._worked_s + _FIRST_S, self._history.time_s))

    def _bench(self, pilots: ByUser) -> Bench:
        return Bench(Evidence(self._session, pilots, self.known, self._misses), self._beams.of)

    def _begin(self) -> tuple[Verdict, Iterator[None]]:
        time_s, pilots = self._history.time_s, self._history.by_user()
        self._due_s, self._worked_s = time_s + min(time_s, WINDOW_S / 2), time_s
        self.screens.look(self._history, pilots)
        bench = self._bench(pilots)
        verdict = Verdict(bench.fit(bench.stated))
        if self._has_drifted and self._widening is None:
            self._widen([(1.0, verdict.stated)])
        if self._as_it_goes and time_s > self._excused_s:
            self.excused = frozenset()
        # A shadow may have spoilt the last search, and no node is outvoted without one.
        self.excused -= set(verdict.misfits) - self.known.borne_out
        return verdict, search(verdict, self._verdict, self.excused)

    @property
    def _has_drifted(self) -> bool:
        return not self.known.locked and self._session.fusion.clocks != "free-running"

    def _end(self, verdict: Verdict, last: bool) -> None:
        time_s, evidence = self._history.time_s, verdict.stated.bench.evidence
        self._inquiry = None
        if verdict.stated.bench.guessed and not self.known.borne_out:
            self._due_s = min(self._due_s, time_s + max(time_s / 5, _FIRST_S / 2))
        if evidence.places < ENOUGH_PLACES and self._reporter.accused and not verdict.proven:
            return  # the users stand still now, which refutes nothing
        self._verdict, self._widening, doubts = verdict, None, verdict.doubts
        self._widen(
            doubts or [(1.0, verdict.best)] * (self._has_drifted or verdict.is_contradicted),
            verdict.is_contradicted,
        )
        self._widened_s -= _REFRESH_S  # its evidence is as old as the search was long
        if verdict.searched and not doubts and evidence.places > MOST_PLACES / 2:
            self.excused, self._excused_s = self.excused | verdict.searched, 3 * time_s
        self._reporter.report(verdict, last)
        if evidence.places > 1 and not verdict.proven and (yaws := if_astray(verdict.stated)):
            self._yaws = yaws
            self._history.forget_fixes()
            self._findings.say(_YAWS_FOUND)
        if not doubts:
            self.known.borne_out.update(verdict.fitting)
            self.known.doubted.difference_update(verdict.fitting, self.excused)
        elif not self._findings.has_cause:  # a few more places may settle it
            self._due_s = min(self._due_s, time_s + max(time_s / 3, _FIRST_S))
        if self._widening is None and verdict.is_sound:
            self._findings.clear()

    def _widen(self, doubts: list[tuple[float, Fit]], unexplained: bool = False) -> None:
        if doubts:
            self._widening, self._widened_s = Widening(doubts, unexplained), self._history.time_s
            if self._widening.width_m:
                self._findings.widen()
