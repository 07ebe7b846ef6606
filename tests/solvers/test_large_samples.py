"""Grids with thousands of breaks."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import problem

import robustq as rq

BASE = problem("paper_base")
P = np.array([0.3, 0.6, 0.9, 0.999])


def test_scores_that_cross_by_a_rounding_do_no_harm():
    """Weights too small to change a running sum give scores in no sure order."""
    for seed in range(8):
        random = np.random.default_rng(seed)
        values, weights = random.uniform(0, 2, 700), random.random(700) ** 12
        solution = rq.solve(BASE.replace(claim=rq.Empirical(values, weights)))
        plain = rq.solve(BASE.replace(claim=rq.Empirical(values, weights + 1e-13)))
        assert solution.multiplier == pytest.approx(float(plain.multiplier), rel=1e-8)


def test_an_exit_point_inside_a_heavy_atom_gets_an_edge():
    weights = np.r_[np.full(699, 1e-15), 1]
    solution = rq.solve(BASE.replace(claim=rq.Empirical(np.linspace(0, 1, 700), weights)))
    sure = rq.solve(BASE.replace(low=1, high=1))
    assert solution.multiplier == pytest.approx(float(sure.multiplier), rel=2e-8)
    np.testing.assert_allclose(solution.quantile(P), sure.quantile(P), rtol=1e-6)


class Broken(rq.AbstractDistribution):
    """A law with so many breaks that the grid is long, and no value in a few of its states."""

    def quantile(self, p):
        return jnp.where((p > 0.7) & (p < 0.71), jnp.nan, p)

    def breaks(self):
        return jnp.linspace(-3, 3, 1500)


@pytest.mark.slow
def test_nan_in_a_few_states_is_a_failure():
    assert not rq.solve(BASE.replace(claim=Broken()), throw=False).success
