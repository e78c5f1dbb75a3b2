"""A filter under watch: its input is held against the session, and its output says what follows.

See docs/troubleshooting.md. All is scheduled by the data's time, so a replay repeats exactly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose
from pilotfix.diagnosis.causes import cabling, survey, timing
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.inquiry.evidence import Evidence
from pilotfix.diagnosis.inquiry.history import WINDOW_S, History
from pilotfix.diagnosis.inquiry.ports import BeamsByNode
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.trial import Bench, Fit
from pilotfix.diagnosis.verdict import Verdict, search
from pilotfix.diagnosis.widening import Widening
from pilotfix.fusion.engine import Method, Output
from pilotfix.session import Session

_FIRST_S = 1.5  # each later inquiry waits as long again, up to half the window
_FITS_PER_S = 50.0  # about half a core, and only while the data misfit
_REFRESH_S = 1.0  # of the widening
_PATIENCE_S = 20.0  # for data that tell one cause from another
_MOST_DOUBTS = 3
# The filter's problems that may only be symptoms. They wait for the next verdict.
_SYMPTOMS = ("survey", "clock-jump")
_WIDENED = Event(WHOLE, "widened", "The data do not fit the session, so sigmas are widened.")


class Supervised:
    """Passes on a filter's records, with findings added and sigmas widened while they stand."""

    def __init__(
        self, method: Method, session: Session, array_of: Callable[[str], Eadf | None]
    ) -> None:
        self._method, self._refusal = method, survey.in_degrees(session)
        self._watch, self._told = Watch(session, BeamsByNode(session, array_of)), False

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        if self._refusal:
            told, self._told = self._told, True
            return [] if told else [self._refusal]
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


