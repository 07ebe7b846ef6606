"""A limit on leverage, and a market in which only cash may be held."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import robustq as rq
from robustq._model import paths

P = np.array([1e-9, 0.0013, 0.05, 0.3, 0.5227, 0.88, 0.9991])
FREE = rq.Problem(
    rq.WeightedExponential([950, 950], [0.010, 0.012]),
    rq.Uniform(0, 2),
    rq.BlackScholes(0.02, 0.25, 1, sigma=0.2),
    alpha=0.25,
    x=7.66,
)
LIMITED = FREE.replace(constraints=[rq.Leverage(3)])
# A ramp up to the Value-at-Risk, a flat, and a second ramp, which the flat meets at a kink.
KINKED = FREE.replace(constraints=[rq.Leverage(2), rq.ValueAtRisk(0.1, 6.5)])
# A flat that is free to move, between a ramp below and a ramp above.
FLAT = LIMITED.replace(
    utility=rq.WeightedExponential([200, 3600], [0.0008, 0.08]), high=20, x=15.17, ratio=0.2
)


@pytest.mark.parametrize("ratio", [0.3, 0.625, 2.0])
def test_the_share_in_the_stock_is_the_less_of_mertons_and_the_limit(ratio):
    r, theta, sigma, T, gamma, x = 0.02, 0.25, 0.2, 5.0, 2.0, 3.0
    market = rq.BlackScholes(r, theta, T, sigma)
    solution = rq.solve(
        rq.Problem(rq.Power(gamma), rq.Uniform(0, 0), market, 0.5, x, [rq.Leverage(ratio)])
    )
    volatility = sigma * min(theta / (gamma * sigma), ratio)
    growth = r + volatility * theta - volatility**2 / 2
    wanted = x * np.exp(growth * T + volatility * T**0.5 * norm.ppf(P))
    np.testing.assert_allclose(solution.quantile(P), wanted, rtol=1e-8)
    rate = r + volatility * theta - gamma * volatility**2 / 2
    assert solution.certainty_equivalent == pytest.approx(x * np.exp(rate * T), rel=1e-9)
    marginal = (
        solution.certainty_equivalent ** (1 - gamma) * T * sigma * (theta - gamma * volatility)
    )
    assert solution.shadow_prices[0] == pytest.approx(float(marginal), rel=1e-6, abs=1e-9)


def test_a_limit_that_does_not_bind_changes_nothing():
    rich = LIMITED.replace(x=2000, ratio=1)
    solution, free = rq.solve(rich), rq.solve(rich.replace(constraints=()))
    assert solution.certainty_equivalent == pytest.approx(
        float(free.certainty_equivalent), rel=1e-10
    )
    np.testing.assert_allclose(solution.quantile(P), free.quantile(P), rtol=1e-8)
    assert solution.shadow_prices[0] == 0


@pytest.mark.parametrize("case", [LIMITED, KINKED, FLAT])
def test_the_payoff_keeps_the_limit_and_passes_verify(case):
    solution, z = rq.solve(case), np.linspace(-25, 25, 20_001)
    slopes = np.diff(np.log(solution.payoff(np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z)))) / np.diff(z)
    limit = 0.2 * float(case.constraints[0].ratio)
    assert slopes.min() >= -1e-9
    assert slopes.max() == pytest.approx(limit, rel=1e-4)
    assert rq.verify(case, solution.quantile, solution.multiplier)


def test_verify_rejects_the_optimum_of_another_limit():
    loose, tight = (rq.solve(LIMITED.replace(ratio=ratio)) for ratio in (3.1, 2.9))
    assert rq.verify(LIMITED, loose.quantile, loose.multiplier).constraints > 1e-3
    report = rq.verify(LIMITED, tight.quantile, tight.multiplier)
    assert report.constraints < 1e-7
    assert report.complementarity > 1e-4


def test_the_multiplier_beside_a_kink_is_that_of_the_continuous_problem():
    """The payoff's form is known, so its one free level follows from the budget by quadrature."""
    solution, level, growth = rq.solve(KINKED), norm.ppf(0.1), 0.4

    def kernel(z):
        return np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z)

    def marginal(q, z):
        cases = ((0.75, 2 * norm.cdf(z)), (0.25, 2 * norm.sf(z)))
        return sum(950 * g * w * np.exp(-g * (q + y)) for g in (0.01, 0.012) for w, y in cases)

    def cost(kink):
        def ramp(z, start):
            return 6.5 * np.exp(growth * (z - start)) * kernel(z) * norm.pdf(z)

        flat = quad(lambda z: 6.5 * kernel(z) * norm.pdf(z), level, kink)[0]
        return quad(ramp, -12, level, (level,))[0] + flat + quad(ramp, kink, 12, (kink,))[0]

    # The upper ramp ends beyond z = 6, where the probability is 1e-9.
    kink = brentq(lambda kink: cost(kink) - 7.66, level, 2, xtol=1e-13)

    def along_the_ramp(function):
        def term(z):
            q = 6.5 * np.exp(growth * (z - kink))
            return q * function(q, z) * norm.pdf(z)

        return quad(term, kink, 12)[0]

    wanted = along_the_ramp(marginal) / along_the_ramp(lambda q, z: kernel(z))
    assert solution.multiplier == pytest.approx(wanted, rel=3e-6)


