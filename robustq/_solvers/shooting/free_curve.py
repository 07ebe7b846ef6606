"""The free curve: the wealth at which V_x = λ Qρ(1-p). It is 𝔖(λ Qρ(1-p), p), with 𝔖 of (3.17)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.roots import bracketed_newton
from ..solution import Scalar
from .bracket import downward_target, least_change
from .system import RightHandSide, Vector

Flags = Bool[Array, " n"]

# Newton's method squares the error, so one more step from here leaves only rounding.
_NEARLY_ZERO = 1e-8


def free_curve(coefficients: RightHandSide, log_multiplier: Scalar, guess: Scalar) -> Vector:
    """The free curve, clipped to its bounds. It is not differentiable.

    The search tries the lower bound first, and then that plus a positive `guess` of wealth.
    """
    least, cap = coefficients.least, coefficients.cap

    def propose(q: Vector) -> tuple[Flags, Vector, Flags]:
        log_ratio, aversion = coefficients.log_ratio(q, log_multiplier)
        is_low, step = log_ratio > 0, log_ratio / aversion
        target = jnp.where(is_low, q + step, downward_target(least, q, step))
        # On the pole, and where V_x has overflowed or underflowed, there is no step to trust.
        blind = jnp.where(is_low, 2 * q - least + guess, (least + q) / 2)
        target = jnp.minimum(jnp.where(jnp.isfinite(step) & (q > least), target, blind), cap)
        # This also ends the search on a bound that the root lies beyond.
        stays = jnp.abs(target - q) < least_change(q)
        converged = (jnp.abs(log_ratio) < _NEARLY_ZERO) & (q > least)
        return is_low, jnp.where(stays, q, target), stays | converged

    return bracketed_newton(propose, jnp.where(log_multiplier == -jnp.inf, cap, least))


def is_between_bounds(free: Vector, coefficients: RightHandSide) -> Flags:
    """Where no bound holds the `free` curve, and it can be told apart from the pole of V_x."""
    least = jnp.maximum(coefficients.least, coefficients.integrand.least_wealth)
    return (free > least) & (free < coefficients.cap)
