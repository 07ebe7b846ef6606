"""The score as a process in time, which is all that a strategy needs to know of the market.

The payoff is Q(Φ(z)) for the standard normal score z = ∫ θ·dW / s, where s² = ∫ |θ|² dt is the
variance of log ρ. At time t the integral up to t is known. The rest is normal, with a variance v
that falls from 1 to 0, and its mean is 0 in the real world and -s·v in the risk-neutral one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.markets.base import AbstractMarket
from .concrete import library_of

Scalar = Float[Array, ""]


class MarketAtTime(NamedTuple):
    """What the coefficients imply at one time."""

    past_interest: Scalar  # ∫ r dt up to now.
    discount: Scalar  # The price now of a unit paid at the horizon.
    remaining_variance: Scalar  # v.
    exposure: Float[Array, " stocks"]  # The money in each stock that gains 1 when the score does.


class ScoreProcess(NamedTuple):
    """The score and the interest rate, in each period between `times`."""

    times: Float[Array, " periods+1"]
    r: Float[Array, " periods"]
    kernel_deviation: Scalar  # s.
    loadings: Float[Array, "periods stocks"]  # The score moves by loadings · dW.
    exposures: Float[Array, "periods stocks"]

    @classmethod
    def of(cls, market: AbstractMarket) -> "ScoreProcess":
        times, r, _, sigma = market.dynamics()
        kernel_deviation, exposures = market.score_exposure()
        return cls(
            times, r, kernel_deviation, jnp.einsum("ki,kij->kj", exposures, sigma), exposures
        )

    def at(self, t: Scalar) -> MarketAtTime:
        """At a date of change the new period has begun, unless that date is the horizon."""
        xp = library_of(t)
        starts, ends = self.times[:-1], self.times[1:]
        period = xp.sum((starts[1:] <= t) & (starts[1:] < ends[-1]))
        # Unlike `clip`, this has the whole derivative in t on a date of change too.
        index = xp.arange(starts.size, dtype=period.dtype)
        ahead = xp.where(index < period, 0, ends - xp.where(index == period, t, starts))
        return MarketAtTime(
            past_interest=xp.sum(self.r * (ends - starts - ahead)),
            discount=xp.exp(-xp.sum(self.r * ahead)),
            remaining_variance=xp.sum(self.loadings**2 * ahead[:, None]),
            exposure=self.exposures[period],
        )

    def risk_neutral_mean(self, now: MarketAtTime, rho: Scalar) -> Scalar:
        """The risk-neutral mean of the final score, where the pricing kernel is `rho` now.

        The known part k of the score follows from log ρ = -∫ r dt - s·k - s²(1 - v) / 2.
        """
        xp = library_of(rho)
        s, v = self.kernel_deviation, now.remaining_variance
        scaled = -xp.log(rho) - now.past_interest - s**2 * (1 - v) / 2
        # With θ = 0 the kernel tells nothing of the score; `Solution.payoff` takes the middle too.
        known = xp.where(s == 0, 0, scaled / xp.where(s == 0, 1, s))
        return known - s * v
