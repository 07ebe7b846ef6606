"""A problem's formulas in NumPy and SciPy. Of robustq it uses the objects' fields, and no code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, optimize, stats
from scipy.special import (
    gammainc,
    gammaincc,
    gammainccinv,
    gammaincinv,
    log_ndtr,
    ndtr,
    ndtri,
)

import robustq as rq

Function = Callable[[np.ndarray], np.ndarray]
NO_BREAKS = np.zeros(0)


def logsumexp(logs: np.ndarray, axis: int | None = None) -> np.ndarray:
    """SciPy's spends most of the check's time on its arguments."""
    peak = logs.max(axis)
    return peak + np.log(np.exp(logs - peak).sum(axis))


class Law(NamedTuple):
    """A quantile function of the score Φ⁻¹(p), and the scores at which it is not smooth."""

    at: Function
    breaks: np.ndarray = NO_BREAKS


def law_of(law: Any) -> Law:
    match law:
        case rq.Uniform():
            return Law(lambda z: law.low + (law.high - law.low) * ndtr(z))
        case rq.LogNormal():
            return Law(lambda z: np.exp(law.mu + law.sigma * z))
        case rq.TruncatedNormal():
            low, high = ndtr((np.array([law.low, law.high]) - law.mean) / law.std)
            return Law(lambda z: law.mean + law.std * ndtri(low + (high - low) * ndtr(z)))
        case rq.Tabulated():
            table = law.probabilities, law.values
            return Law(lambda z: np.interp(ndtr(z), *table), ndtri(law.probabilities))
        case rq.Gamma():
            return Law(lambda z: law.scale * _unit_gamma(law.shape, z))
        case rq.Net(gross=rq.Lomax() as gross):
            kink = -ndtri((1 + law.retention / gross.scale) ** -gross.shape)
            return Law(
                lambda z: gross.scale * np.expm1(-log_ndtr(-np.minimum(z, kink)) / gross.shape),
                np.array([kink]),
            )
        case rq.Compound(severity=rq.Gamma() as amount):
            return _sum_of_gammas(float(law.count), float(amount.shape), float(amount.scale))
        case rq.Loss():
            amount = law_of(law.amount)
            return Law(lambda z: -amount.at(-z), -amount.breaks[::-1])
        case rq.Empirical():
            order = np.argsort(law.values)
            weights = np.ones(order.size) if law.weights is None else law.weights[order]
            breaks = ndtri(np.cumsum(weights)[:-1] / weights.sum())
            return Law(lambda z: law.values[order][np.searchsorted(breaks, z)], breaks)
    return Law(lambda z: np.full_like(z, law))


def _unit_gamma(shape: float, z: np.ndarray) -> np.ndarray:
    lower, tail = z < 0, ndtr(-np.abs(z))
    values = np.empty_like(z)
    values[lower], values[~lower] = (
        gammaincinv(shape, tail[lower]),
        gammainccinv(shape, tail[~lower]),
    )
    return values


@functools.lru_cache(maxsize=1)
def _sum_of_gammas(count: float, shape: float, scale: float) -> Law:
    """A Poisson sum, by its series, for a count so great that a year with no loss is negligible."""
    numbers = np.arange(1, 4 * count + 200)[:, None]
    chances = stats.poisson.pmf(numbers, count)
    # The square root of the sum is nearly normal, with this mean and deviation.
    mean, deviation = np.sqrt(count * shape), np.sqrt(shape + 1) / 2
    roots = np.linspace(max(mean - 14 * deviation, 0.05 * mean), mean + 16 * deviation, 120)
    below, above = (
        np.sum(chances * tail(numbers * shape, roots**2), axis=0) for tail in (gammainc, gammaincc)
    )
    z = np.where(below < above, ndtri(below + np.exp(-count)), -ndtri(above))
    root_at = interpolate.CubicSpline(z, roots)
    return Law(lambda scores: scale * root_at(np.clip(scores, z[0], z[-1])) ** 2)


class Market(NamedTuple):
    """log Qρ(1 - p) by the score of p, and the money in stocks for a unit of dQ/dz."""

    log_kernel: Function
    gross_exposure: float = np.nan
    cash_only: bool = False


def market_of(market: Any) -> Market:
    if isinstance(market, rq.Kernel):
        return Market(lambda z: np.log(law_of(market.distribution).at(-z)))
    if isinstance(market, rq.BlackScholes):
        sigma, theta = np.array([[market.sigma]]), np.array([market.theta])
    else:
        sigma, theta = market.sigma, np.linalg.solve(market.sigma, market.b - market.r)
        if market.long_only:
            theta = sigma.T @ optimize.nnls(sigma.T, theta)[0]
    spread = np.linalg.norm(theta) * np.sqrt(market.T)
    exposure = np.abs(np.linalg.solve(sigma.T, theta)).sum() / spread if spread else np.inf
    return Market(lambda z: -market.r * market.T - spread**2 / 2 - spread * z, exposure, not spread)


class Utility(NamedTuple):
    """log u', and the certainty equivalent of wealth that has the given log-probabilities."""

    log_marginal: Function
    certainty_equivalent: Callable[[np.ndarray, np.ndarray], float]


def utility_of(utility: Any) -> Utility:
    if isinstance(utility, rq.Power):
        power = 1 - utility.gamma

        def power_mean(wealth: np.ndarray, log_mass: np.ndarray) -> float:
            if abs(power) < 1e-6:
                return np.exp(np.sum(np.exp(log_mass) * np.log(wealth)))
            return np.exp(logsumexp(log_mass + power * np.log(wealth)) / power)

        return Utility(lambda wealth: -utility.gamma * np.log(wealth), power_mean)

    def log_sum(wealth: np.ndarray, factors: np.ndarray) -> np.ndarray:
        terms = zip(np.log(factors), utility.gammas, strict=True)
        return np.logaddexp.reduce([log_factor - gamma * wealth for log_factor, gamma in terms])

    def equivalent(wealth: np.ndarray, log_mass: np.ndarray) -> float:
        goal = logsumexp(log_mass + log_sum(wealth, utility.weights))
        margin = 1 / utility.gammas.min()
        ends = wealth.min() - margin, wealth.max() + margin
        return optimize.brentq(
            lambda y: log_sum(y, utility.weights) - goal, *ends, xtol=1e-12 * margin
        )

    return Utility(lambda wealth: log_sum(wealth, utility.weights * utility.gammas), equivalent)


def claims_given(problem: rq.Problem, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The claim's outcomes in each state, a row for each, and the logarithms of their weights."""
    claim, alpha = law_of(problem.claim), float(problem.alpha)
    if problem.dependence is not None:
        ends = (1 - alpha, problem.dependence.worst), (alpha, problem.dependence.best)
        chances = sum(weight * _chances_of_atoms(claim.breaks, z, c) for weight, c in ends)
        values = np.sort(problem.claim.values)[:, None] + 0 * z
        return values, np.log(np.maximum(chances, 1e-300))
    cases = [(weight, sign) for weight, sign in ((1 - alpha, 1), (alpha, -1)) if weight > 0]
    values = np.stack([claim.at(sign * z) for _, sign in cases])
    return values, np.log([[weight] for weight, _ in cases])


def _chances_of_atoms(breaks: np.ndarray, z: np.ndarray, correlation: float) -> np.ndarray:
    """The probability of each atom in each state, under a Gaussian copula."""
    edges = (np.r_[-np.inf, breaks, np.inf][:, None] - correlation * z) / np.sqrt(
        1 - correlation**2
    )
    return np.where(edges[1:] < 0, np.diff(ndtr(edges), axis=0), -np.diff(ndtr(-edges), axis=0))
