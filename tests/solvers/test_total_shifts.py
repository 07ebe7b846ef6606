"""Floors and expected shortfalls on total wealth, which are ordinary ones moved by the claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import P, problem
from scipy.optimize import brentq
from scipy.stats import gamma, norm, poisson

import robustq as rq
from robustq._analysis.summary.costs import costs
from robustq._model.distributions.padding import padded
from robustq._model.distributions.tails import tail_mean, upper_quantile

SHORTFALL = problem("es").replace(claim=rq.Uniform(-3, 1))
NORMAL = rq.TruncatedNormal(1, 2, -np.inf, np.inf)


@jax.jit
def mean_of_worst(law, level):
    return tail_mean(law.prepared(), jnp.asarray(level))


@pytest.mark.parametrize("level", [1e-6, 0.005, 0.5, 1.0])
def test_the_tail_mean_of_a_normal_law(level):
    wanted = 1 - 2 * norm.pdf(norm.ppf(level)) / level
    assert mean_of_worst(NORMAL, level) == pytest.approx(wanted, rel=1e-10)


def test_the_tail_mean_takes_a_part_of_an_atom():
    law = rq.Empirical([5, -10, 0, -99], weights=[7, 1, 2, 0])
    means = [mean_of_worst(law, level) for level in (0.05, 0.25, 1.0)]
    np.testing.assert_allclose(means, [-10, -4, 2.5])
    assert jax.grad(mean_of_worst, 1)(law, 0.25) == pytest.approx(4 / 0.25)


@pytest.mark.parametrize("size", [10, 37, 200])
def test_the_upper_quantile_passes_an_atom_at_a_tie(size):
    law = padded(rq.Empirical(np.arange(size))).prepared()
    at = jax.jit(jax.vmap(lambda p: upper_quantile(law, p)))
    np.testing.assert_array_equal(at(np.arange(size) / size), np.arange(size))
    np.testing.assert_array_equal(at(np.arange(1, size + 1) / size - 1e-9), np.arange(size))


@pytest.mark.parametrize(
    ("total", "ordinary"),
    [
        (rq.Floor(2, total=True), rq.Floor(5)),
        (rq.ExpectedShortfall(0.1, 2, total=True), rq.ExpectedShortfall(0.1, 4.8)),
    ],
)
def test_a_total_constraint_is_a_shifted_one(total, ordinary):
    cases = [SHORTFALL.replace(constraints=[each]) for each in (total, ordinary)]
    found, wanted = map(rq.solve, cases)
    assert found.shadow_prices[0] > 0
    np.testing.assert_allclose(found.shadow_prices, wanted.shadow_prices, rtol=1e-8)
    np.testing.assert_allclose(found.quantile(P), wanted.quantile(P), rtol=1e-8)


def test_an_unbounded_loss_makes_a_total_floor_infeasible():
    case = SHORTFALL.replace(claim=NORMAL, constraints=[rq.Floor(0, total=True)])
    with pytest.raises(rq.InfeasibleError, match=r"total=True\).*no bound.*Net") as caught:
        rq.solve(case)
    assert caught.value.minimum_budget == np.inf


def test_total_is_a_flag_and_its_floor_a_number():
    with pytest.raises(ValueError, match="True or False"):
        rq.Floor(1, total="no")
    with pytest.raises(ValueError, match="must be a number"):
        rq.Floor(rq.Uniform(0, 1), total=True)


def test_a_subclass_keeps_its_own_fields():
    class Share(rq.Floor):
        total: bool

    class Named(rq.ValueAtRisk):
        def __init__(self, wealth):
            self.level, self.wealth = 0.1, wealth

    case = SHORTFALL.replace(constraints=[Share(2, True), Named(3)]).replace(level=0.2)
    assert [each.floor.quantile(0.5) for each in case.restrictions()] == [2, 3]


def test_total_enters_a_file_only_when_used():
    case = SHORTFALL.replace(total=True)
    described = rq.to_dict(case)
    assert described["constraints"][0]["total"] is True
    assert rq.from_dict(described).constraints[0].total is True
    plain = rq.to_dict(SHORTFALL)
    assert plain["version"] == 1 < described["version"]
    assert "total" not in plain["constraints"][0]


def test_shooting_refuses_total_constraints():
    case = SHORTFALL.replace(constraints=[rq.ValueAtRisk(0.1, 2, total=True)])
    with pytest.raises(ValueError, match="total wealth"):
        rq.solve(case, rq.Shooting())


@pytest.mark.parametrize("shape", [0.9, 1.2, 3.0])
def test_the_tail_mean_of_a_power_law(shape):
    level, scale = 0.01, 5
    threshold = scale * (level ** (-1 / shape) - 1)
    wanted = -(threshold + (scale + threshold) / (shape - 1)) if shape > 1 else -np.inf
    assert mean_of_worst(rq.Loss(rq.Lomax(shape, scale)), level) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.slow
def test_the_tail_mean_of_a_compound_loss():
    # Given n exponential losses, their total has a gamma law.
    counts, level = np.arange(1, 200), 0.005
    chances = poisson.pmf(counts, 20)
    threshold = brentq(lambda y: chances @ gamma.sf(y, counts) - level, 1, 200)
    wanted = -(chances * counts) @ gamma.sf(threshold, counts + 1) / level
    law = rq.Loss(rq.Compound(rq.Gamma(1, 1), count=20))
    assert mean_of_worst(law, level) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("leverage", [[], [rq.Leverage(2)]])
def test_derivatives_of_the_minimum_budget_under_a_shortfall(leverage):
    case = SHORTFALL.replace(
        market=rq.BlackScholes(0.02, 1.0, 1, sigma=0.3),
        constraints=[rq.ExpectedShortfall(0.4, 5, total=True), *leverage],
    )
    start = {"level": 0.4, "wealth": 5, "theta": 1, "low": -3} | ({"ratio": 2} if leverage else {})

    def least(numbers):
        return rq.minimum_budget(case.replace(**dict(zip(start, numbers, strict=True))))

    at = np.array(list(start.values()))
    wanted = [(least(at + step) - least(at - step)) / 2e-3 for step in 1e-3 * np.eye(at.size)]
    np.testing.assert_allclose(jax.grad(least)(at), wanted, rtol=1e-3)


def test_a_stress_test_finds_the_shortfall_of_the_worst_case():
    case = SHORTFALL.replace(constraints=[rq.ExpectedShortfall(0.1, 2, total=True)])
    table = rq.stress_test(case)
    worst = table.iloc[0]
    assert abs(worst.tail_mean_0 - 2) < 4 * worst.tail_mean_0_se < 0.01
    assert table.tail_mean_0.is_monotonic_increasing
    assert worst.naive_tail_mean_0 < 2
    p = (np.arange(10_000) + 0.5) / 10_000
    wanted = np.mean(rq.solve(case).quantile(p) + case.claim.quantile(p) < 2)
    assert worst.breach_0 == pytest.approx(float(wanted), abs=1e-3)


def test_a_stress_test_goes_on_if_only_the_claim_meets_a_constraint():
    case = SHORTFALL.replace(low=20, high=24, total=True, wealth=22)
    with pytest.warns(UserWarning, match="naive columns"):
        table = rq.stress_test(case)
    assert table.utility.notna().all()
    assert table[["naive_utility", "gain", "naive_breach_0"]].isna().all(axis=None)


def test_the_cost_of_a_total_constraint_is_measured_without_it():
    case = SHORTFALL.replace(constraints=[rq.ExpectedShortfall(0.1, 0, total=True)])
    solution, free = rq.solve(case), rq.solve(case.replace(constraints=()))
    gain = float(free.certainty_equivalent - solution.certainty_equivalent)
    assert gain > 0.01
    assert costs(solution, rq.solve).together == pytest.approx(gain, rel=1e-8)
