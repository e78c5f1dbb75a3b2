"""What the pilots say of the layout, as rows of a least-squares problem.

The track is sampled at some *points*. A *link* is one point as one node hears it, and has the index
point × nodes + node. Rows share their errors with their neighbours, so each counts only by its
*share* of an independent one.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from pilotfix.calibration.walk.carrier import Paths
from pilotfix.calibration.walk.pilots import Measured, Pilots, Window
from pilotfix.core.arrays import Floats, Integers

# The kinds of rows. Each has its own scale of errors.
ARRIVAL, RANGE, PHASE, COSINE, AZIMUTH, FRONT = range(6)

POINT_M = 0.08  # of the way, over which a point's pilots are averaged
_CORRELATION_M = 1.0  # of the way, over which a bearing's or an arrival's error lasts
_PHASE_CORRELATION_M = 0.6
_LAGS_M = (0.25, 0.6, 1.5, 3.0, 6.0)  # over which the changes of phase are taken
_CREEP_M = 0.002  # by which a phase's error grows in a metre
_STILL_LOOKS = 0.25  # a beacon's echoes do not average out, and its sigmas do not show them
_PARTNERS = 3  # of each node, with which differences are formed
_UNKNOWN_M, _CABLES_M = 1000.0, 0.15
_LEAST_SIGMA = 0.003  # of an angle: no array file is better
_BEHIND = 0.1  # the cosine by which a user may be behind a line or a panel
# Of a cosine: the unknown chains' shift, and what coupling and misplaced elements add to it.
_SHIFT, _STRETCH, _SHEAR, _RIPPLE, _RIPPLE_RATE = 2.0, 0.05, 0.12, 0.02, 4.0
_TREND = 0.4  # of a value's sigma: the RMS of each steady trend of its error over the site

Term = tuple[int, Floats | float]  # a constant, and its weight in each row


class Cosines(NamedTuple):
    """One node's bearings, as parts of the direction along some axes, each up to a constant."""

    axes: Floats  # (axes, 3)
    measured: Measured  # (pilots, axes)
    is_absolute: bool  # the chains are known, and so those constants are zero


