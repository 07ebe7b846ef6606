"""The optimality conditions to first order, under a limit on leverage.

Q is then made of *stretches*: flats, ramps, runs along a bound, and single free nodes. The junction
of two stretches slides as either moves. The grid cannot show that, since it puts a junction on a
node or in one gap. So each junction is given the curvature that it has in the continuous problem:
if log Q on one side rises by d more than on the other, the junction moves by d over the difference
of their slopes, and the states that it passes change sides with their gradient.

The unknowns are the stretches' relative changes dq / q, and the equations are tridiagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import normal
from ..._numerics.chain import contacts, ramp_links, touches
from ..._numerics.projection import Labels, block_sum
from ..._xla.vectors import take
from ..grid import Grid
from ..quantile_problem import Scalar, Vector
from .ascent import Iterate

PerLink = Float[Array, " n-1"]
LinkFlags = Bool[Array, " n-1"]
Columns = Float[Array, "n k"]

# The kinds of link between neighbouring nodes.
_FLAT, _RAMP, _ON_BOUND, _FREE = range(4)


class Ramps(NamedTuple):
    """How an optimum divides into stretches. Labels give the last node of each node's run."""

    stretches: Labels
    blocks: Labels  # Stretches that the projection joined.
    groups: Labels  # Stretches that junctions join.
    is_ramp: LinkFlags
    is_junction: LinkFlags
    slope_change: PerLink  # Of log Q at a junction, per unit of z.
    on_bound: Bool[Array, " n"]
    contact: Labels  # The node at which each stretch is on a bound, if it is.

    @classmethod
    def of(cls, grid: Grid, optimum: Iterate, cap: Scalar) -> "Ramps":
        q, limits = optimum.q, jnp.finfo(optimum.q.dtype)
        on_bound, joined = touches(q, grid.floor, cap), optimum.last[1:] == optimum.last[:-1]
        is_ramp = ramp_links(q, optimum.last)
        kind = jnp.where(is_ramp, _RAMP, jnp.where(joined, _FLAT, _FREE))
        kind = jnp.where(on_bound[1:] & on_bound[:-1], _ON_BOUND, kind)
        is_wide = _is_wide(grid.z)
        rise = jnp.diff(jnp.log(jnp.maximum(q, limits.tiny)))
        slope = rise / jnp.where(is_wide, jnp.diff(grid.z), 1)
        below, above = nearest_wide_links(grid.z)
        below, above = below[:-1], above[1:]

        def gives_way_to(other: Labels) -> LinkFlags:
            """A junction on a node is put in one of its links, and never in one on a bound."""
            beside = jnp.where(take(is_wide, other), take(kind, other), _FREE)
            is_tight = (kind == _FLAT) | (kind == _RAMP)
            return (is_tight & (beside == _ON_BOUND)) | ((kind == _RAMP) & (beside == _FLAT))

        sides = take(kind, below), take(kind, above)
        inside = (kind == _FREE) & (sides[0] != sides[1]) & (jnp.maximum(*sides) < _FREE)
        lower = jnp.where(inside | gives_way_to(below), take(slope, below), slope)
        upper = jnp.where(inside | ~gives_way_to(below), take(slope, above), slope)
        is_junction = is_wide & (inside | gives_way_to(below) | gives_way_to(above))
        stretches = _runs(joined & ~is_junction)
        return cls(
            stretches,
            optimum.last,
            _runs(joined | is_junction),
            is_ramp,
            is_junction,
            # Where a ramp leaves a floor that is itself a ramp, the joint is as good as rigid.
            jnp.maximum(jnp.abs(upper - lower), limits.eps**0.5),
            on_bound,
            contacts(q, stretches, grid.floor, cap),
        )

    def linearised(self, q: Vector, gradient: Vector, curvature: Vector, grid: Grid) -> "_System":
        """The equations at `q`, where the Lagrangian has this `gradient` and `curvature`."""
        log_gradient = q * gradient  # In log q, as is the next.
        log_curvature = q * q * curvature - log_gradient
        width = jnp.exp(jax.lax.stop_gradient(grid.log_mass - normal.log_density(grid.z)))
        link = jnp.arange(q.size - 1, dtype=jnp.int32)
        wider_node = jnp.where(width[1:] > width[:-1], link + 1, link)
        density = jnp.abs(take(log_gradient, wider_node)) / take(width, wider_node)
        junctions = jnp.where(self.is_junction, density / self.slope_change, 0)
        own = block_sum(log_curvature, self.stretches)
        # The gradient sums to zero over a stretch but for part of a node, which a tiny one lacks.
        own = jnp.maximum(own, 0.5 * block_sum(q * q * curvature, self.stretches))
        movable = ~take(self.on_bound, self.contact) & (own > 0)

        # That part of a node belongs to the neighbour, and must move with it: else the value's
        # derivative would be off by the width of a cell.
        multiplier = self._link_multipliers(log_gradient)
        at_node = take(log_gradient, wider_node)
        counts = self.is_junction & (
            jnp.abs(at_node) > jnp.finfo(q.dtype).eps * jnp.abs(multiplier)
        )
        share = jnp.where(counts, multiplier / jnp.where(counts, at_node, 1), 0)
        return _System(self, q, log_curvature, own, junctions, movable, wider_node, share)

    def _link_multipliers(self, log_gradient: Vector) -> PerLink:
        """The gradient summed over one side of each link, where no bound takes part of it."""
        sums = jnp.pad(jnp.cumsum(log_gradient), (1, 0))
        bounds = jnp.pad(jnp.cumsum(self.on_bound, dtype=jnp.int32), (1, 0))
        multiplier = jnp.zeros_like(sums[2:])
        for runs in (self.blocks, self.groups):
            first, stop = jnp.searchsorted(runs, runs[:-1]), runs[1:] + 1
            joined = runs[1:] == runs[:-1]
            free_below = joined & (take(bounds, first) == bounds[1:-1])
            free_above = joined & (take(bounds, stop) == bounds[1:-1])
            multiplier = jnp.where(free_above, take(sums, stop) - sums[1:-1], multiplier)
            multiplier = jnp.where(free_below, take(sums, first) - sums[1:-1], multiplier)
        return multiplier


