"""What the arrays' ports heard, read again as another set-up would have them."""

from collections.abc import Callable

import numpy as np

from pilotfix.calibration.receiver.sources import steering
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import array_to_world
from pilotfix.diagnosis.fitting.beams import Beams
from pilotfix.diagnosis.fitting.evidence import Evidence
from pilotfix.diagnosis.fitting.setup import Setup

MIRROR = np.array([1.0, -1.0, 1.0])


class Ports:
    """Methods that take a node, but for `beams`, need one that has `beams`."""

    def __init__(self, evidence: Evidence, beams: Callable[[str], Beams | None]) -> None:
        self._evidence, self._beams, self._stated = evidence, beams, Setup.of(evidence.session)
        self._assumed: dict[str, Complexes] = {}  # the beacon, as each node was calibrated on it
        self._plain_costs: dict[str, float] = {}  # by recording

    def beams(self, setup: Setup, name: str) -> Beams | None:
        """None unless there are both an array file and what its ports heard."""
        if (values := self._evidence.column(setup, name).ports) is None:
            return None
        beams = self._beams(setup.nodes[name].recording)
        return beams if beams and beams.array.ports == values.shape[1] else None

    def beacon_of(self, name: str) -> str | None:
        """The beacon on which any node was calibrated, if it was."""
        session = self._evidence.session
        calibration, users = session.nodes[name].calibration, session.users
        beacon = calibration.beacon if calibration else None
        return beacon if beacon in users and users[beacon].position_m else None

    def rest_on_beacon(self, setup: Setup, name: str) -> bool:
        """Whether any node has port values into which its surveyed pose has gone."""
        return bool(self.beacon_of(name) and self.beams(setup, name))

    def values(self, setup: Setup, name: str) -> Complexes:
        """(rows, ports), as the node would have had them with this set-up in its session."""
        reading = setup.nodes[name]
        if self.beacon_of(recording := reading.recording):
            if recording not in self._assumed:
                self._assumed[recording] = self._steering(self._stated, recording)
            assumed, meant = self._assumed[recording], self._steering(setup, name)
            if reading.wiring is not None or abs(meant - assumed).max() > 1e-9:
                return self._over_beacon(setup, name) * meant
        return reading.rewired(self._logged(setup, name))

    def cost(self, setup: Setup, name: str) -> float:
        """The part of a fit's cost that needs no geometry, and is quickly had.

        It cannot tell which pilot is which, so it is always of the pilots as they were filed.
        """
        if setup.nodes[name].lead_s:
            setup = setup.with_reading(name, lead_s=0.0)
        beams, column = self.beams(setup, name), self._evidence.column(setup, name)
        if beams is None:
            return 0.0
        if (values := self.values(setup, name)) is not column.ports:
            return float(column.weights @ beams.costs(values))
        if (recording := setup.nodes[name].recording) not in self._plain_costs:
            self._plain_costs[recording] = float(column.weights @ beams.costs(values))
        return self._plain_costs[recording]

    def costs_if_turned(self, setup: Setup, name: str, turns_deg: Floats) -> Floats:
        """The same for other yaws, of a node that was calibrated on a beacon."""
        beams, values = self.beams(setup, name), self._over_beacon(setup, name)
        assert beams is not None
        costs = beams.costs(values * self._steering(setup, name, turns_deg)[:, None])
        return np.asarray(costs @ self._evidence.column(setup, name).weights)

    def misfit(self, setup: Setup, name: str) -> float:
        """The mean share of the power that comes from no one direction. 0 without `beams`."""
        setup = setup.with_reading(name, lead_s=0.0)
        if (beams := self.beams(setup, name)) is None:
            return 0.0
        values = self.values(setup, name)
        weights = self._evidence.column(setup, name).weights * values.any(axis=1)
        return float(weights @ beams.misfits(values) / (weights.sum() + 1e-9))

    def _logged(self, setup: Setup, name: str) -> Complexes:
        values = self._evidence.column(setup, name).ports
        assert values is not None
        return values

    def _over_beacon(self, setup: Setup, name: str) -> Complexes:
        """The values over the beacon's, which no calibration changes, and in the set-up's order."""
        reading, values = setup.nodes[name], self._logged(setup, name)
        beacon = self.beacon_of(reading.recording)
        own = values[[row.user == beacon for row in self._evidence.rows]]
        if own.size and own[-1].all():
            return reading.rewired(values / own[-1])
        return reading.rewired(values / self._steering(self._stated, reading.recording))

    def _steering(self, setup: Setup, name: str, turns_deg: Floats | float = 0.0) -> Complexes:
        """What the array should hear of its beacon, with each of these turns: (..., ports)."""
        reading, node, beams = setup.nodes[name], setup.session.nodes[name], self.beams(setup, name)
        settings = self._evidence.session.nodes[reading.recording].calibration
        assert beams and settings and settings.beacon
        beacon_m = setup.session.users[settings.beacon].position_m or ()
        to_world = array_to_world(node.orientation_deg) * (MIRROR if reading.mirrored else 1)
        turns = [array_to_world([turn, 0, 0]) for turn in np.ravel(turns_deg)]
        to_world = np.reshape(turns, (*np.shape(turns_deg), 3, 3)) @ to_world
        offset_m = np.subtract(beacon_m, node.position_m)
        return steering(beams.array, offset_m, to_world, settings.polarization) + 1e-12
