"""What the page says, against closed forms and the public functions; and how it fails."""

import html
import json
import re
import sys
from importlib.metadata import version

import numpy as np
import pytest
from reference import problem
from scipy import stats

import robustq as rq
from robustq._analysis.summary.costs import variants_of
from robustq._analysis.summary.position import Position
from robustq._cli.main import main
from robustq._io import provenance
from robustq._report import content, curves, words
from robustq._report.moves import moves
from robustq._report.page import write
from robustq._report.sliders import sliders

BASE = problem("paper_base").replace(sigma=0.2)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text_of(path):
    body = re.search("<body>(.*?)<script", path.read_text("utf-8"), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def test_the_command_writes_the_decision_first(tmp_path, capsys):
    assert main(["report", "--out", "page.html", "--set", "x=9", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["out"] == "page.html"
    assert [path.name for path in tmp_path.iterdir()] == ["page.html"]
    case, text = BASE.replace(x=9), text_of(tmp_path / "page.html")
    solution = rq.solve(case)
    stock, stress = rq.replicate(solution).holdings(0, 1)[0], rq.stress_test(case)
    in_order = [
        "with x=9",
        f"Hold {stock:.3f} in stocks, and borrow {stock - 9:.3f}.",
        f"plan is worth {solution.certainty_equivalent:.3f}",
        f"giving up the claim for {rq.indifference_price(case):.3f} or more",
        "What matters most",
        f"independent {stress.loc['independent', 'certainty_equivalent']:.3f}",
        "best plan? Yes.",
        f"robustq {version('robustq')}",
    ]
    assert re.search(".*".join(map(re.escape, in_order)), text)
    assert (tmp_path / "page.html").stat().st_size <= 6e6


def test_warnings_from_reading_are_shown_and_still_raised_and_the_data_is_named(tmp_path):
    (tmp_path / "a&b.csv").write_text("id,Paid <b>&amp;\n1,5\n2,NA\n3,7\n")
    described = rq.to_dict(BASE) | {"claim": {"kind": "empirical", "file": "a&b.csv"}}

    def read():
        return rq.from_dict(described).replace(claim=BASE.claim)  # The base case is compiled.

    with pytest.warns(UserWarning, match="missing") as raised:
        text = text_of(write(read, "mine.toml", "page.html"))
    assert "a&b.csv : 2 rows of Paid <b>&amp;" in text and "Read the warning" in text
    assert len(raised) == 1 and " ".join(str(raised[0].message).split()) in text


def test_a_replaced_part_is_no_longer_said_to_come_from_a_file(tmp_path):
    with provenance.recording() as files:
        for where in ("claim.amount", "market"):
            provenance.record(where, tmp_path / "data.csv", ["A"], 5)
        provenance.forget("claim")
        provenance.forget("market.b")
    assert files == {"market": ("data.csv", ("A",), 5)}


def test_a_claim_with_no_price_leaves_the_rest(tmp_path):
    text = text_of(rq.report(BASE.replace(low=-30, high=-20), "page.html"))
    assert "has no indifference price" in text and "Stress test" in text


def test_an_unsolvable_problem_leaves_the_old_page_alone(tmp_path, capsys):
    rq.save(problem("var").replace(sigma=0.2, x=1), "poor.toml")
    (tmp_path / "old.html").write_text("old")
    assert main(["report", "poor.toml", "--out", "old.html"]) == 1
    assert "too small" in capsys.readouterr().err
    with pytest.raises(rq.InfeasibleError):
        rq.report("poor.toml", "new.html")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.html", "poor.toml"]
    assert (tmp_path / "old.html").read_text() == "old"


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("problem.toml", "ends in .html"),
        ("absent/page.html", "does not exist"),
        ("a.html", "report]"),
    ],
)
def test_a_bad_path_or_a_missing_extra_is_refused_before_reading(out, message, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert main(["report", "absent.toml", "--out", out]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("dependence", [None, rq.Correlation(0.4, -0.2)], ids=repr)
def test_total_wealth_of_two_normal_parts_is_normal(dependence):
    case = BASE.replace(claim=rq.TruncatedNormal(-5, 2, -np.inf, np.inf), dependence=dependence)
    portfolio = 20 + 3 * np.linspace(-6, 6, 2048)
    found = curves.TotalWealth.of(case).quantiles(portfolio)
    for quantiles, correlation in zip(found, (0.4, -0.2) if dependence else (1, -1), strict=True):
        deviation = np.sqrt(3**2 + 2**2 + 2 * correlation * 3 * 2)
        wanted = stats.norm(15, deviation).ppf(curves.CHANCES)
        np.testing.assert_allclose(quantiles, wanted, atol=0.01 * deviation)


@pytest.mark.parametrize("theta", [0.25, -0.25])
def test_the_pictures_are_drawn_against_the_stocks_own_price(theta):
    solution = rq.solve(BASE.replace(theta=theta))
    strategy, index = rq.replicate(solution), curves.MarketIndex.of(solution.problem.market)

    def kernel(t, price):
        noise = (np.log(price / 100) - (0.02 + 0.2 * theta - 0.2**2 / 2) * t) / 0.2
        return np.exp(-(0.02 + theta**2 / 2) * t - theta * noise)

    price, wealth = curves.payoff(curves.payoff_table(solution), index)
    np.testing.assert_allclose(wealth, solution.payoff(kernel(1, price)), atol=1e-8)
    (price, stocks), _ = curves.halfway(strategy, index)
    np.testing.assert_allclose(stocks, strategy.holdings(0.5, kernel(0.5, price))[:, 0], atol=1e-8)


def moves_of(case):
    solution = rq.solve(case)
    found = moves(solution, variants_of(solution, rq.ProjectedGradient()))
    return {move.parameter: move for move in found}


def test_a_move_is_the_change_for_its_step_and_stays_in_range():
    case = BASE.replace(alpha=1)
    found = moves_of(case)

    def gain(**changes):
        before, after = rq.solve(case), rq.solve(case.replace(**changes))
        return float(after.certainty_equivalent - before.certainty_equivalent)

    assert found["alpha"][2:] == pytest.approx((-0.1, gain(alpha=0.9)))
    assert found["utility.gammas"].effect == pytest.approx(gain(gammas=[0.011, 0.0132]))
    assert next(iter(found)) == "x" and "claim.low" not in found  # It is 0.


def test_a_move_that_would_be_infeasible_goes_the_other_way():
    limited = problem("var").replace(sigma=0.2)
    move = moves_of(limited.replace(x=1.01 * rq.minimum_budget(limited)))["constraints.0.wealth"]
    assert move.step == -0.1 and move.effect > 0


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 0.03, "theta": 0},
        {"alpha": 1, "theta": -0.3},
        {"alpha": 0.6, "market": rq.MultiAsset([0.01, 0.03], [0.07], [[0.2]], 2, times=[1])},
    ],
)
def test_the_sliders_hold_the_problems_own_values(changes):
    case = BASE.replace(**changes)
    alpha, reward = sliders(case)
    assert {"0", "1"} < {stop.label for stop in alpha.stops}
    own = case.replace(**alpha.stops[alpha.own].changes, **reward.stops[reward.own].changes)
    assert own.alpha == case.alpha
    np.testing.assert_allclose(own.market.dynamics().theta, case.market.dynamics().theta)
    assert len({stop.label for stop in reward.stops}) == 5


