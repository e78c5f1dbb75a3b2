"""The track and the nodes' poses that best explain the rows, from a start near enough.

Errors follow Student's t. Each kind of row has its scale widened to its median residual, so a fit
from far away is gentle at first, and is sharpened as it closes in.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, hstack, kron, vstack
from scipy.spatial.transform import Rotation

from pilotfix.calibration.walk.rows import AZIMUTH, FRONT, Rows
from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.geometry import wrap_angle

YAW = 3  # in a pose: x, y, z, yaw, pitch, roll

_FREEDOM, _MEDIAN = 2.0, 0.82  # of Student's t; and its median size
_EXACT = 1e-5  # the least sigma of a prior
_NEAREST_M = 0.05
_SETTLED = 0.02  # of the cost
_YAWS = np.arange(24) * math.tau / 24


@dataclass(frozen=True, eq=False)
class Layout:
    points_m: Floats  # (points, 2)
    poses: Floats  # (nodes, 6), in metres and radians
    constants: Floats
    cost: float = math.inf  # the negative log posterior

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.points_m.ravel(), self.poses.ravel(), self.constants])

    def like(self, vector: Floats) -> "Layout":
        points, poses, rest = np.split(vector, np.cumsum([self.points_m.size, self.poses.size]))
        return Layout(points.reshape(-1, 2), poses.reshape(-1, 6), rest)


class Fit:
    """The rows, with a Gaussian prior for every unknown."""

    def __init__(self, rows: Rows, prior: Layout, sigma: Layout) -> None:
        self.rows, self.prior, self.sigma = rows, prior, sigma
        self._table = table = rows.gathered()
        self._precision = np.maximum(sigma.vector, _EXACT) ** -2
        self._kinds = [np.flatnonzero(table.kind == kind) for kind in range(FRONT)]
        self._turning = table.kind[table.of_distances.shape[0] :]
        bending = kron(table.motion.T @ table.motion, np.eye(2))
        self._bending = bending.toarray()

    def solve(self, layout: Layout, steps: int, track_only: bool = False) -> Layout:
        """Levenberg-Marquardt. With `track_only` the poses stay, and bearings are not used."""
        damping, free = 1e-4, np.ones(len(self._precision), bool)
        free[layout.points_m.size :][: layout.poses.size] = not track_only
        used = np.arange(len(self._table.kind)) < self._table.of_distances.shape[0]
        share = self._table.share * (used if track_only else 1)
        for _ in range(steps):
            residual, jacobian = self._linearised(layout)
            scale = self._scale(residual)
            cost = self._cost(layout, residual, scale, share)
            normal, slope = self._normal(layout, residual, jacobian, scale, share)
            normal, slope = normal[np.ix_(free, free)], slope[free]
            while damping < 1e3:
                vector = layout.vector
                vector[free] += _solved(normal + np.diag(damping * normal.diagonal()), slope)
                tried = layout.like(vector)
                if (gain := cost - self._cost(tried, self._residual(tried), scale, share)) > 0:
                    layout, damping = tried, max(damping / 10, 1e-12)
                    break
                damping = max(damping * 10, 1e-6)
            if gain < _SETTLED and not 1e-7 < damping < 1e3:
                break
        residual = self._residual(layout)
        return replace(layout, cost=self._cost(layout, residual, self._scale(residual), share))

    def aimed(self, layout: Layout) -> Layout:
        """With each node turned to the yaw that suits this track best."""
        table, first = self._table, self._table.of_distances.shape[0]
        node, costs = table.link % self.rows.nodes, []
        # The chains' shifts are fitted anew for each yaw.
        shifts = table.of_constants[first:][:, np.flatnonzero(self.sigma.constants > 1)].toarray()
        unshift, candidates = np.linalg.pinv(shifts), []
        for yaw in _YAWS:
            poses = layout.poses.copy()
            poses[:, YAW] += yaw
            residual = self._residual(Layout(layout.points_m, poses, 0 * layout.constants))[first:]
            residual -= shifts @ (unshift @ residual)
            misfit = table.share[first:] * np.log1p((residual / 0.2) ** 2)
            off = wrap_angle(poses[:, YAW] - self.prior.poses[:, YAW])
            costs.append(
                np.bincount(node, misfit, len(poses))
                + (off / (self.sigma.poses[:, YAW] + 0.1)) ** 2 / 2
            )
            candidates.append(poses)
        poses = np.array(candidates)[np.argmin(costs, axis=0), np.arange(self.rows.nodes)]
        known = self.sigma.poses[:, YAW] < _YAWS[1]
        poses[known, YAW] = self.prior.poses[known, YAW]
        aimed = Layout(layout.points_m, poses, layout.constants * (self.sigma.constants > 10))
        constants = aimed.constants.copy()
        constants[self.sigma.constants > 1] += unshift @ self._residual(aimed)[first:]
        return replace(aimed, constants=constants)

    def covariance(self, layout: Layout) -> Floats:
        """Of the layout's `vector`."""
        residual, jacobian = self._linearised(layout)
        normal, _ = self._normal(
            layout, residual, jacobian, self._scale(residual), self._table.share
        )
        return _solved(normal, np.eye(len(normal)))

    def misfits(self, layout: Layout) -> Floats:
        """For each kind of row, its median residual over the one that its sigmas promise."""
        sizes = abs(self._residual(layout) / self._table.sigma) / _MEDIAN
        return np.array([np.median(sizes[rows]) if len(rows) else 0.0 for rows in self._kinds])

    def _scale(self, residual: Floats) -> Floats:
        scale = self._table.sigma.copy()
        for rows in filter(len, self._kinds):
            scale[rows] *= max(float(np.median(abs(residual[rows]) / scale[rows])) / _MEDIAN, 1.0)
        return scale

    def _off_prior(self, layout: Layout) -> Floats:
        off = layout.like(layout.vector - self.prior.vector)
        off.poses[:, YAW] = wrap_angle(off.poses[:, YAW])
        return off.vector

    def _cost(self, layout: Layout, residual: Floats, scale: Floats, share: Floats) -> float:
        misfit = (_FREEDOM + 1) / 2 * np.log1p((residual / scale) ** 2 / _FREEDOM)
        priors = self._precision @ self._off_prior(layout) ** 2
        motion = ((self._table.motion @ layout.points_m) ** 2).sum()
        return float(share @ (misfit + np.log(scale / self._table.sigma)) + (priors + motion) / 2)

    def _normal(
        self, layout: Layout, residual: Floats, jacobian: csr_array, scale: Floats, share: Floats
    ) -> tuple[Floats, Floats]:
        weight = share * (_FREEDOM + 1) / (_FREEDOM * scale**2 + residual**2)
        weighted = csr_array(jacobian * weight[:, None]).T
        normal = (weighted @ jacobian).toarray() + np.diag(self._precision)
        slope = weighted @ residual - self._precision * self._off_prior(layout)
        track = slice(layout.points_m.size)
        normal[track, track] += self._bending
        slope[track] -= self._bending @ layout.points_m.ravel()
        return normal, slope

    def _links(self, layout: Layout) -> tuple[Floats, Floats, Floats, Floats]:
        """Each link's offset (links, 3) and length; each bearing row's rotation and direction."""
        points = np.column_stack([layout.points_m, self.rows.height_m])
        offset = (points[:, None] - layout.poses[:, :3]).reshape(-1, 3)
        length, link = np.sqrt((offset**2).sum(axis=1) + _NEAREST_M**4), self._table.link
        to_world = Rotation.from_euler("ZYX", layout.poses[:, YAW:]).as_matrix()[
            link % self.rows.nodes
        ]
        own = np.einsum("ri,rij->rj", offset[link] / length[link, None], to_world)
        return offset, length, to_world, own

    def _residual(self, layout: Layout) -> Floats:
        table, (_, length, _, own) = self._table, self._links(layout)
        residual = table.value - table.of_constants @ layout.constants
        first, azimuths = table.of_distances.shape[0], self._turning == AZIMUTH
        residual[:first] -= table.of_distances @ length
        cosine = (own * table.axis).sum(axis=1)
        turning = residual[first:]
        turning -= np.where(self._turning == FRONT, np.minimum(cosine, 0), cosine)
        turning[azimuths] = wrap_angle(turning - np.arctan2(own[:, 1], own[:, 0]))[azimuths]
        return np.asarray(residual)

    def _linearised(self, layout: Layout) -> tuple[Floats, csr_array]:
        table, nodes, (offset, length, to_world, own) = (
            self._table,
            self.rows.nodes,
            self._links(layout),
        )
        cosine = (own * table.axis).sum(axis=1, keepdims=True)
        gradient = (table.axis - cosine * own) * ((self._turning[:, None] != FRONT) | (cosine < 0))
        around = np.cross([0, 0, 1], own) / (1.0001 - own[:, 2:] ** 2)
        gradient = np.where(self._turning[:, None] == AZIMUTH, around, gradient)
        by_user = np.einsum("rij,rj->ri", to_world, gradient) / length[table.link, None]
        moment, yaw = np.cross(by_user, offset[table.link]), layout.poses[table.link % nodes, YAW]
        by_pitch = np.cos(yaw) * moment[:, 1] - np.sin(yaw) * moment[:, 0]
        by_angles = moment[:, 2], by_pitch, (to_world[:, :, 0] * moment).sum(axis=1)

        def matrix(links: Integers, *parts: Floats) -> csr_array:
            """From slopes by a link's point, and then by as much of its node's pose as is given."""
            slopes = np.column_stack(parts)
            point, node = np.divmod(links[:, None], nodes)
            pose = layout.points_m.size + 6 * node + np.arange(slopes.shape[1] - 2)
            columns = np.hstack([2 * point + np.arange(2), pose]).ravel()
            starts = np.arange(len(links) + 1) * slopes.shape[1]
            shape = len(links), layout.points_m.size + layout.poses.size
            return csr_array((slopes.ravel(), columns, starts), shape)

        toward = offset / length[:, None]
        distances = table.of_distances @ matrix(
            np.arange(len(length), dtype=np.int64), toward[:, :2], -toward
        )
        bearings = matrix(table.link, by_user[:, :2], -by_user, *by_angles)
        jacobian = hstack([vstack([distances, bearings], "csr"), table.of_constants], "csr")
        return self._residual(layout), csr_array(jacobian)


def _solved(normal: Floats, right: Floats) -> Floats:
    """Scaled to a unit diagonal, since the unknowns' sigmas span eight decades."""
    size = normal.diagonal() ** -0.5
    level = normal * size * size[:, None] + 1e-13 * np.eye(len(size))
    factor = scipy.linalg.cho_factor(level, check_finite=False)
    return np.asarray(
        (scipy.linalg.cho_solve(factor, (right.T * size).T, check_finite=False).T * size).T
    )
