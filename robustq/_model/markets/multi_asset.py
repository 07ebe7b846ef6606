"""A complete market of several stocks, with coefficients that are constant between dates."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..distributions.base import LogNormal
from ..part import FINITE, NONNEGATIVE, POSITIVE, Rule, in_one_precision, parameter
from .base import AbstractMarket, Dynamics
from .estimation import estimate_from_prices, estimate_from_returns


class MultiAsset(AbstractMarket):
    """Stocks with dS[i] / S[i] = b[i] dt + Σ sigma[i, j] dW[j], and a bond that earns `r`.

    Attributes:
        r: The interest rate, continuously compounded.
        b: Each stock's appreciation rate, with `r` not taken off.
        sigma: The volatility matrix, a row per stock. sigma · sigmaᵀ is the covariance.
        T: The horizon.
        times: The dates at which the coefficients change, with or without 0 and `T` at the ends.
            Each of `r`, `b` and `sigma` may then have a first axis with one entry per period.
    """

    r: Float[Array, "*periods"] = parameter(FINITE.of_rank(0, 1))
    b: Float[Array, "*periods stocks"] = parameter(FINITE.of_rank(1, 2))
    sigma: Float[Array, "*periods stocks stocks"] = parameter(FINITE.of_rank(2, 3))
    T: Float[Array, ""] = parameter(POSITIVE)
    times: Float[Array, " dates"] | None = parameter(NONNEGATIVE.of_rank(1), default=None)

    @classmethod
    def from_prices(
        cls, prices: Any, *, periods_per_year: float, r: float, T: float
    ) -> "MultiAsset":
        """Estimate constant coefficients from prices: a row per date, a column per stock.

        Rows are evenly spaced and run oldest first, unless the table has an index of dates.
        `r` is a year's continuously compounded rate, as a fraction.
        """
        return cls(*estimate_from_prices(prices, periods_per_year, r), T)  # pyright: ignore

    @classmethod
    def from_returns(
        cls,
        returns: Any,
        *,
        periods_per_year: float,
        percent: bool,
        excess: bool,
        T: float,
        r: float | None = None,
        riskless: Any = None,
    ) -> "MultiAsset":
        """Estimate constant coefficients from simple returns: a row per period, a column per stock.

        Args:
            returns: The table.
            periods_per_year: 12 for monthly returns, about 252 for daily ones.
            percent: Whether 1.5 means 1.5%; if not, that is written 0.015.
            excess: Whether the riskless return has already been taken off.
            T: The horizon, in years.
            r: A year's continuously compounded rate, as a fraction; by default that of `riskless`.
            riskless: Each period's riskless return, in the units of `returns`. With `r` too, the
                stocks earn over `r` what they earned over `riskless`.
        """
        coefficients = estimate_from_returns(
            returns, periods_per_year, percent, excess, r, riskless
        )
        return cls(*coefficients, T)  # pyright: ignore

    def check_structure(self) -> None:
        stocks = self.b.shape[-1]
        if self.sigma.shape[-2:] != (stocks, stocks):
            raise ValueError(
                f"MultiAsset: b has {stocks} stocks, so a complete market needs a {stocks} × "
                f"{stocks} sigma, got shape {self.sigma.shape}; for a covariance matrix, pass its "
                f"Cholesky factor"
            )
        counts = self._counts()
        found = " and ".join(f"{name} has {count}" for name, count in counts.items())
        if len(set(counts.values())) > 1:
            raise ValueError(f"MultiAsset: the numbers of periods must agree, but {found}")
        periods, dates = self._periods(), 0 if self.times is None else self.times.size
        if counts and dates not in (periods - 1, periods + 1):
            raise ValueError(
                f"MultiAsset: {found} periods, so times must hold the {periods - 1} dates of "
                f"change, or all {periods + 1} from 0 to T; got {dates}"
            )

    def rules(self) -> Iterator[Rule]:
        numpy = self.sigma.__array_namespace__()
        limits = numpy.finfo(self.sigma.dtype)
        # Rows are scaled alike, as a quiet stock is no redundant one.
        sizes = numpy.abs(self.sigma).max(axis=-1, keepdims=True)
        spectrum = numpy.linalg.svdvals(self.sigma / numpy.maximum(sizes, limits.tiny))
        yield Rule(
            spectrum[..., -1] > float(limits.eps) ** 0.5 * spectrum[..., 0],
            "sigma is singular: some stock is riskless or a combination of the others; leave it "
            "out. Got {sigma}",
        )
        if self.times is None:
            return
        yield Rule(self.times[1:] > self.times[:-1], "times must rise, got {times}")
        last = self.times[-1]
        at_horizon = numpy.abs(last - self.T) <= 1e-6 * self.T
        if self._counts() and self.times.size > self._periods():
            yield Rule(
                (self.times[0] == 0) & at_horizon & (self.times[-2] < self.T),
                "times has one entry more than there are periods, so it must run from 0 to T={T}, "
                "got {times}; to vary T, give only the dates of change",
            )
        else:
            yield Rule((last < self.T) | at_horizon, "times must not pass T={T}, got {times}")

    def kernel(self) -> LogNormal:
        times, r, theta, _ = self.dynamics()
        lengths = jnp.diff(times)
        variance = lengths @ jnp.sum(theta**2, axis=1)
        # The square root has no derivative at θ = 0.
        spread = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
        return LogNormal(-(lengths @ r) - variance / 2, spread)

    def dynamics(self) -> Dynamics:
        market = in_one_precision(self)
        periods, stocks, horizon = self._periods(), self.b.shape[-1], market.T[None]
        changes = horizon[:0]
        if market.times is not None and periods > 1:
            changes = market.times[1:-1] if market.times.size > periods else market.times
        times = jnp.concatenate([jnp.zeros_like(horizon), changes, horizon])
        r = jnp.broadcast_to(market.r, (periods,))
        excess = jnp.broadcast_to(market.b, (periods, stocks)) - r[:, None]
        sigma = jnp.broadcast_to(market.sigma, (periods, stocks, stocks))
        return Dynamics(times, r, jnp.linalg.solve(sigma, excess[..., None])[..., 0], sigma)

    def _counts(self) -> dict[str, int]:
        """The number of periods of each coefficient that has one entry per period."""
        ranks = {"r": 1, "b": 2, "sigma": 3}
        arrays = {name: getattr(self, name) for name in ranks}
        return {name: len(array) for name, array in arrays.items() if array.ndim == ranks[name]}

    def _periods(self) -> int:
        return max(self._counts().values(), default=1)
