"""Shooting, against the references and the default solver; and `robustq compare`."""

import json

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


@pytest.mark.parametrize("name", CHOSEN)
def test_reference_values(name):
    assert max(agreement.reference_errors(name).values()) < 1e-7


def test_the_slack_is_the_default_solvers():
    case = problem("paper_alpha_025")
    shot, climbed = (rq.solve(case, solver) for solver in (SHOOTING, rq.ProjectedGradient()))
    assert shot.slack(0.4) > 0
    np.testing.assert_allclose(shot.slack(P), climbed.slack(P), atol=1e-7 * shot.multiplier)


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
def test_agreement_on_hard_problems(family, seed):
    assert agreement.check(family, seed).cause == ""


def test_constraints_have_the_same_prices_and_the_same_least_budget():
    case = problem("floor_cap_var")
    shot, climbed = (rq.solve(case, solver) for solver in (SHOOTING, rq.ProjectedGradient()))
    assert (shot.shadow_prices > 0).all()
    np.testing.assert_allclose(shot.shadow_prices, climbed.shadow_prices, rtol=1e-6)
    least = rq.minimum_budget(case)
    assert rq.solve(case.replace(x=1.001 * least), SHOOTING).success
    with pytest.raises(rq.InfeasibleError):
        rq.solve(case.replace(x=0.999 * least), SHOOTING)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"claim": rq.Empirical(np.arange(51))}, "up to 50 atoms"),
        ({"constraints": [rq.ExpectedShortfall(0.1, 2)]}, "ExpectedShortfall"),
        ({"constraints": [rq.Floor(rq.Uniform(0, 2))]}, "a distribution"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, cause):
    with pytest.raises(ValueError, match=f"{cause}.*use ProjectedGradient"):
        rq.solve(problem("paper_base").replace(**changes), SHOOTING)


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
