"""What each picture shows, read back from its axes. Every solve has the structure of test_cli's."""

import io
import sys

import jax
import matplotlib
import numpy as np
import pytest
import reference
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from strategies import one_stock

import robustq as rq
from robustq import plot
from robustq._trading.result import Backtest


@pytest.fixture
def ax():
    settings = matplotlib.rcParams.copy()
    axes = Figure().add_subplot()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="svg")
    assert axes.get_xlabel() and axes.get_ylabel()
    assert dict(dict.items(matplotlib.rcParams)) == dict(dict.items(settings))


def solved(name, wealth=0, **changes):
    """The reference case `name` with a Value-at-Risk constraint, which by default asks nothing."""
    limit = rq.ValueAtRisk(0.1, wealth)
    problem = reference.problem(name).replace(constraints=limit, sigma=0.2, **changes)
    return rq.solve(problem, throw=False)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def span(line):
    x, y = line
    return x[~np.isnan(y)].min(), x[~np.isnan(y)].max()


def test_payoffs_are_drawn_over_each_other_in_different_colours(ax):
    for theta in (0.25, 0.5):
        assert plot.payoff(solved("paper_base", theta=theta), ax, label=f"θ = {theta}") is ax
    rho, wealth = lines(ax)["θ = 0.25"]
    assert np.interp(-0.8, -rho, wealth) == pytest.approx(18.61, abs=0.005)
    assert legend(ax) == ["θ = 0.25", "θ = 0.5"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_a_payoff_at_chosen_points(ax):
    (line,) = plot.payoff(solved("paper_base"), ax, rho=[9, 0.8]).lines
    np.testing.assert_allclose(line.get_xydata(), [[0.8, 18.61], [9, 0]], atol=0.005)


def test_a_market_with_one_state_price_is_a_dot(ax):
    (line,) = plot.payoff(solved("paper_base", theta=0), ax).lines
    assert line.get_marker() == "o"
    np.testing.assert_allclose(line.get_xdata(), np.exp(-0.02))


def test_the_flat_is_marked_where_the_slack_is_positive(ax):
    solution = solved("paper_alpha_025")
    plot.quantile(solution, ax)
    assert legend(ax) == ["Flat"]
    assert span(lines(ax)["Flat"]) == pytest.approx((0.03, 0.78), abs=0.005)
    p, slack = lines(plot.slack(solution, Figure().add_subplot(), label="G"))["G"]
    assert (p[slack > 0].min(), p[slack > 0].max()) == pytest.approx((0.03, 0.78), abs=0.005)


def test_a_binding_constraint_is_marked_and_its_stretch_is_no_flat(ax):
    plot.quantile(solved("paper_base", wealth=5), ax)
    (name,) = legend(ax)
    assert name == "ValueAtRisk(level=0.1, wealth=5) binds"
    assert span(lines(ax)[name]) == pytest.approx((0.1, 0.999), abs=0.001)
    assert np.nanmax(lines(ax)[name][1]) == 5


def test_where_utilities_overflow_only_the_slack_is_lost(ax):
    solution = solved("paper_base", wealth=5, low=-1e5, high=-1e5)
    assert "binds" in legend(plot.quantile(solution, Figure().add_subplot()))[-1]
    assert not plot.slack(solution, ax).lines
    assert "floating-point" in ax.texts[0].get_text()


def test_holdings_pass_through_those_of_today(ax):
    plot.holdings(rq.replicate(solved("paper_base")), ax, t=[0, 0.5])
    stock = reference.expected("paper_base")["exposure"] * 0.25 / 0.2
    np.testing.assert_allclose(lines(ax)["Today"].ravel(), [7.66, stock], rtol=1e-6)
    assert legend(ax) == ["t = 0", "t = 0.5", "Today", "Borrowing above this"]


def test_a_limit_on_leverage_is_marked_where_it_binds(ax):
    solution = rq.solve(one_stock().replace(constraints=[rq.Leverage(2), rq.ValueAtRisk(0.1, 6.5)]))
    plot.quantile(solution, ax)
    assert legend(ax) == ["Leverage(ratio=2) binds", "ValueAtRisk(level=0.1, wealth=6.5) binds"]
    p, ramps = lines(ax)["Leverage(ratio=2) binds"]
    # Wealth grows at the limit up to the guaranteed 6.5, stays there a while, and grows again.
    assert not np.isnan(ramps[(p < 0.1) | (p > 0.5)]).any()
    assert np.isnan(ramps[(p > 0.11) & (p < 0.3)]).all()
    drawn = lines(plot.holdings(rq.replicate(solution), Figure().add_subplot(), t=0))
    wealth, limit = drawn["Leverage(ratio=2)"]
    np.testing.assert_allclose(limit, 2 * wealth)


@pytest.mark.slow
def test_a_total_value_at_risk_is_drawn_as_the_floor_that_it_puts_on_the_portfolio(ax):
    solvency = rq.ValueAtRisk(0.005, 35, total=True)
    problem = one_stock(x=100, gammas=[0.005, 0.02]).replace(
        claim=rq.Loss(rq.Gamma(4, 5)), constraints=[solvency], dependence=rq.Correlation(0.5, 0)
    )
    plot.quantile(solution := rq.solve(problem), ax)
    (floor,) = (line[1] for name, line in lines(ax).items() if "total=True" in name)
    assert np.nanmax(floor) == pytest.approx(float(solution.quantile(0.01)))
    assert np.nanmax(floor) >= 35 + stats.gamma.isf(0.005, 4, scale=5) - 1e-9


def grid(**axes):
    variable = sum(xr.DataArray(values, {name: values}) for name, values in axes.items())
    return variable.rename("value").assign_attrs(long_name="Cost in $ or US$")


def test_a_sweep_is_a_curve_for_each_value_of_the_shorter_axis(ax):
    plot.sweep(grid(theta=[0.1, 0.3], x=[100.0, 1, 10], alpha=[0.5]), ax)
    np.testing.assert_allclose(lines(ax)["0.3"], [[1, 10, 100], [1.8, 10.8, 100.8]])
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_title()) == ("x", "log", "alpha = 0.5")
    assert ax.get_ylabel() == r"Cost in \$ or US\$"


