"""Wealth and holdings, against closed forms and the reference exposures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import expected, problem
from scipy.stats import norm
from strategies import merton, merton_shares, one_stock, strategy_for

import robustq as rq
from robustq._trading.coarsening import coarsened
from robustq._trading.payoff import Payoff

# One shape of states throughout, so that each method compiles once.
RHO = np.array([0.3, 0.7, 1.0, 1.2, 1.4, 1.9])


@pytest.mark.parametrize(
    "name", ["paper_base", "paper_y10", "paper_alpha_0", "paper_alpha_025", "paper_alpha_1", "var"]
)
def test_today_the_wealth_is_the_budget_and_the_exposure_is_the_reference(name):
    case = problem(name).replace(sigma=0.2)
    strategy = strategy_for(case.replace(constraints=case.constraints or one_stock().constraints))
    assert float(strategy.wealth(0, RHO)[2]) == pytest.approx(float(case.x), rel=1e-8)
    exposure = float(strategy.holdings(0, RHO)[2, 0]) * 0.2 / 0.25
    assert exposure == pytest.approx(expected(name)["exposure"], rel=1e-6)


@pytest.mark.parametrize("gamma", [0.3, 1, 3])
def test_power_utility_holds_mertons_proportions_in_each_period(gamma):
    strategy = strategy_for(merton(gamma=gamma))
    for t, period in [(0, 0), (0.69, 0), (0.7, 1), (1.5, 1), (2 - 1e-9, 1), (2, 1)]:
        wealth, shares = np.asarray(strategy.wealth(t, RHO)), merton_shares(period, gamma)
        for found in (strategy.holdings(t, RHO), strategy.holdings_from_wealth(t, wealth)):
            np.testing.assert_allclose(found, np.outer(wealth, shares), rtol=1e-5)
    np.testing.assert_allclose(strategy.bond(2, RHO), wealth * (1 - shares.sum()), rtol=1e-5)


@pytest.mark.parametrize("left", [1, 0.3, 1e-2, 1e-5, 1e-9])
def test_a_jump_and_a_kink_match_their_closed_form_up_to_maturity(left):
    # With one exponential and no claim, Q is 0 below the jump, then max(5, 25 (z - exit)).
    solution = rq.solve(one_stock(gammas=[0.01, 0.01], high=0, wealth=5))
    jump, kink = norm.ppf(0.1), norm.ppf(0.99) - (float(solution.quantile(0.99)) - 5) / 25
    assert jump < kink - 0.2
    width = left**0.5
    mean = np.add.outer([jump, kink], width * np.array([-1, 0.1, 2])).ravel()
    rho = np.exp(-0.25 * (mean + 0.25 * left) - (0.02 + 0.25**2 / 2) * (1 - left))
    a, b, discount = (mean - jump) / width, (mean - kink) / width, np.exp(-0.02 * left)
    wealth = 5 * norm.cdf(a) + 25 * width * (b * norm.cdf(b) + norm.pdf(b))
    slope = 5 * norm.pdf(a) / width + 25 * norm.cdf(b)
    strategy = rq.replicate(solution)
    np.testing.assert_allclose(strategy.wealth(1 - left, rho), discount * wealth, rtol=1e-6)
    stock = strategy.holdings(1 - left, rho)[:, 0]
    np.testing.assert_allclose(stock, discount * slope / 0.2, rtol=1e-5)


def test_at_maturity_the_wealth_is_the_payoff():
    strategy = strategy_for(one_stock(wealth=5))
    np.testing.assert_allclose(strategy.wealth(1, RHO), strategy.solution.payoff(RHO), atol=1e-7)


def test_the_wealth_tells_the_holdings_and_none_are_held_at_the_bottom():
    strategy = strategy_for(one_stock(wealth=5))
    for t in (0, 0.5, 0.9):
        found = strategy.holdings_from_wealth(t, strategy.wealth(t, RHO))
        np.testing.assert_allclose(found, strategy.holdings(t, RHO), rtol=1e-6)
    assert not np.any(strategy.holdings_from_wealth(0.5, 1 - np.arange(1.0, 7)))


def test_the_holdings_are_the_derivative_of_wealth_in_the_state():
    strategy = strategy_for(one_stock(wealth=5))
    slopes = jax.grad(lambda rho: strategy.wealth(0.8, rho).sum())(jnp.asarray(RHO))
    stock = -RHO * np.asarray(slopes) * 0.25 / 0.2
    np.testing.assert_allclose(stock, strategy.holdings(0.8, RHO)[:, 0], rtol=1e-8)


def test_holdings_are_differentiable_in_the_place_of_a_jump():
    def stock(level):
        return strategy_for(one_stock(wealth=5, level=level)).holdings(0.5, RHO)

    difference = (stock(0.10001) - stock(0.09999)) / 2e-5
    np.testing.assert_allclose(jax.jvp(stock, (0.1,), (1.0,))[1], difference, rtol=1e-4, atol=1e-4)


def test_a_coarsened_payoff_keeps_the_averages_of_thousands_of_jumps():
    random = np.random.default_rng(0)
    jumps, sizes = np.sort(random.standard_normal(3000)), random.exponential(size=3000)
    levels = np.r_[0, np.cumsum(sizes)]
    coefficients = np.vstack([levels, np.zeros((3, levels.size))])
    payoff = Payoff.of(np.r_[-8.25, jumps, 8.25], coefficients, np.zeros(levels.size, bool))
    coarse = coarsened(payoff, 0.07)
    assert coarse.coefficients.size < payoff.coefficients.size / 4
    wanted = sizes @ norm.cdf(0.3, jumps, 0.07), sizes @ norm.pdf(0.3, jumps, 0.07)
    found = coarse.average(np.asarray(0.3), np.asarray(0.07))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_failed_solve_gives_nan():
    strategy = rq.replicate(rq.solve(one_stock(wealth=50), throw=False))
    assert np.isnan(strategy.holdings(0, RHO)).all()


def test_what_cannot_be_traded_is_explained():
    with pytest.raises(ValueError, match="give the BlackScholes market a sigma"):
        strategy_for(problem("paper_base"))
    with pytest.raises(ValueError, match="needs the Solution"):
        rq.replicate(one_stock())
    strategy = strategy_for(one_stock())
    for t, rho, message in [(1.1, 1, "horizon 1"), (0, 0, "above 0"), ([0, 1], RHO, "broadcast")]:
        with pytest.raises(ValueError, match=message):
            strategy.wealth(t, rho)
