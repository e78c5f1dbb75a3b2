"""What the pilots say of the layout, as rows of a least-squares problem.

The track is sampled at some *points*. A *link* is one point as one node hears it, and has the index
point × nodes + node. Rows share their errors with their neighbours, so each counts only by its
*share* of an independent one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from pilotfix.calibration.walk.carrier import Paths
from pilotfix.calibration.walk.pilots import Measured, Pilots
from pilotfix.core.arrays import Floats, Integers

# The kinds of rows. Each has its own scale of errors.
ARRIVAL, RANGE, PHASE, COSINE, AZIMUTH, FRONT = range(6)

POINT_M = 0.08  # of the way, over which a point's pilots are averaged
_CORRELATION_M = 1.0  # of the way, over which a bearing's or an arrival's error lasts
_PHASE_CORRELATION_M = 0.6
_LAGS_M = (0.25, 0.6, 1.5, 3.0, 6.0)  # over which the changes of phase are taken
_CREEP_M = 0.002  # by which a phase's error grows in a metre
_PARTNERS = 3  # of each node, with which differences are formed
_UNKNOWN_M, _CABLES_M = 1000.0, 0.15
_LEAST_SIGMA = 0.003  # of an angle: no array file is better
_BEHIND = 0.1  # the cosine by which a user may be behind a line or a panel
# Of a cosine: the unknown chains' shift, and what coupling and misplaced elements add to it.
_SHIFT, _STRETCH, _RIPPLE, _RIPPLE_RATE = 2.0, 0.05, 0.02, 4.0


class Cosines(NamedTuple):
    """One node's bearings, as parts of the direction along some axes, each up to a constant."""

    axes: Floats  # (axes, 3)
    measured: Measured  # (pilots, axes)


