"""How well one set-up explains the evidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.calibration.receiver.sources import steering
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import array_to_world
from pilotfix.diagnosis.inquiry.evidence import POLAR, Evidence, Links
from pilotfix.diagnosis.inquiry.geometry import Geometry, GeometryFit
from pilotfix.diagnosis.inquiry.ports import Beams
from pilotfix.diagnosis.inquiry.setup import ANY_YAW_DEG, ANYWHERE_M, Setup

MIRROR = np.array([1.0, -1.0, 1.0])

_LEFT_OUT = 2.5  # the cost of a link that a set-up does not use: more than one that fits
FAR_OFF = np.log1p(4.0**2)  # the cost of a miss by four sigmas


@dataclass(frozen=True, eq=False)
class Fit:
    setup: Setup  # with what it left open filled in
    cost: float  # a negative log likelihood
    geometry: Geometry
    links: Links

    def missing(self) -> Floats:
        """The weight of each link that is four sigmas off, else 0. Shape (pilots, nodes)."""
        counts = np.isinf(self.links.sigmas[..., :1]) | (np.arange(3) != POLAR)  # no co-elevation
        far = ((self.geometry.losses > FAR_OFF) & counts).any(axis=-1)
        return np.asarray(self.links.weights * far)

    def missed(self) -> Floats:
        """The same for each node."""
        return np.asarray(self.missing().sum(axis=0))


class Bench:
    """Fits any set-up to one body of evidence."""

    def __init__(self, evidence: Evidence, beams: Callable[[str], Beams | None]) -> None:
        self.evidence, self.session, self._beams = evidence, evidence.session, beams
        self.stated = Setup.of(self.session)
        self._plain_costs: dict[tuple[str, float], Floats] = {}
        self._believed: dict[str, Complexes] = {}  # the beacon, as each node was calibrated on it

    def fit(self, setup: Setup) -> Fit:
        evidence, links = self.evidence, self.evidence.links(setup)
        cost = _LEFT_OUT * max(evidence.weight - float(links.weights.sum()), 0.0)
        for n, name in enumerate(evidence.nodes):
            node = setup.nodes[name]
            if (beams := self.beams(setup, name)) is not None:
                key, plain = (node.recording, node.lead_s), self._plain(setup, name)
                if (values := self.port_values(setup, name)) is not plain:
                    links.bearings[:, n] = beams.bearings(values)[:, None]
                    cost += float(links.weights[:, n] @ beams.costs(values))
                else:
                    if key not in self._plain_costs:
                        self._plain_costs[key] = beams.costs(values)
                    cost += float(links.weights[:, n] @ self._plain_costs[key])
            if node.mirrored:
                links.bearings[:, n] *= MIRROR
                links.axes[:, n] *= MIRROR
        geometry = GeometryFit(evidence, links, setup).solve()
        return Fit(self._filled(setup, geometry), cost + geometry.cost, geometry, links)

    def beams(self, setup: Setup, name: str) -> Beams | None:
        """None unless there are both an array file and what its ports heard."""
        values = self._plain(setup, name)
        beams = None if values is None else self._beams(setup.nodes[name].recording)
        return (
            beams if values is not None and beams and beams.array.ports == values.shape[1] else None
        )

    def calibration_beacon(self, name: str) -> str | None:
        calibration = self.session.nodes[name].calibration
        beacon = calibration.beacon if calibration else None
        return (
            beacon
            if beacon in self.session.users and self.session.users[beacon].position_m
            else None
        )

    def port_values(self, setup: Setup, name: str) -> Complexes:
        """As the node would have had them with this set-up in its session. Needs `beams`."""
        node, values = setup.nodes[name], self._plain(setup, name)
        assert values is not None
        if self.calibration_beacon(node.recording):
            if node.recording not in self._believed:
                self._believed[node.recording] = self._steering(self.stated, node.recording)
            believed, meant = self._believed[node.recording], self._steering(setup, name)
            if node.wiring is not None or abs(meant - believed).max() > 1e-9:
                return self._over_beacon(setup, name) * meant
        return node.rewired(values)

    def _over_beacon(self, setup: Setup, name: str) -> Complexes:
        """The values over the beacon's, which no calibration changes, and in the set-up's order."""
        node, values = setup.nodes[name], self._plain(setup, name)
        assert values is not None
        beacon = self.calibration_beacon(node.recording)
        own = values[[row.user == beacon for row in self.evidence.rows]]
        own = own[0] if own.size and own[0].all() else self._steering(self.stated, node.recording)
        return node.rewired(values / own)

    def port_cost(self, setup: Setup, name: str) -> float:
        """The part of a fit's cost that needs no geometry, and is quickly had."""
        beams = self.beams(setup, name)
        assert beams is not None
        weights = self.evidence.column(setup, name).weights * self.evidence.row_weights
        return float(weights @ beams.costs(self.port_values(setup, name)))

    def port_costs_if_turned(self, setup: Setup, name: str, steps_deg: Floats) -> Floats:
        """The same for other yaws, of a node that was calibrated on a beacon."""
        beams, values = self.beams(setup, name), self._over_beacon(setup, name)
        assert beams is not None
        factors = self._steering(setup, name, steps_deg)
        weights = self.evidence.column(setup, name).weights * self.evidence.row_weights
        return np.asarray(beams.costs(values * factors[:, None]) @ weights)

    def port_misfits(self, fit: Fit) -> Floats:
        """For each node, the mean share of the power that comes from no one direction."""
        shares = np.zeros(len(self.evidence.nodes))
        for n, name in enumerate(self.evidence.nodes):
            if beams := self.beams(fit.setup, name):
                weights = fit.links.weights[:, n]
                shares[n] = weights @ beams.misfits(self.port_values(fit.setup, name))
                shares[n] /= weights.sum() + 1e-9
        return shares

    def _plain(self, setup: Setup, name: str) -> Complexes | None:
        return self.evidence.column(setup, name).ports[0]

    def _steering(self, setup: Setup, name: str, steps_deg: Floats | float = 0.0) -> Complexes:
        node, beams = setup.nodes[name], self.beams(setup, name)
        settings = self.session.nodes[node.recording].calibration
        assert beams and settings and settings.beacon
        offset_m = setup.users[settings.beacon].position_m - node.position_m
        to_world = array_to_world(node.orientation_deg.tolist()) * (MIRROR if node.mirrored else 1)
        turns = [array_to_world([step, 0, 0]) for step in np.ravel(steps_deg)]
        to_world = np.reshape(turns, (*np.shape(steps_deg), 3, 3)) @ to_world
        return steering(beams.array, offset_m, to_world, settings.polarization) + 1e-12

    def _filled(self, setup: Setup, geometry: Geometry) -> Setup:
        for name, pose in zip(self.evidence.nodes, geometry.poses, strict=True):
            node = setup.nodes[name]
            place_m = np.where(node.sigma_m >= ANYWHERE_M, pose[:3], node.position_m)
            yaw = np.degrees(pose[3]) if node.sigma_yaw_deg >= ANY_YAW_DEG else setup.yaw_deg(name)
            setup = setup.with_yaw(name, yaw, position_m=place_m)
        users = dict(setup.users)
        for row, place_m in zip(self.evidence.rows, geometry.places_m, strict=True):
            if row.user in self.evidence.beacons and users[row.user].sigma_m[0] >= ANYWHERE_M:
                users[row.user] = replace(users[row.user], position_m=place_m)
        return replace(setup, users=users)
