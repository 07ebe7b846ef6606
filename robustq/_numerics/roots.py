"""Roots of monotone functions, many at once.

Newton's method is for a function with a slope at hand, the secant method for a smooth one without,
and bisection for one that may jump. optimistix's run about as fast, but take 2 to 3 times as long
to compile, and its Newton keeps no bracket.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Points = Float[Array, "*shape"]
Flags = Bool[Array, "*shape"]

# Enough halvings to take a bracket of width 100 down to the rounding of a root near 1e-12.
_BISECTIONS = 100
# The secant method gains digits from the first step; one that takes this many has met a jump.
_MAX_SECANT_STEPS = 40


def with_implicit_derivative(function: Callable[[Points], Points], root: Points) -> Points:
    """`root`, a zero of the elementwise `function`, differentiable in what that closes over."""
    root = jax.lax.stop_gradient(root)
    return jax.lax.custom_root(function, root, lambda _, root: root, divide_by_slope)


def divide_by_slope(linear: Callable[[Array], Array], residual: Array) -> Array:
    """Solve an elementwise linear equation; where it is flat, the answer is zero."""
    slope = linear(jnp.ones_like(residual))
    return residual * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


def bisect(rising: Callable[[Points], Points], low: Points, high: Points) -> Points:
    """The elementwise zero of `rising` in [low, high], with implicit derivatives."""

    def search(function: Callable[[Points], Points], start: Points) -> Points:
        def halve(_: int, bracket: tuple[Points, Points]) -> tuple[Points, Points]:
            left, right = bracket
            middle = 0.5 * (left + right)
            past = function(middle) >= 0
            return jnp.where(past, left, middle), jnp.where(past, middle, right)

        return jax.lax.fori_loop(0, _BISECTIONS, halve, (start, jax.lax.stop_gradient(high)))[1]

    return jax.lax.custom_root(rising, jax.lax.stop_gradient(low), search, divide_by_slope)


class _Newton(NamedTuple):
    point: Points
    low: Points
    high: Points
    done: Flags
    steps: Int[Array, ""]


def bracketed_newton(
    propose: Callable[[Points], tuple[Flags, Points, Flags]], start: Points, max_steps: int = 200
) -> Points:
    """Solve monotone equations elementwise, by Newton's method kept inside a bracket.

    `propose(x)` says whether the root is above x, suggests the next x, and says whether that
    suggestion is final. One that leaves the bracket seen so far is replaced by its middle.
    """

    def step(state: _Newton) -> _Newton:
        x = state.point
        above, suggestion, final = propose(x)
        low, high = jnp.where(above, x, state.low), jnp.where(above, state.high, x)
        middle = 0.5 * (low + high)
        usable = final | ((suggestion > low) & (suggestion < high))
        stuck = ~usable & ~((middle > low) & (middle < high))
        following = jnp.where(state.done | stuck, x, jnp.where(usable, suggestion, middle))
        return _Newton(following, low, high, state.done | final | stuck, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return ~state.done.all() & (state.steps < max_steps)

    far = jnp.full_like(start, jnp.inf)
    first = _Newton(start, -far, far, jnp.zeros_like(start, bool), jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, first).point


class Crossing(NamedTuple):
    """Zeros in brackets, whether each bracket held one, and the function's flag there."""

    root: Points
    found: Flags
    flag: Flags


class _Secant(NamedTuple):
    crossing: Crossing  # Its `root` is the point to try next.
    far: Points  # The end of the bracket on the other side of the root from `near`.
    far_value: Points
    near: Points  # The point that was tried last.
    near_value: Points
    running: Flags
    steps: Int[Array, ""]


def bracketed_secant(
    function: Callable[[Points], tuple[Points, Flags]], left: Points, right: Points, wanted: Flags
) -> Crossing:
    """The zero of `function` between `left` and `right`, by the method of Anderson and Björck.

    `function` gives a value and a flag of its own. Only the brackets that are `wanted` count.
    """
    # The method's order is 1.7, so after a step this short the next is below rounding.
    close = float(jnp.finfo(left.dtype).eps) ** 0.6

    def step(state: _Secant) -> _Secant:
        # Steps 0 and 1 evaluate the two ends, so that `function` is compiled only once.
        point, found, flag = state.crossing
        value, flagged = function(point)
        crossed = (state.steps == 1) | ((value > 0) != (state.near_value > 0))
        # An end that is kept twice has its value scaled down, so that the bracket closes.
        scale = 1 - value / state.near_value
        kept_value = state.far_value * jnp.where(scale > 0, scale, 0.5)
        far = jnp.where(crossed, state.near, state.far)
        far_value = jnp.where(crossed, state.near_value, kept_value)
        found &= (state.steps != 1) | ((value * far_value <= 0) & (value != far_value))
        secant = point - value * (point - far) / (value - far_value)
        following = jnp.where(state.running & found, secant, point)
        following = jnp.where(state.steps == 0, right, following)
        running = state.running & found & ((state.steps < 2) | (jnp.abs(following - point) > close))
        crossing = Crossing(following, found, jnp.where(state.running, flagged, flag))
        return _Secant(crossing, far, far_value, point, value, running, state.steps + 1)

    def unfinished(state: _Secant) -> Array:
        return state.running.any() & (state.steps < _MAX_SECANT_STEPS)

    one = jnp.ones_like(left)
    first = _Secant(Crossing(left, wanted, ~wanted), left, one, left, one, wanted, jnp.int32(0))
    crossing = jax.lax.while_loop(unfinished, step, first).crossing
    return crossing._replace(found=crossing.found & jnp.isfinite(crossing.root))
