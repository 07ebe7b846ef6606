"""Utility functions of total wealth."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.mixtures import log_sum_exp, log_weighted_sum, total
from .._numerics.roots import bisect, bracketed_newton, with_implicit_derivative
from .._xla.logarithm import log
from .part import POSITIVE, Part, alike, parameter

Wealth = Float[Array, "*shape"]
Scalar = Float[Array, ""]
Lotteries = Float[Array, "lotteries outcomes"]
Mixture = Float[Array, " lotteries"]

# Where u' underflows, its curvature is taken as this over |wealth|: a Newton step from there then
# heads back towards zero, by a thousandth for each unit of its logarithmic residual.
_RELATIVE_AVERSION_AT_UNDERFLOW = 1e3
# A certainty equivalent is searched for in asinh(wealth / this), which is logarithmic above it.
_SMALLEST_WEALTH_RESOLVED = 1e-12


class Expectation(NamedTuple):
    """The expected utility of some lotteries, and of a mixture of them."""

    each: Mixture  # -inf for a lottery with an outcome outside the domain of u.
    value: Scalar
    certainty_equivalent: Scalar


class AbstractUtility(Part):
    """The base of a utility of your own, which must be rising and strictly concave.

    Subclass it when neither `WeightedExponential` nor `Power` fits. Define `u` in `jax.numpy`;
    its derivatives come from autodiff. Fields that hold numbers become parameters, which can be
    replaced, swept and differentiated. Calling a utility gives u(wealth).

    Example:
        >>> class Shifted(rq.AbstractUtility):
        ...     subsistence: float
        ...
        ...     def u(self, wealth):
        ...         return jnp.log(wealth - self.subsistence)
        ...
        ...     def lowest_wealth(self):
        ...         return self.subsistence
        >>> print(Shifted(subsistence=2.0)(3.0))
        0.0
    """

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
        limits = jnp.finfo(wealth.dtype)
        least = limits.tiny / limits.eps
        underflows = (first >= 0) & (first < least)
        first = jnp.where(underflows, least, jnp.minimum(first, limits.max))
        aversion = jnp.minimum(-second / first, math.sqrt(limits.max))
        stand_in = _RELATIVE_AVERSION_AT_UNDERFLOW / (jnp.abs(wealth) + limits.tiny)
        return jnp.log(first), jnp.where(underflows, stand_in, aversion)

    def expectation(self, wealth: Lotteries, log_mass: Lotteries, mixture: Mixture) -> Expectation:
        """Expected utility, where row i of `wealth` is drawn with the probability `mixture[i]`.

        `log_mass` holds the log-probabilities of the outcomes within each row.
        """
        inside = self.admits(wealth)
        safe = jnp.where(inside, wealth, jnp.max(wealth))
        each = jnp.sum(jnp.exp(log_mass) * self.u(safe), axis=1)
        value = jnp.sum(mixture * each)
        equivalent = self.inverse(value, jnp.min(safe), jnp.max(safe))
        return Expectation(jnp.where(inside.all(axis=1), each, -jnp.inf), value, equivalent)

    def inverse(self, value: Array, low: Array, high: Array) -> Array:
        """The wealth with utility `value`, known to lie in [low, high]."""
        unit = jnp.asarray(_SMALLEST_WEALTH_RESOLVED, value.dtype)
        low, high = jnp.arcsinh(jax.lax.stop_gradient(jnp.stack([low, high])) / unit)
        return unit * jnp.sinh(bisect(lambda t: self.u(unit * jnp.sinh(t)) - value, low, high))

    def admits(self, wealth: Wealth) -> Array:
        """Whether `wealth` lies in the domain of u, elementwise."""
        lowest = self.lowest_wealth()
        return jnp.ones(wealth.shape, bool) if lowest is None else wealth > lowest


def _slope(function: Callable[[Array], Array], point: Array) -> Array:
    return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]


class WeightedExponential(AbstractUtility):
    """The paper's utility (2.4), u(y) = -Σ weights[k] · exp(-gammas[k] · y).

    Choose it when total wealth may be negative, as an insurer's can. One term has the constant
    risk tolerance 1 / gamma; with several, the investor grows more tolerant with wealth.

    Args:
        weights: The positive weight of each term. Only their ratios affect the optimum.
        gammas: Each term's absolute risk aversion, per unit of money.

    Example:
        >>> utility = rq.WeightedExponential(weights=[1, 1], gammas=[0.01, 0.02])
        >>> print(f"{utility(100.0):.4f}")
        -0.5032
    """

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
        return self.log_marginal_with(wealth, 0)

    def log_marginal_with(
        self, wealth: Wealth, log_scales: Array | float, factors: Array | float = 1
    ) -> tuple[Wealth, Wealth]:
        """`log_marginal`, with each term of u multiplied by its factor · exp(log_scale)."""
        gammas = _column(self.gammas, wealth)
        logs = log_scales + self._exponents(wealth)
        peak = functools.reduce(jnp.maximum, jax.lax.stop_gradient(logs))
        terms = factors * _column(self.weights * self.gammas, wealth) * jnp.exp(logs - peak[None])
        whole = total(terms)
        return peak + log(whole), total(gammas * terms) / whole

    def expectation(self, wealth: Lotteries, log_mass: Lotteries, mixture: Mixture) -> Expectation:
        log_moments = log_sum_exp(self._exponents(wealth) + log_mass[None])
        return self.expectation_from(log_moments.T, mixture)

    def expectation_from(
        self, log_moments: Float[Array, "lotteries terms"], mixture: Mixture
    ) -> Expectation:
        """`expectation`, given log E[exp(-γ · wealth)] for each lottery and each γ."""
        # In logarithms, the certainty equivalent is an ordinary number where the value overflows.
        log_each = log_sum_exp(log_moments + jnp.log(self.weights)[None])
        log_value = log_weighted_sum(list(mixture), list(log_each))
        return Expectation(-jnp.exp(log_each), -jnp.exp(log_value), self._inverse_of_log(log_value))

    def _exponents(self, wealth: Wealth) -> Float[Array, "terms *shape"]:
        return -_column(self.gammas, wealth) * wealth[None]

    def _inverse_of_log(self, log_value: Scalar) -> Scalar:
        """The wealth y with log(-u(y)) = `log_value`."""
        log_shares = jnp.log(self.weights) - log_value
        fixed_shares, gammas = jax.lax.stop_gradient((log_shares, self.gammas))

        def newton_step(wealth: Scalar) -> tuple[Array, Scalar, Array]:
            shares = jnp.exp(fixed_shares - gammas * wealth)
            residual = jnp.log(shares.sum())
            step = residual * shares.sum() / jnp.sum(gammas * shares)
            # The step squares the residual, which is then below rounding.
            return residual > 0, wealth + step, ~(residual > jnp.finfo(wealth.dtype).eps ** 0.6)

        # The residual is convex, so Newton's method rises to the root from the largest term's.
        root = bracketed_newton(newton_step, jnp.max(fixed_shares / gammas))
        return with_implicit_derivative(lambda y: log_sum_exp(log_shares - self.gammas * y), root)


def _column(values: Float[Array, " terms"], beside: Wealth) -> Float[Array, "terms *ones"]:
    return values.reshape(-1, *(1,) * beside.ndim)


class Power(AbstractUtility):
    """Constant relative risk aversion: u(y) = y^(1-gamma) / (1-gamma), and log y at gamma = 1.

    Choose it when risk should be taken in proportion to wealth. It needs positive total wealth,
    so the portfolio must cover the claim's greatest loss.

    Args:
        gamma: The relative risk aversion, a pure number above 0.

    Example:
        >>> print(rq.Power(gamma=2)(4.0))
        -0.25
    """

    gamma: Float[Array, ""] = parameter(POSITIVE)

    def u(self, wealth: Wealth) -> Wealth:
        power = jnp.where(self.gamma == 1, 1, 1 - self.gamma)
        return jnp.where(self.gamma == 1, jnp.log(wealth), wealth**power / power)

    def lowest_wealth(self) -> float:
        return 0.0

    def log_marginal(self, wealth: Wealth) -> tuple[Wealth, Wealth]:
        return -self.gamma * log(wealth), self.gamma / wealth

    def expectation(self, wealth: Lotteries, log_mass: Lotteries, mixture: Mixture) -> Expectation:
        inside = wealth > 0
        logs, mass = jnp.log(jnp.where(inside, wealth, jnp.max(wealth))), jnp.exp(log_mass)
        exponent = 1 - self.gamma
        power = jnp.where(exponent == 0, 1, exponent)
        log_moments = log_sum_exp(log_mass + power * logs)
        log_moment = log_weighted_sum(list(mixture), list(log_moments))
        means = jnp.sum(mass * logs, axis=1)
        mean = jnp.sum(mixture * means)
        each = jnp.where(exponent == 0, means, jnp.exp(log_moments) / power)
        value = jnp.where(exponent == 0, mean, jnp.exp(log_moment) / power)

        # Near gamma = 1, log_moment / power is 0/0; its series in the cumulants is smooth there.
        # The series errs by exponent³ and the quotient by eps / exponent, which meet at eps^(1/4).
        second, third = (jnp.sum(mixture[:, None] * mass * (logs - mean) ** k) for k in (2, 3))
        series = mean + exponent * second / 2 + exponent**2 * third / 6
        near_log = jnp.abs(exponent) < 0.5 * float(jnp.finfo(logs.dtype).eps) ** 0.25
        equivalent = jnp.exp(jnp.where(near_log, series, log_moment / power))
        return Expectation(jnp.where(inside.all(axis=1), each, -jnp.inf), value, equivalent)
