"""Tables of a problem file that draw on data."""

import argparse
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from reference import CASES
from scipy import stats

import robustq as rq
from robustq._cli.options import read_problem

BASE = CASES["paper_base"]["problem"]
DOWNLOADS = Path(__file__).parents[1] / "data" / "downloads"


@pytest.fixture
def law(tmp_path):
    def law(text, kind="empirical", **keys):
        (tmp_path / "data.csv").write_text(text)
        claim = {"kind": kind, "file": "data.csv", **keys}
        return rq.from_dict(BASE | {"claim": claim}, tmp_path).claim

    return law


def weight_of(sample):
    return dict(zip(sample.values.tolist(), sample.weights.tolist(), strict=True))


def test_weights_stay_with_rows_that_run_newest_first():
    problem = rq.load(DOWNLOADS / "weights_newest_first.toml")
    assert weight_of(problem.claim) == {-90: 0.6, -40: 0.3, -5: 0.1}
    assert float(rq.solve(problem).certainty_equivalent) == pytest.approx(32.36, abs=0.005)


@pytest.mark.parametrize("weights", [[6, 3, 1], [6, 7, 3, 1], [6, 7, 3, 1, 17], "share"])
def test_weights_stay_with_their_rows_past_missing_cells_and_totals(law, weights):
    text = "Year,Loss,Share\n2023,90,6\n2022,,7\n2021,40,3\n2020,5,1\nTotal,135,17"
    with pytest.warns(UserWarning, match="1 missing cell"):
        assert weight_of(law(text, column="Loss", weights=weights)) == {90: 6, 40: 3, 5: 1}


def test_a_column_of_weights(law):
    with pytest.warns(UserWarning, match="'w' has 1 missing cell"):
        assert weight_of(law("w,Loss\n3,90\n,40\n1,5", weights="w")) == {90: 3, 5: 1}
    assert weight_of(law("Loss\n90\n\n5", weights=[3, 2, 1])) == {90: 3, 5: 1}
    with pytest.raises(ValueError, match="each of the file's 2 rows"):
        law("Loss\n90\n5", weights=[1, 2, 3])
    with pytest.raises(ValueError, match="for two purposes"):
        law("Loss\n90\n5", column="Loss", weights="loss")


def test_a_market_is_estimated_from_a_file(tmp_path):
    returns = np.random.default_rng(0).normal(0.5, 4, (40, 2)).round(2)
    months = pd.period_range("2020-01", periods=40, freq="M")
    table = pd.DataFrame(returns, months, ["A", "B"])
    prices = (1 + table / 100).cumprod()
    prices[::-1].to_csv(tmp_path / "prices.csv")
    table.assign(RF=np.linspace(0.1, 0.3, 40))[::-1].to_csv(tmp_path / "returns.csv")

    def market(**keys):
        keys = {"kind": "multi_asset", "periods_per_year": 12, "T": 2, **keys}
        return rq.from_dict(BASE | {"market": keys}, tmp_path).market

    common = {"periods_per_year": 12, "T": 2, "long_only": True}
    found = market(prices="prices.csv", columns=["B", "A"], r=0.02, long_only=True, mix=[0.7, 0.3])
    expected = rq.MultiAsset.from_prices(prices[["B", "A"]], r=0.02, mix=[0.7, 0.3], **common)
    assert eqx.tree_equal(found, expected, rtol=1e-10)
    units = {"percent": True, "excess": True}
    found = market(returns="returns.csv", columns=["A", "B"], riskless="rf", **units | common)
    bond = np.linspace(0.1, 0.3, 40)
    expected = rq.MultiAsset.from_returns(returns, riskless=bond, **units, **common)
    assert eqx.tree_equal(found, expected, rtol=1e-10)
    with pytest.raises(ValueError, match="market needs percent and excess"):
        market(returns="returns.csv", r=0.02)
    with pytest.raises(ValueError, match="unknown key 'b'"):
        market(prices="prices.csv", r=0.02, b=[0.1, 0.1])


EVENTS = (DOWNLOADS / "event_rates.csv").read_text()
YEARS = "Year,EventId,Loss\n7,12,75.25\n2,11,40.5\n2,13,90\n"


