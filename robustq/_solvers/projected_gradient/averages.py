"""The multipliers of linear constraints such as expected shortfall, by a guarded Newton method.

Each enters as a *subsidy* ν/λ on the price of wealth in the states that its average covers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.projection import block_totals
from ..._xla.vectors import combine, dot
from ..cheapest import cheapest_layers, sums_above
from ..terms import Scalar, Terms
from .ascent import Iterate, net_price
from .grid import Grid

Subsidies = Float[Array, " averages"]


class _Search(NamedTuple):
    now: Iterate
    origin: Subsidies  # Where the present step began.
    origin_miss: Subsidies
    radius: Scalar
    trial: Subsidies
    error: Scalar


def meet_averages(
    terms: Terms,
    grid: Grid,
    ascend: Callable[[Iterate], Iterate],
    start: Iterate,
    budgeted: bool,
    tolerance: Scalar,
    max_steps: int,
) -> Iterate:
    """Call `ascend` with better and better subsidies, until every average is met."""
    eps = jnp.finfo(grid.z.dtype).eps
    tops = sums_above(jnp.vstack([grid.price, grid.shares]))
    total, floor = tops[0, 0], grid.states.floor

    def room(subsidies: Subsidies, direction: Subsidies) -> Scalar:
        """Without a cap, the Lagrangian is bounded only while every top stretch has a price."""
        rate, net = combine(direction, tops[1:]), tops[0] - combine(subsidies, tops[1:])
        return jnp.min(jnp.where((rate > 0) & (not terms.caps), net / rate, jnp.inf))

    def affordable(safe: Subsidies, trial: Subsidies) -> Subsidies:
        """`trial`, drawn towards `safe` until what it buys however great λ is fits the budget."""

        def too_dear(state: tuple[Array, Subsidies]) -> Array:
            net = tops[0] - combine(state[1], tops[1:])
            ceiling = terms.cap if terms.caps else floor[-1]
            return (cheapest_layers(tops[:1], net, floor, ceiling)[0] >= terms.x) & (state[0] < 50)

        def retreat(state: tuple[Array, Subsidies]) -> tuple[Array, Subsidies]:
            return state[0] + 1, 0.5 * (safe + state[1])

        if not budgeted or not (terms.caps or terms.floors or grid.states.pole is not None):
            return trial
        return jax.lax.while_loop(too_dear, retreat, (jnp.int32(0), trial))[1]

    def step(search: _Search) -> _Search:
        now = ascend(search.now._replace(subsidies=search.trial))
        subsidies = now.subsidies
        miss = terms.least - dot(grid.shares, now.q)
        active = (subsidies > 0) | (miss > 0)
        error = jnp.max(
            jnp.where(active, jnp.abs(miss) / (jnp.abs(terms.least) + eps * terms.x), 0)
        )

        direction = _newton_direction(grid, now, miss, active, budgeted)
        # Wealth grows like the logarithm of the distance to the bound, so approach it that way.
        bound = room(subsidies, direction)
        length = jnp.where(bound < jnp.inf, bound * -jnp.expm1(-jnp.minimum(1 / bound, 3)), 1)
        length = jnp.minimum(length, search.radius / jnp.abs(direction).max())
        zero_at = jnp.where(direction < 0, -subsidies / direction, jnp.inf)
        length = jnp.minimum(length, zero_at.min())
        ahead = jnp.where(zero_at <= length, 0, subsidies + length * direction)

        taken = subsidies - search.origin
        before, after = dot(taken, search.origin_miss), dot(taken, miss)
        overshot = after < -0.5 * before
        back = search.origin + taken * jnp.clip(before / (before - after), 0.25, 0.5)
        trial = affordable(subsidies, jnp.where(overshot, back, ahead))
        stride = jnp.abs(taken).max()
        radius = jnp.where(overshot, 0.5 * stride, jnp.maximum(search.radius, 2 * stride))
        # Next to the bound, one unit of rounding in a subsidy can outweigh the tolerance.
        resolved = jnp.all(jnp.abs(trial - subsidies) <= 2 * eps * subsidies)
        error = jnp.where(resolved, jnp.where(error < eps**0.4, 0, jnp.nan), error)
        origin, origin_miss = (
            jnp.where(overshot, old, new)
            for old, new in ((search.origin, subsidies), (search.origin_miss, miss))
        )
        return _Search(now, origin, origin_miss, radius, trial, error)

    def unfinished(search: _Search) -> Array:
        return (search.error > tolerance) & (search.now.steps < max_steps)

    # A finer grid can draw the bound in past the subsidies that a coarser one found.
    subsidies = start.subsidies
    subsidies *= jnp.minimum(1, room(0 * subsidies, subsidies) * (1 - eps**0.6))
    subsidies = affordable(0 * subsidies, subsidies)
    first = _Search(
        start, subsidies, 0 * subsidies, total, subsidies, jnp.full_like(total, jnp.inf)
    )
    found = jax.lax.while_loop(unfinished, step, first)
    unmet = jnp.where(found.error <= tolerance, 0, jnp.inf)
    return found.now._replace(error=found.now.error + unmet)


def _newton_direction(
    grid: Grid, now: Iterate, miss: Subsidies, active: Array, budgeted: bool
) -> Subsidies:
    """The change of subsidies that closes `miss` if the blocks stay and λ keeps the budget."""
    limits = jnp.finfo(miss.dtype)
    prices, *shares = block_totals((net_price(grid, now.subsidies), *grid.shares), now.last)
    responses = [now.give / jnp.maximum(prices, limits.tiny**0.5) * share for share in shares]
    if budgeted:
        spending = jnp.maximum(dot(grid.price, now.give), limits.tiny)
        responses = [each - now.give * (dot(grid.price, each) / spending) for each in responses]
    slopes = jnp.stack([dot(grid.shares, each) for each in responses], axis=1)
    identity = jnp.eye(miss.size, dtype=miss.dtype)
    # Where an average does not respond, this makes a long step, which the caller cuts short.
    damping = limits.eps**0.8 * jnp.abs(slopes).max() + limits.eps * jnp.abs(miss).max()
    slopes += (damping + limits.tiny) * identity
    direction = jnp.zeros_like(miss)
    for _ in range(miss.size):
        active &= (now.subsidies > 0) | (direction >= 0)
        system = jnp.where(active[:, None] & active[None], slopes, identity)
        direction = solve_small(system, jnp.where(active, miss, 0))
    direction = jnp.where((now.subsidies > 0) | (direction > 0), direction, 0)
    steepest = jnp.where((now.subsidies > 0) | (miss > 0), miss, 0) / (damping + limits.tiny)
    return jnp.where(dot(direction, miss) > 0, direction, steepest)


def solve_small(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a linear system, without a library call when it is one equation."""
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)
