"""The best proportions of stocks under a limit on leverage."""

import itertools

import jax
import numpy as np
import pytest
from reference import data_file
from strategies import limited, strategy_for

import robustq as rq


def quadratic_programme(market, gamma, ratio):
    """Maximise πᵀ(b - r) - γ πᵀσσᵀπ / 2 with Σ|π| ≤ ratio, by trying every pattern of signs."""
    rewards, sigma = np.asarray(market.b) - float(market.r), np.asarray(market.sigma)
    curvature, candidates = gamma * sigma @ sigma.T, [np.zeros(rewards.size)]
    for signs in itertools.product([0, 1] if market.long_only else [0, 1, -1], repeat=rewards.size):
        signs, held = np.array(signs), np.flatnonzero(signs)
        if held.size:
            free, per_penalty = np.zeros((2, rewards.size))
            inverse = np.linalg.inv(curvature[np.ix_(held, held)])
            free[held], per_penalty[held] = inverse @ rewards[held], inverse @ signs[held]
            shares = free - max(signs @ free - ratio, 0) / (signs @ per_penalty) * per_penalty
            candidates += [shares] * bool(np.all(shares * signs >= 0))
    return max(candidates, key=lambda shares: shares @ rewards - shares @ curvature @ shares / 2)


def assert_holds_the_programmes_shares(problem):
    mix = np.asarray(rq.best_mix(problem))
    strategy = strategy_for(problem.replace(mix=mix))
    ratio = float(problem.constraints[0].ratio)
    wanted = quadratic_programme(problem.market, float(problem.utility.gamma), ratio)
    assert np.abs(mix).sum() == pytest.approx(1)
    np.testing.assert_array_equal(np.sign(mix), np.sign(wanted))
    for t, rho in [(0, 1), (0.9, 0.6)]:
        shares = np.asarray(strategy.holdings(t, rho)) / float(strategy.wealth(t, rho))
        np.testing.assert_allclose(shares, wanted, atol=1e-5 * np.abs(wanted).sum())


@pytest.mark.parametrize("long_only", [False, True])
@pytest.mark.parametrize("ratio", [0.05, 0.6, 1, 1.5, 50])
def test_power_utility_holds_the_shares_of_the_quadratic_programme(ratio, long_only):
    assert_holds_the_programmes_shares(limited(ratio=ratio, long_only=long_only))


@pytest.mark.parametrize("seed", range(4))
def test_so_it_does_in_random_markets(seed):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(3, 5)) + random.normal(size=(1, 5))
    market = {
        "b": random.normal(0.04, 0.05, 3),
        "sigma": 0.07 * np.linalg.cholesky(noise @ noise.T),
    }
    assert_holds_the_programmes_shares(limited(ratio=0.8, long_only=False, **market))


def test_stocks_with_equal_rewards_share_a_tight_limit():
    market = {"b": [0.08, 0.08, 0.03], "sigma": np.diag([0.1, 0.2, 0.2])}
    assert_holds_the_programmes_shares(limited(ratio=0.1, **market))


def test_the_european_indices():
    prices = rq.read_table(data_file("EuStockMarkets.csv"))
    market = rq.MultiAsset.from_prices(prices, periods_per_year=260, r=0.02, T=1, mix=np.ones(4))
    assert_holds_the_programmes_shares(limited(ratio=0.6).replace(market=market))


def test_with_no_stock_worth_holding_the_mix_gives_cash():
    problem = limited(b=[0.01, 0.02, 0.0])
    solution = rq.solve(problem.replace(mix=rq.best_mix(problem)))
    assert float(solution.certainty_equivalent) == pytest.approx(100 * np.exp(0.02))


@pytest.mark.slow
def test_only_mixes_that_can_meet_the_constraints_are_chosen():
    def problem(x):
        at_risk = rq.ValueAtRisk(0.7, 112)
        return limited(x=x).replace(constraints=[rq.Leverage(1), at_risk])

    diversified = problem(100).replace(mix=rq.best_mix(limited(ratio=50)))
    x = float(rq.minimum_budget(diversified)) - 0.1
    assert rq.solve(problem(x).replace(mix=rq.best_mix(problem(x)))).success
    with pytest.raises(rq.InfeasibleError):
        rq.best_mix(problem(50))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": []}, "needs a Leverage"),
        ({"market": rq.BlackScholes(0.02, 0.25, 1, 0.2)}, "at least two stocks"),
        ({"market": rq.MultiAsset(0.02, [0.05], [[0.2]], 1)}, "at least two stocks"),
        ({"r": [0.01, 0.02], "times": [0.5]}, "constant coefficients"),
    ],
)
def test_a_problem_with_no_mix_to_choose_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        rq.best_mix(limited(**changes))


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(rq.best_mix)(limited())
