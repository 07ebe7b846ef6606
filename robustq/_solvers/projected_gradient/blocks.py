"""Newton's method on the levels of blocks, and on the λ that spends the budget.

A *block* is a run of nodes that the projection has joined: a flat, a single node, or under a limit
on leverage a run of flats and ramps. It has one free level, at which its nodes' marginal values
and prices balance: Σ mass · V_x = λ Σ price. This is the paper's (3.24), G = 0 at both its ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.roots import bracketed_newton
from ..._xla.logarithm import expm1
from ..._xla.vectors import dot
from ..quantile_problem import Scalar, Vector

# The rounding in a sum over the grid, in units of the machine's epsilon.
ROUNDINGS_IN_A_SUM = 64
# Exponents are kept within this share of the floats' range, so that their squares are finite.
SAFE_SHARE_OF_RANGE = 0.4
# Where spending has no slope to follow, log λ moves by this, plus this times its move so far.
WIDENING = 4
# Near its own pole, the elasticity of V_x in the distance to it is the relative risk aversion,
# which is seldom below this.
_LEAST_ELASTICITY = 0.1


def after_newton_step(
    q: Vector, residual: Vector, risk_tolerance: Vector, pole: Vector | None
) -> tuple[Vector, Vector]:
    """q after Newton's step of residual · risk_tolerance, and its derivative in the residual.

    Near a pole V_x is a power of the distance to it, so the step is taken in that distance's
    logarithm: exact for power utility, and never out of the domain.
    """
    step = residual * risk_tolerance
    if pole is None:
        return q + step, risk_tolerance
    has_pole = pole > -jnp.inf
    distance = jnp.where(has_pole, q - pole, 1)
    # The pole belongs to the greatest loss. In a state with a far smaller one, V_x hardly feels it,
    # and a step up in that logarithm would be absurdly long.
    feels_pole = distance > _LEAST_ELASTICITY * risk_tolerance
    distance = jnp.where(feels_pole | (step < 0), distance, risk_tolerance)
    reach = SAFE_SHARE_OF_RANGE * jnp.log(jnp.finfo(q.dtype).max)
    exponent = jnp.where(has_pole, jnp.clip(step / distance, -reach, reach), 0)
    factor = jnp.exp(exponent)
    # The same number, measured from whichever of q and the pole it is nearer to.
    curved = jnp.where(exponent < -1, pole + distance * factor, q + distance * expm1(exponent))
    return jnp.where(has_pole, curved, q + step), factor * risk_tolerance


class Blocks(NamedTuple):
    """For each node, its block's bounds, and its condition to first order around `level`."""

    level: Vector
    residual: Vector  # log(Σ mass · V_x / λ Σ price), zero at the block's optimum.
    risk_tolerance: Vector  # The wealth that lowers `residual` by one.
    floor: Vector
    cap: Vector | Scalar
    pole: Vector | None
    node_residuals: Vector  # The residual that each node would have on its own.

    def levels(self, change: Scalar) -> tuple[Vector, Vector]:
        """The levels once log λ rises by `change`, and their sensitivity -dq / d log λ."""
        residual = self.residual - change
        free, sensitivity = after_newton_step(self.level, residual, self.risk_tolerance, self.pole)
        inside = (free >= self.floor) & (free <= self.cap)
        level = jnp.minimum(jnp.maximum(free, self.floor), self.cap)
        return level, jnp.where(inside, sensitivity, 0)


class Budget(NamedTuple):
    """What is left to spend above the floor."""

    surplus: Scalar
    exhausted: Bool[Array, ""]  # The floor takes it all.
    ample: Bool[Array, ""]  # Even the cap costs less.

    @classmethod
    def of(cls, x: Scalar, price: Vector, floor: Vector, cap: Scalar) -> "Budget":
        surplus, rounding = x - dot(price, floor), ROUNDINGS_IN_A_SUM * jnp.finfo(x.dtype).eps
        return cls(surplus, surplus <= rounding * x, x * (1 + rounding) >= cap * price.sum())


def meet_budget(
    blocks: Blocks, budget: Budget, price: Vector, floor: Vector, cap: Scalar
) -> tuple[Scalar, Vector, Vector]:
    """The change in log λ that spends the budget, and `Blocks.levels` for it."""
    # Blocks that were joined against a bound may be unable to spend so little, or so much. λ then
    # moves far enough for the next projection to part them.
    too_dear = dot(price, blocks.floor - floor) >= budget.surplus
    too_cheap = jnp.asarray(False)
    if blocks.cap.ndim:
        too_cheap = dot(price, blocks.cap - floor) <= budget.surplus
    at_corner = budget.exhausted | budget.ample
    # Newton's step squares the error, so one more from here leaves only rounding.
    close = jnp.finfo(price.dtype).eps ** 0.7 * budget.surplus

    def propose(change: Scalar) -> tuple[Array, Scalar, Array]:
        level, sensitivity = blocks.levels(change)
        spent, slope = dot(price, level - floor), dot(price, sensitivity)
        overspent = spent - budget.surplus
        newton = overspent / slope
        if blocks.pole is not None:  # Near a pole, spending is exponential in log λ.
            newton = jnp.where(spent > 0, jnp.log(spent / budget.surplus) * spent / slope, newton)
        longest = WIDENING * (1 + jnp.abs(change))
        step = jnp.where(jnp.abs(newton) < longest, newton, jnp.sign(overspent) * longest)
        final = at_corner | too_dear | too_cheap | ~(jnp.abs(overspent) > close)
        return overspent > 0, change + jnp.where(final & ~(slope > 0), 0, step), final

    change = bracketed_newton(propose, jnp.zeros_like(budget.surplus))

    # With nothing to spend, λ is the least at which every block stays on its floor. With more
    # than the cap costs it is zero, and the greatest that keeps every block on the cap stands in.
    bound = jnp.where(budget.ample, blocks.cap, blocks.floor)
    leaves_at = blocks.residual + (blocks.level - bound) / blocks.risk_tolerance
    first_to_leave = jnp.where(budget.ample, leaves_at.min(), leaves_at.max())
    parting = 1 + jnp.maximum(jnp.maximum(blocks.node_residuals.max(), first_to_leave), 0)
    change = jnp.where(too_dear, parting, change)
    if blocks.cap.ndim:
        change = jnp.where(too_cheap, jnp.minimum(blocks.residual.min(), 0) - 1, change)
    change = jnp.where(at_corner, first_to_leave, change)
    level, sensitivity = blocks.levels(change)
    level = jnp.where(budget.ample, cap, jnp.where(budget.exhausted, floor, level))
    about_to_leave = ~budget.ample & (leaves_at == first_to_leave)
    at_corner_sensitivity = jnp.where(about_to_leave, blocks.risk_tolerance, 0)
    return change, level, jnp.where(at_corner, at_corner_sensitivity, sensitivity)
