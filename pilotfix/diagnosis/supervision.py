"""A filter under watch: its input is held against the session, and its output says what follows.

See docs/troubleshooting.md. All is scheduled by the data's time, so a replay repeats exactly.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement
from pilotfix.diagnosis.causes import cabling, survey, timing
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.inquiry.evidence import Evidence
from pilotfix.diagnosis.inquiry.history import WINDOW_S, History
from pilotfix.diagnosis.inquiry.ports import Beams
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.diagnosis.inquiry.trial import Bench, Fit
from pilotfix.diagnosis.verdict import Verdict, search
from pilotfix.fusion.engine import Method, Output
from pilotfix.session import Session

_FIRST_S = 1.5  # each later inquiry waits as long again, up to half the window
_FITS_PER_S = 50.0  # about half a core, and only while the data misfit
_REFRESH_S = 1.0  # of the widening
_PATIENCE_S = 20.0  # for data that tell one cause from another
_SYMPTOMS = ("clock-jump", "frequency-offset", "unobservable")  # of a cause that has been named
_IN_DEGREES = (
    "The nodes stand within centimetres of each other, so position_m seems to hold latitude and "
    "longitude. No fixes are given. Use latitude_deg, longitude_deg and height_m for those."
)


class Supervised:
    """Passes on a filter's records, with findings added and sigmas widened while they stand."""

    def __init__(
        self,
        method: Method,
        session: Session,
        array_of: Callable[[str], Eadf | None],
        as_it_goes: bool = True,
    ) -> None:
        """Unless `as_it_goes`, there is one inquiry, at the end."""
        self._method, self._session, self._array_of = method, session, array_of
        self._history, self._beams = History(), cache(self._make_beams)
        self._beams_of_file: dict[object, Beams | None] = {}
        self._in_degrees = survey.is_in_degrees(session)
        self._locked = session.fusion.clocks != "free-running"
        self._events = [Event(WHOLE, "position", _IN_DEGREES, "problem")] * self._in_degrees
        self._said: dict[tuple[str, str], str] = {}
        self._held: list[Event] = []  # the filter's findings on the survey, which may be symptoms
        self._company = timing.Company()
        self._verdict: Verdict | None = None
        self._search: Iterator[None] | None = None
        self._doubts: list[Setup] = []
        self._contradicted = self._explained = False
        self._widening_m = 0.0
        self._as_it_goes, self._due_s = as_it_goes, _FIRST_S
        self._worked_s = self._refreshed_s = 0.0

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        if self._in_degrees:
            return self._checked([])
        records = list(self._method.update(measurements))
        self._history.add(measurements, next((r for r in records if isinstance(r, Fix)), None))
        self._company.note(measurements)
        time_s = self._history.time_s
        if self._as_it_goes and self._search is None and time_s >= self._due_s:
            self._begin()
        if self._search is not None and (fits := int((time_s - self._worked_s) * _FITS_PER_S)):
            self._worked_s = time_s
            self._work(min(fits, int(_FITS_PER_S)))
        if self._is_in_doubt and time_s >= self._refreshed_s + _REFRESH_S:
            self._refresh()
        return self._checked(records)

    def finish(self) -> list[Output]:
        records = self._checked(list(getattr(self._method, "finish", list)()))
        if self._history.time_s > 0:
            self._begin()
            self._work(None)
        self._events += self._company.strangers()
        return records + self._checked([]) + self._release()

    @property
    def _is_in_doubt(self) -> bool:
        return bool(self._doubts) or self._contradicted

    def _bench(self) -> Bench:
        return Bench(Evidence(self._session, self._history.by_user(), self._locked), self._beams)

    def _begin(self) -> None:
        session, pilots, time_s = self._session, self._history.by_user(), self._history.time_s
        self._due_s, self._worked_s = time_s + min(time_s, WINDOW_S / 2), time_s
        if self._locked and (event := timing.free_clocks(session, pilots)):
            self._locked, self._explained = False, True
            self._say(event)
        gaps_s = timing.host_gaps_s(session, pilots)
        for node, gap_s in gaps_s.items():
            self._say(timing.host_event(node, gap_s, exact=False))
        bench = self._bench()
        self._verdict = Verdict(bench, bench.fit(bench.stated))
        self._search = search(self._verdict, gaps_s, {event.source for event in self._held})
        if not self._locked and session.fusion.clocks != "free-running":
            self._doubt([self._verdict.stated])

    def _work(self, fits: int | None) -> None:
        """Go on with the search for so many fits, or to its end if the input has ended."""
        verdict, steps = self._verdict, self._search
        assert verdict is not None and steps is not None
        if len(list(islice(steps, fits))) == fits:
            if not self._is_in_doubt:
                self._doubt(verdict.doubts)
            return
        self._search, self._contradicted, self._doubts = None, verdict.is_contradicted, []
        unlocked = self._locked != (self._session.fusion.clocks != "free-running")
        self._doubt(verdict.doubts or [verdict.best] * (unlocked or self._contradicted))
        if (
            fits is None
            or verdict.is_clear
            or verdict.is_sound
            or self._history.time_s > _PATIENCE_S
        ):
            events = verdict.events()
            self._explained |= any(event.severity == "problem" for event in events)
            for event in events:
                self._say(
                    event,
                    again=event.severity == "problem"
                    and (fits is None or event.kind == "computer-clock"),
                )
            self._events += self._release()
        if verdict.is_sound and (fits is None or self._history.time_s > _PATIENCE_S / 2):
            for event in cabling.judge_calibrations(verdict.bench, verdict.stated):
                self._say(event)

    def _doubt(self, fits: list[Fit]) -> None:
        assert self._verdict is not None
        if fits:
            self._doubts = [fit.setup for fit in fits]
            self._widen(self._verdict.bench, fits)
            text = "The data do not fit the session, so the fixes' sigmas are widened."
            self._say(Event(WHOLE, "widened", text))

    def _refresh(self) -> None:
        bench = self._bench()
        self._widen(bench, [bench.fit(setup) for setup in self._doubts[:3]])

    def _widen(self, bench: Bench, fits: list[Fit]) -> None:
        """To how far the fixes have been from where these set-ups put the same pilots."""
        self._refreshed_s, moving = self._history.time_s, ~bench.evidence.is_beacon
        widths_m = [0.0]
        for fit in fits:
            apart_m = (fit.geometry.places_m - bench.evidence.fixes_m)[moving]
            apart_m = apart_m[np.isfinite(apart_m).all(axis=1)]
            # The noise of single pilots is not shared by neighbours, but a mistake's effect is.
            if (shared := np.sum(apart_m[1:] * apart_m[:-1], axis=1)).size:
                widths_m.append(math.sqrt(max(np.quantile(shared, 0.75), shared.mean(), 0.0)))
        if self._contradicted:  # no set-up says where the users are
            nodes_m = [self._session.nodes[name].position_m for name in bench.evidence.nodes]
            widths_m.append(float(np.ptp(nodes_m, axis=0).max() / 2))
        self._widening_m = max(widths_m)

    def _checked(self, records: list[Output]) -> list[Output]:
        checked: list[Output] = []
        for record in records:
            if isinstance(record, Event) and record.kind == "survey":
                self._held.append(record)
                self._due_s = min(self._due_s, self._worked_s + _FIRST_S)
            elif isinstance(record, Event) and self._explained and record.kind in _SYMPTOMS:
                checked.append(replace(record, severity="note"))
            elif self._is_in_doubt and isinstance(record, Fix | ClockOffset):
                checked += self._widened(record)
            else:
                checked.append(record)
        events, self._events = self._events, []
        return [*checked, *events]

    def _widened(self, record: Fix | ClockOffset) -> list[Output]:
        more_m, more_s = self._widening_m, self._widening_m / SPEED_OF_LIGHT
        mistimed = any(kind in ("computer-clock", "clock-kind") for _, kind in self._said)
        if isinstance(record, ClockOffset):
            return [] if mistimed else [replace(record, sigma_s=math.hypot(record.sigma_s, more_s))]
        user, (x, y, z) = self._session.users[record.user], record.sigma_m
        if record.sigma_clock_s is not None:
            record = replace(record, sigma_clock_s=math.hypot(record.sigma_clock_s, more_s))
        if user.position_m or not more_m:
            return [record]
        wide_x, wide_y, wide_z = (math.hypot(sigma, more_m) for sigma in (x, y, z))
        sigma_m = wide_x, wide_y, wide_z if user.height_m is None else z
        correlation = record.correlation_xy * x * y / (wide_x * wide_y)
        return [replace(record, sigma_m=sigma_m, correlation_xy=correlation)]

    def _say(self, event: Event, again: bool = False) -> None:
        """Once, unless its figures are to be brought up to date."""
        said = self._said.get(key := (event.source, event.kind))
        if said is None or (again and said != event.text):
            self._said[key] = event.text
            self._events.append(event)

    def _release(self) -> list[Event]:
        held, self._held = self._held, []
        return [replace(event, severity="note") if self._explained else event for event in held]

    def _make_beams(self, node: str) -> Beams | None:
        session, site = self._session, self._session.nodes[node]
        heights_m = [
            u.position_m[2] if u.position_m else u.height_m for u in session.users.values()
        ]
        lower = np.median([0.0 if h is None else h for h in heights_m]) <= site.position_m[2]
        key = site.array, bool(lower) == (abs(site.orientation_deg[2]) < 90)
        if key not in self._beams_of_file:
            array = self._array_of(node)
            self._beams_of_file[key] = Beams(array, key[1]) if array else None
        return self._beams_of_file[key]
