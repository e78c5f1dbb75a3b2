"""Has the fusion fit any set-up to one body of evidence, and adds what the ports say."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotfix.calibration.receiver.sources import steering
from pilotfix.core.arrays import Booleans, Complexes, Floats
from pilotfix.core.geometry import array_to_world, direction_angles
from pilotfix.core.records import Measurement
from pilotfix.diagnosis.inquiry.evidence import Evidence
from pilotfix.diagnosis.inquiry.ports import Beams
from pilotfix.diagnosis.inquiry.setup import DELAY, Setup
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.setups import Explanation, Look, Trial, Unknown
from pilotfix.fusion.intake.frequency import NO_RATE
from pilotfix.fusion.intake.observations import Heard
from pilotfix.fusion.model.variables import Part
from pilotfix.session import Session

MIRROR = np.array([1.0, -1.0, 1.0])

_GUESSED_DEG = 30.0  # a yaw with this sigma may be anything
_LEFT_OUT = 3.0  # how much likelier, in log odds, a link is to be heard than to be missed


@dataclass(frozen=True, eq=False)
class Fit:
    bench: "Bench"
    setup: Setup  # whose unknowns now start at their estimates
    cost: float  # −log of its marginal likelihood
    found: Explanation
    sigmas: list[tuple[Part, str, Floats]]  # of the unknowns that the evidence bears on

    @cached_property
    def off(self) -> Floats:
        """By how many sigmas each link's worst value misses (rows, nodes). 0 if it has none."""
        return np.asarray(np.nan_to_num(abs(self.found.errors) / self.found.sigmas).max(axis=-1))

    @cached_property
    def weights(self) -> Floats:
        """(rows, nodes): the nodes' belief in each link. One that they doubt may well miss."""
        return np.where(np.isfinite(self.found.errors).any(axis=-1), self.found.believed, 0.0)

    @cached_property
    def missing(self) -> Floats:
        """The same for the links that only an echo explains, and else 0."""
        return np.asarray(self.weights * ~self.fits)

    @cached_property
    def fits(self) -> Booleans:
        """(rows, nodes). An echo often has the direct path's value, so a small miss fits too."""
        return np.asarray((self.found.direct > 0.5) | ((self.off < 2) & (self.weights > 0)))

    @cached_property
    def disagrees(self) -> Booleans:
        """(rows,): the fix and the place are further apart than their noise allows."""
        evidence, squares = self.bench.evidence, self.squared_distances_m2
        own = [row.fix.sigma_m if row.fix else (0.0, 0.0, 0.0) for row in evidence.rows]
        noise = self.found.place_variances + np.square(own).sum(axis=1)
        return np.asarray((squares > tuning.MISFIT_SIGMAS**2 * noise / 2) & ~evidence.is_beacon)

    @property
    def squared_distances_m2(self) -> Floats:
        """(rows,): between the fix and the place. 0 if either is unknown."""
        return np.asarray(np.nansum((self.found.places_m - self.bench.evidence.fixes_m) ** 2, 1))

    @property
    def poses(self) -> dict[str, Floats]:
        return dict(zip(self.bench.evidence.nodes, self.found.poses, strict=True))

    def typical_off(self, names: Sequence[str]) -> float:
        """What two thirds of these nodes' links are within."""
        own = np.isin(self.bench.evidence.nodes, names)
        if not (weights := self.weights[:, own]).any():
            return 0.0
        return float(np.quantile(self.off[:, own], 2 / 3, weights=weights, method="inverted_cdf"))

    def estimate(self, part: Part, owner: str) -> tuple[Floats, Floats]:
        """An unknown's values and sigmas. The sigmas are infinite if nothing bears on it."""
        start = next(each.start for each in self.setup.unknowns if each[:2] == (part, owner))
        values = np.array(start or [0.0])
        sigmas = (each for *key, each in self.sigmas if key == [part, owner])
        return values, next(sigmas, np.full(len(values), np.inf))


