"""Risk constraints: that they hold, what they cost, and what is said when they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import P, problem
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import robustq as rq
from benchmarks import constrained

BOUNDED, SHORTFALL = problem("floor_cap_var"), problem("es")


def price_above(case, p):
    """The price of one unit of wealth in the states above `p`."""
    r, theta, T = (float(getattr(case.market, name)) for name in ("r", "theta", "T"))
    return np.exp(-r * T) * norm.sf(norm.ppf(p) + abs(theta) * T**0.5)


def changed(case, index, wealth):
    return case.replace(**{f"constraints.{index}.wealth": wealth})


@pytest.mark.parametrize(
    ("case", "index"), [*((BOUNDED, i) for i in range(3)), (SHORTFALL, 0), (problem("var"), 0)]
)
def test_a_shadow_price_is_the_value_lost_to_tightening(case, index):
    wealth, step = float(case.constraints[index].wealth), 1e-3
    up, down = (rq.solve(changed(case, index, wealth + h)).value for h in (step, -step))
    tightening = -1 if isinstance(case.constraints[index], rq.Cap) else 1
    price = rq.solve(case).shadow_prices[index]
    assert price > 0
    assert price == pytest.approx(float(tightening * (down - up) / (2 * step)), rel=1e-5)


def test_slack_constraints_change_nothing_and_cost_nothing():
    for case in (
        changed(changed(changed(BOUNDED, 0, -1), 1, 1e6), 2, -1),
        changed(SHORTFALL, 0, -1),
    ):
        solution, free = rq.solve(case), rq.solve(case.replace(constraints=()))
        assert not solution.shadow_prices.any()
        np.testing.assert_allclose(solution.quantile(P), free.quantile(P), atol=1e-7)


def test_a_budget_beyond_the_cap_is_not_all_spent():
    solution, cap = rq.solve(BOUNDED.replace(x=1e4)), float(BOUNDED.constraints[1].wealth)
    np.testing.assert_array_equal(solution.quantile(np.r_[1e-30, P]), cap)
    assert solution.cost == pytest.approx(cap * price_above(BOUNDED, 0))
    assert solution.multiplier == 0
    assert rq.verify(solution.problem, solution.quantile, 0.0)


def test_the_minimum_budget_of_bounds():
    floor, _, risk = BOUNDED.constraints
    step = (risk.wealth - floor.wealth) * price_above(BOUNDED, risk.level)
    wanted = floor.wealth * price_above(BOUNDED, 0) + step
    assert rq.minimum_budget(BOUNDED) == pytest.approx(float(wanted), rel=1e-10)


@pytest.mark.parametrize(("theta", "level"), [(0.25, 0.1), (1.5, 0.3), (0.6, 0.9)])
def test_the_minimum_budget_of_a_shortfall_is_that_of_the_best_digital(theta, level):
    case = SHORTFALL.replace(theta=theta, level=level)
    wealth = float(case.constraints[0].wealth)

    def price(p):
        return wealth * level / (level - p) * price_above(case, p)

    best = minimize_scalar(price, bounds=(0, level), options={"xatol": 1e-12})
    assert rq.minimum_budget(case) == pytest.approx(min(best.fun, price(0)), rel=1e-8)


@pytest.mark.parametrize("name", ["floor_cap_var", "es", "es_high_theta"])
def test_either_side_of_the_minimum_budget(name):
    least = float(rq.minimum_budget(problem(name)))
    case = problem(name).replace(x=1.001 * least)
    solution = rq.solve(case)
    assert rq.verify(case, solution.quantile, solution.multiplier)
    assert rq.solve(case.replace(x=0.999 * least), throw=False).status == rq.Status.INFEASIBLE


def test_infeasibility_names_the_budget_and_the_constraints():
    with pytest.raises(rq.InfeasibleError, match=r"Floor\(.*ValueAtRisk\(.* costs") as caught:
        rq.solve(BOUNDED.replace(x=0.1))
    assert caught.value.constraints == (0, 2)
    assert caught.value.minimum_budget == rq.minimum_budget(BOUNDED)


def test_contradictions_are_named():
    case = changed(BOUNDED, 2, 2 * BOUNDED.constraints[1].wealth).replace(x=1e6)
    assert rq.minimum_budget(case) == np.inf
    with pytest.raises(rq.InfeasibleError, match=r"Cap\(.*ValueAtRisk\(.*contradict each other"):
        rq.solve(case)


def test_only_the_infeasible_member_of_a_batch_fails():
    solutions = jax.vmap(lambda x: rq.solve(BOUNDED.replace(x=x)))(jnp.array([0.1, BOUNDED.x]))
    assert list(solutions.status) == [rq.Status.INFEASIBLE, rq.Status.SUCCESS]
    np.testing.assert_allclose(solutions.value, [np.nan, rq.solve(BOUNDED).value])


def test_power_utility_must_cover_the_greatest_loss():
    case = problem("power_claim").replace(claim=rq.Uniform(-5, 1), x=6)
    least = 5 * price_above(case, 0)
    assert rq.minimum_budget(case) == pytest.approx(least)
    assert rq.solve(case.replace(x=1.001 * least)).quantile(0.0) >= 5
    with pytest.raises(rq.InfeasibleError, match="greatest loss"):
        rq.solve(case.replace(x=0.99 * least))


def test_several_of_one_kind():
    limits = [(0.05, 2.5), (0.4, 4.5)]
    shortfalls = [rq.ExpectedShortfall(*limit) for limit in limits]
    case = SHORTFALL.replace(constraints=[*shortfalls, rq.Cap(60), rq.Cap(40)], x=7.66)
    solution = rq.solve(case)
    assert rq.verify(case, solution.quantile, solution.multiplier)
    for (level, wealth), price in zip(limits, solution.shadow_prices, strict=False):
        mean = solution.quantile((np.arange(20_000) + 0.5) / 20_000 * level).mean()
        assert mean >= wealth - 1e-6
        assert price * (mean - wealth) == pytest.approx(0, abs=1e-5)
    assert solution.shadow_prices[2] == 0 < solution.shadow_prices[3]
    assert solution.shadow_prices[:2].any()


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6])
def test_agreement_with_ipopt(seed):
    found, _ = constrained.differences(constrained.draw(seed))
    assert all(found[name] <= limit for name, limit in constrained.TOLERANCES.items()), found


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 3, 4))]
)
@pytest.mark.slow
def test_agreement_with_ipopt_under_mandates(seed):
    found, binds = constrained.differences(constrained.draw_mandate(seed))
    assert binds
    assert all(found[name] <= limit for name, limit in constrained.TOLERANCES.items()), found
