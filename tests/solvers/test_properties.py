"""Seeded problems over wide ranges: each solves, and passes the independent check."""

import numpy as np
import pytest
from reference import P, problem

import robustq as rq


def draw(kind, seed):
    random = np.random.default_rng(seed)

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    unit, T = between(1e-6, 1e9), between(0.1, 30)
    theta = random.choice([-1, 1]) * between(0.005, 4) / T**0.5
    size = between(1e-3, 3000) * unit
    low, edge = random.uniform(-1.5, 0.5) * size, random.uniform(-40, 40)
    values = (random.standard_t(2, 8) * (seed % 7 > 0)).round(seed % 3) * size
    weights = random.random(8) ** 3 * (random.random(8) > 0.25) + 0.01 * (np.arange(8) == 3)
    claim = {
        "uniform": lambda: rq.Uniform(low, low + size),
        "normal": lambda: rq.TruncatedNormal(low, size, low + edge * size, low + (edge + 3) * size),
        "atoms": lambda: rq.Empirical(values, weights),
        "sample": lambda: rq.Empirical(-random.pareto(1.5, 300).round(2) * size / 10),
    }[kind]()
    return rq.Problem(
        rq.WeightedExponential([between(1e-3, 1e3), 1], [1 / unit, between(0.03, 30) / unit]),
        claim,
        rq.BlackScholes(random.uniform(-0.01, 0.06), theta, T),
        alpha=np.clip(random.uniform(-0.2, 1.2), 0, 1),
        x=between(1e-6, 1e3) * max(unit, size),
    )


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize(
    "kind",
    ["uniform", *(pytest.param(k, marks=pytest.mark.slow) for k in ("normal", "atoms", "sample"))],
)
def test_wide_ranges(kind, seed):
    case = draw(kind, seed)
    solution = rq.solve(case)
    assert solution.cost == pytest.approx(float(case.x), rel=1e-9)
    q = solution.quantile(np.r_[0, P])
    assert q[0] >= 0
    assert np.all(np.diff(q) >= 0)
    assert np.isfinite([solution.log_multiplier, solution.certainty_equivalent]).all()
    report = rq.verify(case, solution.quantile, log_multiplier=solution.log_multiplier)
    assert report.success, report


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_of_money_does_not_matter(unit):
    case = problem("paper_alpha_025")
    money = {"x": case.x, "low": case.claim.low, "high": case.claim.high}
    scaled = case.replace(
        gammas=case.utility.gammas / unit, **{name: unit * each for name, each in money.items()}
    )
    np.testing.assert_allclose(
        rq.solve(scaled).quantile(P) / unit, rq.solve(case).quantile(P), atol=1e-8
    )


def test_ties_and_zero_weights_are_only_ways_of_writing_a_law():
    case = problem("paper_alpha_025")
    written = [
        rq.Empirical([5, -9, 5, 5, -9, 0, 5, 0], [1] * 8),
        rq.Empirical([-1e9, -9, 0, 5, 1, 2, 3, 1e9], [0, 2, 2, 4, 0, 0, 0, 0]),
    ]
    first, second = (rq.solve(case.replace(claim=claim)) for claim in written)
    assert first.value == pytest.approx(float(second.value), rel=1e-10)
    np.testing.assert_allclose(first.quantile(P), second.quantile(P), atol=1e-7)


def test_a_sample_of_one_value_is_a_constant():
    case = problem("paper_alpha_025")
    one, sure = (rq.solve(case.replace(claim=c)) for c in (rq.Empirical([3]), rq.Uniform(3, 3)))
    np.testing.assert_allclose(one.quantile(P), sure.quantile(P), atol=1e-8)


def losses(seed, size):
    return rq.Empirical(-np.random.default_rng(seed).pareto(1.5, 300) * size)


def test_a_rare_loss_that_only_the_steeper_exponential_feels_takes_few_steps():
    solution = rq.solve(problem("paper_alpha_025").replace(claim=losses(0, 8)))
    assert solution.log_multiplier > 10
    assert solution.steps < 12


@pytest.mark.parametrize("seed", [1, 9, 28])
def test_verify_ignores_panels_of_no_width_beside_a_huge_claim(seed):
    case = draw("atoms", seed)
    claim = rq.Empirical(1e3 / case.utility.gammas[0] * np.arange(8.0), np.arange(8) % 3)
    solution = rq.solve(case.replace(claim=claim, x=claim.values[-1]))
    assert rq.verify(solution.problem, solution.quantile, log_multiplier=solution.log_multiplier)
