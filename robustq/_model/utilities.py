"""Utility functions, and the marginal value V_x that a claim and an attitude α make of them."""

import abc
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.roots import bisect, divide_by_slope
from .._xla.logarithm import log
from .part import POSITIVE, Part, alike, parameter

Wealth = Float[Array, "*shape"]


class AbstractMarginal(eqx.Module):
    """V_x(q) = (1-α) u'(q + worst) + α u'(q + best), for given claims `worst` and `best`."""

    @abc.abstractmethod
    def __call__(self, q: Wealth) -> tuple[Wealth, Wealth]:
        """log V_x and the risk aversion -V_xx/V_x, elementwise."""


class AbstractUtility(Part):
    """A rising, strictly concave utility. A subclass defines `u`; the rest has defaults."""

    @abc.abstractmethod
    def u(self, wealth: Wealth) -> Wealth:
        """The utility of total wealth, elementwise."""

    def __call__(self, wealth: ArrayLike) -> Wealth:
        utility, wealth = alike(self, wealth)
        return utility.u(wealth)

    def lowest_wealth(self) -> ArrayLike | None:
        """The wealth that u needs to exceed; None or -inf if there is none.

        The default is 0 where u'(0) is not finite. Override it for any other limit.
        """
        utility, zero = alike(self, 0.0)
        return jnp.where(jnp.isfinite(_slope(utility.u, zero)), -jnp.inf, zero)

    def log_marginal(self, wealth: Wealth) -> tuple[Wealth, Wealth]:
        """log u' and the absolute risk aversion -u''/u', elementwise."""
        first, second = jax.jvp(
            functools.partial(_slope, self.u), (wealth,), (jnp.ones_like(wealth),)
        )
        # Where u' underflows, any positive curvature sends a solver back the right way.
        limits = jnp.finfo(wealth.dtype)
        small = (first >= 0) & (first < limits.tiny / limits.eps)
        first = jnp.where(small, limits.tiny / limits.eps, jnp.minimum(first, limits.max))
        aversion = jnp.minimum(-second / first, math.sqrt(limits.max))
        return jnp.log(first), jnp.where(small, 1e3 / (jnp.abs(wealth) + limits.tiny), aversion)

    def marginal(self, worst: Wealth, best: Wealth, alpha: Float[Array, ""]) -> AbstractMarginal:
        """V_x for these claims, with whatever does not depend on q worked out once."""
        return _BlendedMarginal(self, worst, best, alpha)

    def expectation(
        self, wealth: Float[Array, "2 n"], log_mass: Float[Array, " n"], alpha: Float[Array, ""]
    ) -> tuple[Float[Array, "2"], Float[Array, ""], Float[Array, ""]]:
        """The expected utility of each row, their blend by α, and its certainty equivalent."""
        inside = self.admits(wealth)
        safe = jnp.where(inside, wealth, jnp.max(wealth))
        cases = jnp.sum(jnp.exp(log_mass)[None] * self.u(safe), axis=1)
        value = (1 - alpha) * cases[0] + alpha * cases[1]
        cases = jnp.where(inside.all(axis=1), cases, -jnp.inf)
        return cases, value, self.inverse(value, jnp.min(safe), jnp.max(safe))

    def inverse(self, value: Array, low: Array, high: Array) -> Array:
        """The wealth with utility `value`, known to lie in [low, high]."""
        # Bisecting asinh(wealth) is as good for 1e-6 as for 1e60.
        unit = jnp.asarray(1e-12, value.dtype)
        low, high = jnp.arcsinh(jax.lax.stop_gradient(jnp.stack([low, high])) / unit)
        return unit * jnp.sinh(bisect(lambda t: self.u(unit * jnp.sinh(t)) - value, low, high))

    def admits(self, wealth: Wealth) -> Array:
        """Whether `wealth` lies in the domain of u, elementwise."""
        lowest = self.lowest_wealth()
        return jnp.ones(wealth.shape, bool) if lowest is None else wealth > lowest


