"""Preconditioned projected gradient ascent on the Lagrangian, on one grid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.projection import Labels, block_totals, pool
from ..._xla.logarithm import log
from ..._xla.vectors import combine, dot, take
from ..terms import Scalar, Terms, Vector, moved
from .budget import Blocks, Budget, spend
from .grid import Grid

_TRUSTING_STEPS = 8
_SHORTEST_STEP = 1 / 64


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


class _Climb(NamedTuple):
    """An iterate, the last moves of q and of log λ, and the length of the next gradient step."""

    now: Iterate
    move: Vector
    change: Scalar
    length: Scalar


class _Lagrangian(NamedTuple):
    """Σ mass · V(q) - λ Σ price · q, for q between the grid's floor and `cap`."""

    grid: Grid
    cap: Scalar
    net: Vector
    springs: Springs | None

    def price(self, q: Vector) -> Vector:
        if self.springs is None:
            return self.net
        return self.net + self.springs.stiffness * (q - self.springs.anchor)

    def log_price(self, price: Vector) -> Vector:
        """The logarithm of the size of `price`, a result of that method."""
        if self.is_plain:
            return self.grid.log_mass + self.grid.states.log_price
        return jnp.log(jnp.maximum(jnp.abs(price), jnp.finfo(price.dtype).tiny))

    @property
    def is_plain(self) -> bool:
        """Whether prices are the market's own, and so positive."""
        return self.springs is None and not self.grid.shares.size