class Watch:
    """Keeps the evidence, holds the inquiries, and says what they find."""

    def __init__(self, session: Session, beams: BeamsByNode, as_it_goes: bool = True) -> None:
        """Unless `as_it_goes`, the last inquiry is into all pilots."""
        self._session, self._beams, self._as_it_goes = session, beams, as_it_goes
        self._history, self._company = History(forgets=as_it_goes), timing.Company()
        self._events: list[Event] = []
        self._said: dict[tuple[str, str], str] = {}
        self._held: list[Event] = []
        self.borne_out: set[str] = set()  # nodes that have fitted the session
        self._unlocked = False  # the clocks drift, against the session's word
        self._explained = False  # a cause has been named, so symptoms are only notes
        self._inquiry: tuple[Verdict, Iterator[None]] | None = None
        self._widening: Widening | None = None
        self._behind = False  # the last pilot's work is still to be done
        self._due_s, self._worked_s, self._widened_s = _FIRST_S, 0.0, 0.0

    @property
    def doubted(self) -> Setup | None:
        """The likeliest set-up, while the fixes are in doubt."""
        return self._widening.setups[0] if self._widening else None

    @property
    def culprit(self) -> Setup | None:
        """That set-up, if it explains the data and no other does."""
        widening = self._widening
        sole = widening and len(widening.setups) == 1 and not widening.unexplained
        return self.doubted if sole and self._explained else None

    def follow(self, measurements: Sequence[Measurement], records: list[Output]) -> list[Output]:
        """Take a pilot and what a filter made of it. The work that falls due waits for later."""
        self.catch_up()
        records = self._hold_symptoms(records)
        self.note(measurements, next((each for each in records if isinstance(each, Fix)), None))
        self._behind = True
        return self.checked(records)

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
                self._widen(verdict.bench, verdict.doubts)
        if self._widening and time_s >= self._widened_s + _REFRESH_S:
            bench, old = self._bench(), self._widening
            self._widen(bench, [bench.fit(setup) for setup in old.setups], old.unexplained)

    def note(self, measurements: Sequence[Measurement], fix: Fix | None) -> None:
        """Take a pilot as evidence."""
        self._history.add(measurements, fix)
        self._company.note(measurements)

    def conclude(self, records: Sequence[Output]) -> list[Output]:
        """The last inquiry, and these records as it leaves them."""
        self.catch_up()
        records = self._hold_symptoms(list(records))
        if self._history.time_s > 0:
            verdict, steps = self._begin()
            list(steps)
            self._end(verdict, last=True)
        self._events += [*self._company.strangers(), *self._held]
        self._held = []
        return self.checked(records)

    def _bench(self) -> Bench:
        locked = self._session.fusion.clocks != "free-running" and not self._unlocked
        return Bench(Evidence(self._session, self._history.by_user(), locked), self._beams.of)

    def _begin(self) -> tuple[Verdict, Iterator[None]]:
        session, pilots, time_s = self._session, self._history.by_user(), self._history.time_s
        self._due_s, self._worked_s = time_s + min(time_s, WINDOW_S / 2), time_s
        if not self._unlocked and (event := timing.free_clocks(session, pilots)):
            self._unlocked = self._explained = True
            self._say(event)
        for event in timing.periods(session, pilots):
            self._say(event)
        gaps_s = timing.host_gaps_s(session, pilots)
        for node, gap_s in gaps_s.items():
            self._say(timing.host_event(node, gap_s, exact=False))
        bench = self._bench()
        verdict = Verdict(bench, bench.fit(bench.stated), self.borne_out)
        if self._unlocked and self._widening is None:
            self._widen(bench, [verdict.stated])
        accused = {event.source for event in self._held if event.kind == "survey"}
        return verdict, search(verdict, gaps_s, accused)

    def _end(self, verdict: Verdict, last: bool) -> None:
        time_s, unexplained = self._history.time_s, verdict.is_contradicted
        self._inquiry = self._widening = None
        self.borne_out |= verdict.fitting
        doubts = verdict.doubts or [verdict.best] * (self._unlocked or unexplained)
        self._widen(verdict.bench, doubts, unexplained)
        self._widened_s -= _REFRESH_S  # its evidence is as old as the search was long
        ripe = last or verdict.is_clear or time_s > _PATIENCE_S
        for event in verdict.events() if ripe else ():
            is_problem = event.severity == "problem"
            self._explained |= is_problem
            self._say(event, again=is_problem and (last or event.kind == "computer-clock"))
        if verdict.is_sound and (last or time_s > _PATIENCE_S):
            for event in cabling.judge_calibrations(verdict.bench, verdict.stated):
                self._say(event)
        if ripe or not doubts:
            notes = [replace(event, severity="note") for event in self._held]
            self._events += notes if self._explained else self._held
            self._held = []

    def _widen(self, bench: Bench, fits: list[Fit], unexplained: bool = False) -> None:
        if fits:
            self._widening = Widening(bench.evidence, fits[:_MOST_DOUBTS], unexplained)
            self._widened_s = self._history.time_s
            self._say(_WIDENED)

    def _hold_symptoms(self, records: list[Output]) -> list[Output]:
        held = [each for each in records if isinstance(each, Event) and each.kind in _SYMPTOMS]
        if not held:
            return records
        self._held += held
        if not self._explained:
            self._due_s = min(self._due_s, self._worked_s + _FIRST_S)
        return [each for each in records if not isinstance(each, Event) or each not in held]

    def checked(self, records: Sequence[Output]) -> list[Output]:
        """These records with the sigmas that the findings leave them, and then any new events."""
        events, self._events, widening = self._events, [], self._widening
        if widening is None:
            return [*records, *events]
        mistimed = any(kind in ("computer-clock", "clock-kind") for _, kind in self._said)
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
        return [*checked, *events]

    def _say(self, event: Event, again: bool = False) -> None:
        """Once, unless its figures are to be brought up to date."""
        said = self._said.get(key := (event.source, event.kind))
        if said is None or (again and said != event.text):
            self._said[key] = event.text
            self._events.append(event)
