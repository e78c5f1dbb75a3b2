"""Sigmas that hold the error while the session is in doubt."""

import math
from dataclasses import replace

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Pose
from pilotfix.diagnosis.inquiry.evidence import Evidence
from pilotfix.diagnosis.inquiry.trial import Fit


class Widening:
    """By how far the fixes have been from where some other set-ups put the same pilots."""

    def __init__(self, evidence: Evidence, fits: list[Fit], unexplained: bool) -> None:
        self._session, moving = evidence.session, ~evidence.is_beacon
        self._width_m = 0.0
        for fit in fits:
            apart_m = (fit.geometry.places_m - evidence.fixes_m)[moving]
            apart_m = apart_m[np.isfinite(apart_m).all(axis=1)]
            # The noise of single pilots is not shared by neighbours, but a mistake's effect is.
            if (shared := np.sum(apart_m[1:] * apart_m[:-1], axis=1)).size:
                power = max(np.quantile(shared, 0.75), shared.mean(), self._width_m**2)
                self._width_m = math.sqrt(power)
        if unexplained:  # no set-up says where the users are
            nodes_m = [self._session.nodes[name].position_m for name in evidence.nodes]
            self._width_m = max(self._width_m, float(np.ptp(nodes_m, axis=0).max() / 2))
        self.setups = [fit.setup for fit in fits]
        self.unexplained = unexplained
        self._poses = {
            name: np.array([fit.geometry.poses[n, :4] for fit in fits])
            for n, name in enumerate(evidence.nodes)
        }
        self._last_places_m: dict[str, Floats] = {
            row.user: at for row, at in zip(evidence.rows, fits[0].geometry.places_m, strict=True)
        }

    def fix(self, fix: Fix, recent: bool) -> Fix:
        """A `recent` one must also reach the user's last place, since a misled filter can leap."""
        user, (x, y, z), more_m = self._session.users[fix.user], fix.sigma_m, self._width_m
        if recent and fix.user in self._last_places_m:
            more_m = max(more_m, math.dist(fix.position_m, self._last_places_m[fix.user]) / 2)
        if fix.sigma_clock_s is not None:
            fix = replace(fix, sigma_clock_s=math.hypot(fix.sigma_clock_s, more_m / SPEED_OF_LIGHT))
        if user.position_m or not more_m:
            return fix
        wide_x, wide_y, wide_z = (math.hypot(sigma, more_m) for sigma in (x, y, z))
        return replace(
            fix,
            sigma_m=(wide_x, wide_y, wide_z if user.height_m is None else z),
            correlation_xy=fix.correlation_xy * x * y / (wide_x * wide_y),
        )

    def pose(self, pose: Pose) -> Pose:
        """It must reach the place and the yaw that each of the other set-ups gives the node."""
        if (others := self._poses.get(pose.node)) is None:
            return pose
        x, y, z = np.hypot(pose.sigma_position_m, abs(others[:, :3] - pose.position_m).max(axis=0))
        turn = abs(wrap_angle(others[:, 3] - pose.orientation[0])).max()
        yaw, pitch, roll = pose.sigma_orientation
        return replace(
            pose,
            sigma_position_m=(float(x), float(y), float(z)),
            sigma_orientation=(math.hypot(yaw, turn), pitch, roll),
        )

    def offset(self, offset: ClockOffset) -> ClockOffset:
        return replace(offset, sigma_s=math.hypot(offset.sigma_s, self._width_m / SPEED_OF_LIGHT))
