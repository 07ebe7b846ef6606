"""Optimisation under the chain constraints, against general solvers."""

import jax
import numpy as np
import pytest
from scipy import optimize

from robustq._numerics.chain import least_above, minimise_on_chain

SIZE = 40
MINIMISE = jax.jit(minimise_on_chain)


def draw(seed):
    random = np.random.default_rng(seed)
    log_growth = np.cumsum(random.choice([0, 0.02, 0.3], SIZE) * random.random(SIZE))
    floor = np.maximum.accumulate(random.random(SIZE) * (random.random(SIZE) < 0.1)) * (seed % 2)
    lower = np.asarray(jax.jit(least_above)(floor, log_growth))
    # Rows of `links` are not positive for a vector that meets the constraints.
    identity = np.eye(SIZE)
    falls = identity[:-1] - identity[1:]
    outgrows = identity[1:] - np.exp(np.diff(log_growth))[:, None] * identity[:-1]
    return random, lower, random.uniform(1, 3), log_growth, np.vstack([falls, outgrows]), floor


@pytest.mark.parametrize("seed", range(20))
def test_a_projection_meets_the_conditions_of_its_quadratic_programme(seed):
    random, lower, upper, log_growth, links, _ = draw(seed)
    target = np.linspace(-0.5, 3, SIZE) + random.normal(size=SIZE) * random.choice([0.05, 1])
    weights = 10 ** random.uniform(-3, 0, SIZE)
    q, last = map(np.asarray, MINIMISE(target, weights, 0 * target, lower, upper, log_growth))
    rows = np.vstack([links, -np.eye(SIZE), np.eye(SIZE)])
    spare = np.r_[np.zeros(len(links)), -lower, np.full(SIZE, upper)] - rows @ q
    assert spare.min() > -1e-12
    # The gradient is a nonnegative combination of the tight constraints.
    tight = spare < 1e-11
    assert optimize.nnls(rows[tight].T, weights * (target - q))[1] < 1e-11
    is_tight = tight[: len(links)].reshape(2, -1).any(axis=0)
    np.testing.assert_array_equal(last[1:] == last[:-1], is_tight)


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_programme_has_the_simplex_methods_value(seed):
    random, lower, upper, log_growth, links, _ = draw(seed)
    costs = random.normal(size=SIZE)
    q = np.asarray(MINIMISE(0 * costs, 0 * costs, costs, lower, upper, log_growth)[0])
    bounds = [(low, upper) for low in lower]
    best = optimize.linprog(costs, links, np.zeros(len(links)), bounds=bounds)
    assert (links @ q).max() < 1e-12
    assert costs @ q == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_the_least_vector_above_a_floor(seed):
    _, lower, _, log_growth, _, floor = draw(seed)
    wanted = [np.max(floor[i:] * np.exp(log_growth[i] - log_growth[i:])) for i in range(SIZE)]
    np.testing.assert_allclose(lower, wanted, rtol=1e-14)