class Bench:
    def __init__(self, evidence: Evidence, beams: Callable[[str], Beams | None]) -> None:
        self.evidence, self.session, self._beams = evidence, evidence.session, beams
        lost = evidence.known.unsynchronized if evidence.synchronized else ()
        delays = [Unknown(DELAY, name, None, tuning.UNKNOWN_M) for name in sorted(lost)]
        self.stated = Setup.of(self.session).with_unknowns(*delays)
        self._logged = self._reduced(self.stated)
        self._believed: dict[str, Complexes] = {}  # the beacon, as each node was calibrated on it
        self._plain_costs: dict[tuple[str, float], float] = {}
        self._links = self._count_links(self.stated)

    def fit(
        self,
        setup: Setup,
        like: Fit | None = None,
        poses: dict[str, Floats] | None = None,
        hopeless: float = math.inf,
    ) -> Fit:
        """It begins at the fusion's places and poses, or at those of `like`, or at `poses`.

        It may be left unfinished if it cannot come under the cost `hopeless`.
        """
        evidence, session = self.evidence, self._reduced(setup)
        nodes, users = evidence.nodes, evidence.users
        unknowns = [each for each in setup.unknowns if each.owner in (*nodes, *users)]
        looks, kept = self._looks(setup)
        guesses_m = [evidence.fixes_m, *([like.found.places_m] if like else [])]
        poses = poses or (like.poses if like else evidence.known.poses)
        cost = _LEFT_OUT * max(self._links - self._count_links(setup), 0)
        cost += sum(self.port_cost(setup, name) for name in nodes if self.beams(setup, name))
        trial = Trial(session, looks, unknowns, self._logged)
        found = trial.solve(np.array(guesses_m)[:, kept], poses, hopeless - cost)
        cost += found.cost
        pairs = list(zip(unknowns, found.unknowns, strict=True))
        filled = [each._replace(start=tuple(values.tolist())) for each, (values, _) in pairs]
        sigmas = [(each.part, each.owner, own) for each, (_, own) in pairs]
        cost = cost if math.isfinite(cost) else math.inf
        return Fit(self, setup.with_unknowns(*filled), cost, _on_rows(found, kept), sigmas)

    def has(self, name: str, *fields: str) -> bool:
        """Whether the node measured any of these."""
        heard = self.evidence.column(self.stated, name).heard
        return any(getattr(each, field) is not None for each in heard if each for field in fields)

    def is_aimed(self, name: str) -> bool:
        return self.has(name, "azimuth", "array_azimuth")

    @property
    def guessed(self) -> list[str]:
        """The nodes with bearings whose yaws the session leaves open."""
        nodes = {name: self.session.nodes[name] for name in self.evidence.nodes}
        vague = [
            name for name, node in nodes.items() if node.sigma_orientation_deg[0] >= _GUESSED_DEG
        ]
        return list(filter(self.is_aimed, vague))

    def in_world(self, name: str) -> bool:
        """Whether its log has only angles that were turned to the world's frame."""
        return self.has(name, "azimuth") and not self.has(name, "array_azimuth")

    def beams(self, setup: Setup, name: str) -> Beams | None:
        """None unless there are both an array file and what its ports heard."""
        values = self.evidence.column(setup, name).ports
        beams = None if values is None else self._beams(setup.nodes[name].recording)
        return (
            beams if values is not None and beams and beams.array.ports == values.shape[1] else None
        )

    def calibration_beacon(self, name: str) -> str | None:
        calibration, users = self.session.nodes[name].calibration, self.session.users
        beacon = calibration.beacon if calibration else None
        return beacon if beacon in users and users[beacon].position_m else None

    def port_values(self, setup: Setup, name: str) -> Complexes:
        """As the node would have had them with this set-up in its session. Needs `beams`."""
        reading, values = setup.nodes[name], self.evidence.column(setup, name).ports
        assert values is not None
        if self.calibration_beacon(recording := reading.recording):
            if recording not in self._believed:
                self._believed[recording] = self._steering(self.stated, recording)
            believed, meant = self._believed[recording], self._steering(setup, name)
            if reading.wiring is not None or abs(meant - believed).max() > 1e-9:
                return self._over_beacon(setup, name) * meant
        return reading.rewired(values)

    def port_cost(self, setup: Setup, name: str) -> float:
        """The part of a fit's cost that needs no geometry, and is quickly had."""
        beams, column = self.beams(setup, name), self.evidence.column(setup, name)
        assert beams is not None
        if (values := self.port_values(setup, name)) is not column.ports:
            return float(column.weights @ beams.costs(values))
        key = setup.nodes[name].recording, setup.nodes[name].lead_s
        if key not in self._plain_costs:
            self._plain_costs[key] = float(column.weights @ beams.costs(values))
        return self._plain_costs[key]

    def port_costs_if_turned(self, setup: Setup, name: str, steps_deg: Floats) -> Floats:
        """The same for other yaws, of a node that was calibrated on a beacon."""
        beams, values = self.beams(setup, name), self._over_beacon(setup, name)
        assert beams is not None
        costs = beams.costs(values * self._steering(setup, name, steps_deg)[:, None])
        return np.asarray(costs @ self.evidence.column(setup, name).weights)

    def port_misfits(self, setup: Setup) -> Floats:
        """For each node, the mean share of the power that comes from no one direction."""
        shares = np.zeros(len(self.evidence.nodes))
        for n, name in enumerate(self.evidence.nodes):
            if beams := self.beams(setup, name):
                values = self.port_values(setup, name)
                weights = self.evidence.column(setup, name).weights * values.any(axis=1)
                shares[n] = weights @ beams.misfits(values) / (weights.sum() + 1e-9)
        return shares

    def _reduced(self, setup: Setup) -> Session:
        """With the evidence's nodes and users alone, and the clocks that its arrivals are on."""
        session, heard = setup.session, self.evidence.users
        users = [*heard, *map(setup.sender, heard)]  # one of an exchanged pair may have left
        clocks = "synchronized" if self.evidence.synchronized else "phase-locked"
        settings = {"clocks": clocks, "reference": None, "bounds_m": None}
        update = {
            "nodes": {name: session.nodes[name] for name in self.evidence.nodes},
            "users": {name: session.users[name] for name in users},
            "fusion": session.fusion.model_copy(update=settings),
        }
        return session.model_copy(update=update)

    def _count_links(self, setup: Setup) -> int:
        columns = (self.evidence.column(setup, name) for name in self.evidence.nodes)
        return sum(len(each.heard) - each.heard.count(None) for each in columns)

    def _looks(self, setup: Setup) -> tuple[list[Look], list[bool]]:
        """And which of the evidence's rows they are."""
        evidence = self.evidence
        arrivals_m = evidence.arrivals_m([evidence.column(setup, name) for name in evidence.nodes])
        by_node = [self._measurements(setup, name) for name in evidence.nodes]
        # As in the fusion, a node sees the beacon that it is calibrated on by construction.
        unaimed = [self.session.nodes[name].echoing_beacon for name in evidence.nodes]
        looks = []
        for k, (row, own_m) in enumerate(zip(evidence.rows, arrivals_m.tolist(), strict=True)):
            heard = [
                Heard(each, n, own_m[n], NO_RATE, unaimed[n] != row.user, True)
                for n, column in enumerate(by_node)
                if (each := column[k])
            ]
            looks.append(Look(setup.sender(row.user), row.time_s, heard))
        return [look for look in looks if look.heard], [bool(look.heard) for look in looks]

    def _measurements(self, setup: Setup, name: str) -> list[Measurement | None]:
        reading, column = setup.nodes[name], self.evidence.column(setup, name)
        heard, beams = column.heard, self.beams(setup, name)
        if beams and (values := self.port_values(setup, name)) is not column.ports:
            angles = np.transpose(direction_angles(beams.bearings(values))).tolist()
            heard = [
                each and replace(each, array_azimuth=around, array_coelevation=down, rivals=())
                for each, (around, down) in zip(heard, angles, strict=True)
            ]
        if frame := reading.frame:
            heard = [each and frame(each) for each in heard]
        if reading.mirrored:
            heard = [each and _mirrored(each, self.stated.yaw(name)) for each in heard]
        return heard

    def _over_beacon(self, setup: Setup, name: str) -> Complexes:
        """The values over the beacon's, which no calibration changes, and in the set-up's order."""
        reading, values = setup.nodes[name], self.evidence.column(setup, name).ports
        assert values is not None
        beacon = self.calibration_beacon(reading.recording)
        own = values[[row.user == beacon for row in self.evidence.rows]]
        if own.size and own[-1].all():
            return reading.rewired(values / own[-1])
        return reading.rewired(values / self._steering(self.stated, reading.recording))

    def _steering(self, setup: Setup, name: str, steps_deg: Floats | float = 0.0) -> Complexes:
        reading, node, beams = setup.nodes[name], setup.session.nodes[name], self.beams(setup, name)
        settings = self.session.nodes[reading.recording].calibration
        assert beams and settings and settings.beacon
        beacon_m = setup.session.users[settings.beacon].position_m or ()
        to_world = array_to_world(node.orientation_deg) * (MIRROR if reading.mirrored else 1)
        turns = [array_to_world([step, 0, 0]) for step in np.ravel(steps_deg)]
        to_world = np.reshape(turns, (*np.shape(steps_deg), 3, 3)) @ to_world
        offset_m = np.subtract(beacon_m, node.position_m)
        return steering(beams.array, offset_m, to_world, settings.polarization) + 1e-12


def _mirrored(each: Measurement, yaw: float) -> Measurement:
    if each.array_azimuth is None:
        return each if each.azimuth is None else replace(each, azimuth=2 * yaw - each.azimuth)
    axis = each.array_axis
    return replace(
        each,
        array_azimuth=-each.array_azimuth,
        array_axis=axis and (axis[0], -axis[1], axis[2]),
        rivals=tuple((-around, down, odds) for around, down, odds in each.rivals),
    )


def _on_rows(found: Explanation, kept: list[bool]) -> Explanation:
    """With NaN for the rows that none of the chosen nodes heard."""
    if all(kept):
        return found

    def padded(figures: Floats) -> Floats:
        whole = np.full((len(kept), *figures.shape[1:]), np.nan)
        whole[kept] = figures
        return whole

    return replace(
        found,
        places_m=padded(found.places_m),
        place_variances=padded(found.place_variances),
        believed=padded(found.believed),
        direct=padded(found.direct),
        errors=padded(found.errors),
        sigmas=padded(found.sigmas),
    )
