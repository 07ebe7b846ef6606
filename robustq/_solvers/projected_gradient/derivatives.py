"""Implicit derivatives of the optimum, from its optimality conditions.

With the blocks fixed, each block's level has one equation of its own, bordered by one for the
budget and one per binding average: O(n), and no matrix larger than the constraints. The edges on
free boundaries move with them, which first derivatives do not notice and second ones do.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.projection import Labels, block_sum
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import combine, dot, solve_small, take
from ..failure import constant
from ..grid import Grid, pieces_of
from ..quantile_problem import PerAverage, QuantileProblem, Scalar, Vector
from .boundaries import LARGEST_RESIDUAL, PerBoundary, boundary_term, departure, followed_floor
from .ramps import Ramps
from .refinement import GridSolution, Layout

# A boundary moves only if it is on a simple zero: within this distance of one, and with this slope.
_NEAR_A_ZERO, _LEAST_SLOPE = 1e-2, 1e-6


class Optimum(NamedTuple):
    """What the optimality conditions determine."""

    q: Vector
    log_multiplier: Scalar
    average_multipliers: PerAverage
    boundaries: PerBoundary

    def layout(self, found: GridSolution) -> Layout:
        return found.layout._replace(boundaries=found.layout.boundaries._replace(z=self.boundaries))


@eqx.filter_custom_jvp
def differentiable_optimum(
    inputs: tuple[QuantileProblem, Scalar | None],
    *,
    found: GridSolution,
    rule: Quadrature,
    boundaries_move: bool = False,
) -> Optimum:
    """The optimum in `found`, as a differentiable function of the problem and a given log λ.

    The boundaries stay put in a first derivative, unless `boundaries_move`. In any further one
    they move.
    """
    best = found.optimum
    return Optimum(best.q, best.log_multiplier, best.average_multipliers, found.layout.boundaries.z)


@differentiable_optimum.def_jvp
def _optimum_jvp(
    primals: tuple[Any],
    tangents: tuple[Any],
    *,
    found: GridSolution,
    rule: Quadrature,
    boundaries_move: bool = False,
) -> tuple[Optimum, Optimum]:
    (problem, given), (d_problem, d_given) = primals[0], tangents[0]
    optimum = differentiable_optimum(primals[0], found=found, rule=rule, boundaries_move=True)
    best, ramps = found.optimum, None
    if problem.max_growths:
        fixed = constant(problem)
        ramps = Ramps.of(found.layout.grid(fixed, rule), best, fixed.cap)
    groups = best.last if ramps is None else ramps.groups

    def conditions(problem: QuantileProblem, boundaries: PerBoundary) -> _Evaluation:
        return _evaluate(problem, optimum._replace(boundaries=boundaries), found, rule, groups)

    at, (change, _, _) = eqx.filter_jvp(
        lambda problem: conditions(problem, optimum.boundaries), (problem,), (d_problem,)
    )
    change = jax.tree.map(lambda a, d: jnp.zeros_like(a) if d is None else d, at.conditions, change)
    slopes, grid = at.slopes, at.grid

    # How q responds to the problem's change, and to a unit of log λ and of each other multiplier.
    forces = jnp.column_stack([-slopes.marginal_value, slopes.shares.T])
    if ramps is None:
        blocks = _FlatBlocks.of(slopes, best.sensitivity, best.last)
        direct = blocks.respond_to_change(change)
        responses = blocks.compliance[:, None] * block_sum(forces, best.last)
    else:
        blocks = None
        system = ramps.linearised(optimum.q, at.conditions.gradient, slopes.curvature, grid)
        direct = system.respond_to_change(change.gradient, change.bound, change.log_growth)
        responses = system.respond(forces)

    binding = jnp.append(given is None, best.average_multipliers > 0)
    d_multipliers = _multipliers_tangent(grid, responses, direct, change.totals, binding, d_given)
    d_q = direct + responses @ d_multipliers
    tangent = Optimum(d_q, d_multipliers[0], d_multipliers[1:], jnp.zeros_like(optimum.boundaries))
    if blocks is None or not (boundaries_move and optimum.boundaries.size):
        return optimum, tangent

    followed = followed_floor(problem, grid, best)
    d_boundaries = _boundaries_tangent(
        (problem, optimum), (d_problem, tangent), grid, rule, found, followed
    )
    # Nodes beside a boundary slide along the free curve, or along the floor that they follow.
    change = jax.jvp(
        lambda z: conditions(problem, z).conditions, (optimum.boundaries,), (d_boundaries,)
    )[1]
    slides = jnp.where(blocks.movable, ~best.active, followed > 0)
    d_q += jnp.where(slides, blocks.respond_to_change(change), 0)
    return optimum, tangent._replace(q=d_q, boundaries=d_boundaries)


class _Conditions(NamedTuple):
    """What must stay as it is when the problem changes."""

    gradient: Vector  # The Lagrangian's. It sums to zero over a block that is off its bounds.
    bound: Vector  # Equals q where a block is not.
    log_growth: Vector  # Rises as log q does along a ramp.
    totals: Float[Array, " 1+averages"]  # The budget and each average, less what they must be.


class _Slopes(NamedTuple):
    """How fast the gradient falls with q and with log λ, and rises with the other multipliers."""

    curvature: Vector
    boundary_curvature: Vector  # The boundary term's part in `curvature`.
    marginal_value: Vector
    shares: Float[Array, "averages n"]


class _Evaluation(NamedTuple):
    conditions: _Conditions
    slopes: _Slopes
    grid: Grid


def _evaluate(
    problem: QuantileProblem,
    optimum: Optimum,
    found: GridSolution,
    rule: Quadrature,
    groups: Labels,
) -> _Evaluation:
    """The optimality conditions at `optimum`. The nodes of each of `groups` share a scale."""
    q, log_multiplier, average_multipliers, _ = optimum
    layout, best = optimum.layout(found), found.optimum
    grid = layout.grid(problem, rule)
    # Each equation is divided by its price, which keeps the far tails from underflowing.
    scale = block_sum(jax.lax.stop_gradient(grid.price), groups) + jnp.finfo(q.dtype).tiny
    # On the free curve the mass drops out; there, a panel of no width would amplify rounding.
    log_mass = jnp.where(best.active, grid.log_mass, jax.lax.stop_gradient(grid.log_mass))
    log_mass -= jnp.log(scale)
    log_marginal, aversion = grid.data.integrand.log_marginal(q)
    value = jnp.exp(jnp.minimum(log_mass + log_marginal - log_multiplier, LARGEST_RESIDUAL))
    shares = grid.data.average_weights * jnp.exp(log_mass)[None]
    gradient = value - jnp.exp(log_mass + grid.data.log_kernel)
    gradient += combine(average_multipliers, shares)
    term = boundary_term(
        problem, grid, rule, layout.boundaries, log_multiplier, average_multipliers
    )
    boundary_curvature = jnp.zeros_like(q)
    if term is not None:
        boundary_curvature = term.curvature / scale
        gradient -= boundary_curvature * (q - term.level)
    if grid.log_growth is None:
        bound = jnp.where(q >= problem.cap, problem.cap, take(grid.floor, best.last))
        log_growth = jnp.zeros_like(q)
    else:
        nearer_cap = problem.cap - q < q - grid.floor
        bound, log_growth = jnp.where(nearer_cap, problem.cap, grid.floor), grid.log_growth
    averages = dot(grid.shares, q) - problem.least_averages
    totals = jnp.append(dot(grid.price, q) - problem.x, averages)
    slopes = _Slopes(value * aversion + boundary_curvature, boundary_curvature, value, shares)
    return _Evaluation(_Conditions(gradient, bound, log_growth, totals), slopes, grid)


class _FlatBlocks(NamedTuple):
    """The blocks' conditions to first order, where each has one level throughout."""

    last: Labels
    movable: Bool[Array, " n"]
    compliance: Vector  # How far a block moves for a unit of gradient; zero on a bound.

    @classmethod
    def of(cls, slopes: _Slopes, sensitivity: Vector, last: Labels) -> "_FlatBlocks":
        sums = block_sum(jnp.column_stack([slopes.curvature, slopes.boundary_curvature]), last)
        # A flat that ends on a rising floor touches it, and yet is free to move.
        movable = ((sensitivity > 0) | (sums[:, 1] > 0)) & (sums[:, 0] > 0)
        return cls(last, movable, jnp.where(movable, 1 / jnp.where(movable, sums[:, 0], 1), 0))

    def respond_to_change(self, change: _Conditions) -> Vector:
        """The change in q, if the multipliers stay."""
        free = self.compliance * block_sum(change.gradient, self.last)
        return jnp.where(self.movable, free, change.bound)