@dataclass(eq=False)
class Rows:
    """z = Σ weights · the links' distances, or a function of a link's direction; plus constants."""

    nodes: int
    points: int = 0
    of_user: dict[str, slice] = field(default_factory=dict)
    time_s: Floats = field(default_factory=lambda: np.zeros(0))  # (points,)
    height_m: Floats = field(default_factory=lambda: np.zeros(0))
    sigma_constants: list[float] = field(default_factory=list)
    _constants: dict[Hashable, int] = field(default_factory=dict)
    _offsets_m: dict[str, Floats] = field(default_factory=dict)  # by user
    _blocks: list["Block"] = field(default_factory=list)
    _motion: list[csr_array] = field(default_factory=list)

    def add_user(self, pilots: Pilots, at_s: Floats, offsets_m: Floats | None) -> None:
        """Its points. `offsets_m` (nodes, points, 3) are those from each array, if roughly known.

        With them the rows allow for errors that belong to a place, and so return on every lap.
        """
        self.of_user[pilots.user] = slice(self.points, self.points + len(at_s))
        self.points, self.time_s = self.points + len(at_s), np.r_[self.time_s, at_s]
        self.height_m = np.r_[self.height_m, np.full(len(at_s), pilots.height_m)]
        self._motion.append(_accelerations(at_s, pilots.motion_noise))
        if offsets_m is not None:
            self._offsets_m[pilots.user] = offsets_m

    def add_distances(self, pilots: Pilots, synchronized: bool) -> None:
        """Differences of arrivals, and two-way ranges."""
        window, links, share = self._links(pilots, _CORRELATION_M)
        (late_m, sigma_m), delay_m = pilots.arrival_m, _CABLES_M if synchronized else _UNKNOWN_M
        for a, b in (pairs := self._pairs()):
            value = window.mean(late_m[:, [a]] - late_m[:, [b]])[:, 0]
            sigma = window.mean(np.hypot(sigma_m[:, [a]], sigma_m[:, [b]]))[:, 0]
            terms = [
                (constant, sign * weight)
                for n, sign in ((a, 1), (b, -1))
                for constant, weight in (
                    self._term(("delay", n), delay_m),
                    *self._trends(pilots, "arrival", n, sigma_m[:, n]),
                )
            ]
            each = share * (self.nodes - 1) / len(pairs)
            self._add(ARRIVAL, value, sigma, each, links[:, [a, b]], terms, signs=(1, -1))
        values, sigmas = map(window.mean, pilots.range_m)
        for n, (value, sigma) in enumerate(zip(values.T, sigmas.T, strict=True)):
            terms = [
                self._term(("antenna", n), _CABLES_M),
                *self._trends(pilots, "range", n, sigma),
            ]
            self._add(RANGE, value, sigma, share, links[:, [n]], terms)

    def add_angles(self, pilots: Pilots) -> None:
        """The bearings that the nodes measured themselves."""
        window, links, share = self._links(pilots, _CORRELATION_M)
        values, sigmas = window.mean_angle(pilots.azimuth.value), window.mean(pilots.azimuth.sigma)
        for n, (value, sigma) in enumerate(zip(values.T, sigmas.T + _LEAST_SIGMA, strict=True)):
            terms = self._trends(pilots, "azimuth", n, sigma)
            self._add(AZIMUTH, value, sigma, share, links[:, [n]], terms)
        upward = np.tile([0.0, 0.0, 1.0], (self.nodes, 1))
        for name, axes, measured in (
            ("cone", pilots.axes, pilots.cone),
            ("tilt", upward, pilots.coelevation),
        ):
            angles, sigmas = map(window.mean, measured)
            sigmas = (np.sin(angles) + sigmas) * sigmas + _LEAST_SIGMA
            for n, (value, sigma) in enumerate(zip(np.cos(angles).T, sigmas.T, strict=True)):
                terms = self._trends(pilots, name, n, sigma)
                self._add(COSINE, value, sigma, share, links[:, [n]], terms, axis=axes[n])
                if measured is pilots.cone:
                    self._add_front(axes[[n]], value, share, links[:, [n]])

    def add_cosines(self, pilots: Pilots, node: int, cosines: Cosines) -> None:
        """Bearings from the ports of an array that is only roughly known."""
        window, links, share = self._links(pilots, _CORRELATION_M)
        values, sigmas = map(window.mean, cosines.measured)
        for index, axis in enumerate(cosines.axes):
            terms = [self._term(("shift", node, index), _RIPPLE if cosines.is_absolute else _SHIFT)]
            if (offsets_m := self._offsets_m.get(pilots.user)) is not None:
                parts = cosines.axes @ offsets_m[node].T / np.linalg.norm(offsets_m[node], axis=1)
                cosine = parts[index]
                terms += [
                    *(
                        self._term(
                            ("stretch", node, index, n), _STRETCH if n == index else _SHEAR, part
                        )
                        for n, part in enumerate(parts)
                    ),
                    self._term(("even", node, index), _RIPPLE, np.cos(_RIPPLE_RATE * cosine)),
                    self._term(("odd", node, index), _RIPPLE, np.sin(_RIPPLE_RATE * cosine)),
                ]
            sigma = sigmas[:, index] + _LEAST_SIGMA
            self._add(COSINE, values[:, index], sigma, share, links[:, [node]], terms, axis=axis)
        self._add_front(cosines.axes, values[:, 0], share, links[:, [node]])

    def add_paths(self, pilots: Pilots, paths: Paths) -> None:
        """Changes of phase over several lags, so that a slip spoils only those that span it."""
        at_s = self.time_s[self.of_user[pilots.user]]
        if len(at_s) < 2:
            return
        window, links, share = self._links(pilots, _PHASE_CORRELATION_M)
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
                signs=(1, -1, -1, 1),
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

    def carried(self, earlier: "Rows", constants: Floats) -> Floats:
        """The values that an earlier problem found, for those of the constants that it had."""
        known = dict(zip(earlier._constants, constants, strict=True))
        return np.array([known.get(key, 0.0) for key in self._constants])

    def _links(self, pilots: Pilots, correlation_m: float) -> tuple[Window, Integers, Floats]:
        """A user's window about its points, its links (points, nodes), and each point's share."""
        points = np.arange(self.points)[self.of_user[pilots.user]]
        at_s = self.time_s[points]
        looks = 1 + float(np.ptp(at_s)) * pilots.speed_m_s / correlation_m
        if (offsets_m := self._offsets_m.get(pilots.user)) is not None:
            looks = len(np.unique(offsets_m[0, :, :2] // correlation_m, axis=0))
        looks = looks if pilots.speed_m_s else _STILL_LOOKS
        links = points[:, None] * self.nodes + np.arange(self.nodes)
        return (
            pilots.window(POINT_M, at_s),
            links,
            np.full(len(points), min(looks / len(points), 1)),
        )

    def _trends(self, pilots: Pilots, name: str, node: int, sigma: Floats) -> list[Term]:
        """Errors that grow steadily with the distance from a node, or across its view."""
        offsets_m = self._offsets_m.get(pilots.user)
        if offsets_m is None or not pilots.speed_m_s or np.isnan(sigma).all():
            return []
        toward = offsets_m[node, :, 0] + 1j * offsets_m[node, :, 1]
        shapes = abs(toward), np.angle(toward * toward.mean().conj())
        size = _TREND * float(np.nanmedian(sigma))
        return [
            self._term(
                (name, node, pilots.user, n), size, (each - each.mean()) / (each.std() + 1e-3)
            )
            for n, each in enumerate(shapes)
        ]

    def _pairs(self) -> list[tuple[int, int]]:
        every = itertools.combinations(range(self.nodes), 2)
        return [(a, b) for a, b in every if min(b - a, self.nodes + a - b) <= _PARTNERS]

    def _term(self, key: Hashable, sigma: float, weight: Floats | float = 1.0) -> Term:
        """Of the constant with this key, which is made if it is new."""
        if key not in self._constants:
            self._constants[key] = len(self.sigma_constants)
            self.sigma_constants.append(sigma)
        return self._constants[key], weight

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
        constants: Sequence[Term] = (),
        signs: Sequence[int] = (1,),
        axis: Floats | None = None,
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
