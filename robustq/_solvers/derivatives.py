"""Implicit derivatives of the optimum, from its optimality conditions.

With the blocks fixed, each block's level has one equation of its own, bordered by one for the
budget and one per binding average: O(n), and no matrix larger than the constraints. The cuts then
move with the boundaries, which first derivatives do not notice and second ones do.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .averages import solve_small
from .boundaries import departure, followed_floor, springs_at
from .grid import Grid, Rule, pieces_of
from .passes import Layout, Pass
from .projection import block_sum
from .terms import Scalar, Terms, Vector


class Optimum(NamedTuple):
    """What the optimality conditions determine."""

    q: Vector
    log_multiplier: Scalar
    subsidies: Float[Array, " averages"]
    cuts: Float[Array, " cuts"]

    def layout(self, found: Pass) -> Layout:
        return found.layout._replace(cuts=found.layout.cuts._replace(z=self.cuts))


@eqx.filter_custom_jvp
def attach(inputs: tuple[Terms, Scalar | None], *, found: Pass, rule: Rule) -> Optimum:
    """The optimum in `found`, as a differentiable function of the terms and a given log λ."""
    best = found.optimum
    return Optimum(best.q, best.log_multiplier, best.subsidies, found.layout.cuts.z)


@attach.def_jvp
def _attach_jvp(
    primals: tuple[Any], tangents: tuple[Any], *, found: Pass, rule: Rule
) -> tuple[Optimum, Optimum]:
    (terms, given), (d_terms, d_given) = primals[0], tangents[0]
    optimum = attach(primals[0], found=found, rule=rule)
    q, log_multiplier, subsidies, _ = optimum
    best, last = found.optimum, found.optimum.last
    layout = optimum.layout(found)
    grid = layout.grid(terms, rule)
    # Each block's equation is divided by its price, which keeps far tails from underflowing.
    tiny = jnp.finfo(q.dtype).tiny
    log_scale = jax.lax.stop_gradient(jnp.log(block_sum(grid.price, last) + tiny))

    def conditions(terms: Terms, cuts: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """What must stay zero or equal to q, and what the linear system is made of."""
        layout = optimum._replace(cuts=cuts).layout(found)
        grid = layout.grid(terms, rule)
        states = grid.states
        log_marginal, aversion = states.marginal(q)
        # On the free curve the mass drops out; there, a panel of no width would amplify rounding.
        log_mass = jnp.where(best.held, grid.log_mass, jax.lax.stop_gradient(grid.log_mass))
        log_mass -= log_scale
        gain = jnp.exp(jnp.minimum(log_mass + log_marginal - log_multiplier, 30))
        shares = states.weights * jnp.exp(log_mass)[None]
        excess = gain - jnp.exp(log_mass + states.log_price) + subsidies @ shares
        curvature = gain * aversion
        springs = springs_at(terms, grid, rule, layout.cuts, log_multiplier, subsidies)
        stiffness = jnp.zeros_like(q)
        if springs is not None:
            stiffness = springs.stiffness * jnp.exp(-log_scale)
            excess -= stiffness * (q - springs.anchor)
        bound = jnp.where(q >= terms.cap, terms.cap, states.floor[last])
        totals = jnp.append(grid.price @ q - terms.x, grid.shares @ q - terms.least)
        return (excess, bound, totals), (gain, curvature + stiffness, stiffness, shares)

    (_, parts), ((d_excess, d_bound, d_totals), _) = eqx.filter_jvp(
        lambda terms: conditions(terms, optimum.cuts), (terms,), (d_terms,)
    )
    d_excess, d_bound, d_totals = (
        jnp.zeros(shape, q.dtype) if d is None else d
        for d, shape in ((d_excess, q.shape), (d_bound, q.shape), (d_totals, 1 + subsidies.size))
    )
    gain, curvature, stiffness, shares = parts
    sums = block_sum(jnp.column_stack([curvature, stiffness, -gain, shares.T]), last)
    movable = ((best.give > 0) | (sums[:, 1] > 0)) & (sums[:, 0] > 0)
    compliance = jnp.where(movable, 1 / jnp.where(movable, sums[:, 0], 1), 0)
    responses = compliance[:, None] * sums[:, 2:]  # Of q to log λ and to each subsidy.
    direct = jnp.where(movable, compliance * block_sum(d_excess, last), d_bound)

    rows = jnp.vstack([grid.price, grid.shares])
    system = rows @ responses
    binding = jnp.append(given is None, best.subsidies > 0) & (jnp.diag(system) != 0)
    system = jnp.where(binding[:, None], system, jnp.eye(binding.size, dtype=q.dtype))
    wanted = jnp.where(binding, -d_totals - rows @ direct, 0)
    if d_given is not None:
        wanted = wanted.at[0].set(d_given)
    d_multipliers = solve_small(system, wanted)
    tangent = Optimum(
        direct + responses @ d_multipliers,
        d_multipliers[0],
        d_multipliers[1:],
        jnp.zeros_like(optimum.cuts),
    )
    if not optimum.cuts.size:
        return optimum, tangent

    followed = followed_floor(terms, grid, best)
    d_cuts = _move_cuts(terms, d_terms, grid, rule, found, followed, optimum, tangent)
    # Nodes beside a cut slide along the free curve, or along the floor that they follow.
    d_excess, d_bound, _ = jax.jvp(lambda z: conditions(terms, z)[0], (optimum.cuts,), (d_cuts,))[1]
    slide = jnp.where(best.held, 0, compliance * block_sum(d_excess, last))
    slide = jnp.where((followed > 0) & ~movable, d_bound, slide)
    return optimum, tangent._replace(q=tangent.q + slide, cuts=d_cuts)


def _move_cuts(
    terms: Terms,
    d_terms: Terms,
    grid: Grid,
    rule: Rule,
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
