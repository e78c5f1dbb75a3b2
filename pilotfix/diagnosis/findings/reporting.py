"""From each verdict to findings: what is said, what waits, and what is withdrawn."""

from pilotfix.core.records import Event
from pilotfix.diagnosis.causes import cabling
from pilotfix.diagnosis.findings import wording
from pilotfix.diagnosis.findings.ledger import Key, Ledger, key_of
from pilotfix.diagnosis.findings.wording import Finding
from pilotfix.diagnosis.fitting.evidence import Evidence
from pilotfix.diagnosis.fitting.history import WINDOW_S, History
from pilotfix.diagnosis.inquiry.verdict import Verdict
from pilotfix.diagnosis.screening import bounds
from pilotfix.diagnosis.screening.session import on_one_spot
from pilotfix.session import Session

_PATIENCE_S = 20.0  # for data that tell one cause from another
_VAGUE = "The nodes can place it, but poorly where it is now, so its sigmas are wide."


class Reporter:
    def __init__(self, session: Session, history: History, ledger: Ledger) -> None:
        self._session, self._history, self._ledger = session, history, ledger
        self.refutable: set[Key] = set()  # the problems that later verdicts may withdraw
        self._doubles = list(on_one_spot(session))  # until the data decide on them
        self._held: list[Event] = []

    def hold(self, symptom: Event) -> None:
        """One of the fusion's problems waits for the next verdict, which may explain it."""
        self._held.append(symptom)

    def release(self, verdict: Verdict | None) -> None:
        for event in self._held:
            if event.kind == "unobservable" and verdict and _places(verdict.evidence, event.source):
                self._ledger.say(Event(event.source, event.kind, _VAGUE))
            else:
                self._ledger.pass_on(event)
        self._held = []

    def report(self, verdict: Verdict) -> None:
        ledger, time_s, last = self._ledger, self._history.time_s, verdict.is_last
        waits = not last and time_s < _PATIENCE_S
        causes = [*wording.causes(verdict)] if verdict.is_final or not waits else []
        rest = [] if waits else [*wording.unexplained(verdict)]
        if not last and time_s <= 2 * WINDOW_S:  # a node may begin in a long shadow
            rest = [each for each in rest if each.event.kind != "outvoted"]
        keys = {key_of(each.event) for each in causes + rest}
        for event in ledger.standing:
            if key_of(event) in self.refutable - keys:
                self._reconsider(event, verdict, causes)
        for event, name in causes + rest:
            ledger.say(event, name, again=last)
        # No fit refutes a gap between computers, which their times show by themselves.
        self.refutable |= {key for key in keys if key[0] not in verdict.evidence.known.host_gaps_s}
        self.refutable &= set(map(key_of, ledger.standing))
        self._report_doubles(verdict, waits)
        if not (verdict.doubts or verdict.is_contradicted or ledger.has_cause):
            for event in bounds.outside(self._session, self._history.by_user()):
                ledger.say(event)
        if verdict.is_sound and not waits:
            for event in cabling.judge_calibrations(verdict.stated):
                ledger.say(event)
        if not (verdict.doubts and waits) or ledger.has_cause:
            self.release(verdict)

    def _reconsider(self, problem: Event, verdict: Verdict, causes: list[Finding]) -> None:
        rival = next((each for each, _ in causes if each.source == problem.source), None)
        refuted = verdict.refutes(problem.source, problem.kind)
        if causes and (rival or refuted):
            cause = rival or causes[0].event
            self._ledger.withdraw(problem, f"`{cause.kind}` at {cause.source} explains the data")
        elif refuted and not verdict.proven:
            self._ledger.withdraw(problem, "later pilots do not bear it out")

    def _report_doubles(self, verdict: Verdict, waits: bool) -> None:
        """Nodes on one spot, unless a cause accounts for them or the data confirm both."""
        fitting = set() if verdict.doubts or verdict.proven else set(verdict.fitting)
        self._doubles = [
            (other, event)
            for other, event in self._doubles
            if not (self._ledger.has_cause or {other, event.source} <= fitting)
        ]
        if not waits:
            for _, event in self._doubles:
                self._ledger.say(event, "double")
                self.refutable.add(key_of(event))
            self._doubles = []


def _places(evidence: Evidence, user: str) -> bool:
    """Whether the arrivals of nodes with known clocks are enough to place this user."""
    if user not in evidence.users or not evidence.synchronized or evidence.with_bearings:
        return False
    needed = 4 if evidence.session.users[user].height_m is None else 3
    return any(len(row.by_node) >= needed for row in evidence.rows if row.user == user)
