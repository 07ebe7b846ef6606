"""Away from ±1, a claim of many breaks takes a small grid, and has the same answer on it."""

import jax
import numpy as np
import pytest
from correlated import MARKET

import robustq as rq

P = np.array([0.001, 0.2, 0.5, 0.8, 0.999])
LOSSES = np.random.default_rng(0).pareto(2, 300)
UTILITY = rq.WeightedExponential([1, 1], [0.02, 0.1])
SAMPLE = rq.Problem(UTILITY, rq.Empirical(-LOSSES), MARKET, 0.3, 5, (), rq.Correlation(0.6, -0.4))

pytestmark = pytest.mark.slow


class Unrecognised(rq.Correlation):
    """The solver assumes nothing of a subclass, and so follows every break."""


def in_full(problem):
    return problem.replace(dependence=Unrecognised(**vars(problem.dependence)))


def results(solution):
    return np.r_[solution.value, solution.log_multiplier, solution.quantile(P)]


@pytest.mark.parametrize(("worst", "best"), [(0.6, -0.4), (0.95, -0.95), (0, 0)])
def test_the_small_grid_gives_the_answer_of_the_full_one(worst, best):
    case = SAMPLE.replace(worst=worst, best=best)
    small, full = rq.solve(case), rq.solve(in_full(case))
    assert 5 * small._curve.q.size < full._curve.q.size
    assert type(small.problem.dependence) is rq.Correlation
    np.testing.assert_allclose(results(small), results(full), rtol=1e-7, atol=1e-7)


def test_a_great_loss_beyond_the_usual_grid_is_seen():
    claim = rq.Empirical(-np.r_[LOSSES, 2000], np.r_[np.ones(LOSSES.size), 1e-80])
    case = SAMPLE.replace(claim=claim, worst=0.95)
    with pytest.warns(UserWarning, match="rarer than one in a million"):
        small, full = rq.solve(case), rq.solve(in_full(case))
    assert small.certainty_equivalent < -10
    np.testing.assert_allclose(results(small), results(full), rtol=1e-6, atol=1e-6)


def test_its_solution_is_evaluated_under_jit_and_differentiated():
    solution = rq.solve(SAMPLE)
    np.testing.assert_allclose(jax.jit(lambda s: s.quantile(P))(solution), solution.quantile(P))

    def value(worst):
        return rq.solve(SAMPLE.replace(worst=worst)).value

    wanted = float(value(0.6001) - value(0.5999)) / 2e-4
    assert jax.grad(value)(0.6) == pytest.approx(wanted, rel=1e-6)
    assert rq.sensitivities(SAMPLE, lambda s: s.value, "worst")["worst"] == pytest.approx(wanted)


@pytest.mark.parametrize("axes", [{"worst": [0.5, 0.99]}, {"gammas.1": [0.05, 0.1], "x": [4, 5]}])
def test_a_sweep_gives_the_single_solves(axes):
    swept = rq.sweep(SAMPLE, axes, p=P).stack(member=list(axes))
    for member in swept["member"].values:
        single = rq.solve(SAMPLE.replace(**dict(zip(axes, member, strict=True))))
        assert swept["value"].sel(member=member) == pytest.approx(float(single.value), rel=1e-7)
        np.testing.assert_allclose(swept["wealth"].sel(member=member), single.quantile(P), 1e-6)
