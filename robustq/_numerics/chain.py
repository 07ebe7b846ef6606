"""Optimising over vectors that may neither fall nor grow too fast.

The *chain constraints* on a vector q of nonnegative numbers are

    q[i] ≤ q[i+1] ≤ q[i] · exp(log_growth[i+1] - log_growth[i]).

Where the left one is tight q is *flat*, and where the right one is, q is a *ramp*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._xla.fusion import fused
from .._xla.vectors import entry, put, take

Vector = Float[Array, " n"]
Labels = Int[Array, " n"]
Scalar = Float[Array, ""]
Index = Int[Array, ""]

# A link is tight to within so many roundings: growth factors come from differences of logarithms.
ROUNDINGS_IN_A_LINK = 1e3


def least_above(floor: Vector, log_growth: Vector) -> Vector:
    """The least vector that meets the chain constraints on growth, and is at least `floor`.

    It does not fall if `floor` does not.
    """
    source = binding_floor(floor, log_growth)
    ramp = take(floor, source) * jnp.exp(log_growth - take(log_growth, source))
    return jnp.where(ramp < floor, floor, ramp)  # It may be by a rounding, which a pole feels.


def binding_floor(floor: Vector, log_growth: Vector) -> Labels:
    """For each entry, the later one whose `floor` a ramp from it must reach; itself if none."""
    floor, log_growth = jax.lax.stop_gradient((floor, log_growth))
    height = jnp.log(jnp.maximum(floor, 0)) - log_growth
    binds = ~(height < jax.lax.cummax(height, reverse=True))
    index = jnp.arange(floor.size, dtype=jnp.int32)
    return jax.lax.cummin(jnp.where(binds, index, floor.size - 1), reverse=True)


def ramp_links(q: Vector, last: Labels) -> Bool[Array, " n-1"]:
    """Whether each link is on a ramp, for `q` with the blocks `last`."""
    return (last[1:] == last[:-1]) & (q[1:] > q[:-1])


def ramp_growth(q: Vector, last: Labels, log_growth: Vector) -> Vector:
    """The sum of the log growth over the ramps below each node, for `q` with the blocks `last`."""
    return jnp.cumsum(jnp.pad(jnp.where(ramp_links(q, last), jnp.diff(log_growth), 0), (1, 0)))


def touches(q: Vector, lower: Vector, upper: Scalar) -> Bool[Array, " n"]:
    """Whether each node is on a bound, to within the rounding of a long ramp."""
    rounding = ROUNDINGS_IN_A_LINK * jnp.finfo(q.dtype).eps
    return (q <= lower * (1 + rounding)) | (q >= upper * (1 - rounding))


def contacts(q: Vector, last: Labels, lower: Vector, upper: Scalar) -> Labels:
    """For each node, the highest node of its block that is on a bound; if none is, the last."""
    on_bound = jnp.where(touches(q, lower, upper), jnp.arange(q.size, dtype=last.dtype), -1)
    highest = take(jax.lax.cummax(on_bound), last)
    return jnp.where((highest >= 0) & (take(last, jnp.maximum(highest, 0)) == last), highest, last)


class _Line(NamedTuple):
    """A linear piece of a derivative: its value at one point, and its slope."""

    point: Scalar
    value: Scalar
    slope: Scalar

    def at(self, point: Scalar) -> Scalar:
        return self.value + self.slope * (point - self.point)


class _Sweep(NamedTuple):
    """The forward sweep at one node: the piece of the derivative that is being looked at.

    The other pieces are known by their vertices. Those on the left are stacked from the first row
    of `vertices`, and those on the right from the last. A row holds a vertex's position, the
    changes of value and of slope on crossing it away from `line`, and `log_growth` when stored.
    """

    node: Index
    line: _Line
    vertices: Float[Array, "rows 4"]
    left_top: Index
    right_top: Index
    # Copies of those two rows. Reading them a step later would make XLA copy the whole table.
    left_vertex: Float[Array, "4"]
    right_vertex: Float[Array, "4"]
    minimisers: Vector


def minimise_on_chain(
    target: Vector, weights: Vector, costs: Vector, lower: Vector, upper: Scalar, log_growth: Vector
) -> tuple[Vector, Labels]:
    """The q in [lower, upper] that minimises Σ ½ weights · (q - target)² + costs · q, exactly.

    Also, for each node, the last node of its *block*: a run of nodes joined by tight links.
    `lower` must meet the chain constraints itself. With no `costs` this is a projection, and with
    no `weights` a linear programme, which needs a finite `upper`. It has no derivative.

    This is dynamic programming. Let F_i(q) be the least cost of the nodes up to i, given q[i] = q,
    and m_i its minimiser. Then F_i' is piecewise linear, and F_{i+1}' comes from it in three moves:
    keep the part to the left of m_i, stretch the part to its right by the growth factor, and add
    the new node's own derivative. The gap that opens holds the q that are free of the link.
    """
    # Each node adds two vertices at most. The end rows are at infinity, and are never crossed.
    ends = jnp.array([[-jnp.inf, 0, 0, 0], [jnp.inf, 0, 0, 0]], target.dtype)
    vertices = jnp.where(jnp.arange(2 * target.size + 4)[:, None] == 0, ends[:1], ends[1:])
    arrays = (vertices, jnp.zeros_like(target), target, weights, costs, lower, upper, log_growth)
    q, last = _backward_sweep(fused(_forward_sweep, *arrays), log_growth)
    return jnp.maximum(q, lower), last  # Rounding along a ramp may have carried it just below.


def _forward_sweep(
    vertices: Float[Array, "rows 4"],
    minimisers: Vector,
    target: Vector,
    weights: Vector,
    costs: Vector,
    lower: Vector,
    upper: Scalar,
    log_growth: Vector,
) -> Vector:
    """Each m_i. The first two arguments are the tables to fill."""

    def own_derivative(node: Index) -> _Line:
        return _Line(entry(target, node), entry(costs, node), entry(weights, node))

    def step(sweep: _Sweep) -> _Sweep:
        """Cross a vertex towards the derivative's zero, or find that and go to the next node."""
        node, line = sweep.node, sweep.line
        floor, growth_so_far = entry(lower, node), entry(log_growth, node)
        left, left_jump, left_bend, _ = sweep.left_vertex
        right, right_jump, right_bend, stored_at = sweep.right_vertex
        stretch = _growth_factor(growth_so_far - stored_at)
        right, right_jump, right_bend = (
            right * stretch,
            right_jump / stretch,
            right_bend / stretch**2,
        )

        goes_left = (left > floor) & (line.at(left) > 0)
        goes_right = ~goes_left & (right < upper) & (line.at(right) < 0)
        crosses = goes_left | goes_right
        newton = line.point - jnp.where(line.value == 0, 0, line.value / jnp.abs(line.slope))
        zero = jnp.clip(newton, jnp.maximum(left, floor), jnp.minimum(right, upper))
        point = jnp.where(goes_left, left, jnp.where(goes_right, right, jnp.maximum(zero, floor)))
        jump = jnp.where(goes_left, left_jump, jnp.where(goes_right, right_jump, 0))
        bend = jnp.where(goes_left, left_bend, jnp.where(goes_right, right_bend, 0))
        near = _Line(point, line.at(point), line.slope)
        # Every piece has the present node's curvature, whatever is lost in rounding.
        far = _Line(point, near.value + jump, jnp.maximum(line.slope + bend, entry(weights, node)))
        # The minimiser is on this piece, or at a vertex where the derivative jumps across zero.
        found = ~crosses | jnp.where(goes_left, far.value <= 0, far.value >= 0)

        def vertex(value: Scalar, slope: Scalar) -> Float[Array, "4"]:
            """A new vertex at the minimiser if `found`; else the crossed one, seen from beyond."""
            value, slope = jnp.where(found, value, -jump), jnp.where(found, slope, -bend)
            return jnp.stack([point, value, slope, growth_so_far])

        below, above = (
            jax.tree.map(lambda a, b, beyond=beyond: jnp.where(beyond, a, b), far, near)
            for beyond in (goes_left, goes_right)
        )
        left_top = sweep.left_top - goes_left.astype(jnp.int32)
        right_top = sweep.right_top + goes_right.astype(jnp.int32)
        # Both rows are always written. One that is not wanted stays above the top of its stack.
        vertices = put(
            sweep.vertices, vertex(jnp.minimum(below.value, 0), below.slope), left_top + 1
        )
        vertices = put(vertices, vertex(jnp.maximum(above.value, 0), above.slope), right_top - 1)
        left_top += (found | goes_right).astype(jnp.int32)
        right_top -= (found | goes_left).astype(jnp.int32)
        return _Sweep(
            node + found.astype(jnp.int32),
            jax.tree.map(lambda a, b: jnp.where(found, a, b), own_derivative(node + 1), far),
            vertices,
            left_top,
            right_top,
            entry(vertices, left_top),
            entry(vertices, right_top),
            put(sweep.minimisers, point, node),
        )

    zero, bottom = jnp.int32(0), jnp.int32(len(vertices) - 1)
    first = _Sweep(
        zero, own_derivative(zero), vertices, zero, bottom, vertices[0], vertices[-1], minimisers
    )
    return jax.lax.while_loop(lambda sweep: sweep.node < target.size, step, first).minimisers