def test_many_curves_get_a_colour_bar_and_run_along_p(ax):
    plot.sweep(grid(alpha=np.linspace(0, 1, 9), p=[0.25, 0.5]), ax)
    np.testing.assert_allclose(ax.collections[0].get_segments()[-1], [[0.25, 1.25], [0.5, 1.5]])
    assert ax.figure.axes[-1].get_ylabel() == "alpha"


def test_scenarios_by_name_or_by_a_parameter(ax):
    names = {"scenario": ["calm", "$x_$ crash"], "theta": ("scenario", [0.3, 0.1])}
    result = xr.DataArray([1.0, 2.0], names, "scenario")
    assert plot.sweep(result, ax).get_xticklabels()[0].get_text() == "calm"
    (line,) = plot.sweep(result, Figure().add_subplot(), x="theta").lines
    assert line.get_xydata().tolist() == [[0.1, 2], [0.3, 1]]


@pytest.mark.parametrize(("shift", "colours"), [(0, "viridis"), (-2, "RdBu_r")])
def test_a_heat_map_has_each_value_in_its_cell(ax, shift, colours):
    result = grid(alpha=[1.0, 0, 0.5], x=[1.0, 2]) + shift
    result[0, 0] = np.nan
    (mesh,) = plot.heatmap(result, ax).collections
    assert (mesh.get_array() - shift).tolist() == [[1, 1.5, None], [2, 2.5, 3]]
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("alpha", (-0.25, 1.25), (0.5, 2.5))
    assert (mesh.cmap.name, ax.get_title()) == (colours, "1 of 6 values missing")


