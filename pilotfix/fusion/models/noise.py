"""The size of every noise, learnt from the fit (docs/fusion.md, "Noise").

A noise of variance v leaves smoothed values whose squares over v, their energy, add up to their
redundancy on average. So v ← v · energy / redundancy, as in variance component estimation. A
normal prior on log v keeps a variance where it is while the data say little.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import kernel
from pilotfix.fusion.models.clocks import POORLY_LOCKED, USER_WANDER
from pilotfix.fusion.models.links import TAIL, widening
from pilotfix.fusion.models.phase import CREEP
from pilotfix.fusion.models.tables import ARRIVAL, KEPT, KINDS, PHASE, RATE, Table

_REPORTED = 0.5  # each part's share of a reported variance, if that is right
_CAUTION = 4.0  # on the variances at first: too large a one is soon learnt, too small a one is not
# The standard deviation of a log variance about what is expected of it.
_OF_WHITE, _OF_PACE, _OF_LASTING, _OF_NODE, _OF_WANDER = 4.0, 1.0, 1.0, 0.5, 6.0
_USUAL_STRETCH = 0.7
_STRETCH = (0.5, 3.0)  # beyond these, white errors or wrong offsets pass for lasting ones
_MOST_PHASE = 4.0  # a larger misfit of the phase is a slip
_WARY, _WARY_S = 16.0, 8.0  # the least lasting variance over the white one at first; its decay
_FRESH_S = 0.5  # in which a user that sets off passes a few fades, and so shows its white errors
# No co-elevation is believed beyond its reported sigma: the ground's echo merges with a low path,
# and a flat array's stick to its horizon. Both errors stay hidden for long, and then show at once.
_LEAST_ELEVATION = 1.0
_FIRST_S = 0.7  # to walk one correlation length, before which no bearing shows its lasting error
_DAMPING = 2.0  # a redundancy that speaks for the present value
_LARGEST_STEP = 3.0
# What is learnt of each kind: the white variance; the lasting one and the pace at which it changes,
# which is that variance over the stretch of its correlation length; and a still user's white one.
_WHITE, _LASTING, _STILL, _PACE, _PARTS = range(5)


class Noise:
    """Learns the `white`, `lasting` and `wander` of nodes and users, and the site's `creep`."""

    def __init__(self, users: Table, nodes: Table, site: Table) -> None:
        self._users, self._nodes, self._site = users, nodes, site
        self._node_wander = np.log(nodes["wander"])
        # Logs of each part's variance, for all nodes together and each one's own.
        self._common = np.full((_PARTS, KINDS), math.log(_REPORTED * _CAUTION))
        self._own = np.zeros((len(nodes), _PARTS, KINDS))
        self._moved = np.zeros(KINDS, bool)
        self._time_s, self._learns_creep = 0.0, True
        self.creep_slope = 0.0  # of the log posterior by log creep, with a flat prior on its root
        users["wander"], site["creep"] = USER_WANDER, CREEP
        self._publish()

    @property
    def _wariness(self) -> float:
        return math.exp(-self._time_s / _WARY_S)

    def sums(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Empty sums for `gather`. Their last axes hold energy and redundancy."""
        nodes = len(self._nodes)
        return (
            np.zeros((nodes, _PARTS, KINDS, 2)),
            np.zeros((nodes, 2)),
            np.zeros((len(self._users), 2)),
            np.zeros(2),
        )

    def learn(
        self, errors: Floats, node_clocks: Floats, user_clocks: Floats, creep: Floats, time_s: float
    ) -> float:
        """One step toward the likeliest variances. Returns the largest common one, in log units."""
        self._time_s = max(self._time_s, time_s)
        step = self._learn_errors(errors)
        self._learn_clocks(node_clocks, user_clocks)
        self._learn_creep(creep[0] + 1, creep[1])
        self._publish()
        return step

    def learn_motion(self, pilots: Table, values: Table) -> bool:
        """One step toward how smoothly users move, which only their phases show. False if none do.

        A smoother walk bridges a fade more closely, and so tells its whole cycles.
        """
        phased = np.isfinite(values["measured"][:, :, PHASE]).any(axis=1) & (pilots["still"] == 0)
        pilots = pilots[phased & (pilots["new_track"] == 0)]
        sums = np.zeros((len(self._users), 2))
        np.add.at(sums, pilots["user"], np.c_[pilots["motion_energy"], pilots["motion_redundancy"]])
        steps = _step(sums, np.zeros(len(sums)), _OF_WANDER)
        self._users["acceleration"] *= np.exp(np.minimum(steps, 0.0))[:, None]
        return bool(len(pilots))

    def hold_creep(self, creep: float) -> None:
        """From now on the caller seeks it, by `creep_slope`."""
        if self._learns_creep:  # it was kept large, and so the phases' other errors seemed small
            self._common[:, PHASE], self._own[..., PHASE] = math.log(_REPORTED), 0.0
            self._publish()
        self._site["creep"], self._learns_creep = creep, False

    def _learn_errors(self, errors: Floats) -> float:
        total = errors.sum(axis=0)
        heard = errors[..., 1][:, [_WHITE, _WHITE, _STILL, _WHITE]] > 0
        common = _step(total, self._common - math.log(_REPORTED), _OF_WHITE)
        for part, expected, sigma in (_PACE, _WHITE, _OF_PACE), (_LASTING, _PACE, _OF_LASTING):
            above = self._common[part] - self._common[expected] - common[expected]
            common[part] = _step(total[part], above - _USUAL_STRETCH * (part == _LASTING), sigma)
        common *= heard.any(axis=0)
        before = self._common.copy()
        self._common += common
        white = self._common[_WHITE, :PHASE]
        white[:] = np.maximum(white, math.log(_REPORTED * _CAUTION) - self._time_s / _FRESH_S)
        pace, lasting = self._common[_PACE], self._common[_LASTING]
        pace[PHASE] = min(pace[PHASE], math.log(_MOST_PHASE / _STRETCH[0]))
        lasting[:] = pace + np.clip(lasting - pace, *np.log(_STRETCH))
        lasting[PHASE] = min(lasting[PHASE], math.log(_MOST_PHASE))
        common = self._common - before
        self._moved |= heard[:, _WHITE].any(axis=0)
        errors[..., 0] *= np.exp(-common)
        self._own += _step(errors, self._own, _OF_NODE) * heard
        self._own[:, _LASTING] = self._own[:, _PACE]
        return float(np.abs(common).max())

    def _learn_clocks(self, node_clocks: Floats, user_clocks: Floats) -> None:
        # Nodes have much the same oscillators, so one that cannot show its own follows the others.
        together = _step(node_clocks.sum(axis=0), np.zeros(()), _OF_WANDER)
        self._nodes["wander"] *= np.exp(together)
        node_clocks[:, 0] *= np.exp(-together)
        for table, sums, first in (
            (self._nodes, node_clocks, self._node_wander),
            (self._users, user_clocks, math.log(USER_WANDER)),
        ):
            step = _step(sums, np.log(table["wander"]) - first, _OF_WANDER)
            table["wander"] *= np.exp(step * (sums[:, 1] > 0))
        if not self._site["free_running"][0]:
            self._nodes["wander"] = np.minimum(self._nodes["wander"], POORLY_LOCKED)

    def _learn_creep(self, energy: float, redundancy: float) -> None:
        self.creep_slope = (energy - redundancy) / 2
        if self._learns_creep:
            learnt = self._site["creep"] * (energy + _DAMPING) / (redundancy + _DAMPING)
            self._site["creep"] = learnt.clip(self._wariness * CREEP, CREEP)

    def _publish(self) -> None:
        factors = np.exp(self._common + self._own)
        # Still users cannot show how large lasting errors are. Some times the white ones, then.
        guess = np.minimum(factors[:, [_STILL]] * _CAUTION, _REPORTED * _CAUTION)
        moving = np.where(self._moved, factors[:, :_STILL], guess)
        self._nodes["white"], self._nodes["lasting"] = moving[:, _WHITE], moving[:, _LASTING]
        # The first metres show the fast part of multipath, but little of the slow one.
        least = np.minimum(_WARY * moving[:, _WHITE], _REPORTED * _CAUTION) * self._wariness
        unseen = _REPORTED * _CAUTION / (1 + self._time_s / _FIRST_S) ** 2
        stated = (1 - self._nodes["unstated"][:, :ARRIVAL]) * (
            unseen,
            max(unseen, _LEAST_ELEVATION),
        )
        least[:, :ARRIVAL] = np.maximum(least[:, :ARRIVAL], stated)
        self._nodes["lasting"] = np.maximum(self._nodes["lasting"], least)
        self._nodes["still"] = factors[:, _STILL]
        self._nodes["stretch"] = np.exp(self._common[_LASTING] - self._common[_PACE])


def _step(sums: Floats, above_prior: Floats, sigma: float) -> Floats:
    """Newton's step in log v. The data's information on log v is half their redundancy."""
    energy, redundancy = sums[..., 0] + _DAMPING, sums[..., 1] + _DAMPING
    prior = 2 / sigma**2
    step = (redundancy * np.log(energy / redundancy) - prior * above_prior) / (redundancy + prior)
    return np.asarray(np.clip(step, -_LARGEST_STEP, _LARGEST_STEP))


@kernel
def gather(
    pilots: Table,
    links: Table,
    values: Table,
    site: Table,
    first: int,
    stop: int,
    errors: Floats,
    node_clocks: Floats,
    user_clocks: Floats,
    creep: Floats,
) -> None:
    """Add these pilots to the sums, and widen the disturbances that are out of the ordinary."""
    for k in range(first, stop):
        pilot = pilots[k]
        if pilot.new_clock == KEPT:
            user_clocks[pilot.user, 0] += pilot.energy
            user_clocks[pilot.user, 1] += pilot.redundancy
        pilot.motion_scale = widening(pilot.motion_scale * pilot.motion_energy / 2)
        pilot.clock_scale = widening(pilot.clock_scale * pilot.energy)
        for slot in range(links.shape[1]):
            link = links[k, slot]
            if link.node >= 0 and link.new_clock == KEPT:
                # While a user walks, a locked clock's wander cannot be told from an arc's creep.
                shown = 1.0 if site[0].free_running or link.arc_state < 0 else 1 - pilot.moving
                node_clocks[link.node, 0] += shown * link.energy
                node_clocks[link.node, 1] += shown * link.redundancy
            creep[0] += link.creep_energy
            creep[1] += link.creep_redundancy
            for kind in range(RATE):
                value = values[k, slot, kind]
                if math.isnan(value.measured):
                    continue
                sums, white = errors[link.node], value.white * value.outlier
                variance = white + value.doubt
                share, own = white / variance, sums[_STILL if pilot.still else _WHITE, kind]
                own[0] += share * min((value.residual - value.error) ** 2 / variance, TAIL)
                own[1] += share * max(1 - value.full_variance / variance, 0.0)
                # Only a user that surely moves shows how errors differ from place to place.
                sums[_PACE, kind, 0] += pilot.moving * value.energy
                sums[_PACE, kind, 1] += pilot.moving * value.redundancy
                looks = pilot.moving * share * (1 - value.correlation) / (1 + value.correlation)
                sums[_LASTING, kind, 0] += looks * min(value.error**2 / value.lasting, 4 * TAIL)
                sums[_LASTING, kind, 1] += looks * max(
                    1 - value.error_variance / value.lasting, 0.0
                )
