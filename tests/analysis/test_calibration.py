"""Calibration, and its command."""

import json
import warnings

import jax
import numpy as np
import optax
import pytest
from compilations import compilations
from reference import problem
from scipy.optimize import curve_fit

import robustq as rq
from robustq._cli.main import main

TRUTH = problem("paper_alpha_025")
RHO = np.linspace(0.5, 1.7, 25)
FREE = ("alpha", "theta")
NOISE = np.random.default_rng(0).normal(0, 0.05, RHO.size)


def payoffs(solution):
    return solution.payoff(RHO)


def data(truth=TRUTH):
    return np.array(payoffs(rq.solve(truth)))


def numbers(by_name):
    return np.concatenate([np.ravel(value) for value in by_name.values()])


@pytest.mark.parametrize("case", ["paper_base", "paper_alpha_025"])
@pytest.mark.parametrize("start", [(0.9, 0.05), (0, 1.5), (1, 0.01), (0.5, 0)])
def test_alpha_and_theta_are_recovered_from_far_off(case, start):
    observed = data(problem(case))
    fit = rq.calibrate(
        problem(case).replace(alpha=start[0], theta=start[1]), payoffs, observed, FREE
    )
    assert fit.converged and fit.unidentified == ()
    assert numbers(fit.parameters) == pytest.approx([0.25, 0.25], abs=1e-8)
    assert fit.problem.market.theta == fit.parameters["theta"]
    np.testing.assert_allclose(fit.fitted, observed, atol=1e-7)
    assert np.all(np.diff(fit.history) < 0) and fit.loss < 1e-16


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_alpha_reaches_its_bounds_exactly_and_stays_inside(alpha):
    base = problem("paper_base")
    exact = data(base.replace(alpha=alpha))
    beyond = 2 * exact - data(base.replace(alpha=abs(alpha - 0.01)))
    for observed in (exact, beyond):
        fit = rq.calibrate(base.replace(alpha=0.5, theta=0.4), payoffs, observed, FREE)
        assert fit.converged and fit.parameters["alpha"] == alpha


@pytest.mark.parametrize("free", [("low",), ("high",), ("low", "high", "theta")])
def test_a_fit_may_end_where_two_ordered_parameters_meet(free):
    truth = TRUTH.replace(low=10.1, high=10.1)
    # The data ask for a claim of negative width.
    observed = 2 * data(truth) - data(truth.replace(low=10.0, high=10.2))
    guess = {"low": 3.3, "high": 17.7, "theta": 0.3}
    start = truth.replace(**{name: guess[name] for name in free})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the data cannot identify")
        fit = rq.calibrate(start, payoffs, observed, free, starts=1)
    claim = fit.problem.claim
    assert fit.converged and claim.low == pytest.approx(float(claim.high), rel=1e-14)
    assert fit.loss <= np.mean((data(truth) - observed) ** 2) * (1 + 1e-6)


@pytest.mark.slow
def test_an_infinite_parameter_needs_a_finite_start_only_if_it_is_free():
    unbounded = TRUTH.replace(claim=rq.TruncatedNormal(10, 8, 0, np.inf))
    observed = data(unbounded.replace(high=20))
    with pytest.raises(ValueError, match="'high' is infinite, so no fit can start there"):
        rq.calibrate(unbounded, payoffs, observed, "high")
    fit = rq.calibrate(unbounded, payoffs, observed, "high", starts=[{"high": 25}])
    assert fit.parameters["high"] == pytest.approx(20)
    fit = rq.calibrate(unbounded.replace(low=3), payoffs, data(unbounded), "low", starts=2)
    assert fit.parameters["low"] == pytest.approx(0, abs=1e-6)


def test_theta_keeps_the_sign_that_it_was_given():
    for theta in (-0.9, 0.9):
        fit = rq.calibrate(TRUTH.replace(theta=theta), payoffs, data(), FREE)
        assert fit.parameters["theta"] == pytest.approx(np.copysign(0.25, theta))


def test_estimates_and_standard_errors_are_scipys_with_weights():
    sigma = np.linspace(0.5, 2, RHO.size)
    observed = data() + sigma * NOISE
    fit = rq.calibrate(TRUTH.replace(alpha=0.6), payoffs, observed, FREE, weights=sigma**-2)
    wanted, covariance = curve_fit(
        lambda _, alpha, theta: data(TRUTH.replace(alpha=alpha, theta=theta)),
        RHO,
        observed,
        [0.25, 0.25],
        sigma,
    )
    np.testing.assert_allclose(numbers(fit.parameters), wanted, atol=1e-6)
    np.testing.assert_allclose(numbers(fit.standard_errors), np.diag(covariance) ** 0.5, rtol=1e-3)
    mean_square = np.average((np.array(fit.fitted) - observed) ** 2, weights=sigma**-2)
    assert fit.loss == pytest.approx(mean_square)