@dataclass(eq=False)
class Rows:
    """z = Σ weights · the links' distances, or a function of a link's direction; plus constants."""

    nodes: int
    points: int = 0
    of_user: dict[str, slice] = field(default_factory=dict)
    time_s: Floats = field(default_factory=lambda: np.zeros(0))  # (points,)
    height_m: Floats = field(default_factory=lambda: np.zeros(0))
    sigma_constants: list[float] = field(default_factory=list)
    _constants: dict[tuple[str, int, int], int] = field(default_factory=dict)
    _blocks: list["Block"] = field(default_factory=list)
    _motion: list[csr_array] = field(default_factory=list)

    def add_user(self, pilots: Pilots, at_s: Floats, synchronized: bool) -> None:
        """Its points, and the rows of all that the nodes measured themselves."""
        self.of_user[pilots.user] = slice(self.points, self.points + len(at_s))
        self.points, self.time_s = self.points + len(at_s), np.r_[self.time_s, at_s]
        self.height_m = np.r_[self.height_m, np.full(len(at_s), pilots.height_m)]
        self._motion.append(_accelerations(at_s, pilots.motion_noise))
        window, links, share = pilots.window(POINT_M, at_s), *self._links(pilots, _CORRELATION_M)
        pairs = self._pairs()
        (late_m, sigma_m), sigma_delay_m = pilots.arrival_m, (_UNKNOWN_M, _CABLES_M)[synchronized]
        for a, b in pairs:
            value = window.mean(late_m[:, [a]] - late_m[:, [b]])[:, 0]
            sigma = window.mean(np.hypot(sigma_m[:, [a]], sigma_m[:, [b]]))[:, 0]
            delays = [
                (self._constant("delay", n, 0, sigma_delay_m), s) for n, s in ((a, 1), (b, -1))
            ]
            both, each = links[:, [a, b]], share * (self.nodes - 1) / len(pairs)
            self._add(ARRIVAL, value, sigma, each, both, (1, -1), constants=delays)
        ranges, cones, coelevations = (
            (window.mean(each.value), window.mean(each.sigma))
            for each in (pilots.range_m, pilots.cone, pilots.coelevation)
        )
        azimuths = window.mean_angle(pilots.azimuth.value), window.mean(pilots.azimuth.sigma)
        for n in range(self.nodes):
            own, delay = links[:, [n]], self._constant("antenna", n, 0, _CABLES_M)
            self._add(RANGE, ranges[0][:, n], ranges[1][:, n], share, own, constants=[(delay, 1)])
            self._add(AZIMUTH, azimuths[0][:, n], azimuths[1][:, n] + _LEAST_SIGMA, share, own)
            for axis, (angle, sigma) in (pilots.axes[n], cones), (np.eye(3)[2], coelevations):
                slope = np.sin(angle[:, n]) + sigma[:, n]
                cosine, error = np.cos(angle[:, n]), slope * sigma[:, n] + _LEAST_SIGMA
                self._add(COSINE, cosine, error, share, own, axis=axis)
            self._add_front(pilots.axes[[n]], cones[0][:, n], share, own)

    def add_cosines(self, pilots: Pilots, node: int, cosines: Cosines) -> None:
        """Bearings from ports with unknown chains, of an array that is only roughly known."""
        links, share = self._links(pilots, _CORRELATION_M)
        window = pilots.window(POINT_M, self.time_s[self.of_user[pilots.user]])
        own, (values, sigmas) = links[:, [node]], map(window.mean, cosines.measured)
        for index, (axis, value, sigma) in enumerate(
            zip(cosines.axes, values.T, sigmas.T, strict=True)
        ):
            waves = np.cos(_RIPPLE_RATE * value), np.sin(_RIPPLE_RATE * value)
            errors = (_SHIFT, 1.0), (_STRETCH, value), *((_RIPPLE, wave) for wave in waves)
            constants = [
                (self._constant(f"pattern {term}", node, index, size), shape)
                for term, (size, shape) in enumerate(errors)
            ]
            self._add(COSINE, value, sigma + _LEAST_SIGMA, share, own, (1,), axis, constants)
        self._add_front(cosines.axes, values[:, 0], share, own)

    def add_paths(self, pilots: Pilots, paths: Paths) -> None:
        """Changes of phase over several lags, so that a slip spoils only those that span it."""
        at_s = self.time_s[self.of_user[pilots.user]]
        if len(at_s) < 2:
            return
        window, links, share = (
            pilots.window(POINT_M, at_s),
            *self._links(pilots, _PHASE_CORRELATION_M),
        )
        step_m, pairs = pilots.speed_m_s * np.median(np.diff(at_s)), self._pairs()
        lags = sorted({min(max(round(lag_m / step_m), 1), len(at_s) - 1) for lag_m in _LAGS_M})
        share = share * (self.nodes - 1) / len(pairs) / len(lags)
        arcs = paths.arc[np.searchsorted(pilots.time_s, at_s).clip(0, len(pilots.time_s) - 1)]
        length_m, sigma_m = paths.length_m.value, window.mean(paths.length_m.sigma)
        for (a, b), lag in itertools.product(pairs, lags):
            now, then = np.arange(lag, len(at_s)), np.arange(len(at_s) - lag)
            longer_m = window.mean(length_m[:, [a]] - length_m[:, [b]])[:, 0]
            unbroken = (arcs[now] == arcs[then])[:, [a, b]].all(axis=1)
            variance = (sigma_m[:, [a, b]] ** 2).sum(axis=1)
            creep = 2 * _CREEP_M**2 * pilots.speed_m_s * (at_s[now] - at_s[then])
            self._add(
                PHASE,
                np.where(unbroken, longer_m[now] - longer_m[then], np.nan),
                np.sqrt(variance[now] + variance[then] + creep),
                share[now],
                np.hstack([links[now][:, [a, b]], links[then][:, [a, b]]]),
                (1, -1, -1, 1),
            )

    def gathered(self) -> "Table":
        """All rows. Those of distances come first."""
        blocks = sorted(self._blocks, key=lambda block: block.kind)
        turning = [block for block in blocks if block.kind >= COSINE]
        links, constants = self.points * self.nodes, len(self.sigma_constants)

        def joined(parts: Sequence[Floats | Integers], *shape: int) -> Floats:
            return np.concatenate([np.zeros((0, *shape)), *parts])

        return Table(
            joined([np.full(len(block.value), block.kind) for block in blocks]).astype(int),
            joined([block.value for block in blocks]),
            joined([block.sigma for block in blocks]),
            joined([block.share for block in blocks]),
            _stacked([(b.links, b.signs) for b in blocks if b.kind < COSINE], links),
            joined([block.links[:, 0] for block in turning]).astype(int),
            joined([np.tile(block.axis, (len(block.value), 1)) for block in turning], 3),
            _stacked([(block.constants, block.weights) for block in blocks], constants),
            csr_array(block_diag(self._motion)),
        )

    def _links(self, pilots: Pilots, correlation_m: float) -> tuple[Integers, Floats]:
        """This user's links (points, nodes), and each point's share of an independent one."""
        points = np.arange(self.points)[self.of_user[pilots.user]]
        share = np.ones(len(points))
        if len(points) > 1:
            share *= min(
                np.median(np.diff(self.time_s[points])) * pilots.speed_m_s / correlation_m, 1
            )
        return points[:, None] * self.nodes + np.arange(self.nodes), share

    def _pairs(self) -> list[tuple[int, int]]:
        every = itertools.combinations(range(self.nodes), 2)
        return [(a, b) for a, b in every if min(b - a, self.nodes + a - b) <= _PARTNERS]

    def _constant(self, name: str, node: int, index: int, sigma: float) -> int:
        if (key := (name, node, index)) not in self._constants:
            self._constants[key] = len(self.sigma_constants)
            self.sigma_constants.append(sigma)
        return self._constants[key]

    def _add_front(self, axes: Floats, heard: Floats, share: Floats, links: Integers) -> None:
        """A line or a panel hears its back as its front. Users are in front: +x, or else +y."""
        for front in np.eye(3)[:2] if axes.any() else ():
            if np.linalg.norm(across := front - axes.T @ axes @ front) > 0.7:
                sigma = np.full(len(heard), _BEHIND)
                self._add(FRONT, 0 * heard, sigma, share, links, axis=across)
                return

    def _add(
        self,
        kind: int,
        value: Floats,
        sigma: Floats,
        share: Floats,
        links: Integers,
        signs: Sequence[int] = (1,),
        axis: Floats | None = None,
        constants: Sequence[tuple[int, Floats | float]] = (),
    ) -> None:
        kept = np.isfinite(value) & (sigma > 0)
        indices = np.tile(np.array([index for index, _ in constants], int), (kept.sum(), 1))
        weights = np.zeros((len(value), len(constants)))
        for column, (_, weight) in enumerate(constants):
            weights[:, column] = weight
        self._blocks.append(
            Block(
                kind,
                value[kept],
                sigma[kept],
                share[kept],
                links[kept],
                np.tile(np.array(signs, float), (kept.sum(), 1)),
                np.zeros(3) if axis is None else axis,
                indices,
                weights[kept],
            )
        )


