"""A projection that also meets the budget, for a limit on leverage.

Where a ramp meets a flat, their junction slides as λ changes, and so the blocks do. A change of λ
for fixed blocks would be too short, or impossible. Here λ is found by projecting again and again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._numerics.projection import Labels
from ..._xla.vectors import dot
from ..quantile_problem import Scalar, Vector
from .blocks import WIDENING, Budget
from .lagrangian import GradientStep, Lagrangian

# Spending is a staircase in log λ, with a stair for each node that a junction passes. Half of these
# rounds would bisect down to one stair.
_MAX_ROUNDS = 60
# A quadratic model wants only so much wealth even for nothing, which may not spend the budget.
_REACH_OF_QUADRATIC_MODEL = 2


class _Search(NamedTuple):
    shift: Scalar  # Of log λ, in the last projection.
    overspent: Scalar
    level: Vector
    last: Labels
    trial: Scalar
    low: Scalar
    high: Scalar
    rounds: Int[Array, ""]


def project_onto_budget(
    lagrangian: Lagrangian, step: GradientStep, budget: Budget
) -> tuple[Scalar, Vector, Labels]:
    """The rise in log λ for which the projected `step` spends the budget, and that projection.

    It is the secant method within a bracket, which unlike `roots` has to begin without one, and to
    keep its last projection.
    """
    grid = lagrangian.grid
    # The blocks are then right but for a node or so, and Newton's step on them does the rest.
    close = jnp.finfo(grid.z.dtype).eps ** 0.55 * budget.surplus
    at_corner = budget.exhausted | budget.ample
    farthest = jnp.where(step.has_costs, _REACH_OF_QUADRATIC_MODEL, jnp.inf).astype(close.dtype)

    def another_round(old: _Search) -> _Search:
        shift = old.trial
        level, last = lagrangian.project(step.with_multiplier_raised(shift))
        overspent = dot(grid.price, level - grid.floor) - budget.surplus
        low = jnp.where(overspent > 0, shift, old.low)
        high = jnp.where(overspent > 0, old.high, shift)
        # At first the slope is that of nodes which are all free, and so is too steep if anything.
        secant = (old.overspent - overspent) / (shift - old.shift)
        slope = jnp.where(old.rounds == 0, dot(grid.price, step.risk_tolerance), secant)
        longest = WIDENING * jnp.where(old.rounds == 0, 1, jnp.abs(shift))
        trial = shift + jnp.clip(overspent / jnp.maximum(slope, 0), -longest, longest)
        trial = jnp.where((trial > low) & (trial < high), trial, (low + high) / 2)
        trial = jnp.clip(trial, -farthest, farthest)
        return _Search(shift, overspent, level, last, trial, low, high, old.rounds + 1)

    def unfinished(search: _Search) -> Array:
        may_improve = (search.trial > search.low) & (search.trial < search.high)
        may_improve &= (
            ~at_corner & (jnp.abs(search.overspent) > close) & (search.rounds < _MAX_ROUNDS)
        )
        return (search.rounds == 0) | may_improve

    zero, labels = jnp.zeros_like(close), jnp.zeros(grid.z.size, jnp.int32)
    first = _Search(
        zero, zero, step.target, labels, zero, zero - jnp.inf, zero + jnp.inf, jnp.int32(0)
    )
    found = jax.lax.while_loop(unfinished, another_round, first)
    return found.shift, found.level, found.last
