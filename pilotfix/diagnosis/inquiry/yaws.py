"""Yaws that the session leaves open. It is sound if any yaws fit, so those are sought first.

A line array's yaw has a twin, which puts the users behind it. No gradient leads from one to the
other, and a short walk fits both, so the fusion can settle on the wrong one.
"""

import math
from collections.abc import Generator

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.diagnosis.inquiry.bench import Bench, Fit
from pilotfix.diagnosis.inquiry.suspicion import suspects

GUESS_DEG = 20.0  # the sigma with which the fusion is given a yaw

_BEHIND = 3.0  # log odds against a line array's facing away from its users
_ASTRAY = math.radians(45)


def best_yaws(first: Fit, earlier: Fit | None) -> Generator[None, None, Fit]:
    """The best fit of the session as it is, pausing after each. `first` began at the fusion's."""
    bench, best = first.bench, first

    def better(poses: dict[str, Floats]) -> Fit:
        return min(best, bench.fit(bench.stated, best, poses), key=_score)

    if bench.guessed:
        best = better(_facing_site(bench, first.poses))
        best = better(earlier.poses) if earlier else best
    for name in bench.guessed * 2:
        if not suspects(best, frozenset()).names:
            break
        poses = best.poses
        for turn in np.arange(1, 6) * math.tau / 6:
            best = better(poses | {name: poses[name] + (0, 0, 0, turn, 0, 0)})
            yield
    return best


def if_astray(fit: Fit) -> dict[str, float]:
    """The open yaws of a fit that leaves no suspect, if the fusion has settled on others."""
    known = fit.bench.evidence.known.poses
    yaws = {name: float(fit.poses[name][3]) for name in fit.bench.guessed if name in known}
    astray = any(abs(wrap_angle(yaw - known[name][3])) > _ASTRAY for name, yaw in yaws.items())
    return yaws if astray and not suspects(fit, frozenset()).names else {}


def _facing_site(bench: Bench, poses: dict[str, Floats]) -> dict[str, Floats]:
    """With the yaws at which each array hears its users in the middle of the nodes."""
    middle_m, poses = np.mean([pose[:2] for pose in poses.values()], axis=0), dict(poses)
    for name in bench.guessed:
        heard = [each for each in bench.evidence.column(bench.stated, name).heard if each]
        own = [each.array_azimuth for each in heard if each.array_azimuth is not None]
        own = own or [(each.azimuth or 0.0) - bench.stated.yaw(name) for each in heard]
        x, y = middle_m - poses[name][:2]
        yaw = math.atan2(y, x) - np.angle(np.nansum(np.exp(1j * np.array(own))))
        poses[name] = np.array([*poses[name][:3], yaw, *poses[name][4:]])
    return poses


def _score(fit: Fit) -> float:
    behind = 0
    for name in fit.bench.guessed:
        x, y, _, yaw, *_ = fit.poses[name]
        ahead_m = (fit.found.places_m[:, :2] - (x, y)) @ (math.cos(yaw), math.sin(yaw))
        behind += fit.bench.has(name, "array_axis") and np.nanmedian(ahead_m) < 0
    return fit.cost + _BEHIND * behind