def _slope(function: Callable[[Array], Array], point: Array) -> Array:
    return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]


def _blend(alpha: Array, log_worst: Array, log_best: Array) -> tuple[Array, Array, Array]:
    """(1-α) · exp(log_worst) and α · exp(log_best) over a common scale, and its logarithm.

    A zero weight keeps its derivative, which adding its logarithm would turn into NaN.
    """
    pairs = ((1 - alpha, log_worst), (alpha, log_best))
    scale = jnp.maximum(*(jnp.where(w > 0, logs, -jnp.inf) for w, logs in pairs))
    scale = jax.lax.stop_gradient(scale)
    # The cap binds only on weightless terms, and keeps their second derivatives finite.
    cap = 0.4 * math.log(jnp.finfo(scale.dtype).max)
    worst, best = (w * jnp.exp(jnp.minimum(logs - scale, cap)) for w, logs in pairs)
    return worst, best, scale


def _log_blend(alpha: Array, logs: Float[Array, "2"]) -> Array:
    worst, best, scale = _blend(alpha, logs[0], logs[1])
    return scale + jnp.log(worst + best)


class _BlendedMarginal(AbstractMarginal):
    utility: AbstractUtility
    worst: Wealth
    best: Wealth
    alpha: Float[Array, ""]

    def __call__(self, q: Wealth) -> tuple[Wealth, Wealth]:
        worst, best = q + self.worst, q + self.best
        # At α = 1 the worst case has no weight, and may lie outside the domain of u.
        worst = jnp.where((self.alpha < 1) | self.utility.admits(worst), worst, best)
        logs, aversions = zip(*map(self.utility.log_marginal, (worst, best)), strict=True)
        worst, best, scale = _blend(self.alpha, *logs)
        total = worst + best
        return scale + jnp.log(total), (worst * aversions[0] + best * aversions[1]) / total


class _ExponentialMarginal(AbstractMarginal):
    """Σ factors · exp(offsets - gammas · q), with the claim folded into the first two."""

    gammas: Float[Array, " terms"]
    offsets: Float[Array, "terms *shape"]
    factors: Float[Array, "terms *shape"]

    def __call__(self, q: Wealth) -> tuple[Wealth, Wealth]:
        gammas = _column(self.gammas, q)
        logs = self.offsets - gammas * q[None]
        # Joining rows one by one fuses into a single loop; a reduction over them does not.
        scale = functools.reduce(jnp.maximum, jax.lax.stop_gradient(logs))
        terms = self.factors * jnp.exp(logs - scale[None])
        total = functools.reduce(jnp.add, terms)
        return scale + log(total), functools.reduce(jnp.add, gammas * terms) / total


def _column(values: Float[Array, " terms"], beside: Wealth) -> Float[Array, "terms *ones"]:
    return values.reshape(-1, *(1,) * beside.ndim)