@pytest.mark.parametrize(
    ("stocks", "bond", "sentence"),
    [
        ([0], 10, "Hold all 10 in bonds."),
        ([4, 2], 4, "Hold 6 in stocks and 4 in bonds."),
        ([10], 0, "Hold 10 in stocks."),
        ([-3], 13, "Sell 3 of stocks short, and hold 13 in bonds."),
        ([15, -3], -2, "Hold 15 in stocks, sell 3 of stocks short, and borrow 2."),
    ],
)
def test_the_headline(stocks, bond, sentence):
    assert content.headline(Position(stocks, bond, 0), words.Money(0)) == sentence


def test_limits_and_claims_in_words():
    assert words.limit(rq.ValueAtRisk(0.005, 0, total=True)) == (
        "Portfolio plus claim ends below 0 with a chance of at most 1 in 200, however the two move "
        "together."
    )
    assert "chance of at most 3%" in words.limit(rq.ValueAtRisk(0.03, 5))
    assert "benchmark, a sure 3" in words.limit(rq.Floor(rq.Constant(3)))
    assert words.amount(rq.Loss(rq.Net(rq.Uniform(0, 9), 2, 5, share=0.8))) == (
        "a payment of an amount spread evenly from 0 to 9, net of a cover of 5 above 2 and a quota "
        "share that leaves 80%"
    )
