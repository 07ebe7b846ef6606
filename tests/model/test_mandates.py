"""Markets without short sales or with a fixed mix, and what Leverage asks of a market."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import robustq as rq
from robustq._model.markets.matrices import has_independent_rows, inverse

SIGMA = np.array([[0.2, 0, 0], [0.18, 0.173494, 0], [0.05, 0.034583, 0.137128]])
B = np.array([0.09, 0.05, 0.06])


@jax.jit
def described(market):
    """The kernel's deviation, the growth-optimal portfolios, and the two answers for a solver."""
    deviation, stocks = market.score_exposure()
    return market.kernel().sigma, deviation * stocks, market.gross_exposure(), market.cash_only()


def nonnegative_portfolio(excess, sigma):
    # Not `nnls`, which in SciPy 1.15 stops short of the optimum in one of these cases.
    theta = np.linalg.solve(sigma, excess)
    found = optimize.lsq_linear(sigma.T, theta, (0, np.inf), method="bvls", tol=1e-14)
    return np.where(found.active_mask == 0, found.x, 0)


@pytest.mark.parametrize(("stocks", "dtype"), [(3, float), (12, float), (40, float), (3, "f4")])
def test_long_only_portfolios_are_scipys_nonnegative_least_squares(stocks, dtype):
    random = np.random.default_rng(stocks)
    noise = random.normal(size=(200, stocks, stocks + 2)) + random.normal(size=(200, 1, stocks + 2))
    sigmas = np.linalg.cholesky(noise @ noise.mT) * 10 ** random.uniform(-2, 0, (200, stocks, 1))
    excesses = random.normal(0.05, 0.2, (200, stocks)) * np.linalg.norm(sigmas, axis=2)

    def market(b, sigma):
        return rq.MultiAsset(np.zeros((), dtype), b, sigma, np.ones((), dtype), long_only=True)

    markets = jax.vmap(market)(excesses.astype(dtype), sigmas.astype(dtype))
    deviations, found, _, cash = jax.vmap(described)(markets)
    wanted = np.array(list(map(nonnegative_portfolio, excesses, sigmas)))
    assert found.dtype == np.dtype(dtype)
    np.testing.assert_array_equal(np.sign(found[:, 0]), np.sign(wanted))
    np.testing.assert_array_equal(cash, ~wanted.any(axis=1))
    tolerance = 1e-9 if dtype is float else 2e-3
    np.testing.assert_allclose(found[:, 0], wanted, rtol=tolerance)
    sharpe_ratios = np.sqrt(np.sum(wanted * excesses, axis=1))
    np.testing.assert_allclose(deviations, sharpe_ratios, rtol=tolerance)


def test_each_period_has_its_own_long_only_portfolio():
    b = np.array([B, [0.01, 0.0, 0.02], [0.03, 0.12, 0.0]])
    market = rq.MultiAsset(0.02, b, SIGMA, 4, [1, 2], long_only=True)
    deviation, found, gross, cash = described(market)
    wanted = np.array([nonnegative_portfolio(row - 0.02, SIGMA) for row in b])
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-14)
    assert not cash and not found[1].any()
    assert deviation**2 == pytest.approx([1, 1, 2] @ np.sum(wanted * (b - 0.02), axis=1))
    assert gross == pytest.approx(wanted.sum(axis=1).max() / deviation)


@pytest.mark.parametrize("mix", [None, [1, 0, 0]])
def test_with_no_stock_worth_holding_there_is_only_cash(mix):
    def figures(b):
        return described(rq.MultiAsset(0.02, b, SIGMA, 1, long_only=True, mix=mix))

    b = np.array([0.02, -0.03, 0.02])
    deviation, portfolios, gross, cash = figures(b)
    assert cash and deviation == 0 and not portfolios.any() and 0 < gross < np.inf
    assert not jax.grad(lambda b: figures(b)[0])(b).any()


@pytest.mark.parametrize("restriction", [{}, {"long_only": True}, {"mix": [2, 1, 1]}])
def test_derivatives_match_differences(restriction):
    @jax.jit
    def figures(step):
        sigma = SIGMA + step * jnp.arange(9.0).reshape(3, 3) / 9
        market = rq.MultiAsset(0.02, B + step * np.array([1, -2, 0.5]), sigma, 2, **restriction)
        return market.kernel().sigma + market.gross_exposure()

    difference = (figures(1e-6) - figures(-1e-6)) / 2e-6
    assert jax.grad(figures)(0.0) == pytest.approx(float(difference), rel=1e-7)


