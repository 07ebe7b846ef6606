"""Linear programmes over nondecreasing vectors.

Such a vector is a sum of *layers*. A layer is 1 from some node up, and 0 below it. Under the
chain constraints it cannot jump, so it comes up to that node on a ramp.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._xla.vectors import dot, take
from .chain import contacts, minimise_on_chain, ramp_growth

Vector = Float[Array, " n"]
Rows = Float[Array, "rows n"]


def layer_totals(rows: Rows, log_growth: Vector | None = None) -> Float[Array, "rows n+1"]:
    """Each row's product with the layer that begins at each node, and with an empty one."""
    totals = jax.lax.cumsum(jnp.pad(rows, ((0, 0), (0, 1))), axis=1, reverse=True)
    if log_growth is None:
        return totals

    def extend_ramp(below: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        column, shrinkage = link
        below = (below + column) * shrinkage
        return below, below

    links = (rows.T[:-1], jnp.exp(-jnp.diff(log_growth)))
    ramps = jax.lax.scan(extend_ramp, jnp.zeros_like(rows[:, 0]), links)[1]
    return totals + jnp.pad(ramps.T, ((0, 0), (1, 1)))


def cheapest_totals(
    rows: Rows, costs: Vector, floor: Vector, ceiling: Float[Array, ""], log_growth: Vector | None
) -> Float[Array, " rows"]:
    """`rows @ q`, for the nondecreasing q from `floor` to `ceiling` with the least `costs @ q`.

    With a `log_growth`, q meets the chain constraints, as `floor` must. Derivatives hold the
    programme's active constraints fixed, which is right for its value.
    """
    costs = jax.lax.stop_gradient(costs)
    if log_growth is not None:
        return dot(rows, _cheapest_on_chain(costs, floor, ceiling, log_growth))
    # Each rise of the floor is bought as a layer. It must reach down to where the floor needs it,
    # and reaches further if that is cheaper.
    layer_costs = layer_totals(costs[None])[0]
    is_cheapest_yet = layer_costs <= jax.lax.cummin(layer_costs)
    start = jax.lax.cummax(jnp.where(is_cheapest_yet, jnp.arange(layer_costs.size), 0))
    heights = jnp.diff(floor, prepend=jnp.zeros(1, floor.dtype), append=ceiling[None])
    return dot(layer_totals(rows)[:, start], heights)


def _cheapest_on_chain(
    costs: Vector, floor: Vector, ceiling: Float[Array, ""], log_growth: Vector
) -> Vector:
    zeros = jnp.zeros_like(costs)
    bounds = jax.lax.stop_gradient((floor, ceiling, log_growth))
    q, last = minimise_on_chain(zeros, zeros, costs, *bounds)
    # Each block rests on a bound, and takes its derivatives from that and from its ramps.
    contact, growth = contacts(q, last, floor, ceiling), ramp_growth(q, last, log_growth)
    bound = jnp.where(take(q, contact) >= ceiling, ceiling, take(floor, contact))
    moving = bound * jnp.exp(growth - take(growth, contact))
    return q + (moving - jax.lax.stop_gradient(moving))
