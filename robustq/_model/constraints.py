"""Constraints on the position, each stated as a restriction on the portfolio's quantile Q.

A constraint says here all that it contributes. Solvers, `minimum_budget` and `verify` know only
the forms of `Restriction`: bounds go into the projection, and an average has a multiplier.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import normal
from .distributions.base import AbstractDistribution
from .distributions.elementary import Constant
from .distributions.steps import Steps
from .markets.base import AbstractMarket
from .part import FINITE, NONNEGATIVE, PROBABILITY, Domain, Part, parameter

Scalar = Float[Array, ""]


class Average(NamedTuple):
    """The linear constraint ∫ weight(p) Q(p) dp ≥ `least`, for a falling step function."""

    weight: Steps
    least: Scalar


class Restriction(NamedTuple):
    """What a constraint asks of Q. Exactly one of the forms is set."""

    floor: AbstractDistribution | None = None  # Q is at least its quantile.
    cap: Scalar | None = None  # Q is at most this.
    average: Average | None = None
    max_growth: Scalar | None = None  # dQ/dz ≤ max_growth · Q, for the score z = Φ⁻¹(p).


class AbstractConstraint(Part):
    """A constraint on the law of the portfolio's terminal wealth X."""

    @abc.abstractmethod
    def restriction(self) -> Restriction:
        """The constraint as a restriction on Q, if that needs nothing else of the problem."""

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        """The restriction on Q, beside this claim and in this market."""
        return self.restriction()

    def shadow_price_unit(self, market: AbstractMarket) -> Scalar | float:
        """How far the restriction's own number moves for a unit of the constraint's."""
        return 1.0


class Floor(AbstractConstraint):
    """Terminal wealth is at least `wealth`, in every state: a guarantee.

    Args:
        wealth: An amount of money at the horizon, or a distribution that the portfolio must
            dominate: Q is then at least its quantile at every p.

    Example:
        >>> guaranteed = problem.replace(constraints=[rq.Floor(5)])
        >>> print(rq.solve(guaranteed).quantile(0.0))
        5.0
    """

    wealth: Scalar | AbstractDistribution = parameter(FINITE, AbstractDistribution)

    def restriction(self) -> Restriction:
        law = (
            self.wealth if isinstance(self.wealth, AbstractDistribution) else Constant(self.wealth)
        )
        return Restriction(floor=law.prepared())


class Cap(AbstractConstraint):
    """The portfolio's terminal wealth is at most `wealth`.

    Choose it when gains beyond some amount are of no use, or to rule out bets on very rare states.

    Args:
        wealth: An amount of money at the horizon.

    Example:
        >>> capped = problem.replace(constraints=[rq.Cap(20)])
        >>> print(rq.solve(capped).quantile(1.0))
        20.0
    """

    wealth: Scalar = parameter(FINITE)

    def restriction(self) -> Restriction:
        return Restriction(cap=self.wealth)


class ValueAtRisk(AbstractConstraint):
    """The chance of ending with less than `wealth` is at most `level`.

    It says nothing of how bad those outcomes are; `ExpectedShortfall` does.

    Args:
        level: A probability, such as 0.005 for one year in 200.
        wealth: An amount of money at the horizon.

    Example:
        >>> limited = problem.replace(constraints=[rq.ValueAtRisk(level=0.1, wealth=5)])
        >>> print(rq.solve(limited).quantile([0.05, 0.15]))
        [0. 5.]
    """

    level: Scalar = parameter(Domain("a number from 0 to below 1", 0, 1, True))
    wealth: Scalar = parameter(FINITE)

    def restriction(self) -> Restriction:
        levels = jnp.stack([jnp.minimum(self.wealth, 0), self.wealth])
        return Restriction(floor=Steps(levels, normal.score(self.level)[None]))


class ExpectedShortfall(AbstractConstraint):
    """Mean terminal wealth over the worst `level` of outcomes is at least `wealth`.

    This is a tail mean of wealth under real-world probabilities, so higher is safer. Choose it
    over `ValueAtRisk` when the depth of a bad outcome matters as well as its chance.

    Args:
        level: A probability, such as 0.01.
        wealth: An amount of money at the horizon.

    Example:
        >>> limited = problem.replace(constraints=[rq.ExpectedShortfall(level=0.1, wealth=5)])
        >>> print(f"{rq.solve(limited).quantile(0.05):.2f}")
        5.00
    """

    level: Scalar = parameter(
        PROBABILITY._replace(allowed="a number above 0, up to 1", includes_low=False)
    )
    wealth: Scalar = parameter(FINITE)

    def restriction(self) -> Restriction:
        levels = jnp.stack([1 / self.level, jnp.zeros_like(self.level)])
        weight = Steps(levels, normal.score(self.level)[None])
        return Restriction(average=Average(weight, self.wealth))


class Leverage(AbstractConstraint):
    """At every time and in every state, the money in stocks is at most `ratio` × wealth.

    Long and short positions both count. Choose it for a mandate that limits borrowing. The market
    must state its volatility. The result is the best payoff of the final pricing kernel, with the
    mix of stocks unchanged; `best_mix` chooses that. The shadow price is the value of a unit more
    of `ratio`.

    Args:
        ratio: A pure number, 0 or more. 1 is no borrowing.

    Example:
        >>> solution = rq.solve(problem.replace(constraints=[rq.Leverage(3)]))
        >>> print(f"{solution.certainty_equivalent:.3f}")
        9.873
    """

    ratio: Scalar = parameter(NONNEGATIVE)

    def restriction(self) -> Restriction:
        raise ValueError("what Leverage asks depends on the market: use problem.restrictions()")

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        # The money in stocks is gross_exposure times the risk-neutral mean of dQ/dz, and wealth is
        # that mean of Q, both discounted. So a limit on dQ/dz over Q holds for them at all times.
        return Restriction(max_growth=self.ratio * self.shadow_price_unit(market))

    def shadow_price_unit(self, market: AbstractMarket) -> Scalar:
        return 1 / market.gross_exposure()
