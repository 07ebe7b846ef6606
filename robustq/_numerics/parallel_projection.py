"""The monotone projection in a few rounds of whole-vector operations, the shape a GPU likes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " n"]


def split_and_merge(
    y: Vector, weights: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Int[Array, " n"]]:
    """The projection, and for each node the last node of its block. Bounds must not decrease.

    Every block is split at once where that gains most, until none can be. In exact arithmetic
    that is the answer. Rounding can put a very light node on the wrong side of a split, so
    neighbours that are out of order are then merged, which is exact from any unsplittable blocks.
    """
    index = jnp.arange(y.size, dtype=jnp.int32)

    def ends(starts: Bool[Array, " n"]) -> tuple[Array, Array]:
        first = jax.lax.cummax(jnp.where(starts, index, 0))
        last = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), index, y.size), reverse=True)
        return first, last

    def level(mean: Vector, first: Array, last: Array) -> Vector:
        return jnp.minimum(jnp.maximum(mean, lower[last]), upper[first])

    def split(starts: Bool[Array, " n"]) -> Bool[Array, " n"]:
        first, last = ends(starts)
        left, left_weight = (jnp.roll(a, 1) for a in _running_mean(y, weights, starts))
        backwards = _running_mean(y[::-1], weights[::-1], (last == index)[::-1])
        right, right_weight = (a[::-1] for a in backwards)
        rise = level(right, index, last) - level(left, first, index - 1)
        can = ~starts & ((rise > 0) | ((rise == 0) & (right > left)))
        # The cumulative residual; without bounds its extreme is a split of the final answer.
        gain = jnp.where(can, (right - left) / (1 / left_weight + 1 / right_weight), -jnp.inf)
        return starts | (can & (gain == gain.at[last].max(gain)[last]))

    def levels(starts: Bool[Array, " n"]) -> tuple[Vector, Vector, Array]:
        first, last = ends(starts)
        mean = _running_mean(y, weights, starts)[0][last]
        return level(mean, first, last), mean, last

    def merge(starts: Bool[Array, " n"]) -> Bool[Array, " n"]:
        fit, mean, _ = levels(starts)
        before = jnp.roll(fit, 1)
        falls = (before > fit) | ((before == fit) & (jnp.roll(mean, 1) > mean))
        return starts & ((index == 0) | ~falls)

    starts = index == 0
    for change in (split, merge):
        starts, _ = jax.lax.while_loop(  # Each round adds, or each removes, a start: at most n.
            lambda state: state[1],
            lambda state, change=change: (new := change(state[0]), jnp.any(new != state[0])),
            (starts, jnp.any(starts)),
        )
    fit, _, last = levels(starts)
    return fit, last


@jax.jit  # Traced once, however often it is called.
def _running_mean(y: Vector, weights: Vector, starts: Bool[Array, " n"]) -> tuple[Vector, Vector]:
    """The weighted mean and the weight of each block, from its start up to each node."""

    def join(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        total = left[1] + right[1]
        mean = left[1] / total * left[0] + right[1] / total * right[0]
        mean = jnp.where(right[2] | (left[0] == right[0]), right[0], mean)
        return mean, jnp.where(right[2], right[1], total), left[2] | right[2]

    mean, weight, _ = jax.lax.associative_scan(join, (y, weights, starts))
    return mean, weight
