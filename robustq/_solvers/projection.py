"""Exact weighted projection onto nondecreasing vectors between bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from .._model.part import as_array
from .parallel_projection import split_and_merge

Vector = Float[Array, " n"]
Labels = Int[Array, " n"]


def project_monotone(
    y: ArrayLike, weights: ArrayLike | None = None, lower: ArrayLike = 0, upper: ArrayLike = np.inf
) -> Vector:
    """The nondecreasing q in [lower, upper] that minimises Σ weights · (q - y)².

    Weights are positive; each bound is a number or a vector. The result is differentiable in
    every argument. Bad input raises `ValueError`, or gives NaN where it is traced.
    """
    y = as_array(y)
    if not isinstance(y, jax.Array) or y.ndim != 1:
        raise ValueError(f"y must be a vector of numbers (use vmap for a batch), got {y!r:.80}")
    given = {"weights": 1 if weights is None else weights, "lower": lower, "upper": upper}
    arrays = []
    for name, value in given.items():
        array = as_array(value)
        if not isinstance(array, jax.Array) or array.shape not in ((), y.shape):
            raise ValueError(f"{name} must be one number or {y.size} of them, got {value!r:.80}")
        arrays.append(array)
    if y.size == 0:
        return y
    fit, faults = _project(y, *arrays)
    if not isinstance(faults, Tracer) and np.any(faults):
        raise ValueError(_FAULTS[int(np.argmax(faults))])
    return fit


_FAULTS = (
    "y must be finite",
    "weights must be finite and above 0",
    "no nondecreasing vector lies between lower and upper",
)


@jax.jit
def _project(y: Vector, weights: Array, lower: Array, upper: Array) -> tuple[Vector, Array]:
    weights, lower, upper = (
        jnp.broadcast_to(array.astype(y.dtype), y.shape) for array in (weights, lower, upper)
    )
    lower, upper = _running_max(lower), -_running_max(-upper[::-1])[::-1]
    checks = (jnp.isfinite(y), jnp.isfinite(weights) & (weights > 0), lower <= upper)
    faults = ~jnp.stack([check.all() for check in checks])
    _, last = pool(*jax.lax.stop_gradient((y, weights, lower, upper)))
    # The means are taken again from the blocks, where autodiff can see them.
    share = weights / block_sum(weights, last)
    mean = block_sum(share * y, last)
    floor, cap = lower[last], upper[jnp.searchsorted(last, last)]
    fit = jnp.where(mean < floor, floor, jnp.where(mean > cap, cap, mean))
    fit += jax.lax.stop_gradient(jax.lax.cummax(fit) - fit)  # Near-ties may cross by rounding.
    return jnp.where(faults.any(), jnp.nan, fit), faults


def _running_max(values: Vector) -> Vector:
    """`cummax`, with each tie's derivative going to the entry itself."""
    record = values >= jax.lax.cummax(jax.lax.stop_gradient(values))
    held = values[jax.lax.cummax(jnp.where(record, jnp.arange(values.size), 0))]
    return jnp.where(jnp.isnan(values), values, held)


def block_sum(values: Float[Array, "n *rest"], last: Labels) -> Float[Array, "n *rest"]:
    """For each node, the sum of `values` over its block."""
    sums = jnp.zeros_like(values).at[last].add(values, mode="promise_in_bounds")
    return sums.at[last].get(mode="promise_in_bounds")


def block_max(values: Vector, last: Labels) -> Vector:
    """For each node, the largest of `values` over its block."""
    return (
        values.at[last].max(values, mode="promise_in_bounds").at[last].get(mode="promise_in_bounds")
    )


def pool(y: Vector, weights: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Labels]:
    """The projection, and for each node the last node of its block. Bounds must not decrease."""
    return jax.lax.platform_dependent(
        y, weights, lower, upper, cpu=pool_adjacent_violators, default=split_and_merge
    )


def pool_adjacent_violators(
    y: Vector, weights: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Labels]:
    """`pool` in one sequential sweep, the fastest way on a CPU."""
    # Row i of `ending` is the block that ended at node i when the sweep passed it. The inner loop
    # only reads that table and each node writes it once; otherwise XLA copies it at every step.

    def row(table: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)

    def add_node(index: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        ending, firsts = tables
        floor = row(lower, index)

        def level(mean: Array, first: Array) -> Array:
            return jnp.minimum(jnp.maximum(mean, floor), row(upper, first))

        def violated(block: tuple[Array, Array, Array]) -> Array:
            mean, _, first = block
            before = row(ending, first - 1)
            here = level(mean, first)
            # Blocks held at one bound still pool by their means, so they leave it together.
            return (first > 0) & ((before[2] > here) | ((before[2] == here) & (before[0] > mean)))

        def merge(block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mean, weight, first = block
            before = row(ending, first - 1)
            total = weight + before[1]
            mean = weight / total * mean + before[1] / total * before[0]
            return mean, total, row(firsts, first - 1)

        start = (row(y, index), row(weights, index), index)
        mean, weight, first = jax.lax.while_loop(violated, merge, start)
        block = jnp.stack([mean, weight, level(mean, first)])
        return _put(ending, block, index), _put(firsts, first, index)

    size = jnp.int32(y.size)
    blank = (jnp.zeros_like(y, shape=(y.size, 3)), jnp.zeros_like(y, jnp.int32))
    ending, firsts = jax.lax.fori_loop(jnp.int32(0), size, add_node, blank)

    def label(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, last = state
        index = size - 1 - count
        last = jnp.where(index < row(firsts, last), index, last)
        return _put(labels, last, index), last

    last, _ = jax.lax.fori_loop(jnp.int32(0), size, label, (blank[1], size - 1))
    return ending.at[last, 2].get(mode="promise_in_bounds"), last


def _put(table: Array, entry: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, entry, index, 0, allow_negative_indices=False)
