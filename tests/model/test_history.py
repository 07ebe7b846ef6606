"""Histories of prices and returns in the forms that people hold them, and with their faults."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import data_file, problem

import robustq as rq

DOWNLOADS = Path(__file__).parents[1] / "data" / "downloads"
DAYS = pd.bdate_range("2023-01-02", periods=60)
RETURNS = np.random.default_rng(1).normal(0.002, 0.01, (60, 2))
PRICES = 100 * np.cumprod(1 + RETURNS, axis=0)
BOND = np.linspace(0, 0.0004, 60) ** 1.01


def from_prices(prices, per_year=252):
    return rq.MultiAsset.from_prices(prices, periods_per_year=per_year, r=0.02, T=1)


def from_returns(returns, **changes):
    units = {"periods_per_year": 252, "percent": False, "excess": False, "r": 0.02, "T": 1}
    return rq.MultiAsset.from_returns(returns, **units | changes)


def assert_same(market, other):
    for name in ("r", "b", "sigma"):
        np.testing.assert_allclose(getattr(market, name), getattr(other, name), atol=1e-11)


def test_a_file_that_runs_newest_first_has_the_drift_of_the_sorted_table():
    logs = np.diff(np.log([100.5, 102.75, 101.25, 103]))
    loaded = pd.read_csv(DOWNLOADS / "text_dates.csv", index_col=0)
    for table in (
        rq.read_table(DOWNLOADS / "trade_date.csv"),
        pd.read_csv(DOWNLOADS / "trade_date.csv"),
        loaded,
        loaded["Close"],
        loaded.set_axis(pd.to_datetime(loaded.index).date),
    ):
        drift = from_prices(table).b[0]
        assert drift == pytest.approx(252 * (logs.mean() + logs.var(ddof=1) / 2), rel=1e-12)


DATES = {
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "text": DAYS.strftime("%Y-%m-%d"),
    "american": DAYS.strftime("%m/%d/%Y"),
    "words": DAYS.strftime("%d %b %Y"),
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period("D"),
    "integers": DAYS.strftime("%Y%m%d").astype(int),
    "categories": pd.CategoricalIndex(DAYS.strftime("%Y-%m-%d")),
}
PLACES = {
    "index": lambda frame: frame,
    "column": lambda frame: frame.reset_index(),
    "last column": lambda frame: frame.assign(when=frame.index).reset_index(drop=True),
    "second level": lambda frame: pd.concat({"fund": frame}),
    "array": lambda frame: frame.reset_index().to_numpy(),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("dates", DATES)
def test_dates_are_known_by_their_values_wherever_they_stand(dates, place):
    shuffled = pd.DataFrame(PRICES, DATES[dates]).sample(frac=1, random_state=0)
    assert_same(from_prices(PLACES[place](shuffled)), from_prices(PRICES))


def test_other_forms_of_a_table():
    market = from_prices(PRICES)
    assert_same(from_prices(xr.DataArray(PRICES, {"t": DAYS}, ("t", "stock"))[::-1]), market)
    assert_same(from_prices(pd.DataFrame(PRICES, dtype="Float64")), market)
    assert_same(from_prices(pd.DataFrame(PRICES, range(1950, 2010))), market)
    seconds = DAYS.as_unit("s").astype("int64")
    assert_same(from_prices(pd.DataFrame(PRICES, seconds)[::-1]), market)
    years = pd.DataFrame(PRICES, range(1950, 2010))[::-1]
    assert_same(from_prices(years, 1), from_prices(PRICES, 1))
    times = {"Date": np.repeat(DAYS[:30], 2), "Time": ["09:30", "16:00"] * 30}
    assert_same(
        from_prices(pd.DataFrame(PRICES).assign(**times)[::-1], 504), from_prices(PRICES, 504)
    )


def test_dates_that_read_two_ways_must_sort_alike():
    months = pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%m/%d/%Y")
    assert_same(from_prices(pd.DataFrame(PRICES, months)[::-1], 12), from_prices(PRICES, 12))
    with pytest.raises(ValueError, match="ambiguous"):
        from_prices(pd.Series([1, 1.1, 1.05], ["01/02/2024", "02/01/2024", "03/03/2024"]))
    with pytest.warns(UserWarning, match="not read as dates"):
        from_prices(pd.Series([1, 1.1, 1.05], ["5 sty 2024", "4 sty 2024", "3 sty 2024"]))


@pytest.mark.parametrize(("mark", "unit"), [(-99.99, 100), (-999, 100), (-999, 1), (-0.9999, 1)])
def test_a_mark_for_missing_is_no_return(mark, unit):
    returns = unit * RETURNS
    returns[7, 1] = mark
    with pytest.warns(UserWarning, match=f"1 of .* marked {mark}|1 of 60 rows") as caught:
        market = from_returns(returns, percent=unit == 100)
    assert len(caught) == 2
    assert_same(market, from_returns(np.delete(RETURNS, 7, axis=0)))


def test_masked_entries_are_missing_or_refused():
    mask = np.zeros((60, 2), bool)
    mask[7, 1] = True
    with pytest.warns(UserWarning, match="1 of 60 rows"):
        expected = from_prices(np.where(mask, np.nan, PRICES))
    for prices in (np.ma.array(PRICES, mask=mask), list(np.ma.array(PRICES, mask=mask))):
        with pytest.warns(UserWarning, match="1 of 60 rows"):
            assert_same(from_prices(prices), expected)
    with pytest.warns(UserWarning, match="1 of 60 rows"):
        market = from_returns(RETURNS, riskless=np.ma.array(BOND, mask=mask[:, 1]))
    assert_same(market, from_returns(np.delete(RETURNS, 7, 0), riskless=np.delete(BOND, 7)))
    masked = np.ma.masked_equal([0.1, -999, 0.3], -999)
    for use in (
        rq.Empirical,
        lambda each: rq.Empirical([1, 2, 3], each),
        rq.Uniform(0, 1).quantile,
    ):
        with pytest.raises(ValueError, match="1 masked entry"):
            use(masked)


@pytest.mark.slow
def test_a_backtest_reads_its_prices_as_estimation_does():
    strategy = rq.replicate(rq.solve(problem("paper_base").replace(sigma=0.16, T=0.2)))
    prices = PRICES[:, 0].copy()
    prices[7] = prices[6]  # A missing price is the one before.
    expected = rq.backtest(strategy, prices, periods_per_year=252).terminal
    masked = np.ma.array(PRICES[:, 0], mask=np.arange(60) == 7)
    with pytest.warns(UserWarning, match="missing"):
        found = rq.backtest(strategy, masked, periods_per_year=252).terminal
    np.testing.assert_allclose(found, expected)
    newest_first = pd.Series(prices, DATES["text"])[::-1]
    found = rq.backtest(strategy, newest_first, periods_per_year=252).terminal
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("factor", [100, 0.01, 10])
@pytest.mark.parametrize("rows", [slice(7, 8), slice(7, None), slice(0, 7)])
def test_a_price_in_other_units_is_named(rows, factor):
    prices = PRICES.copy()
    prices[rows, 1] *= factor
    with pytest.warns(UserWarning, match="column 2 jumps from .* in row 7 to .* in row 8"):
        from_prices(prices)
    with pytest.warns(UserWarning, match="column 'B' jumps .* on 2023-01-11"):
        from_prices(pd.DataFrame(prices, DAYS, ["A", "B"])[::-1])
    with pytest.warns(UserWarning, match="column 2 has a return of .* in row 7"):
        from_returns(prices[1:] / prices[:-1] - 1)


@pytest.mark.parametrize("fall", [0.2, 0.5])
def test_a_real_crash_gets_no_warning(fall):
    prices = PRICES.copy()
    prices[30:] *= 1 - fall
    assert_same(from_prices(pd.DataFrame(prices, DAYS)), from_returns(prices[1:] / prices[:-1] - 1))


@pytest.mark.parametrize(
    ("spacing", "right", "wrong"),
    [
        ("B", 252, 12),
        ("B", 260, 365),
        ("D", 365, 252),
        ("W", 52, 252),
        ("ME", 12, 4),
        ("YE", 1, 12),
    ],
)
def test_a_frequency_that_the_dates_contradict_is_named(spacing, right, wrong):
    dates = pd.date_range("1960-01-01", periods=60, freq=spacing)
    for estimate, table in (
        (from_prices, PRICES),
        (lambda table, count: from_returns(table, periods_per_year=count), RETURNS),
    ):
        estimate(pd.DataFrame(table, dates), right)
        with pytest.warns(UserWarning, match=f"periods_per_year is {wrong}, but"):
            estimate(pd.DataFrame(table, dates)[::-1], wrong)


def test_a_hole_in_the_dates_is_named():
    with pytest.warns(UserWarning, match="skip from the row on 2023-01-13 to that on 2023-02-27"):
        from_prices(pd.DataFrame(PRICES, DAYS).drop(DAYS[10:40]))


def test_empty_rows_for_weekends_are_no_trading_days():
    with pytest.warns(UserWarning, match="22 of 82 rows"):
        assert_same(from_prices(pd.DataFrame(PRICES, DAYS).asfreq("D")), from_prices(PRICES))


@pytest.mark.parametrize(
    ("table", "units", "message"),
    [
        (PRICES[:, 0], {"percent": True}, "if these are prices"),
        (PRICES[:4, 0], {}, "if these are prices"),
        (PRICES[:8, 0] / 90, {"percent": True}, "if these are prices"),
        (1 + RETURNS[:, 0], {}, "if these are prices"),
        (RETURNS[:, 0], {"percent": True}, "set percent=False"),
        (RETURNS, {"r": 2}, "r is an interest rate of 200%"),
        (RETURNS, {"riskless": np.full(60, 0.04), "excess": True}, "the mean of riskless"),
    ],
)
def test_numbers_in_the_wrong_units_are_named(table, units, message):
    with pytest.warns(UserWarning, match=message):
        from_returns(table, **units)


def test_positive_numbers_that_are_no_prices_are_named():
    with pytest.warns(UserWarning, match="column 1 keeps returning to 1"):
        from_prices(1 + RETURNS[:, 0])
    with pytest.warns(UserWarning, match="column 1 moves only one way"):
        from_prices(np.c_[(1991 + np.arange(60) / 260).round(3), PRICES])


def test_the_riskless_return_stays_with_its_row():
    def estimate(returns, riskless):
        return from_returns(returns, riskless=riskless, r=None)

    market = estimate(RETURNS, BOND)
    assert market.r == pytest.approx(252 * np.log1p(BOND).mean())
    returns, bond = pd.DataFrame(RETURNS, DATES["text"]), pd.Series(BOND, DAYS)
    longer = pd.concat([bond, pd.Series([0.5], [pd.Timestamp("2020-01-01")])])
    assert_same(estimate(returns[::-1], bond), market)
    assert_same(estimate(returns, longer[::-1]), market)
    assert_same(estimate(returns[::-1], BOND[::-1]), market)
    assert_same(estimate(RETURNS[::-1], bond[::-1]), market)
    assert_same(estimate(pd.DataFrame(RETURNS)[::-1], pd.Series(BOND)), market)
    with pytest.raises(ValueError, match="lacks 2023-01-02"):
        estimate(returns, bond[1:])
    with pytest.raises(ValueError, match="same 60 rows"):
        estimate(RETURNS, BOND[1:])


def test_the_european_indices_with_their_crashes_get_no_warning():
    prices = rq.read_table(data_file("EuStockMarkets.csv"))
    returns = prices.pct_change().dropna()
    assert_same(from_returns(100 * returns, percent=True), from_prices(prices))
