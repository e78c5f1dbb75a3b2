"""The default tracker's update, in two steps so that it can be looked at before it is applied."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion import errors, kalman, sight
from pilotfix.fusion.kalman import State
from pilotfix.fusion.models import ARRIVAL, LATENESS, approach, linearise, measured_rows

# The prediction is right; or the track has gone astray; or the user's clock has lurched.
_JOLT_ODDS = np.array([0.0, -5.0, -3.0])
_ASTRAY_VARIANCE = 24.0  # times the predicted one
_ASTRAY_M = 1.0  # at most: further off, a mirror image is likelier than the user
_LURCH_VARIANCE = 50.0
_RELINEARISATIONS = 6


@dataclass(slots=True)
class Weighing:
    """An update that is ready to be applied."""

    findings: list[list[float]]  # for each link, the columns that `sight` names
    verdicts: list[int]
    position: Floats  # (3,): after the update
    vagueness: float  # its variance
    rivals: Floats  # (3, 3): how far other verdicts would put the user
    jolt: Floats | None  # (3, states): W, if the state needs Wᵀ W more covariance
    rows: Integers  # (rows, 2): link and kind
    innovation: Floats
    jacobian: Floats
    sizes: Floats
    noise: Floats  # infinite for a value that is left out
    residual: Floats
    signal: Floats

    def leave_out_arrival(self, link: int) -> None:
        self.noise[(self.rows[:, 0] == link) & (self.rows[:, 1] == ARRIVAL)] = np.inf

    def apply(self, state: State, memory: Floats, links: Floats) -> None:
        """Update the state, learn from the residuals, and complete `rivals`."""
        if self.jolt is not None:
            state[1][:] += self.jolt.T @ self.jolt
        kalman.update(state, self.innovation, self.jacobian, self.noise)
        outcome = self.noise, self.residual, self.signal
        errors.learn(state, memory, links, self.rows, self.sizes, *outcome)
        errors.add_suspicion(state, links, self.rows, self.noise, self.rivals)


@kernel
def _jolts(covariance: Floats, astray: float, jolts: Floats) -> None:
    """The ways in which the prediction may be worse than it claims, shape (3, 3, states)."""
    ways = jolts[1]
    for axis in range(3):  # the position and all that goes with it: three Cholesky steps
        for i in range(len(covariance)):
            ways[axis, i] = astray * covariance[axis, i]
            for earlier in range(axis):
                ways[axis, i] -= ways[earlier, axis] * ways[earlier, i]
        scale = 1 / math.sqrt(ways[axis, axis]) if ways[axis, axis] > 1e-12 else 0.0
        for i in range(len(covariance)):
            ways[axis, i] *= scale
    variance = min(max(covariance[LATENESS, LATENESS], 0.01), 100.0)
    jolts[2, 0, LATENESS] = math.sqrt(_LURCH_VARIANCE * variance)


def weigh(
    state: State, memory: Floats, nodes: Floats, links: Floats, lead_s: float, period_m: float
) -> Weighing:
    """Judge the links, linearising again while the position is vague for so near a node."""
    mean, covariance, _, _, clocks, _ = state
    rows, about = measured_rows(links), mean[:3].copy()
    pool, jolts = sight.make_pool(len(rows), len(links)), np.zeros((3, 3, len(mean)))
    vagueness = covariance.item(0, 0) + covariance.item(1, 1) + covariance.item(2, 2)
    _jolts(covariance, min(_ASTRAY_VARIANCE, _ASTRAY_M**2 / max(vagueness, 1e-12)), jolts)
    findings = np.full((len(links), sight.MISSES + 3), math.nan)
    for _ in range(_RELINEARISATIONS):
        innovation, jacobian = linearise(mean, clocks, about, nodes, links, rows, lead_s, period_m)
        sizes = errors.add_errors(mean, memory, links, rows, innovation, jacobian, vagueness)
        prior = kalman.covariance_of(state, jacobian)
        seen = jolts @ jacobian[:, : len(mean)].T
        best = sight.search(pool, innovation, prior, seen, _JOLT_ODDS, sizes, links, rows, findings)
        residual, signal, noise = pool[0][best], pool[1][best], pool[2][best]
        position = mean[:3] - residual[-3:]
        left = max(signal.item(-3, -3) + signal.item(-2, -2) + signal.item(-1, -1), 0.0)
        tolerance = min(sizes[:, errors.TOLERANCE].tolist(), default=math.inf)
        step = math.dist(position.tolist(), about.tolist()) ** 2
        if step < max(tolerance, 0.1 * left) and vagueness < max(tolerance, 2 * left):
            break
        approach(about, position, nodes, links)
        vagueness = left + math.dist(position.tolist(), about.tolist()) ** 2
    rivals = np.zeros((3, 3))
    jolt = sight.conclude(pool, best, sizes, rows, findings, rivals)
    found = findings.tolist()
    return Weighing(
        found,
        [int(each[sight.VERDICT]) for each in found],
        position,
        left,
        rivals,
        jolts[jolt] if jolt else None,
        rows,
        innovation,
        jacobian,
        sizes,
        noise,
        residual,
        signal,
    )
