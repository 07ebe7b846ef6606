"""Strategies against closed forms, in ordinary states and in the most unlikely ones.

With no claim, the optimal payoff is a line or an exponential in the score, cut by the floor, the
cap and the Value-at-Risk level. Its normal averages are sums of normal integrals.
"""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from strategies import strategy_for

import robustq as rq

SIGMA = 0.2
TIMES = [0, 0.5, 0.999, 1 - 1e-6]  # As shares of the horizon.


def bounded(utility, r, theta, horizon, x, floor=0.0, cap=1e300, at_risk=(0.1, 0.0)):
    limits = [rq.Floor(floor), rq.Cap(cap), rq.ValueAtRisk(*at_risk)]
    market = rq.BlackScholes(r, theta, horizon, SIGMA)
    return rq.Problem(utility, rq.Constant(0), market, 0, x, limits)


def log_probability(low, high):
    """log P(low < N < high), accurate in both tails."""
    low, high = (low, high) if low + high < 0 else (-high, -low)
    with np.errstate(divide="ignore"):
        share = np.exp(special.log_ndtr(low) - special.log_ndtr(high))
        return special.log_ndtr(high) + np.log1p(-share)


class ClosedForm:
    """Wealth and holdings for a solution of `bounded`, from its multiplier alone."""

    def __init__(self, solution):
        problem = solution.problem
        self.r, theta, self.horizon = (
            float(getattr(problem.market, n)) for n in ("r", "theta", "T")
        )
        self.s = abs(theta) * self.horizon**0.5
        self.exposure = np.sign(theta) / (SIGMA * self.horizon**0.5)
        self.is_power = isinstance(problem.utility, rq.Power)
        gamma = float(problem.utility.gamma if self.is_power else problem.utility.gammas[0])
        # The free curve is intercept + rate · z, or the exponential of that.
        log_price = float(solution.log_multiplier) - self.r * self.horizon - self.s**2 / 2
        self.intercept = ((0 if self.is_power else np.log(gamma)) - log_price) / gamma
        self.rate = self.s / gamma
        floor, self.cap, protected = (float(limit.wealth) for limit in problem.constraints)
        self.floors = (floor, max(floor, protected))
        self.step = special.ndtri(float(problem.constraints[2].level))
        with np.errstate(divide="ignore"):
            levels = (np.log if self.is_power else np.array)([*self.floors, self.cap])
        self.kinks = np.clip((levels - self.intercept) / self.rate, -1e7, 1e7)

    def average(self, mean, deviation):
        """The average of the payoff, and its slope."""
        edges = np.unique([-2e7, *self.kinks, self.step, 2e7])
        level = slope = 0.0
        for left, right in itertools.pairwise(edges):
            side = int(left >= self.step)
            low, high = (left - mean) / deviation, (right - mean) / deviation
            mass, centre = np.exp(log_probability(low, high)), self.intercept + self.rate * mean
            tilt = self.rate * deviation
            if right <= self.kinks[side] or left >= self.kinks[2]:
                level += mass * (self.cap if left >= self.kinks[2] else self.floors[side])
            elif self.is_power:
                part = np.exp(centre + tilt**2 / 2 + log_probability(low - tilt, high - tilt))
                level, slope = level + part, slope + self.rate * part
            else:
                level += centre * mass + tilt * (stats.norm.pdf(low) - stats.norm.pdf(high))
                slope += self.rate * mass
        free = (np.exp if self.is_power else float)(self.intercept + self.rate * self.step)
        jump = np.diff(np.clip(free, self.floors, self.cap))[0]
        return level, slope + jump * stats.norm.pdf(self.step, mean, deviation)

    def states(self, share, means):
        """For risk-neutral `means` at that share of the horizon: t, ρ, wealth and holdings."""
        t = share * self.horizon
        left = (self.horizon - t) / self.horizon
        level, slope = np.transpose([self.average(mean, left**0.5) for mean in means])
        log_rho = -self.r * t - self.s * (means + self.s * left) - self.s**2 * (1 - left) / 2
        discount = np.exp(-self.r * (self.horizon - t))
        return t, log_rho, discount * level, discount * slope * self.exposure


def exponential(gamma):
    return rq.WeightedExponential([1], [gamma])


