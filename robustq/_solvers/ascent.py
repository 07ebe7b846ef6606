"""Preconditioned projected gradient ascent on the Lagrangian, on one grid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .budget import Blocks, Budget, spend
from .grid import Grid
from .projection import Labels, block_max, block_sum, pool
from .terms import Scalar, Terms, Vector, moved

_TRUSTING_STEPS = 8


class Springs(NamedTuple):
    """A pull on the last node of each flat that ends on a rising floor.

    Such a flat lengthens as its level rises, and takes in states where wealth is worth less than
    it costs. To first order that adds stiffness · (q - anchor) to the node's price.
    """

    stiffness: Vector
    anchor: Vector


class Iterate(NamedTuple):
    """A candidate optimum, and what the last step learned about it."""

    q: Vector
    log_multiplier: Scalar
    subsidies: Float[Array, " averages"]  # Each average's multiplier over λ.
    last: Labels  # The last node of each node's block.
    give: Vector  # -dq / d log λ; zero at a bound.
    held: Bool[Array, " n"]  # Off the free curve: on a flat or at a bound.
    error: Scalar
    steps: Int[Array, ""]

    @classmethod
    def start(cls, q: Vector, log_multiplier: Scalar, subsidies: Array, steps: Array) -> "Iterate":
        blank = jnp.zeros_like(q)
        error = jnp.full_like(log_multiplier, jnp.inf)
        return cls(
            q, log_multiplier, subsidies, blank.astype(jnp.int32), blank, blank > 0, error, steps
        )


def net_price(grid: Grid, subsidies: Float[Array, " averages"]) -> Vector:
    """The nodes' prices, less what the averages' multipliers pay for wealth there."""
    return grid.price - subsidies @ grid.shares if subsidies.size else grid.price


def ascend(
    terms: Terms,
    grid: Grid,
    springs: Springs | None,
    budget: Budget | None,
    start: Iterate,
    tolerance: Scalar,
    max_steps: int,
) -> Iterate:
    """Maximise the Lagrangian, moving λ to meet `budget` if there is one.

    Steps are first taken whole. If that has not converged, the safeguard sets in: a node that
    turns back may go only half as far as it came, which brackets its optimum as bisection does.
    """
    states, cap = grid.states, terms.cap
    limits = jnp.finfo(grid.z.dtype)
    net = net_price(grid, start.subsidies)
    typical = (terms.x if budget is not None else grid.price @ start.q) / grid.price.sum()

    def price_at(q: Vector) -> Vector:
        return net if springs is None else net + springs.stiffness * (q - springs.anchor)

    def step(state: tuple[Iterate, Vector]) -> tuple[Iterate, Vector]:
        now, previous = state
        target, metric = _scaled_gradient(grid, now.q, now.log_multiplier, price_at(now.q))
        level, last = pool(target, metric, states.floor, jnp.full_like(target, jnp.inf))
        level = jnp.minimum(level, cap)

        # One Newton step per block, in logarithms, where exponential utility is linear.
        log_marginal, aversion = states.marginal(level)
        log_gain = grid.log_mass + log_marginal - now.log_multiplier
        peak = block_max(log_gain, last)
        gain, price = jnp.exp(log_gain - peak), price_at(level)
        columns = [
            gain,
            gain * aversion,
            price,
            jnp.abs(gain - price * jnp.exp(jnp.minimum(-peak, 0.9 * math.log(limits.max)))),
        ]
        if springs is not None:
            columns.append(springs.stiffness)
        gains, curvature, prices, strain, *stiffness = block_sum(jnp.stack(columns, 1), last).T
        # A block that is paid to hold wealth has no optimum of its own; it rises into the next.
        paid = prices < 0
        prices = jnp.maximum(jnp.abs(prices), limits.tiny)
        excess = peak + jnp.log(gains) - jnp.log(prices)
        excess = jnp.where(paid, 2 + jnp.abs(excess), excess)
        block_tolerance = 1 / (curvature / gains + sum(stiffness) / prices)
        pole = None if states.pole is None else states.pole[last]
        blocks = Blocks(level, excess, block_tolerance, states.floor[last], cap, pole)
        if budget is None:
            change = jnp.zeros_like(now.log_multiplier)
            q, give = blocks.respond(change)
        else:
            change, q, give = spend(blocks, budget, grid.price, states.floor)

        noise = 64 * limits.eps * (1 + jnp.abs(log_marginal) + jnp.abs(now.log_multiplier))
        noise *= (
            grid.price / jnp.maximum(jnp.abs(price), limits.tiny) if net is not grid.price else 1
        )
        scale = jnp.minimum(block_tolerance, q + typical) + limits.tiny
        # Newton's correction says how well the levels are known, the whole step how well the
        # blocks are; blocks change only at their ends, so that is the milder test.
        distance = jnp.maximum(jnp.abs(q - level), 1e-3 * jnp.abs(q - now.q))
        error = jnp.maximum(distance - noise * block_tolerance - 8 * limits.eps * q, 0) / scale
        error = jnp.maximum(
            error.max(), 1e-3 * jnp.abs(change) - limits.eps * jnp.abs(now.log_multiplier)
        )
        held = (give == 0) | (strain > (limits.eps**0.6 + 4 * noise + 8 * tolerance) * gains) & (
            block_sum(jnp.ones_like(q), last) > 1
        )

        move = q - now.q
        turned = (now.steps - start.steps >= _TRUSTING_STEPS) & (move * previous < 0)
        most = 0.5 * jnp.abs(previous)
        move = jnp.where(turned & (error > tolerance), jnp.clip(move, -most, most), move)
        q = jnp.where(move == q - now.q, q, now.q + move)
        log_multiplier = now.log_multiplier + change
        return Iterate(
            q, log_multiplier, now.subsidies, last, give, held, error, now.steps + 1
        ), move

    def unfinished(state: tuple[Iterate, Vector]) -> Array:
        return (state[0].error > tolerance) & (state[0].steps < max_steps)

    start = start._replace(error=jnp.full_like(start.error, jnp.inf))
    return jax.lax.while_loop(unfinished, step, (start, jnp.zeros_like(start.q)))[0]


def _scaled_gradient(
    grid: Grid, q: Vector, log_multiplier: Scalar, price: Vector
) -> tuple[Vector, Vector]:
    """A target for each node, and the metric in which target - q is the Lagrangian's gradient.

    The target is a Newton step on log(gain / price), and the metric is the risk aversion times
    the logarithmic mean of the two.
    """
    limits = jnp.finfo(q.dtype)
    log_marginal, aversion = grid.states.marginal(q)
    log_gain = grid.log_mass + log_marginal - log_multiplier
    if price is grid.price:
        log_price = grid.log_mass + grid.states.log_price
    else:
        log_price = jnp.log(jnp.maximum(jnp.abs(price), limits.tiny))
    ratio = log_gain - log_price
    size = jnp.abs(ratio) + limits.eps**2
    shortfall = -jnp.expm1(-size)
    step = jnp.where(price < 0, size * (2 - shortfall) / shortfall, ratio) / aversion
    largest = jnp.minimum(jnp.maximum(log_gain, log_price), 0.4 * math.log(limits.max))
    metric = aversion * jnp.exp(largest) * shortfall / size
    target, _ = moved(q, step, grid.states.pole)
    if grid.states.pole is not None:
        metric *= jnp.where(
            jnp.abs(step) * aversion > limits.eps**0.5,
            jnp.abs(step / jnp.where(target == q, step, target - q)),
            1,
        )
    return target, jnp.clip(metric, limits.tiny / limits.eps, limits.max * limits.eps)
