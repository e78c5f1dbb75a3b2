"""What the default method has to tell the user, each thing once."""

import math
from collections.abc import Sequence

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Event
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import why_no_phase
from pilotfix.fusion.intake.timeline import Placed, clock_jump
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_ORIENTATION, NODE_POSITION

_PATIENCE_S = 3.0
_LONG_PATIENCE_S = 30.0  # for a node that a user may yet come into sight of
_SETTLING_S = 1.5  # in which smoothing takes an echo out of the survey again, or chains agree
_BLUNDER = 5.0  # sigmas
_YAW = 3  # its place in a pose


class Findings:
    def __init__(self, model: Model) -> None:
        self._model, self._events = model, list[Event]()
        self._session, self._names = model.session, list(model.session.nodes)
        self._said: set[tuple[str, str]] = set()
        # By user: a time, and by how long its place had then been open rather than known.
        self._open_s: dict[str, tuple[float, float]] = {}
        self._untied: dict[str, list[float]] = {name: [] for name in self._names}  # first, last
        self._jumped_s = [-math.inf] * len(self._names)  # when each node's clock last did
        self._jumps = [0] * len(self._names)
        self._moved_s = np.full(len(self._names), math.inf)  # since when
        self._survey, self._survey_variances = self._poses("prior"), self._poses("sigma") ** 2
        self._reference = self._names[model.schema.reference]
        self._synchronised = self._reference_placed = False

    def take(self) -> list[Event]:
        """What has been found since this was last called."""
        found, self._events = self._events, []
        return found

    def note_pilot(
        self, pilot: Placed, offsets: Sequence[ClockOffset], is_open: bool, has_phase: bool
    ) -> None:
        user, time_s, self._reference_placed = (
            pilot.user,
            pilot.time_s,
            pilot.reference_ps is not None,
        )
        for offset in offsets if self._untied else ():
            self._synchronised = True
            self._untied.pop(offset.node, None)
            self._untied.pop(self._reference, None)
        if (
            has_phase
            and self._session.fusion.carrier_phase
            and (user, "carrier-phase") not in self._said
        ):
            self._explain_phase(user)
        last_s, open_s = self._open_s.get(user, (time_s, 0.0))
        open_s += (time_s - last_s) * (1 if is_open else -1)
        self._open_s[user] = time_s, open_s if open_s > -_PATIENCE_S else -math.inf
        if open_s > _PATIENCE_S and (user, "unobservable") not in self._said:
            aimed = any((each.azimuth, each.array_azimuth) != (None, None) for each in pilot.heard)
            self._once(user, "unobservable", _NO_DISTANCE if aimed else _NO_CLOCKS)
        for each in pilot.heard if self._untied else ():
            if (span := self._untied.get(each.node)) is not None and each.toa_ps is not None:
                span[:] = span[0] if span else time_s, time_s
                if time_s > span[0] + (_LONG_PATIENCE_S if self._reference_placed else _PATIENCE_S):
                    self._explain_offset(each.node)

    def track_lost(self, user: str, distance_m: float) -> None:
        text = f"The nodes placed the user {distance_m:.1f} m from its track, which began again."
        self._events.append(Event(user, "track-lost", text))

    def jumped(self, node: int, step_m: float, time_s: float) -> None:
        if time_s > self._jumped_s[node] + _SETTLING_S:
            waveform, step_s = self._session.waveform, step_m / SPEED_OF_LIGHT
            # A radio loses whole samples, so a shorter step does not count against it.
            self._jumps[node] += not waveform or abs(step_s) * waveform.sample_rate_hz > 0.5
            lone = self._jumps[node] < 3 and abs(step_m) < tuning.LONGEST_DETOUR_M
            self._events.append(clock_jump(self._names[node], step_s, lone))
        self._jumped_s[node] = time_s

    def check_survey(self, time_s: float = math.inf) -> None:
        """Name the figures that have stayed far from the survey; without a time, all that are."""
        poses, variances = self._poses("estimate"), self._poses("variance")
        steps = poses - self._survey
        far = steps**2 > _BLUNDER**2 * np.maximum(self._survey_variances, variances)
        moved = far.any(axis=1)
        self._moved_s = np.where(moved, np.minimum(self._moved_s, time_s), math.inf)
        for node in np.flatnonzero(moved & (time_s >= self._moved_s + _SETTLING_S)):
            name, column = self._names[node], int(far[node].argmax())
            step, sigma = steps[node, column], math.sqrt(variances[node, column])
            if column < _YAW:
                key, figures = "position_m", _listed(poses[node, :_YAW], 3)
                amount = f"{'xyz'[column]} is off by {step:.2f} ± {sigma:.2f} m"
            else:
                key, figures = "orientation_deg", _listed(np.degrees(poses[node, _YAW:]), 1)
                amount = f"{('yaw', 'pitch', 'roll')[column - _YAW]} is off by "
                amount += f"{math.degrees(step):.1f}° ± {math.degrees(sigma):.1f}°"
            text = (
                f"Its surveyed {amount}, far outside its sigma. The estimate follows the data. "
                f"Check the survey, or set nodes.{name}.{key} to {figures}."
            )
            self._once(name, "survey", text)

    def survey_anew(self) -> list[Event]:
        """The findings on the survey by the present estimate, whatever was said before."""
        self._said = {said for said in self._said if said[1] != "survey"}
        self.check_survey()
        return self.take()

    def finish(self) -> None:
        self._events += [event for factor in self._model.factors for event in factor.unused()]
        self.check_survey()
        for name, span in list(self._untied.items()):
            if span and span[1] > span[0] + _PATIENCE_S:
                self._explain_offset(name)

    def _poses(self, field: str) -> Floats:
        """(nodes, 6)"""
        return np.hstack(
            [self._model.constants(each, field) for each in (NODE_POSITION, NODE_ORIENTATION)]
        )

    def _explain_offset(self, node: str) -> None:
        if not self._reference_placed:
            self._once(self._reference, "unobservable", _NO_REFERENCE)
            return
        del self._untied[node]
        if node != self._reference:
            self._once(node, "unobservable", _NO_OFFSET, self._synchronised)

    def _explain_phase(self, name: str) -> None:
        """The carrier and each coordinate use up one node's phase. One more shows the place."""
        self._said.add((name, "carrier-phase"))
        user, nodes = self._session.users[name], len(self._names)
        if user.position_m:
            return
        needed = 4 if user.height_m is not None else 5
        if reason := why_no_phase(self._session, name):
            text = f"Carrier phase is not used: {reason}"
        elif user.motion != "static" and not user.start_m and 1 < nodes < needed:
            text = (
                f"The phases of {nodes} nodes give at most the track's shape, so its place rests "
                f"on bearings and arrivals. With {needed} nodes they would give the place too."
            )
        else:
            return
        self._events.append(Event(name, "carrier-phase", text))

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
