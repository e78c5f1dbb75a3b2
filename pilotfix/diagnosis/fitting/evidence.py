"""A few pilots from as many places, with their arrivals on clocks that keep their offsets."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.arrays import Booleans, Complexes, Floats
from pilotfix.core.records import Measurement
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.diagnosis.fitting import sampling
from pilotfix.diagnosis.fitting.history import ByUser, Pilot, index_at
from pilotfix.diagnosis.fitting.setup import Setup
from pilotfix.files.digits import Entry, record_of
from pilotfix.fusion.intake.timeline import METRES_PER_PS
from pilotfix.session import Session

_MOST_BEACONS = 3
_BEACON_GAP_S = 1.0  # over which a free clock keeps to a line
_OPEN_DEG = 30.0  # a yaw with this sigma may be anything
_HUGE = 1e13  # no figure of a sound log is, and a damaged one must not end the run


@dataclass(slots=True)
class Knowledge:
    """What a run has shown so far, beside its pilots."""

    locked: bool  # the nodes' clocks keep their offsets
    poses: dict[str, Floats] = field(default_factory=dict)  # as the fusion has them
    echoes: Counter[str] = field(default_factory=Counter)  # by node: the fusion's NLoS links
    confirmed: set[str] = field(default_factory=set)  # nodes that have fitted the session
    flagged: set[str] = field(default_factory=set)  # nodes to be tried, whether or not they miss
    dismissed: set[str] = field(default_factory=set)  # suspects for which no cause was found
    stepped_s: dict[str, float] = field(default_factory=dict)  # when a node's clock last did
    unsynchronized: set[str] = field(default_factory=set)  # nodes that have lost their clocks
    host_gaps_s: dict[str, float] = field(default_factory=dict)  # of computers that are ahead


@dataclass(frozen=True, eq=False)
class Column:
    """What one node heard of each row."""

    heard: list[Measurement | None]
    arrivals_m: Floats  # distance + a constant of the pilot + a constant of the node, or NaN
    weights: Floats  # the node's probability of LoS; 0 if it heard nothing
    ports: Complexes | None  # (rows, ports), zero where it heard nothing


class Evidence:
    """A table of pilots and nodes. Its first `places` rows are moving users' pilots in order of
    time, and the rest are beacons'."""

    def __init__(self, session: Session, pilots: ByUser, known: Knowledge) -> None:
        self.session, self.known, self._pilots = session, known, pilots
        self.beacons = [name for name in pilots if session.users[name].position_m][:_MOST_BEACONS]
        moving = [p for name in pilots if not session.users[name].position_m for p in pilots[name]]
        self.rows = sampling.of_moving_users(session, moving)
        self.places = len(self.rows)
        self.rows += [row for name in self.beacons for row in sampling.of_beacon(pilots[name])]
        self.is_beacon = np.arange(len(self.rows)) >= self.places
        self.times_s = np.array([row.time_s for row in self.rows])
        self.fixes_m = np.array([r.fix.position_m if r.fix else [np.nan] * 3 for r in self.rows])
        self.nodes = sampling.nodes(session, self.rows, known.flagged, known.echoes)
        self.users = list(dict.fromkeys(row.user for row in self.rows))
        self.synchronized = known.locked and session.fusion.clocks == "synchronized"
        self._plain = Setup.of(session)
        self._columns: dict[tuple[str, float, str | None], Column] = {}

    def heard(self, name: str) -> list[Measurement]:
        """What the log has under this node's name."""
        return [each for each in self.column(self._plain, name).heard if each]

    def has(self, name: str, *fields: str) -> bool:
        """Whether the node measured any of these."""
        return any(getattr(each, key) is not None for each in self.heard(name) for key in fields)

    def has_bearings(self, name: str) -> bool:
        return self.has(name, "azimuth", "array_azimuth")

    def has_distances(self, name: str) -> bool:
        return self.has(name, "toa_ps", "range_m")

    def in_world(self, name: str) -> bool:
        """Whether its log has only angles that were turned to the world's frame."""
        return self.has(name, "azimuth") and not self.has(name, "array_azimuth")

    @property
    def with_bearings(self) -> list[str]:
        return list(filter(self.has_bearings, self.nodes))

    @property
    def open_yaws(self) -> list[str]:
        """The nodes with bearings whose yaws the session leaves open."""
        nodes = self.session.nodes
        return [n for n in self.with_bearings if nodes[n].sigma_orientation_deg[0] >= _OPEN_DEG]

    def named(self, chosen: Booleans) -> list[str]:
        """The nodes for which `chosen` (nodes,) is true."""
        return [name for name, each in zip(self.nodes, chosen, strict=True) if each]

    def span_s(self, rows: Booleans) -> float:
        """From the first to the last of these rows, but for beacons'."""
        times_s = self.times_s[rows & ~self.is_beacon]
        return float(np.ptp(times_s)) if len(times_s) else 0.0

    def column(self, setup: Setup, name: str) -> Column:
        """As it is if the recordings and the computers' clocks are as `setup` has them."""
        beacon = setup.sender(self.beacons[0]) if self.beacons else None
        key = setup.nodes[name].recording, setup.nodes[name].lead_s, beacon
        if key not in self._columns:
            self._columns[key] = self._read(*key)
        return self._columns[key]

    def arrivals_m(self, columns: Sequence[Column]) -> Floats:
        """(rows, nodes), each after its row's first."""
        arrivals_m = np.column_stack([each.arrivals_m for each in columns])
        arrivals_m -= np.take_along_axis(arrivals_m, np.isfinite(arrivals_m).argmax(1)[:, None], 1)
        period_ps = self.session.waveform and self.session.waveform.period_ps
        if period_ps and next(iter(self.rows[0].by_node.values())).epoch is None:
            period_m = period_ps * METRES_PER_PS
            arrivals_m -= period_m * np.rint(arrivals_m / period_m)
        return arrivals_m

    def _read(self, node: str, lead_s: float, beacon: str | None) -> Column:
        heard = [self._heard(row, node, lead_s) for row in self.rows]
        weights, arrivals_m = np.zeros(len(heard)), np.full(len(heard), np.nan)
        last = next((each for each in reversed(heard) if each and each.toa_ps is not None), None)
        for k, (row, each) in enumerate(zip(self.rows, heard, strict=True)):
            if each is None:
                continue
            weights[k] = 1.0 if each.los_probability is None else each.los_probability
            if last and each.toa_ps is not None:
                if not self.known.locked:
                    arrivals_m[k] = self._after_beacon_m(row, each, lead_s, beacon)
                elif each.epoch == last.epoch and row.time_s >= self.known.stepped_s.get(node, 0):
                    origin = next(iter(row.by_node.values())) if self.synchronized else last
                    arrivals_m[k] = (_reading_ps(each) - _reading_ps(origin)) * METRES_PER_PS
        arrivals_m[~(abs(arrivals_m) < _HUGE)] = np.nan
        values = {k: m.port_values for k, m in enumerate(heard) if m and len(m.port_values) > 3}
        ports = None
        if len(sizes := set(map(len, values.values()))) == 1 and min(sizes) % 2 == 0:
            parts = np.array([*values.values()])
            ports = np.zeros((len(heard), min(sizes) // 2), complex)
            ports[list(values)] = np.where(abs(parts) < _HUGE, parts, 0.0).view(complex)
        return Column(heard, arrivals_m, np.nan_to_num(weights).clip(0, 1), ports)

    def _heard(self, row: Pilot, node: str, lead_s: float) -> Measurement | None:
        """The node's measurement of this pilot."""
        if lead_s:
            pilots = self._pilots[row.user]
            half_s = (self.session.period_ps(row.user) or 0) / PS_PER_S / 2
            k = index_at(pilots, row.time_s + lead_s - half_s)
            if k == len(pilots) or pilots[k].time_s >= row.time_s + lead_s + half_s:
                return None
            row = pilots[k]
        return record_of(row.by_node[node]) if node in row.by_node else None

    def _after_beacon_m(
        self, row: Pilot, each: Measurement, lead_s: float, beacon: str | None
    ) -> float:
        """A free clock is read against the beacon's two nearest pilots."""
        if row.user == beacon:
            return 0.0
        if len(pilots := self._pilots.get(beacon or "", [])) < 2:
            return math.nan
        k = min(max(index_at(pilots, row.time_s), 1), len(pilots) - 1)
        pair = pilots[k - 1], pilots[k]
        before, after = (self._heard(pilot, each.node, lead_s) for pilot in pair)
        if not (before and after and before.epoch == after.epoch == each.epoch):
            return math.nan
        if None in (before.toa_ps, after.toa_ps):
            return math.nan
        if max(abs(pilot.time_s - row.time_s) for pilot in pair) > _BEACON_GAP_S:
            return math.nan
        own_ps = interval_ps = self._between_ps(before, after)
        for node, first in pair[0].by_node.items():  # all nodes must take the same interval
            if second := pair[1].by_node.get(node):
                interval_ps = self._between_ps(first, second)
                break
        if not abs(own_ps - interval_ps) < 1e-3 * interval_ps:  # one of the clocks has stepped
            return math.nan
        stamps = abs(_reading_ps(after) - _reading_ps(before)) > own_ps / 2
        return self._between_ps(before, each, stamps) / own_ps * interval_ps * METRES_PER_PS

    def _between_ps(self, old: Entry, new: Entry, stamps: bool | None = None) -> int:
        """On the node's clock. A log's ToAs are either `stamps`, or count from its labels."""
        labels_ps, readings_ps = new.time_ps - old.time_ps, _reading_ps(new) - _reading_ps(old)
        if new.epoch is not None:
            return labels_ps
        if period_ps := self.session.period_ps(new.user):
            return labels_ps + wrap_ps(readings_ps - labels_ps, period_ps)
        stamps = abs(readings_ps) > labels_ps / 2 if stamps is None else stamps
        return readings_ps if stamps else readings_ps + labels_ps


def _reading_ps(each: Entry) -> int:
    return (each.toa_ps or 0) if each.epoch is None else each.time_ps