class WeightedExponential(AbstractUtility):
    """u(y) = -Σ weights[k] · exp(-gammas[k] · y)."""

    weights: Float[Array, " terms"] = parameter(POSITIVE.of_rank(1))
    gammas: Float[Array, " terms"] = parameter(POSITIVE.of_rank(1))

    def check_structure(self) -> None:
        if self.weights.shape != self.gammas.shape:
            raise ValueError(
                f"WeightedExponential: weights and gammas must have the same length, "
                f"got {self.weights.size} weights and {self.gammas.size} gammas"
            )

    def u(self, wealth: Wealth) -> Wealth:
        return -jnp.tensordot(self.weights, jnp.exp(self._exponents(wealth)), 1)

    def lowest_wealth(self) -> None:
        return None

    def log_marginal(self, wealth: Wealth) -> tuple[Wealth, Wealth]:
        factors = _column(self.weights * self.gammas, wealth)
        return _ExponentialMarginal(self.gammas, jnp.zeros_like(factors), factors)(wealth)

    def marginal(self, worst: Wealth, best: Wealth, alpha: Float[Array, ""]) -> AbstractMarginal:
        worst, best, scale = _blend(alpha, self._exponents(worst), self._exponents(best))
        factors = (worst + best) * _column(self.weights * self.gammas, scale[0])
        return _ExponentialMarginal(self.gammas, scale, factors)

    def expectation(
        self, wealth: Float[Array, "2 n"], log_mass: Float[Array, " n"], alpha: Float[Array, ""]
    ) -> tuple[Float[Array, "2"], Float[Array, ""], Float[Array, ""]]:
        # In logarithms: the certainty equivalent is an ordinary number where the value overflows.
        logs = self._exponents(wealth) + jnp.log(self.weights)[:, None, None] + log_mass[None, None]
        log_cases = jax.nn.logsumexp(logs, axis=(0, 2))
        log_value = _log_blend(alpha, log_cases)
        return -jnp.exp(log_cases), -jnp.exp(log_value), self._inverse_of_log(log_value)

    def _exponents(self, wealth: Wealth) -> Float[Array, "terms *shape"]:
        return -_column(self.gammas, wealth) * wealth[None]

    def _inverse_of_log(self, log_value: Float[Array, ""]) -> Float[Array, ""]:
        def gap(wealth: Array) -> Array:
            return jax.nn.logsumexp(jnp.log(self.weights) - self.gammas * wealth) - log_value

        def newton(function: Callable[[Array], Array], start: Array) -> Array:
            def step(_: int, wealth: Array) -> Array:
                value, slope = jax.jvp(function, (wealth,), (jnp.ones_like(wealth),))
                return wealth - value / slope

            return jax.lax.fori_loop(0, 24, step, start)

        # The gap is convex, so Newton's method rises to the root from the largest single term's.
        start = jax.lax.stop_gradient(jnp.max((jnp.log(self.weights) - log_value) / self.gammas))
        return jax.lax.custom_root(gap, start, newton, divide_by_slope)


class Power(AbstractUtility):
    """u(y) = y^(1-gamma) / (1-gamma), and log y at gamma = 1. It needs y > 0."""

    gamma: Float[Array, ""] = parameter(POSITIVE)

    def u(self, wealth: Wealth) -> Wealth:
        power = jnp.where(self.gamma == 1, 1, 1 - self.gamma)
        return jnp.where(self.gamma == 1, jnp.log(wealth), wealth**power / power)

    def lowest_wealth(self) -> float:
        return 0.0

    def log_marginal(self, wealth: Wealth) -> tuple[Wealth, Wealth]:
        return -self.gamma * jnp.log(wealth), self.gamma / wealth

    def expectation(
        self, wealth: Float[Array, "2 n"], log_mass: Float[Array, " n"], alpha: Float[Array, ""]
    ) -> tuple[Float[Array, "2"], Float[Array, ""], Float[Array, ""]]:
        inside = wealth > 0
        logs = jnp.log(jnp.where(inside, wealth, jnp.max(wealth)))
        weights, mass = jnp.stack([1 - alpha, alpha]), jnp.exp(log_mass)[None]
        exponent = 1 - self.gamma
        power = jnp.where(exponent == 0, 1, exponent)
        log_moments = jax.nn.logsumexp(log_mass[None] + power * logs, axis=1)
        log_moment = _log_blend(alpha, log_moments)
        means = jnp.sum(mass * logs, axis=1)
        mean = weights @ means
        cases = jnp.where(exponent == 0, means, jnp.exp(log_moments) / power)
        value = jnp.where(exponent == 0, mean, jnp.exp(log_moment) / power)
        # Near gamma = 1, log_moment / power is 0/0; its series in the cumulants is smooth there.
        spread = logs - mean
        second, third = (weights @ jnp.sum(mass * spread**k, axis=1) for k in (2, 3))
        series = mean + exponent * second / 2 + exponent**2 * third / 6
        near = jnp.abs(exponent) < 0.5 * float(jnp.finfo(logs.dtype).eps) ** 0.25
        equivalent = jnp.exp(jnp.where(near, series, log_moment / power))
        return jnp.where(inside.all(axis=1), cases, -jnp.inf), value, equivalent
