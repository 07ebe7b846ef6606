"""The hedge keeps a limit on leverage, and sells nothing short, at any time and in any state."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import problem
from strategies import limited, one_stock, strategy_for

import robustq as rq
from robustq._cli.main import main
from robustq._trading.hedge import Hedge

SHARES_OF_HORIZON = np.array([0, 0.3, 0.9, 0.999, 1 - 1e-8, 1])
RHO = np.r_[np.geomspace(0.3, 3, 400), np.geomspace(1e-12, 1e12, 200)]
# The solver keeps the growth of the payoff to about this share.
ROUNDING = 1e-7


def with_limit(case, ratio, wealth=0):
    return case.replace(sigma=0.2, constraints=[rq.Leverage(ratio), rq.ValueAtRisk(0.1, wealth)])


ONE_STOCK = {
    "binding throughout": with_limit(one_stock(), 3),
    "with a guarantee": with_limit(one_stock(), 2, wealth=6.5),
    # Its free curve turns steeply upwards far outside the solver's grid.
    "with a flat": with_limit(problem("paper_alpha_025"), 1),
    "for an optimist": with_limit(problem("paper_alpha_1"), 5),
    "over thirty years": with_limit(one_stock(T=30, x=100), 1),
}


@pytest.mark.parametrize("name", ONE_STOCK)
def test_the_limit_is_reached_and_never_passed(name):
    strategy = strategy_for(case := ONE_STOCK[name])
    ratio, t = float(case.constraints[0].ratio), float(case.market.T) * SHARES_OF_HORIZON[:, None]
    wealth = np.asarray(strategy.wealth(t, RHO[None]))
    for stock, worth in [
        (strategy.holdings(t, RHO[None]), wealth),
        (strategy.holdings_from_wealth(t, wealth[:, ::10]), wealth[:, ::10]),
    ]:
        shares = np.asarray(stock)[..., 0] / worth
        assert shares.min() >= 0
        assert shares.max() == pytest.approx(ratio, rel=ROUNDING)
    assert float(strategy.wealth(0, 1)) == pytest.approx(float(case.x), rel=1e-8)
    np.testing.assert_allclose(wealth[-1, :400], strategy.solution.payoff(RHO[:400]), rtol=1e-5)


@pytest.mark.parametrize("name", ["with a guarantee", "with a flat"])
def test_a_backtest_plans_within_the_limit_and_drifts_less_the_more_it_trades(name):
    strategy = strategy_for(case := ONE_STOCK[name])
    ratio = float(case.constraints[0].ratio)
    monthly, daily = (rq.backtest(strategy, steps=steps, paths=2000) for steps in (12, 252))
    assert daily.exact_leverage.max() == pytest.approx(ratio, rel=ROUNDING)
    assert ratio < daily.max_leverage < monthly.max_leverage
    breach = daily.breaches[1]
    assert breach[1:5] == (
        "greatest leverage",
        ratio,
        daily.max_leverage,
        daily.exact_leverage.max(),
    )
    assert 0 < breach.depth < daily.max_leverage - ratio


@pytest.mark.parametrize("ratio", [0, 0.4, 1, 10])
def test_the_share_in_one_fund_is_mertons_or_the_limit(ratio):
    strategy = strategy_for(limited(ratio=ratio, mix=[1, 0, 0]))
    t, merton = SHARES_OF_HORIZON[:, None], 0.07 / (2 * 0.2**2)
    wealth = np.asarray(strategy.wealth(t, RHO[None]))
    shares = np.asarray(strategy.holdings(t, RHO[None])) / wealth[..., None]
    np.testing.assert_allclose(shares[..., 0], min(merton, ratio), atol=ROUNDING)
    assert not shares[..., 1:].any()


def changing_market():
    """Long only: two stocks are held at first, then none, then one."""
    b = [[0.09, 0.05, 0.06], [0.01, 0, 0.02], [0.03, 0.08, 0.0]]
    market = rq.MultiAsset(0.02, b, limited().market.sigma, 2, [0.5, 1], long_only=True)
    return limited(ratio=0.8).replace(market=market)


@pytest.mark.slow
def test_several_stocks_are_never_short_and_reach_the_limit_in_the_most_levered_period():
    strategy, t = strategy_for(changing_market()), np.array([[0.2], [0.7], [1.5], [2]])
    shares = strategy.holdings(t, RHO[None]) / strategy.wealth(t, RHO[None])[..., None]
    held = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 0], [0, 1, 0]])
    assert np.all(np.sign(shares) == held[:, None])
    np.testing.assert_allclose(shares[0].sum(axis=1), 0.8, rtol=ROUNDING)
    assert shares[1:].sum(axis=2).max() < 0.8
    result = rq.backtest(strategy, steps=200, paths=2000)
    assert result.exact_leverage.max() == pytest.approx(0.8, rel=ROUNDING)
    assert result.rms_error < 0.01 * result.target.std()


def test_a_backtests_tables_add_no_short_sale_beside_a_jump():
    hedge = Hedge.of(strategy_for(one_stock(wealth=5)), np.linspace(0, 1, 253))
    for date in hedge.dates[-6:-1]:
        assert hedge.position(date, np.linspace(-4, 4, 5000)).stocks.min() >= 0


@pytest.mark.slow
def test_with_no_stock_worth_holding_even_an_optimist_holds_cash():
    market = rq.MultiAsset(0.02, [0.01, 0.02], np.eye(2) / 5, 1, long_only=True)
    strategy = strategy_for(problem("paper_alpha_1").replace(market=market))
    assert not np.any(strategy.holdings_from_wealth(0.5, [1, 15.17 * np.exp(0.01), 30]))
    result = rq.backtest(strategy, steps=5, paths=50)
    np.testing.assert_allclose(result.terminal, float(strategy.solution.problem.x) * np.exp(0.02))
    assert result.max_leverage == 0


@pytest.mark.slow
def test_traced_holdings_are_the_same_and_have_a_derivative_in_the_limit():
    def stock(ratio):
        return strategy_for(with_limit(one_stock(), ratio, wealth=6.5)).holdings(0.5, 0.85)[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(stock)))(jnp.array([2.0, 3.0]))
    for ratio, value, slope in zip([2.0, 3.0], values, slopes, strict=True):
        assert value == pytest.approx(float(stock(ratio)), rel=1e-7)
        difference = float(stock(ratio + 1e-3) - stock(ratio - 1e-3)) / 2e-3
        assert slope == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_the_limit_is_kept_in_float32():
    with jax.enable_x64(False):
        strategy = strategy_for(with_limit(one_stock(), 2, wealth=6.5))
        t, rho = SHARES_OF_HORIZON[:, None], RHO[None, :400:8]
        wealth = strategy.wealth(t, rho)
        for stock in (strategy.holdings(t, rho), strategy.holdings_from_wealth(t, wealth)):
            assert stock.dtype == np.float32
            assert np.max(stock[..., 0] / wealth) == pytest.approx(2, rel=1e-3)
        result = rq.backtest(strategy, steps=12, paths=500)
        assert result.exact_leverage.max() == pytest.approx(2, rel=1e-3)


def test_the_command_reports_the_leverage(tmp_path, capsys):
    rq.save(case := ONE_STOCK["with a guarantee"], file := tmp_path / "limited.toml")
    result = rq.backtest(strategy_for(case), steps=12, paths=300)
    assert main(arguments := ["backtest", str(file), "--steps=12", "--paths=300"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["Greatest", "leverage", f"{result.max_leverage:.4g}"] in [line[:3] for line in lines]
    assert main([*arguments, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["max_leverage"] == pytest.approx(result.max_leverage)
    assert report["breaches"][1]["measure"] == "greatest leverage"
