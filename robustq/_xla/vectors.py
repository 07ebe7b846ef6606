"""Products and indexing, in forms that `fusion` takes in when the vectors are short."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Vector = Float[Array, " n"]

# The longest vector whose pairs of entries make an array that `fusion` takes in.
SHORT = 60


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


def placed(values: Float[Array, " k"], indices: Int[Array, " k"], size: int) -> Vector:
    """A vector with `values` at `indices`, which may be out of range, and zeros elsewhere."""
    if values.size > SHORT:
        return jnp.zeros(size, values.dtype).at[indices].add(values, mode="drop")
    here = indices[:, None] == jnp.arange(size, dtype=indices.dtype)[None]
    return jnp.sum(jnp.where(here, values[:, None], 0), axis=0)


def entry(table: Array, index: Int[Array, ""]) -> Array:
    """`table[index]`, with an index that is out of range clipped."""
    return jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)


def put(table: Array, value: Array, index: Int[Array, ""]) -> Array:
    """`table.at[index].set(value)`, which inside a loop is done in place."""
    return jax.lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def solve_small(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a linear system, without a library call when it is one equation."""
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)