CASES = {
    "long horizon, low aversion": bounded(rq.Power(0.5), 0.02, 0.4, 40, 100),
    "very low aversion": bounded(rq.Power(0.15), 0.02, 0.4, 30, 1),
    "high aversion": bounded(rq.Power(30), 0.02, 0.1, 1, 1e9),
    "negative reward": bounded(rq.Power(2), 0, -0.3, 5, 1e-3, floor=5e-4, cap=2e-3),
    "plateau to a far kink": bounded(
        rq.Power(1.9822474), 0.02383, 0.11381, 5.0416, 204132, at_risk=(0.01385, 234932.478)
    ),
    "far floor and far cap": bounded(rq.Power(5), 0.02, 0.2, 1, 100, floor=30, cap=900),
    "high reward under a cap": bounded(rq.Power(0.7), 0.03, 0.9, 10, 1e6, cap=1e9),
    "cautious, a line": bounded(exponential(1), 0.02, 0.25, 1, 100),
    "cautious, with a far cap": bounded(exponential(1e-8), 0.02, 0.05, 1, 1e9, cap=3e9),
    "bold, with a jump": bounded(exponential(0.01), 0.02, 0.25, 1, 7.66, cap=60, at_risk=(0.1, 5)),
}


@pytest.mark.parametrize("name", CASES)
def test_wealth_and_holdings_match_their_closed_forms(name):
    strategy = strategy_for(CASES[name])
    exact = ClosedForm(strategy.solution)
    cost = float(strategy.solution.cost)
    assert float(strategy.wealth(0, 1)) == pytest.approx(cost, rel=1e-7)
    for share in TIMES:
        deviation = (1 - share) ** 0.5
        places = np.r_[exact.kinks[np.abs(exact.kinks * exact.s) < 500], exact.step]
        near = np.add.outer(places, np.array([-3, -0.3, 1, 4]) * max(deviation, 1e-3)).ravel()
        means = np.r_[near, -300, -40, -12, -5, -1, 0, 2, 6, 9, 14, 60, 700]
        with np.errstate(over="ignore"):
            t, log_rho, wealth, stock = exact.states(share, means)
        # The payoff is held in floating point, so it must not overflow where the weight lies.
        kept = (np.abs(log_rho) < 600) & (wealth > 1e-100) & (wealth < 1e100)
        rho, wealth, stock = np.exp(log_rho[kept]), wealth[kept], stock[kept]
        # Beside a kink the holdings are tiny, and are judged against those a little further on.
        scale = np.abs(stock) + 1e-3 * wealth
        np.testing.assert_allclose(strategy.wealth(t, rho), wealth, rtol=1e-6, atol=1e-9 * cost)
        for found in (strategy.holdings(t, rho), strategy.holdings_from_wealth(t, wealth)):
            np.testing.assert_allclose(np.asarray(found)[:, 0] / scale, stock / scale, atol=1e-4)


@pytest.mark.parametrize("gamma", [0.1, 0.5, 4, 200])
def test_merton_holds_the_same_share_of_any_wealth(gamma):
    strategy = strategy_for(bounded(rq.Power(gamma), 0.02, 0.4, 40, 100))
    wealth = np.array([1e-9, 1, 100, 1e4, 1e12])
    for t in (0, 20, 39.99, 40):
        found = np.asarray(strategy.holdings_from_wealth(t, wealth))[:, 0]
        np.testing.assert_allclose(found, wealth * 0.4 / (SIGMA * gamma), rtol=1e-6)


def test_exponential_utility_holds_the_same_amount_at_any_wealth_far_above_zero():
    strategy = strategy_for(bounded(exponential(1), 0, 0.25, 1, 100))
    found = strategy.holdings_from_wealth([[0], [0.9], [1]], [[5, 50, 150, 1e4, 1e9]])
    np.testing.assert_allclose(found, 0.25 / SIGMA, rtol=1e-6)


@pytest.mark.parametrize("share", [0.99, 0.999, 1 - 1e-6, 1])
def test_nothing_is_held_on_a_plateau(share):
    strategy = strategy_for(problem := CASES["plateau to a far kink"])
    t, rho = share * float(problem.market.T), np.linspace(0.2, 0.9, 15)
    found = strategy.holdings_from_wealth(t, strategy.wealth(t, rho))
    np.testing.assert_allclose(found, 0, atol=1e-3)


def test_wealth_that_floating_point_cannot_reach_is_nan_and_not_too_small():
    strategy = strategy_for(bounded(rq.Power(0.5), 0.02, 0.4, 40, 100))
    wealth = np.asarray(strategy.wealth(0, [1e-100, 1e-135]))
    assert wealth[0] == pytest.approx(100 * 1e200, rel=1e-6)
    assert np.isnan(wealth[1])
