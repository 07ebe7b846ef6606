"""The multipliers of averages, such as an expected shortfall, by a guarded Newton method.

For given multipliers the ascent finds q and λ. Each average then falls short of its least value by
some amount, which is the gradient of the negated dual function. This finds that one's maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._numerics.layers import cheapest_totals, layer_totals
from ..._numerics.projection import block_totals
from ..._xla.vectors import combine, dot, solve_small
from ..grid import Grid
from ..quantile_problem import PerAverage, QuantileProblem, Scalar
from .ascent import Iterate
from .lagrangian import block_shape, net_price

# So many halvings take any step down to the rounding of the multipliers.
_MAX_HALVINGS = 50
# One step closes the distance to the edge of the dual's domain by a factor e³ at the most.
_FASTEST_APPROACH = 3
# A step that overshoots is cut back to between these shares of it, as in a backtracking search.
_LEAST_CUT_BACK, _MOST_CUT_BACK = 0.25, 0.5
# The first step of one multiplier is at most this share of the price of a sure unit, or the second
# if another grid has placed it already. Each later step may be so many times as long.
_COLD_REACH, _WARM_REACH, _GROWTH = 0.5, 2e-3, 4


class _Point(NamedTuple):
    multipliers: PerAverage
    shortfalls: PerAverage


class _Search(NamedTuple):
    iterate: Iterate
    guard: "_Bracket | _TrustRegion"
    trial: PerAverage
    error: Scalar


class _Bracket(NamedTuple):
    """For one average: the nearest points with too small a multiplier, and with too great a one.

    Under a limit on leverage the shortfall is a staircase, on whose treads Newton's method is lost.
    """

    low: _Point
    high: _Point
    reach: Scalar  # The longest step towards an end that is not known yet.

    @classmethod
    def open(cls, zeros: PerAverage, reach: Scalar) -> "_Bracket":
        return cls(_Point(zeros - jnp.inf, zeros), _Point(zeros + jnp.inf, zeros), reach)

    def advanced(self, here: _Point, ahead: PerAverage) -> tuple["_Bracket", PerAverage]:
        """The bracket with `here`, and the next trial: `ahead` if that is well inside."""
        is_low = here.shortfalls[0] > 0
        low, high, far = (
            jax.tree.map(lambda a, b: jnp.where(is_low, a, b), *pair)
            for pair in ((here, self.low), (self.high, here), (self.high, self.low))
        )
        span = far.multipliers - here.multipliers
        secant = here.shortfalls / (here.shortfalls - far.shortfalls)
        secant = here.multipliers + jnp.clip(secant, _LEAST_CUT_BACK, 1 - _LEAST_CUT_BACK) * span
        is_inside = jnp.abs(ahead - here.multipliers) < (1 - _LEAST_CUT_BACK) * jnp.abs(span)
        return _Bracket(low, high, _GROWTH * self.reach), jnp.where(is_inside, ahead, secant)


class _TrustRegion(NamedTuple):
    """For several averages: the point from which the present step began, and the longest step."""

    origin: _Point
    reach: Scalar

    @classmethod
    def open(cls, zeros: PerAverage, reach: Scalar) -> "_TrustRegion":
        return cls(_Point(zeros, zeros), reach)

    def advanced(self, here: _Point, ahead: PerAverage) -> tuple["_TrustRegion", PerAverage]:
        """The next region and trial: `ahead`, unless the last step went well past the maximum."""
        taken = here.multipliers - self.origin.multipliers
        before, after = dot(taken, self.origin.shortfalls), dot(taken, here.shortfalls)
        overshot = after < -0.5 * before
        share = jnp.clip(before / (before - after), _LEAST_CUT_BACK, _MOST_CUT_BACK)
        trial = jnp.where(overshot, self.origin.multipliers + share * taken, ahead)
        size = jnp.abs(taken).max()
        reach = jnp.where(overshot, 0.5 * size, jnp.maximum(self.reach, 2 * size))
        origin = jax.tree.map(lambda a, b: jnp.where(overshot, a, b), self.origin, here)
        return _TrustRegion(origin, reach), trial


class _Halving(NamedTuple):
    trial: PerAverage
    halvings: Int[Array, ""]


def meet_averages(
    problem: QuantileProblem,
    grid: Grid,
    ascend: Callable[[Iterate], Iterate],
    start: Iterate,
    has_budget: bool,
    tolerance: Scalar,
    max_steps: int,
) -> Iterate:
    """Call `ascend` with better and better multipliers, until every average is met."""
    eps = jnp.finfo(grid.z.dtype).eps
    layers = layer_totals(jnp.vstack([grid.price, grid.shares]), grid.log_growth)
    layer_prices, layer_shares = layers[0], layers[1:]

    def room(multipliers: PerAverage, direction: PerAverage) -> Scalar:
        """The longest step. Without a cap, L is bounded only while every layer has a net price."""
        fall = combine(direction, layer_shares)
        net = layer_prices - combine(multipliers, layer_shares)
        return jnp.min(jnp.where((fall > 0) & (not problem.caps), net / fall, jnp.inf))

    def affordable(safe: PerAverage, trial: PerAverage) -> PerAverage:
        """`trial`, drawn towards `safe` until what it buys however great λ is fits the budget."""

        def too_dear(state: _Halving) -> Array:
            ceiling = problem.cap if problem.caps else grid.floor[-1]
            net = net_price(grid, state.trial)
            cost = cheapest_totals(grid.price[None], net, grid.floor, ceiling, grid.log_growth)
            return (cost[0] >= problem.x) & (state.halvings < _MAX_HALVINGS)

        def halve(state: _Halving) -> _Halving:
            return _Halving(0.5 * (safe + state.trial), state.halvings + 1)

        has_bounds = problem.caps or problem.floors or grid.data.integrand.pole is not None
        if not (has_budget and has_bounds):
            return trial
        return jax.lax.while_loop(too_dear, halve, _Halving(trial, jnp.int32(0))).trial

    def step(search: _Search) -> _Search:
        multipliers = affordable(search.iterate.average_multipliers, search.trial)
        iterate = ascend(search.iterate._replace(average_multipliers=multipliers))
        least = problem.least_averages
        shortfalls = least - dot(grid.shares, iterate.q)
        binding = (multipliers > 0) | (shortfalls > 0)
        relative = jnp.abs(shortfalls) / (jnp.abs(least) + eps * problem.x)
        error = jnp.max(jnp.where(binding, relative, 0))

        direction = _newton_direction(grid, iterate, shortfalls, binding, has_budget)
        # Wealth grows like the logarithm of the distance to the domain's edge, so near it that way.
        edge = room(multipliers, direction)
        approach = edge * -jnp.expm1(-jnp.minimum(1 / edge, _FASTEST_APPROACH))
        length = jnp.where(edge < jnp.inf, approach, 1)
        length = jnp.minimum(length, search.guard.reach / jnp.abs(direction).max())
        zero_at = jnp.where(direction < 0, -multipliers / direction, jnp.inf)
        length = jnp.minimum(length, zero_at.min())
        ahead = jnp.where(zero_at <= length, 0, multipliers + length * direction)

        guard, trial = search.guard.advanced(_Point(multipliers, shortfalls), ahead)
        # Next to the edge, one unit of rounding in a multiplier can outweigh the tolerance. The
        # result then stands if it has six digits, and is a failure if not.
        at_rounding = jnp.all(jnp.abs(trial - multipliers) <= 2 * eps * multipliers)
        error = jnp.where(at_rounding, jnp.where(error < eps**0.4, 0, jnp.nan), error)
        return _Search(iterate, guard, trial, error)

    def unfinished(search: _Search) -> Array:
        return (search.error > tolerance) & (search.iterate.steps < max_steps)

    # A finer grid can draw the domain's edge in, past the multipliers that a coarser one found.
    zeros = jnp.zeros_like(start.average_multipliers)
    inside = room(zeros, start.average_multipliers) * (1 - eps**0.6)
    trial = start.average_multipliers * jnp.minimum(1, inside)
    sure_unit = layer_prices[0]
    start = start._replace(average_multipliers=zeros)
    if zeros.size > 1:
        guard = _TrustRegion.open(zeros, sure_unit)
    else:
        guard = _Bracket.open(zeros, jnp.where(trial[0] > 0, _WARM_REACH, _COLD_REACH) * sure_unit)
    first = _Search(start, guard, trial, jnp.full_like(sure_unit, jnp.inf))
    found = jax.lax.while_loop(unfinished, step, first)
    unmet = jnp.where(found.error <= tolerance, 0, jnp.inf)
    return found.iterate._replace(error=found.iterate.error + unmet)


def _newton_direction(
    grid: Grid,
    iterate: Iterate,
    shortfalls: PerAverage,
    binding: Bool[Array, " averages"],
    has_budget: bool,
) -> PerAverage:
    """The multipliers' change that ends the `shortfalls`, if blocks stay and λ meets the budget."""
    limits, sensitivity = jnp.finfo(shortfalls.dtype), iterate.sensitivity
    rows = (net_price(grid, iterate.average_multipliers), *grid.shares)
    if (shape := block_shape(grid, iterate.q, iterate.last)) is not None:
        rows = tuple(shape * row for row in rows)
    prices, *shares = block_totals(rows, iterate.last)
    responses = [sensitivity / jnp.maximum(prices, limits.tiny**0.5) * share for share in shares]
    if has_budget:
        spending = jnp.maximum(dot(grid.price, sensitivity), limits.tiny)
        responses = [each - sensitivity * (dot(grid.price, each) / spending) for each in responses]
    jacobian = jnp.stack([dot(grid.shares, each) for each in responses], axis=1)
    identity = jnp.eye(shortfalls.size, dtype=shortfalls.dtype)
    # Where an average does not respond, this makes a long step, which the caller cuts short.
    damping = limits.eps**0.8 * jnp.abs(jacobian).max() + limits.eps * jnp.abs(shortfalls).max()
    damping += limits.tiny
    jacobian += damping * identity

    # A multiplier at zero that would turn negative leaves the system, which is solved again.
    positive, direction = iterate.average_multipliers > 0, jnp.zeros_like(shortfalls)
    for _ in range(shortfalls.size):
        binding &= positive | (direction >= 0)
        system = jnp.where(binding[:, None] & binding[None], jacobian, identity)
        direction = solve_small(system, jnp.where(binding, shortfalls, 0))
    direction = jnp.where(positive | (direction > 0), direction, 0)
    steepest = jnp.where(positive | (shortfalls > 0), shortfalls, 0) / damping
    return jnp.where(dot(direction, shortfalls) > 0, direction, steepest)