class _System(NamedTuple):
    """The stretches' equations. Each row is held by every node of its stretch."""

    ramps: Ramps
    q: Vector
    log_curvature: Vector  # Each node's.
    own: Vector  # Each stretch's curvature.
    junctions: PerLink  # Each junction's.
    movable: Bool[Array, " n"]
    junction_node: Labels
    junction_share: PerLink  # Of `junction_node`, that moves with the other side of the junction.

    def respond(self, forces: Columns) -> Columns:
        """The change in q for each column of changes in the gradient."""
        return self._solve(self.q[:, None] * forces, jnp.zeros_like(forces))

    def respond_to_change(self, gradient: Vector, bound: Vector, log_growth: Vector) -> Vector:
        """The change in q when the problem changes these three, and the multipliers stay."""
        ramps, q = self.ramps, self.q
        along_ramps = jnp.cumsum(jnp.pad(jnp.where(ramps.is_ramp, jnp.diff(log_growth), 0), (1, 0)))
        relative_bound = bound * jnp.where(q > 0, 1 / jnp.where(q > 0, q, 1), 0)
        pinned = take(relative_bound - along_ramps, ramps.contact)
        force = q * gradient - self.log_curvature * along_ramps
        return self._solve(force[:, None], pinned[:, None])[:, 0] + q * along_ramps

    def _solve(self, forces: Columns, pinned: Columns) -> Columns:
        """dq, for these forces on log q and these relative changes of the stretches on a bound."""
        last, size = self.ramps.stretches, self.q.size
        # Row k of the system is the k-th stretch. The rows that are left over say 0 = 0.
        row = jnp.cumsum(jnp.pad(last[1:] != last[:-1], (1, 0)), dtype=jnp.int32)
        node = jnp.minimum(
            jnp.searchsorted(row, jnp.arange(size, dtype=jnp.int32), "right") - 1, size - 1
        )
        in_use = jnp.arange(size, dtype=jnp.int32) <= row[-1]
        movable = in_use & take(self.movable, node)
        above = jnp.where(in_use, take(jnp.append(self.junctions, 0), node), 0)
        below = jnp.pad(above[:-1], (1, 0))
        diagonal = jnp.where(movable, take(self.own, node) + below + above, 1)
        lower, upper = (jnp.where(movable, -each / diagonal, 0) for each in (below, above))
        free = take(block_sum(forces, last), node) / diagonal[:, None]
        wanted = jnp.where(movable[:, None], free, take(pinned, node))
        levels = jax.lax.linalg.tridiagonal_solve(lower, jnp.ones_like(lower), upper, wanted)
        relative = take(levels, row)
        shift = self.junction_share[:, None] * jnp.diff(relative, axis=0)
        return self.q[:, None] * relative.at[self.junction_node].add(-shift)


def nearest_wide_links(z: Vector) -> tuple[Labels, Labels]:
    """For each node, the nearest link below it and above it that joins nodes which are apart."""
    link = jnp.arange(z.size - 1, dtype=jnp.int32)
    below = jax.lax.cummax(jnp.where(_is_wide(z), link, 0))
    above = jax.lax.cummin(jnp.where(_is_wide(z), link, link[-1]), reverse=True)
    return jnp.pad(below, (1, 0)), jnp.append(above, link[-1])


def _is_wide(z: Vector) -> LinkFlags:
    """A link between nodes that coincide is both flat and a ramp, and so is looked past."""
    return jnp.diff(z) > jnp.finfo(z.dtype).eps ** 0.6


def _runs(joined: LinkFlags) -> Labels:
    """For each node, the last of the run of nodes that these links join it to."""
    node = jnp.arange(joined.size + 1, dtype=jnp.int32)
    return jax.lax.cummin(jnp.where(jnp.append(joined, False), node[-1], node), reverse=True)
