"""The p-grid: Gauss-Legendre nodes on panels in z = Φ⁻¹(p), with an edge on every break."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.dependence.base import Pieces
from .._numerics import normal
from .._numerics.chain import least_above
from .._numerics.quadrature import Quadrature
from .._xla.logarithm import log
from .._xla.ordering import merged_order
from .._xla.vectors import stored, take
from .quantile_problem import Coefficients, QuantileProblem, Vector

Span = Float[Array, "2"]

# The total weight of a panel's two end nodes, where it has any: too small to change an integral.
END_WEIGHT = 1e-12
# The first span leaves out a probability near the rounding error: 1e-15, and 1e-8 in float32.
_FIRST_REACH, _FIRST_REACH_IN_FLOAT32 = 7.9, 5.6
# Its top is a little further out, so that no edge lies on z = 0, where data often has a break.
_ASYMMETRY = 0.1
# The first span passes the outermost break by this much, as V may be great just beyond it.
_BEYOND_BREAKS = 3
# The share of the cubic term in the spacing of edges. At the ends they are 3 times as far apart
# as in the middle, where the probability is.
_CUBIC_SHARE = 0.4


class Grid(NamedTuple):
    """Nodes in rising order, panel after panel, and the problem's data on them."""

    edges: Float[Array, " panels+1"]
    places: Int[Array, " given"]  # Where among the edges each given one went.
    pieces: Pieces  # By panel.
    z: Vector
    log_mass: Vector  # Of the node's probability.
    price: Vector  # Today's price of one unit of wealth on the node.
    shares: Float[Array, "averages n"]  # The node's part in each average.
    floor: Vector  # The least payoff that meets every floor, and any limit on growth.
    log_growth: Vector | None  # max_growth · z: log Q may rise by no more than this does.
    data: Coefficients


def build(problem: QuantileProblem, rule: Quadrature, given: Float[Array, " edges"]) -> Grid:
    """The grid with the `given` edges, in any order, and the data's breaks among them."""
    edges, places, pieces = _with_breaks(problem, given)
    nodes, weights = (row[None] for row in rule.table(edges.dtype))
    left, right = edges[:-1, None], edges[1:, None]
    z = stored(jnp.where(nodes == 1, right, left + nodes * (right - left)).ravel())
    # Edges may coincide, or cross by a rounding. A panel of no width still needs a logarithm.
    width = jnp.where(right < left, 0, right - left) + jnp.finfo(edges.dtype).eps ** 2
    log_mass = stored((log(width) + np.log(weights)).ravel() + normal.log_density(z))
    by_node = tuple(None if piece is None else jnp.repeat(piece, rule.size) for piece in pieces)
    data = problem.at(z, by_node)
    price = jnp.exp(log_mass + data.log_kernel)
    shares = data.average_weights * jnp.exp(log_mass)[None]
    floor, log_growth = data.floor, None
    if (max_growth := problem.max_growth) is not None:
        log_growth = max_growth * z
        floor = least_above(floor, log_growth)
    return Grid(edges, places, pieces, z, log_mass, price, shares, floor, log_growth, data)


def _with_breaks(
    problem: QuantileProblem, given: Float[Array, " edges"]
) -> tuple[Array, Array, Pieces]:
    """All edges in order, the place of each among them, and the piece that each panel lies in."""
    lists = problem.breaks()
    low, high = jax.lax.stop_gradient((given.min(), given.max()))
    breaks = [jnp.clip(scores, low, high) for scores in lists if scores is not None]
    edges = jnp.concatenate([given, *breaks])
    origins, places = merged_order(given, breaks)
    # Counting edges, not comparing scores, keeps a panel of no width on its side of a break.
    pieces, start = [], given.size
    for scores in lists:
        stop = start + (0 if scores is None else scores.size)
        passed = (origins[:-1] >= start) & (origins[:-1] < stop)
        pieces.append(None if scores is None else jnp.cumsum(passed, dtype=jnp.int32))
        start = stop
    return take(edges, origins), places, tuple(pieces)


def pieces_of(pieces: Pieces, panels: Int[Array, " k"]) -> Pieces:
    """The pieces that hold on the given panels."""
    return tuple(None if piece is None else take(piece, panels) for piece in pieces)


def first_span(problem: QuantileProblem, margin: float = 0) -> Span:
    """Scores between which nearly all probability and price lie, and every break."""
    dtype = problem.x.dtype
    reach = margin + (_FIRST_REACH if dtype == np.float64 else _FIRST_REACH_IN_FLOAT32)
    # A lognormal kernel moves the weight of prices down by the slope of its logarithm.
    at_one, at_three = problem.kernel.log_at_score(jnp.array([1, 3], dtype))
    low, high = -reach - (at_three - at_one) / 2, jnp.asarray(reach + _ASYMMETRY, dtype)
    for scores in problem.breaks():
        if scores is not None:
            finite = jnp.where(jnp.isfinite(scores), scores, 0)
            low = jnp.minimum(low, finite.min() - _BEYOND_BREAKS)
            high = jnp.maximum(high, finite.max() + _BEYOND_BREAKS)
    farthest = normal.farthest_score(dtype)
    return jnp.clip(jnp.stack([low, high]), -farthest, farthest)


def edges_across(span: Span, panels: int) -> Float[Array, " panels+1"]:
    """Edges from one end of `span` to the other, closer together in the middle."""
    even = np.linspace(-1, 1, panels + 1)
    share = 0.5 + 0.5 * ((1 - _CUBIC_SHARE) * even + _CUBIC_SHARE * even**3)
    share = share.astype(span.dtype)
    share[0], share[-1] = 0, 1
    return span[0] * (1 - share) + span[1] * share
