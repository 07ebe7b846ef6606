"""The multiplier at which a Newton model of the blocks' levels spends the budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.roots import bracketed_newton
from ..._xla.vectors import dot
from ..terms import Scalar, Vector, moved


class Blocks(NamedTuple):
    """Each node's block, to first order around `level`."""

    level: Vector
    excess: Vector  # log(Σ mass · V_x / λ Σ price), zero at the block's optimum.
    tolerance: Vector  # The wealth that lowers `excess` by one.
    floor: Vector
    cap: Scalar
    pole: Vector | None
    steepest: Scalar  # The greatest `excess` that a node would have on its own.

    def respond(self, change: Scalar) -> tuple[Vector, Vector]:
        """The levels once log λ rises by `change`, and how fast they fall with it."""
        free, rate = moved(self.level, (self.excess - change) * self.tolerance, self.pole)
        inside = (free >= self.floor) & (free <= self.cap)
        level = jnp.minimum(jnp.maximum(free, self.floor), self.cap)
        return level, jnp.where(inside, rate * self.tolerance, 0)


class Budget(NamedTuple):
    """What is left to spend above the floor."""

    surplus: Scalar
    exhausted: Bool[Array, ""]  # The floor takes it all.
    ample: Bool[Array, ""]  # Even the cap costs less.

    @classmethod
    def of(cls, x: Scalar, price: Vector, floor: Vector, cap: Scalar) -> "Budget":
        surplus, eps = x - dot(price, floor), jnp.finfo(x.dtype).eps
        return cls(surplus, surplus <= 64 * eps * x, x * (1 + 64 * eps) >= cap * price.sum())


def spend(
    blocks: Blocks, budget: Budget, price: Vector, floor: Vector
) -> tuple[Scalar, Vector, Vector]:
    """The change in log λ that spends the budget, the levels, and how fast they fall with it."""
    eps = jnp.finfo(price.dtype).eps
    # Nodes that pooled under a higher floor can make the blocks unaffordable; they must part.
    tangled = dot(price, blocks.floor - floor) >= budget.surplus
    corner = budget.exhausted | budget.ample

    def propose(change: Scalar) -> tuple[Array, Scalar, Array]:
        level, give = blocks.respond(change)
        spent, slope = jnp.sum(price * (level - floor)), jnp.sum(price * give)
        miss = spent - budget.surplus
        if blocks.pole is None:
            newton = miss / slope
        else:  # Near a pole spending is exponential in log λ.
            newton = jnp.where(spent > 0, jnp.log(spent / budget.surplus) * spent, miss) / slope
        # With every block at a bound there is no slope: widen the search instead.
        stride = 4 + 4 * jnp.abs(change)
        step = jnp.where(jnp.abs(newton) < stride, newton, jnp.sign(miss) * stride)
        final = corner | tangled | ~(jnp.abs(miss) > eps**0.7 * budget.surplus)
        return miss > 0, change + jnp.where(final & ~(slope > 0), 0, step), final

    change = bracketed_newton(propose, jnp.zeros_like(budget.surplus))
    # With nothing to spend, λ is the least at which every block stays on its floor. With more
    # than the cap costs it is zero, and the greatest that keeps every block on the cap stands in.
    bound = jnp.where(budget.ample, blocks.cap, blocks.floor)
    leaving = blocks.excess + (blocks.level - bound) / blocks.tolerance
    first_to_leave = jnp.where(budget.ample, leaving.min(), leaving.max())
    parting = 1 + jnp.maximum(jnp.maximum(blocks.steepest, first_to_leave), 0)
    change = jnp.where(corner, first_to_leave, jnp.where(tangled, parting, change))
    level, give = blocks.respond(change)
    level = jnp.where(budget.ample, blocks.cap, jnp.where(budget.exhausted, floor, level))
    waiting = jnp.where(~budget.ample & (leaving == first_to_leave), blocks.tolerance, 0)
    return change, level, jnp.where(corner, waiting, give)
