"""Constraints on the portfolio's terminal wealth X, each stated as a bound on its quantile."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import normal
from .distributions.base import AbstractDistribution
from .distributions.elementary import Constant
from .distributions.steps import Steps
from .part import FINITE, PROBABILITY, Domain, Part, parameter


class Average(NamedTuple):
    """The linear constraint ∫ weight(p) Q(p) dp ≥ `least`, for a falling step function."""

    weight: Steps
    least: Float[Array, ""]


class Restriction(NamedTuple):
    """What a constraint asks of Q, in the three forms that solvers know. One is set."""

    floor: AbstractDistribution | None = None
    cap: Float[Array, ""] | None = None
    average: Average | None = None


class AbstractConstraint(Part):
    """A constraint on the law of X."""

    @abc.abstractmethod
    def restriction(self) -> Restriction:
        """The constraint as a bound on the quantile Q."""


class Floor(AbstractConstraint):
    """X ≥ `wealth`; for a distribution, X dominates it: Q is at least its quantile."""

    wealth: Float[Array, ""] | AbstractDistribution = parameter(FINITE, AbstractDistribution)

    def restriction(self) -> Restriction:
        law = (
            self.wealth if isinstance(self.wealth, AbstractDistribution) else Constant(self.wealth)
        )
        return Restriction(floor=law.prepared())


class Cap(AbstractConstraint):
    """X ≤ `wealth`."""

    wealth: Float[Array, ""] = parameter(FINITE)

    def restriction(self) -> Restriction:
        return Restriction(cap=self.wealth)


class ValueAtRisk(AbstractConstraint):
    """P(X < `wealth`) ≤ `level`."""

    level: Float[Array, ""] = parameter(Domain("a number from 0 to below 1", 0, 1, True))
    wealth: Float[Array, ""] = parameter(FINITE)

    def restriction(self) -> Restriction:
        levels = jnp.stack([jnp.minimum(self.wealth, 0), self.wealth])
        return Restriction(floor=Steps(levels, normal.score(self.level)[None]))


class ExpectedShortfall(AbstractConstraint):
    """The mean of X over its worst `level` of outcomes is at least `wealth`."""

    level: Float[Array, ""] = parameter(
        PROBABILITY._replace(allowed="a number above 0, up to 1", includes_low=False)
    )
    wealth: Float[Array, ""] = parameter(FINITE)

    def restriction(self) -> Restriction:
        levels = jnp.stack([1 / self.level, jnp.zeros_like(self.level)])
        weight = Steps(levels, normal.score(self.level)[None])
        return Restriction(average=Average(weight, self.wealth))
