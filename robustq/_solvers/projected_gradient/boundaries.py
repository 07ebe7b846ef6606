"""Free boundaries: the scores at which Q leaves a flat or a bound for the free curve.

The paper's exit point is one. Q has a kink at each, so a panel's edge is put there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.dependence.base import Pieces
from ..._numerics import normal
from ..._numerics.chain import ramp_links
from ..._numerics.quadrature import Quadrature
from ..._numerics.roots import bracketed_secant
from ..._xla.ordering import largest
from ..._xla.vectors import combine, placed, take
from ..grid import Grid, pieces_of
from ..quantile_problem import Coefficients, PerAverage, QuantileProblem, Scalar, Vector
from .ascent import Iterate
from .lagrangian import BoundaryTerm
from .ramps import nearest_wide_links

PerBoundary = Float[Array, " boundaries"]
Flags = Bool[Array, " boundaries"]

# The ascent's last step can carry a boundary just past a node, so its bracket is this much wider.
_BRACKET_MARGIN = 2e-3
# A residual is capped at this before it is exponentiated. Beyond, only its sign matters.
LARGEST_RESIDUAL = 30
# XLA may compute a floor anew for each use, and round it differently each time.
_ROUNDINGS_ON_A_FLOOR = 8
# Every boundary has this priority at least, so that it takes a place if there is one to spare.
_LEAST_PRIORITY = 1e-20
# Stands for "far below" in a comparison of relative distances, which are of the order of 1.
_FAR_BELOW = -1e3


class Boundaries(NamedTuple):
    """A fixed number of places for free boundaries. Those not `used` wait at the grid's top."""

    z: PerBoundary
    used: Flags
    active_below: Flags  # Whether the flat or bound is below the boundary, or above.
    ends_on_floor: Flags  # Whether a flat that is free to move ends here on a rising floor.

    @classmethod
    def none(cls, count: int, top: Scalar) -> "Boundaries":
        never = jnp.zeros(count, bool)
        return cls(jnp.full(count, top), never, never, never)

    def active_nodes(self, grid: Grid, rule: Quadrature) -> Int[Array, " boundaries"]:
        """The nearest Gauss node on the active side, on a grid that was given these edges first."""
        edge = grid.places[: self.z.size]
        end_nodes = int(rule.end_weight > 0)
        offset = jnp.where(self.active_below, -1 - end_nodes, end_nodes).astype(jnp.int32)
        return jnp.clip(edge * rule.size + offset, 0, grid.z.size - 1)


class Located(NamedTuple):
    """Free boundaries, how far each is from the nearest edge, and its share of the price."""

    boundaries: Boundaries
    distance: PerBoundary
    weight: PerBoundary


def free_curve_residual(
    data: Coefficients, q: Vector, log_multiplier: Scalar, average_multipliers: PerAverage
) -> Vector:
    """A smooth function that is positive where the free curve lies above `q`."""
    residual = data.integrand.log_marginal(q)[0] - log_multiplier - data.log_kernel
    if not average_multipliers.size:
        return residual
    # The net price may be negative, so compare without logarithms.
    paid = combine(average_multipliers, data.average_weights) * jnp.exp(-data.log_kernel)
    return jnp.expm1(jnp.minimum(residual, LARGEST_RESIDUAL)) + paid


def followed_floor(problem: QuantileProblem, grid: Grid, iterate: Iterate) -> Int[Array, " n"]:
    """For each node, the row of the rising floor that Q runs along there, or 0 for none."""
    q, last, eps = iterate.q, iterate.last, jnp.finfo(iterate.q.dtype).eps
    followed = jnp.zeros_like(last)
    if any(problem.rising_floors):
        # The last node of a flat may touch the floor without running along it.
        ends_a_flat = (jnp.roll(last, 1) == last) & (jnp.roll(grid.floor, 1) < q)
        for row, rising in enumerate(problem.rising_floors):
            if rising:
                on_floor = q - grid.data.floors[row] <= _ROUNDINGS_ON_A_FLOOR * eps * q
                followed = jnp.where(on_floor & ~ends_a_flat, row, followed)
    return followed