class Block(NamedTuple):
    """Some rows of one kind."""

    kind: int
    value: Floats
    sigma: Floats
    share: Floats
    links: Integers  # (rows, terms)
    signs: Floats  # the same shape
    axis: Floats
    constants: Integers  # (rows, other terms)
    weights: Floats


class Table(NamedTuple):
    """All rows."""

    kind: Integers
    value: Floats
    sigma: Floats
    share: Floats
    of_distances: csr_array  # (the first rows, links)
    link: Integers  # of each of the other rows
    axis: Floats  # (the other rows, 3)
    of_constants: csr_array  # (rows, constants)
    motion: csr_array  # (turns, points): each change of velocity over its sigma


def _stacked(parts: Sequence[tuple[Integers, Floats]], columns: int) -> csr_array:
    """A matrix from some rows' columns and weights, each of shape (rows, terms)."""
    matrices = [
        csr_array(
            (weights.ravel(), at.ravel(), np.arange(len(at) + 1) * at.shape[1]), (len(at), columns)
        )
        for at, weights in parts
    ]
    return csr_array(vstack([csr_array((0, columns)), *matrices]))


def _accelerations(time_s: Floats, noise: float) -> csr_array:
    before, after = np.diff(time_s)[:-1], np.diff(time_s)[1:]
    weights = np.column_stack([1 / before, -1 / before - 1 / after, 1 / after])
    weights /= noise * np.sqrt((before + after) / 3)[:, None]
    return _stacked([(np.arange(len(before))[:, None] + np.arange(3), weights)], len(time_s))
