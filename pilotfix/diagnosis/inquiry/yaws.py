"""Yaws that the session leaves open. It is sound if any yaws fit, so those are sought first.

A line array's yaw has a twin, which puts the users behind it. No gradient leads from one to the
other, and a short walk fits both, so the fusion can settle on the wrong one.
"""

import math
from collections.abc import Generator

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.fitting.fitter import Fit
from pilotfix.diagnosis.inquiry.suspects import suspects

GUESS_DEG = 20.0  # the sigma with which the fusion is given a yaw

_BEHIND = 3.0  # log odds against a line array's facing away from its users
_ASTRAY = math.radians(45)


def best_yaws(first: Fit, earlier: Fit | None) -> Generator[None, None, Fit]:
    """The best fit of the session as it is, pausing after each. `first` began at the fusion's."""
    fitter, open_yaws, best = first.fitter, first.evidence.open_yaws, first

    def better(poses: dict[str, Floats]) -> Fit:
        return min(best, fitter.fit(fitter.stated, best, poses), key=_cost)

    if open_yaws:
        best = better(_facing_site(first))
        best = better(earlier.poses) if earlier else best
    for name in open_yaws * 2:
        if not suspects(best).names:
            break
        poses = best.poses
        for turn in np.arange(1, 6) * math.tau / 6:
            best = better(poses | {name: poses[name] + (0, 0, 0, turn, 0, 0)})
            yield
    return best


def if_astray(fit: Fit) -> dict[str, float]:
    """The open yaws of a fit that leaves no suspect, if the fusion has settled on others."""
    known = fit.evidence.known.poses
    yaws = {name: float(fit.poses[name][3]) for name in fit.evidence.open_yaws if name in known}
    astray = any(abs(wrap_angle(yaw - known[name][3])) > _ASTRAY for name, yaw in yaws.items())
    return yaws if astray and not suspects(fit).names else {}


def _facing_site(fit: Fit) -> dict[str, Floats]:
    """With the yaws at which each array hears its users in the middle of the nodes."""
    middle_m, poses = fit.solution.poses[:, :2].mean(axis=0), fit.poses
    for name in fit.evidence.open_yaws:
        heard = fit.evidence.heard(name)
        own = [each.array_azimuth for each in heard if each.array_azimuth is not None]
        own = own or [(each.azimuth or 0.0) - fit.setup.yaw(name) for each in heard]
        x, y = middle_m - poses[name][:2]
        yaw = math.atan2(y, x) - np.angle(np.nansum(np.exp(1j * np.array(own))))
        poses[name] = np.array([*poses[name][:3], yaw, *poses[name][4:]])
    return poses


def _cost(fit: Fit) -> float:
    behind = 0
    for name in fit.evidence.open_yaws:
        x, y, _, yaw, *_ = fit.poses[name]
        ahead_m = (fit.solution.places_m[:, :2] - (x, y)) @ (math.cos(yaw), math.sin(yaw))
        behind += fit.evidence.has(name, "array_axis") and np.nanmedian(ahead_m) < 0
    return fit.cost + _BEHIND * behind