def departure(
    problem: QuantileProblem,
    z: PerBoundary,
    pieces: Pieces | None,
    level: PerBoundary,
    followed: Int[Array, " boundaries"],
    log_multiplier: Scalar,
    average_multipliers: PerAverage,
) -> tuple[PerBoundary, Flags]:
    """A function of z that changes sign where Q leaves `level`, or the floor that it follows.

    Also whether it is another floor that takes over there, not the free curve.
    """
    data = problem.at(z, pieces)
    multipliers = (log_multiplier, average_multipliers)
    if not any(problem.rising_floors):
        return free_curve_residual(data, level, *multipliers), jnp.zeros(z.shape, bool)
    rows = jnp.arange(len(problem.rising_floors), dtype=jnp.int32)[:, None]
    is_followed = rows == followed[None]
    level = jnp.where(followed > 0, jnp.sum(jnp.where(is_followed, data.floors, 0), axis=0), level)
    # A flat can be overtaken by any rising floor, and a followed floor by any other.
    may_overtake = ~is_followed | (followed == 0)[None]
    may_overtake &= jnp.array(problem.rising_floors)[:, None] | (followed > 0)[None]
    size = jax.lax.stop_gradient(jnp.abs(level) + problem.x) + jnp.finfo(z.dtype).eps ** 2
    heights = jnp.where(may_overtake, (data.floors - level[None]) / size[None], _FAR_BELOW)
    floor = heights.max(axis=0)
    free = free_curve_residual(data, jnp.maximum(level, data.floors[0]), *multipliers)
    return jnp.where(floor > free, floor, free), floor > free


def locate(
    problem: QuantileProblem, grid: Grid, rule: Quadrature, iterate: Iterate, count: int
) -> Located:
    """The `count` free boundaries of `iterate` that matter most."""
    z, gaps = grid.z, grid.z.size - 1
    followed = followed_floor(problem, grid, iterate)
    weight = _weights(grid, iterate)
    # A misplaced boundary's error goes with its weight, and with the square of its distance.
    priority = jnp.maximum(weight * (z[1:] - z[:-1]) ** 2, _LEAST_PRIORITY)
    candidates = _gaps_with_boundaries(grid, rule, iterate, followed)
    chosen, wanted = largest(jnp.where(candidates, priority[None], 0).ravel(), count)
    active_below = chosen < gaps
    gap = jnp.where(active_below, chosen, chosen - gaps)
    node = jnp.where(active_below, gap, gap + 1)
    pieces = pieces_of(grid.pieces, jax.lax.div(node, jnp.int32(rule.size)))
    level, follows = take(iterate.q, node), take(followed, node)
    multipliers = (iterate.log_multiplier, iterate.average_multipliers)

    slope = _log_slopes(problem, grid, iterate, node, active_below)

    def residual(point: PerBoundary) -> tuple[PerBoundary, Flags]:
        continued = level if slope is None else level * jnp.exp(slope * (point - take(z, node)))
        return departure(problem, point, pieces, continued, follows, *multipliers)

    bracket = take(z, gap) - _BRACKET_MARGIN, take(z, gap + 1) + _BRACKET_MARGIN
    root, found, onto_floor = bracketed_secant(
        residual, *_within_pieces(problem, pieces, *bracket), wanted
    )
    found &= (root > z[0]) & (root < z[-1])
    ends_on_floor = jnp.zeros_like(found)
    if any(problem.rising_floors) and not problem.max_growths:
        steps = [row for row, rising in enumerate(problem.rising_floors) if not rising]
        step_floor = take(grid.data.floors[jnp.array(steps)].max(axis=0), node)
        can_move = (level > step_floor) & (level < problem.cap)
        ends_on_floor = onto_floor & found & active_below & (follows == 0) & can_move
    panel = jax.lax.div(gap, jnp.int32(rule.size))
    left, right = take(grid.edges, panel), take(grid.edges, panel + 1)
    distance = jnp.minimum(jnp.abs(root - left), jnp.abs(root - right))
    boundaries = Boundaries(
        jnp.where(found, root, grid.edges[-1]), found, active_below, ends_on_floor
    )
    return Located(boundaries, jnp.where(found, distance, 0), take(weight, gap))


