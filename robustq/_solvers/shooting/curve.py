"""The optimal Q and its slack G, as functions of the score."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.roots import with_implicit_derivative
from ..failure import constant
from ..solution import AbstractCurve, Scalar
from .flats import NO_BOUND, ON_CAP
from .free_curve import free_curve, is_between_bounds
from .integrator import STAGES, stages_between
from .multiplier import LOG_UNDERFLOW, CurveWithFlats
from .results import finite_or_zero, slack_rise
from .system import HUGE, MAX_LOG_RATIO, RightHandSide, System, Vector, higher

# No probability in float64 has a score beyond this.
_FARTHEST_SCORE = 38.5


class ShootingCurve(AbstractCurve):
    """Q, from its multiplier and its flats. Between the flats the free curve is solved for anew."""

    system: System
    optimum: CurveWithFlats
    typical_wealth: Scalar

    def knots(self) -> Float[Array, " knots"]:
        return self.optimum.edges

    def wealth(self, z: Vector) -> Vector:
        finite = jnp.clip(z, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        coefficients = self.system.at(finite)
        wealth = self.optimum.flats.quantile(finite, self._free_curve(coefficients))
        wealth = higher(wealth, coefficients.least)
        bound = jnp.where(z > 0, coefficients.cap, coefficients.least)
        wealth = jnp.where(self._tends_to_bound(jax.lax.stop_gradient(z)), bound, wealth)
        return jnp.where(wealth >= HUGE, jnp.inf, wealth)

    def slack(self, z: Vector) -> Vector:
        """G, integrated from that end of each flat at which it is known to be zero."""
        flats, edges = self.optimum.flats, self.optimum.edges
        # Beyond the range of scores G is as at its end, which is not zero on a bound.
        z = jnp.clip(z, edges[0], edges[-1])
        index, on_flat = flats.locate(z)
        on_flat |= (z == edges[0]) & (flats.start[0] == edges[0])
        from_the_end = self._is_known_at_end(z, index)
        # The steps from that end to `z` are some whole ones, and a part of the one that holds it.
        step = jnp.clip(jnp.searchsorted(edges, z) - 1, 0, edges.size - 2)
        left = jnp.concatenate([edges[:-1], jnp.where(from_the_end, z, edges[step])])
        right = jnp.concatenate([edges[1:], jnp.where(from_the_end, edges[step + 1], z)])
        whole, part = jnp.split(self._rises(left, right), [edges.size - 1])
        flat_of_step = flats.locate((edges[:-1] + edges[1:]) / 2)[0]
        on_same_flat = jnp.where(flat_of_step[None] == flat_of_step[:, None], whole[None], 0)
        before, after = (
            jnp.tril(on_same_flat, -1).sum(axis=1),
            jnp.triu(on_same_flat, 1).sum(axis=1),
        )
        slack = jnp.where(from_the_end, -part - after[step], part + before[step])
        return jnp.where(on_flat, slack, 0)

    def _free_curve(self, coefficients: RightHandSide) -> Vector:
        """The free curve, clipped to its bounds, with its derivatives."""
        log_multiplier = self.optimum.log_multiplier
        free = free_curve(*constant((coefficients, log_multiplier, self.typical_wealth)))
        is_inside = is_between_bounds(free, coefficients)
        # Where a bound holds the root is not used, but it must not sit on the pole.
        root = jnp.where(is_inside, free, coefficients.least + self.typical_wealth)
        root = with_implicit_derivative(
            lambda q: coefficients.log_ratio(q, finite_or_zero(log_multiplier))[0], root
        )
        bound = jnp.where(free >= coefficients.cap, coefficients.cap, coefficients.least)
        return jnp.where(is_inside, root, bound)

    def _tends_to_bound(self, z: Vector) -> Bool[Array, " n"]:
        """Whether `z` is infinite and Q has a bound as its limit there.

        So it is where wealth becomes free, and where it becomes infinitely dear while the claim
        stays finite.
        """
        is_extreme = jnp.abs(self.system.kernel.log_at_score(-z)) > -LOG_UNDERFLOW
        is_extreme &= (z > 0) | jnp.isfinite(self.system.objective.cases.claim.at_score(z))
        return jnp.isinf(z) & is_extreme & jnp.isfinite(self.optimum.log_multiplier)

    def _is_known_at_end(self, z: Vector, index: Int[Array, " n"]) -> Bool[Array, " n"]:
        """Whether to integrate back from the end of the flat `index`, not on from its start.

        G jumps by a floor's multiplier where that floor begins, and by the cap's at p = 1, so the
        path must not cross there. Without a bound both ends serve, and the nearer tail is better.
        """
        flats, floors = self.optimum.flats, self.system.floors
        divide = jnp.where(flats.bound == ON_CAP, jnp.inf, floors.scores[floors.highest(flats.end)])
        return z > jnp.where(flats.bound == NO_BOUND, 0, divide)[index]

    def _rises(self, left: Vector, right: Vector) -> Vector:
        """The change in G over each of these steps, none of which may straddle an edge."""
        log_multiplier, flats = self.optimum.log_multiplier, self.optimum.flats
        z, log_mass = stages_between(left, right)
        coefficients = self.system.at(z)
        index, on_flat = flats.locate(z)
        level = jnp.where(on_flat, flats.level[index], coefficients.least + self.typical_wealth)
        level = self.system.clear_of_pole(higher(level, coefficients.least))
        log_unit = finite_or_zero(log_multiplier)
        log_ratio = jnp.minimum(coefficients.log_ratio(level, log_unit)[0], MAX_LOG_RATIO)
        price = jnp.where(on_flat, jnp.exp(log_mass + coefficients.log_kernel), 0)
        rises = slack_rise(price * jnp.exp(log_ratio), price, log_unit, log_multiplier)
        return rises.reshape(-1, STAGES).sum(axis=1)
