"""The places of the pilots, and the nodes' poses and offsets, that fit some links best.

Each pilot has a place and a time of sending of its own, so no model of motion or of a clock can
hide a misfit or cause one. A miss of r sigmas costs log(1 + r²), and the survey is a normal prior.
With d = user − node, R the node's orientation and w = Rᵀ d, each value is some f(w), whose slope is
g = R ∇f by the user's place, −g by the node's, and (g × d)·z by its yaw.
"""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import array_to_world, wrap_angle
from pilotfix.diagnosis.inquiry.evidence import AZIMUTH, POLAR, RANGE, Evidence, Links
from pilotfix.diagnosis.inquiry.setup import ANYWHERE_M, Setup

_RANGES_M = np.geomspace(1, 300, 14)  # along a bearing, at which a user is first looked for
_INFLATIONS = (6, 4, 2, *[1] * 8)  # graduated non-convexity: the sigmas' factor in each step
_SYNCHRONIZED_M = 1.5  # cables and filters
_NEAREST_M = 0.1
_YAW, _OFFSET, _SENT = 3, 4, 3  # columns of a node's and of a pilot's unknowns, after x, y, z


@dataclass(frozen=True, eq=False)
class Geometry:
    cost: float
    places_m: Floats  # (pilots, 3)
    place_sigmas_m: Floats  # (pilots,)
    poses: Floats  # (nodes, 5): x, y, z, yaw in radians, and the offset in metres
    pose_sigmas: Floats
    misses: Floats  # (pilots, nodes, 3) by kind, in radians and metres; 0 if not measured
    losses: Floats  # the same, as costs
    departures: Floats  # (nodes,): the cost of each pose's distance from the set-up's


