"""The market as a strategy sees it: one Gaussian score that is revealed over time.

The payoff is Q(Φ(z)) for the standard normal score z = ∫ θ·dW / spread, where spread² = ∫ |θ|² dt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.markets.base import AbstractMarket
from .._solvers.solution import Scalar


class Moment(NamedTuple):
    """What the market says at one time."""

    interest: Scalar  # ∫ r dt so far.
    discount: Scalar  # The price of a unit paid at the horizon.
    unknown: Scalar  # The variance of the part of the score that is still to come.
    mix: Float[Array, " stocks"]  # The money in each stock that gains one unit per unit of score.


class Clock(NamedTuple):
    """The coefficients in each period between `times`; the score moves by `loadings` · dW."""

    times: Float[Array, " periods+1"]
    r: Float[Array, " periods"]
    spread: Scalar
    loadings: Float[Array, "periods stocks"]
    mixes: Float[Array, "periods stocks"]

    @classmethod
    def of(cls, market: AbstractMarket) -> "Clock":
        times, r, _, sigma = market.dynamics()
        spread, mixes = market.score_exposure()
        return cls(times, r, spread, jnp.einsum("ki,kij->kj", mixes, sigma), mixes)

    def at(self, t: Scalar) -> Moment:
        period = jnp.sum(self.times[1:-1] <= t)
        rates = jnp.stack([self.r, jnp.sum(self.loadings**2, axis=1)])
        onwards = jax.lax.cumsum(rates * jnp.diff(self.times)[None], axis=1, reverse=True)
        later = jnp.pad(onwards, ((0, 0), (0, 1)))[:, period + 1]
        interest, unknown = later + rates[:, period] * (self.times[period + 1] - t)
        return Moment(onwards[0, 0] - interest, jnp.exp(-interest), unknown, self.mixes[period])

    def mean_score(self, moment: Moment, rho: Scalar) -> Scalar:
        """The risk-neutral mean of the final score, given today's value of the pricing kernel."""
        surprise = -jnp.log(rho) - moment.interest - self.spread**2 * (1 - moment.unknown) / 2
        # With θ = 0 the kernel tells nothing of the score; `Solution.payoff` takes the middle too.
        blind = self.spread == 0
        known = jnp.where(blind, 0, surprise / jnp.where(blind, 1, self.spread))
        return known - self.spread * moment.unknown
