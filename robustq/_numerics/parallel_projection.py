"""The monotone projection in a few rounds of whole-vector operations, the shape a GPU likes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " n"]
Starts = Bool[Array, " n"]
"""Whether each node is the first of its block."""


def split_and_merge(
    y: Vector, weights: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Int[Array, " n"]]:
    """The projection, and for each node the last node of its block. Bounds must not decrease.

    Every block is split at once where that gains most, until none can be. In exact arithmetic
    that is the answer. Rounding can put a very light node on the wrong side of a split, so
    neighbours that are out of order are then merged, which is exact from any unsplittable blocks.
    """
    index = jnp.arange(y.size, dtype=jnp.int32)

    def ends(starts: Starts) -> tuple[Array, Array]:
        first = jax.lax.cummax(jnp.where(starts, index, 0))
        last = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), index, y.size), reverse=True)
        return first, last

    def level(mean: Vector, first: Array, last: Array) -> Vector:
        return jnp.minimum(jnp.maximum(mean, lower[last]), upper[first])

    def split(starts: Starts) -> Starts:
        first, last = ends(starts)
        left, left_weight = (jnp.roll(a, 1) for a in _running_mean(y, weights, starts))
        backwards = _running_mean(y[::-1], weights[::-1], (last == index)[::-1])
        right, right_weight = (a[::-1] for a in backwards)
        rise = level(right, index, last) - level(left, first, index - 1)
        can = ~starts & ((rise > 0) | ((rise == 0) & (right > left)))
        # The cumulative residual; without bounds its extreme is a split of the final answer.
        gain = jnp.where(can, (right - left) / (1 / left_weight + 1 / right_weight), -jnp.inf)
        return starts | (can & (gain == gain.at[last].max(gain)[last]))

    def levels(starts: Starts) -> tuple[Vector, Vector, Array]:
        first, last = ends(starts)
        mean = _running_mean(y, weights, starts)[0][last]
        return level(mean, first, last), mean, last

    def merge(starts: Starts) -> Starts:
        fit, mean, _ = levels(starts)
        before = jnp.roll(fit, 1)
        falls = (before > fit) | ((before == fit) & (jnp.roll(mean, 1) > mean))
        return starts & ((index == 0) | ~falls)

    starts = _until_unchanged(merge, _until_unchanged(split, index == 0))
    fit, _, last = levels(starts)
    return fit, last


def _until_unchanged(change: Callable[[Starts], Starts], starts: Starts) -> Starts:
    """Each round adds a start, or each removes one, so there are at most n rounds."""

    def another_round(state: tuple[Starts, Array]) -> tuple[Starts, Array]:
        old, _ = state
        new = change(old)
        return new, jnp.any(new != old)

    def changed(state: tuple[Starts, Array]) -> Array:
        _, flag = state
        return flag

    return jax.lax.while_loop(changed, another_round, (starts, jnp.any(starts)))[0]


class _Run(NamedTuple):
    """Consecutive nodes, from the last block's start among them if `has_start`."""

    mean: Vector
    weight: Vector
    has_start: Starts


@jax.jit  # Traced once, however often it is called.
def _running_mean(y: Vector, weights: Vector, starts: Starts) -> tuple[Vector, Vector]:
    """The weighted mean and the weight of each block, from its start up to each node."""

    def join(left: _Run, right: _Run) -> _Run:
        total = left.weight + right.weight
        mean = left.weight / total * left.mean + right.weight / total * right.mean
        mean = jnp.where(right.has_start | (left.mean == right.mean), right.mean, mean)
        weight = jnp.where(right.has_start, right.weight, total)
        return _Run(mean, weight, left.has_start | right.has_start)

    mean, weight, _ = jax.lax.associative_scan(join, _Run(y, weights, starts))
    return mean, weight
