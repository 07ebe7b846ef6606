"""Tables of a problem file that draw on data."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from reference import CASES

import robustq as rq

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
