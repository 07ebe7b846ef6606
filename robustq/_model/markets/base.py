"""Complete markets. A solver needs only the law of the pricing kernel ρ."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.base import AbstractDistribution, LogNormal
from ..part import FINITE, POSITIVE, Part, Rule, alike, parameter


class Dynamics(NamedTuple):
    """Coefficients that are constant between `times`, which run from 0 to the horizon."""

    times: Float[Array, " periods+1"]
    r: Float[Array, " periods"]
    theta: Float[Array, "periods stocks"]
    sigma: Float[Array, "periods stocks stocks"]


class AbstractMarket(Part):
    """A complete market."""

    @abc.abstractmethod
    def kernel(self) -> AbstractDistribution:
        """The law of the pricing kernel at the horizon."""

    def dynamics(self) -> Dynamics:
        """How prices move, which trading needs; `ValueError` if the market does not say."""
        raise ValueError(
            f"a {type(self).__name__} market gives the law of ρ but no stocks to trade; "
            f"use BlackScholes with a sigma, or MultiAsset"
        )


class BlackScholes(AbstractMarket):
    """One stock: interest rate `r`, price of risk `theta`, horizon `T`, volatility `sigma`.

    Only trading needs `sigma`.
    """

    r: Float[Array, ""] = parameter(FINITE)
    theta: Float[Array, ""] = parameter(FINITE)
    T: Float[Array, ""] = parameter(POSITIVE)
    sigma: Float[Array, ""] | None = parameter(POSITIVE, default=None)

    def kernel(self) -> LogNormal:
        mu = -(self.r + 0.5 * self.theta**2) * self.T
        return LogNormal(mu, jnp.abs(self.theta) * jnp.sqrt(self.T))

    def dynamics(self) -> Dynamics:
        if self.sigma is None:
            raise ValueError(
                "trading needs the stock's volatility: give the BlackScholes market a sigma"
            )
        times = jnp.stack([jnp.zeros_like(self.T), self.T])
        return Dynamics(times, self.r[None], self.theta[None, None], self.sigma[None, None, None])


class Kernel(AbstractMarket):
    """A market known only by the law of its pricing kernel, which must be positive."""

    distribution: AbstractDistribution

    def check_structure(self) -> None:
        if not isinstance(self.distribution, AbstractDistribution):
            raise ValueError(
                f"Kernel: distribution must be a distribution, such as LogNormal or Empirical, "
                f"got {self.distribution!r:.80}"
            )

    def rules(self) -> Iterator[Rule]:
        law, p = alike(self.distribution, [0.0, 1e-12])
        least, near_least = law.quantile(p)
        yield Rule(
            (least >= 0) & (near_least > 0),
            "distribution must take positive values only, as a price of 0 or less is an arbitrage",
        )

    def kernel(self) -> AbstractDistribution:
        return self.distribution
