"""The cost and its solver, against the equations of docs/fusion.md and against GTSAM."""

import numpy as np
import pytest

from pilotfix.fusion import tuning
from pilotfix.fusion.solver import chain as chains
from pilotfix.fusion.solver.cost import cost, descend
from tests.fusion import equations


def shake(graph, rng, metres):
    """Move every position and every node's pose, the latter by several of its sigmas."""
    for term in graph.pilots["terms"][: graph.count, :2].ravel():
        graph.values["estimate"][term] += rng.normal(0, metres)
    constants = graph.schema.constants
    constants["estimate"] += rng.normal(0, 100 * metres * constants["sigma"])


@pytest.mark.parametrize("seed", range(3))
def test_the_cost_is_that_of_the_documented_equations(seed):
    online, chain = equations.solved(seed, 60)
    blocks, costs = equations.blocks_of(online, chain.graph), []
    for metres in 0.0, 0.001, 0.03:
        shake(chain.graph, np.random.default_rng(seed), metres)
        costs.append(cost([chain]))
        assert costs[-1] == pytest.approx(equations.cost(chain.graph, blocks), rel=1e-7)
    assert costs == sorted(costs) and costs[-1] > 2 * costs[0]


@pytest.mark.parametrize("seed", range(4))
def test_no_accepted_step_raises_the_cost_even_from_far_off(seed):
    _, chain = equations.solved(seed, 60)
    graph, least = chain.graph, cost([chain])
    for term in graph.pilots["terms"][: graph.count, :2].ravel():
        graph.values["estimate"][term] += 6.0  # a full Gauss-Newton step overshoots from here
    costs = [cost([chain])]
    for _ in range(12):
        fall = descend([chain])
        costs.append(cost([chain]))
        assert costs[-2] - costs[-1] == pytest.approx(fall, abs=1e-6)
    assert np.all(np.diff(costs) <= 0)
    assert costs[-1] - least < 0.7 * (costs[0] - least)


def test_a_window_too_long_for_memory_is_solved_alike_in_blocks(monkeypatch):
    whole = equations.solved(0, 45)[1].graph.pilots[:45]
    monkeypatch.setattr(chains, "_TAPE_BYTES", 200_000)
    in_blocks = equations.solved(0, 45)[1].graph.pilots[:45]
    np.testing.assert_allclose(in_blocks["mean"], whole["mean"], atol=1e-6)
    np.testing.assert_allclose(in_blocks["covariance"], whole["covariance"], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_gtsam_finds_the_same_optimum_and_covariances(seed, monkeypatch):
    gtsam = pytest.importorskip("gtsam")
    monkeypatch.setattr(tuning, "RIPPLE_LENGTHS", 0.0)  # so that Jacobians are the exact ones
    online, chain = equations.solved(seed, 14)
    for _ in range(60):
        descend([chain])
    graph, factors, start = chain.graph, gtsam.NonlinearFactorGraph(), gtsam.Values()
    key = {term: n for n, term in enumerate([*range(len(graph.values_of(0, 14))), *~graph.columns])}
    blocks = equations.blocks_of(online, graph)
    for term in {term for block in blocks for term in block.terms} & key.keys():
        start.insert(key[term], np.array([equations.estimate(graph, term) + 1e-4]))
        # The carrier and a new ambiguity have no prior, and only their sum is known.
        near = equations.estimate(graph, term)
        blocks.append(equations.Block([term], lambda x, near=near: x - near, 1e9, "gauss"))
    for block in blocks:
        if free := [term for term in block.terms if term in key]:
            noise = gtsam.noiseModel.Gaussian.Covariance(
                np.atleast_2d(block.covariance * block.inflation)
            )
            factors.add(
                gtsam.CustomFactor(
                    noise, [key[each] for each in free], error_of(graph, block, free)
                )
            )
    settings = gtsam.GaussNewtonParams()
    settings.setLinearSolverType("MULTIFRONTAL_QR")
    settings.setMaxIterations(3)
    optimum = gtsam.GaussNewtonOptimizer(factors, start, settings).optimize()
    # The inverse by QR: Cholesky cannot span both a phase's microns and an unknown carrier.
    inverse = np.linalg.inv(np.linalg.qr(factors.linearize(optimum).jacobian()[0], mode="r"))
    variances = dict(zip(sorted(optimum.keys()), (inverse**2).sum(axis=1), strict=True))
    ours = {~index: graph.schema.constants["variance"][index] for index in graph.columns}
    for k, watched in np.ndindex(14, 2):
        ours[graph.pilots["terms"][k, watched]] = graph.pilots["covariance"][k, watched, watched]
    for term, variance in ours.items():
        assert (
            abs(equations.estimate(graph, term) - optimum.atVector(key[term])[0])
            < 0.01 * variance**0.5
        )
        assert variance == pytest.approx(variances[key[term]], rel=0.002)


def error_of(graph, block, free):
    """A GTSAM error function, with numerical derivatives."""
    fixed = dict(zip(block.terms, equations.estimates(graph, block.terms), strict=True))

    def error(factor, values, jacobians):
        at = fixed | {
            term: values.atVector(key)[0] for term, key in zip(free, factor.keys(), strict=True)
        }

        def moved(term, step):
            return np.atleast_1d(
                block.residual(*(x + step * (each == term) for each, x in at.items()))
            )

        for n, term in enumerate(free if jacobians is not None else ()):
            jacobians[n] = ((moved(term, 1e-4) - moved(term, -1e-4)) / 2e-4)[:, None]
        return moved(None, 0.0)

    return error
