"""Newton's method kept inside a bracket, one step at a time, for the zero of a falling function.

The searches for a flat's level and for λ use this instead of a root finder that returns only the
root: they need all that their last trial found, and to run it again would compile it twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..solution import Scalar

# Some fifty roundings: too little to matter, yet enough to survive a few operations.
_NEGLIGIBLE_CHANGE = 1e-14
NEARLY_UNDERFLOWING = 1e-290
"""A stand-in for zero that may still be multiplied by a tolerance."""
# One step towards a lower limit shrinks the distance to it by e to e¹⁰.
_LOG_SHRINKAGE = (-10, -1)


class Bracket(NamedTuple):
    """An interval known to hold the zero, and the point in it to try next."""

    low: Scalar
    point: Scalar
    high: Scalar

    def narrowed(self, value: Scalar, step: Scalar) -> "Bracket":
        """Use the function's `value` at `point` and Newton's `step`, NaN if there is none."""
        low = jnp.where(value > 0, self.point, self.low)
        high = jnp.where(value > 0, self.high, self.point)
        target = jnp.where(value < 0, downward_target(low, self.point, step), self.point + step)
        # `high` may stand in for infinity, so the way up is by doubling.
        middle = low + jnp.minimum((high - low) / 2, 2 + 2 * jnp.abs(low))
        return Bracket(low, jnp.where((target > low) & (target < high), target, middle), high)

    def is_closed(self) -> Bool[Array, ""]:
        """Whether the ends are too close to tell apart."""
        return ~(self.high - self.low > 3 * least_change(self.high))


def downward_target(limit: Array, point: Array, step: Array) -> Array:
    """Where Newton's negative `step` from `point` leads, if it must stay above `limit`.

    A step that would pass the limit is taken in log(point - limit), which is exact for a power law.
    """
    distance = point - limit
    shortened = limit + distance * jnp.exp(jnp.clip(step / distance, *_LOG_SHRINKAGE))
    return jnp.where(point + step > limit, point + step, shortened)


def least_change(value: Array) -> Array:
    """A change in `value` that is negligible, but survives rounding."""
    return _NEGLIGIBLE_CHANGE * jnp.abs(value) + NEARLY_UNDERFLOWING