def test_a_kink_is_found_wherever_it_lies_among_the_nodes():
    steps = [rq.solve(KINKED.replace(ratio=ratio)).steps for ratio in np.arange(1.52, 2.5, 0.05)]
    assert max(steps) < 12


def results(case):
    solution = rq.solve(case)
    scalars = jnp.stack([solution.certainty_equivalent, solution.log_multiplier])
    return jnp.concatenate([scalars, solution.quantile(P[1:])])


@pytest.mark.parametrize(
    ("case", "names"),
    [
        (LIMITED, ("ratio", "x", "theta", "sigma", "alpha")),
        (FLAT, ("ratio", "x", "theta", "alpha")),
        (KINKED, ("ratio", "x", "wealth", "level")),
    ],
)
def test_derivatives_against_differences(case, names):
    start = np.array([float(paths.get(case, name)) for name in names])

    def at(numbers):
        return results(case.replace(**dict(zip(names, numbers, strict=True))))

    jacobian = jax.jacrev(at)(start)
    for column, name, step in zip(jacobian.T, names, 2e-2 * np.diag(start), strict=True):
        # Of fourth order, as steps must be long beside the solver's error at a kink.
        near, far = (np.asarray(at(start + k * step) - at(start - k * step)) for k in (0.5, 1))
        wanted = (8 * near - far) / (6 * step.max())
        # This is the accuracy beside a kink that docs/constraints.md gives.
        assert column[0] == pytest.approx(wanted[0], rel=5e-4), name
        assert column[1] == pytest.approx(wanted[1], rel=1e-2), name
        np.testing.assert_allclose(column[2:], wanted[2:], atol=5e-3 * np.abs(wanted[2:]).max())


def test_shadow_prices_are_the_values_derivatives():
    solution = rq.solve(KINKED)
    for price, name, start, sign in zip(
        solution.shadow_prices, ("ratio", "wealth"), (2, 6.5), (1, -1), strict=True
    ):
        up, down = (rq.solve(KINKED.replace(**{name: start + h})).value for h in (1e-2, -1e-2))
        assert price == pytest.approx(sign * float(up - down) / 2e-2, rel=2e-4)


def test_the_minimum_budget_is_that_of_a_ramp_up_to_the_floor():
    level, growth = norm.ppf(0.1) + 0.25, 0.4  # The score under the risk-neutral law.
    ramp = np.exp(growth**2 / 2 - growth * level) * norm.cdf(level - growth)
    least = 6.5 * np.exp(-0.02) * (ramp + norm.sf(level))
    assert rq.minimum_budget(KINKED) == pytest.approx(least, rel=1e-8)
    assert rq.solve(KINKED.replace(x=1.001 * least)).success
    with pytest.raises(rq.InfeasibleError, match=r"Leverage\(.*ValueAtRisk\("):
        rq.solve(KINKED.replace(x=0.999 * least))


def test_a_ratio_of_zero_is_cash():
    solution = rq.solve(LIMITED.replace(ratio=0))
    np.testing.assert_allclose(solution.quantile(P), 7.66 * np.exp(0.02), rtol=1e-8)
    gain = rq.solve(LIMITED.replace(ratio=1e-5)).value - solution.value
    assert solution.shadow_prices[0] == pytest.approx(float(gain) / 1e-5, rel=1e-3)


@pytest.mark.slow
def test_in_float32():
    wanted = np.asarray(rq.solve(LIMITED).quantile(P[1:]))
    with jax.enable_x64(False):
        single = jax.tree.map(lambda leaf: jnp.asarray(np.float32(leaf)), LIMITED)
        np.testing.assert_allclose(rq.solve(single).quantile(P[1:]), wanted, rtol=1e-3)


@pytest.mark.parametrize("market", [rq.BlackScholes(0.02, 0.25, 1), rq.Kernel(rq.Uniform(0.5, 1))])
def test_a_market_with_no_volatility_is_refused(market):
    with pytest.raises(ValueError, match="Leverage limits the money in stocks"):
        rq.solve(LIMITED.replace(market=market))


@pytest.mark.slow
def test_with_no_stock_worth_holding_even_an_optimist_holds_cash():
    market = rq.MultiAsset(0.02, [0.01, -0.03], [[0.2, 0], [0.1, 0.2]], 1, long_only=True)
    case = FREE.replace(market=market, alpha=1, constraints=[rq.ValueAtRisk(0.3, 7)])
    solution = rq.solve(case)
    np.testing.assert_allclose(solution.quantile(np.r_[0, P, 1]), 7.66 * np.exp(0.02), rtol=1e-12)
    assert rq.verify(case, solution.quantile, solution.multiplier)
    assert rq.minimum_budget(case) == pytest.approx(7 * np.exp(-0.02))