def _multipliers_tangent(
    grid: Grid,
    responses: Float[Array, "n 1+averages"],
    direct: Vector,
    d_totals: Float[Array, " 1+averages"],
    binding: Bool[Array, " 1+averages"],
    d_given: Scalar | None,
) -> Float[Array, " 1+averages"]:
    """The changes of log λ and the other multipliers that keep every binding constraint met."""
    rows = jnp.vstack([grid.price, grid.shares])
    system = rows @ responses
    binding &= jnp.diag(system) != 0
    system = jnp.where(binding[:, None], system, jnp.eye(binding.size, dtype=system.dtype))
    wanted = jnp.where(binding, -d_totals - rows @ direct, 0)
    if d_given is not None:
        wanted = wanted.at[0].set(d_given)
    return solve_small(system, wanted)


def _boundaries_tangent(
    primals: tuple[QuantileProblem, Optimum],
    tangents: tuple[QuantileProblem, Optimum],
    grid: Grid,
    rule: Quadrature,
    found: GridSolution,
    followed: Array,
) -> PerBoundary:
    """How the boundaries move: each stays where Q leaves its flat or bound."""
    (problem, optimum), boundaries = primals, found.layout.boundaries
    nodes = boundaries.active_nodes(grid, rule)
    pieces = pieces_of(grid.pieces, nodes // rule.size)

    def residual(problem: QuantileProblem, at: Optimum) -> PerBoundary:
        multipliers = (at.log_multiplier, at.average_multipliers)
        return departure(
            problem, at.boundaries, pieces, at.q[nodes], followed[nodes], *multipliers
        )[0]

    value, slope = jax.jvp(
        lambda z: residual(problem, optimum._replace(boundaries=z)),
        (optimum.boundaries,),
        (jnp.ones_like(boundaries.z),),
    )
    _, change = eqx.filter_jvp(residual, primals, tangents)
    on_zero = (jnp.abs(value) < _NEAR_A_ZERO * jnp.abs(slope)) & (jnp.abs(slope) > _LEAST_SLOPE)
    moves = boundaries.used & on_zero
    return jnp.where(moves, -change / jnp.where(moves, slope, 1), 0)