@pytest.mark.parametrize("mix", [[0.5, 0.3, 0.2], [50, 30, 20], [-1, 1, 0]])
def test_a_mix_is_a_market_of_one_fund(mix):
    reward, volatility = (B - 0.02) @ mix, np.linalg.norm(mix @ SIGMA)
    deviation, found, gross, cash = described(rq.MultiAsset(0.02, B, SIGMA, 4, mix=mix))
    assert cash is None
    assert deviation == pytest.approx(2 * abs(reward) / volatility, rel=1e-13)
    np.testing.assert_allclose(found[0], reward / volatility**2 * np.array(mix), rtol=1e-13)
    assert gross == pytest.approx(np.abs(mix).sum() / (2 * volatility), rel=1e-13)


def test_gross_exposure_of_one_stock_and_of_markets_without_stocks():
    for theta in (0.25, -0.25, 0.0):
        assert described(rq.BlackScholes(0.02, theta, 4, 0.2))[2] == pytest.approx(1 / 0.4)
    ends_at_the_horizon = rq.MultiAsset(0, [[0.05], [0.9]], [[0.2]], 4, [4])
    assert described(ends_at_the_horizon)[2] == pytest.approx(1 / 0.4)
    for market in (rq.BlackScholes(0.02, 0.25, 1), rq.Kernel(rq.LogNormal(0, 0.2))):
        assert market.cash_only() is None
        with pytest.raises(ValueError, match=r"Leverage.*sigma"):
            jax.jit(lambda market: market.gross_exposure())(market)


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        ({"mix": [1, -1, 1], "long_only": True}, "long_only forbids"),
        ({"mix": [0, 0, 0]}, "must hold some stock"),
        ({"mix": [1, 1]}, "each of the 3 stocks"),
        ({"mix": [1, np.nan, 1]}, "finite"),
        ({"long_only": "no"}, "True or False"),
    ],
)
def test_an_impossible_restriction_is_refused(restriction, message):
    with pytest.raises(ValueError, match=message):
        rq.MultiAsset(0.02, B, SIGMA, 1, **restriction)


def test_estimators_take_restrictions_and_match_a_mix_to_columns_by_name():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (50, 2)), columns=["A", "B"])
    common = {"periods_per_year": 252, "r": 0.02, "T": 1, "long_only": True}
    for market in (
        rq.MultiAsset.from_prices((1 + returns).cumprod(), mix={"B": 3, "A": 1}, **common),
        rq.MultiAsset.from_returns(returns, percent=False, excess=False, mix=[1, 3], **common),
    ):
        assert market.long_only and market.mix.tolist() == [1, 3]
    with pytest.raises(ValueError, match="the columns are"):
        rq.MultiAsset.from_prices((1 + returns).cumprod(), mix={"A": 1, "C": 1}, **common)


def test_subclasses_keep_their_positional_fields_and_their_own_meanings():
    class Labelled(rq.MultiAsset):
        mix: str = eqx.field(static=True, default="")

    class OneYear(rq.MultiAsset):
        def __init__(self, r, b, sigma):
            self.r, self.b, self.sigma, self.T, self.times = r, b, sigma, 1, None

    wanted = described(rq.MultiAsset(0.02, B, SIGMA, 1))[0]
    for market in (Labelled(0.02, B, SIGMA, 1, None, "balanced"), OneYear(0.02, B, SIGMA)):
        assert described(market)[0] == wanted


def test_restrictions_enter_a_file_only_when_used():
    def problem(**restriction):
        market = rq.MultiAsset(0.02, B, SIGMA, 1, **restriction)
        return rq.Problem(rq.Power(2), rq.Constant(0), market, 0, 1)

    assert list(rq.to_dict(problem())["market"]) == ["kind", "r", "b", "sigma", "T"]
    market = rq.from_dict(rq.to_dict(problem(long_only=True, mix=[1, 2, 3]))).market
    assert market.long_only and market.mix.tolist() == [1, 2, 3]


def test_small_matrices_are_inverted_and_checked_without_lapack():
    matrices = np.random.default_rng(0).normal(size=(50, 5, 5))
    matrices[:, 0, 0] = 0  # Only pivoting gets past this.
    np.testing.assert_allclose(inverse(matrices), np.linalg.inv(matrices), rtol=1e-9)
    matrices[::2, 4] = matrices[::2, 1] - 2 * matrices[::2, 3]
    for check in (has_independent_rows, jax.jit(has_independent_rows)):
        np.testing.assert_array_equal(check(matrices), np.arange(50) % 2 == 1)
    market = rq.MultiAsset(0.02, B, SIGMA, 1, long_only=True)
    assert "lapack" not in described.lower(market).as_text()
