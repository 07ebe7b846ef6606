"""Value-at-Risk on total wealth: that it holds under every dependence, at the best split."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import robustq as rq
from robustq._model.paths import get
from robustq._solvers.splits.optimum import problem_at_split

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "insurer.json").read_text())
GAMMA = rq.from_dict(REFERENCE["cases"]["total_var"]["problem"])
INTERIOR = GAMMA.replace(level=0.2, wealth=80, theta=0.6)
LOTTERY = INTERIOR.replace(claim=rq.Empirical(-np.arange(8.0), weights=np.ones(8)))


def chosen_split(solution, index=0):
    constraint = problem_at_split(solution).constraints[index]
    return float(constraint.level), float(constraint.wealth)


def scanned(case, chances, floors):
    """The certainty equivalent at each split of the first constraint; -inf if it is infeasible."""

    def at(u, floor):
        constraints = [rq.ValueAtRisk(u, floor), *case.constraints[1:]]
        return rq.solve(case.replace(constraints=constraints), throw=False)

    solutions = jax.vmap(at)(jnp.asarray(chances), jnp.asarray(floors))
    assert set(solutions.status.tolist()) <= {rq.Status.SUCCESS, rq.Status.INFEASIBLE}
    return np.where(solutions.success, solutions.certainty_equivalent, -np.inf)


def gamma_floor(case, u):
    level, wealth = float(case.constraints[0].level), float(case.constraints[0].wealth)
    loss = case.claim.amount
    return wealth + stats.gamma.isf(level - u, float(loss.shape), scale=float(loss.scale))


def price_above(case, u):
    market = case.market
    return np.exp(-float(market.r)) * stats.norm.sf(stats.norm.ppf(u) + float(market.theta))


@pytest.mark.parametrize("seed", range(8))
def test_no_split_of_a_smooth_law_is_better(seed):
    uniform = np.random.default_rng(seed).uniform
    level = 10 ** uniform(-2.3, -0.3)
    case = GAMMA.replace(
        level=level,
        theta=uniform(0.2, 1),
        alpha=uniform(),
        shape=uniform(1, 6),
        scale=uniform(0.2, 6),
    )
    case = case.replace(wealth=uniform(90, 102) - float(gamma_floor(case.replace(wealth=0), 0)))
    chances = level * np.r_[0, np.geomspace(1e-8, 0.02, 12), np.linspace(0.03, 0.999, 50)]
    solution = rq.solve(case)
    assert scanned(case, chances, gamma_floor(case, chances)).max() <= (
        solution.certainty_equivalent + 1e-6
    )
    u, floor = chosen_split(solution)
    assert floor == pytest.approx(gamma_floor(case, u), rel=1e-9)


def test_the_best_of_a_lottery_is_found_among_several_peaks():
    peaks = []
    for seed in range(30):
        uniform = np.random.default_rng(seed).uniform
        weights = np.r_[uniform(0.01, 0.05, 7), 0]
        weights[-1] = 1 - weights.sum()
        values = -np.cumsum(uniform(0, 1.5, 8) ** 3 * uniform(1, 8))[::-1]
        level, wealth = weights[:7].sum() + 0.01, uniform(92, 108) + values[-1]
        case = LOTTERY.replace(
            values=values, **{"claim.weights": weights}, level=level, wealth=wealth
        )
        scan = scanned(case, level - np.r_[0, np.cumsum(weights[:7])], wealth - values)
        assert rq.solve(case).certainty_equivalent == pytest.approx(scan.max(), rel=1e-9)
        sides = np.r_[-np.inf, scan, -np.inf]
        peaks.append(np.sum((scan > sides[:-2]) & (scan > sides[2:])))
    assert sum(count > 1 for count in peaks) >= 10


@pytest.mark.parametrize(("level", "wealth"), [(0.1, -210), (0.3, -10)])
def test_a_level_that_atoms_just_fill_lets_them_go(level, wealth):
    claim = rq.Empirical([-500, -300, -100, 0, 0, 0, 0, 0], weights=[1, 2, 4, 3, 0, 0, 0, 0])
    case = LOTTERY.replace(claim=claim, level=level, wealth=wealth, theta=0.1)
    assert chosen_split(rq.solve(case)) == (0, 90)
    assert rq.solve(case.replace(level=level - 1e-9), throw=False).status == rq.Status.INFEASIBLE


@pytest.mark.parametrize("case", [GAMMA, INTERIOR])
def test_the_worst_coupling_falls_short_with_the_chance_level_and_no_other_more_often(case):
    solution, size = rq.solve(case), 200_000
    level, wealth = float(case.constraints[0].level), float(case.constraints[0].wealth)
    p = (np.arange(size) + 0.5) / size
    portfolio, claim = np.asarray(solution.quantile(p)), -stats.gamma.isf(p, 4, scale=5)

    def chance_of_falling_short(order):
        return np.mean(portfolio + claim[order] < wealth)

    # The worst coupling pairs the lowest k of each in opposite order, for the best k.
    count = round(level * size)
    worst = max(
        chance_of_falling_short(np.r_[np.arange(k)[::-1], np.arange(k, size)])
        for k in range(count - 2, count + 3)
    )
    assert worst == pytest.approx(level, abs=2 / size)
    random, z = np.random.default_rng(0), stats.norm.ppf(p)
    for correlation in (-1, -0.5, 0, 0.5, 0.9, 1):
        scores = correlation * z + (1 - correlation**2) ** 0.5 * random.standard_normal(size)
        assert chance_of_falling_short(np.argsort(np.argsort(scores))) <= level + 1 / size


def test_a_slack_limit_changes_nothing():
    solution = rq.solve(GAMMA.replace(wealth=-1e18))
    assert solution.shadow_prices[0] == 0
    assert solution.certainty_equivalent == pytest.approx(
        scanned(GAMMA, [0.0], [0.0])[0], rel=1e-10
    )


def test_the_minimum_budget_is_the_least_over_splits():
    def cost(u):
        return gamma_floor(INTERIOR, u) * price_above(INTERIOR, u)

    wanted = minimize_scalar(cost, bounds=(0, 0.2), options={"xatol": 1e-12}).fun
    assert rq.minimum_budget(INTERIOR) == pytest.approx(wanted, rel=1e-9)
    assert rq.solve(INTERIOR.replace(x=wanted * (1 + 1e-5))).success
    assert rq.solve(INTERIOR.replace(x=wanted * (1 - 1e-5)), throw=False).status == 2
    assert rq.minimum_budget(INTERIOR.replace(level=0)) == np.inf


def test_a_shadow_price_is_the_value_lost_to_tightening():
    up, down = (rq.solve(INTERIOR.replace(wealth=80 + h)).value for h in (1e-3, -1e-3))
    assert rq.solve(INTERIOR).shadow_prices[0] == pytest.approx(float(down - up) / 2e-3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", [GAMMA, INTERIOR, LOTTERY.replace(wealth=100)])
def test_verify_accepts_the_optimum_but_not_for_a_stricter_limit(case):
    solution = rq.solve(case)
    assert rq.verify(case, solution.quantile, solution.multiplier)
    stricter = case.replace(wealth=case.constraints[0].wealth + 0.1)
    assert rq.verify(stricter, solution.quantile, solution.multiplier).constraints > 1e-5


def assert_derivatives_match_differences(function, case, steps, rtol):
    start = np.array([float(get(case, name)) for name in steps])

    def at(numbers):
        return function(case.replace(**dict(zip(steps, numbers, strict=True))))

    jacobian = jax.jacrev(at)(jnp.asarray(start))
    for index, step in enumerate(np.diag(list(steps.values()))):
        wanted = (at(start + step) - at(start - step)) / (2 * step[index])
        np.testing.assert_allclose(jacobian[..., index], wanted, rtol=rtol, err_msg=str(index))


def results(case):
    solution = rq.solve(case)
    figures = jnp.stack([solution.value, solution.multiplier, solution.shadow_prices[0]])
    return jnp.append(figures, solution.quantile(jnp.array([0.3, 0.99])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "of_claim"),
    [(INTERIOR, "scale"), (GAMMA, "scale"), (LOTTERY.replace(wealth=100), "claim.weights.7")],
)
def test_derivatives_include_the_motion_of_the_split(case, of_claim):
    steps = {"level": 1e-5, "wealth": 1e-3, "theta": 1e-4, of_claim: 1e-4}
    assert_derivatives_match_differences(results, case, steps, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_of_the_minimum_budget():
    steps = {"level": 1e-5, "wealth": 1e-3, "theta": 1e-4, "scale": 1e-4}
    assert_derivatives_match_differences(rq.minimum_budget, INTERIOR, steps, rtol=1e-6)


@pytest.mark.slow
def test_the_multiplier_of_the_optimum_gives_its_split():
    solution = rq.solve(GAMMA.replace(level=0.05, wealth=60))
    found = rq.solve_lagrangian(solution.problem, solution.multiplier)
    assert chosen_split(found) == pytest.approx(chosen_split(solution), rel=1e-4)


@pytest.mark.slow
def test_members_of_a_compiled_batch_find_their_own_splits():
    wealths = [10.0, 80.0, 500.0]
    solutions = jax.jit(jax.vmap(lambda w: rq.solve(INTERIOR.replace(wealth=w))))(
        jnp.array(wealths)
    )
    alone = [rq.solve(INTERIOR.replace(wealth=w), throw=False).multiplier for w in wealths]
    assert solutions.status.tolist() == [0, 0, rq.Status.INFEASIBLE]
    np.testing.assert_allclose(solutions.multiplier, alone, rtol=1e-6)


def assert_prices_match_differences(solution):
    case = solution.problem
    for index, constraint in enumerate(case.constraints):
        step = -1e-3 if isinstance(constraint, rq.Cap) else 1e-3
        tighter, looser = (
            rq.solve(case.replace(**{f"constraints.{index}.wealth": constraint.wealth + h})).value
            for h in (step, -step)
        )
        wanted = float(looser - tighter) / 2e-3
        assert solution.shadow_prices[index] == pytest.approx(wanted, rel=1e-4, abs=1e-8)


def beside(cap=1e4, level=0.01, wealth=0.0):
    """`INTERIOR`, whose best split is 0.153 with a floor of 119.2, beside other constraints."""
    others = [rq.Cap(cap), rq.ValueAtRisk(level, wealth)]
    return INTERIOR.replace(constraints=[*INTERIOR.constraints, *others])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "kink"),
    [
        (beside(cap=112), {"floor": 112}),
        (beside(level=0.1, wealth=110), {"chance": 0.1}),
        (beside(level=0.0, wealth=60), {}),
    ],
)
def test_another_constraint_can_hold_the_split_on_a_kink(case, kink):
    solution, chances = rq.solve(case), np.linspace(0, 0.199, 64)
    assert scanned(case, chances, gamma_floor(case, chances)).max() <= (
        solution.certainty_equivalent + 1e-7
    )
    found = dict(zip(("chance", "floor"), chosen_split(solution), strict=True))
    assert {name: found[name] for name in kink} == pytest.approx(kink, rel=1e-9)
    assert_prices_match_differences(solution)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "wealth"), [(0.05, 40), (0.1, 70), (0.02, 50), (0.031, 50.6)])
def test_two_limits_at_once(level, wealth):
    second = INTERIOR.replace(level=level, wealth=wealth)
    solution = rq.solve(INTERIOR.replace(constraints=[*INTERIOR.constraints, *second.constraints]))
    shares = np.linspace(0, 0.98, 24)
    first, other = (each.ravel() for each in np.meshgrid(0.2 * shares, level * shares))

    def at(u, floor, other_u, other_floor):
        limits = [rq.ValueAtRisk(u, floor), rq.Cap(1e4), rq.ValueAtRisk(other_u, other_floor)]
        return rq.solve(INTERIOR.replace(constraints=limits), throw=False).certainty_equivalent

    scan = jax.vmap(at)(first, gamma_floor(INTERIOR, first), other, gamma_floor(second, other))
    assert np.nanmax(scan) <= solution.certainty_equivalent + 1e-7
    assert chosen_split(solution, 1)[1] == pytest.approx(
        gamma_floor(second, chosen_split(solution, 1)[0])
    )
    assert_prices_match_differences(solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("retention", "limit"), [(32, 15), (40, 5), (28, 3), (35, np.inf), (20, 40), (45, 30)]
)
def test_a_loss_with_an_atom_and_a_density(retention, limit):
    case = INTERIOR.replace(claim=rq.Loss(rq.Net(rq.Gamma(4, 5), retention, limit)))
    on_atom = 0.2 - stats.gamma.sf(retention + limit, 4, scale=5)
    chances = np.r_[np.linspace(0, 0.1999, 63), on_atom - 1e-12]
    gross = gamma_floor(INTERIOR, chances) - 80
    floors = 80 + gross - np.clip(gross - retention, 0, limit)
    best, solution = scanned(case, chances, floors).max(), rq.solve(case)
    assert best - 1e-7 <= solution.certainty_equivalent <= best + 1e-2


@pytest.mark.slow
def test_single_precision():
    wanted = rq.solve(INTERIOR)
    with jax.enable_x64(False):
        found = rq.solve(rq.from_dict(rq.to_dict(INTERIOR)))
        assert found.value.dtype == np.float32
        equivalent, split = float(found.certainty_equivalent), chosen_split(found)
    assert equivalent == pytest.approx(float(wanted.certainty_equivalent), rel=1e-5)
    assert split == pytest.approx(chosen_split(wanted), rel=1e-2)
