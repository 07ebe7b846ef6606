"""The p-grid: Gauss-Legendre nodes on panels in z = Φ⁻¹(p), with an edge on every break."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import ordering, stored, take
from ..terms import Pieces, States, Terms, Vector


class Grid(NamedTuple):
    """Nodes in rising order, panel after panel, and the problem's data on them."""

    edges: Float[Array, " panels+1"]
    places: Int[Array, " panels+1"]  # Where among the edges each given one went.
    pieces: Pieces  # By panel.
    z: Vector
    log_mass: Vector
    price: Vector  # Today's price of one unit of wealth on the node.
    shares: Float[Array, "averages n"]  # The node's part in each average.
    states: States


def build(terms: Terms, rule: Quadrature, given: Float[Array, " edges"]) -> Grid:
    """The grid with the `given` edges, in any order, and the data's breaks among them."""
    sources = terms.breaks()
    low, high = jax.lax.stop_gradient((given.min(), given.max()))
    breaks = [jnp.clip(scores, low, high) for scores in sources if scores is not None]
    edges = jnp.concatenate([given, *breaks])
    origins, places = ordering(edges)
    edges = take(edges, origins)
    # Counting edges, not comparing scores, keeps a panel of no width on its side of a break.
    pieces, start = [], given.size
    for scores in sources:
        stop = start + (0 if scores is None else scores.size)
        passed = (origins[:-1] >= start) & (origins[:-1] < stop)
        pieces.append(None if scores is None else jnp.cumsum(passed, dtype=jnp.int32))
        start = stop
    nodes, weights = (row[None] for row in rule.table(edges.dtype))
    left, right = edges[:-1, None], edges[1:, None]
    z = stored(jnp.where(nodes == 1, right, left + nodes * (right - left)).ravel())
    width = right - left + jnp.finfo(edges.dtype).eps ** 2
    log_mass = stored((jnp.log(width) + np.log(weights)).ravel() + normal.log_density(z))
    by_node = tuple(None if piece is None else jnp.repeat(piece, rule.size) for piece in pieces)
    states = terms.at(z, by_node)
    price = jnp.exp(log_mass + states.log_price)
    shares = states.weights * jnp.exp(log_mass)[None]
    return Grid(edges, places, tuple(pieces), z, log_mass, price, shares, states)


def pieces_of(pieces: Pieces, panels: Int[Array, " k"]) -> Pieces:
    """The pieces that hold on the given panels."""
    return tuple(None if piece is None else take(piece, panels) for piece in pieces)


def first_span(terms: Terms, margin: float = 0) -> Float[Array, "2"]:
    """Scores between which nearly all probability and price lie, and every break."""
    dtype = terms.x.dtype
    reach = margin + (7.9 if dtype == np.float64 else 5.6)
    # A lognormal kernel moves the weight of prices down by its own spread.
    logs = terms.kernel.log_at_score(jnp.array([1, 3], dtype))
    low, high = -reach - (logs[1] - logs[0]) / 2, jnp.asarray(reach + 0.1, dtype)
    for scores in terms.breaks():
        if scores is not None:
            finite = jnp.where(jnp.isfinite(scores), scores, 0)
            low, high = jnp.minimum(low, finite.min() - 3), jnp.maximum(high, finite.max() + 3)
    return jnp.clip(
        jnp.stack([low, high]), -normal.farthest_score(dtype), normal.farthest_score(dtype)
    )


def spread(span: Float[Array, "2"], panels: int) -> Float[Array, " panels+1"]:
    """Edges across `span`, closer together in the middle."""
    even = np.linspace(-1, 1, panels + 1)
    share = (0.5 + 0.3 * even + 0.2 * even**3).astype(span.dtype)
    share[0], share[-1] = 0, 1
    return span[0] * (1 - share) + span[1] * share
