"""From each verdict to findings: what is said, what waits, and what is withdrawn."""

from pilotfix.core.records import Event
from pilotfix.diagnosis.causes import cabling
from pilotfix.diagnosis.findings import Findings, Key
from pilotfix.diagnosis.inquiry.history import WINDOW_S, History
from pilotfix.diagnosis.inquiry.verdict import Finding, Verdict
from pilotfix.diagnosis.screening import bounds
from pilotfix.diagnosis.screening.session import on_one_spot
from pilotfix.session import Session

_PATIENCE_S = 20.0  # for data that tell one cause from another
_VAGUE = "The nodes can place it, but poorly where it is now, so its sigmas are wide."


class Reporter:
    def __init__(self, session: Session, history: History, findings: Findings) -> None:
        self._session, self._history, self._findings = session, history, findings
        self.accused: set[Key] = set()  # the problems that later verdicts may withdraw
        self.doubles = list(on_one_spot(session))  # until the data decide on them
        self._held: list[Event] = []

    def hold(self, symptom: Event) -> None:
        """One of the fusion's problems waits for the next verdict, which may explain it."""
        self._held.append(symptom)

    def release(self, verdict: Verdict | None) -> None:
        for event in self._held:
            if event.kind == "unobservable" and verdict and verdict.places(event.source):
                self._findings.say(Event(event.source, event.kind, _VAGUE))
            else:
                self._findings.pass_on(event)
        self._held = []

    def report(self, verdict: Verdict, last: bool) -> None:
        findings, time_s = self._findings, self._history.time_s
        patient = not last and time_s < _PATIENCE_S
        causes = verdict.causes(last) if verdict.is_clear or not patient else []
        # A node may begin in a long shadow, so it is outvoted only after two windows.
        ripe, rest = last or time_s > 2 * WINDOW_S, [] if patient else verdict.unexplained(last)
        found = causes + [each for each in rest if ripe or each.event.kind != "outvoted"]
        keys = {(each.event.source, each.event.kind) for each in found}
        for event in findings.standing:
            if (event.source, event.kind) in self.accused - keys:
                self._reconsider(event, verdict, causes)
        for event, name in found:
            findings.say(event, name, again=last)
        # No fit refutes a gap between computers, which their times show by themselves.
        gaps = verdict.stated.bench.evidence.known.host_gaps_s
        self.accused |= {key for key in keys if key[0] not in gaps}
        self.accused &= {(event.source, event.kind) for event in findings.standing}
        self._report_rest(verdict, patient)
        if not (verdict.doubts and patient) or findings.has_cause:
            self.release(verdict)

    def _reconsider(self, problem: Event, verdict: Verdict, causes: list[Finding]) -> None:
        rival = next((each for each, _ in causes if each.source == problem.source), None)
        refuted = verdict.refutes(problem.source, problem.kind)
        if causes and (rival or refuted):
            cause = rival or causes[0].event
            self._findings.withdraw(problem, f"`{cause.kind}` at {cause.source} explains the data")
        elif refuted and not verdict.proven:
            self._findings.withdraw(problem, "later pilots do not bear it out")

    def _report_rest(self, verdict: Verdict, patient: bool) -> None:
        """What is told only if no cause accounts for it."""
        findings, fitting = self._findings, set(() if verdict.doubts else verdict.fitting)
        doubles, self.doubles = self.doubles, []
        for other, event in doubles:
            if findings.has_cause or {other, event.source} <= fitting:
                continue
            if patient:
                self.doubles.append((other, event))
            else:
                findings.say(event, "double")
                self.accused.add((event.source, event.kind))
        if not (verdict.doubts or verdict.is_contradicted or findings.has_cause):
            for event in bounds.outside(self._session, self._history.by_user()):
                findings.say(event)
        if verdict.is_sound and not patient:
            for event in cabling.judge_calibrations(verdict.stated.bench, verdict.stated):
                findings.say(event)
