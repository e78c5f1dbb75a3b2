"""A filter under watch: its input is held against the session, and its output says what follows.

See docs/troubleshooting.md. All is scheduled by the data's time, so a replay repeats exactly.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.diagnosis.causes import cabling
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.findings import SYMPTOMS, Findings, Key
from pilotfix.diagnosis.inquiry.bench import Bench, Fit
from pilotfix.diagnosis.inquiry.evidence import MOST_PLACES, Evidence, Knowledge
from pilotfix.diagnosis.inquiry.history import WINDOW_S, ByUser, History
from pilotfix.diagnosis.inquiry.ports import BeamsByNode
from pilotfix.diagnosis.inquiry.search import search
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.verdict import ENOUGH_PLACES, Verdict
from pilotfix.diagnosis.inquiry.yaws import GUESS_DEG, if_astray
from pilotfix.diagnosis.screening import bounds, clocks, computers
from pilotfix.diagnosis.screening.filler import Filler
from pilotfix.diagnosis.screening.session import in_degrees, on_one_spot
from pilotfix.diagnosis.widening import Widening
from pilotfix.fusion.engine import Learnt, Output, built_in
from pilotfix.session import Session

_FIRST_S = 1.5  # each later inquiry waits as long again, up to half the window
_FITS_PER_S = 80.0  # about half a core, and only while the data misfit
_REFRESH_S = 1.0  # of the widening
_PATIENCE_S = 20.0  # for data that tell one cause from another
_FILLER_PILOTS = 100
_VAGUE = "The nodes can place it, but poorly where it is now, so its sigmas are wide."
_YAWS_FOUND = Event(
    WHOLE, "yaws-found", "Other yaws fit better than those that the fusion had, so it began again."
)


class Supervised:
    """Passes on a filter's records, with findings added and sigmas widened while they stand."""

    def __init__(
        self, session: Session, array_of: Callable[[str], Eadf | None], learnt: Learnt | None = None
    ) -> None:
        self._session, self._refusal = session, in_degrees(session)
        self._method = built_in(session, learnt)
        self._watch, self._told = Watch(session, BeamsByNode(session, array_of)), False

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        if self._refusal:
            told, self._told = self._told, True
            return [] if told else [self._refusal]
        self._watch.catch_up()
        if yaws := self._watch.take_yaws():
            self._method = built_in(self._session, _as_learnt(self._session, yaws))
        if filler := self._watch.filler:
            measurements = [filler.cleaned(each) for each in measurements]
        return self._watch.follow(measurements, list(self._method.update(measurements)))

    def idle(self) -> None:
        self._watch.catch_up()
        getattr(self._method, "idle", list)()

    def learnt(self) -> object:
        return getattr(self._method, "learnt", list)()

    def finish(self) -> list[Output]:
        if self._refusal:
            return self.update([])
        return self._watch.conclude(list(getattr(self._method, "finish", list)()))


def _as_learnt(session: Session, yaws: dict[str, float]) -> Learnt:
    """A sigma of zero leaves a figure to the survey."""
    none, sigma = (0.0, 0.0, 0.0), math.radians(GUESS_DEG)
    poses = (
        Pose(
            node=name,
            position_m=session.nodes[name].position_m,
            sigma_position_m=none,
            orientation=(yaw, 0.0, 0.0),
            sigma_orientation=(sigma, 0.0, 0.0),
        )
        for name, yaw in yaws.items()
    )
    return Learnt(tuple(poses), {})


