"""Implicit derivatives of the optimum, from its optimality conditions.

With the blocks fixed, each block's level has one equation of its own, bordered by one for the
budget and one per binding average: O(n), and no matrix larger than the constraints. The cuts move
with the boundaries, which first derivatives do not notice and second ones do.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.projection import block_sum
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import combine, dot, take
from ..terms import Scalar, Terms, Vector
from .averages import solve_small
from .boundaries import departure, followed_floor, springs_at
from .grid import Grid, pieces_of
from .passes import Layout, Pass


class Optimum(NamedTuple):
    """What the optimality conditions determine."""

    q: Vector
    log_multiplier: Scalar
    subsidies: Float[Array, " averages"]
    cuts: Float[Array, " cuts"]

    def layout(self, found: Pass) -> Layout:
        return found.layout._replace(cuts=found.layout.cuts._replace(z=self.cuts))


@eqx.filter_custom_jvp
def attach(
    inputs: tuple[Terms, Scalar | None], *, found: Pass, rule: Quadrature, moving: bool = False
) -> Optimum:
    """The optimum in `found`, as a differentiable function of the terms and a given log λ.

    The cuts stay put in a first derivative, unless `moving`. In any further one they move.
    """
    best = found.optimum
    return Optimum(best.q, best.log_multiplier, best.subsidies, found.layout.cuts.z)


@attach.def_jvp
def _attach_jvp(
    primals: tuple[Any],
    tangents: tuple[Any],
    *,
    found: Pass,
    rule: Quadrature,
    moving: bool = False,
) -> tuple[Optimum, Optimum]:
    (terms, given), (d_terms, d_given) = primals[0], tangents[0]
    optimum = attach(primals[0], found=found, rule=rule, moving=True)
    best, last, dtype = found.optimum, found.optimum.last, optimum.q.dtype

    def conditions(terms: Terms, cuts: Array) -> tuple[_Conditions, _Slopes, Grid]:
        return _conditions(terms, optimum._replace(cuts=cuts), found, rule)

    (at, slopes, grid), (change, _, _) = eqx.filter_jvp(
        lambda terms: conditions(terms, optimum.cuts), (terms,), (d_terms,)
    )
    change = _Conditions(
        *(jnp.zeros_like(a) if d is None else d for a, d in zip(at, change, strict=True))
    )
    columns = [slopes.curvature, slopes.stiffness, -slopes.gain, slopes.shares.T]
    sums = block_sum(jnp.column_stack(columns), last)
    movable = ((best.give > 0) | (sums[:, 1] > 0)) & (sums[:, 0] > 0)
    compliance = jnp.where(movable, 1 / jnp.where(movable, sums[:, 0], 1), 0)
    responses = compliance[:, None] * sums[:, 2:]  # Of q to log λ and to each subsidy.
    direct = jnp.where(movable, compliance * block_sum(change.excess, last), change.bound)

    rows = jnp.vstack([grid.price, grid.shares])
    system = rows @ responses
    binding = jnp.append(given is None, best.subsidies > 0) & (jnp.diag(system) != 0)
    system = jnp.where(binding[:, None], system, jnp.eye(binding.size, dtype=dtype))
    wanted = jnp.where(binding, -change.totals - rows @ direct, 0)
    if d_given is not None:
        wanted = wanted.at[0].set(d_given)
    d_multipliers = solve_small(system, wanted)
    d_q = direct + responses @ d_multipliers
    tangent = Optimum(d_q, d_multipliers[0], d_multipliers[1:], jnp.zeros_like(optimum.cuts))
    if not (moving and optimum.cuts.size):
        return optimum, tangent

    followed = followed_floor(terms, grid, best)
    d_cuts = _move_cuts(terms, d_terms, grid, rule, found, followed, optimum, tangent)
    # Nodes beside a cut slide along the free curve, or along the floor that they follow.
    change = jax.jvp(lambda cuts: conditions(terms, cuts)[0], (optimum.cuts,), (d_cuts,))[1]
    slide = jnp.where(best.held, 0, compliance * block_sum(change.excess, last))
    slide = jnp.where((followed > 0) & ~movable, change.bound, slide)
    return optimum, tangent._replace(q=d_q + slide, cuts=d_cuts)


class _Conditions(NamedTuple):
    """What must stay as it is when the problem changes."""

    excess: Vector  # Sums to zero over a block that is off its bounds.
    bound: Vector  # Equals q on a block that is not.
    totals: Float[Array, " 1+averages"]  # The budget and each average, less what they must be.


class _Slopes(NamedTuple):
    """How fast `excess` falls with q and with log λ, and rises with the subsidies."""

    curvature: Vector
    stiffness: Vector  # The springs' part in `curvature`.
    gain: Vector
    shares: Float[Array, "averages n"]


def _conditions(
    terms: Terms, optimum: Optimum, found: Pass, rule: Quadrature
) -> tuple[_Conditions, _Slopes, Grid]:
    q, log_multiplier, subsidies, _ = optimum
    layout, best = optimum.layout(found), found.optimum
    grid = layout.grid(terms, rule)
    states = grid.states
    # Each block's equation is divided by its price, which keeps far tails from underflowing.
    scale = block_sum(jax.lax.stop_gradient(grid.price), best.last) + jnp.finfo(q.dtype).tiny
    # On the free curve the mass drops out; there, a panel of no width would amplify rounding.
    log_mass = jnp.where(best.held, grid.log_mass, jax.lax.stop_gradient(grid.log_mass))
    log_mass -= jnp.log(scale)
    log_marginal, aversion = states.marginal(q)
    gain = jnp.exp(jnp.minimum(log_mass + log_marginal - log_multiplier, 30))
    shares = states.weights * jnp.exp(log_mass)[None]
    excess = gain - jnp.exp(log_mass + states.log_price) + combine(subsidies, shares)
    springs = springs_at(terms, grid, rule, layout.cuts, log_multiplier, subsidies)
    stiffness = jnp.zeros_like(q)
    if springs is not None:
        stiffness = springs.stiffness / scale
        excess -= stiffness * (q - springs.anchor)
    bound = jnp.where(q >= terms.cap, terms.cap, take(states.floor, best.last))
    totals = jnp.append(dot(grid.price, q) - terms.x, dot(grid.shares, q) - terms.least)
    slopes = _Slopes(gain * aversion + stiffness, stiffness, gain, shares)
    return _Conditions(excess, bound, totals), slopes, grid


def _move_cuts(
    terms: Terms,
    d_terms: Terms,
    grid: Grid,
    rule: Quadrature,
    found: Pass,
    followed: Array,
    optimum: Optimum,
    tangent: Optimum,
) -> Float[Array, " cuts"]:
    """The cuts' tangents: each stays where Q leaves its flat or bound."""
    cuts = found.layout.cuts
    holders = cuts.holders(grid, rule)
    pieces = pieces_of(grid.pieces, holders // rule.size)

    def gap(terms: Terms, at: Optimum) -> Array:
        level, follows = at.q[holders], followed[holders]
        return departure(terms, at.cuts, pieces, level, follows, at.log_multiplier, at.subsidies)[0]

    value, slope = jax.jvp(
        lambda z: gap(terms, optimum._replace(cuts=z)), (optimum.cuts,), (jnp.ones_like(cuts.z),)
    )
    _, d_gap = eqx.filter_jvp(gap, (terms, optimum), (d_terms, tangent))
    # A cut that is not on a simple zero marks no boundary, and stays.
    moves = cuts.used & (jnp.abs(value) < 1e-2 * jnp.abs(slope)) & (jnp.abs(slope) > 1e-6)
    return jnp.where(moves, -d_gap / jnp.where(moves, slope, 1), 0)
