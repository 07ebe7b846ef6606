"""The trading strategy that delivers an optimal payoff."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from .._model.display import MOST_SHOWN, call, shown
from .._model.markets.multi_asset import HORIZON_ROUNDING
from .._numerics.arrays import as_array
from .._solvers.failure import isolated
from .._solvers.solution import Solution, as_solved
from .._solvers.status import Status
from .._xla.compiled import compiled
from .._xla.tracing import is_concrete
from .concrete import in_batches, library_of
from .interpolation import Outline, interpolate
from .payoff import Payoff
from .score import MarketAtTime, Scalar, ScoreProcess

# A position is one vector: the wealth, the money in the bond, and then the money in each stock.
Amounts = Float[Array, " stocks+2"]
_WEALTH, _BOND, _STOCKS = 0, 1, slice(2, None)

# Enough states that a call's own cost is small beside theirs, and few enough to waste little.
_STATES_AT_ONCE = 16
# NumPy takes a tenth of a second for this many states times coefficients. Compiled code is five
# times as fast, after a wait of a second or two.
_MOST_WORK_FOR_NUMPY = 500_000


class Strategy(eqx.Module):
    """The self-financing portfolio that ends at a solution's payoff; made by `replicate`.

    A state is a time `t`, in years from 0 to the horizon, and the pricing kernel's value `rho`
    then, which starts at 1 and is low in good markets. Arguments broadcast against each other, and
    results are in money. After a failed solve every result is NaN.

    Attributes:
        solution: The solution that is replicated.

    Example:
        >>> strategy = rq.replicate(rq.solve(problem))
        >>> print(f"stock {strategy.holdings(0, 1)[0]:.2f}, bond {strategy.bond(0, 1):.2f}")
        stock 50.27, bond -42.61
    """

    solution: Solution
    _process: ScoreProcess = eqx.field(repr=False)
    _payoff: Payoff = eqx.field(repr=False)

    def __repr__(self) -> str:
        inputs = _Inputs(self._process, self._payoff, self.solution.status, self.solution.cost)
        today = _positions_today(inputs)
        if today is None:
            return call("Strategy", {"solution": repr(self.solution)})
        parts = {"wealth_today": _WEALTH, "stocks": _STOCKS, "bond": _BOND}
        return call("Strategy", {name: shown(today[..., part]) for name, part in parts.items()})

    def wealth(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The portfolio's value at time `t`, E[ρ(T) X | ρ(t) = rho] / rho.

        Example:
            >>> print(np.round(rq.replicate(rq.solve(problem)).wealth([0, 0.5], [1, 0.9]), 2))
            [ 7.66 10.72]
        """
        return self._evaluate(_position_at_kernel, _WEALTH, t, self._checked_kernel(rho))

    def holdings(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape stocks"]:
        """The money in each stock at time `t`, along a last axis; negative for a short sale.

        Example:
            >>> print(np.round(rq.replicate(rq.solve(problem)).holdings(0, 1), 2))
            [50.27]
        """
        return self._evaluate(_position_at_kernel, _STOCKS, t, self._checked_kernel(rho))

    def bond(self, t: ArrayLike, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The money in the bond at time `t`, which is the rest of `wealth`; negative for a loan.

        Example:
            >>> print(f"{rq.replicate(rq.solve(problem)).bond(0, 1):.2f}")
            -42.61
        """
        return self._evaluate(_position_at_kernel, _BOND, t, self._checked_kernel(rho))

    def holdings_from_wealth(
        self, t: ArrayLike, wealth: ArrayLike
    ) -> Float[Array, "*shape stocks"]:
        """The money in each stock at time `t`, when the portfolio is worth `wealth`.

        Choose it to trade by what the portfolio is worth, with no need to track `rho`. It is zero
        where `wealth` buys no more than the lowest payoff, or no less than the highest.

        Example:
            >>> print(np.round(rq.replicate(rq.solve(problem)).holdings_from_wealth(0.5, 9.0), 2))
            [68.85]
        """
        return self._evaluate(_position_at_wealth, _STOCKS, t, self._numbers("wealth", wealth))

    def _evaluate(
        self, position: Callable[..., Amounts], part: int | slice, t: ArrayLike, state: Array
    ) -> Array:
        t = self._checked_time(t)
        try:
            shape = np.broadcast_shapes(t.shape, state.shape)
        except ValueError:
            name = "rho" if position is _position_at_kernel else "wealth"
            raise ValueError(
                f"t and {name} must broadcast together, got shapes {t.shape} and {state.shape}"
            ) from None
        inputs = _Inputs(self._process, self._payoff, self.solution.status, self.solution.cost)
        if is_concrete((inputs, t, state)):
            flat = (np.broadcast_to(array, shape).ravel() for array in (t, state))
            found = _concrete_positions(position, inputs, *flat)
        else:
            flat = (jnp.broadcast_to(array, shape).ravel() for array in (t, state))
            found = _positions(position, inputs, *flat)
        found = library_of(found).moveaxis(found, 0, -2)[..., part]
        stocks = found.shape[inputs.status.ndim + 1 :]
        found = found.reshape(inputs.status.shape + shape + stocks)
        return jax.device_put(found) if isinstance(found, np.ndarray) else found

    def _checked_time(self, t: ArrayLike) -> Array:
        t = self._numbers("t", t)
        if not isinstance(self._process.times, Tracer):
            horizon = np.asarray(self._process.times)[..., -1].max()
            latest = horizon * (1 + HORIZON_ROUNDING)
            _require("t", t, 0, latest, f"from 0 to the horizon {horizon:g}")
        return t

    def _checked_kernel(self, rho: ArrayLike) -> Array:
        rho = self._numbers("rho", rho)
        _require("rho", rho, np.finfo(rho.dtype).tiny, np.inf, "above 0")
        return rho

    def _numbers(self, name: str, value: ArrayLike) -> Array:
        array, dtype = as_array(value), self.solution.cost.dtype
        if not isinstance(array, jax.Array):
            raise ValueError(f"{name} must be a number or an array of numbers, got {value!r:.80}")
        return array if array.dtype == dtype else array.astype(dtype)


def replicate(solution: Solution) -> Strategy:
    """The trading strategy that turns the budget into the optimal payoff.

    Args:
        solution: What `solve` returns, for `BlackScholes` with a `sigma` or for `MultiAsset`.

    Returns:
        A `Strategy`, which gives the wealth and the holdings at any time and in any state.

    Example:
        >>> strategy = rq.replicate(rq.solve(problem))
        >>> print(np.round(strategy.holdings(t=0, rho=1), 2))  # today's money in the stock
        [50.27]
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"replicate needs the Solution that solve returns, got {solution!r:.80}")
    shared = as_solved(solution)
    if solution.status.ndim or not is_concrete(solution):
        return Strategy(solution, *_process_and_payoff(shared))
    process, outline = _process_and_outline(shared)
    with np.errstate(all="ignore"):  # As in JAX, a branch that `where` discards may overflow.
        payoff = interpolate(shared, jax.tree.map(np.asarray, outline))
    return Strategy(solution, process, jax.device_put(payoff))


@compiled(quick=True)
def _process_and_outline(solution: Solution) -> tuple[ScoreProcess, Outline]:
    market = isolated(solution.problem.market, solution.success)
    return ScoreProcess.of(market), Outline.of(solution)


@compiled
def _process_and_payoff(solution: Solution) -> tuple[ScoreProcess, Payoff]:
    if solution.status.ndim:
        return eqx.filter_vmap(_process_and_payoff)(solution)
    process, outline = _process_and_outline(solution)
    return process, interpolate(solution, outline)


def _require(name: str, array: Array, low: float, high: float, allowed: str) -> None:
    if not isinstance(array, Tracer):
        values = np.asarray(array)
        if (outside := values[(values < low) | (values > high)]).size:
            raise ValueError(f"{name} must be {allowed}, got {outside[0]:g}")


class _Inputs(NamedTuple):
    """A strategy without its problem, so that all kinds of problems share the compiled code."""

    process: ScoreProcess
    payoff: Payoff
    status: Int[Array, "*batch"]
    cost: Float[Array, "*batch"]


def _positions_today(inputs: _Inputs) -> Float[np.ndarray, "*batch stocks+2"] | None:
    """For a repr, so in NumPy. None if traced, if every solve failed, or for a large batch."""
    leaves = jax.tree.leaves(inputs)
    if not leaves or any(isinstance(leaf, Tracer) or not eqx.is_array(leaf) for leaf in leaves):
        return None
    inputs = jax.tree.map(np.asarray, inputs)
    if inputs.status.size > MOST_SHOWN or not np.isfinite(inputs.cost).any():
        return None
    t, rho = np.array([0, 1], inputs.cost.dtype)
    batch = inputs.status.shape
    members = (jax.tree.map(operator.itemgetter(index), inputs) for index in np.ndindex(batch))
    with np.errstate(all="ignore"):
        found = [_checked_position(_position_at_kernel, member, t, rho) for member in members]
    return np.reshape(found, (*batch, -1))


def _concrete_positions(
    position: Callable[..., Amounts], inputs: _Inputs, times: np.ndarray, states: np.ndarray
) -> Float[np.ndarray, "n *batch stocks+2"]:
    """`_positions` with the least wait: in NumPy, or else by code that serves every shape."""
    work = times.size * inputs.payoff.coefficients.size
    # The search for a given wealth is JAX's alone.
    if position is _position_at_wealth or inputs.status.ndim or not 0 < work < _MOST_WORK_FOR_NUMPY:
        positions = functools.partial(_positions, position, inputs)
        return in_batches(positions, _STATES_AT_ONCE, times, states)
    in_state = functools.partial(_checked_position, position, jax.tree.map(np.asarray, inputs))
    with np.errstate(all="ignore"):
        return np.array(list(map(in_state, times, states)))


@compiled
def _positions(
    position: Callable[..., Amounts],
    inputs: _Inputs,
    times: Float[Array, " n"],
    states: Float[Array, " n"],
) -> Float[Array, "n *batch stocks+2"]:
    if inputs.status.ndim:
        return jax.vmap(lambda each: _positions(position, each, times, states), out_axes=1)(inputs)
    # One state at a time bounds the memory, and recomputing each does so for reverse derivatives.
    in_state = jax.checkpoint(lambda point: _checked_position(position, inputs, *point))  # pyright: ignore
    return jax.lax.map(in_state, (times, states))


def _checked_position(
    position: Callable[..., Amounts], inputs: _Inputs, t: Scalar, state: Scalar
) -> Amounts:
    """`position` in one state; NaN if that is impossible, and after a failed solve."""
    xp = library_of(t)
    process, payoff, status, cost = inputs
    success, horizon = status == Status.SUCCESS.value, process.times[-1]
    valid = success & (t >= 0) & (t <= horizon * (1 + HORIZON_ROUNDING)) & xp.isfinite(state)
    now = process.at(xp.where(valid & (t <= horizon), t, horizon))
    found = position(process, payoff, now, xp.where(valid, state, 1))
    # A failed solution's cost is the NaN whose derivatives are NaN too.
    return xp.where(valid, found, xp.where(success, np.nan, cost))


def _position_at_kernel(
    process: ScoreProcess, payoff: Payoff, now: MarketAtTime, rho: Scalar
) -> Amounts:
    xp = library_of(rho)
    mean, deviation = process.risk_neutral_mean(now, xp.where(rho > 0, rho, 1)), _deviation(now)
    level, slope = payoff.average(mean, deviation)
    known = (rho > 0) & payoff.covers(mean, deviation, level)
    return xp.where(known, _position(now, now.discount * level, slope), np.nan)


def _position_at_wealth(
    _: ScoreProcess, payoff: Payoff, now: MarketAtTime, wealth: Scalar
) -> Amounts:
    return _position(now, wealth, payoff.slope_at_level(wealth / now.discount, _deviation(now)))


def _position(now: MarketAtTime, wealth: Scalar, slope: Scalar) -> Amounts:
    """Wealth moves by discount · `slope` per unit of the score, and the stocks must do likewise."""
    xp = library_of(slope)
    stocks = now.discount * slope * now.exposure
    return xp.concatenate([xp.stack([wealth, wealth - stocks.sum()]), stocks])


def _deviation(now: MarketAtTime) -> Scalar:
    """Of the score to come. At maturity it is a width that rounding can still resolve."""
    xp = library_of(now.discount)
    least_variance = float(np.finfo(now.discount.dtype).eps) ** 0.9
    return xp.sqrt(xp.maximum(now.remaining_variance, least_variance))