def test_a_table_of_events_is_a_compound_whose_count_is_the_sum_of_the_rates(law):
    found = law(EVENTS, "compound", rates="rate")
    assert found.count == pytest.approx(0.032)
    assert weight_of(found.severity) == {40.5: 0.02, 75.25: 0.01, 90: 0.002}
    columns = rq.read_table(DOWNLOADS / "event_rates.csv", ["Loss", "Rate"]).to_numpy().T
    assert eqx.tree_equal(found, rq.Compound.from_events(*columns))
    keys = {"scale": 2, "cover": {"retention": 100, "limit": 60}, "dispersion": 0.5}
    net = law(EVENTS, "compound", rates="Rate", **keys)
    assert net.dispersion == 0.5
    assert net.expected_value() == pytest.approx(0.02 * 81 + 0.01 * 100 + 0.002 * 120)


def test_a_simulated_year_with_no_row_had_no_loss(law):
    assert weight_of(law(YEARS, years="Year", count=10)) == {130.5: 1, 75.25: 1, 0: 8}
    cover = {"retention": 50, "limit": 30, "share": 0.5}
    net = law(YEARS, years="Year", count=10, cover=cover)
    assert weight_of(net) == {(40.5 + 60) / 2: 1, 25: 1, 0: 8}


def test_a_grid_as_the_aggregate_package_saves_it(law):
    # A Poisson law by Fourier transform, whose far tail is rounding noise of either sign.
    grid = np.arange(256.0)
    chances = np.fft.irfft(np.exp(4 * (np.fft.rfft(grid == 1) - 1)))
    frame = pd.DataFrame({"loss": grid, "p_total": chances, "F": chances.cumsum()})
    text = frame.set_index("loss", drop=False).to_csv()
    found = law(text, column="loss", probabilities="p_total")
    assert found.values.max() < 40
    np.testing.assert_allclose(found.weights, stats.poisson.pmf(found.values, 4), atol=1e-15)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (YEARS, {"years": "Year"}, "needs count, the number of years simulated"),
        (YEARS, {"years": "Year", "count": 1}, "count must be"),
        (YEARS, {"years": "Year", "count": 9, "scale": -1}, 'kind "loss"'),
        (YEARS, {"years": "Year", "count": 9, "cover": {"share": 2}}, "claim.cover: share must"),
        (YEARS, {"years": "Year", "count": 9, "cover": {"retension": 2}}, "mean 'retention'"),
        (YEARS, {"years": [2, 2, 7], "count": 9}, "years must be the name of a column"),
        (EVENTS, {"kind": "compound"}, "needs rates"),
        (EVENTS, {"kind": "compound", "rates": "Rate", "count": 3}, "unknown key 'count'"),
        (EVENTS, {"probabilities": "Rate"}, "sum to 0.032"),
    ],
)
def test_a_bad_table_of_losses_is_refused(law, text, keys, message):
    with pytest.raises(ValueError, match=message):
        law(text, **keys)


def scipy_claim(name, **parameters):
    claim = {"kind": "scipy", "name": name, "parameters": parameters}
    return rq.from_dict(BASE | {"claim": claim}).claim


def test_a_scipy_law_by_name(tmp_path):
    claim = scipy_claim("invgauss", mu=0.5, scale=20)
    rq.save(rq.from_dict(BASE).replace(claim=claim), tmp_path / "saved.json")
    assert eqx.tree_equal(rq.load(tmp_path / "saved.json").claim, claim)
    found = claim.quantile(np.array([0.1, 0.9]))
    np.testing.assert_allclose(found, stats.invgauss(0.5, scale=20).ppf([0.1, 0.9]), rtol=1e-4)
    for name, parameters, message in [
        ("describe", {}, "must be a distribution of scipy.stats"),
        ("invgaus", {}, "did you mean 'invgauss'"),
        ("invgauss", {}, "needs mu"),
        ("invgauss", {"mu": "0.5"}, "mu must be one finite number"),
        ("invgauss", {"mu": -1}, "outside the range"),
    ]:
        with pytest.raises(ValueError, match=message):
            scipy_claim(name, **parameters)


def test_set_reaches_the_file_of_a_nested_law(tmp_path):
    (tmp_path / "data.csv").write_text("Paid,Incurred\n1.5,2.5\n3.5,7.5")
    amount = {"kind": "empirical", "file": "data.csv", "column": "Paid"}
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(BASE | {"claim": {"kind": "loss", "amount": amount}}))
    problem = read_problem(argparse.Namespace(file=path, set=["column=Incurred", "amount.scale=2"]))
    assert problem.claim.amount.values.tolist() == [5, 15]
