"""Sorting, searching and products, in forms that `fusion` takes in when the vectors are short."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " n"]

_SHORT = 60


def dot(rows: Float[Array, "*rows n"], vector: Vector) -> Float[Array, "*rows"]:
    """`rows @ vector`."""
    return jnp.sum(rows * jnp.broadcast_to(vector, rows.shape), axis=-1)


def combine(factors: Float[Array, " k"], rows: Float[Array, "k n"]) -> Vector:
    """`factors @ rows`, for a few rows or none."""
    zeros = jnp.zeros(rows.shape[1:], rows.dtype)
    return sum((factor * row for factor, row in zip(factors, rows, strict=True)), zeros)


def stored(values: Array) -> Array:
    """`values`, computed once and kept.

    XLA repeats cheap arithmetic inside each loop that reads its result, and where that reshapes or
    branches the whole loop loses its vector instructions. It does not repeat a division.
    """
    return values / jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))


def take(values: Array, index: Int[Array, "*shape"]) -> Array:
    """`values[index]` for an index known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def ordering(values: Vector) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The stable `argsort`, and its inverse: each value's place in the order."""
    values, index = jax.lax.stop_gradient(values), jnp.arange(values.size, dtype=jnp.int32)
    if values.size > _SHORT:
        order = jnp.argsort(values).astype(jnp.int32)
        return order, jnp.zeros_like(index).at[order].set(index)
    other, own = values[:, None], values[None]
    before = (other < own) | ((other == own) & (index[:, None] < index[None]))
    places = jnp.sum(before, axis=0, dtype=jnp.int32)
    chosen = jnp.where(places[:, None] == index[None], index[:, None], 0)
    return jnp.minimum(jnp.sum(chosen, axis=0, dtype=jnp.int32), values.size - 1), places


def largest(values: Vector, count: int) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """The indices of the positive values, or of the largest of them, and which places are used."""
    least = jax.lax.while_loop(
        lambda least: jnp.sum(values > least) > count,
        lambda least: jnp.maximum(1.5 * least, 1e-16 * values.max()),
        jnp.zeros_like(values, shape=()),
    )
    seen = jnp.cumsum(values > least, dtype=jnp.int32)
    indices = count_below(jnp.arange(1, count + 1, dtype=jnp.int32), seen)
    return jnp.minimum(indices, values.size - 1), indices < values.size


def placed(values: Float[Array, " k"], indices: Int[Array, " k"], size: int) -> Vector:
    """A vector with `values` at `indices`, which may be out of range, and zeros elsewhere."""
    if values.size > _SHORT:
        return jnp.zeros(size, values.dtype).at[indices].add(values, mode="drop")
    here = indices[:, None] == jnp.arange(size, dtype=indices.dtype)[None]
    return jnp.sum(jnp.where(here, values[:, None], 0), axis=0)


def entry(table: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)


def put(table: Array, value: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def interpolate(points: Vector, knots: Array, values: Array) -> Vector:
    """Linear interpolation at rising `points`, level beyond the ends, for knots that may repeat."""
    right = jnp.clip(count_below(points, knots), 1, knots.size - 1)
    start, stop, low, high = (take(a, i) for a in (knots, values) for i in (right - 1, right))
    share = jnp.clip((points - start) / jnp.where(stop > start, stop - start, 1), 0, 1)
    return low + share * (high - low)


def count_below(points: Vector, knots: Array) -> Int[Array, " n"]:
    """`searchsorted(knots, points)` for rising `points`."""

    def merge(points: Vector, knots: Array) -> Array:
        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            point = entry(points, index)
            count = jax.lax.while_loop(
                lambda k: (k < knots.size) & (entry(knots, k) < point), lambda k: k + 1, state[1]
            )
            return put(state[0], count, index), count

        start = (jnp.zeros_like(points, jnp.int32), jnp.zeros_like(points, jnp.int32, shape=()))
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(points.size), step, start)[0]

    def bisect(points: Vector, knots: Array) -> Array:
        return jnp.searchsorted(knots, points).astype(jnp.int32)

    return jax.lax.platform_dependent(points, knots, cpu=merge, default=bisect)


def solve_small(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a linear system, without a library call when it is one equation."""
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)
