"""What the default method has to tell the user, each thing once."""

import math

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Event, Fix
from pilotfix.fusion.models import motion, phase
from pilotfix.fusion.models.clocks import FREE_WANDER
from pilotfix.fusion.models.sight import LONGEST_DETOUR_M
from pilotfix.fusion.models.tables import DELAY, YAW
from pilotfix.fusion.solver.border import BLUNDER, Border
from pilotfix.fusion.timeline import Placed, Timeline, clock_jump
from pilotfix.session import Session, User

_PATIENCE_S = 3.0
_LONG_PATIENCE_S = 30.0  # for a node that a user may yet come into sight of
_SETTLING_S = 1.5  # in which a look back or two take an echo out of the survey again
_SAME_JUMP_S = 1.5  # within which other chains find the same jump


class Findings:
    def __init__(
        self, session: Session, timeline: Timeline, border: Border, events: list[Event]
    ) -> None:
        self._session, self._timeline, self._border, self._events = (
            session,
            timeline,
            border,
            events,
        )
        self._names = list(session.nodes)
        self._said: set[tuple[str, str]] = set()
        # By user: a time, and by how long its place had then been open rather than known.
        self._open_s: dict[str, tuple[float, float]] = {}
        self._untied: dict[str, list[float]] = {name: [] for name in session.nodes}  # first, last
        self.jumped_s = [-math.inf] * len(self._names)  # when each node's clock last did
        self._moved_s = np.full(len(self._names), math.inf)  # since when
        self._synchronised = False

    def note_pilot(
        self, fix: Fix, placed: Placed, time_s: float, located: bool, uses_phase: bool
    ) -> None:
        first = placed.heard[0][1]
        if first.phase is not None and (fix.user, "carrier-phase") not in self._said:
            self._said.add((fix.user, "carrier-phase"))
            explain = self._why_only_the_shape if uses_phase else self._why_no_phase
            if text := explain(self._session.users[fix.user]):
                self._events.append(Event(fix.user, "carrier-phase", text))
        last_s, open_s = self._open_s.get(fix.user, (time_s, 0.0))
        open_s += (time_s - last_s) * (-1 if located else 1)
        self._open_s[fix.user] = time_s, open_s if open_s > -_PATIENCE_S else -math.inf
        if open_s > _PATIENCE_S:
            aimed = any(each.azimuth is not None for _, each, _ in placed.heard)
            self._once(fix.user, "unobservable", _NO_DISTANCE if aimed else _NO_CLOCKS)
        for clock, each, _ in placed.heard if self._untied else ():
            if each.toa_ps is not None and (span := self._untied.get(clock.name)) is not None:
                span[:] = span[0] if span else time_s, time_s
                reference_placed = self._timeline.reference.placed
                if time_s > span[0] + (_LONG_PATIENCE_S if reference_placed else _PATIENCE_S):
                    self._explain_offset(clock.name)

    def note_offsets(self, offsets: list[ClockOffset]) -> None:
        for offset in offsets:
            self._synchronised = True
            self._untied.pop(offset.node, None)
            self._untied.pop(self._timeline.reference.name, None)

    def track_lost(self, user: str, distance_m: float) -> None:
        text = f"The nodes placed the user {distance_m:.1f} m from its track, which began again."
        self._events.append(Event(user, "track-lost", text))

    def jumped(self, node: int, step_s: float, time_s: float) -> None:
        if time_s > self.jumped_s[node] + _SAME_JUMP_S:
            first = self.jumped_s[node] == -math.inf
            lone = first and abs(step_s) * SPEED_OF_LIGHT < LONGEST_DETOUR_M
            self._events.append(clock_jump(self._names[node], step_s, perhaps_echo=lone))
        self.jumped_s[node] = time_s

    def check_survey(self, time_s: float = math.inf) -> None:
        """Name the figures that have stayed far from the survey; without a time, all that are."""
        corrections, variances = self._border.figures()
        far = corrections**2 > BLUNDER**2 * np.maximum(self._border.survey_variances, variances)
        moved = far[:, :DELAY].any(axis=1)
        self._moved_s = np.where(moved, np.minimum(self._moved_s, time_s), math.inf)
        for node in np.flatnonzero(moved & (time_s >= self._moved_s + _SETTLING_S)):
            name = self._names[node]
            entry, step, sigma = (
                self._session.nodes[name],
                corrections[node],
                np.sqrt(variances[node]),
            )
            column = int(far[node].argmax())
            if column < YAW:
                key, figures = "position_m", _listed(entry.position_m + step[:YAW], 3)
                amount = f"{'xyz'[column]} is off by {step[column]:.2f} ± {sigma[column]:.2f} m"
            else:
                key = "orientation_deg"
                figures = _listed(entry.orientation_deg + np.degrees(step[YAW:DELAY]), 1)
                amount = f"{('yaw', 'pitch', 'roll')[column - YAW]} is off by "
                amount += f"{math.degrees(step[column]):.1f}° ± {math.degrees(sigma[column]):.1f}°"
            text = (
                f"Its surveyed {amount}, far outside its sigma. The estimate follows the data. "
                f"Check the survey, or set nodes.{name}.{key} to {figures}."
            )
            self._once(name, "survey", text)

    def survey_anew(self) -> list[Event]:
        """The findings on the survey by the present estimate, whatever was said before."""
        self._said = {said for said in self._said if said[1] != "survey"}
        self.check_survey()
        return list(self._events)

    def finish(self) -> None:
        self.check_survey()
        for name, span in list(self._untied.items()):
            if span and span[1] > span[0] + _PATIENCE_S:
                self._explain_offset(name)

    def _explain_offset(self, node: str) -> None:
        reference = self._timeline.reference
        if not reference.placed:
            self._once(reference.name, "unobservable", _NO_REFERENCE)
            return
        del self._untied[node]
        if node != reference.name:
            self._once(node, "unobservable", _NO_OFFSET, self._synchronised)

    def _why_no_phase(self, user: User) -> str | None:
        waveform, settings = self._session.waveform, self._session.fusion
        if waveform is None or not settings.carrier_phase or user.position_m:
            return None
        if not settings.shared_oscillator:
            return (
                "Carrier phase is not used: it needs carrier and sample clock from one oscillator."
            )
        wavelength_m = SPEED_OF_LIGHT / waveform.carrier_hz
        density, free = motion.ACCELERATION[user.motion] ** 2, settings.clocks == "free-running"
        limit_s = phase.longest_interval_s(wavelength_m, density, FREE_WANDER * free)
        return (
            f"Carrier phase is not used: a {user.motion if density else 'free clock'} can slip a "
            "cycle between these pilots. It would be with "
            f"waveform.period_s of {limit_s:.2g} or less."
        )

    def _why_only_the_shape(self, user: User) -> str | None:
        """The carrier and each coordinate use up one node's phase. One more shows the place."""
        nodes, needed = len(self._names), 4 if user.height_m is not None else 5
        if user.position_m or user.motion == "static" or not 1 < nodes < needed:
            return None
        return (
            f"The phases of {nodes} nodes give at most the track's shape, so its place rests on "
            f"bearings and arrivals. With {needed} nodes they would give the place too."
        )

    def _once(self, source: str, kind: str, text: str, note: bool = False) -> None:
        if (source, kind) not in self._said:
            self._said.add((source, kind))
            self._events.append(Event(source, kind, text, "note" if note else "problem"))


def _listed(figures: object, decimals: int) -> str:
    return str((np.round(np.asarray(figures, float), decimals) + 0.0).tolist())


_NO_DISTANCE = (
    "The angles give a direction but no distance, so the fixes are only guesses. "
    "Add a node off this line, or give height_m if the nodes measure co-elevation."
)
_NO_CLOCKS = (
    "Arrival times alone locate a user only at three or more nodes whose clocks are known, "
    "so the fixes are only guesses. Add nodes or a beacon, or synchronise the nodes."
)
_NO_OFFSET = (
    "The clock offset is not known: no direct path has linked this node to the reference. It needs "
    "a located user or a beacon in line of sight of it and of a synchronised node."
)
_NO_REFERENCE = (
    "No clock offsets can be given until the reference node hears a user, and times follow "
    "another node's clock until then. Set fusion.reference to a node that is in sight."
)
