"""The objective: the one place that turns a utility, a claim, a dependence and α into V.

The paper's (3.5) and (3.6) write the α-robust utility of a payoff with the quantile Q as

    ∫ V(Q(p), p) dp,    V(q, p) = (1-α) u(q + Qϑ(p)) + α u(q + Qϑ(1-p)).

Under another dependence each of the two terms is a conditional expectation instead. Solvers see
only V and its derivatives, as functions of the score z = Φ⁻¹(p).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics import normal
from .dependence.base import AbstractCases, AbstractDependence, Breaks, Pieces, Vector
from .dependence.extremes import Extremes
from .distributions.base import AbstractDistribution
from .distributions.zero_weights import with_vanishing_weights
from .integrands import (
    AbstractIntegrand,
    ExponentialIntegrand,
    GeneralIntegrand,
    Pair,
    margin_above_pole,
    pole_of,
)
from .problem import Problem
from .utilities import AbstractUtility, WeightedExponential

Scalar = Float[Array, ""]

# A case diverges if this share of its value comes from states that floating point cannot resolve.
# An integral that only just diverges, as ∫ dp / p does, has 2% there.
_DIVERGENT_SHARE = 1e-2
# Above this share the integral may well be finite, but its digits are not known.
_UNKNOWN_SHARE = 1e-6
# A claim reaches far enough if its rarest known loss adds no more than this to expected utility.
_NEGLIGIBLE_TAIL = 1e-8
# The claim's lower tail is looked at on so many scores, which is about one for each unit.
_TAIL_POINTS = 32
# A sum over scores this far apart gives a share to about a percent.
_SHARE_STEP = 0.01


class Values(NamedTuple):
    """What a payoff is worth; `Solution` has the same fields."""

    value: Scalar
    worst_case: Scalar
    best_case: Scalar
    certainty_equivalent: Scalar


def cases_of(
    utility: AbstractUtility, claim: AbstractDistribution, dependence: AbstractDependence | None
) -> AbstractCases:
    """The claim in the worst case and in the best, ready for this utility."""
    if isinstance(utility, WeightedExponential):
        claim = with_vanishing_weights(claim, utility.gammas.max())
    claim = claim.prepared()
    return Extremes(claim) if dependence is None else dependence.cases(claim, utility)


class Objective(eqx.Module):
    """A problem's V. Make one with `Objective.of(problem)`."""

    utility: AbstractUtility
    cases: AbstractCases
    alpha: Scalar

    @classmethod
    def of(cls, problem: Problem) -> "Objective":
        cases = cases_of(problem.utility, problem.claim, problem.dependence)
        return cls(problem.utility, cases, problem.alpha)

    def breaks(self) -> Breaks:
        """The scores at which V is not smooth in z."""
        return self.cases.breaks()

    def smooths_breaks(self) -> bool:
        """Whether V turns gradually at breaks of the claim, which `breaks` then leaves out."""
        return self.cases.smooths_breaks()

    def at(self, z: Vector, pieces: Pieces | None = None) -> AbstractIntegrand:
        """V in the states with the scores `z`."""
        pieces = pieces or (None,) * len(self.breaks())
        if isinstance(self.utility, WeightedExponential):
            moments = self.cases.log_moments(self.utility.gammas, z, pieces)
            return ExponentialIntegrand.of(self.utility, moments, self._weights())
        laws = self.cases.at(z, pieces)
        return GeneralIntegrand.of(self.utility, self.cases, laws, self._weights())

    def integrate(
        self, integrand: AbstractIntegrand, z: Vector, q: Vector, log_mass: Vector
    ) -> Values:
        """What the wealth `q` is worth, where `integrand` is V at the nodes `z` of a quadrature.

        A case of no weight may be worth -inf though the value is finite. It is then reported as
        such, and as NaN if it is too near to that to be computed.
        """
        log_mass -= jax.lax.stop_gradient(jnp.log(jnp.exp(log_mass).sum()))
        cases, value, equivalent = integrand.expectation(q, log_mass)
        fixed, infinite = jax.lax.stop_gradient((q, log_mass)), jnp.stack(self._infinite_cases())
        unresolved = jax.lax.cond(
            (self.alpha == 0) | (self.alpha == 1),
            lambda: jax.lax.stop_gradient(_unresolved_shares(integrand, z, *fixed)),
            lambda: jnp.zeros_like(cases),
        )
        cases = jnp.where(unresolved > _UNKNOWN_SHARE, jnp.nan, cases)
        worst, best = jnp.where(infinite | (unresolved > _DIVERGENT_SHARE), -jnp.inf, cases)
        return Values(value, worst, best, equivalent)

    def may_have_pole(self) -> bool:
        """Whether V_x may be infinite at some wealth, as far as is known before compiling."""
        return self.utility.lowest_wealth() is not None

    def greatest_pole(self) -> Scalar:
        """The wealth that Q must exceed in the best states; -inf if there is none."""
        lowest = self.utility.lowest_wealth()
        if lowest is None:
            return jnp.full_like(self.alpha, -jnp.inf)
        return pole_of(lowest, self.cases.claim.ends_of_support()[0])

    def least_top_wealth(self) -> Scalar:
        """The least that Q may be in the best states: 0, or just above `greatest_pole`."""
        if not self.may_have_pole():
            return jnp.zeros_like(self.alpha)
        pole = self.greatest_pole()
        return jnp.maximum(pole + margin_above_pole(jnp.abs(pole)), 0)

    def needs_unbounded_wealth(self) -> Bool[Array, ""]:
        """Whether u has a pole that an unbounded loss may reach in any state, so none is safe."""
        return self._any_weighted(self._unless_countermonotonic(self.greatest_pole() == jnp.inf))

    def is_infinite(self) -> Bool[Array, ""]:
        """Whether every payoff is worth -inf, or has a value that the claim's tail cannot give."""
        return self._any_weighted(self._infinite_cases())

    def share_from_losses_below(self, score: float, wealth: Scalar) -> Scalar:
        """The share of E[u(wealth + ϑ)] that comes from the claim's scores below `score`.

        It is zero where the value does not weigh losses so: if u has a pole, which forbids them,
        or if they meet only the best markets.
        """
        farthest = normal.farthest_score(wealth.dtype)
        z = jnp.arange(-farthest, -score, _SHARE_STEP, wealth.dtype)
        log_sizes = self._log_size(wealth + self.cases.claim.at_score(z))
        shares = jax.nn.softmax(log_sizes + normal.log_density(z))
        weighed = self._any_weighted(
            self._unless_countermonotonic(self.greatest_pole() == -jnp.inf)
        )
        return jnp.where(weighed, jnp.sum(jnp.where(z < score, shares, 0)), 0)

    def _log_size(self, wealth: Vector) -> Vector:
        """The logarithm of u' times the risk tolerance, which is about |u| at a great loss."""
        log_marginal, aversion = self.utility.log_marginal(wealth)
        # A utility that is linear far down has no risk aversion there, and grows like the loss.
        return log_marginal + jnp.log(jnp.minimum(1 / jnp.abs(aversion), 1 + jnp.abs(wealth)))

    def _weights(self) -> Pair:
        return 1 - self.alpha, self.alpha

    def _any_weighted(self, flags: Pair) -> Bool[Array, ""]:
        worst, best = self._weights()
        return ((worst > 0) & flags[0]) | ((best > 0) & flags[1])

    def _unless_countermonotonic(self, ruinous: Bool[Array, ""]) -> Pair:
        """A countermonotonic loss comes with the best market, where wealth to meet it is cheap."""
        worst, best = (ruinous & jnp.logical_not(sure) for sure in self.cases.countermonotonic())
        return worst, best

    def _infinite_cases(self) -> Pair:
        return self._unless_countermonotonic(self._losses_are_heavy())

    def _losses_are_heavy(self) -> Bool[Array, ""]:
        """Whether E[u(ϑ)] diverges, or rests on losses beyond those that the law knows well."""
        claim, utility, dtype = self.cases.claim, self.utility, self.alpha.dtype
        rarest, diverges = claim.trusted_scores()[0], jnp.asarray(False)
        if isinstance(utility, WeightedExponential):
            diverges = utility.gammas.max() >= claim.tail_decay_rates()[0]
            # Only at the extremes does a solver's grid run over the claim's own scores, and so
            # find out by itself whether it reaches far enough.
            always_trusted = isinstance(rarest, float) and rarest == -math.inf
            if always_trusted and isinstance(self.cases, Extremes):
                return diverges
        rarest = jnp.maximum(jnp.asarray(rarest, dtype), -normal.farthest_score(dtype))
        z = rarest * np.linspace(1, 0, _TAIL_POINTS, dtype=dtype)
        log_density = jax.lax.stop_gradient(self._log_size(claim.at_score(z))) + normal.log_density(
            z
        )
        # Where u' overflows the comparison is NaN, and that is out of reach too.
        out_of_reach = ~(log_density[0] - log_density.max() <= math.log(_NEGLIGIBLE_TAIL))
        # A utility with a pole does not weigh such losses; it forbids them.
        out_of_reach &= self.greatest_pole() == -jnp.inf
        return diverges | out_of_reach


def _unresolved_shares(
    integrand: AbstractIntegrand, z: Vector, q: Vector, log_mass: Vector
) -> Float[Array, "2"]:
    """For a case of no weight, the share of its value that floating point cannot resolve."""
    at_the_end, shares = jnp.abs(z) > normal.farthest_score(z.dtype) - 1, []
    for term in integrand.terms(q):
        log_size = log_mass + term.log_size
        size = jnp.exp(log_size - log_size.max())
        share = jnp.sum(jnp.where(at_the_end | term.at_pole, size, 0)) / size.sum()
        shares.append(jnp.where(term.has_weight, 0, share))
    return jnp.stack(shares)
