"""A few dozen pilots as arrays, in a form that depends on no estimate."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.core.arrays import Booleans, Complexes, Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, array_to_world, spherical_basis
from pilotfix.core.records import Measurement
from pilotfix.core.time import PS_PER_S
from pilotfix.diagnosis.inquiry.history import Heard, index_at
from pilotfix.diagnosis.inquiry.setup import Setup
from pilotfix.session import Session

AZIMUTH, POLAR, RANGE = range(3)
METRES_PER_PS = SPEED_OF_LIGHT / PS_PER_S

_PILOTS, _MOST_NODES, _MOST_BEACONS = 24, 8, 3
_BEARINGS = 3  # of a link: the reported one and its rivals
_LIKELY_RIVAL = 0.1
# What echoes do to a sound link, whatever it reports: radians, radians and metres.
_FLOOR = np.array([math.radians(2), math.radians(5), 0.5])
_VAGUEST = np.array([math.radians(20), math.radians(20), 10.0])
_SAME_PLACE = np.array([0.05, 0.05, 0.05, 0.7])  # in a bearing's components, and in metres
# Echoes change slowly along a walk, so more places than these prove little more.
_MOST_PLACES, _PLACES_PER_S = 12.0, 2.0
_HUGE = 1e13  # no figure of a sound log is, and a damaged one must not end the run
_BEACON_PLACES = 3.0
_BEACON_GAP_S = 1.0  # over which a free clock keeps to a line


@dataclass(frozen=True, eq=False)
class Links:
    """Arrays whose first axes are (pilots, nodes)."""

    weights: Floats  # in places: pilots from one spot share their echoes, and so one weight
    bearings: Floats  # (..., _BEARINGS, 3) unit vectors in the array's frame
    axes: Floats  # (..., 3) from which the polar angle counts: z, or the axis of a line array
    arrivals_m: Floats  # distance + a constant of the pilot + a constant of the node, or NaN
    sigmas: Floats  # (..., 3) by kind; infinite for what is not measured
    ports: list[Complexes | None]  # for each node (pilots, ports), zero where it heard nothing


class Evidence:
    """Pilots from all over the window, and a typical one of each beacon."""

    def __init__(self, session: Session, pilots: dict[str, list[Heard]], locked: bool) -> None:
        """`locked`: the nodes' clocks keep their offsets, as the session says they do."""
        self.session, self._pilots, self._locked = session, pilots, locked
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self._stated = Setup.of(session)
        self.beacons = [name for name in pilots if session.users[name].position_m][:_MOST_BEACONS]
        moving = [p for name in pilots if not session.users[name].position_m for p in pilots[name]]
        moving = [pilot for pilot in moving if len(pilot.by_node) > 1] or moving
        picks = np.linspace(0, len(moving) - 1, min(len(moving), _PILOTS)).astype(int)
        self.rows = [moving[k] for k in picks] + [_typical(pilots[name]) for name in self.beacons]
        heard = Counter(node for row in self.rows for node in row.by_node)
        most = dict(heard.most_common(_MOST_NODES))
        self.nodes = [name for name in session.nodes if name in most]
        self.is_beacon = np.arange(len(self.rows)) >= len(picks)
        self.fixes_m = np.array([r.fix.position_m if r.fix else [np.nan] * 3 for r in self.rows])
        self.synchronized = locked and session.fusion.clocks == "synchronized"
        self._columns: dict[tuple[str, float], Links] = {}
        self.row_weights = np.ones(len(self.rows))
        span_s = np.ptp([row.time_s for row in self.rows])
        most_places = min(1 + _PLACES_PER_S * span_s, _MOST_PLACES)
        self.row_weights = _row_weights(self.links(self._stated), self.is_beacon, most_places)
        self.places = float(self.row_weights[~self.is_beacon].sum())
        self.weight = float(self.links(self._stated).weights.sum())

    def links(self, setup: Setup) -> Links:
        """As they are if the recordings and the computers' clocks are as `setup` has them."""
        nodes = [setup.nodes[name] for name in self.nodes]
        columns = [self.column(setup, name) for name in self.nodes]
        arrays = {
            name: np.stack([getattr(column, name) for column in columns], axis=1)
            for name in ("weights", "bearings", "axes", "arrivals_m", "sigmas")
        }
        links = Links(**arrays, ports=[column.ports[0] for column in columns])
        seen = [[row.user not in node.hidden for node in nodes] for row in self.rows]
        arrivals_m = links.arrivals_m
        if self._period_ps:
            period_m = self._period_ps * METRES_PER_PS
            arrivals_m = arrivals_m - _first_known(arrivals_m)[:, None]
            if next(iter(self.rows[0].by_node.values())).epoch is None:
                arrivals_m = (arrivals_m + period_m / 2) % period_m - period_m / 2
        weights = links.weights * self.row_weights[:, None] * seen
        return replace(links, weights=weights, arrivals_m=arrivals_m)

    def column(self, setup: Setup, name: str) -> Links:
        """One node's links, without the axis of the nodes and before `row_weights`."""
        key = setup.nodes[name].recording, setup.nodes[name].lead_s
        if key not in self._columns:
            self._columns[key] = self._read(*key)
        return self._columns[key]

    def _read(self, node: str, lead_s: float) -> Links:
        count, to_world = len(self.rows), array_to_world(self.session.nodes[node].orientation_deg)
        weights, arrivals_m = np.zeros(count), np.full(count, np.nan)
        angles, axes = np.ones((count, _BEARINGS, 2)), np.tile([0.0, 0.0, 1.0], (count, 1))
        sigmas, in_world = np.full((count, 3), np.nan), np.zeros(count, bool)
        heard = {k: m for k, row in enumerate(self.rows) if (m := self._heard(row, node, lead_s))}
        values = {k: each.port_values for k, each in heard.items() if len(each.port_values) > 3}
        for k, each in heard.items():
            weights[k] = 1.0 if each.los_probability is None else each.los_probability
            in_world[k], angles[k], sigmas[k, :RANGE] = _angles(each)
            if each.array_axis and each.sigma_cone is not None:
                axes[k] = np.divide(each.array_axis, math.hypot(*each.array_axis) or 1.0)
            if each.toa_ps is not None:
                arrivals_m[k] = self._arrival_m(self.rows[k], each, lead_s, heard[max(heard)])
                sigmas[k, RANGE] = (each.sigma_toa_s or 0.0) * SPEED_OF_LIGHT
        broken = ~(abs(angles) < _HUGE).all(axis=(1, 2)) | ~(abs(axes).sum(axis=1) > 0.5)
        angles[broken], axes[broken], sigmas[broken, :RANGE] = 1.0, (0, 0, 1), np.nan
        bearings = spherical_basis(*np.moveaxis(angles, -1, 0))[0]
        bearings[in_world] = bearings[in_world] @ to_world
        arrivals_m[~(abs(arrivals_m) < _HUGE)] = sigmas[~(abs(arrivals_m) < _HUGE), RANGE] = np.nan
        sigmas = np.minimum(np.hypot(sigmas, _FLOOR), _VAGUEST)
        ports = None
        if len(sizes := set(map(len, values.values()))) == 1 and min(sizes) % 2 == 0:
            ports, parts = np.zeros((count, min(sizes) // 2), complex), np.array([*values.values()])
            ports[list(values)] = np.where(abs(parts) < _HUGE, parts, 0.0).view(complex)
        weights = np.nan_to_num(weights).clip(0, 1)
        return Links(
            weights, bearings, axes, arrivals_m, np.nan_to_num(sigmas, nan=np.inf), [ports]
        )

    def _heard(self, row: Heard, node: str, lead_s: float) -> Measurement | None:
        """The node's measurement of this pilot."""
        if not lead_s:
            return row.by_node.get(node)
        assert self._period_ps
        pilots, half_s = self._pilots[row.user], self._period_ps / PS_PER_S / 2
        k = index_at(pilots, row.time_s + lead_s - half_s)
        near = k < len(pilots) and pilots[k].time_s < row.time_s + lead_s + half_s
        return pilots[k].by_node.get(node) if near else None

    def _arrival_m(self, row: Heard, each: Measurement, lead_s: float, last: Measurement) -> float:
        """On a clock that keeps its offset from the other nodes': its own, or a beacon's."""
        if self._locked:
            if each.epoch != last.epoch:
                return math.nan
            origin = next(iter(self.rows[0].by_node.values())) if self.synchronized else last
            return (_reading_ps(each) - _reading_ps(origin)) * METRES_PER_PS
        if not self.beacons:
            return math.nan
        if row.user == self.beacons[0]:
            return 0.0
        beacon = self._pilots[self.beacons[0]]
        k = min(max(index_at(beacon, row.time_s), 1), len(beacon) - 1)
        pair = beacon[k - 1], beacon[k]
        before, after = (self._heard(pilot, each.node, lead_s) for pilot in pair)
        if not (before and after and before.epoch == after.epoch == each.epoch):
            return math.nan
        apart_s = max(abs(pilot.time_s - row.time_s) for pilot in pair)
        if each.epoch is None or after.time_ps == before.time_ps or apart_s > _BEACON_GAP_S:
            return math.nan
        share = (each.time_ps - before.time_ps) / (after.time_ps - before.time_ps)
        return share * (pair[1].time_s - pair[0].time_s) * SPEED_OF_LIGHT


def _reading_ps(each: Measurement) -> int:
    return each.toa_ps or 0 if each.epoch is None else each.time_ps


def _angles(each: Measurement) -> tuple[bool, list[tuple[float, float]], tuple[float | None, ...]]:
    """Whether they are in the world's frame; the bearing and its rivals; and two sigmas."""
    if each.array_azimuth is None or each.array_coelevation is None:
        sigmas = (
            None if each.azimuth is None else each.sigma_azimuth or 0.0,
            None if each.coelevation is None else each.sigma_coelevation or 0.0,
        )
        return True, [(each.azimuth or 0.0, each.coelevation or math.pi / 2)], sigmas
    first = each.array_azimuth, each.array_coelevation
    rivals = [rival[:2] for rival in each.rivals if rival[2] > _LIKELY_RIVAL]
    bearings = [first, *rivals, *[first] * _BEARINGS][:_BEARINGS]
    if each.array_axis and each.sigma_cone is not None:
        return False, bearings, (None, each.sigma_cone)
    return False, bearings, (each.sigma_array_azimuth, each.sigma_array_coelevation)


def _typical(pilots: list[Heard]) -> Heard:
    """Of a beacon's pilots, one from the middle that most nodes heard."""
    middle = len(pilots) // 2
    return max(pilots[middle : middle + 5], key=lambda pilot: len(pilot.by_node))


def _first_known(values: Floats) -> Floats:
    return np.asarray(values[np.arange(len(values)), np.isfinite(values).argmax(axis=1)])


def _row_weights(links: Links, is_beacon: Booleans, most_places: float) -> Floats:
    """One over the number of pilots that the nodes heard much alike."""
    aimed = np.isfinite(links.sigmas[..., :RANGE]).any(axis=-1, keepdims=True)
    looks = np.dstack([np.where(aimed, links.bearings[:, :, 0], np.nan), links.arrivals_m])
    apart = (looks[:, None] - looks) / _SAME_PLACE
    apart[..., -1] -= _first_known(apart[..., -1].reshape(-1, apart.shape[2])).reshape(
        *apart.shape[:2], 1
    )
    squares = np.minimum(np.nansum(apart**2, axis=-1), 4.0)
    shared = np.isfinite(apart).any(axis=-1).sum(axis=-1)
    alike = np.exp(-squares.sum(axis=-1) / np.maximum(shared, 1)) * (shared > 0)
    weights = 1 / np.maximum(alike @ ~is_beacon, 1.0)
    weights *= min(most_places / max(weights @ ~is_beacon, 1.0), 1.0)
    return np.where(is_beacon, _BEACON_PLACES, weights)
