"""Several stocks, their estimation from history, and a market known only by its kernel."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import P, data_file, expected, problem
from scipy import optimize, stats

import robustq as rq

SIGMA = np.array([[0.2, 0, 0], [0.1, 0.25, 0], [-0.05, 0.02, 0.15]])
B = np.array([0.07, 0.05, 0.04])


def kernel_of(market):
    kernel = jax.jit(lambda market: market.kernel())(market)
    return float(kernel.mu), float(kernel.sigma)


def test_the_kernel_of_several_stocks_has_the_best_sharpe_ratio():
    sharpe = np.sqrt((B - 0.02) @ np.linalg.solve(SIGMA @ SIGMA.T, B - 0.02))
    found = kernel_of(rq.MultiAsset(0.02, B, SIGMA, 3))
    assert found == pytest.approx(kernel_of(rq.BlackScholes(0.02, sharpe, 3)), rel=1e-13)


@pytest.mark.parametrize("times", [[0.5], [0, 0.5, 2]])
def test_the_periods_of_a_changing_market_add_up(times):
    market = rq.MultiAsset([0.01, 0.03], [[0.05], [0.12]], [[[0.2]], [[0.3]]], 2, times)
    variance = 0.5 * 0.2**2 + 1.5 * 0.3**2
    assert kernel_of(market) == pytest.approx((-0.05 - variance / 2, variance**0.5), rel=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": [[0.2, 0.1], [0.4, 0.2]]}, "singular"),
        ({"sigma": [[0.2, 0.1], [0, 0]]}, "singular"),
        ({"sigma": [np.eye(2), np.ones((2, 2))], "times": [0.5]}, "singular"),
        ({"sigma": [[0.2, 0.1, 0], [0, 0.2, 0]]}, "2 × 2"),
        ({"r": [0.01, 0.02]}, "times must hold the 1 dates"),
        ({"r": [0.01, 0.02], "b": np.ones((3, 2)), "times": [0.5]}, "must agree"),
        ({"r": [0.01, 0.02], "times": [1.5]}, "must not pass T"),
        ({"r": [0.01, 0.02, 0.03], "times": [0.6, 0.5]}, "must rise"),
        ({"r": [0.01, 0.02], "times": [0, 0.5, 0.9]}, "from 0 to T"),
    ],
)
def test_an_impossible_market_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        rq.MultiAsset(**{"r": 0.02, "b": [0.05, 0.06], "sigma": np.eye(2), "T": 1} | changes)


def test_a_quiet_stock_is_not_taken_for_a_redundant_one():
    market = rq.MultiAsset(0, [0.05, 3e-10], [[0.2, 0], [0, 1e-9]], 1)
    assert kernel_of(market)[1] == pytest.approx(np.hypot(0.25, 0.3))


def simulated_prices(rows, per_year=252):
    shocks = np.random.default_rng(0).standard_normal((rows, 3)) @ SIGMA.T / per_year**0.5
    return 100 * np.exp(np.cumsum((B - np.sum(SIGMA**2, axis=1) / 2) / per_year + shocks, axis=0))


def from_prices(prices, per_year=252):
    return rq.MultiAsset.from_prices(prices, periods_per_year=per_year, r=0.02, T=1)


def assert_same(market, other):
    for name in ("r", "b", "sigma"):
        np.testing.assert_allclose(getattr(market, name), getattr(other, name), atol=1e-11)


def test_estimation_recovers_the_coefficients():
    market = from_prices(simulated_prices(20_000, per_year=4), per_year=4)
    # Three standard errors: 0.27 / √5000 for b, and 0.25 / √20000 for sigma.
    np.testing.assert_allclose(market.b, B, atol=0.0115)
    np.testing.assert_allclose(market.sigma, SIGMA, atol=0.0053)


def test_every_way_to_state_one_history_gives_one_market():
    prices = simulated_prices(300)
    market, returns, bond = from_prices(prices), prices[1:] / prices[:-1] - 1, np.expm1(0.02 / 252)
    dated = pd.DataFrame(prices, index=pd.bdate_range("2020-01-01", periods=300))
    assert_same(from_prices(dated.iloc[::-1]), market)
    for table, units in [
        (returns, {"percent": False, "excess": False, "r": 0.02}),
        (100 * (returns - bond), {"percent": True, "excess": True, "r": 0.02}),
        (100 * returns, {"percent": True, "excess": False, "riskless": np.full(299, 100 * bond)}),
    ]:
        assert_same(rq.MultiAsset.from_returns(table, periods_per_year=252, T=1, **units), market)


def test_a_gap_in_prices_is_reported_and_keeps_the_growth():
    def growth(market):
        return np.asarray(market.b) - np.sum(np.square(np.asarray(market.sigma)), axis=1) / 2

    prices = simulated_prices(300)
    whole = growth(from_prices(prices))
    prices[100:110, 1] = np.nan
    with pytest.warns(UserWarning, match="10 of 300 rows"):
        np.testing.assert_allclose(growth(from_prices(prices)), whole)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda prices: np.c_[prices, 2 * prices[:, 0]], "singular: column 4"),
        (lambda prices: np.c_[prices, 1.0001 ** np.arange(50)], "singular: column 4"),
        (lambda prices: np.c_[np.arange(1, 51), prices], "counts the rows"),
        (lambda prices: np.diff(prices, axis=0), "are these returns"),
        (lambda prices: prices.T, "a row per date"),
        (lambda prices: "prices.csv", "read_table"),
    ],
)
def test_a_table_that_cannot_be_prices_is_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        from_prices(spoil(simulated_prices(50)))


def test_european_indices_match_the_moments_of_their_log_returns():
    path = data_file("EuStockMarkets.csv")
    market = from_prices(rq.read_table(path), per_year=260)
    logs = np.log(pd.read_csv(path, index_col=0)).diff().dropna()
    np.testing.assert_allclose(market.sigma @ market.sigma.T, 260 * logs.cov(), rtol=1e-10)
    np.testing.assert_allclose(market.b, 260 * (logs.mean() + logs.var() / 2), rtol=1e-10)


def test_monthly_excess_returns_in_percent():
    table = rq.read_table(data_file("Capm.csv"))
    units = {"periods_per_year": 12, "excess": True, "T": 1, "riskless": table["rf"]}
    market = rq.MultiAsset.from_returns(table["rmrf"], percent=True, **units)
    # The plain moments of simple returns differ only in the second order.
    assert float(market.r) == pytest.approx(0.12 * table["rf"].mean(), rel=0.01)
    assert float(market.b[0] - market.r) == pytest.approx(0.12 * table["rmrf"].mean(), rel=0.02)
    assert float(market.sigma[0, 0]) == pytest.approx(12**0.5 * table["rmrf"].std() / 100, rel=0.02)
    with pytest.raises(ValueError, match="percent=True"):
        rq.MultiAsset.from_returns(table["rmrf"], percent=False, **units)


def test_a_lognormal_kernel_is_black_scholes():
    market = rq.Kernel(rq.LogNormal(-0.02 - 0.25**2 / 2, 0.25))
    solution, wanted = (
        rq.solve(problem("paper_base").replace(market=market)),
        expected("paper_base"),
    )
    for name in ("value", "multiplier", "certainty_equivalent"):
        assert float(getattr(solution, name)) == pytest.approx(wanted[name], rel=1e-8)
    np.testing.assert_allclose(solution.quantile(P), np.array(wanted["quantile"], float), atol=1e-6)
    with pytest.raises(ValueError, match="no stocks to trade"):
        rq.replicate(solution)


def test_a_sample_of_the_kernel_is_solved_state_by_state():
    rho = np.random.default_rng(0).permutation(stats.gamma.ppf(np.arange(0.5, 40) / 40, 12) / 12.5)
    utility = rq.WeightedExponential([1], [0.1])
    solution = rq.solve(rq.Problem(utility, rq.Constant(1), rq.Kernel(rq.Empirical(rho)), 0.3, 2))

    def payoff(multiplier):
        return np.maximum(-10 * np.log(10 * multiplier * rho) - 1, 0)

    multiplier = optimize.brentq(lambda m: np.mean(rho * payoff(m)) - 2, 1e-3, 1, xtol=1e-15)
    assert 0 < np.count_nonzero(payoff(multiplier)) < rho.size
    assert float(solution.multiplier) == pytest.approx(multiplier, rel=1e-8)
    np.testing.assert_allclose(solution.payoff(rho), payoff(multiplier), atol=1e-7)


def test_a_kernel_must_be_positive():
    with pytest.raises(ValueError, match="arbitrage"):
        rq.Kernel(rq.Empirical([0.5, 0, 1.5]))
