"""What each constraint costs at the margin: its Lagrange multiplier."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.integrands import margin_above_pole
from ..._numerics.chain import contacts, ramp_growth
from ..._numerics.projection import block_sum
from ..._xla.vectors import take
from ..grid import Grid
from ..quantile_problem import QuantileProblem, Scalar
from .ascent import Iterate
from .derivatives import Optimum
from .lagrangian import net_price


def shadow_prices(
    problem: QuantileProblem, grid: Grid, found: Iterate, optimum: Optimum, log_multiplier: Scalar
) -> Float[Array, " constraints"]:
    """The value lost for a unit that each restriction is tightened by, in the user's order.

    A bound's price is what the blocks that rest on it lose when it moves them. `log_multiplier` is
    the true one, which may be infinite.
    """
    if not problem.places:
        return jnp.zeros(0, grid.z.dtype)
    q, last = optimum.q, found.last
    log_marginal = grid.data.integrand.log_marginal(q)[0]
    value = jnp.exp(grid.log_mass + log_marginal - optimum.log_multiplier)
    price = jnp.where(log_multiplier == -jnp.inf, 0, net_price(grid, optimum.average_multipliers))
    loss = price - value  # For a unit more of wealth, over λ.

    contact, growth_prices = last, []
    on_bound, reaches_cap = found.sensitivity == 0, q >= problem.cap
    if problem.max_growths:
        contact = contacts(found.q, last, grid.floor, problem.cap)
        # A faster ramp multiplies each node by its distance along ramps from where the block rests.
        distance = ramp_growth(found.q, last, grid.z)
        gain = -jnp.sum(loss * q * (distance - take(distance, contact)))
        growth_prices = _to_the_lowest(problem.max_growths, gain)
        # A node of a ramp moves in proportion to the bound.
        level = take(q, contact)
        loss *= jnp.where(level > 0, q / jnp.where(level > 0, level, 1), 1)
        reaches_cap = take(q, last) >= problem.cap

    # A block may touch both the floor and the cap, and rests on the one that it is pressed against.
    on_cap = on_bound & reaches_cap & (block_sum(loss, last) < 0)
    # Row 0 keeps a margin above a pole at zero, which must not take the price of a Floor(0).
    floors = grid.data.floors.at[0].add(-2 * margin_above_pole(jnp.zeros_like(problem.x)))
    floor_row = take(jnp.argmax(floors, axis=0), contact)
    floor_row = jnp.where(on_bound & ~on_cap, floor_row, 0)
    floor_prices = [
        jnp.sum(jnp.where(floor_row == 1 + i, loss, 0)) for i in range(len(problem.floors))
    ]
    cap_prices = _to_the_lowest(problem.caps, -jnp.sum(jnp.where(on_cap, loss, 0)))
    by_form = jnp.stack([*floor_prices, *cap_prices, *optimum.average_multipliers, *growth_prices])

    relative = by_form[jnp.array(problem.places)]
    binds = relative > 0
    prices = jnp.exp(jnp.log(jnp.where(binds, relative, 1)) + optimum.log_multiplier)
    return jnp.where(binds, jnp.where(log_multiplier == jnp.inf, jnp.inf, prices), 0)


def _to_the_lowest(limits: tuple[Scalar, ...], price: Scalar) -> list[Scalar]:
    """Of several upper limits of one form, only the lowest has a price."""
    if not limits:
        return []
    lowest = jnp.argmin(jnp.stack(limits))
    return [jnp.where(lowest == i, price, 0) for i in range(len(limits))]
