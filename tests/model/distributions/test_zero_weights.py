"""The derivative in a weight of zero is that at a vanishing weight, or NaN; never another's."""

import jax
import numpy as np
import pytest

import robustq as rq
from robustq._model.distributions.undefined import without_derivative

VALUES = np.array([-40.0, -20, -10, -5, -2, 0])
WEIGHTS = np.array([0.05, 0.1, 0.11, 0.17, 0.25, 0.37])


def equivalent(weights, values=VALUES):
    """The certainty equivalent, and its derivatives in the weights."""
    return jax.device_get(jax.value_and_grad(solved)(weights, values))


def solved(weights, values):
    utility = rq.WeightedExponential([1, 1], [0.02, 0.04])
    claim, market = rq.Empirical(values, weights), rq.BlackScholes(0.02, 0.25, 1)
    problem = rq.Problem(utility, claim, market, 0.25, 100, [rq.ExpectedShortfall(0.05, 85)])
    return rq.solve(problem).certainty_equivalent


def with_weight(index, weight):
    return np.where(np.arange(6) == index, weight, WEIGHTS)


def test_an_inner_weight_of_zero_has_the_one_sided_limit():
    value, slopes = equivalent(with_weight(2, 0))
    assert slopes[2] == pytest.approx(
        (equivalent(with_weight(2, 1e-5))[0] - value) / 1e-5, rel=1e-3
    )


@pytest.mark.parametrize("index", [0, 5])
def test_an_outer_one_is_vanishingly_small(index):
    value, slopes = equivalent(with_weight(index, 0))
    assert slopes[index] == pytest.approx(equivalent(with_weight(index, 1e-12))[1][index], rel=0.03)
    # A weightless value that another has too is no outlier, so this is the law without it.
    without = np.where(np.arange(6) == index, VALUES[2], VALUES)
    assert value == pytest.approx(equivalent(with_weight(index, 0), without)[0], rel=1e-10)


def test_an_outlier_that_no_weight_can_hide_changes_nothing_and_has_no_derivative():
    value, slopes = equivalent(with_weight(0, 0), np.r_[-1e9, VALUES[1:]])
    assert value == pytest.approx(equivalent(with_weight(0, 0))[0], rel=1e-10)
    assert np.isnan(slopes).tolist() == [True, False, False, False, False, False]


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_an_unknown_derivative_spoils_no_other(derivative):
    def total(x):
        return (without_derivative(x, x == 0) ** 2 + x).sum()

    slopes = np.array(jax.jit(derivative(total))(np.array([0.0, 3])))
    assert np.isnan(slopes.flat[0])
    assert slopes.flat[-1] == (7 if slopes.ndim == 1 else 2)
