"""`refine` beside GTSAM on one log of bearings, and its cost as the log grows tenfold."""

import math
import time
import tracemalloc
from collections import Counter

import numpy as np

from benchmarks.yardstick import profiled, show, timed
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Fix, Measurement
from pilotfix.fusion.refinement import refine
from pilotfix.session import Node, Session, User

NODES = np.array([[-21.0, -15], [22, -14], [19, 18], [-20, 17]])
PERIOD_S, SIGMA, SIGMA_M, SIGMA_YAW = 0.1, 0.01, 0.05, math.radians(4)


def walk(pilots: int) -> tuple[np.ndarray, np.ndarray]:
    """Places (pilots, 2) and azimuths (pilots, nodes), with a tape's and a compass's errors."""
    rng, t = np.random.default_rng(0), PERIOD_S * np.arange(pilots)
    places = 11 * np.column_stack([np.cos(t / 9), np.sin(t / 11.3)])
    away = places[:, None] - rng.normal(NODES, SIGMA_M)
    azimuths = np.arctan2(away[..., 1], away[..., 0]) + rng.normal(0, SIGMA_YAW, len(NODES))
    return places, wrap_angle(rng.normal(azimuths, SIGMA))


def with_pilotfix(azimuths: np.ndarray) -> np.ndarray:
    survey = {"sigma_position_m": [SIGMA_M, SIGMA_M, 0], "sigma_orientation_deg": [4, 0, 0]}
    session = Session(
        users={"walker": User(height_m=0.0, motion="pedestrian")},
        nodes={f"an{n}": Node(position_m=(*at, 0.0), **survey) for n, at in enumerate(NODES)},
    )
    log = [
        Measurement(
            time_ps=k * 10**11, node=f"an{n}", user="walker", azimuth=value, sigma_azimuth=SIGMA
        )
        for (k, n), value in np.ndenumerate(azimuths)
    ]
    return np.array([x.position_m[:2] for x in refine(session, log) if isinstance(x, Fix)])


def with_gtsam(azimuths: np.ndarray) -> np.ndarray:
    """Built-in factors alone, so a smaller model: no velocity, multipath, NLoS or learnt noise."""
    import gtsam

    graph, start, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    bearing = noise.Robust.Create(noise.mEstimator.Cauchy(2.0), noise.Isotropic.Sigma(1, SIGMA))
    survey, step = (
        noise.Diagonal.Sigmas([SIGMA_M, SIGMA_M, SIGMA_YAW]),
        noise.Isotropic.Sigma(2, 0.1),
    )
    keys = len(NODES) + np.arange(len(azimuths))
    for n, place in enumerate(NODES):
        start.insert(n, gtsam.Pose2(*place, 0))
        graph.addPriorPose2(n, gtsam.Pose2(*place, 0), survey)
    for key, row in zip(keys, azimuths, strict=True):
        normals = np.column_stack([-np.sin(row), np.cos(row)])
        start.insert(key, np.linalg.lstsq(normals, (normals * NODES).sum(axis=1))[0])
        for n, value in enumerate(row):
            graph.add(gtsam.BearingFactor2D(n, key, gtsam.Rot2(value), bearing))
        if key > keys[0]:
            graph.add(gtsam.BetweenFactorPoint2(key - 1, key, np.zeros(2), step))
    optimum = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
    marginals = gtsam.Marginals(graph, optimum)
    for key in keys:
        marginals.marginalCovariance(key)
    return np.array([optimum.atPoint2(key) for key in keys])


def main() -> None:
    with_pilotfix(walk(50)[1])
    print("A simulated walk past 4 nodes")
    costs = []
    for pilots in (1_000, 10_000):
        (places, azimuths), seconds, profile = walk(pilots), [], Counter()
        for name, solve in (("GTSAM", with_gtsam), ("refine", with_pilotfix)):
            with profiled(profile):
                found = timed(solve, seconds, time.process_time)(azimuths)
            show(f"{pilots} pilots, {name}", seconds[-1], "s")
            error_cm = 100 * np.sqrt(2 * np.mean((found - places) ** 2))
            show(f"  {pilots} pilots, {name}: RMS error", error_cm, "cm")
        tracemalloc.start()  # which slows it threefold, so on a part of the log
        with_pilotfix(azimuths[: pilots // 4])
        costs.append([seconds[1], tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    show("refine's time over GTSAM's", seconds[1] / seconds[0], "times", 1, profile=profile)
    for cost, growth in zip(("time", "memory"), np.divide(*costs[::-1]), strict=True):
        show(f"Ten times the log: {cost}", growth, "times", 12)


if __name__ == "__main__":
    main()
