"""Inversion of a monotone function that has no closed-form inverse."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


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