def test_a_weight_of_zero_hides_an_observation():
    observed = np.where(RHO[3] == RHO, np.nan, data())
    fit = rq.calibrate(TRUTH.replace(alpha=0.6), payoffs, observed, FREE, weights=RHO[3] != RHO)
    assert fit.parameters["alpha"] == pytest.approx(0.25, abs=1e-8)


def test_a_repeated_call_compiles_nothing_and_sees_what_observe_closes_over():
    rho = RHO.copy()

    def observe(solution):
        return solution.payoff(rho)

    rq.calibrate(TRUTH, observe, data(), FREE)
    truth = TRUTH.replace(alpha=0.1, x=12.0)
    start, rho = truth.replace(alpha=0.7), RHO * 0.9
    observed = observe(rq.solve(truth))
    with compilations() as seen:
        fits = [
            rq.calibrate(start, function, observed, FREE, starts=starts)
            for function, starts in [(observe, 3), (lambda s: s.payoff(rho), 5)]
        ]
    assert seen == []
    assert [fit.parameters["alpha"] for fit in fits] == pytest.approx([0.1, 0.1], abs=1e-8)


def test_it_neither_traces_nor_compiles_the_search_that_solve_has(monkeypatch):
    observed = data()

    def search(*_):
        raise AssertionError("the search was traced again")

    monkeypatch.setattr(rq.ProjectedGradient, "search", search)
    fit = rq.calibrate(TRUTH.replace(r=0.05), payoffs, observed, "r", starts=2)
    assert fit.parameters["r"] == pytest.approx(0.02)


def test_more_starts_escape_a_plateau():
    flat = TRUTH.replace(alpha=0, theta=0.1)
    with pytest.warns(UserWarning, match="cannot identify alpha, theta"):
        rq.calibrate(flat, payoffs, data(), FREE, starts=1)
    starts = [{"alpha": 0.0, "theta": 0.01}, {"theta": 200.0}, {"alpha": 0.3, "theta": 0.3}]
    fit = rq.calibrate(flat, payoffs, data(), FREE, starts=starts)
    assert fit.start_losses[0] > 0.1 and np.isnan(fit.start_losses[1])
    assert numbers(fit.parameters) == pytest.approx([0.25, 0.25], abs=1e-8)


@pytest.mark.parametrize("noise", [0, 1])
def test_alpha_is_not_identified_under_a_constant_claim(noise):
    truth = TRUTH.replace(low=5, high=5)
    with pytest.warns(UserWarning, match="cannot identify alpha:"):
        fit = rq.calibrate(
            truth.replace(alpha=0.7, theta=0.5), payoffs, data(truth) + noise * NOISE, FREE
        )
    assert fit.converged and fit.unidentified == ("alpha",)
    assert fit.parameters["alpha"] == pytest.approx(0.7) and fit.standard_errors["alpha"] == np.inf
    assert abs(fit.parameters["theta"] - 0.25) < 3 * fit.standard_errors["theta"] + 1e-9 < 0.01


def test_preferences_claim_and_budget_are_fitted_but_for_the_weights_scale():
    free = ("weights", "gammas.1", "high", "x")
    start = TRUTH.replace(weights=[500, 2000], gammas=[0.0008, 0.05], high=12, x=10)
    with pytest.warns(UserWarning, match="cannot identify weights:"):
        fit = rq.calibrate(start, payoffs, data(), free, starts=1)
    assert fit.converged and np.isinf(fit.standard_errors["weights"]).all()
    first, second, *others = numbers(fit.parameters)
    assert [second / first, *others] == pytest.approx([18, 0.08, 20, 15.17], rel=1e-6)
    # The value does depend on that scale.
    solution = rq.solve(TRUTH)
    fit = rq.calibrate(
        start, lambda s: (payoffs(s), s.value), (data(), solution.value), free, starts=1
    )
    assert numbers(fit.parameters) == pytest.approx([200, 3600, 0.08, 20, 15.17], rel=1e-6)


