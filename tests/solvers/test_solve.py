"""Closed forms, limits, failure and precision of the default solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from reference import P, expected, problem
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import robustq as rq
from robustq._solvers.solution import knots

BASE = problem("paper_base")


def test_one_exponential_and_a_constant_claim():
    weight, gamma, claim, r, theta, T, x = 3.0, 0.4, -1.5, 0.03, 0.3, 2.0, 0.8
    spread = theta * T**0.5
    utility, market = rq.WeightedExponential([weight], [gamma]), rq.BlackScholes(r, theta, T)
    solution = rq.solve(rq.Problem(utility, rq.Constant(claim), market, 0.3, x))

    # Q = spread · (z - exit)⁺ / gamma, a call on the score, which prices shift down by `spread`.
    def price(exit):
        d = exit + spread
        return np.exp(-r * T) * spread / gamma * (norm.pdf(d) - d * norm.sf(d))

    exit = brentq(lambda exit: price(exit) - x, -9, 9, xtol=1e-14)
    log_rho = -r * T - spread**2 / 2 - spread * exit
    multiplier = weight * gamma * np.exp(-gamma * claim - log_rho)
    above = np.exp(spread * exit + spread**2 / 2) * norm.sf(exit + spread)
    value = -weight * np.exp(-gamma * claim) * (norm.cdf(exit) + above)
    assert solution.multiplier == pytest.approx(multiplier, rel=1e-9)
    assert solution.value == pytest.approx(value, rel=1e-9)
    assert solution.certainty_equivalent == pytest.approx(-np.log(-value / weight) / gamma)
    # Adapting the panels would reach the same values, but only this edge keeps the solve quick.
    assert np.abs(knots(solution) - exit).min() < 1e-6
    p = np.r_[1e-12, P, 1 - 1e-9]
    wanted = spread / gamma * np.maximum(norm.ppf(p) - exit, 0)
    np.testing.assert_allclose(solution.quantile(p), wanted, atol=1e-8)


@pytest.mark.parametrize("gamma", [0.4, 1.0, 1.00001, 5.0])
def test_merton(gamma):
    r, theta, T, x = 0.02, -0.35, 3.0, 40.0
    market = rq.BlackScholes(r, theta, T)
    solution = rq.solve(rq.Problem(rq.Power(gamma), rq.Constant(0), market, 0.5, x))
    rho, power = np.array([0.01, 0.5, 1, 7]), 1 - 1 / gamma
    moment = np.exp(-power * (r + theta**2 / 2) * T + (power * theta) ** 2 * T / 2)
    np.testing.assert_allclose(solution.payoff(rho), x * rho ** (-1 / gamma) / moment, rtol=1e-9)
    equivalent = x * np.exp((r + theta**2 / (2 * gamma)) * T)
    assert solution.certainty_equivalent == pytest.approx(equivalent, rel=1e-9)


class Mixture(rq.AbstractUtility):
    def u(self, wealth):
        return -950 * jnp.exp(-0.010 * wealth) - 950 * jnp.exp(-0.012 * wealth)


class Isoelastic(rq.AbstractUtility):
    gamma: float

    def u(self, wealth):
        return wealth ** (1 - self.gamma) / (1 - self.gamma)


@pytest.mark.parametrize("name", ["paper_base", "power_claim"])
def test_a_utility_that_defines_only_u(name):
    case = problem(name)
    own = Isoelastic(float(case.utility.gamma)) if name == "power_claim" else Mixture()
    solution = rq.solve(case.replace(utility=own))
    for key in ("multiplier", "value", "certainty_equivalent"):
        assert getattr(solution, key) == pytest.approx(expected(name)[key], rel=1e-8)


class Squared(rq.AbstractDistribution):
    """Its quantile goes through a matrix product, which the fused search cannot take in."""

    def quantile(self, p):
        return jnp.asarray(p)[..., None] ** 2 @ jnp.array([2.0])


def test_a_distribution_that_defines_only_its_quantile():
    case = BASE.replace(claim=Squared())
    solution = rq.solve(case)
    assert rq.verify(case, solution.quantile, solution.multiplier)


def test_the_payoff_is_the_quantile_of_the_state():
    solution = rq.solve(BASE)
    assert solution.payoff(0.8) == pytest.approx(18.61, abs=0.005)
    rho = np.exp(-0.02 - 0.25**2 / 2 - 0.25 * norm.ppf(P))
    np.testing.assert_allclose(solution.payoff(rho), solution.quantile(P), atol=1e-9)
    assert solution.quantile(np.full((2, 3), 0.5)).shape == (2, 3)
    assert list(solution.quantile([0, 1])) == [0, np.inf]
    assert np.isnan(solution.quantile([-0.1, 1.1, np.nan])).all()


def test_slack_is_the_integral_that_defines_it():
    solution = rq.solve(BASE)
    z = np.linspace(-8, 8, 400_001)
    p, q = norm.cdf(z), np.asarray(solution.quantile(norm.cdf(z)))
    gain = sum(
        950 * g * (0.75 * np.exp(-g * (q + 2 * p)) + 0.25 * np.exp(-g * (q + 2 * (1 - p))))
        for g in (0.010, 0.012)
    )
    loss = (solution.multiplier * np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z) - gain) * norm.pdf(z)
    integral = (np.cumsum(np.asarray(loss)[::-1])[::-1] - loss / 2) * (z[1] - z[0])
    np.testing.assert_allclose(solution.slack(P), np.interp(P, p, integral), atol=1e-8)
    assert solution.slack(P).max() > 0.01


def test_a_given_multiplier_spends_the_budget_that_it_belongs_to():
    solution = rq.solve(BASE)
    given = rq.solve_lagrangian(BASE.replace(x=1e3), solution.multiplier)
    assert given.cost == pytest.approx(float(BASE.x), rel=1e-8)
    np.testing.assert_allclose(given.quantile(P), solution.quantile(P), atol=1e-7)
    assert rq.solve_lagrangian(BASE, 1e30).cost == 0
    with pytest.raises(ValueError, match="multiplier must be"):
        rq.solve_lagrangian(BASE, -1.0)


def test_without_a_risk_premium_the_pessimist_holds_cash():
    solution = rq.solve(BASE.replace(theta=0, alpha=0))
    cash = float(BASE.x) * np.exp(0.02)
    np.testing.assert_allclose(solution.quantile(P), cash, rtol=1e-9)
    assert solution.payoff(np.exp(-0.02)) == pytest.approx(cash)


def test_a_vanishing_risk_premium_is_a_limit():
    at, near = (rq.solve(BASE.replace(theta=theta, alpha=1)) for theta in (0, 1e-9))
    assert at.value == pytest.approx(float(near.value), rel=1e-8)
    np.testing.assert_allclose(at.quantile(P), near.quantile(P), atol=1e-5)


def test_with_no_budget_the_claim_is_all_there_is():
    solution = rq.solve(BASE.replace(x=0))
    low, high = float(BASE.claim.low), float(BASE.claim.high)
    value = quad(lambda y: float(BASE.utility(y)), low, high)[0] / (high - low)
    assert solution.value == pytest.approx(value, rel=1e-10)
    assert not solution.quantile(P).any()
    assert solution.multiplier == np.inf


def test_a_value_that_overflows_spoils_nothing_else():
    # With one risk aversion, a sure loss shifts the certainty equivalent and log λ, and no more.
    case = BASE.replace(gammas=[0.5, 0.5], low=0, high=2)
    plain, poor = rq.solve(case), rq.solve(case.replace(low=-9000, high=-8998))
    assert poor.value == -np.inf
    assert poor.certainty_equivalent + 9000 == pytest.approx(float(plain.certainty_equivalent))
    assert poor.log_multiplier - 4500 == pytest.approx(float(plain.log_multiplier))
    np.testing.assert_allclose(poor.quantile(P), plain.quantile(P), rtol=1e-8)


def test_new_values_compile_nothing():
    rq.solve(BASE).quantile(P)
    changed = BASE.replace(alpha=1, x=np.float64(3), gammas=[1, 2], theta=jnp.asarray(0.1))
    with compilations() as compiled:
        rq.solve(changed).quantile(P)
    assert not compiled


def test_too_few_steps_is_an_error_that_names_the_remedy():
    hurried = rq.ProjectedGradient(max_steps=1)
    with pytest.raises(rq.ConvergenceError, match="max_steps"):
        rq.solve(BASE, hurried)
    solution = rq.solve(BASE, hurried, throw=False)
    assert solution.status == rq.Status.NOT_CONVERGED
    assert np.isnan([solution.value, solution.multiplier, solution.quantile(0.5)]).all()


def test_an_infinite_value_is_refused():
    ruinous = BASE.replace(claim=rq.TruncatedNormal(0, 1e4, -np.inf, 0))
    with pytest.raises(rq.ConvergenceError, match="bound the claim"):
        rq.solve(ruinous)


@pytest.mark.parametrize("name", ["paper_base", "paper_alpha_025", "floor_cap_var", "es"])
def test_float32(name):
    with jax.enable_x64(False):
        solution = rq.solve(problem(name))
        quantile = np.asarray(solution.quantile(P))
    wanted = expected(name)
    assert solution.value.dtype == quantile.dtype == np.float32
    for key in ("multiplier", "value"):
        assert float(getattr(solution, key)) == pytest.approx(wanted[key], rel=1e-4)
    q = np.array(wanted["quantile"], float)
    assert np.nanmax(np.abs(quantile - q) / (q + float(solution.problem.x))) < 5e-4


def test_a_large_sample_agrees_with_its_law():
    count = 30_000
    low, high = float(BASE.claim.low), float(BASE.claim.high)
    values = low + (high - low) * (np.random.default_rng(0).permutation(count) + 0.5) / count
    solution, law = rq.solve(BASE.replace(claim=rq.Empirical(values))), rq.solve(BASE)
    assert solution.multiplier == pytest.approx(float(law.multiplier), rel=1e-7)
    np.testing.assert_allclose(solution.quantile(P), law.quantile(P), atol=(high - low) / count)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resolution": 0}, "resolution must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
    ],
)
def test_bad_solver_settings(arguments, message):
    with pytest.raises(ValueError, match=message):
        rq.ProjectedGradient(**arguments)


def test_a_grid_beyond_the_limit_is_refused():
    case = BASE.replace(claim=rq.Empirical(np.arange(30_000.0)))
    with pytest.raises(ValueError, match="the limit is 50,000,000"):
        rq.solve(case, rq.ProjectedGradient(resolution=4096))
