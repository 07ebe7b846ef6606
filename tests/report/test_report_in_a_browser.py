"""The page as a reader meets it."""

import numpy as np
import openpyxl
import pytest
from reference import problem
from scipy.special import ndtr

import robustq as rq
from robustq._cli.main import main

BASE = problem("paper_base").replace(sigma=0.2)
HOSTILE = '</script><img src=x onerror=alert(1)><a href="x">&amp; {{ 7 * 7 }} %{y}</a>'


def figure(page, name):
    return float(page.inner_text(f'[data-figure="{name}"]').replace(",", ""))


def press(page, slider, *keys):
    page.focus(f"#{slider}")
    for key in keys:
        page.keyboard.press(key)


def first_line(page, chart):
    return page.evaluate("id => document.getElementById(id).data[0].y", chart)


def simulated_bad_year(solution, correlation):
    """What portfolio plus claim falls below once in 200, under a Gaussian copula."""
    z, noise = np.random.default_rng(0).standard_normal((2, 1_000_000))
    scores = np.linspace(-5, 5, 1001)
    portfolio = np.interp(z, scores, solution.quantile(ndtr(scores)))
    claims_score = correlation * z + np.sqrt(1 - correlation**2) * noise
    claim = np.interp(claims_score, scores, solution.problem.claim.quantile(ndtr(scores)))
    return np.quantile(portfolio + claim, 0.005)


@pytest.fixture(scope="module")
def base(browser, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "base.html"
    return rq.report(BASE, path, title=HOSTILE, stocks=[HOSTILE])


def test_a_moved_slider_shows_what_solve_gives_and_moves_the_pictures(visit, base):
    page, charts = visit(base), ("payoff", "total", "halfway")
    before = [first_line(page, chart) for chart in charts]
    press(page, "alpha", "ArrowRight", "ArrowRight")
    press(page, "reward", "End")
    assert (page.inner_text("#alpha-value"), page.inner_text("#reward-value")) == ("0.75", "0.375")
    moved = rq.solve(BASE.replace(alpha=0.75, theta=0.375))
    worth, stock = moved.certainty_equivalent, rq.replicate(moved).holdings(0, 1)[0]
    assert figure(page, "certainty-equivalent") == pytest.approx(float(worth), abs=5e-4)
    assert figure(page, "stocks") == pytest.approx(float(stock), abs=5e-4)
    assert all(first_line(page, chart) != old for chart, old in zip(charts, before, strict=True))

    given = f"{rq.solve(BASE).certainty_equivalent:.3f}"
    assert page.inner_text("#certainty-equivalent") == given
    page.click("#restore")
    assert figure(page, "certainty-equivalent") == float(given)
    assert [first_line(page, chart) for chart in charts] == before


def test_hostile_names_stay_text(visit, base):
    page = visit(base)
    assert page.title() == page.inner_text("h1") == HOSTILE
    assert page.inner_text("#holdings tbody th") == HOSTILE
    assert page.text_content("#payoff .xtitle") == f"Level of {HOSTILE} (today = 100)"
    assert page.locator("img, a[href=x], svg a").count() == 0


def test_it_fits_a_phone_and_prints(visit, base):
    page = visit(base, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator(".chart .scatterlayer path.js-line").count() == 5
    assert page.pdf().startswith(b"%PDF")
    assert page.locator("#payoff svg").first.bounding_box()["width"] <= 360


def test_an_infeasible_setting_says_so(visit, tmp_path):
    # The floor above the level costs more where the market's reward is less.
    limited = problem("var").replace(sigma=0.2)
    tight = limited.replace(x=1.01 * rq.minimum_budget(limited))
    assert not rq.solve(tight.replace(theta=0.125), throw=False).success
    page = visit(rq.report(tight, tmp_path / "tight.html"))
    press(page, "reward", "Home")
    assert "no portfolio within the budget meets the limits" in page.inner_text("#setting")
    assert not page.locator("#payoff").is_visible()
    press(page, "reward", "End")
    assert page.locator("#payoff").is_visible() and figure(page, "certainty-equivalent") > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "sliders"),
    [(rq.Kernel(rq.LogNormal(-0.05, 0.25)), 1), (rq.BlackScholes(0.02, 0.25, 1), 2)],
    ids=["kernel", "no_sigma"],
)
def test_a_market_without_stocks_has_the_rest(visit, tmp_path, market, sliders):
    case = BASE.replace(market=market)
    page = visit(rq.report(case, tmp_path / "page.html"))
    assert page.locator("input[type=range]").count() == sliders
    assert page.locator("#holdings").count() == 0 and "percentile" in page.inner_text("#payoff")
    press(page, "alpha", "End")
    worth = rq.solve(case.replace(alpha=1)).certainty_equivalent
    assert figure(page, "certainty-equivalent") == pytest.approx(float(worth), abs=5e-4)


@pytest.mark.slow
def test_the_insurer_example_and_then_an_insurers_own_files(visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file, path = tmp_path / "insurer.toml", tmp_path / "page.html"
    assert main(["init", "--example", "insurer"]) == 0
    assert main(["report", "insurer.toml", "--out", "page.html"]) == 0
    page = visit(path)
    assert path.stat().st_size <= 6e6 and page.locator(".alert").count() == 0
    assert page.locator("#limits tbody td:nth-of-type(1)").all_inner_texts() == ["Yes"] * 3
    assert "synthetic-losses.csv: 600 rows of loss" in page.inner_text("#files")
    press(page, "alpha", "Home")
    moved = rq.solve(rq.load(file).replace(alpha=0))
    worth = moved.certainty_equivalent
    assert figure(page, "certainty-equivalent") == pytest.approx(float(worth), abs=5e-3)
    for case, correlation in (("worst", 0.4), ("best", 0.0)):
        wanted = simulated_bad_year(moved, correlation)
        # The page rounds to whole units, and the simulation's standard error is about 0.3.
        assert figure(page, f"bad-year-{case}") == pytest.approx(wanted, abs=2)

    # The edits that the file's comments ask for, on files of the same size.
    book = openpyxl.Workbook()
    for row in [["Paid <b>"], *rq.read_column("synthetic-losses.csv")[:, None].tolist(), ["NA"]]:
        book.active.append(row)
    book.save("claims.xlsx")
    returns = np.random.default_rng(0).normal(0.0004, 0.012, (2000, 3))
    names, prices = "Home,Abroad,Small <i>", 100 * np.exp(returns.cumsum(axis=0))
    np.savetxt("prices.csv", prices, fmt="%.4f", delimiter=",", header=names, comments="")
    lines = [
        line for line in file.read_text().splitlines() if not line.startswith(("b =", "sigma"))
    ]
    text = "\n".join(lines).replace("# prices =", "prices =").replace("# periods_", "periods_")
    text = text.replace('"synthetic-losses.csv"', '"claims.xlsx"')
    file.write_text(text.replace('column = "loss"', 'column = "Paid <b>"'))
    assert main(["report", "insurer.toml", "--out", "page.html"]) == 0
    page = visit(path)
    assert page.locator("#holdings tbody th").all_inner_texts() == [*names.split(","), "Bonds"]
    assert "claims.xlsx: 600 rows of Paid <b>" in page.inner_text("#files")
    assert "claims.xlsx" in page.inner_text("#warnings")