class _Backward(NamedTuple):
    q: Vector
    last: Labels
    level_above: Scalar
    last_above: Index


def _backward_sweep(minimisers: Vector, log_growth: Vector) -> tuple[Vector, Labels]:
    """From the top down, each node is as near to its own minimiser as its link allows."""
    size = minimisers.size
    factors = _growth_factor(jnp.diff(log_growth))
    rounding = ROUNDINGS_IN_A_LINK * jnp.finfo(minimisers.dtype).eps

    def step(count: Index, sweep: _Backward) -> _Backward:
        node = size - 2 - count
        wanted, highest = entry(minimisers, node), sweep.level_above
        lowest = highest / entry(factors, node)
        tight = (wanted >= highest) | (wanted <= lowest * (1 + rounding))
        level, last = jnp.clip(wanted, lowest, highest), jnp.where(tight, sweep.last_above, node)
        return _Backward(put(sweep.q, level, node), put(sweep.last, last, node), level, last)

    top = jnp.int32(size - 1)
    first = _Backward(minimisers, jnp.full(size, top), minimisers[-1], top)
    sweep = jax.lax.fori_loop(jnp.int32(0), top, step, first)
    return sweep.q, sweep.last


def _growth_factor(log_factor: Array) -> Array:
    """The exponential, capped where its square would overflow: no limit binds so far out."""
    return jnp.exp(jnp.clip(log_factor, 0, 0.4 * jnp.log(jnp.finfo(log_factor.dtype).max)))
