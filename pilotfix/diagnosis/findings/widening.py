"""Sigmas that allow for other set-ups than the session's, each as far as it is likely.

This is solution separation, as in the integrity monitoring of GNSS. If a set-up has the
probability P and its solution is d away from a fix, the fix's mean squared error gains P d². The
fusion has no fix under that set-up, so d is taken from the pilots that it was fitted to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Pose
from pilotfix.diagnosis.fitting.fitter import Fit

_SURE = 0.99


class Widening:
    def __init__(self, doubts: Sequence[tuple[float, Fit]], unexplained: bool) -> None:
        """`doubts` are fits with their probabilities, the likeliest first. If the data are
        `unexplained`, no set-up says where on the site the users are."""
        self.doubts, self.unexplained = [(p, fit.setup) for p, fit in doubts], unexplained
        self._chances, likeliest = np.array([p for p, _ in doubts]), doubts[0][1]
        evidence, is_sure = likeliest.evidence, self._chances.sum() >= _SURE
        self._session = evidence.session
        self.width_m = math.sqrt(sum(p * _separation_m2(fit, is_sure) for p, fit in doubts))
        if unexplained:
            nodes_m = [self._session.nodes[name].position_m for name in evidence.nodes]
            self.width_m = max(self.width_m, float(np.ptp(nodes_m, axis=0).max() / 2))
        self._poses = {
            name: np.array([fit.solution.poses[n, :4] for _, fit in doubts])
            for n, name in enumerate(evidence.nodes)
        }
        places = zip(evidence.rows, likeliest.solution.places_m, strict=True)
        self._last_places_m: dict[str, Floats] = {row.user: at for row, at in places}

    def fix(self, fix: Fix, recent: bool) -> Fix:
        """A `recent` one must also reach the user's last place, since a misled filter can leap."""
        user, (x, y, z), more_m = self._session.users[fix.user], fix.sigma_m, self.width_m
        if not more_m:
            return fix
        if recent and fix.user in self._last_places_m:
            leap_m = math.dist(fix.position_m, self._last_places_m[fix.user])
            more_m = max(more_m, math.sqrt(self._chances.sum()) * leap_m / 2)
        if fix.sigma_clock_s is not None:
            fix = replace(fix, sigma_clock_s=math.hypot(fix.sigma_clock_s, more_m / SPEED_OF_LIGHT))
        if user.position_m:
            return fix
        more = np.array([more_m, more_m, more_m if user.height_m is None else 0.0])
        wide_x, wide_y, wide_z = np.hypot((x, y, z), more).tolist()
        covariance = fix.covariance_m2
        if covariance:
            first, second, third = map(tuple, (covariance + np.diag(more**2)).tolist())
            covariance = first, second, third
        return replace(
            fix,
            sigma_m=(wide_x, wide_y, wide_z),
            correlation_xy=fix.correlation_xy * x * y / (wide_x * wide_y),
            covariance_m2=covariance,
        )

    def pose(self, pose: Pose) -> Pose:
        if (others := self._poses.get(pose.node)) is None:
            return pose
        away = others - (*pose.position_m, pose.orientation[0])
        away[:, 3] = wrap_angle(away[:, 3])
        yaw, pitch, roll = pose.sigma_orientation
        variances = np.square([*pose.sigma_position_m, yaw]) + self._chances @ away**2
        x, y, z, yaw = np.sqrt(variances).tolist()
        return replace(pose, sigma_position_m=(x, y, z), sigma_orientation=(yaw, pitch, roll))

    def offset(self, offset: ClockOffset) -> ClockOffset:
        return replace(offset, sigma_s=math.hypot(offset.sigma_s, self.width_m / SPEED_OF_LIGHT))


def _separation_m2(fit: Fit, is_sure: bool) -> float:
    """The mean square. Until a mistake is sure, what noise or a few echoes explain counts for 0."""
    squares = fit.separations_m2[~fit.evidence.is_beacon]
    return float(squares.mean()) if len(squares) and (is_sure or fit.moves_users) else 0.0
