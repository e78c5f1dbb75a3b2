"""From pilots on the timeline to a batch: their readings, and the steps that graphs take."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from pilotfix.core.time import NS_PER_S, PS_PER_S, wrap_ps
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.admission import Batch, Known, Network, Step
from pilotfix.fusion.intake.clocks import NodeClocks
from pilotfix.fusion.intake.frequency import Rates
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Placed
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.checks import readings_of
from pilotfix.fusion.model.factor import PROBE
from pilotfix.fusion.model.observations import Observations, Sent, observe
from pilotfix.fusion.model.variables import NODE_BIAS, NODE_POSITION, motion_of
from pilotfix.fusion.solver.tables import NONE, table

_NO_ARC = 0.5  # which is no arc's number, and unlike NaN equals itself


class Ledger:
    """What the intake knows of one graph."""

    def __init__(self, place_of: Mapping[int, int], nodes: int) -> None:
        self.place_of, self.chain = place_of, NONE  # its number in a Step
        self.known = Known(np.full(nodes, NONE), np.full((len(place_of), nodes, 2), math.nan))
        self.last: dict[int, tuple[float, int]] = {}  # by user: a time, and a rough arrival


class Intake:
    def __init__(self, model: Model) -> None:
        session = model.session
        self._factors, self.clocks = model.factors, NodeClocks(model)
        self.index = {name: index for index, name in enumerate(session.users)}
        self._period_ps = session.waveform.period_ps if session.waveform else None
        free = session.fusion.clocks == "free-running"
        self._rates = Rates(session) if free and session.fusion.shared_oscillator else None
        self._full_links = max(tuning.FULL_LINKS // len(session.users), tuning.LEAST_FULL_LINKS)
        self.beacons = {self.index[name] for name, user in session.users.items() if user.position_m}
        self._absences_s = [  # after which a track begins anew
            tuning.ABSENCE_S if motion_of(user)[0] > 0 and not user.odometry else tuning.MEMORY_S
            for user in session.users.values()
        ]
        # A node that is calibrated on a beacon sees it in its place by construction.
        beacons = [each.echoing_beacon for each in session.nodes.values()]
        self._aimed = np.array([[name != each for each in beacons] for name in session.users])
        self.network = Network(
            self.clocks.table,
            model.constants(NODE_POSITION).copy(),
            free,
            model.kinds(NODE_BIAS).item(0),
            np.array([each.is_timed for each in model.factors]),
            np.array([each.noise is PROBE for each in model.factors]),
        )

    def batch(
        self, pilots: Sequence[Placed], takers: Sequence[Sequence[Ledger]]
    ) -> tuple[Batch, Observations]:
        """Each pilot goes to each of its `takers`, of which the first is its own."""
        steps: list[tuple[object, ...]] = []
        sent, users, stop = [], [], 0
        unsteady = not all(self.clocks.steady)
        for number, (pilot, ledgers) in enumerate(zip(pilots, takers, strict=True)):
            user, count = self.index[pilot.user], len(pilot.nodes)
            full = count if unsteady and user in self.beacons else self._full_links
            links = number, stop, stop + count
            for each in ledgers:
                follows = self._follow(each, user, pilot)
                owner = user, each.place_of[user], pilot.time_s, each is ledgers[0]
                if each is ledgers[0]:
                    sent.append(_sent(pilot, follows[0]))
                steps.append((each.chain, *links, *owner, full, *follows))
            users += [user] * count
            stop += count
        nodes = np.fromiter(chain.from_iterable([each.nodes for each in pilots]), np.int64, stop)
        late_m = np.fromiter(chain.from_iterable([each.late_m for each in pilots]), float, stop)
        heard, owners = list(chain.from_iterable([each.heard for each in pilots])), np.array(users)
        rates = self._rates.of(pilots) if self._rates else None
        seen = observe(sent, owners, heard, nodes, late_m, self._aimed[owners, nodes], rates)
        readings = readings_of(self._factors, seen, len(pilots))
        arcs = np.where(np.isnan(seen.arc), _NO_ARC, seen.arc)
        priors = seen.los_probability.copy()
        return Batch(table(Step, steps), readings, nodes, priors, late_m, arcs), seen

    def _follow(self, ledger: Ledger, user: int, pilot: Placed) -> tuple[bool, float]:
        """Whether the user's track begins anew, and the step of its clock bias."""
        last_s, last_ps = ledger.last.get(user, (-math.inf, 0))
        ledger.last[user] = pilot.time_s, pilot.arrival_ps
        if not last_s - tuning.MEMORY_S <= pilot.time_s <= last_s + self._absences_s[user]:
            return True, math.nan
        step_ps = last_ps - pilot.arrival_ps
        step_ps = wrap_ps(step_ps, self._period_ps) if self._period_ps else step_ps
        return False, step_ps * METRES_PER_PS if pilot.keeps_time else math.nan


def _sent(pilot: Placed, new_track: bool) -> Sent:
    logged_ps = pilot.label_ps
    if logged_ps is None:
        logged_ps = pilot.arrival_ps + (pilot.reference_ps or 0)
    return Sent(pilot.user, logged_ps / PS_PER_S, pilot.heard[0].order_ns / NS_PER_S, new_track)