@pytest.mark.parametrize("optimiser", [optax.adam(0.03), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.parametrize("alpha", [0.25, 1.0])
@pytest.mark.slow
def test_optax_optimisers(optimiser, alpha):
    observed = data(TRUTH.replace(alpha=alpha))
    start = TRUTH.replace(alpha=0.6, theta=0.4)
    fit = rq.calibrate(start, payoffs, observed, FREE, optimiser=optimiser)
    assert fit.converged
    assert numbers(fit.parameters) == pytest.approx([alpha, 0.25], abs=1e-6)


def test_too_few_steps_are_reported():
    with pytest.warns(UserWarning, match="after 2 steps without converging"):
        fit = rq.calibrate(TRUTH.replace(theta=0.9), payoffs, data(), FREE, starts=1, max_steps=2)
    assert not fit.converged and fit.history.size == 3


def test_float32():
    observed = data()
    with jax.enable_x64(False):
        start = problem("paper_alpha_025").replace(alpha=0.7, theta=0.5)
        fit = rq.calibrate(start, payoffs, observed, FREE)
    assert fit.converged and fit.loss.dtype == np.float32
    assert numbers(fit.parameters) == pytest.approx([0.25, 0.25], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": []}, "free is empty"),
        ({"free": "alfa"}, "did you mean 'alpha'"),
        ({"observe": RHO}, "observe must be a function"),
        ({"observe": lambda s: s.payoff(-RHO)}, "NaN"),
        ({"data": RHO[:3]}, r"shape \(25,\); got shape \(3,\)"),
        ({"data": "a.csv"}, "data must be numbers"),
        ({"data": RHO * np.nan}, "25 missing"),
        ({"data": np.ma.masked_greater(RHO, 1.69)}, "1 missing"),
        ({"weights": -RHO}, "weights must be finite, 0 or more"),
        ({"starts": 0}, "starts must be"),
        ({"starts": [{"x": 1}]}, "not free"),
        ({"starts": [{"alpha": 2}]}, "from 0 to 1"),
        ({"optimiser": optax.adam}, "optimiser must be"),
        ({"max_steps": 0}, "max_steps must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rq.calibrate(
            **({"problem": TRUTH, "observe": payoffs, "data": RHO, "free": FREE} | changes)
        )


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rq.save(TRUTH.replace(alpha=0.8, theta=0.6), "problem.toml")

    def run(table, line=""):
        (tmp_path / "data.csv").write_text(table, encoding="utf-8")
        arguments = ["calibrate", "problem.toml", "data.csv", "--free", "alpha,theta"]
        return main([*arguments, *line.split()]), *capsys.readouterr()

    return run


def table(header, *columns):
    rows = (
        ";".join(f"{v:.12f}".replace(".", ",") for v in row) for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows, ""])


def test_the_command_fits_payoffs_and_saves_the_problem(command, tmp_path):
    rows = table("ρ ; Payoff", RHO, data()) + "1,8;\n"
    status, out, err = command(rows, "--out fitted.toml --plot fit.png")
    assert status == 0 and "25 payoffs: converged" in out and "1 missing cell" in err
    fitted = rq.load("fitted.toml")
    assert [fitted.alpha, fitted.market.theta] == pytest.approx([0.25, 0.25], abs=1e-8)
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    assert "not identified" in command(rows, "--set high=0")[1]
    assert command(rows, "--max-steps 1 --out never.toml")[0] == 1
    assert not (tmp_path / "never.toml").exists()


def test_the_command_fits_weighted_quantiles_under_other_names(command):
    p = np.linspace(0.02, 0.98, RHO.size)
    wealth = np.array(rq.solve(TRUTH).quantile(p)) + (p > 0.9)
    rows = table("level;money;trust", p, wealth, p <= 0.9)
    status, out, _ = command(rows, "--p level --observed money --weights trust --json")
    report = json.loads(out)
    assert status == 0 and report["converged"] and report["unidentified"] == []
    assert report["parameters"] == pytest.approx({"alpha": 0.25, "theta": 0.25}, abs=1e-8)


@pytest.mark.parametrize(
    ("rows", "line", "message"),
    [
        ("a,b\n0.5,2.5\n", "", "--rho COLUMN or --p COLUMN"),
        ("rho,p,wealth\n0.5,0.5,2.5\n", "", "both rho and p"),
        ("rho,payoff,wealth\n0.5,0.5,2.5\n", "", "--observed COLUMN"),
        ("p,wealth\n50,2.5\n", "", "not in percent"),
        ("rho,payoff\n0.5,2.5\n", "--weights w", "no column of numbers is 'w'"),
        ("rho,payoff\n0.5,2.5\n", "--out fitted.csv", ".toml or .json"),
    ],
)
def test_the_command_names_mistakes(command, rows, line, message):
    status, out, err = command(rows, line)
    assert (status, out) == (2, "") and message in err
