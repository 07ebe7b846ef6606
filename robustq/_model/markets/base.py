"""Complete markets. A solver needs only the law of the pricing kernel ρ."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distributions.base import AbstractDistribution
from ..distributions.elementary import LogNormal
from ..part import FINITE, POSITIVE, Part, Rule, alike, parameter
from .matrices import inverse

# A kernel may come as near to 0 as a lognormal one does, but not be 0 with this probability.
_NEARLY_NEVER = 1e-12


class Dynamics(NamedTuple):
    """How prices move: coefficients that are constant between `times`, from 0 to the horizon.

    Stock i follows dSᵢ / Sᵢ = r dt + Σⱼ sigma[i, j] (theta[j] dt + dWⱼ).
    """

    times: Float[Array, " periods+1"]
    r: Float[Array, " periods"]
    theta: Float[Array, "periods stocks"]
    sigma: Float[Array, "periods stocks stocks"]


class ScoreExposure(NamedTuple):
    """How to trade the score z = ∫ θ·dW / √(∫ |θ|² dt), of which a payoff is a function.

    Where the choice of stocks is restricted, θ is the price of risk that the restriction leaves.

    Attributes:
        kernel_deviation: √(∫ |θ|² dt), the standard deviation of log ρ.
        stocks: m(t) = σ⁻ᵀθ / √(∫ |θ|² dt), the money in each stock that gains 1 when z gains 1.
    """

    kernel_deviation: Float[Array, ""]
    stocks: Float[Array, "periods stocks"]

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        portfolios: Float[Array, "periods stocks"],
        gamble: Float[Array, " stocks"] | None = None,
    ) -> "ScoreExposure":
        """The exposure where the growth-optimal `portfolios` are σ⁻ᵀθ.

        With θ = 0 an optimist may still gamble, and any noise serves as the score. It is then that
        of the portfolio `gamble`, by default the first stock.
        """
        times, _, _, sigma = dynamics

        def variance(portfolios: Array) -> Array:
            return jnp.diff(times) @ jnp.sum(jnp.einsum("ki,kij->kj", portfolios, sigma) ** 2, 1)

        if gamble is None:
            gamble = jnp.eye(portfolios.shape[1], dtype=portfolios.dtype)[0]
        unrewarded = variance(portfolios) == 0
        traded = jnp.where(unrewarded, gamble[None], portfolios)
        deviation = jnp.sqrt(variance(traded))
        return cls(jnp.where(unrewarded, 0, deviation), traded / deviation)


class AbstractMarket(Part):
    """A complete market. A subclass defines `kernel`, and `dynamics` too if it can be traded."""

    @abc.abstractmethod
    def kernel(self) -> AbstractDistribution:
        """The law of the pricing kernel ρ at the horizon. Its mean is the price of a sure unit.

        Example:
            >>> print(f"{problem.market.kernel().quantile(0.5):.3f}")
            0.950
        """

    def dynamics(self) -> Dynamics:
        """How prices move, which trading needs; a `ValueError` if the market does not say.

        Returns:
            The dates `times` in years, from 0 to the horizon, and for each period between them
            the interest rate `r`, the price of risk `theta` and the volatility matrix `sigma`.

        Example:
            >>> print(problem.market.dynamics().theta)
            [[0.25]]
        """
        raise ValueError(
            f"a {type(self).__name__} market gives the law of ρ but no stocks to trade; "
            f"use BlackScholes with a sigma, or MultiAsset"
        )

    def score_exposure(self) -> ScoreExposure:
        """The standard deviation of log ρ, and the stocks that follow the score in each period.

        Example:
            >>> print(problem.market.score_exposure().stocks.round(3))
            [[5.]]
        """
        _, _, theta, sigma = dynamics = self.dynamics()
        return ScoreExposure.of(dynamics, jnp.einsum("kj,kji->ki", theta, inverse(sigma)))

    def gross_exposure(self) -> Float[Array, ""]:
        """The most money in stocks, long plus short, that it takes to gain 1 when the score does.

        This is the greatest Σᵢ |mᵢ(t)| over time, and 1 / (σ√T) for one stock. A payoff Q with
        dQ/dz ≤ Q · ratio / gross_exposure never holds more than `ratio` × wealth in stocks.

        Example:
            >>> print(f"{problem.market.gross_exposure():.3f}")
            5.000
        """
        try:
            times = self.dynamics()[0]
        except ValueError as reason:
            raise ValueError(f"Leverage limits the money in stocks, but {reason}") from None
        gross = jnp.abs(self.score_exposure().stocks).sum(axis=1)
        return jnp.where(jnp.diff(times) > 0, gross, 0).max()

    def cash_only(self) -> Bool[Array, ""] | None:
        """Whether no stock may be held, so that the payoff is sure; None if that cannot happen.

        Example:
            >>> print(problem.market.cash_only())
            None
        """
        return None


class BlackScholes(AbstractMarket):
    """One stock and a bond, with constant coefficients: the paper's market.

    Choose it when one index stands for all risky assets.

    Attributes:
        r: The interest rate, a fraction a year, continuously compounded.
        theta: The price of risk, or Sharpe ratio: the stock earns `theta * sigma` a year over `r`.
        T: The horizon, in years.
        sigma: The stock's volatility, a fraction per √year. Only trading and `Leverage` need it.

    Example:
        >>> market = rq.BlackScholes(r=0.02, theta=0.25, T=4, sigma=0.2)
        >>> print(market.kernel().sigma)  # of log ρ
        0.5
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
    """A market known only by the law of its pricing kernel.

    Choose it for a scenario generator's deflators, or a kernel that is not lognormal. It has no
    stocks, so its solutions cannot be traded and it takes no `Leverage`.

    Attributes:
        distribution: The law of ρ at the horizon, which must be positive. Its mean is the price
            today of a sure unit of money then.

    Example:
        >>> market = rq.Kernel(rq.LogNormal(mu=-0.05, sigma=0.25))
        >>> print(f"{market.kernel().quantile(0.5):.3f}")
        0.951
    """

    distribution: AbstractDistribution

    def check_structure(self) -> None:
        if not isinstance(self.distribution, AbstractDistribution):
            raise ValueError(
                f"Kernel: distribution must be a distribution, such as LogNormal or Empirical, "
                f"got {self.distribution!r:.80}"
            )

    def rules(self) -> Iterator[Rule]:
        law, p = alike(self.distribution, [0.0, _NEARLY_NEVER])
        least, near_least = law.quantile(p)
        yield Rule(
            (least >= 0) & (near_least > 0),
            "distribution must take positive values only, as a price of 0 or less is an arbitrage",
        )

    def kernel(self) -> AbstractDistribution:
        return self.distribution
