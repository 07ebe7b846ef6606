"""The solution as a function: the free curve cut by flats, and the slack on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import normal
from ..failure import constant
from ..solution import AbstractCurve, Scalar
from .flats import LOOSE, ON_CAP, Flats
from .integrator import gauss_rule
from .system import CEILING, Points, States, System, free_curve, with_derivatives

# No probability in float64 has a score beyond this.
_FARTHEST = 38.5


class Nodes(NamedTuple):
    """The stages of the integrator's steps as a quadrature rule. Unused ones have no mass."""

    z: Points
    log_mass: Points
    used: Bool[Array, " n"]


def nodes_between(left: Points, right: Points) -> Nodes:
    z, weights = (part.ravel() for part in gauss_rule(left, right))
    used = weights > 0
    z = jnp.where(used, z, 0)
    log_mass = jnp.log(jnp.where(used, weights, 1)) + normal.log_density(z)
    return Nodes(z, jnp.where(used, log_mass, -jnp.inf), used)


def finite_or_zero(value: Array) -> Array:
    """A stand-in for an infinite log λ, for terms that a bound then overrides."""
    return jnp.where(jnp.isfinite(value), value, 0)


class ShotCurve(AbstractCurve):
    """Q, from its multiplier and its flats. `edges` are the ends of the steps taken along it."""

    system: System
    log_multiplier: Scalar
    flats: Flats
    edges: Float[Array, " edges"]
    guess: Scalar

    def knots(self) -> Float[Array, " knots"]:
        return self.edges

    def wealth(self, z: Points) -> Points:
        states = self.system.at(jnp.clip(z, -_FARTHEST, _FARTHEST))
        free = free_curve(*constant((states, self.log_multiplier, self.guess)))
        wealth = self.cut(jnp.clip(z, -_FARTHEST, _FARTHEST), states, free.wealth)
        # At p = 0 and 1 the price may be infinite or nothing, and then a bound is the limit.
        log_price = self.system.kernel.log_at_score(-jax.lax.stop_gradient(z))
        endless = jnp.isinf(z) & (jnp.abs(log_price) > 700) & jnp.isfinite(self.log_multiplier)
        endless &= (z > 0) | jnp.isfinite(self.system.claim.at_score(jax.lax.stop_gradient(z)))
        wealth = jnp.where(endless, jnp.where(z > 0, states.cap, states.least), wealth)
        return jnp.where(wealth >= CEILING, jnp.inf, wealth)

    def cut(self, z: Points, states: States, free: Points) -> Points:
        """Q at `z`, with its derivatives, from the free curve's values there."""
        free = with_derivatives(states, finite_or_zero(self.log_multiplier), free)
        wealth = self.flats.cut(z, free)
        return jnp.where(wealth < states.least, states.least, wealth)

    def slack(self, z: Points) -> Points:
        flats, edges = self.flats, self.edges
        index, on_flat = flats.locate(z)
        # G is zero at a flat's free ends, and jumps where a floor begins: integrate towards there.
        floors = self.system.floors
        divide = jnp.where(flats.hold == ON_CAP, jnp.inf, floors.scores[floors.highest(flats.end)])
        leftwards = z > jnp.where(flats.hold == LOOSE, 0, divide)[index]
        # Beyond the range of scores G is as at its end, which is not zero on a bound.
        below = (z <= edges[0]) & (flats.start[0] <= edges[0])
        last = flats.locate(edges[-1:])
        above = (z > edges[-1]) & last[1]
        index = jnp.where(above, last[0], index)
        leftwards = jnp.where(below, (flats.hold[0] != LOOSE) & (divide[0] < edges[0]), leftwards)
        leftwards = jnp.where(above, flats.hold[index] != ON_CAP, leftwards)
        z = jnp.clip(z, edges[0], edges[-1])
        step = jnp.clip(jnp.searchsorted(edges, z) - 1, 0, edges.size - 2)
        left = jnp.concatenate([edges[:-1], jnp.where(leftwards, z, edges[step])])
        right = jnp.concatenate([edges[1:], jnp.where(leftwards, edges[step + 1], z)])
        whole, part = jnp.split(self.rises(left, right), [edges.size - 1])
        owner = flats.locate((edges[:-1] + edges[1:]) / 2)[0]
        order = jnp.arange(whole.size)
        same = owner[None] == owner[:, None]
        before = jnp.sum(jnp.where(same & (order[None] < order[:, None]), whole[None], 0), axis=1)
        after = jnp.sum(jnp.where(same & (order[None] > order[:, None]), whole[None], 0), axis=1)
        slack = jnp.where(leftwards, -part - after[step], part + before[step])
        return jnp.where(on_flat | below | above, slack, 0)

    def rises(self, left: Points, right: Points) -> Points:
        """The change in G over each of these steps, none of which may straddle an edge."""
        nodes = nodes_between(left, right)
        slopes = self.weighted_slopes(nodes, self.system.at(nodes.z))
        return slopes.reshape(left.size, -1).sum(axis=1)

    def weighted_slopes(self, nodes: Nodes, states: States) -> Points:
        """G′ times the mass of each node."""
        index, on_flat = self.flats.locate(nodes.z)
        counted = on_flat & nodes.used
        level = self.system.off_pole(jnp.maximum(self.flats.level[index], states.least))
        level = jnp.where(counted, level, jax.lax.stop_gradient(2 * states.least + 1))
        log_mass = jnp.where(counted, nodes.log_mass, -jnp.inf)
        gain = jnp.exp(log_mass + states.marginal(level)[0])
        loss = jnp.exp(log_mass + states.log_price + finite_or_zero(self.log_multiplier))
        loss = jnp.where(self.log_multiplier == -jnp.inf, 0, loss)
        return jnp.where(counted & (self.log_multiplier == jnp.inf), -jnp.inf, gain - loss)
