"""Maximising a concave function of a few variables that need not be smooth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Point = Float[Array, " count"]
Scalar = Float[Array, ""]


class Maximum(NamedTuple):
    """The best point seen, and the function's value there."""

    point: Point
    value: Scalar


class _Ellipsoid(NamedTuple):
    """The set centre + axes @ (unit ball), which holds the maximum."""

    centre: Point
    axes: Float[Array, "count count"]
    best: Maximum


def maximise(
    function: Callable[[Point], tuple[Scalar, Point]], count: int, reach: Scalar, precision: float
) -> Maximum:
    """The maximum over [0, reach]^count, to `precision` of that size, by the ellipsoid method.

    `function` gives the value and a supergradient. For one variable this is bisection.
    """
    dtype = reach.dtype
    # How the least ellipsoid around half of another is scaled, along the cut's normal and across.
    along = count / (count + 1)
    across = count / (count**2 - 1) ** 0.5 if count > 1 else along

    def halve(number: Array, state: _Ellipsoid) -> _Ellipsoid:
        centre, axes, best = state
        # Round 0 tries the corner, which no centre reaches; so `function` is compiled only once.
        point = jnp.where(number == 0, 0, jnp.maximum(centre, 0))
        value, slope = function(point)
        better = (value > best.value) | (number == 0)
        best = Maximum(jnp.where(better, point, best.point), jnp.where(better, value, best.value))
        slope = jnp.where(centre.min() < 0, (centre < 0).astype(dtype), slope)
        normal = slope @ axes
        length = jnp.linalg.norm(normal)
        normal = jnp.where((length > 0) & (number > 0), normal / length, 0)
        step = axes @ normal
        axes = across * axes + (along - across) * jnp.outer(step, normal)
        return _Ellipsoid(centre + step / (count + 1), axes, best)

    # Bisection gains a factor e in 1 / log 2 rounds, and the general method in 2 · count².
    rounds = 1 + round(-math.log(precision) * (1.5 if count == 1 else 2 * count**2))
    zeros = jnp.zeros(count, dtype)
    # Round 0 scales the axes without cutting, so they start that much longer.
    axes = reach * count**0.5 / (2 * across) * jnp.eye(count, dtype=dtype)
    first = _Ellipsoid(zeros + reach / 2, axes, Maximum(zeros, jnp.zeros_like(reach)))
    return jax.lax.fori_loop(0, rounds, halve, first).best
