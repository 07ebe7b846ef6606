"""A complete market of several stocks, with coefficients that are constant between dates."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distributions.elementary import LogNormal
from ..part import FINITE, NONNEGATIVE, POSITIVE, Rule, in_one_precision, parameter
from .base import AbstractMarket, Dynamics, ScoreExposure
from .estimation import estimate_from_prices, estimate_from_returns
from .mandates import in_one_fund, without_short_sales
from .matrices import has_independent_rows, inverse

HORIZON_ROUNDING = 1e-6
"""A date this near the horizon, relatively, is the horizon: a sum of steps in float32 misses so."""


def _as_bool(flag: Any) -> Any:
    return bool(flag) if isinstance(flag, np.bool_) else flag


class MultiAsset(AbstractMarket):
    """Stocks with dS[i] / S[i] = b[i] dt + Σ sigma[i, j] dW[j], and a bond that earns `r`.

    Choose it for several stocks, for coefficients that change, or to forbid short sales. Rates are
    fractions a year, continuously compounded.

    Attributes:
        r: The interest rate.
        b: Each stock's appreciation rate, with `r` not taken off.
        sigma: The volatility matrix, a row per stock. sigma · sigmaᵀ is the covariance a year.
        T: The horizon, in years.
        times: The dates at which the coefficients change, with or without 0 and `T` at the ends.
            Each of `r`, `b` and `sigma` may then have a first axis with one entry per period.
        long_only: Whether short sales of stocks are forbidden. Borrowing is still allowed; it is
            `Leverage` that limits it. If no stock is worth holding, the optimum is cash.
        mix: Fixed proportions of money in the stocks, which are then traded as one fund. Only the
            ratios matter. A fund that earns less than `r` is sold short, unless `long_only`.

    Example:
        >>> market = rq.MultiAsset(r=0.02, b=[0.08, 0.0], sigma=[[0.2, 0], [0, 0.05]], T=1)
        >>> print(f"{market.kernel().sigma:.2f}")  # the best Sharpe ratio
        0.50
        >>> market = rq.MultiAsset(market.r, market.b, market.sigma, T=1, long_only=True)
        >>> print(f"{market.kernel().sigma:.2f}")
        0.30
    """

    r: Float[Array, "*periods"] = parameter(FINITE.of_rank(0, 1))
    b: Float[Array, "*periods stocks"] = parameter(FINITE.of_rank(1, 2))
    sigma: Float[Array, "*periods stocks stocks"] = parameter(FINITE.of_rank(2, 3))
    T: Float[Array, ""] = parameter(POSITIVE)
    times: Float[Array, " dates"] | None = parameter(NONNEGATIVE.of_rank(1), default=None)
    long_only: bool = eqx.field(converter=_as_bool, static=True, default=False, kw_only=True)
    mix: Float[Array, " stocks"] | None = parameter(FINITE.of_rank(1), default=None, kw_only=True)

    @classmethod
    def from_prices(
        cls,
        prices: Any,
        *,
        periods_per_year: float,
        r: float,
        T: float,
        long_only: bool = False,
        mix: Any = None,
    ) -> "MultiAsset":
        """Estimate constant coefficients from a history of prices.

        Args:
            prices: An array or a pandas table, with a row per date and a column per stock. Rows
                are evenly spaced and run oldest first, unless the table has an index of dates.
            periods_per_year: 12 for monthly prices, about 252 for daily ones.
            r: A year's continuously compounded rate, as a fraction.
            T: The horizon, in years.
            long_only: Whether short sales are forbidden.
            mix: Fixed proportions of the stocks, in the columns' order or by their names.

        Example:
            >>> prices = [100, 104, 99, 103, 108]
            >>> market = rq.MultiAsset.from_prices(prices, periods_per_year=12, r=0.02, T=1)
            >>> print(f"{market.sigma[0, 0]:.2f}")
            0.16
        """
        coefficients = estimate_from_prices(prices, periods_per_year, r)
        return cls(*coefficients, T, **_restrictions(long_only, mix, prices))  # pyright: ignore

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
        long_only: bool = False,
        mix: Any = None,
    ) -> "MultiAsset":
        """Estimate constant coefficients from a history of simple returns.

        Args:
            returns: An array or a pandas table, with a row per period and a column per stock.
            periods_per_year: 12 for monthly returns, about 252 for daily ones.
            percent: Whether 1.5 means 1.5%; if not, that is written 0.015.
            excess: Whether the riskless return has already been taken off.
            T: The horizon, in years.
            r: A year's continuously compounded rate, as a fraction; by default that of `riskless`.
            riskless: Each period's riskless return, in the units of `returns`. With `r` too, the
                stocks earn over `r` what they earned over `riskless`.
            long_only: Whether short sales are forbidden.
            mix: Fixed proportions of the stocks, in the columns' order or by their names.

        Example:
            >>> market = rq.MultiAsset.from_returns(
            ...     [4, -5, 4, 5], periods_per_year=12, percent=True, excess=False, r=0.02, T=1
            ... )
            >>> print(f"{market.sigma[0, 0]:.2f}")
            0.16
        """
        coefficients = estimate_from_returns(
            returns, periods_per_year, percent, excess, r, riskless
        )
        return cls(*coefficients, T, **_restrictions(long_only, mix, returns))  # pyright: ignore

    def check_structure(self) -> None:
        stocks = self.b.shape[-1]
        if self.sigma.shape[-2:] != (stocks, stocks):
            raise ValueError(
                f"MultiAsset: b has {stocks} stocks, so a complete market needs a {stocks} × "
                f"{stocks} sigma, got shape {self.sigma.shape}; for a covariance matrix, pass its "
                f"Cholesky factor"
            )
        long_only, mix = restrictions_of(self)
        if not isinstance(long_only, bool):
            raise ValueError(f"MultiAsset: long_only must be True or False, got {long_only!r:.80}")
        if mix is not None and mix.size != stocks:
            raise ValueError(
                f"MultiAsset: mix needs a proportion for each of the {stocks} stocks, "
                f"got {mix.size}"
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
        yield Rule(
            has_independent_rows(self.sigma),
            "sigma is singular: some stock is riskless or a combination of the others; leave it "
            "out. Got {sigma}",
        )
        long_only, mix = restrictions_of(self)
        if mix is not None:
            yield Rule((mix != 0).any(), "mix must hold some stock, got {mix}")
        if mix is not None and long_only:
            yield Rule(mix >= 0, "a negative entry of mix is a short sale, which long_only forbids")
        if self.times is None:
            return
        yield Rule(self.times[1:] > self.times[:-1], "times must rise, got {times}")
        last = self.times[-1]
        at_horizon = abs(last - self.T) <= HORIZON_ROUNDING * self.T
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
        if self._restricted():
            deviation = self.score_exposure().kernel_deviation
            variance = deviation**2
        else:
            variance = lengths @ jnp.sum(theta**2, axis=1)
            # The square root has no derivative at θ = 0.
            deviation = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
        return LogNormal(-(lengths @ r) - variance / 2, deviation)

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
        return Dynamics(times, r, jnp.einsum("kij,kj->ki", inverse(sigma), excess), sigma)

    def score_exposure(self) -> ScoreExposure:
        if not self._restricted():
            return super().score_exposure()
        long_only, mix = restrictions_of(in_one_precision(self))
        _, _, theta, sigma = dynamics = self.dynamics()
        if mix is None:
            return ScoreExposure.of(dynamics, jax.vmap(without_short_sales)(theta, sigma))
        portfolios = jax.vmap(in_one_fund, (0, 0, None, None))(theta, sigma, mix, long_only)
        return ScoreExposure.of(dynamics, portfolios, gamble=mix)

    def cash_only(self) -> Bool[Array, ""] | None:
        long_only, _ = restrictions_of(self)
        return self.score_exposure().kernel_deviation == 0 if long_only else None

    def _restricted(self) -> bool:
        long_only, mix = restrictions_of(self)
        return long_only or mix is not None

    def _counts(self) -> dict[str, int]:
        """The number of periods of each coefficient that has one entry per period."""
        ranks = {"r": 1, "b": 2, "sigma": 3}
        arrays = {name: getattr(self, name) for name in ranks}
        return {name: len(array) for name, array in arrays.items() if array.ndim == ranks[name]}

    def _periods(self) -> int:
        return max(self._counts().values(), default=1)


def restrictions_of(market: MultiAsset) -> tuple[bool, Float[Array, " stocks"] | None]:
    """`long_only` and `mix`. A subclass's own field of either name keeps its own meaning."""
    inherited = set(dataclasses.fields(MultiAsset)) & set(dataclasses.fields(market))
    values = {field.name: getattr(market, field.name) for field in inherited}
    return values.get("long_only", False), values.get("mix")


def _restrictions(long_only: bool, mix: Any, table: Any) -> dict[str, Any]:
    """The arguments that are not at their defaults, which a subclass's `__init__` may not take."""
    if hasattr(mix, "keys") and hasattr(table, "columns"):
        if set(mix.keys()) != set(table.columns):
            raise ValueError(
                f"mix names {list(mix.keys())}, but the columns are {list(table.columns)}"
            )
        mix = [mix[name] for name in table.columns]
    arguments = {} if long_only is False else {"long_only": long_only}
    return arguments if mix is None else arguments | {"mix": mix}
