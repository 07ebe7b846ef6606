"""The trading strategy that delivers an optimal payoff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.arrays import as_array
from .._solvers.failure import isolated
from .._solvers.solution import Scalar, Solution
from .clock import Clock
from .payoff import Payoff

_NODES_AT_ONCE = 2**16
_ROUNDING = 1e-6  # A time may pass the horizon by this share, as sums of steps do.


class Strategy(eqx.Module):
    """The self-financing portfolio that ends at a solution's payoff; made by `replicate`.

    A state is a time `t` from 0 to the horizon and the pricing kernel's value `rho` then, which
    starts at 1. Arguments broadcast against each other. After a failed solve every result is NaN.

    Attributes:
        solution: The solution that is replicated.
    """

    solution: Solution
    _clock: Clock = eqx.field(repr=False)
    _payoff: Payoff = eqx.field(repr=False)

    def wealth(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The portfolio's value, E[ρ(T) X | ρ(t) = rho] / rho."""
        return self._evaluate("wealth", t, "rho", rho)

    def holdings(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape stocks"]:
        """The money in each stock; negative for a short sale."""
        return self._evaluate("holdings", t, "rho", rho)

    def bond(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The money in the bond, which is the rest of `wealth`; negative for a loan."""
        return self._evaluate("bond", t, "rho", rho)

    def holdings_from_wealth(
        self, t: ArrayLike, wealth: ArrayLike
    ) -> Float[Array, "*shape stocks"]:
        """The money in each stock when the portfolio is worth `wealth`.

        It is zero where `wealth` buys no more than the lowest payoff, or no less than the highest.
        """
        return self._evaluate("holdings", t, "wealth", wealth)

    def _evaluate(self, what: str, t: ArrayLike, given: str, state: ArrayLike) -> Array:
        solution, dtype = self.solution, self.solution.cost.dtype
        t, state = _numbers("t", t, dtype), _numbers(given, state, dtype)
        try:
            np.broadcast_shapes(t.shape, state.shape)
        except ValueError:
            raise ValueError(
                f"t and {given} must broadcast together, got shapes {t.shape} and {state.shape}"
            ) from None
        if not isinstance(self._clock.times, Tracer):
            horizon = np.asarray(self._clock.times)[..., -1].max()
            _require("t", t, 0, horizon * (1 + _ROUNDING), f"from 0 to the horizon {horizon:g}")
        if given == "rho":
            _require("rho", state, np.finfo(dtype).tiny, np.inf, "above 0")
        parts = (self._clock, self._payoff, solution.success, solution.cost)
        return _evaluate(parts, what, given, t, state)


def replicate(solution: Solution) -> Strategy:
    """The strategy for `solution`, in `BlackScholes` with a `sigma` or in `MultiAsset`."""
    if not isinstance(solution, Solution):
        raise ValueError(f"replicate needs the Solution that solve returns, got {solution!r:.80}")
    return Strategy(solution, *_prepare(solution))


@eqx.filter_jit
def _prepare(solution: Solution) -> tuple[Clock, Payoff]:
    if solution.status.ndim:
        return eqx.filter_vmap(_prepare)(solution)
    clock = Clock.of(isolated(solution.problem.market, solution.success))
    return clock, Payoff.of(solution, clock.spread)


def _numbers(name: str, value: ArrayLike, dtype: np.dtype) -> Array:
    array = as_array(value)
    if not isinstance(array, jax.Array):
        raise ValueError(f"{name} must be a number or an array of numbers, got {value!r:.80}")
    return array if array.dtype == dtype else array.astype(dtype)


def _require(name: str, array: Array, low: float, high: float, allowed: str) -> None:
    if not isinstance(array, Tracer):
        values = np.asarray(array)
        if (outside := values[(values < low) | (values > high)]).size:
            raise ValueError(f"{name} must be {allowed}, got {outside[0]:g}")


@eqx.filter_jit
def _evaluate(
    parts: tuple[Clock, Payoff, Bool[Array, ""], Scalar],
    what: str,
    given: str,
    t: Array,
    state: Array,
) -> Array:
    clock, payoff, success, cost = parts
    if success.ndim:
        return jax.vmap(lambda member: _evaluate(member, what, given, t, state))(parts)

    def at_point(point: tuple[Scalar, Scalar]) -> Array:
        t, state = point
        horizon = clock.times[-1]
        valid = success & (t >= 0) & (t <= horizon * (1 + _ROUNDING)) & jnp.isfinite(state)
        valid &= state > 0 if given == "rho" else True
        t, state = jnp.where(valid, t, 0), jnp.where(valid, state, 1)
        moment = clock.at(jnp.where(t > horizon, horizon, t))
        # At maturity the slope is the limit, taken over a width that rounding can still resolve.
        deviation = jnp.sqrt(jnp.maximum(moment.unknown, float(jnp.finfo(t.dtype).eps) ** 0.9))
        if given == "wealth":
            slope = payoff.slope_at_level(state / moment.discount, deviation)
            result = moment.discount * slope * moment.mix
        else:
            mean = clock.mean_score(moment, state)
            valid &= payoff.covers(mean)
            level, slope = payoff.average(mean, deviation)
            wealth, stocks = moment.discount * level, moment.discount * slope * moment.mix
            result = {"wealth": wealth, "holdings": stocks, "bond": wealth - stocks.sum()}[what]
        # A failed solution's cost is the NaN whose derivatives are NaN too.
        return jnp.where(valid, result, jnp.where(success, jnp.nan, cost))

    t, state = jnp.broadcast_arrays(t, state)
    if not t.ndim:
        return at_point((t, state))
    # Batches bound the memory, and recomputing them does so for reverse derivatives.
    size = max(min(_NODES_AT_ONCE // payoff.coefficients.size, t.size), 1)
    batches = tuple(
        jnp.pad(array.ravel(), (0, -t.size % size), constant_values=1).reshape(-1, size)
        for array in (t, state)
    )
    results = jax.lax.map(jax.checkpoint(jax.vmap(at_point)), batches)  # pyright: ignore
    rest = results.shape[2:]
    return results.reshape(batches[0].size, *rest)[: t.size].reshape(t.shape + rest)
