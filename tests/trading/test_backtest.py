"""Trading at discrete dates, on simulated and historical prices, and its command."""

import json

import numpy as np
import pandas as pd
import pytest
from reference import data_file
from strategies import R, merton, merton_shares, one_stock, strategy_for

import robustq as rq
from robustq._cli.main import main
from robustq._trading.breaches import breaches


def history(rows, per_year=12):
    shocks = np.random.default_rng(1).standard_normal(rows)
    return 50 * np.exp(np.cumsum(0.05 / per_year + 0.2 * shocks / per_year**0.5))


@pytest.mark.parametrize("problem", [one_stock, merton])
def test_the_error_falls_like_the_root_of_the_number_of_dates(problem):
    strategy, steps = strategy_for(problem()), [20, 80, 320]
    errors = [rq.backtest(strategy, steps=count, paths=4000).rms_error for count in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("steps", [1, 50])
def test_simulated_payoffs_have_the_optimal_law_whatever_the_dates(steps):
    result = rq.backtest(strategy := strategy_for(merton()), steps=steps, paths=40_000)
    np.testing.assert_allclose(result.optimal_quantile, strategy.solution.quantile(result.p))
    found = result.quantile if steps > 1 else np.quantile(result.target, result.p)
    np.testing.assert_allclose(found, result.optimal_quantile, rtol=0.01)


def test_a_history_is_traded_as_a_ledger_would_trade_it():
    strategy, prices = strategy_for(one_stock(wealth=5)), history(1200)
    result = rq.backtest(strategy, prices, periods_per_year=12, cost=0.01)
    assert result.terminal.size == 1200 - 12
    for start in (0, 500, 1187):
        path, t = prices[start : start + 13], np.arange(13) / 12
        brownian = (np.log(path / path[0]) - (0.07 - 0.2**2 / 2) * t) / 0.2
        rho = np.exp(-0.25 * brownian - (0.02 + 0.25**2 / 2) * t)
        stock = np.vstack([strategy.holdings(t[k : k + 6], rho[k : k + 6]) for k in (0, 6)])
        bought = np.diff(stock[:, 0] / path[:-1], prepend=0, append=0) * path
        cash = 7.66 * np.exp(0.02) - (bought + 0.01 * np.abs(bought)) @ np.exp(0.02 * (1 - t))
        assert result.terminal[start] == pytest.approx(cash, abs=1e-3)
        assert result.turnover[start] == pytest.approx(np.abs(bought).sum(), rel=1e-4)
        # Just after each trade and just before the next, with the costs so far paid.
        paid = np.cumsum((bought + 0.01 * np.abs(bought))[:-1] * np.exp(-0.02 * t[:-1]))
        stocks = stock[:, 0] * np.array([np.ones(12), path[1:] / path[:-1]])
        wealth = stocks + (7.66 - paid) * np.exp(0.02 * np.array([t[:-1], t[1:]]))
        leverage = np.max(stocks / wealth) if wealth.min() > 0 else np.inf
        assert result.leverage[start] == pytest.approx(leverage, rel=1e-3)
        assert result.target[start] == pytest.approx(float(strategy.solution.payoff(rho[-1])))


def test_several_stocks_are_bought_in_mertons_proportions_and_held():
    prices = np.array([[100, 50], [130, 35]])
    result = rq.backtest(strategy_for(merton()), prices, periods_per_year=0.5)
    shares, bond = merton_shares(0), np.exp(R @ [0.7, 1.3])
    assert result.terminal == pytest.approx(
        [10 * (shares @ [1.3, 0.7] + (1 - shares.sum()) * bond)]
    )


def test_costs_come_off_the_same_paths():
    strategy = strategy_for(one_stock())
    free, dear, other = (
        rq.backtest(strategy, steps=12, paths=500, **options)
        for options in ({}, {"cost": 0.01}, {"seed": 1})
    )
    np.testing.assert_allclose(free.terminal - dear.terminal, dear.costs)
    assert np.all((dear.costs >= 0.01 * dear.turnover) & (dear.costs <= 0.0103 * dear.turnover))
    assert dear.rms_error == pytest.approx(free.rms_error)
    assert other.rms_error != free.rms_error


def test_trading_breaks_constraints_that_the_payoff_keeps():
    result = rq.backtest(strategy_for(one_stock(wealth=5)), steps=24)
    solvent, at_risk = result.breaches
    assert (solvent.exact, solvent.traded) == (0, np.mean(result.terminal < 0))
    assert at_risk.exact == pytest.approx(0.1, abs=0.01)
    assert at_risk.traded == np.mean(result.terminal < 5) > 0.2


def test_each_kind_of_constraint_is_measured():
    kinds = [rq.Floor(2), rq.Floor(rq.Uniform(0, 8)), rq.Cap(8), rq.ExpectedShortfall(0.375, 2.2)]
    scores, traded, exact = np.array([[0, -2, 2, 0], [3, 1, 9, 4.5], [4, 2, 8, 4]])
    problem, wealth = one_stock().replace(constraints=kinds), np.stack([traded, exact])
    found = [row[2:] for row in breaches(problem, scores, wealth, np.zeros((2, 4)))]
    wanted = [(0, 0, 0, 0), (0, 0.25, 0, 1), (0, 0.25, 0, 1), (0, 0.25, 0, 1)]
    np.testing.assert_allclose(found, [*wanted, (2.2, 5 / 3, 8 / 3, 2.2 - 5 / 3)])


def test_constraints_on_total_wealth_are_measured_under_the_worst_dependence():
    # Paths that end evenly between 10 and 20, or at 14, beside a loss that is even from 0 to 4.
    paths = 2000
    wealth = np.stack([10 + 10 * np.arange(paths) / paths, np.full(paths, 14.0)])
    limits = [
        rq.Floor(7, total=True),
        rq.ExpectedShortfall(0.5, 10, total=True),
        rq.ValueAtRisk(0.1, 9, total=True),
    ]
    problem = one_stock(low=-4, high=0).replace(constraints=limits)
    floor, shortfall, at_risk = breaches(problem, np.zeros(paths), wealth, 0 * wealth)[1:]
    np.testing.assert_allclose(floor[2:], [0, 0.1, 0, 0.5], atol=5e-3)
    np.testing.assert_allclose(shortfall[2:], [10, 12.5 - 3, 14 - 3, 0.5], atol=5e-3)
    # Each path below 13 can be given a loss that takes it below 9, and the 10% level is at 11 - 4.
    np.testing.assert_allclose(at_risk[2:], [0.1, 0.3, 0, 2], atol=5e-3)


def test_without_a_reward_for_risk_the_bond_is_held():
    result = rq.backtest(strategy_for(one_stock(theta=0)), steps=5, paths=100)
    np.testing.assert_allclose([result.terminal, result.target], 7.66 * np.exp(0.02))
    assert result.turnover.max() < 1e-6


def test_a_reward_that_ends_early_ends_the_trading():
    result = rq.backtest(strategy_for(merton(b=[[0.06, 0.02], [0.04, 0.04]])), steps=60, paths=500)
    np.testing.assert_allclose(result.wealth[:, -1], result.wealth[:, 21] * np.exp(0.04 * 1.3))
    assert result.rms_error < 0.1 * result.target.std()


def test_dates_give_the_order_and_the_frequency_and_gaps_are_reported():
    strategy, prices = strategy_for(one_stock()), history(40)
    dated = pd.Series(prices, pd.date_range("2020-01-31", periods=40, freq="ME"))
    wanted = rq.backtest(strategy, prices, periods_per_year=12).terminal
    np.testing.assert_allclose(rq.backtest(strategy, dated.iloc[::-1]).terminal, wanted)
    dated.iloc[[0, 39, 30]] = np.nan
    with pytest.warns(UserWarning, match="1 take the price before, and 2 rows"):
        found = rq.backtest(strategy, dated).terminal
    # Other paths lay out the tables of holdings differently, and those are good to 1e-4.
    np.testing.assert_allclose(found[:17], wanted[1:18], rtol=1e-4)


def test_monthly_prices_taken_as_daily_are_noticed():
    with pytest.warns(UserWarning, match="taken as daily|volatility of") as notes:
        rq.backtest(strategy_for(one_stock(T=0.25)), history(70))
    assert len(notes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"paths": 2.5}, "paths must be a whole number"),
        ({"paths": 10**9}, "to 10,000,000"),
        ({"cost": 1}, "cost must be a share"),
        ({"periods_per_year": 12}, "describes prices"),
        ({"prices": history(40), "paths": 5}, "for a simulation"),
        ({"prices": history(10), "periods_per_year": 12}, "span 0.75 years"),
        ({"prices": history(40), "periods_per_year": 12, "steps": 13}, "from 1 to 12"),
        ({"prices": history(40).reshape(20, 2), "periods_per_year": 12}, "has 1 stock"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rq.backtest(strategy_for(one_stock()), **options)


def test_a_failed_solve_is_not_traded():
    with pytest.raises(ValueError, match="nothing to trade"):
        rq.backtest(rq.replicate(rq.solve(one_stock(wealth=50), throw=False)))


@pytest.fixture
def file(tmp_path):
    rq.save(one_stock(wealth=5), tmp_path / "var.toml")
    return str(tmp_path / "var.toml")


def test_the_command_reports_what_the_function_finds(file, tmp_path, capsys):
    result = rq.backtest(strategy_for(one_stock(wealth=5)), steps=12, paths=300, cost=0.01, seed=2)
    arguments = ["backtest", file, "--steps=12", "--paths=300", "--cost=0.01", "--seed=2"]
    assert main([*arguments, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["rms_error"] == pytest.approx(result.rms_error)
    assert report["exact_max_leverage"] == pytest.approx(result.exact_leverage.max())
    assert report["max_leverage"] is None and result.max_leverage == np.inf
    assert report["costs"] == pytest.approx(result.costs.mean())
    assert report["quantile"] == pytest.approx(np.quantile(result.terminal, report["p"]))
    assert main([*arguments, "--plot", str(tmp_path / "backtest.png")]) == 0
    assert f"{result.rms_error:.4g}" in capsys.readouterr().out
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_trades_a_real_history(file, capsys):
    arguments = ["backtest", file, "--prices", str(data_file("EuStockMarkets.csv"))]
    assert main(arguments) == 2
    assert "give one --column" in capsys.readouterr().err
    options = ["--column=dax", "--periods-per-year=260", "--set=sigma=0.166", "--set=wealth=0"]
    assert main([*arguments, *options, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["paths"], report["steps"]) == (1600, 260)
    assert report["rms_error"] < 0.1 * (report["target_quantile"][5] - report["target_quantile"][1])


def test_the_command_refuses_options_for_prices_without_prices(file, capsys):
    assert main(["backtest", file, "--column", "DAX"]) == 2
    assert "--prices" in capsys.readouterr().err
