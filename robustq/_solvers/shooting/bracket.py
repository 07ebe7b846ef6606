"""Newton's method kept inside a bracket, for the zero of a falling function."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Bracket(NamedTuple):
    """An interval known to hold the zero, and the point in it to try next. Elementwise."""

    low: Array
    point: Array
    high: Array

    def narrowed(self, value: Array, step: Array) -> "Bracket":
        """Use the function's `value` at `point` and Newton's `step`, NaN if there is none."""
        low = jnp.where(value > 0, self.point, self.low)
        high = jnp.where(value > 0, self.high, self.point)
        width, target = high - low, self.point + step
        # The same step in log(point - low) cannot overshoot, and is exact for a power law.
        geometric = low + width * jnp.exp(jnp.clip(step / width, -10, -1))
        # `high` may stand in for infinity, so the way up is by doubling.
        middle = low + jnp.minimum(width / 2, 2 + 2 * jnp.abs(low))
        fallback = jnp.where((target <= low) & (value < 0) & (geometric > low), geometric, middle)
        return Bracket(low, jnp.where((target > low) & (target < high), target, fallback), high)

    def is_closed(self) -> Array:
        """Whether the ends are too close to tell apart."""
        return ~(self.high - self.low > 3 * grain(self.high))


def grain(value: Array) -> Array:
    """A change in `value` that is negligible, but survives rounding."""
    return 1e-14 * jnp.abs(value) + 1e-290
