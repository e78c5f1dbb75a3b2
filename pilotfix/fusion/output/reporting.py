"""From a report of solved pilots, and from the constants, to records."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pilotfix.core.frozen import quick_maker
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Fix, Pose, Residual
from pilotfix.core.time import wrap_ps
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Placed
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_ORIENTATION, NODE_POSITION
from pilotfix.fusion.output.tabulation import (
    CLOCK,
    CLOCK_VARIANCE,
    COVARIANCE,
    FLIGHT,
    IN_LOS,
    OFFSET,
    OPEN,
    POSITION,
    SKEW,
    VARIANCE,
    Report,
    tabulation,
)

# Of one pilot: its fix and its residuals, its clock offsets, and whether its place is open.
Reported = tuple[list[Fix | Residual], list[ClockOffset], bool]

_fix, _residual, _offset = quick_maker(Fix), quick_maker(Residual), quick_maker(ClockOffset)


class Reporter:
    def __init__(self, model: Model) -> None:
        self._model, session = model, model.session
        bounds_m, self._names = session.fusion.bounds_m, list(session.nodes)
        self._bounds_m = np.sort(bounds_m, axis=0) if bounds_m else None
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self.tabulation, self.posed_s = tabulation(model), -math.inf

    def records(
        self, pilots: Sequence[Placed], report: Report, residuals: bool = True
    ) -> Iterator[Reported]:
        """A pilot need not be in the report until it is asked for."""
        stop = 0
        for number, pilot in enumerate(pilots):
            own = report.pilots[number].tolist()
            links = report.links[stop : (stop := stop + len(pilot.nodes))].tolist()
            fix = self._fix(pilot, own)
            records = self._residuals(pilot, fix.time_ps, links) if residuals else []
            yield [fix, *records], self._offsets(pilot, fix.time_ps, links), own[OPEN] > 0

    def poses_due(self, time_s: float) -> list[Pose]:
        if abs(time_s - self.posed_s) < tuning.POSES_EVERY_S:
            return []
        self.posed_s = time_s
        return self.poses()

    def poses(self) -> list[Pose]:
        columns = [
            (self._model.constants(variable, field) ** power).tolist()
            for variable in (NODE_POSITION, NODE_ORIENTATION)
            for field, power in (("estimate", 1), ("variance", 0.5))
        ]
        return [
            Pose(
                node=name,
                position_m=tuple(position),
                sigma_position_m=tuple(sigma_position),
                orientation=tuple(orientation),
                sigma_orientation=tuple(sigma_orientation),
            )
            for name, position, sigma_position, orientation, sigma_orientation in zip(
                self._names, *columns, strict=True
            )
        ]

    def _residuals(self, pilot: Placed, time_ps: int, links: list[list[float]]) -> list[Residual]:
        return [
            _residual(
                time_ps=time_ps,
                node=self._names[node],
                user=pilot.user,
                bearing=bearing,
                direct=direct,
                azimuth=azimuth if azimuth == azimuth else None,  # NaN differs from itself
                coelevation=coelevation if coelevation == coelevation else None,
                delay_s=delay_s if delay_s == delay_s else None,
                phase=phase if phase == phase else None,
            )
            for node, (azimuth, coelevation, delay_s, phase, _, _, _, bearing, direct) in zip(
                pilot.nodes, links, strict=True
            )
        ]

    def _offsets(self, pilot: Placed, time_ps: int, links: list[list[float]]) -> list[ClockOffset]:
        found = []
        for node, link in zip(pilot.nodes, links, strict=True):
            if not math.isnan(link[VARIANCE]):
                origin_ps = pilot.clocks[node].origin_ps - pilot.origin_ps
                offset = _offset(
                    time_ps=time_ps,
                    node=self._names[node],
                    offset_ps=origin_ps + round(link[OFFSET] / METRES_PER_PS),
                    sigma_s=math.sqrt(link[VARIANCE] + 1e-12) / SPEED_OF_LIGHT,
                    skew=None if math.isnan(link[SKEW]) else link[SKEW],
                )
                found.append(offset)
        return found

    def _fix(self, pilot: Placed, own: list[float]) -> Fix:
        xx, xy, xz, _, yy, yz, _, _, zz = own[COVARIANCE:CLOCK]
        sigma_m = math.sqrt(max(xx, 0.0)), math.sqrt(max(yy, 0.0)), math.sqrt(max(zz, 0.0))
        x, y, z, vx, vy, vz = own[POSITION:COVARIANCE]
        if self._bounds_m is not None:  # they hold only what the data leave in doubt
            at_m, slack_m = np.array([x, y, z]), 2 * np.array(sigma_m)
            x, y, z = at_m.clip(*self._bounds_m).clip(at_m - slack_m, at_m + slack_m).tolist()
        offset_ps = sigma_clock_s = None
        if own[CLOCK_VARIANCE] < tuning.KNOWN_CLOCK_M**2:
            sent_ps = pilot.arrival_ps + pilot.origin_ps + round(own[CLOCK] / METRES_PER_PS)
            if pilot.keeps_time:
                offset_ps = wrap_ps(-sent_ps, self._period_ps) if self._period_ps else -sent_ps
                sigma_clock_s = math.sqrt(own[CLOCK_VARIANCE]) / SPEED_OF_LIGHT
        else:
            flight_ps = round(own[FLIGHT] / METRES_PER_PS)
            sent_ps = pilot.arrival_ps + (pilot.reference_ps or 0) - flight_ps
        return _fix(
            time_ps=sent_ps if pilot.label_ps is None else pilot.label_ps,
            user=pilot.user,
            position_m=(x, y, z),
            sigma_m=sigma_m,
            correlation_xy=max(min(xy / (sigma_m[0] * sigma_m[1] or math.inf), 1.0), -1.0),
            velocity_m_s=(vx, vy, vz),
            clock_offset_ps=offset_ps,
            sigma_clock_s=sigma_clock_s,
            nodes=int(own[IN_LOS]),
            covariance_m2=((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)),
        )
