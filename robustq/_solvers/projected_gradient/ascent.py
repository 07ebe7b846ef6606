"""Preconditioned projected gradient ascent on the Lagrangian, on one grid.

docs/method.md gives one step as formulas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._numerics.projection import Labels
from ..._xla.vectors import dot
from ..grid import Grid
from ..quantile_problem import PerAverage, Scalar, Vector
from .blocks import ROUNDINGS_IN_A_SUM, Budget, meet_budget
from .budget_projection import project_onto_budget
from .lagrangian import Lagrangian, Linearisation

# Newton's method takes about five steps. After this many it is circling, and is restrained.
_UNRESTRAINED_STEPS = 8
# A gradient step this short still finds the blocks; a shorter one would only be lost in rounding.
_SHORTEST_STEP = 1 / 64
# Newton's correction says how well the levels are known. The whole step, and the change in λ, say
# how well the blocks are. Blocks change only at their ends, so those two count for only this much.
_WEIGHT_OF_WHOLE_STEP = 1e-3
# Under a limit on leverage, steps are quadratic once they have been halved twice.
_LONGEST_QUADRATIC_STEP = 0.25
# In a quadratic step, the projection cannot place a node with a smaller share of the budget.
_LEAST_SHARE_RESOLVED = 1e-10
# A test is passed only by this many times the error that is estimated for it.
_SAFETY = 8


class Iterate(NamedTuple):
    """A candidate optimum, and what the last step learned about it."""

    q: Vector
    log_multiplier: Scalar
    average_multipliers: PerAverage  # In units of λ.
    last: Labels  # The last node of each node's block.
    sensitivity: Vector  # -dq / d log λ; zero on a bound.
    active: Bool[Array, " n"]  # Whether a constraint, monotonicity too, keeps q off the free curve.
    error: Scalar
    steps: Int[Array, ""]

    @classmethod
    def start(
        cls, q: Vector, log_multiplier: Scalar, average_multipliers: PerAverage, steps: Array
    ) -> "Iterate":
        zeros, error = jnp.zeros_like(q), jnp.full_like(log_multiplier, jnp.inf)
        last, active = zeros.astype(jnp.int32), zeros > 0
        return cls(q, log_multiplier, average_multipliers, last, zeros, active, error, steps)


class _State(NamedTuple):
    iterate: Iterate
    move: Vector  # The last change of q.
    multiplier_move: Scalar  # The last change of log λ.
    step_length: Scalar  # Of the next gradient step, as a share of the full one.


def ascend(
    lagrangian: Lagrangian, budget: Budget | None, start: Iterate, tolerance: Scalar, max_steps: int
) -> Iterate:
    """Maximise the Lagrangian, moving λ to meet `budget` if there is one.

    There are two safeguards. The gradient step halves while the error does not, so that Newton's
    step cannot merely undo it. And after some steps a node, or λ, that turns back may go only half
    as far as it came, which brackets it as bisection does.
    """
    grid = lagrangian.grid
    cost = (
        dot(grid.price, start.q) if budget is None else budget.surplus + dot(grid.price, grid.floor)
    )
    typical_wealth = cost / grid.price.sum()

    def guarded_step(state: _State) -> _State:
        old = state.iterate
        new = _step(lagrangian, budget, old, state.step_length, typical_wealth, tolerance)
        stalled = new.error > 0.5 * old.error
        shorter = jnp.maximum(state.step_length / 2, _SHORTEST_STEP)
        circling = (old.steps - start.steps >= _UNRESTRAINED_STEPS) & (new.error > tolerance)
        circling &= ~_is_quadratic(grid, state.step_length)
        q = _restrained(old.q, new.q, state.move, circling)
        log_multiplier = _restrained(
            old.log_multiplier, new.log_multiplier, state.multiplier_move, circling
        )
        return _State(
            new._replace(q=q, log_multiplier=log_multiplier),
            q - old.q,
            log_multiplier - old.log_multiplier,
            jnp.where(stalled, shorter, state.step_length),
        )

    def unfinished(state: _State) -> Array:
        return (state.iterate.error > tolerance) & (state.iterate.steps < max_steps)

    zero = jnp.zeros_like(start.error)
    first = _State(start._replace(error=zero + jnp.inf), jnp.zeros_like(start.q), zero, zero + 1)
    found = jax.lax.while_loop(unfinished, guarded_step, first).iterate
    # A step marks every node that would rather be elsewhere. Only those in a flat are held back.
    last = found.last
    joined = (last > jnp.arange(last.size, dtype=last.dtype)) | (jnp.roll(last, 1) == last)
    return found._replace(active=(found.sensitivity == 0) | (joined & found.active))


def _restrained(old: Array, new: Array, came: Array, circling: Bool[Array, ""]) -> Array:
    """`new`, but if `circling` no further back from `old` than half the way that it `came`."""
    too_far = ((new - old) * came < 0) & (jnp.abs(new - old) > 0.5 * jnp.abs(came))
    return jnp.where(circling & too_far, old - 0.5 * came, new)


def _step(
    lagrangian: Lagrangian,
    budget: Budget | None,
    old: Iterate,
    step_length: Scalar,
    typical_wealth: Scalar,
    tolerance: Scalar,
) -> Iterate:
    """A projected gradient step, which finds the blocks, then a Newton step on their levels."""
    grid, limits = lagrangian.grid, jnp.finfo(old.q.dtype)
    step = lagrangian.scaled_gradient(old.q, old.log_multiplier).shortened(old.q, step_length)
    is_quadratic, log_multiplier = _is_quadratic(grid, step_length), old.log_multiplier
    if grid.log_growth is not None:
        model = lagrangian.quadratic_model(old.q, old.log_multiplier)
        step = jax.tree.map(lambda a, b: jnp.where(is_quadratic, a, b), model, step)
    if grid.log_growth is None or budget is None:
        level, last = lagrangian.project(step)
    else:
        shift, level, last = project_onto_budget(lagrangian, step, budget)
        log_multiplier += shift

    linearised = lagrangian.linearise(level, last, log_multiplier)
    blocks = linearised.blocks
    if budget is None:
        change = jnp.zeros_like(old.log_multiplier)
        q, sensitivity = blocks.levels(change)
    else:
        change, q, sensitivity = meet_budget(blocks, budget, grid.price, grid.floor, lagrangian.cap)

    # An average changes to first order as a junction slides, so the whole step must be short.
    weight = 1.0 if grid.log_growth is not None and grid.shares.size else _WEIGHT_OF_WHOLE_STEP
    weight_by_node = weight
    if grid.log_growth is not None:
        q, change = jnp.where(is_quadratic, level, q), jnp.where(is_quadratic, 0, change)
        worth = (grid.price + step.metric * step.risk_tolerance) * (1 + q / typical_wealth)
        resolved = jnp.minimum(worth / (_LEAST_SHARE_RESOLVED * grid.price.sum()), 1)
        weight_by_node = jnp.where(is_quadratic, resolved, weight)

    # The error is the move beyond rounding, relative to the risk tolerance or to wealth if less.
    move = jnp.maximum(jnp.abs(q - level), weight_by_node * jnp.abs(q - old.q))
    move -= linearised.rounding * blocks.risk_tolerance + ROUNDINGS_IN_A_SUM * limits.eps * q
    unit = jnp.minimum(blocks.risk_tolerance, q + typical_wealth) + limits.tiny
    error = jnp.max(move / unit)
    residual_error = jnp.clip(error, 0, tolerance) * unit / blocks.risk_tolerance
    log_multiplier += change
    drift = weight * jnp.abs(log_multiplier - old.log_multiplier)
    drift -= limits.eps * jnp.abs(old.log_multiplier)
    return Iterate(
        q,
        log_multiplier,
        old.average_multipliers,
        last,
        sensitivity,
        _is_unbalanced(linearised, residual_error),
        jnp.maximum(jnp.maximum(error, drift), 0),
        old.steps + 1,
    )


def _is_quadratic(grid: Grid, step_length: Scalar) -> Bool[Array, ""]:
    """Whether to project the quadratic model, and take no Newton step after that.

    Newton's step keeps each block's shape, so it can carry a junction to and fro across its place.
    The quadratic model lets junctions slide. It is no first choice, as it is slow from far away.
    """
    return (step_length <= _LONGEST_QUADRATIC_STEP) & (grid.log_growth is not None)


def _is_unbalanced(linearised: Linearisation, residual_error: Vector) -> Bool[Array, " n"]:
    """Whether each node's block has a node that would rather be at another level.

    Nodes that are joined only because they coincide are still on the free curve.
    """
    # Nodes that coincide are a free boundary's error apart, which is about this at the most.
    coincident = jnp.finfo(residual_error.dtype).eps ** 0.6
    noise = coincident + _SAFETY * (linearised.rounding / 2 + residual_error)
    return linearised.imbalance > noise
