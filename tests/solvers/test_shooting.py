"""Shooting, against the references and the default solver; and `robustq compare`."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, P, expected, problem

import robustq as rq
from benchmarks import agreement
from robustq._cli import compare
from robustq._cli.main import main

SHOOTING = rq.Shooting()
# Each further structure takes long to compile; benchmarks/agreement.py runs every case.
CHOSEN = [name for name in CASES if name.startswith("paper")] + ["floor_cap_var"]
INSURER = json.loads((Path(__file__).parents[1] / "data" / "insurer.json").read_text())
STORMS = rq.Loss(rq.Compound(rq.Gamma(2, 1), count=3))


def insurer_problem(name):
    return rq.from_dict(INSURER["cases"][name]["problem"])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", CHOSEN)
def test_reference_values(name):
    assert max(agreement.reference_errors(name).values()) < 1e-7


@pytest.mark.parametrize(
    "name",
    [
        "gamma_loss",
        slow("lomax_stop_loss"),
        slow("weibull_layer"),
        slow("correlated_paper"),
        slow("correlated_nearly_fully"),
        slow("correlated_lottery"),
        slow("rare_storms"),
    ],
)
@pytest.mark.slow
def test_an_insurers_reference_values(name):
    case, wanted = insurer_problem(name), INSURER["cases"][name]["expected"]
    solution = rq.solve(case, SHOOTING)
    for key in ("multiplier", "value", "certainty_equivalent"):
        assert getattr(solution, key) == pytest.approx(wanted[key], rel=1e-7), key
    q = np.array(wanted["quantile"], float)
    assert np.nanmax(np.abs(solution.quantile(np.array(INSURER["p"])) - q) / (case.x + q)) < 1e-6


@pytest.mark.slow
def test_an_infinite_value_ends_heavy_tails():
    # The greatest γ is 0.02, and a gamma loss has no exponential moment from 1 / scale on.
    case = insurer_problem("gamma_loss")
    solution = rq.solve(case.replace(scale=50), SHOOTING, throw=False)
    assert solution.status == rq.Status.HEAVY_TAILS
    assert np.isnan(solution.value)


@pytest.mark.slow
def test_the_range_is_widened_for_a_value_that_lies_far_in_the_tail():
    # With no wealth the value is a sum of the loss's exponential moments, (1 - γ scale)^-shape.
    solution = rq.solve(insurer_problem("gamma_loss").replace(scale=40, x=0), SHOOTING)
    assert solution.value == pytest.approx(-(0.8**-4) - 0.2**-4, rel=1e-9)


@pytest.mark.slow
def test_where_no_stock_is_worth_holding_the_payoff_is_sure():
    market = rq.MultiAsset(r=0.02, b=[0.01], sigma=[[0.2]], T=1, long_only=True)
    # Without the mandate this optimist would gamble, even at fair odds.
    case = problem("paper_alpha_025").replace(market=market, alpha=0.9)
    solution = rq.solve(case, SHOOTING)
    np.testing.assert_allclose(solution.quantile(P), case.x * np.exp(0.02), rtol=1e-9)
    y = (np.arange(100_000) + 0.5) / 100_000 * float(case.claim.high) + case.x * np.exp(0.02)
    assert solution.value == pytest.approx(float(case.utility(y).mean()), rel=1e-9)
    worth_holding = case.replace(b=[0.07])
    first, second = rq.solve(worth_holding), rq.solve(worth_holding, SHOOTING)
    assert max(compare.differences(first, second).values()) < 1e-7


def test_the_slack_is_the_default_solvers():
    case = problem("paper_alpha_025")
    shot, climbed = (rq.solve(case, solver) for solver in (SHOOTING, rq.ProjectedGradient()))
    assert shot.slack(0.4) > 0
    np.testing.assert_allclose(shot.slack(P), climbed.slack(P), atol=1e-7 * shot.multiplier)


@pytest.mark.slow
def test_derivatives_in_a_batch_with_a_failed_member():
    def results(numbers, case):
        alpha, theta, x = numbers
        solution = rq.solve(case.replace(alpha=alpha, theta=theta, x=x), SHOOTING)
        return jnp.append(jnp.stack([solution.value, solution.multiplier]), solution.quantile(P))

    names = ("paper_base", "paper_alpha_025")
    cases = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(problem, (*names, names[0])))
    numbers = jnp.stack([cases.alpha, cases.market.theta, cases.x], axis=1).at[2, 0].set(7)
    found = np.asarray(jax.jit(jax.vmap(jax.jacrev(results)))(numbers, cases))
    assert np.isnan(found[2]).all()
    for name, jacobian in zip(names, found, strict=False):
        for parameter, wanted in expected(name)["derivatives"].items():
            value, multiplier, *q = jacobian[:, ("alpha", "theta", "x").index(parameter)]
            assert value == pytest.approx(wanted["value"], rel=5e-5)
            assert multiplier == pytest.approx(wanted["multiplier"], rel=5e-5)
            wanted = np.array(wanted["quantile"], float)
            assert np.nanmax(np.abs(q - wanted)) <= 5e-5 * np.nanmax(np.abs(wanted))


@pytest.mark.parametrize("family", [agreement.uniform, agreement.atoms])
@pytest.mark.slow
def test_agreement_on_random_problems(family):
    verdicts = [agreement.check(family, seed) for seed in range(12)]
    assert [verdict.cause for verdict in verdicts] == [""] * 12
    assert sum(verdict.has_flat for verdict in verdicts) >= 4


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param(agreement.uniform, 295, id="a noisy budget"),
        pytest.param(agreement.atoms, 102, id="cuts that are exactly placed"),
        pytest.param(agreement.atoms, 332, id="a flat on one weighty node"),
        pytest.param(agreement.atoms, 352, id="Newton undoes the gradient step"),
        pytest.param(agreement.atoms, 452, id="a flat a millionth wide"),
    ],
)
@pytest.mark.slow
def test_agreement_on_hard_problems(family, seed):
    assert agreement.check(family, seed).cause == ""


@pytest.mark.slow
def test_constraints_have_the_same_prices_and_the_same_least_budget():
    case = problem("floor_cap_var")
    shot, climbed = (rq.solve(case, solver) for solver in (SHOOTING, rq.ProjectedGradient()))
    assert (shot.shadow_prices > 0).all()
    np.testing.assert_allclose(shot.shadow_prices, climbed.shadow_prices, rtol=1e-6)
    least = rq.minimum_budget(case)
    assert rq.solve(case.replace(x=1.001 * least), SHOOTING).success
    with pytest.raises(rq.InfeasibleError):
        rq.solve(case.replace(x=0.999 * least), SHOOTING)


@pytest.mark.slow
def test_value_at_risk_is_not_charged_for_the_floor_at_zero():
    case = problem("floor_cap_var").replace(**{"constraints.0.wealth": -1, "x": 8})
    solution = rq.solve(case, SHOOTING)
    assert solution.quantile(0.01) == 0
    lower, higher = (
        rq.solve(case.replace(**{"constraints.2.wealth": 8 + h}), SHOOTING).value
        for h in (-1e-4, 1e-4)
    )
    assert solution.shadow_prices[2] == pytest.approx(float(lower - higher) / 2e-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_bounded_kernel_has_a_finite_multiplier_at_the_least_budget(seed):
    case = agreement.kernel_constrained(np.random.default_rng(seed))
    least = float(rq.minimum_budget(case))
    at, near = (rq.solve(case.replace(x=x), SHOOTING) for x in (least, least * (1 + 1e-6)))
    assert at.cost == pytest.approx(least, rel=1e-9)
    assert 0 < at.log_multiplier - near.log_multiplier < 1e-4


@pytest.mark.slow
def test_agreement_under_a_utility_with_a_pole():
    assert [agreement.check(agreement.power_constrained, seed).cause for seed in range(8)] == [
        ""
    ] * 8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"claim": rq.Empirical(np.arange(51))}, "up to 50 atoms"),
        ({"constraints": [rq.ExpectedShortfall(0.1, 2)]}, "ExpectedShortfall"),
        ({"constraints": [rq.Floor(rq.Uniform(0, 2))]}, "a distribution"),
        ({"claim": STORMS}, r"Loss\(Compound\(Gamma\)\)"),
        ({"claim": STORMS, "dependence": rq.Correlation(0.99, 0)}, "does not smooth"),
        ({"constraints": [rq.Floor(1, total=True)]}, "Floor, which is on total wealth"),
        ({"constraints": [rq.ValueAtRisk(0.1, 1, total=True)]}, "ValueAtRisk, which is on total"),
        (
            {"constraints": [rq.Leverage(1)], "market": rq.BlackScholes(0.02, 0.25, 1, sigma=0.2)},
            "Leverage",
        ),
    ],
)
def test_what_it_cannot_do_is_refused(changes, cause):
    with pytest.raises(ValueError, match=f"{cause}.*use ProjectedGradient"):
        rq.solve(problem("paper_base").replace(**changes), SHOOTING)


@pytest.mark.slow
def test_a_traced_correlation_that_leaves_a_long_sample_its_jumps_fails():
    case = problem("paper_base").replace(
        claim=rq.Empirical(np.arange(60) / 30), dependence=rq.Correlation(0.5, 0)
    )
    solutions = jax.vmap(lambda worst: rq.solve(case.replace(worst=worst), SHOOTING))(
        jnp.array([0.5, 1])
    )
    assert solutions.status.tolist() == [rq.Status.SUCCESS, rq.Status.INVALID_INPUT]


def test_second_derivatives_are_refused():
    case = problem("paper_base")
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda x: rq.solve(case.replace(x=x), SHOOTING).value)(7.66)


def test_float32_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rq.solve(problem("paper_base"), SHOOTING)


@pytest.mark.parametrize("setting", [{"resolution": 0}, {"tolerance": 1}, {"max_steps": 2.5}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        rq.Shooting(**setting)


def test_compare_agrees_on_the_base_case(capsys):
    assert main(["compare", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["agree"]
    for solver in report["solvers"].values():
        assert solver["value"] == pytest.approx(expected("paper_base")["value"], rel=1e-8)


def test_compare_exits_with_1_on_a_difference(capsys, monkeypatch):
    def skewed(case):
        solution = rq.solve(case, SHOOTING, throw=False)
        return eqx.tree_at(lambda s: s.log_multiplier, solution, solution.log_multiplier + 1e-5)

    monkeypatch.setattr(compare, "_by_shooting", skewed)
    assert main(["compare"]) == 1
    assert "disagree by more than 1e-06 in: multiplier." in capsys.readouterr().out


def test_compare_exits_with_2_on_a_refusal(tmp_path, capsys):
    rq.save(problem("es"), tmp_path / "es.toml")
    assert main(["compare", str(tmp_path / "es.toml")]) == 2
    assert "Shooting cannot handle" in capsys.readouterr().err
