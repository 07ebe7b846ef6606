"""Constraints on the position, each stated as a restriction on the portfolio's quantile Q.

A constraint says here all that it contributes. Solvers, `minimum_budget` and `verify` know only
the forms of `Restriction`: bounds go into the projection, and an average has a multiplier. The one
exception is a total `ValueAtRisk`, which is a choice among restrictions; see `_solvers/splits`.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import normal
from .distributions.base import AbstractDistribution
from .distributions.elementary import Constant
from .distributions.steps import Steps
from .distributions.tails import least_value, tail_mean, upper_quantile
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
    """A constraint on the law of the portfolio's terminal wealth X, alone or with the claim."""

    @abc.abstractmethod
    def restriction(self) -> Restriction:
        """The constraint as a restriction on Q, if that needs nothing else of the problem."""

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        """The restriction on Q, beside this prepared claim and in this market."""
        return self.restriction()

    def shadow_price_unit(self, market: AbstractMarket) -> Scalar | float:
        """How far the restriction's own number moves for a unit of the constraint's."""
        return 1.0


def is_total(constraint: AbstractConstraint) -> bool:
    """Whether the constraint is on total wealth. A subclass's own `total` keeps its own meaning."""
    declared = any(field.metadata.get("is_total") for field in dataclasses.fields(constraint))
    return declared and getattr(constraint, "total", False) is True


def needs_split(constraint: AbstractConstraint) -> bool:
    """Whether it is a total `ValueAtRisk`, whose `level` is split between portfolio and claim."""
    return isinstance(constraint, ValueAtRisk) and is_total(constraint)


def _as_flag(total: Any) -> bool:
    if not isinstance(total, bool | np.bool_):
        raise ValueError(f"total must be True or False, got {total!r:.80}")
    return bool(total)


def _total_flag() -> Any:
    """The field `total`. It is given by keyword, so a subclass's own fields keep their places."""
    metadata = {"is_total": True}
    return eqx.field(
        converter=_as_flag, static=True, default=False, kw_only=True, metadata=metadata
    )


def _refuse_if_total(constraint: AbstractConstraint) -> None:
    if is_total(constraint):
        raise ValueError("what total=True asks depends on the claim: use problem.restrictions()")


class Floor(AbstractConstraint):
    """Terminal wealth is at least `wealth`, in every state: a guarantee.

    Args:
        wealth: An amount of money at the horizon, or a distribution that the portfolio must
            dominate: Q is then at least its quantile at every p.
        total: Whether the floor is on the portfolio plus the claim, under every dependence. The
            portfolio must then cover the greatest loss as well, and `wealth` must be a number.

    Example:
        >>> guaranteed = problem.replace(constraints=[rq.Floor(5)])
        >>> print(rq.solve(guaranteed).quantile(0.0))
        5.0
    """

    wealth: Scalar | AbstractDistribution = parameter(FINITE, AbstractDistribution)
    total: bool = _total_flag()

    def check_structure(self) -> None:
        if is_total(self) and isinstance(self.wealth, AbstractDistribution):
            raise ValueError("Floor: with total=True, wealth must be a number, not a distribution")

    def restriction(self) -> Restriction:
        _refuse_if_total(self)
        law = (
            self.wealth if isinstance(self.wealth, AbstractDistribution) else Constant(self.wealth)
        )
        return Restriction(floor=law.prepared())

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        if not is_total(self) or isinstance(self.wealth, AbstractDistribution):
            return self.restriction()
        least = self.wealth - least_value(claim, self.wealth)
        # Not a `Constant`, which would refuse the infinite floor that an unbounded loss needs.
        return Restriction(floor=Steps(least[None], jnp.zeros(0, least.dtype)))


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
        total: Whether the limit is on the portfolio plus the claim, under every dependence. With
            a `level` of 0.005 and a `wealth` of 0, that is the usual test of an insurer's solvency.

    Example:
        >>> limited = problem.replace(constraints=[rq.ValueAtRisk(level=0.1, wealth=5)])
        >>> print(rq.solve(limited).quantile([0.05, 0.15]))
        [0. 5.]
    """

    level: Scalar = parameter(Domain("a number from 0 to below 1", 0, 1, True))
    wealth: Scalar = parameter(FINITE)
    total: bool = _total_flag()

    def restriction(self) -> Restriction:
        _refuse_if_total(self)
        return self._at_least(self.wealth)

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        """If the limit is total, this is necessary but not sufficient: what every split implies."""
        if not is_total(self):
            return self.restriction()
        return self._at_least(self.wealth - upper_quantile(claim, self.level))

    def _at_least(self, wealth: Scalar) -> Restriction:
        # Just below zero, or states with no wealth would rest on it and add to its shadow price.
        nothing = jnp.minimum(wealth, 0) - jnp.finfo(wealth.dtype).eps
        levels = jnp.stack([nothing, wealth])
        return Restriction(floor=Steps(levels, normal.score(self.level)[None]))


class ExpectedShortfall(AbstractConstraint):
    """Mean terminal wealth over the worst `level` of outcomes is at least `wealth`.

    This is a tail mean of wealth under real-world probabilities, so higher is safer. Choose it
    over `ValueAtRisk` when the depth of a bad outcome matters as well as its chance.

    Args:
        level: A probability, such as 0.01.
        wealth: An amount of money at the horizon.
        total: Whether the limit is on the portfolio plus the claim, under every dependence.

    Example:
        >>> limited = problem.replace(constraints=[rq.ExpectedShortfall(level=0.1, wealth=5)])
        >>> print(f"{rq.solve(limited).quantile(0.05):.2f}")
        5.00
    """

    level: Scalar = parameter(
        PROBABILITY._replace(allowed="a number above 0, up to 1", includes_low=False)
    )
    wealth: Scalar = parameter(FINITE)
    total: bool = _total_flag()

    def restriction(self) -> Restriction:
        _refuse_if_total(self)
        return self._at_least(self.wealth)

    def on_portfolio(self, claim: AbstractDistribution, market: AbstractMarket) -> Restriction:
        if not is_total(self):
            return self.restriction()
        # The tail mean of a sum is least when its parts move together, and is then the sum of
        # theirs. Q is never negative, so zero asks as little as -inf would.
        least = self.wealth - tail_mean(claim, self.level)
        return self._at_least(jnp.where(least == -jnp.inf, 0, least))

    def _at_least(self, wealth: Scalar) -> Restriction:
        levels = jnp.stack([1 / self.level, jnp.zeros_like(self.level)])
        weight = Steps(levels, normal.score(self.level)[None])
        return Restriction(average=Average(weight, wealth))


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
