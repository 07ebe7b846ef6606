"""Judging a grid by the solution on it, and laying a better one where it falls short."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import dot, interpolate, placed
from ..terms import Scalar, Terms, Vector
from .ascent import Iterate
from .grid import Grid, spread

Edges = Float[Array, " base"]


class Review(NamedTuple):
    """Relative errors of the integrals, and the edges to use next."""

    truncation: Scalar
    quadrature: Scalar
    edges: Edges
    changed: Bool[Array, ""]


def review(
    terms: Terms,
    grid: Grid,
    rule: Quadrature,
    edges: Edges,
    now: Iterate,
    may_move: Array,
    tolerance: float,
    passes: Array,
) -> Review:
    """Widen the span if its ends matter; else, if `may_move`, even out the panels' errors.

    The more `passes` have gone by, the less the edges move, and the more error is put up with.
    """
    q = now.q
    integrands, counts = _integrands(terms, grid, q, now.give)
    panels = edges.size - 1
    # What lies beyond an end is at most about the integrand there.
    outer = jnp.array([0, grid.z.size - 1])
    beyond = (
        integrands[:, outer]
        * jnp.exp(normal.log_density(grid.z[outer]) - grid.log_mass[outer])[None]
    )
    span = edges[jnp.array([0, panels])]
    worst = beyond.max(axis=0)
    growth = jnp.where(worst > tolerance**0.5, 6, jnp.where(worst > 0.01 * tolerance, 2, 0))
    limit = normal.farthest_score(q.dtype)
    wider = jnp.clip(span + jnp.array([-1, 1], q.dtype) * growth.astype(q.dtype), -limit, limit)
    widened = jnp.any(wider != span)
    truncation = jnp.max(jnp.where(counts[:, None], beyond, 0))
    if rule.order < 8:  # Such grids are fine everywhere.
        return Review(truncation, 0 * truncation, spread(wider, panels), widened)

    errors = _panel_errors(integrands * jnp.where(counts, 1, 0.01).astype(q.dtype)[:, None], rule)
    owner = jnp.sum(grid.edges[:-1, None] >= edges[None, 1:-1], axis=1)
    # A panel's error goes like its width to the power 2 · order.
    need = (placed(errors, owner, panels) + 1e-5 * tolerance) ** (0.5 / rule.order)
    running = jnp.concatenate([jnp.zeros(1, q.dtype), jnp.cumsum(need)])
    even = interpolate(running[-1] * np.linspace(0, 1, panels + 1, dtype=q.dtype), running, edges)
    # Going only part of the way keeps the edges from swinging about a thin layer.
    lateness = jnp.maximum(passes.astype(q.dtype) / 8, 1)
    even = edges + 0.65 / lateness * (even - edges)
    even = jnp.concatenate([edges[:1], even[1:-1], edges[-1:]])
    enough = jnp.minimum(tolerance * lateness**6, tolerance**0.5)
    uneven = may_move & (errors.sum() > enough) & (need.max() > 1.2 * need.mean())
    following = jnp.where(widened, spread(wider, panels), jnp.where(uneven, even, edges))
    return Review(truncation, errors.sum(), following, widened | uneven)


def _integrands(
    terms: Terms, grid: Grid, q: Vector, give: Vector
) -> tuple[Float[Array, "rows n"], Array]:
    """Each integral's terms as shares of it, and whether the optimum depends on that integral."""
    rows, counts = [grid.price, grid.price * q], [True, True]
    for claim, weighs in (
        (grid.states.worst, terms.alpha < 1),
        (grid.states.best, terms.alpha > 0),
    ):
        inside = terms.utility.admits(q + claim)
        log_marginal, aversion = terms.utility.log_marginal(jnp.where(inside, q + claim, 1))
        logs = [grid.log_mass + log_marginal]
        if grid.states.pole is not None:
            # The utility is about u' times the risk tolerance. u' itself may be singular, but
            # only under a flat that hardly moves, whatever the error in it.
            usual = dot(grid.price, give) + jnp.finfo(q.dtype).tiny
            logs = [logs[0] - jnp.log(aversion), logs[0] + jnp.log(give / (give + usual))]
        rows += [jnp.where(inside.all(), jnp.exp(each - each.max()), 0) for each in logs]
        counts += [weighs] * len(logs)
    shares = jnp.stack(rows)
    return jnp.nan_to_num(shares / shares.sum(axis=1, keepdims=True)), jnp.array(counts)


def _panel_errors(integrands: Float[Array, "rows n"], rule: Quadrature) -> Float[Array, " panels"]:
    """The quadrature error on each panel, from how fast its Legendre coefficients fall."""
    nodes = np.polynomial.legendre.leggauss(rule.order)[0]
    degrees = np.array([3, 4, 6, 7])
    basis = np.polynomial.legendre.legvander(nodes, 7)[:, degrees] * (2 * degrees + 1)
    values = integrands.reshape(len(integrands), -1, rule.size)[..., rule.inner]
    sizes = jnp.abs(jnp.stack([dot(values, row) for row in basis.T.astype(values.dtype)], -1))
    middle, top = sizes[..., 0] + sizes[..., 1], sizes[..., 2] + sizes[..., 3]
    # The rule is exact up to degree 15: three more such falls.
    fall = jnp.minimum(top / (middle + jnp.finfo(top.dtype).tiny), 1)
    return jnp.max(0.2 * top * fall**3, axis=0)
