"""The solver against GTSAM, on the equations of docs/fusion.md written out once more."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pilotfix.core.geometry import wrap_angle
from pilotfix.fusion import Fusion
from pilotfix.fusion.estimator import Online
from pilotfix.fusion.models import clocks
from pilotfix.fusion.models.tables import ARRIVAL, AZIMUTH
from tests.fusion.scenario import SQUARE, TAPE, Scenario, circling, make_session

gtsam = pytest.importorskip("gtsam")


class Graph:
    """Named vectors, and residuals between them whose derivatives are taken numerically."""

    def __init__(self):
        self.factors, self.start, self.keys = gtsam.NonlinearFactorGraph(), gtsam.Values(), {}

    def unknown(self, name, start):
        self.keys[name] = len(self.keys)
        self.start.insert(self.keys[name], np.array(start, float, ndmin=1))

    def add(self, names, covariance, residual):
        def error(factor, values, jacobians):
            parts = [values.atVector(key) for key in factor.keys()]  # noqa: SIM118
            for n, part in enumerate(parts if jacobians is not None else ()):
                ends = [
                    [residual(*parts[:n], part + step, *parts[n + 1 :]) for step in steps]
                    for steps in (1e-4 * np.eye(len(part)), -1e-4 * np.eye(len(part)))
                ]
                jacobians[n] = np.subtract(*ends).reshape(len(part), -1).T / 2e-4
            return np.array(residual(*parts), ndmin=1)

        noise = gtsam.noiseModel.Gaussian.Covariance(np.array(covariance, ndmin=2))
        self.factors.add(gtsam.CustomFactor(noise, [self.keys[each] for each in names], error))

    def step(self, name, k, transition, shift, covariance):
        """x[k] = transition x[k − 1] + shift + noise, or at first a prior."""
        if k:
            names = (name, k - 1), (name, k)
            self.add(names, covariance, lambda old, new: new - np.dot(transition, old) - shift)
        else:
            self.add([(name, 0)], covariance, lambda new: new - shift)


def solved(seed):
    """A chain at the optimum for the weights that the online solver has left in it."""
    places = {name: SQUARE[name] for name in "abc"}
    session = make_session(places, survey=TAPE, clocks="synchronized")
    scenario = Scenario(session, {"rover": circling(9, 3)}, 1.7, seed, (0.5, None, 0.3))
    online = Online(session, keep=True)
    list(Fusion(session, online).process(scenario.measurements))
    (chain,) = online.hindsight.chains
    chain.tables[0]["novelty"] = chain.scatter.factor = 1.0
    for _ in range(30):
        chain.forward(0)
        online.border.solve([chain])
        chain.backward(0)
    return chain, online.border


def add_user(graph, k, pilot, user, site):
    dt, wide = pilot["elapsed_s"], clocks.UNKNOWN_M**2
    walk, onward = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), [[1, dt], [0, 1]]
    for axis, name in enumerate("xy"):
        half, centre = site["half_size"][axis], site["centre"][axis]
        graph.unknown((name, k), [pilot["position"][axis] + 0.7, 0])
        if k:
            graph.step(name, k, onward, 0, walk * user["acceleration"][0] * pilot["motion_scale"])
        else:
            prior = np.diag([half, user["sigma_velocity"][0]]) ** 2
            graph.step(name, 0, None, [pilot["about"][axis], 0], prior)
        graph.add([(name, k)], half**2 * 60 / max(dt, 1e-6), lambda x, c=centre: x[0] - c)
    graph.unknown(("clock", k), [0, 0])
    noise = (walk + np.diag([0.03**2 * dt, 0])) * user["wander"] * pilot["clock_scale"]
    prior = np.diag([wide, 29979.2458**2])
    graph.step("clock", k, onward, [pilot["step"] * (k > 0), 0], noise if k else prior)
    graph.add([("clock", k)], wide, lambda clock: clock[0])


def add_link(graph, k, dt, link, values, node):
    n, values = int(link["node"]), values[[AZIMUTH, ARRIVAL]]
    growth, rho = values["growth"], values["correlation"] * (k > 0)
    kept = rho * np.minimum(1 / growth, 1)
    noise = np.diag([*values["lasting"] * (1 - kept**2), node["wander"] * dt + 1e-9])
    graph.unknown((n, k), np.zeros(3))  # the two lasting errors, and the offset's wander
    graph.step(n, k, np.diag([*rho * np.minimum(growth, 1), 1]), 0, noise)

    def residual(x, y, clock, errors, pose):
        away = np.array([x[0], y[0], 1.5]) - pose[:3]
        own = Rotation.from_euler("ZYX", pose[3:6]).inv().apply(away)
        azimuth, arrival_m = values["measured"] - errors[:2]
        return [
            wrap_angle(np.arctan2(own[1], own[0]) - azimuth),
            np.linalg.norm(away) + pose[6] + errors[2] + clock[0] - arrival_m,
        ]

    white = np.diag(values["white"] * values["outlier"] + values["doubt"])
    graph.add([("x", k), ("y", k), ("clock", k), (n, k), n], white, residual)


@pytest.mark.parametrize("seed", range(3))
def test_gtsam_finds_the_same_optimum_and_covariances(seed):
    chain, border = solved(seed)
    (pilots, links, values), (users, nodes, site), graph = chain.tables, chain.settings, Graph()
    for n, node in enumerate(nodes):
        graph.unknown(n, node["survey"])
        graph.add([n], np.diag(node["sigma"] ** 2), lambda pose, at=node["survey"]: pose - at)
    for k, pilot in enumerate(pilots[: chain.count]):
        add_user(graph, k, pilot, users[0], site[0])
        for link, own in zip(links[k], values[k], strict=True):
            add_link(graph, k, pilot["elapsed_s"], link, own, nodes[link["node"]])
    settings = gtsam.GaussNewtonParams()
    settings.setLinearSolverType("MULTIFRONTAL_QR")
    settings.setRelativeErrorTol(1e-9)
    optimum = gtsam.GaussNewtonOptimizer(graph.factors, graph.start, settings).optimize()
    marginals = gtsam.Marginals(graph.factors, optimum)

    for k, (axis, name) in itertools.product(range(chain.count), enumerate("xy")):
        key, variance = graph.keys[name, k], pilots[k]["covariance"][axis, axis]
        ours = pilots[k]["position"][axis], pilots[k]["velocity"][axis]
        np.testing.assert_allclose(ours, optimum.atVector(key), rtol=0, atol=0.01 * variance**0.5)
        assert variance == pytest.approx(marginals.marginalCovariance(key)[0, 0], rel=0.002)
    corrections, variances = border.figures()
    for n, node in enumerate(nodes):
        miss = node["survey"] + corrections[n] - optimum.atVector(graph.keys[n])
        assert np.all(abs(miss) < 0.01 * np.sqrt(variances[n]))
        theirs = marginals.marginalCovariance(graph.keys[n]).diagonal()
        np.testing.assert_allclose(variances[n], theirs, rtol=0.002)
