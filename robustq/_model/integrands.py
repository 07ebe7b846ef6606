"""V(·, p) on a set of states, with whatever does not depend on wealth worked out once."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.mixtures import log_sum_exp, scaled_terms, total
from .._xla.logarithm import log
from .dependence.base import AbstractCases, Conditional, Vector
from .utilities import AbstractUtility, Expectation, WeightedExponential

Pair = tuple[Array, Array]
"""Something of the worst case, and the same of the best."""

# Wealth is kept so many roundings above the pole, so that q + claim cannot round onto it.
_ROUNDINGS_ABOVE_POLE = 4
# Within so many times that margin, the distance to the pole has fewer than three digits left.
_MARGINS_AT_POLE = 1e3
# Atoms at the pole with a smaller share of an expectation leave its first six digits known.
_NOTABLE_SHARE = 1e-6


class Term(NamedTuple):
    """One of the two terms of V, for judging whether a grid resolves its integral."""

    log_marginal: Vector  # NaN throughout if some wealth lies outside the domain of u.
    log_size: Vector  # Of u' times the risk tolerance, which is about |u|.
    at_pole: Bool[Array, "*n"]
    has_weight: Bool[Array, ""]  # Without weight it is reported, but the optimum ignores it.


class AbstractIntegrand(eqx.Module):
    """V in n states.

    Attributes:
        pole: The wealth at which V_x becomes infinite; -inf or None if there is none.
        least_wealth: The least wealth to try: 0, or just above the pole.
    """

    pole: Vector | None
    least_wealth: Vector

    @abc.abstractmethod
    def log_marginal(self, q: Vector) -> tuple[Vector, Vector]:
        """log V_x and the risk aversion -V_xx / V_x, at the wealth `q` in each state."""

    @abc.abstractmethod
    def terms(self, q: Vector) -> list[Term]:
        """The terms of V, each of which is integrated on its own."""

    @abc.abstractmethod
    def expectation(self, q: Vector, log_mass: Vector) -> Expectation:
        """The integral of V, and of its terms, for states with these probabilities."""


class ExponentialIntegrand(AbstractIntegrand):
    """V for a sum of exponentials, into which the claim enters only through its moments.

    V_x(q) = Σ factors · exp(log_scales - γ q), which takes one exponential for each term of u.
    """

    utility: WeightedExponential
    log_moments: Pair  # log E[exp(-γ ϑ) | z], a row for each γ.
    weights: Pair
    factors: Float[Array, "terms n"]
    log_scales: Float[Array, "terms n"]

    @classmethod
    def of(
        cls, utility: WeightedExponential, log_moments: Pair, weights: Pair
    ) -> "ExponentialIntegrand":
        terms, log_scales = scaled_terms(weights, log_moments)
        nothing = jnp.zeros_like(log_scales[0])
        return cls(None, nothing, utility, log_moments, weights, total(terms), log_scales)

    def log_marginal(self, q: Vector) -> tuple[Vector, Vector]:
        return self.utility.log_marginal_with(q, self.log_scales, self.factors)

    def terms(self, q: Vector) -> list[Term]:
        terms = []
        for log_moments, weight in zip(self.log_moments, self.weights, strict=True):
            # u and u' differ by a factor between the least γ and the greatest, so one serves.
            log_marginal = self.utility.log_marginal_with(q, log_moments)[0]
            terms.append(Term(log_marginal, log_marginal, jnp.asarray(False), weight > 0))
        return terms

    def expectation(self, q: Vector, log_mass: Vector) -> Expectation:
        common = log_mass[None] - self.utility.gammas[:, None] * q[None]
        log_moments = jnp.stack([log_sum_exp(common + each) for each in self.log_moments])
        return self.utility.expectation_from(log_moments, jnp.stack(self.weights))


class GeneralIntegrand(AbstractIntegrand):
    """V for any utility, from the claim's conditional laws."""

    utility: AbstractUtility
    laws: tuple[Conditional, Conditional]
    weights: Pair

    @classmethod
    def of(
        cls,
        utility: AbstractUtility,
        cases: AbstractCases,
        laws: tuple[Conditional, Conditional],
        weights: Pair,
    ) -> "GeneralIntegrand":
        lowest, like = utility.lowest_wealth(), laws[0].values[0]
        if lowest is None:
            return cls(None, jnp.zeros_like(like), utility, laws, weights)
        worst, best = (
            jnp.where(weight > 0, claims, jnp.inf)
            for weight, claims in zip(weights, cases.least_claims(laws), strict=True)
        )
        least_claim = jnp.where(worst <= best, worst, best)
        pole, has_pole = pole_of(lowest, least_claim), lowest != -jnp.inf
        # A claim is rounded like the ends of its range, however small it is itself.
        median = cases.claim.quantile(jnp.full((), 0.5, like.dtype))
        size = jnp.abs(pole) + jnp.abs(lowest) + jnp.where(weights[0] > 0, median - least_claim, 0)
        if laws[0].log_probabilities is not None:
            # Atoms without probability may lie lower, where they must not meet the pole.
            worst, best = (
                law._replace(values=_at_least(law.values, least_claim, (weight > 0) & has_pole))
                for law, weight in zip(laws, weights, strict=True)
            )
            laws = worst, best
        return cls(pole, jnp.maximum(pole + margin_above_pole(size), 0), utility, laws, weights)

    def log_marginal(self, q: Vector) -> tuple[Vector, Vector]:
        cases = [
            self._log_marginal_of(law, self._admitted(q[None] + law.values, weight))
            for law, weight in zip(self.laws, self.weights, strict=True)
        ]
        shares, log_scale = scaled_terms(self.weights, [case[0] for case in cases])
        aversion = total(share * case[1] for share, case in zip(shares, cases, strict=True))
        return log_scale + log(total(shares)), aversion / total(shares)

    def terms(self, q: Vector) -> list[Term]:
        terms, lowest = [], self.utility.lowest_wealth()
        for law, weight in zip(self.laws, self.weights, strict=True):
            wealth = q[None] + law.values
            log_marginal, aversion = self._log_marginal_of(law, wealth)
            log_marginal = jnp.where(self.utility.admits(wealth).all(), log_marginal, jnp.nan)
            at_pole = jnp.asarray(False)
            if lowest is not None:
                near = wealth - lowest < _MARGINS_AT_POLE * margin_above_pole(q)[None]
                at_pole = self._is_notable(law, wealth, near)
            terms.append(Term(log_marginal, log_marginal - log(aversion), at_pole, weight > 0))
        return terms

    def expectation(self, q: Vector, log_mass: Vector) -> Expectation:
        # Not `stack`: XLA would move the claim's arithmetic into its loop, which is scalar.
        def rows(worst: Array, best: Array) -> Array:
            return jnp.where(jnp.array([[True], [False]]), worst.ravel()[None], best.ravel()[None])

        wealth = rows(*(q[None] + law.values for law in self.laws))
        log_masses = (
            log_mass[None] + (0 if law.log_probabilities is None else law.log_probabilities)
            for law in self.laws
        )
        return self.utility.expectation(wealth, rows(*log_masses), jnp.stack(self.weights))

    def _is_notable(self, law: Conditional, wealth: Array, chosen: Array) -> Bool[Array, " n"]:
        """Whether the `chosen` atoms have a part in E[u(wealth) | z] that would show."""
        if law.log_probabilities is None:
            return chosen[0]
        log_marginals, aversions = self.utility.log_marginal(wealth)
        shares = jax.nn.softmax(law.log_probabilities + log_marginals - jnp.log(aversions), axis=0)
        return jnp.sum(jnp.where(chosen, shares, 0), axis=0) > _NOTABLE_SHARE

    def _admitted(self, wealth: Array, weight: Array) -> Array:
        """A case of no weight may leave the domain of u; any wealth inside it then stands in."""
        lowest = self.utility.lowest_wealth()
        if lowest is None:
            return wealth
        inside = jax.lax.stop_gradient(lowest + jnp.abs(lowest) + jnp.abs(wealth) + 1)
        return jnp.where((weight > 0) | (wealth > lowest) | (lowest == -jnp.inf), wealth, inside)

    def _log_marginal_of(
        self, law: Conditional, wealth: Float[Array, "atoms n"]
    ) -> tuple[Vector, Vector]:
        """log E[u'(wealth) | z], and the risk aversion of that expectation."""
        if law.log_probabilities is None:
            return self.utility.log_marginal(wealth[0])
        logs, aversions = self.utility.log_marginal(wealth)
        logs += law.log_probabilities
        peak = jax.lax.stop_gradient(logs.max(axis=0))
        shares = jnp.exp(logs - peak[None])
        whole = shares.sum(axis=0)
        return peak + log(whole), jnp.sum(shares * aversions, axis=0) / whole


def _at_least(values: Float[Array, "atoms n"], least: Vector, applies: Array) -> Array:
    return jnp.where(applies & (values < least[None]), least[None], values)


def pole_of(lowest_wealth: ArrayLike, least_claim: Array | float) -> Array:
    """The wealth that `least_claim` brings down to where u ends; -inf if it has no end."""
    return jnp.where(lowest_wealth == -jnp.inf, -jnp.inf, lowest_wealth - least_claim)


def margin_above_pole(size: Array) -> Array:
    """A distance from the pole that rounding in numbers of this `size` cannot close."""
    limits = jnp.finfo(size.dtype)
    # At a pole of 0 nothing is rounded, and u'' must merely not overflow.
    least = limits.tiny**0.5
    return _ROUNDINGS_ABOVE_POLE * limits.eps * jnp.where(jnp.isfinite(size), size, 0) + least