class GeometryFit:
    def __init__(self, evidence: Evidence, links: Links, setup: Setup) -> None:
        nodes = [setup.nodes[name] for name in evidence.nodes]
        users = [setup.users[row.user] for row in evidence.rows]
        self._links, self._fixes_m = links, evidence.fixes_m
        self._tilts = np.array([array_to_world([0, *node.orientation_deg[1:]]) for node in nodes])
        self._offset_m = _SYNCHRONIZED_M if evidence.synchronized and setup.tied else np.inf
        self._pilot_priors = np.array([[*user.position_m, 0.0] for user in users])
        self._node_priors = np.array(
            [[*node.position_m, np.radians(node.orientation_deg[0]), 0.0] for node in nodes]
        )
        self._pilot_sigmas = np.array([[*user.sigma_m, np.inf] for user in users])
        self._node_sigmas = np.array(
            [[*node.sigma_m, np.radians(node.sigma_yaw_deg), self._offset_m] for node in nodes]
        )
        first = links.bearings[:, :, :1]
        bearings = first if (links.bearings == first).all() else links.bearings
        self._azimuths = np.arctan2(bearings[..., 1], bearings[..., 0])
        self._polars = np.arccos((bearings * links.axes[:, :, None]).sum(-1).clip(-1, 1))

    def solve(self) -> Geometry:
        poses, links = self._node_priors.copy(), self._links
        pilots = np.column_stack([self._first_places(poses), np.zeros(len(links.weights))])
        distances_m = np.linalg.norm(pilots[:, None, :3] - poses[:, :3], axis=-1)
        late_m = np.where(links.weights > 0, links.arrivals_m - distances_m, np.nan)
        if np.isinf(self._offset_m):
            poses[:, _OFFSET] = _column_constants(late_m)
        pilots[:, _SENT] = _median(late_m - poses[:, _OFFSET])
        for inflation in _INFLATIONS:
            normal, pull = self._normal_equations(pilots, poses, inflation)
            step = np.linalg.solve(normal, pull)
            moves, turns = step[: pilots.size].reshape(-1, 4), step[pilots.size :].reshape(-1, 5)
            # An angle is linear only over a part of the distance.
            near_m = np.linalg.norm(pilots[:, None, :3] - poses[:, :3], axis=-1).min(axis=1)
            moves /= np.maximum(np.linalg.norm(moves[:, :3], axis=1) / (near_m / 2 + 1), 1)[:, None]
            pilots, poses = pilots + moves, poses + turns / max(2 * abs(turns[:, _YAW]).max(), 1)
            if inflation == 1 and step @ pull < 0.1:
                break
        misses = self._misses(pilots, poses)[0]
        losses = np.log1p((misses / links.sigmas) ** 2)
        priors = ((pilots - self._pilot_priors) / self._pilot_sigmas) ** 2
        cost = (links.weights * losses.sum(-1)).sum() + priors.sum() / 2
        departures = (((poses - self._node_priors) / self._node_sigmas) ** 2).sum(axis=1) / 2
        cost += departures.sum()
        sigmas = np.sqrt(abs(np.linalg.inv(normal).diagonal()))
        place_sigmas_m = np.hypot(*sigmas[: pilots.size].reshape(-1, 4).T[:2])
        pose_sigmas = sigmas[pilots.size :].reshape(-1, 5)
        return Geometry(
            cost, pilots[:, :3], place_sigmas_m, poses, pose_sigmas, misses, losses, departures
        )

    def _first_places(self, poses: Floats) -> Floats:
        """For each pilot, the point on one of its bearings that the other bearings like best."""
        links, free = self._links, self._pilot_sigmas[:, :3] >= ANYWHERE_M
        rays = np.einsum("nij,pnj->npi", self._rotations(poses), links.bearings[:, :, 0])
        points = (poses[:, None, :3] + np.multiply.outer(_RANGES_M, rays)).reshape(-1, *free.shape)
        fixes_m = np.where(np.isnan(self._fixes_m), self._pilot_priors[:, :3] + 1, self._fixes_m)
        points = np.where(free, np.concatenate([[fixes_m], points]), self._pilot_priors[:, :3])
        toward = points[:, :, None] - poses[:, :3]
        seen = np.einsum("cpni,nij->cpnj", toward, self._rotations(poses), optimize=True)
        misses = self._angle_misses(seen) / links.sigmas[..., :RANGE]
        costs = (np.log1p(misses**2 / _INFLATIONS[0]).sum(-1) * links.weights).sum(-1)
        costs[0] -= 0.5 * links.weights.max(axis=1)  # where bearings cannot tell, the fix stands
        return np.asarray(points[costs.argmin(axis=0), np.arange(len(free))])

    def _rotations(self, poses: Floats) -> Floats:
        cosine, sine = np.cos(poses[:, _YAW, None]), np.sin(poses[:, _YAW, None])
        x, y, z = self._tilts.swapaxes(0, 1)
        return np.stack([cosine * x - sine * y, sine * x + cosine * y, z], axis=1)

    def _angle_misses(self, seen: Floats) -> Floats:
        """Of the bearing or the rival that is nearest to `seen` (..., pilots, nodes, 3)."""
        along = (seen * self._links.axes).sum(-1) / (np.sqrt((seen**2).sum(-1)) + 1e-9)
        azimuths = wrap_angle(self._azimuths - np.arctan2(seen[..., 1], seen[..., 0])[..., None])
        polars = self._polars - np.arccos(along)[..., None]
        if azimuths.shape[-1] == 1:
            return np.concatenate([azimuths, polars], axis=-1)
        sigmas = self._links.sigmas[..., None]
        squares = (azimuths / sigmas[:, :, AZIMUTH]) ** 2 + (polars / sigmas[:, :, POLAR]) ** 2
        best = squares.argmin(axis=-1)[..., None]
        return np.concatenate([np.take_along_axis(a, best, -1) for a in (azimuths, polars)], -1)

    def _misses(self, pilots: Floats, poses: Floats) -> tuple[Floats, Floats, Floats]:
        """Measured minus predicted (pilots, nodes, kinds); and g and d, with a last axis more."""
        links, rotations = self._links, self._rotations(poses)
        toward = pilots[:, None, :3] - poses[:, :3]
        seen = (toward[:, :, None] @ rotations)[:, :, 0]
        distance = np.maximum(np.linalg.norm(seen, axis=-1, keepdims=True), _NEAREST_M)
        late_m = links.arrivals_m - distance[..., 0] - pilots[:, _SENT, None] - poses[:, _OFFSET]
        misses = np.dstack([self._angle_misses(seen), late_m])
        along = (seen * links.axes).sum(-1, keepdims=True)
        level = np.maximum((seen[..., :2] ** 2).sum(-1, keepdims=True), _NEAREST_M**2)
        across = np.sqrt(np.maximum(distance**2 - along**2, _NEAREST_M**2))
        by_azimuth = seen[..., [1, 0, 2]] * [-1, 1, 0] / level
        by_polar = (along * seen / distance**2 - links.axes) / across
        slopes = np.stack([by_azimuth, by_polar, seen / distance], 2) @ rotations.swapaxes(1, 2)
        return np.where(np.isfinite(links.sigmas), misses, 0.0), slopes, toward[:, :, None]

    def _normal_equations(
        self, pilots: Floats, poses: Floats, inflation: float
    ) -> tuple[Floats, Floats]:
        links, (misses, slopes, toward) = self._links, self._misses(pilots, poses)
        count, nodes = links.weights.shape
        timed = np.broadcast_to(np.arange(3)[:, None] == RANGE, (count, nodes, 3, 1))
        by_yaw = slopes[..., :1] * toward[..., 1:2] - slopes[..., 1:2] * toward[..., :1]
        rows = np.concatenate([slopes, timed, -slopes, by_yaw, timed, misses[..., None]], axis=-1)
        weights = 2 * links.weights[..., None] / (links.sigmas**2 + (misses / inflation) ** 2)
        blocks = (rows * weights[..., None]).swapaxes(-1, -2) @ rows  # (pilots, nodes, 10, 10)
        columns = np.empty((count, nodes, 10), int)
        columns[..., :4] = np.arange(pilots.size).reshape(count, 1, 4)
        columns[..., 4:9] = pilots.size + np.arange(poses.size).reshape(nodes, 5)
        columns[..., 9] = size = pilots.size + poses.size
        cells = columns[..., None] * (size + 1) + columns[..., None, :]
        sums = np.bincount(cells.ravel(), blocks.ravel()).reshape(size + 1, -1)
        information = 1 / np.r_[self._pilot_sigmas.ravel(), self._node_sigmas.ravel()] ** 2
        away = np.r_[(self._pilot_priors - pilots).ravel(), (self._node_priors - poses).ravel()]
        damping = ANYWHERE_M**-2  # for the clocks, of which only differences show
        return sums[:-1, :-1] + np.diag(information + damping), sums[:-1, -1] + information * away


def _median(values: Floats) -> Floats:
    """Along the last axis, of those that are known; 0 if none is."""
    middle = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values), middle, -1)[..., 0])


def _column_constants(values: Floats) -> Floats:
    """The b in values[k, n] ≈ a[k] + b[n], where some values are NaN and some far off."""
    rows, constants = np.full(len(values), np.nan), np.zeros(values.shape[1])
    waiting = list(range(values.shape[1]))
    while waiting:
        column = max(waiting, key=lambda n: np.isfinite(values[:, n] - rows).sum())
        waiting.remove(column)
        constants[column] = _median(values[:, column] - rows)
        rows = np.where(np.isnan(rows), values[:, column] - constants[column], rows)
    return constants
