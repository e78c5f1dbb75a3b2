"""A cause with its fit, and the odds on it against a sound set-up with echoes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.causes.cause import Cause
from pilotfix.diagnosis.inquiry.bench import Fit
from pilotfix.diagnosis.inquiry.suspicion import looks, span_s
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import Arrival, TwoWayRange
from pilotfix.fusion.hypotheses.setups import LASTING

_TIE = 3.0  # log odds, within which another cause explains the data as well
_PER_LOOK = 2.5  # the most log odds that a node's fault gains from one look, since an echo can
_SAME_M, _SAME_YAW = 1.5, math.radians(8)


@dataclass(frozen=True, eq=False)
class Candidate:
    cause: Cause
    fit: Fit

    @property
    def score(self) -> float:
        """−log of its posterior, but for a constant."""
        return self.fit.cost + self.cause.surprise

    def odds(self, base: Fit) -> float:
        """The log odds on it, against the set-up that it changes."""
        gain, nodes = base.cost - self.fit.cost, self.cause.nodes
        if len(nodes) == 1 and self.cause.surprise:
            gain = min(
                gain,
                _PER_LOOK
                * _mended_looks(base, self.fit, base.bench.evidence.nodes.index(nodes[0])),
            )
        return gain - self.cause.surprise

    def repeats(self, other: "Candidate") -> bool:
        """Whether both give one node much the same new pose."""
        kinds, nodes = {self.cause.kind, other.cause.kind}, self.cause.nodes
        if len(nodes) != 1 or nodes != other.cause.nodes or kinds - {"position", "orientation"}:
            return False
        apart = self.fit.poses[nodes[0]] - other.fit.poses[nodes[0]]
        return bool(np.linalg.norm(apart[:3]) < _SAME_M and abs(wrap_angle(apart[3])) < _SAME_YAW)

    def is_like_echo(self, base: Fit) -> bool:
        """Whether a wall could fit as well. A node's mirror image gives all its distances, which
        are longer, and bearings alone fit some other place too."""
        bench, (name, *others) = base.bench, self.cause.nodes or ("", "")
        if others or self.cause.kind not in ("position", "delay"):
            return False
        n, aimed = bench.evidence.nodes.index(name), bench.is_aimed(name)
        if not bench.has(name, "toa_ps", "range_m"):
            return True
        from_start = _since_change(self.fit, n).all()
        if aimed and from_start:  # a mirror would turn its bearings the other way
            return False
        if from_start and not (bench.evidence.synchronized or bench.has(name, "range_m")):
            return True  # its clock's offset hides any detour
        distances = [list(LASTING).index(each) for each in (Arrival, TwoWayRange)]
        late_m = np.nansum(base.found.errors[_mended(base, self.fit, n), n][:, distances], axis=-1)
        return bool((late_m > 0).sum() >= 0.7 * len(late_m))

    def lasted_s(self, base: Fit) -> float:
        n = base.bench.evidence.nodes.index(self.cause.nodes[0])
        return span_s(base, _mended(base, self.fit, n))


class Round(NamedTuple):
    """The candidates for one cause, best first, and the fit without it."""

    base: Fit
    candidates: list[Candidate]

    @property
    def equals(self) -> list[Candidate]:
        """The best, and those that explain the data as well in another way."""
        first, *others = self.candidates
        close = [each for each in others if each.score < first.score + _TIE]
        return [first, *(each for each in close if not each.repeats(first))]


def _since_change(fit: Fit, n: int) -> Booleans:
    """The rows from when a node's pose is taken to have changed, if it is."""
    evidence, name = fit.bench.evidence, fit.bench.evidence.nodes[n]
    since_s = max((u.since_s for u in fit.setup.unknowns if u.owner == name), default=-math.inf)
    return np.array([row.time_s >= since_s for row in evidence.rows])


def _mended(before: Fit, after: Fit, n: int) -> Booleans:
    """The rows at which a cause makes a node fit."""
    bench, fits = after.bench, after.fits
    mended = _since_change(after, n) & fits[:, n] & (fits.sum(axis=1) > 1)  # alone, any pose fits
    # If the misfit had gone into the node's pose, or lay in its ports, every look bears on it.
    by_ports = bench.port_misfits(after.setup)[n] < 0.7 * bench.port_misfits(before.setup)[n]
    if before.found.departures[n] < tuning.MISFIT_SIGMAS and not by_ports:
        old, new = (np.square(fit.off.clip(max=4)).sum(axis=1) for fit in (before, after))
        mended &= old > new + 2
    return np.asarray(mended)


def _mended_looks(before: Fit, after: Fit, n: int) -> float:
    """Less those that still miss."""
    mended, missing = _mended(before, after, n), after.missing[_since_change(after, n), n].sum()
    return float(min(looks(after, n, mended), mended.sum() - missing))
