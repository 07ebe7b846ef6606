"""Exact weighted projection onto nondecreasing vectors between bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from .._xla.compiled import compiled
from .._xla.vectors import entry, put, take
from .arrays import as_array
from .parallel_projection import split_and_merge

Vector = Float[Array, " n"]
Labels = Int[Array, " n"]


def project_monotone(
    y: ArrayLike, weights: ArrayLike | None = None, lower: ArrayLike = 0, upper: ArrayLike = np.inf
) -> Vector:
    """The nondecreasing q in [lower, upper] that minimises Σ weights · (q - y)².

    This is isotonic regression between bounds, the projection that the default solver uses. Choose
    it when writing a solver of your own. It is differentiable in every argument.

    Args:
        y: The vector to project, in any unit.
        weights: A positive weight for each entry; by default all are 1.
        lower: The least value, as one number or one for each entry, in the unit of `y`.
        upper: The greatest value, likewise.

    Returns:
        The projection. Bad input raises `ValueError`, or gives NaN where it is traced.

    Example:
        >>> print(rq.project_monotone([-1.0, 3.0, 1.0, 4.0]))
        [0. 2. 2. 4.]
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


@compiled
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
    return take(jnp.zeros_like(values).at[last].add(values, mode="promise_in_bounds"), last)


def block_totals(rows: tuple[Vector, ...], last: Labels, peak: bool = False) -> list[Vector]:
    """`block_sum` of each row, or its blocks' maxima. This form fuses, but has no derivative."""
    join = jnp.maximum if peak else jnp.add

    def sweep(rows: tuple[Vector, ...], last: Labels) -> list[Vector]:
        def add_node(index: Array, state: tuple[list[Array], ...]) -> tuple[list[Array], ...]:
            running, so_far = state  # Each row's total up to every node, and up to the last.
            continues = entry(last, index - 1) >= index
            totals = [
                jnp.where(continues, join(total, entry(row, index)), entry(row, index))
                for row, total in zip(rows, so_far, strict=True)
            ]
            return [put(*pair, index) for pair in zip(running, totals, strict=True)], totals

        firsts = [row[0] for row in rows]
        start = ([jnp.full(last.size, first) for first in firsts], firsts)
        return jax.lax.fori_loop(jnp.int32(1), jnp.int32(last.size), add_node, start)[0]

    def scatter(rows: tuple[Vector, ...], last: Labels) -> list[Vector]:
        return [r.at[last].max(r) if peak else jnp.zeros_like(r).at[last].add(r) for r in rows]

    totals = jax.lax.platform_dependent(rows, last, cpu=sweep, default=scatter)
    return [take(row, last) for row in totals]


def pool(y: Vector, weights: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Labels]:
    """The projection, and for each node the last node of its block. Bounds must not decrease."""
    return jax.lax.platform_dependent(
        y, weights, lower, upper, cpu=pool_adjacent_violators, default=split_and_merge
    )


class _Block(NamedTuple):
    """The nodes from `first` to the one that the sweep is at."""

    mean: Float[Array, ""]
    weight: Float[Array, ""]
    first: Int[Array, ""]


def pool_adjacent_violators(
    y: Vector, weights: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Labels]:
    """`pool` in one sequential sweep, the fastest way on a CPU."""
    # Row i of `ending` is the mean, weight and level of the block that ended at node i when the
    # sweep passed it. The inner loop only reads that table, and each node writes it once;
    # otherwise XLA copies it at every step.

    def add_node(index: Array, tables: tuple[Array, Labels]) -> tuple[Array, Labels]:
        ending, firsts = tables
        floor = entry(lower, index)

        def level(block: _Block) -> Array:
            return jnp.minimum(jnp.maximum(block.mean, floor), entry(upper, block.first))

        def is_below_the_last(block: _Block) -> Array:
            last_mean, _, last_level = entry(ending, block.first - 1)
            here = level(block)
            # Blocks held at one bound still pool by their means, so they leave it together.
            below = (last_level > here) | ((last_level == here) & (last_mean > block.mean))
            return (block.first > 0) & below

        def join_the_last(block: _Block) -> _Block:
            last_mean, last_weight, _ = entry(ending, block.first - 1)
            total = block.weight + last_weight
            mean = block.weight / total * block.mean + last_weight / total * last_mean
            return _Block(mean, total, entry(firsts, block.first - 1))

        alone = _Block(entry(y, index), entry(weights, index), index)
        block = jax.lax.while_loop(is_below_the_last, join_the_last, alone)
        row = jnp.stack([block.mean, block.weight, level(block)])
        return put(ending, row, index), put(firsts, block.first, index)

    size = jnp.int32(y.size)
    no_labels = jnp.zeros_like(y, jnp.int32)
    blank = (jnp.zeros_like(y, shape=(y.size, 3)), no_labels)
    ending, firsts = jax.lax.fori_loop(jnp.int32(0), size, add_node, blank)

    def label_from_the_top(count: Array, state: tuple[Labels, Array]) -> tuple[Labels, Array]:
        labels, last = state
        index = size - 1 - count
        last = jnp.where(index < entry(firsts, last), index, last)
        return put(labels, last, index), last

    last, _ = jax.lax.fori_loop(jnp.int32(0), size, label_from_the_top, (no_labels, size - 1))
    return take(ending[:, 2], last), last
