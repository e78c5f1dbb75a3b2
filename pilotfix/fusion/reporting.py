"""From the rows of a chain and from the border to records."""

import math
from operator import add
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Pose, Residual
from pilotfix.core.time import wrap_ps
from pilotfix.fusion.models.tables import RATE, YAW, Table
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.timeline import METRES_PER_PS, Timeline
from pilotfix.session import Session

KNOWN_M = 30.0  # a clock that is vaguer than this is not reported
_OFFSETS_EVERY_S = 0.09
_NOTHING = [0.0] * 4
_VOUCHED = 2.0  # nor is one that may come from an echo: the log odds that bearings must give first


class Note(NamedTuple):
    """What a row needs, beside the solver's numbers, to become records again."""

    user: str
    label_ps: int | None  # the pilot's time, in a log from elsewhere
    arrival_ps: int  # the rough one, on the network's time
    reference_ps: int  # the reference's rough offset
    origins_ps: tuple[int, ...]  # of each slot's clock
    keeps_time: bool  # the user has an offset to speak of
    reported: bool  # false for a beacon's pilot in another chain than its own


class Reporter:
    def __init__(self, session: Session, timeline: Timeline, border: Border, nodes: Table) -> None:
        self._timeline, self._border, self._nodes = timeline, border, nodes
        bounds_m = session.fusion.bounds_m
        self._bounds_m = np.sort(bounds_m, axis=0) if bounds_m else None
        self._vouched: set[int] = set()
        self._names = list(session.nodes)
        self._asked_s, self._reported_s = -math.inf, np.full(len(nodes), -math.inf)
        self._hidden_yaws = {  # a beacon's calibration takes up their errors, and adds its own
            index: math.radians(node.sigma_orientation_deg[0])
            for index, node in enumerate(session.nodes.values())
            if node.echoing_beacon
        }
        self._free_running = session.fusion.clocks == "free-running"
        waveform = session.waveform
        self._radians_per_m = math.tau * waveform.carrier_hz / SPEED_OF_LIGHT if waveform else 0.0

    def fix(self, chain: Chain, k: int, rival: Floats | None = None) -> Fix:
        """`rival` (3, 3) is the covariance that other places for the user add."""
        pilot, links, note = chain.tables[0][k], chain.tables[1][k], chain.notes[k]
        own, added = _entries(pilot["covariance"]), _NOTHING if rival is None else _entries(rival)
        if open_m2 := float(pilot["open_m"]) ** 2:  # along a bearing, and a fifth of it all round
            x, y = math.cos(bearing := pilot["open_bearing"]), math.sin(bearing)
            shape = x * x + 0.2, y * y + 0.2, 0.2 * (own[2] > 0), x * y
            added = [each + open_m2 * share for each, share in zip(added, shape, strict=True)]
        *squares, xy = map(add, own, added)
        sigma_x, sigma_y, sigma_z = (math.sqrt(max(each, 0.0)) for each in squares)
        variance = max(float(pilot["clock_variance"]), 0.0) + sum(added[:3])
        offset_ps = sigma_clock_s = None
        if variance < KNOWN_M**2:
            sent_ps = note.arrival_ps + note.origins_ps[0] + round(pilot["clock"] / METRES_PER_PS)
            if note.keeps_time:
                period_ps = self._timeline.period_ps
                offset_ps = wrap_ps(-sent_ps, period_ps) if period_ps else -sent_ps
                sigma_clock_s = math.sqrt(variance) / SPEED_OF_LIGHT
        else:
            flight_m = links["distance"][links["heard"].argmax()]
            sent_ps = note.arrival_ps + note.reference_ps - round(flight_m / METRES_PER_PS)
        position_m = pilot["position"]
        if self._bounds_m is not None and math.isnan(chain.settings[0]["place"][pilot["user"], 0]):
            position_m = position_m.clip(*self._bounds_m)
        return Fix(
            time_ps=sent_ps if note.label_ps is None else note.label_ps,
            user=note.user,
            position_m=tuple(position_m.tolist()),
            sigma_m=(sigma_x, sigma_y, sigma_z),
            correlation_xy=max(min(xy / (sigma_x * sigma_y or math.inf), 1.0), -1.0),
            velocity_m_s=tuple(pilot["velocity"].tolist()),
            clock_offset_ps=offset_ps,
            sigma_clock_s=sigma_clock_s,
            nodes=int((links["direct"] > 0.5) @ links["heard"]),
        )

    def residuals(self, chain: Chain, k: int, fix: Fix) -> list[Residual]:
        links, values = chain.tables[1][k], chain.tables[2][k, :, :RATE]
        self._vouched.update(links["node"][links["support"] > _VOUCHED].tolist())
        units = 1.0, 1.0, 1 / SPEED_OF_LIGHT, -self._radians_per_m
        misses = (values["residual"] * units + 0 * values["measured"]).tolist()
        columns = (links[name].tolist() for name in ("heard", "node", "bearing", "direct"))
        return [
            Residual(
                time_ps=fix.time_ps,
                node=self._names[node],
                user=fix.user,
                bearing=bearing,
                direct=direct,
                azimuth=azimuth if azimuth == azimuth else None,  # NaN differs from itself
                coelevation=coelevation if coelevation == coelevation else None,
                delay_s=delay_s if delay_s == delay_s else None,
                phase=wrap_angle(phase) if phase == phase else None,
            )
            for heard, node, bearing, direct, (azimuth, coelevation, delay_s, phase) in zip(
                *columns, misses, strict=True
            )
            if heard
        ]

    def offsets(self, chain: Chain, k: int, time_ps: int, chains: int) -> list[ClockOffset]:
        """The known offsets from the reference that are due, at one pilot of one of some chains.

        `time_ps` is only a label.
        """
        time_s = float(chain.tables[0]["time_s"][k])
        # Free clocks are known only to the chains that hear them, so more of those are asked.
        asked = min(chains, len(self._names)) if self._free_running else 1
        if abs(time_s - self._asked_s) < _OFFSETS_EVERY_S / asked:
            return []
        self._asked_s = time_s
        links, origins_ps = chain.tables[1][k], chain.notes[k].origins_ps
        reference, found = self._timeline.reference, {}
        offsets_m, skews = (links[name] - links[name][0] for name in ("offset", "skew"))
        for node, origin_ps, offset_m, variance, skew in zip(
            links["node"].tolist(),
            origins_ps,
            offsets_m.tolist(),
            links["offset_variance"].tolist(),
            skews.tolist(),
            strict=True,
        ):
            found[node] = origin_ps - origins_ps[0], offset_m, variance, skew / SPEED_OF_LIGHT
        if not (self._free_running or reference.restarts or reference.jumped):
            for clock in self._timeline.clocks.values():  # those without a slot have the border's
                steady = clock.placed and not (clock.restarts or clock.jumped)
                delay = steady and self._border.delay_between(clock.index, reference.index)
                if delay and clock.index not in found:
                    found[clock.index] = clock.origin_ps - reference.origin_ps, *delay, 0.0
        due = [
            (node, whole_ps, offset_m, variance, skew)
            for node, (whole_ps, offset_m, variance, skew) in sorted(found.items())
            if node in self._vouched and node != reference.index and variance < KNOWN_M**2
            if abs(time_s - self._reported_s[node]) >= _OFFSETS_EVERY_S
        ]
        self._reported_s[[node for node, *_ in due]] = time_s
        return [
            ClockOffset(
                time_ps=time_ps,
                node=self._names[node],
                offset_ps=whole_ps + round(offset_m / METRES_PER_PS),
                sigma_s=math.sqrt(max(variance, 1e-12)) / SPEED_OF_LIGHT,
                skew=skew if self._free_running else None,
            )
            for node, whole_ps, offset_m, variance, skew in due
        ]

    def poses(self) -> list[Pose]:
        corrections, variances = self._border.figures()
        for index, sigma_yaw in self._hidden_yaws.items():
            corrections[index, YAW], variances[index, YAW] = 0.0, sigma_yaw**2
        figures, sigmas = (
            (self._nodes["survey"] + corrections).tolist(),
            np.sqrt(variances).tolist(),
        )
        return [
            Pose(
                node=name,
                position_m=tuple(figure[:YAW]),
                sigma_position_m=tuple(sigma[:YAW]),
                orientation=tuple(figure[YAW : YAW + 3]),
                sigma_orientation=tuple(sigma[YAW : YAW + 3]),
            )
            for name, figure, sigma in zip(self._names, figures, sigmas, strict=True)
        ]


def _entries(covariance: Floats) -> list[float]:
    """xx, yy, zz and xy, as plain numbers: a fix is too small for arrays to pay."""
    (xx, xy, _), (_, yy, _), (_, _, zz) = covariance.tolist()
    return [xx, yy, zz, xy]
