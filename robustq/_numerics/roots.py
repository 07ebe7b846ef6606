"""Inversion of a monotone function that has no closed-form inverse."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def bisect(
    rising: Callable[[Array], Array], low: Float[Array, "*shape"], high: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The elementwise zero of `rising` in [low, high], with implicit derivatives."""

    def search(function: Callable[[Array], Array], start: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = bracket
            middle = 0.5 * (left + right)
            past = function(middle) >= 0
            return jnp.where(past, left, middle), jnp.where(past, middle, right)

        return jax.lax.fori_loop(0, 100, halve, (start, jax.lax.stop_gradient(high)))[1]

    return jax.lax.custom_root(rising, jax.lax.stop_gradient(low), search, divide_by_slope)


def divide_by_slope(linear: Callable[[Array], Array], residual: Array) -> Array:
    """Solve an elementwise linear equation; where it is flat, the answer is zero."""
    slope = linear(jnp.ones_like(residual))
    return residual * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


Points = Float[Array, "*shape"]


def bracketed_newton(
    propose: Callable[[Points], tuple[Bool[Array, "*shape"], Points, Bool[Array, "*shape"]]],
    start: Points,
    max_steps: int = 200,
) -> Points:
    """Solve monotone equations elementwise.

    `propose(x)` says whether the root is above x, suggests the next x, and says whether that
    suggestion is final. One that leaves the bracket seen so far is replaced by its middle.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, done, count = state
        above, suggestion, final = propose(x)
        low, high = jnp.where(above, x, low), jnp.where(above, high, x)
        middle = 0.5 * (low + high)
        usable = final | ((suggestion > low) & (suggestion < high))
        stuck = ~usable & ~((middle > low) & (middle < high))
        following = jnp.where(done | stuck, x, jnp.where(usable, suggestion, middle))
        return following, low, high, done | final | stuck, count + 1

    far = jnp.full_like(start, jnp.inf)
    state = (start, -far, far, jnp.zeros_like(start, bool), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < max_steps), step, state)[0]
