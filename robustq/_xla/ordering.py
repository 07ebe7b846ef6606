"""Sorting, merging and searching, in forms that are quick on a CPU and that `fusion` takes in.

XLA's own sort is slow there, and a fused function cannot call it. Other devices get JAX's forms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .vectors import SHORT, entry, put, take

Vector = Float[Array, " n"]
Indices = Int[Array, " n"]
Index = Int[Array, ""]

# `largest` tells values apart down to this share of the greatest.
_LEAST_SHARE = 1e-22
# It halves that range of logarithms so many times, and so places its threshold to within 5%.
_THRESHOLD_HALVINGS = 10


def merged_order(unsorted: Vector, rising: Sequence[Vector]) -> tuple[Indices, Indices]:
    """The stable `argsort` of the vectors laid end to end, and the place of each of `unsorted`."""
    unsorted, rising = jax.lax.stop_gradient((unsorted, list(rising)))
    values = jnp.concatenate([unsorted, *rising])
    if values.size <= SHORT:
        order, places = _order_by_counting(values)
        return order, places[: unsorted.size]

    def by_merging(values: Vector) -> Indices:
        first = values[: unsorted.size]
        short = first.size <= SHORT
        order = _order_by_counting(first)[0] if short else jnp.argsort(first).astype(jnp.int32)
        order = jnp.concatenate([order, jnp.arange(first.size, values.size, dtype=jnp.int32)])
        sizes = [each.size for each in (unsorted, *rising)]
        return take(order, _merge(take(values, order), sizes)) if rising else order

    def by_sorting(values: Vector) -> Indices:
        return jnp.argsort(values).astype(jnp.int32)

    order = jax.lax.platform_dependent(values, cpu=by_merging, default=by_sorting)
    return order, _inverse(order)[: unsorted.size]


def _order_by_counting(values: Vector) -> tuple[Indices, Indices]:
    """The stable `argsort` and its inverse, from a comparison of every pair."""
    index = jnp.arange(values.size, dtype=jnp.int32)
    other, own = values[:, None], values[None]
    before = (other < own) | ((other == own) & (index[:, None] < index[None]))
    places = jnp.sum(before, axis=0, dtype=jnp.int32)
    chosen = jnp.where(places[:, None] == index[None], index[:, None], 0)
    return jnp.minimum(jnp.sum(chosen, axis=0, dtype=jnp.int32), values.size - 1), places


def _merge(values: Vector, sizes: list[int]) -> Indices:
    """The stable `argsort` of rising runs of these sizes, laid end to end."""
    stops = np.cumsum(sizes, dtype=np.int32)

    def take_least(place: Index, state: tuple[Indices, list[Index]]) -> tuple[Indices, list[Index]]:
        order, heads = state
        best, least, run = heads[0], entry(values, heads[0]), jnp.int32(0)
        exhausted = heads[0] >= stops[0]
        for number, (head, stop) in enumerate(zip(heads[1:], stops[1:], strict=True), start=1):
            value = entry(values, head)
            better = (head < stop) & (exhausted | (value < least))
            best, least = jnp.where(better, head, best), jnp.where(better, value, least)
            run, exhausted = jnp.where(better, number, run), exhausted & ~better
        heads = [head + (run == number).astype(jnp.int32) for number, head in enumerate(heads)]
        return put(order, best, place), heads

    starts = [jnp.int32(stop - size) for stop, size in zip(stops, sizes, strict=True)]
    first = (jnp.zeros(values.size, jnp.int32), starts)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(values.size), take_least, first)[0]


def _inverse(order: Indices) -> Indices:
    def one_by_one(order: Indices) -> Indices:
        def note(place: Index, places: Indices) -> Indices:
            return put(places, place, entry(order, place))

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(order.size), note, jnp.zeros_like(order))

    def at_once(order: Indices) -> Indices:
        return jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=order.dtype))

    return jax.lax.platform_dependent(order, cpu=one_by_one, default=at_once)


class _Bracket(NamedTuple):
    """Two thresholds: too many values are above `low`, and not too many above `high`."""

    low: Float[Array, ""]
    high: Float[Array, ""]


def largest(values: Vector, count: int) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """The indices of the positive values, or of the largest of them, and which places are used."""

    def too_many_above(threshold: Array) -> Array:
        return jnp.sum(values > threshold, dtype=jnp.int32) > count

    def halve(_: Index, bracket: _Bracket) -> _Bracket:
        middle = jnp.sqrt(bracket.low) * jnp.sqrt(bracket.high)
        low = too_many_above(middle)
        return _Bracket(jnp.where(low, middle, bracket.low), jnp.where(low, bracket.high, middle))

    crowded, greatest = too_many_above(jnp.zeros_like(values, shape=())), values.max()
    halvings = jnp.where(crowded, _THRESHOLD_HALVINGS, 0).astype(jnp.int32)
    first = _Bracket(_LEAST_SHARE * greatest, greatest)
    threshold = jnp.where(crowded, jax.lax.fori_loop(jnp.int32(0), halvings, halve, first).high, 0)
    indices, found = _first_true(values > threshold, count)
    return indices, jnp.arange(count, dtype=jnp.int32) < found


def _first_true(flags: Bool[Array, " n"], count: int) -> tuple[Int[Array, " count"], Index]:
    """The indices of the true flags, of which there are `count` at most, and their number."""

    def one_by_one(flags: Array) -> tuple[Array, Index]:
        def note(index: Index, state: tuple[Array, Index]) -> tuple[Array, Index]:
            indices, found = state  # An index is overwritten unless its flag is true.
            return put(indices, index, found), found + entry(flags, index).astype(jnp.int32)

        first = (jnp.zeros(count + 1, jnp.int32), jnp.int32(0))
        indices, found = jax.lax.fori_loop(jnp.int32(0), jnp.int32(flags.size), note, first)
        return indices[:count], found

    def at_once(flags: Array) -> tuple[Array, Index]:
        return jnp.nonzero(flags, size=count)[0].astype(jnp.int32), flags.sum(dtype=jnp.int32)

    return jax.lax.platform_dependent(flags, cpu=one_by_one, default=at_once)


def interpolate(points: Vector, knots: Array, values: Array) -> Vector:
    """Linear interpolation at rising `points`, level beyond the ends, for knots that may repeat."""
    right = jnp.clip(count_below(points, knots), 1, knots.size - 1)
    start, stop, low, high = (take(a, i) for a in (knots, values) for i in (right - 1, right))
    share = jnp.clip((points - start) / jnp.where(stop > start, stop - start, 1), 0, 1)
    return low + share * (high - low)


def count_below(points: Vector, knots: Array) -> Indices:
    """`searchsorted(knots, points)` for rising `points`."""

    def merge(points: Vector, knots: Array) -> Array:
        def step(index: Index, state: tuple[Indices, Index]) -> tuple[Indices, Index]:
            (counts, count), point = state, entry(points, index)
            count = jax.lax.while_loop(
                lambda k: (k < knots.size) & (entry(knots, k) < point), lambda k: k + 1, count
            )
            return put(counts, count, index), count

        start = (jnp.zeros_like(points, jnp.int32), jnp.zeros_like(points, jnp.int32, shape=()))
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(points.size), step, start)[0]

    def bisect(points: Vector, knots: Array) -> Array:
        return jnp.searchsorted(knots, points).astype(jnp.int32)

    return jax.lax.platform_dependent(points, knots, cpu=merge, default=bisect)
