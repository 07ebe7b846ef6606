"""`summary`: its figures against closed forms and plain solves, and its text and HTML."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from compilations import compilations
from reference import expected, problem
from scipy import integrate, stats

import robustq as rq
from robustq._analysis.summary.risk import risk

BASE = problem("paper_base").replace(sigma=0.2)
LIMITED = problem("var").replace(sigma=0.2)
# Unrestricted, the third stock is sold short.
B, SIGMA = [0.07, 0.075, 0.035], [[0.16, 0, 0], [0.12, 0.16, 0], [0.12, 0.05, 0.12]]
MANDATED = rq.Problem(
    rq.Power(2),
    rq.Constant(0),
    rq.MultiAsset(0.02, B, SIGMA, 1, long_only=True),
    alpha=0,
    x=100,
    constraints=[rq.Leverage(0.4)],
)


def figures(case, **options):
    return rq.summary(rq.solve(case), **options).to_dict()


def test_a_constraint_costs_what_lifting_it_gains_with_the_others_kept():
    weaker = rq.ValueAtRisk(0.2, 3)
    found = figures(LIMITED.replace(constraints=[*LIMITED.constraints, weaker]))
    binding, implied = found["constraints"]
    held, free = (expected(name)["certainty_equivalent"] for name in ("var", "paper_base"))
    eased = float(rq.solve(LIMITED.replace(constraints=weaker)).certainty_equivalent)
    assert (binding["binds"], implied["binds"]) == (True, False)
    assert binding["certainty_equivalent_cost"] == pytest.approx(eased - held, rel=1e-5)
    assert implied["certainty_equivalent_cost"] == 0
    assert found["constraints_cost"] == pytest.approx(free - held, rel=1e-5)


@pytest.mark.parametrize("limit", [rq.Cap(20), rq.Leverage(3)], ids=repr)
def test_an_upper_limit_is_lifted_without_compiling_the_solver_again(limit, monkeypatch):
    solution, structures = rq.solve(BASE.replace(constraints=limit)), set()

    def noting(case, *_):
        structures.add(jax.tree.structure(case))
        return rq.solve(case, throw=False)

    monkeypatch.setattr("robustq._analysis.summary.costs.solved", noting)
    cost = expected("paper_base")["certainty_equivalent"] - float(solution.certainty_equivalent)
    assert rq.summary(solution).to_dict()["constraints_cost"] == pytest.approx(cost, rel=1e-5)
    assert structures == {jax.tree.structure(solution.problem)}


@pytest.mark.slow
def test_the_costs_of_a_mandate_are_those_of_mertons_formula():
    rewards, covariance = np.array(B) - 0.02, np.array(SIGMA) @ np.transpose(SIGMA)

    def worth(shares):
        """The certainty equivalent of keeping these shares of wealth in the stocks."""
        return 100 * np.exp(0.02 + shares @ rewards - shares @ covariance @ shares)

    free = np.linalg.solve(2 * covariance, rewards)
    long = np.append(np.linalg.solve(2 * covariance[:2, :2], rewards[:2]), 0)
    held = 0.4 * long / long.sum()
    best = max((0.4 * np.array([w, 1 - w, 0]) for w in np.linspace(0, 1, 4001)), key=worth)

    solution = rq.solve(MANDATED)
    rq.summary(solution)
    with compilations() as compiled:
        described = rq.summary(rq.solve(MANDATED.replace(ratio=0.5)))
    assert compiled == [] and "0.5 times wealth" in str(described)
    found = rq.summary(solution, stocks=["A", "B", "C"]).to_dict()
    assert found["leverage"] == pytest.approx(0.4)
    assert found["holdings"]["stocks"] == pytest.approx(100 * held, abs=1e-4)
    assert found["best_mix"]["mix"] == pytest.approx(best / 0.4, abs=1e-3)
    gains = {
        "leverage": (found["constraints"][0]["certainty_equivalent_cost"], long),
        "long_only": (
            found["long_only"]["certainty_equivalent_cost"],
            0.4 * free / np.abs(free).sum(),
        ),
        "together": (found["constraints_cost"], free),
        "mix": (found["best_mix"]["certainty_equivalent_gain"], best),
    }
    for name, (gain, shares) in gains.items():
        assert gain == pytest.approx(worth(shares) - worth(held), abs=1e-5), name
    assert "long_only gains" in str(described) and "best mix" in str(described)

    all_long = figures(MANDATED.replace(**{"b.2": 0.08, "ratio": 5}))
    assert all_long["long_only"] == {"binds": False, "certainty_equivalent_cost": 0}
    assert all_long["best_mix"] is None


def test_tail_means_and_the_exit_point_match_the_closed_form():
    # With one exponential and a sure claim, Q = max(0, a + b·z).
    solution = rq.solve(BASE.replace(gammas=[0.01, 0.01], low=1, high=1))
    slope = 0.25 / 0.01
    level = float(solution.quantile(0.99)) - slope * stats.norm.ppf(0.99)
    found = risk(solution, [0.9], [0.8, 1.0])
    assert found.chance_of_nothing == pytest.approx(stats.norm.cdf(-level / slope), rel=1e-8)
    for row in found.shortfalls:
        mean, _ = integrate.quad(
            lambda z: (level + slope * z) * stats.norm.pdf(z) / row.level,  # noqa: B023
            -level / slope,
            stats.norm.ppf(row.level),
        )
        assert row[1:] == pytest.approx((mean, 1, mean + 1), rel=1e-8)

    # A level inside an atom takes only part of it.
    atoms = eqx.tree_at(lambda s: s.problem.claim, solution, rq.Empirical([-1, -90, -7, 0]))
    (row,) = risk(atoms, [0.9], [0.3]).shortfalls
    assert row.claim == pytest.approx((-90 * 0.25 - 7 * 0.05) / 0.3, rel=1e-12)


def test_the_html_has_the_words_of_the_text_and_escapes_them():
    described = rq.summary(rq.solve(LIMITED), title="<i>a</i>", stocks=["<script>&"])
    page = described._repr_html_()
    assert "<i>" not in page and "<script>" not in page
    words = re.sub("<[^>]*>", " ", page).replace("&lt;", "<").replace("&gt;", ">")
    assert words.replace("&amp;", "&").split() == str(described).split()


@pytest.mark.slow
def test_under_a_correlation_the_cases_are_called_by_it():
    text = str(rq.summary(rq.solve(BASE.replace(dependence=rq.Correlation(0.5, 0)))))
    assert "have the correlation 0.5" in text and "moves with" not in text
    assert "Total, at least" in text


def test_a_solution_for_a_multiplier_is_described_for_the_budget_that_it_spends():
    wanted = figures(LIMITED)
    found = rq.summary(rq.solve_lagrangian(LIMITED.replace(x=50), wanted["multiplier"])).to_dict()
    for key in ("constraints_cost", "leverage", "quantile"):
        assert found[key] == pytest.approx(wanted[key], rel=1e-6)


def test_what_cannot_be_summarised_says_why():
    solution = rq.solve(BASE)
    with pytest.raises(rq.InfeasibleError, match="too small"):
        rq.summary(rq.solve(LIMITED.replace(x=1), throw=False))
    for call, message in [
        (lambda: rq.summary(BASE), "needs the Solution"),
        (lambda: rq.summary(solution, levels=[0]), "each level"),
        (lambda: rq.summary(solution, levels=[]), "each level"),
        (lambda: rq.summary(solution, stocks=["a", "b"]), "one for each stock"),
        (lambda: rq.summary(jax.tree.map(lambda a: a[None], solution)), "one solution at a time"),
        (lambda: jax.eval_shape(rq.summary, solution), "one solution at a time"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
