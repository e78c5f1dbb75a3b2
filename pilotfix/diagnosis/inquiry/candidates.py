"""A cause with its fit, and the odds on it against a sound set-up with echoes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import Cause
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.inquiry.suspects import looks
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, TwoWayRange

_TIE = 3.0  # log odds, within which another cause explains the data as well
_PER_LOOK = 2.5  # the most log odds that a node's fault gains from one look, since an echo can
_SAME_M, _SAME_YAW = 1.5, math.radians(8)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Methods take the fit of the set-up that the cause changes as their `base`."""

    cause: Cause
    fit: Fit

    @property
    def cost(self) -> float:
        """−log of its posterior, but for a constant."""
        return self.fit.cost + self.cause.prior_cost

    @property
    def text(self) -> str | None:
        return self.cause.describe(self.fit)

    def odds(self, base: Fit) -> float:
        """The log odds on it."""
        gain = base.cost - self.fit.cost
        if len(self.cause.nodes) == 1 and self.cause.prior_cost:
            explained, n = self._explained(base), self._node
            unexplained = self.fit.echoes[self._since_change(), n].sum()
            count = min(looks(self.fit, n, explained), explained.sum() - unexplained)
            gain = min(gain, _PER_LOOK * float(count))
        return gain - self.cause.prior_cost

    def repeats(self, other: "Candidate") -> bool:
        """Whether both give one node much the same new pose."""
        kinds, nodes = {self.cause.kind, other.cause.kind}, self.cause.nodes
        if len(nodes) != 1 or nodes != other.cause.nodes or kinds - {"position", "orientation"}:
            return False
        apart = self.fit.poses[nodes[0]] - other.fit.poses[nodes[0]]
        return bool(np.linalg.norm(apart[:3]) < _SAME_M and abs(wrap_angle(apart[3])) < _SAME_YAW)

    def may_be_shadow(self, base: Fit, longest_s: float) -> bool:
        """Whether a wall's echo could fit as well, in a shadow that lasts up to `longest_s`."""
        if len(self.cause.nodes) != 1 or self.cause.kind not in ("position", "delay"):
            return False
        return self._is_like_echo(base) and base.evidence.span_s(self._explained(base)) < longest_s

    @property
    def _node(self) -> int:
        """For a cause at one node."""
        return self.fit.evidence.nodes.index(self.cause.nodes[0])

    def _is_like_echo(self, base: Fit) -> bool:
        """A node's mirror image gives all its distances, which are longer, and bearings alone fit
        some other place too."""
        evidence, name = base.evidence, self.cause.nodes[0]
        if not evidence.has_distances(name):
            return True
        if self._since_change().all():
            if evidence.has_bearings(name):
                return False  # a mirror would turn them the other way
            if not (evidence.synchronized or evidence.has(name, "range_m")):
                return True  # its clock's offset hides any detour
        late_m = np.nan_to_num(base.solution.of(Arrival, TwoWayRange))
        late_m = late_m[self._explained(base), self._node]
        return bool((late_m > 0).sum() >= 0.7 * len(late_m))

    def _since_change(self) -> Booleans:
        """The rows from when the node is taken to have changed, or else all."""
        own = (each.since_s for each in self.fit.setup.unknowns if each.owner in self.cause.nodes)
        return np.asarray(self.fit.evidence.times_s >= max(own, default=-math.inf))

    def _explained(self, base: Fit) -> Booleans:
        """The rows at which the cause makes its node fit."""
        fit, n, name = self.fit, self._node, self.cause.nodes[0]
        checked = fit.fits.sum(axis=1) > 1  # alone, any pose fits
        explained = self._since_change() & fit.fits[:, n] & checked
        # If the misfit had gone into the node's pose, or lay in its ports, every look bears on it.
        by_ports = fit.ports.misfit(fit.setup, name) < 0.7 * fit.ports.misfit(base.setup, name)
        if base.solution.departures[n] < tuning.MISFIT_SIGMAS and not by_ports:
            old, new = (np.square(each.sigmas_off.clip(max=4)).sum(axis=1) for each in (base, fit))
            explained &= old > new + 2
        return np.asarray(explained)


class Round(NamedTuple):
    """The candidates for one cause, best first, and the fit without it."""

    base: Fit
    candidates: list[Candidate]

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @property
    def equals(self) -> list[Candidate]:
        """The best, and those that explain the data as well in another way."""
        best, *others = self.candidates
        close = [each for each in others if each.cost < best.cost + _TIE]
        return [best, *(each for each in close if not each.repeats(best))]
