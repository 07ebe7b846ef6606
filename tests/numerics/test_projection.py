"""The monotone projection against SciPy, and the parallel form against the sequential one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, minimize

import robustq as rq
from robustq._numerics.parallel_projection import split_and_merge
from robustq._numerics.projection import pool_adjacent_violators

SIZE = 200


def sample(seed):
    random = np.random.default_rng(seed)
    y = np.linspace(0, seed % 5, SIZE) + random.normal(size=SIZE)
    orders = 30 * (seed % 3) / 2
    return y.round() if seed % 2 else y, 10 ** random.uniform(-orders / 2, orders / 2, SIZE)


@pytest.mark.parametrize("seed", range(30))
def test_against_scipy(seed):
    y, weights = sample(seed)
    wanted = isotonic_regression(y, weights=weights).x
    np.testing.assert_allclose(rq.project_monotone(y, weights, -np.inf), wanted, atol=1e-12)
    found = rq.project_monotone(y, weights, upper=1.5)
    np.testing.assert_allclose(found, wanted.clip(0, 1.5), atol=1e-12)
    assert np.all(np.diff(found) >= 0)


@pytest.mark.parametrize("seed", range(30))
def test_the_parallel_form_agrees(seed):
    random = np.random.default_rng(seed)
    lower = np.sort(random.choice([-np.inf, 0, 0.7], SIZE)) if seed > 14 else np.full(SIZE, -np.inf)
    arguments = (*sample(seed), lower, np.full(SIZE, 2.0 if seed > 22 else np.inf))
    parallel, sequential = (
        jax.jit(method)(*arguments)[0] for method in (split_and_merge, pool_adjacent_violators)
    )
    np.testing.assert_allclose(parallel, sequential, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_vector_bounds_against_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    y, weights = 2 * random.normal(size=12), random.uniform(0.2, 3, 12)
    lower = np.linspace(-2, 0.5, 12) + random.uniform(-1, 0, 12)
    upper = np.linspace(-1, 2, 12) + random.uniform(0, 1, 12)
    wanted = minimize(
        lambda q: (weights @ (q - y) ** 2, 2 * weights * (q - y)),
        np.linspace(-1.5, 1, 12),
        jac=True,
        bounds=np.c_[lower, upper],
        constraints={"type": "ineq", "fun": np.diff},
        tol=1e-13,
    ).x
    np.testing.assert_allclose(rq.project_monotone(y, weights, lower, upper), wanted, atol=1e-6)


def test_the_derivative_averages_over_each_block():
    jacobian = jax.jacrev(rq.project_monotone)(
        jnp.array([-1.0, 3, 1, 5]), jnp.array([1.0, 1, 3, 1])
    )
    wanted = [[0, 0, 0, 0], [0, 0.25, 0.75, 0], [0, 0.25, 0.75, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(jacobian, wanted)


def test_a_bad_member_of_a_batch_is_nan():
    found = jax.vmap(rq.project_monotone)(jnp.array([[2.0, 0.0], [np.nan, 1.0]]))
    np.testing.assert_array_equal(found, [[1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]],), "y must be a vector"),
        (([1, np.nan],), "y must be finite"),
        (([1, 2], [1, 0]), "weights must be finite and above 0"),
        (([1, 2], [1, 1, 1]), "weights must be one number or 2"),
        (([1, 2], None, [3, 0], 2), "no nondecreasing vector"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rq.project_monotone(*arguments)