class Watch:
    """Keeps the evidence, holds the inquiries, and says what they find."""

    def __init__(
        self, session: Session, beams: BeamsByNode, history: History | None = None
    ) -> None:
        """With a `history` of its own it is not shown a filter's records as they come, and only
        the last inquiry is held."""
        self._session, self._beams, self._as_it_goes = session, beams, history is None
        self._history, self._findings = history or History(), Findings()
        self.known, self.filler = (
            Knowledge(session.fusion.clocks != "free-running"),
            Filler(session),
        )
        self.excused: frozenset[str] = frozenset()  # suspects for which no cause was found,
        self._excused_s = 0.0  # and until when none is looked for again
        self._company, self._wraps = computers.Company(), clocks.Wraps()
        self._misses = Counter[str]()  # by node: the links that the fusion took for echoes
        self._held: list[Event] = []  # the fusion's symptoms, which wait for the next verdict
        self._accused: set[Key] = set()  # the problems that later verdicts may withdraw
        self._inquiry: tuple[Verdict, Iterator[None]] | None = None
        self._verdict: Verdict | None = None  # the last
        self._widening: Widening | None = None
        self._yaws: dict[str, float] = {}
        self._behind = False  # the last pilot's work is still to be done
        self._due_s, self._worked_s, self._widened_s = _FIRST_S, 0.0, 0.0
        self._doubles = list(on_one_spot(session))
        self.known.doubted = {name for other, e in self._doubles for name in (other, e.source)}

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
        self._company.note(measurements)
        self._wraps.note(measurements)

    def conclude(self, records: Sequence[Output]) -> list[Output]:
        """The last inquiry, and these records as it leaves them."""
        self.catch_up()
        records = self._read(records)
        for event in self._company.strangers():
            self._findings.say(event, "stranger")
        if self._history.time_s > 0:
            verdict, steps = self._begin()
            list(steps)
            self._end(verdict, last=True)
        self._release()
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
                    self._held.append(each)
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
        self._screen(pilots)
        bench = self._bench(pilots)
        verdict = Verdict(bench.fit(bench.stated))
        if self._has_drifted and self._widening is None:
            self._widen([(1.0, verdict.stated)])
        if self._as_it_goes and time_s > self._excused_s:
            self.excused = frozenset()
        return verdict, search(verdict, self._verdict, self.excused)

    def _screen(self, pilots: ByUser) -> None:
        session, say = self._session, self._findings.say
        latest = [p.by_node.values() for each in pilots.values() for p in each[-_FILLER_PILOTS:]]
        if event := self.filler.look(latest[: 3 * _FILLER_PILOTS]):
            self._history.mend(self.filler.cleaned)
            say(event, again=True)
        if event := self._wraps.found(session):
            say(event)
        if self.known.locked and (event := clocks.free_clocks(session, pilots)):
            self.known.locked = False
            say(event, "drift")
        for event in clocks.schedules(session, pilots):
            say(event)
        gaps_s = computers.host_gaps_s(session, pilots)
        for node in gaps_s.keys() - self.known.host_gaps_s.keys():
            say(computers.host_event(node, gaps_s[node], exact=False), "gap")
        self.known.host_gaps_s = gaps_s

    @property
    def _has_drifted(self) -> bool:
        return not self.known.locked and self._session.fusion.clocks != "free-running"

    def _end(self, verdict: Verdict, last: bool) -> None:
        time_s, evidence = self._history.time_s, verdict.stated.bench.evidence
        self._inquiry, patient = None, not last and time_s < _PATIENCE_S
        if verdict.stated.bench.guessed and not self.known.borne_out:
            self._due_s = min(self._due_s, time_s + max(time_s / 5, _FIRST_S / 2))
        if evidence.places < ENOUGH_PLACES and self._accused and not verdict.proven:
            return  # the users stand still now, which refutes nothing
        self._verdict, self._widening, doubts = verdict, None, verdict.doubts
        self._widen(
            doubts or [(1.0, verdict.best)] * (self._has_drifted or verdict.is_contradicted),
            verdict.is_contradicted,
        )
        self._widened_s -= _REFRESH_S  # its evidence is as old as the search was long
        if verdict.searched and not doubts and evidence.places > MOST_PLACES / 2:
            self.excused, self._excused_s = self.excused | verdict.searched, 3 * time_s
        self._report(verdict, patient, last)
        if evidence.places > 1 and not verdict.proven and (yaws := if_astray(verdict.stated)):
            self._yaws = yaws
            self._history.forget_fixes()
            self._findings.say(_YAWS_FOUND)
        if not doubts:
            self.known.borne_out.update(verdict.fitting)
            self.known.doubted.difference_update(verdict.fitting, self.excused)
        elif not self._findings.has_cause:  # a few more places may settle it
            self._due_s = min(self._due_s, time_s + max(time_s / 3, _FIRST_S))
        if not (doubts and patient) or self._findings.has_cause:
            self._release()
        if self._widening is None and verdict.is_sound:
            self._findings.clear()

    def _report(self, verdict: Verdict, patient: bool, last: bool) -> None:
        """Withdraw what the verdict refutes, and say what it has found."""
        findings = self._findings
        causes = verdict.causes(last) if verdict.is_clear or not patient else []
        # A node may begin in a long shadow, so it is outvoted only after two windows.
        ripe = last or self._history.time_s > 2 * WINDOW_S
        rest = [] if patient else verdict.unexplained(last)
        found = causes + [each for each in rest if ripe or each.event.kind != "outvoted"]
        keys = {(each.event.source, each.event.kind) for each in found}
        for event in findings.standing:
            if (key := (event.source, event.kind)) in keys or key not in self._accused:
                continue
            rival = next((each for each, _ in causes if each.source == event.source), None)
            if causes and (rival or verdict.refutes(*key)):
                cause = rival or causes[0].event
                findings.withdraw(event, f"`{cause.kind}` at {cause.source} explains the data")
            elif not verdict.proven and verdict.refutes(*key):
                findings.withdraw(event, "later pilots do not bear it out")
        for event, name in found:
            findings.say(event, name, again=last)
        self._accused |= {key for key in keys if key[0] not in self.known.host_gaps_s}
        self._accused &= {(event.source, event.kind) for event in findings.standing}
        self._report_rest(verdict, patient)

    def _report_rest(self, verdict: Verdict, patient: bool) -> None:
        """What is told only if no cause accounts for it."""
        findings, fitting = self._findings, verdict.fitting
        for other, event in self._doubles:
            if findings.has_cause or (not verdict.doubts and {other, event.source} <= {*fitting}):
                self._doubles = [each for each in self._doubles if each[1] is not event]
            elif not patient:
                self._doubles = [each for each in self._doubles if each[1] is not event]
                findings.say(event, "double")
                self._accused.add((event.source, event.kind))
        if not (verdict.doubts or verdict.is_contradicted or findings.has_cause):
            for event in bounds.outside(self._session, self._history.by_user()):
                findings.say(event)
        if verdict.is_sound and not patient:
            for event in cabling.judge_calibrations(verdict.stated.bench, verdict.stated):
                findings.say(event)

    def _release(self) -> None:
        for event in self._held:
            if (
                event.kind == "unobservable"
                and self._verdict
                and self._verdict.places(event.source)
            ):
                self._findings.say(Event(event.source, event.kind, _VAGUE))
            else:
                self._findings.pass_on(event)
        self._held = []

    def _widen(self, doubts: list[tuple[float, Fit]], unexplained: bool = False) -> None:
        if doubts:
            self._widening, self._widened_s = Widening(doubts, unexplained), self._history.time_s
            if self._widening.width_m:
                self._findings.widen()
