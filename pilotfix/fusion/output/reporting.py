"""From a solved pilot, and from the constants, to records."""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.core.frozen import quick_maker
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Fix, Pose, Residual
from pilotfix.core.time import wrap_ps
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import (
    Arrival,
    Azimuth,
    CarrierPhase,
    Coelevation,
    Cone,
    NodeOffset,
    NodeSkew,
    TwoWayRange,
    UserOffset,
)
from pilotfix.fusion.factors.phase import wavelength_m
from pilotfix.fusion.intake.intake import Note
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Timeline
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_ORIENTATION, NODE_POSITION
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, Link, Row, Table, Value

# The column that each factor's rows go to. The variance of an offset follows it.
_COLUMNS = {
    Azimuth: 0,
    Cone: 0,
    Coelevation: 1,
    TwoWayRange: 2,
    Arrival: 2,
    CarrierPhase: 3,
    NodeSkew: 4,
    NodeOffset: 5,
    UserOffset: 5,
}
_fix, _residual, _offset = quick_maker(Fix), quick_maker(Residual), quick_maker(ClockOffset)


class Reporter:
    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._model, self._timeline, session = model, timeline, model.session
        bounds_m = session.fusion.bounds_m
        self._bounds_m = np.sort(bounds_m, axis=0) if bounds_m else None
        self._names = list(session.nodes)
        self._seen_in_los: set[str] = set()  # nodes whose offsets cannot rest on echoes alone
        self._columns = np.array([_COLUMNS.get(type(each), NONE) for each in model.factors])
        radians_per_m = math.tau / (wavelength_m(session) or 1.0)
        self._units = np.array(
            [1, 1, 1 / SPEED_OF_LIGHT, -radians_per_m, -1 / SPEED_OF_LIGHT, -1, 1]
        )

    def records(self, graph: Graph, k: int, note: Note) -> list[Fix | Residual | ClockOffset]:
        """The pilot's fix comes first."""
        tables = graph.links_of(k, k + 1), graph.rows_of(k, k + 1), graph.values
        table, in_los = _tabulate(*tables, self._columns, self._units, graph.firsts[k].link)
        *figures, own = table.tolist()
        fix = self._fix(graph, k, note, own[5], own[6], in_los)
        records: list[Fix | Residual | ClockOffset] = [fix]
        offsets, open_m2 = [], 0.0 if note.open is None else float(note.open.trace())
        for origin_ps, row in zip(note.origins_ps, figures, strict=True):
            azimuth, coelevation, delay_s, phase, skew, offset_m, variance, n, bearing, direct = row
            node = self._names[int(n)]
            records.append(
                _residual(
                    time_ps=fix.time_ps,
                    node=node,
                    user=note.user,
                    bearing=bearing,
                    direct=direct,
                    azimuth=azimuth if azimuth == azimuth else None,  # NaN differs from itself
                    coelevation=coelevation if coelevation == coelevation else None,
                    delay_s=delay_s if delay_s == delay_s else None,
                    phase=phase if phase == phase else None,
                )
            )
            if direct > tuning.USUALLY_DIRECT:
                self._seen_in_los.add(node)
            if variance + open_m2 < tuning.KNOWN_CLOCK_M**2 and node in self._seen_in_los:
                offsets.append(
                    _offset(
                        time_ps=fix.time_ps,
                        node=node,
                        offset_ps=origin_ps - note.origin_ps + round(offset_m / METRES_PER_PS),
                        sigma_s=math.sqrt(variance + open_m2 + 1e-12) / SPEED_OF_LIGHT,
                        skew=skew if skew == skew else None,
                    )
                )
        return records + offsets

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

    def _beyond_lone_node(self, graph: Graph, k: int) -> Floats | None:
        """What a fix from one node must add to its covariance (3, 3) along the bearing.

        The distance d then goes as one over the elevation. Three sigmas of that angle reach out to
        d / (1 − 3σ/d), where a linearisation says d + 3σ.
        """
        if len(links := graph.links_of(k, k + 1)) > 1:
            return None
        node_m = self._model.constants(NODE_POSITION)[int(links["node"][0])]
        away_m = (graph.pilots["mean"][k, :3] - node_m) * (1.0, 1.0, 0.0)
        along = away_m @ graph.pilots["covariance"][k, :3, :3] @ away_m
        share = math.sqrt(max(along, 0.0)) / (away_m @ away_m + 1e-9)  # σ/d
        wider = min(share / max(1 - 3 * share, 1e-9), tuning.OPEN_SHARE)
        return np.asarray(np.outer(away_m, away_m) * max(wider**2 - share**2, 0.0))

    def _fix(
        self, graph: Graph, k: int, note: Note, clock_m: float, clock_variance: float, nodes: int
    ) -> Fix:
        mean, covariance = graph.pilots["mean"][k], graph.pilots["covariance"][k, :3, :3]
        for doubt in note.rival, note.open, self._beyond_lone_node(graph, k):
            if doubt is not None:
                covariance, clock_variance = covariance + doubt, clock_variance + doubt.trace()
        x, y, z = covariance.tolist()
        sigma_m = math.sqrt(max(x[0], 0.0)), math.sqrt(max(y[1], 0.0)), math.sqrt(max(z[2], 0.0))
        position_m = mean[:3]
        if self._bounds_m is not None:  # they hold only what the data leave in doubt
            slack_m = 2 * np.array(sigma_m)
            position_m = position_m.clip(*self._bounds_m).clip(
                position_m - slack_m, position_m + slack_m
            )
        offset_ps = sigma_clock_s = None
        if clock_variance < tuning.KNOWN_CLOCK_M**2:
            sent_ps = note.arrival_ps + note.origin_ps + round(clock_m / METRES_PER_PS)
            if note.keeps_time:
                period_ps = self._timeline.period_ps
                offset_ps = wrap_ps(-sent_ps, period_ps) if period_ps else -sent_ps
                sigma_clock_s = math.sqrt(clock_variance) / SPEED_OF_LIGHT
        else:
            flight_m = graph.links_of(k, k + 1)["distance_m"][0]
            sent_ps = note.arrival_ps + (note.reference_ps or 0) - round(flight_m / METRES_PER_PS)
        return _fix(
            time_ps=sent_ps if note.label_ps is None else note.label_ps,
            user=note.user,
            position_m=tuple(position_m.tolist()),
            sigma_m=sigma_m,
            correlation_xy=max(min(x[1] / (sigma_m[0] * sigma_m[1] or math.inf), 1.0), -1.0),
            velocity_m_s=tuple(mean[3:6].tolist()),
            clock_offset_ps=offset_ps,
            sigma_clock_s=sigma_clock_s,
            nodes=nodes,
            covariance_m2=(tuple(x), tuple(y), tuple(z)),
        )


@kernel
def _tabulate(
    links: Table[Link],
    rows: Table[Row],
    values: Table[Value],
    columns: Integers,
    units: Floats,
    first: int,
) -> tuple[Floats, int]:
    """For each link of one pilot: its residuals with their multipath, its node, its bearing and
    its probability of LoS. The last row is the user's. Also gives how many links are in LoS."""
    found, in_los = np.full((len(links) + 1, len(units) + 3), math.nan), 0
    for n in range(len(links)):
        found[n, -3], found[n, -2], found[n, -1] = links[n].node, links[n].bearing, links[n].direct
        in_los += links[n].direct > 0.5
    for row in rows:
        column = columns[row.factor]
        if column != NONE:
            error, at = row.residual, len(links) if row.link == NONE else row.link - first
            if row.multipath != NONE:
                error += row.level * values[row.multipath].estimate
            if row.period > 0:
                error -= row.period * np.rint(error / row.period)
            found[at, column] = error * units[column]
            if column == len(units) - 2:
                found[at, column + 1] = row.prediction_variance
    return found, in_los