def net_price(grid: Grid, subsidies: Float[Array, " averages"]) -> Vector:
    """The nodes' prices, less what the averages' multipliers pay for wealth there."""
    return grid.price - combine(subsidies, grid.shares)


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

    There are two safeguards. The gradient step halves while the error does not, so that Newton's
    step cannot merely undo it. And after some steps a node, or λ, that turns back may go only half
    as far as it came, which brackets it as bisection does.
    """
    lagrangian = _Lagrangian(grid, terms.cap, net_price(grid, start.subsidies), springs)
    typical = (dot(grid.price, start.q) if budget is None else terms.x) / grid.price.sum()

    def guarded_step(state: _Climb) -> _Climb:
        now = state.now
        new = _step(lagrangian, budget, now, state.length, typical, tolerance)
        stalled = new.error > 0.5 * now.error
        length = jnp.where(stalled, jnp.maximum(state.length / 2, _SHORTEST_STEP), state.length)
        guarded = (now.steps - start.steps >= _TRUSTING_STEPS) & (new.error > tolerance)
        q = _restrained(now.q, new.q, state.move, guarded)
        log_multiplier = _restrained(now.log_multiplier, new.log_multiplier, state.change, guarded)
        new = new._replace(q=q, log_multiplier=log_multiplier)
        return _Climb(new, q - now.q, log_multiplier - now.log_multiplier, length)

    def unfinished(state: _Climb) -> Array:
        return (state.now.error > tolerance) & (state.now.steps < max_steps)

    zero = jnp.zeros_like(start.error)
    first = _Climb(start._replace(error=zero + jnp.inf), jnp.zeros_like(start.q), zero, zero + 1)
    return jax.lax.while_loop(unfinished, guarded_step, first).now


def _restrained(old: Array, new: Array, came: Array, guarded: Bool[Array, ""]) -> Array:
    """`new`, but no further back from `old` than half the way that it `came`."""
    too_far = ((new - old) * came < 0) & (jnp.abs(new - old) > 0.5 * jnp.abs(came))
    return jnp.where(guarded & too_far, old - 0.5 * came, new)


def _step(
    lagrangian: _Lagrangian,
    budget: Budget | None,
    now: Iterate,
    length: Scalar,
    typical: Scalar,
    tolerance: Scalar,
) -> Iterate:
    """A projected gradient step, which finds the blocks, then a Newton step on their levels."""
    grid, limits = lagrangian.grid, jnp.finfo(now.q.dtype)
    target, metric = _scaled_gradient(lagrangian, now.q, now.log_multiplier)
    target = jnp.where(length < 1, now.q + length * (target - now.q), target)
    level, last = pool(target, metric, grid.states.floor, jnp.full_like(target, jnp.inf))
    level = jnp.minimum(level, lagrangian.cap)
    blocks, strain, noise = _linearise(lagrangian, level, last, now.log_multiplier)
    if budget is None:
        change = jnp.zeros_like(now.log_multiplier)
        q, give = blocks.respond(change)
    else:
        change, q, give = spend(blocks, budget, grid.price, grid.states.floor)

    # Newton's correction says how well the levels are known, the whole step how well the blocks
    # are; blocks change only at their ends, so that is the milder test.
    distance = jnp.maximum(jnp.abs(q - level), 1e-3 * jnp.abs(q - now.q))
    distance -= noise * blocks.tolerance + 8 * limits.eps * q
    unit = jnp.minimum(blocks.tolerance, q + typical) + limits.tiny
    error = jnp.max(distance / unit)
    drift = 1e-3 * jnp.abs(change) - limits.eps * jnp.abs(now.log_multiplier)
    # Nodes that are pooled only because they coincide are still on the free curve.
    pooled = (last > jnp.arange(q.size, dtype=last.dtype)) | (jnp.roll(last, 1) == last)
    unsettled = jnp.clip(error, 0, tolerance) * unit / blocks.tolerance
    held = (give == 0) | (pooled & (strain > limits.eps**0.6 + 4 * noise + 8 * unsettled))
    error = jnp.maximum(jnp.maximum(error, drift), 0)
    log_multiplier = now.log_multiplier + change
    return Iterate(q, log_multiplier, now.subsidies, last, give, held, error, now.steps + 1)


def _scaled_gradient(
    lagrangian: _Lagrangian, q: Vector, log_multiplier: Scalar
) -> tuple[Vector, Vector]:
    """A target for each node, and the metric in which target - q is the Lagrangian's gradient.

    The target is a Newton step on log(gain / price), and the metric is the risk aversion times
    the logarithmic mean of the two.
    """
    grid, limits = lagrangian.grid, jnp.finfo(q.dtype)
    log_marginal, aversion = grid.states.marginal(q)
    log_gain, price = grid.log_mass + log_marginal - log_multiplier, lagrangian.price(q)
    log_price = lagrangian.log_price(price)
    ratio = log_gain - log_price
    size = jnp.abs(ratio) + limits.eps**2
    gap = -jnp.expm1(-size)  # Between gain and price, as a share of the larger.
    step = ratio if lagrangian.is_plain else jnp.where(price < 0, size * (2 - gap) / gap, ratio)
    step /= aversion
    larger = jnp.minimum(jnp.maximum(log_gain, log_price), 0.4 * math.log(limits.max))
    metric = aversion * jnp.exp(larger) * gap / size
    target, _ = moved(q, step, grid.states.pole)
    if grid.states.pole is not None:
        bend = jnp.abs(step / jnp.where(target == q, step, target - q))
        metric *= jnp.where(jnp.abs(step) * aversion > limits.eps**0.5, bend, 1)
    return target, jnp.clip(metric, limits.tiny / limits.eps, limits.max * limits.eps)


def _linearise(
    lagrangian: _Lagrangian, level: Vector, last: Labels, log_multiplier: Scalar
) -> tuple[Blocks, Vector, Vector]:
    """The blocks' conditions to first order, in logarithms, where exponential utility is linear.

    Also the hardest pull of any node, however light, on its block, and the rounding in all this.
    """
    grid, limits = lagrangian.grid, jnp.finfo(level.dtype)
    log_marginal, aversion = grid.states.marginal(level)
    log_gain, price = grid.log_mass + log_marginal - log_multiplier, lagrangian.price(level)
    pull = jnp.abs(log_gain - lagrangian.log_price(price))
    pull = pull if lagrangian.is_plain else jnp.where(price < 0, 1, pull)
    peak, strain = block_totals((log_gain, pull), last, peak=True)
    gain = jnp.exp(log_gain - peak)
    springs = () if lagrangian.springs is None else (lagrangian.springs.stiffness,)
    rows = (gain, gain * aversion, price, *springs)
    gains, curvature, prices, *stiffness = block_totals(rows, last)
    size = jnp.maximum(jnp.abs(prices), limits.tiny)
    excess = peak - log(jnp.maximum(size / gains, limits.tiny))
    noise = 64 * limits.eps * (1 + jnp.abs(log_marginal) + jnp.abs(log_multiplier))
    if not lagrangian.is_plain:
        # A block that is paid to hold wealth has no optimum of its own; it rises into the next.
        excess = jnp.where(prices < 0, 2 + jnp.abs(excess), excess)
        noise *= grid.price / jnp.maximum(jnp.abs(price), limits.tiny)
    tolerance = 1 / sum((each / size for each in stiffness), curvature / gains)
    floor, pole = jax.tree.map(lambda row: take(row, last), (grid.states.floor, grid.states.pole))
    steepest = jnp.max(log_marginal - grid.states.log_price) - log_multiplier
    blocks = Blocks(level, excess, tolerance, floor, lagrangian.cap, pole, steepest)
    return blocks, strain, noise
