"""Maximising a concave function of a few variables that need not be smooth."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Point = Float[Array, " count"]


def maximise(
    function: Callable[[Point], tuple[Float[Array, ""], Point]],
    count: int,
    reach: Float[Array, ""],
    precision: float,
) -> Point:
    """The best point in [0, reach]^count, to `precision` of that size, by the ellipsoid method.

    `function` gives the value and a supergradient. For one variable this is bisection.
    """
    dtype = reach.dtype
    along = count / (count + 1)
    across = count / (count**2 - 1) ** 0.5 if count > 1 else along

    def shrink(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, axes, best, best_value = state
        value, slope = function(jnp.maximum(centre, 0))
        best = jnp.where(value > best_value, jnp.maximum(centre, 0), best)
        slope = jnp.where(centre.min() < 0, (centre < 0).astype(dtype), slope)
        direction = slope @ axes
        length = jnp.linalg.norm(direction)
        direction = jnp.where(length > 0, direction / length, 0)
        step = axes @ direction
        axes = across * axes + (along - across) * jnp.outer(step, direction)
        return centre + step / (count + 1), axes, best, jnp.fmax(value, best_value)

    rounds = round(-math.log(precision) * (1.5 if count == 1 else 2 * count**2))
    zeros = jnp.zeros(count, dtype)
    axes = reach * count**0.5 / 2 * jnp.eye(count, dtype=dtype)
    start = (zeros + reach / 2, axes, zeros, function(zeros)[0])
    return jax.lax.fori_loop(0, rounds, shrink, start)[2]