def test_sensitivities_as_bars(ax):
    plot.sensitivities({"alpha": {"value": 2.0}, "gammas": np.array([-3.0, np.nan])}, ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["alpha (of value)", "gammas[0]", "gammas[1]"]
    assert [bar.get_width() for bar in ax.patches] == [2, -3, 0]
    assert [text.get_text() for text in ax.texts] == ["2", "-3", "nan"]


def test_sensitivities_as_curves(ax):
    derivatives = {"x": np.array([1.0, 2]), "gammas": np.array([[3.0, 4], [5, 6]])}
    plot.sensitivities(derivatives, ax, rho=[1.2, 0.8])
    assert legend(ax) == ["x", "gammas[0]", "gammas[1]"]
    assert lines(ax)["gammas[1]"].tolist() == [[0.8, 1.2], [6, 4]]


def test_a_fit_shows_no_number_for_what_is_not_identified(ax):
    fit = rq.Fit(
        parameters={"theta": np.array(0.25), "weights": np.array([1.0])},
        standard_errors={"theta": np.array(0.0123), "weights": np.array([np.inf])},
        unidentified=("weights",),
        converged=False,
        data=np.array([1.5, 2]),
        fitted=np.array([1.0, 3]),
        **dict.fromkeys(("loss", "history", "start_losses", "problem")),
    )
    assert lines(plot.fit(fit, ax))["Observations"].tolist() == [[1, 3], [1.5, 2]]
    said = ax.texts[0].get_text().splitlines()
    assert said == ["theta = 0.25 ± 0.012", "weights[0]: not identified", "Not converged"]


def test_a_backtest_by_quantile_and_by_path(ax):
    p, ends = np.array([0.25, 0.5]), np.arange(5.0)
    paths = np.column_stack([np.ones(5), ends])
    result = Backtest(
        *(ends - 1, ends, ends, ends, p, stats.norm.ppf(p), ()),
        *(np.array([0, 2]), paths - 1, paths, ends, ends),
    )
    drawn = lines(plot.backtest(result, ax))
    assert drawn["Traded, on 5 paths"][1].tolist() == [0, 1]
    assert drawn["Optimal payoff on those paths"][1].tolist() == [1, 2]
    over_time = plot.backtest(result, Figure().add_subplot(), show="paths")
    assert legend(over_time) == ["Traded", "Continuous trading"]
    assert lines(over_time)["Traded"].tolist() == [[0, 2], [0, 3]]


def test_without_axes_there_is_a_new_figure():
    pyplot.switch_backend("agg")
    first, second = (plot.sensitivities({"x": 1.0}) for _ in range(2))
    assert first.figure is not second.figure
    pyplot.close("all")


def batch():
    return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), solved("paper_base"))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.payoff(reference.problem("var")), "Solution that solve returns"),
        (lambda: plot.quantile(solved("paper_base", wealth=50)), "solve failed: no payoff"),
        (lambda: plot.slack(batch()), "draw one member"),
        (lambda: plot.payoff(solved("paper_base"), "label"), "ax must be"),
        (lambda: plot.payoff(solved("paper_base"), rho=[0, 1]), "above 0"),
        (lambda: plot.holdings(solved("paper_base")), "replicate"),
        (lambda: plot.sweep(grid(x=[1, 2]).to_dataset()), "choose one variable"),
        (lambda: plot.sweep(grid(x=[1, 2]), x="alpha"), r"x must be one of \['x'\]"),
        (lambda: plot.sweep(grid(a=[1, 2], b=[1, 2], c=[1, 2])), "fix one"),
        (lambda: plot.heatmap(grid(x=[1, 2])), "needs 2 axes"),
        (lambda: plot.sensitivities({}), "dictionary"),
        (lambda: plot.sensitivities({"x": np.ones(3)}, p=[0.5]), "one entry for each"),
        (lambda: plot.sensitivities({"values": np.ones((2, 99))}), "too many"),
        (lambda: plot.fit({}), "calibrate"),
        (lambda: plot.backtest({}), "result of backtest"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(draw, message):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match=message):
        draw()
    assert pyplot.get_fignums() == before


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        plot.sensitivities({"x": 1.0})