def _gaps_with_boundaries(
    grid: Grid, rule: Quadrature, iterate: Iterate, followed: Int[Array, " n"]
) -> Bool[Array, "2 n-1"]:
    """For each gap between nodes, whether a flat or a bound ends there, and whether one starts."""
    q, active = iterate.q, iterate.active | (followed > 0)
    joined = q[1:] == q[:-1]
    if grid.log_growth is not None:
        joined |= iterate.last[1:] == iterate.last[:-1]
    same = jnp.where(followed[1:] > 0, followed[1:] == followed[:-1], joined)
    # A free node that sits on a boundary has the flat's very level.
    changes = ~same | (active[1:] != active[:-1])
    for piece in grid.pieces:
        if piece is not None:  # A break of the data has its edge already.
            changes &= jnp.diff(jnp.repeat(piece, rule.size)) == 0
    ends = changes & active[:-1]
    # Where a floor takes over from a flat or another floor, one boundary serves both.
    starts = changes & active[1:] & ~(active[:-1] & (followed[1:] > 0))
    return jnp.stack([ends, starts])


def _log_slopes(
    problem: QuantileProblem, grid: Grid, iterate: Iterate, nodes: Array, active_below: Flags
) -> PerBoundary | None:
    """The slope of log Q on the active side of each of `nodes`; None if there are no ramps."""
    if (max_growth := problem.max_growth) is None:
        return None
    below, above = nearest_wide_links(grid.z)
    link = jnp.where(active_below, take(below, nodes), take(above, nodes))
    return jnp.where(take(ramp_links(iterate.q, iterate.last), link), max_growth, 0)


def _weights(grid: Grid, iterate: Iterate) -> Float[Array, " n-1"]:
    """The density of probability at each gap, or if more, of the price of what is free to move."""
    free_price = jnp.sum(jnp.where(iterate.sensitivity > 0, grid.price, 0))
    log_density = normal.log_density(grid.z)
    price = jnp.exp(log_density + grid.data.log_kernel) / jnp.where(free_price > 0, free_price, 1)
    return jnp.minimum(jnp.maximum(price, jnp.exp(log_density))[:-1], 1)


def _within_pieces(
    problem: QuantileProblem, pieces: Pieces, left: PerBoundary, right: PerBoundary
) -> tuple[PerBoundary, PerBoundary]:
    """The brackets, cut short where they would cross a break."""
    for scores, piece in zip(problem.breaks(), pieces, strict=True):
        if scores is not None and piece is not None:
            ends = jnp.pad(scores, 1, constant_values=(-jnp.inf, jnp.inf))
            left = jnp.maximum(left, take(ends, piece))
            right = jnp.minimum(right, take(ends, piece + 1))
    return left, right


def boundary_term(
    problem: QuantileProblem,
    grid: Grid,
    rule: Quadrature,
    boundaries: Boundaries,
    log_multiplier: Scalar,
    average_multipliers: PerAverage,
) -> BoundaryTerm | None:
    """The term of the flats that end on a rising floor; None if there can be none.

    A flat that rises by dq lengthens by dq over the floor's slope. Each unit of that length adds
    to its price the density of the net price less the marginal value.
    """
    if not any(problem.rising_floors) or problem.max_growths or not boundaries.z.size:
        return None
    nodes = boundaries.active_nodes(grid, rule)
    pieces = pieces_of(grid.pieces, nodes // rule.size)
    z = jnp.where(boundaries.ends_on_floor, boundaries.z, 0)
    rising = jnp.array([row for row, rising in enumerate(problem.rising_floors) if rising])

    def rising_floor(z: PerBoundary) -> tuple[PerBoundary, Coefficients]:
        data = problem.at(z, pieces)
        return data.floors[rising].max(axis=0), data

    level, slope, data = jax.jvp(rising_floor, (z,), (jnp.ones_like(z),), has_aux=True)
    log_value = data.integrand.log_marginal(data.floor)[0] - log_multiplier
    net = jnp.exp(data.log_kernel) - combine(average_multipliers, data.average_weights)
    loss = net - jnp.exp(jnp.minimum(log_value, LARGEST_RESIDUAL))
    counts = boundaries.ends_on_floor & (slope > 0) & (loss > 0)
    curvature = jnp.exp(normal.log_density(z)) * loss / jnp.where(counts, slope, 1)
    nodes = jnp.where(counts, nodes, grid.z.size)
    return BoundaryTerm(*(placed(values, nodes, grid.z.size) for values in (curvature, level)))
