"""Estimating a grid's errors from the solution on it, and laying a better one if need be."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.logarithm import log
from ..._xla.ordering import interpolate
from ..._xla.vectors import dot, placed
from ..grid import Grid, edges_across
from ..quantile_problem import Scalar
from .ascent import Iterate
from .plan import Plan

Edges = Float[Array, " base"]

# An end of the span moves out by a long step if much lies beyond it, and else by a short one.
_LONG_WIDENING, _SHORT_WIDENING = 6, 2
# What lies beyond the span is negligible below this share of the tolerance.
_NEGLIGIBLE_SHARE = 0.01
# An integral that is only reported need not be as exact as those that decide the optimum.
_WEIGHT_OF_REPORTED = 0.01
# Each panel is given at least this share of the tolerance as its error, so none grows endlessly.
_LEAST_PANEL_ERROR = 1e-5
# Edges go only this share of the way to even errors, or they swing about a sharp turn of V.
_RELAXATION = 0.65
# After so many grids the edges move less and less, and the tolerance grows like this power of the
# count, so that the refinement ends.
_PATIENT_GRIDS, _IMPATIENCE = 8, 6
# Edges stay once no panel's error, to the power that makes it linear in width, is this uneven.
_EVEN_ENOUGH = 1.2
# The error estimate compares Legendre coefficients of middle and of top degree, in pairs because
# a symmetric integrand has every other one zero.
_MIDDLE_DEGREES, _TOP_DEGREES = (3, 4), (6, 7)
# The coefficient of degree 16, the first that eight nodes miss, errs by about this share of it.
_ERROR_PER_COEFFICIENT = 0.2


class GridErrors(NamedTuple):
    """Relative errors of the integrals, and the edges to use next."""

    truncation: Scalar  # From the ends of the span.
    quadrature: Scalar  # From within it.
    edges: Edges
    changed: Bool[Array, ""]


def estimate_errors(
    grid: Grid,
    plan: Plan,
    edges: Edges,
    iterate: Iterate,
    may_move: Bool[Array, ""],
    grids_so_far: Int[Array, ""],
) -> GridErrors:
    """Widen the span if its ends matter; else, if `may_move`, even out the panels' errors."""
    dtype, tolerance = grid.z.dtype, plan.tolerance
    integrands, decisive = _integrands(grid, iterate)

    def at_ends(values: Array) -> Array:
        return jnp.stack([values[..., 0], values[..., -1]], axis=-1)

    # What lies beyond an end is at most about the integrand's density there.
    per_width = jnp.exp(normal.log_density(at_ends(grid.z)) - at_ends(grid.log_mass))
    beyond = at_ends(integrands) * per_width[None]
    most = beyond.max(axis=0)
    widening = jnp.where(most > _NEGLIGIBLE_SHARE * tolerance, _SHORT_WIDENING, 0)
    widening = jnp.where(most > tolerance**0.5, _LONG_WIDENING, widening).astype(dtype)
    farthest, span = normal.farthest_score(dtype), at_ends(edges)
    wider = jnp.clip(span + jnp.array([-1, 1], dtype) * widening, -farthest, farthest)
    widened, wider_edges = jnp.any(wider != span), edges_across(wider, plan.panels)
    truncation = jnp.max(jnp.where(decisive[:, None], beyond, 0))
    if not plan.adaptive:
        return GridErrors(truncation, 0 * truncation, wider_edges, widened)

    errors = _panel_errors(integrands, plan.rule)
    decisive_error = jnp.where(decisive[:, None], errors, 0).max(axis=0).sum()
    errors = jnp.where(decisive[:, None], errors, _WEIGHT_OF_REPORTED * errors).max(axis=0)
    # A base panel is cut into several by boundaries and breaks, and has the errors of them all.
    base_panel = jnp.sum(grid.edges[:-1, None] >= edges[None, 1:-1], axis=1)
    base_errors = placed(errors, base_panel, plan.panels) + _LEAST_PANEL_ERROR * tolerance
    # A panel's error goes like its width to the power 2 · order, so that root is evened out.
    need = base_errors ** (0.5 / plan.rule.order)
    running = jnp.concatenate([jnp.zeros(1, dtype), jnp.cumsum(need)])
    shares = np.linspace(0, 1, plan.panels + 1, dtype=dtype)
    even = interpolate(running[-1] * shares, running, edges)
    lateness = jnp.maximum(grids_so_far.astype(dtype) / _PATIENT_GRIDS, 1)
    even = edges + _RELAXATION / lateness * (even - edges)
    even = jnp.concatenate([edges[:1], even[1:-1], edges[-1:]])
    enough = jnp.minimum(tolerance * impatience(grids_so_far, dtype), tolerance**0.5)
    uneven = may_move & (errors.sum() > enough) & (need.max() > _EVEN_ENOUGH * need.mean())
    following = jnp.where(widened, wider_edges, jnp.where(uneven, even, edges))
    return GridErrors(truncation, decisive_error, following, widened | uneven)


def largest_error_of_a_boundary(grid: Grid, iterate: Iterate) -> Scalar:
    """The most that a kink of Q inside a panel of Simpson's rule adds to its price, relatively.

    Wherever in the panel it lies, that is at most a sixth of Q's second difference there.
    """
    (left, middle, right), active, price = (
        each.reshape(-1, 3).T for each in (iterate.q, iterate.active, grid.price)
    )
    has_kink = ((left == middle) != (middle == right)) | (active[0] != active[2])
    errors = jnp.abs(left - 2 * middle + right) / 6 * (price[0] + price[1] + price[2])
    return jnp.max(jnp.where(has_kink, errors, 0)) / dot(grid.price, iterate.q)


def impatience(grids_so_far: Int[Array, ""], dtype: np.dtype) -> Scalar:
    """The factor by which tolerances have grown, so that the refinement ends."""
    return jnp.maximum(grids_so_far.astype(dtype) / _PATIENT_GRIDS, 1) ** _IMPATIENCE


def _integrands(grid: Grid, iterate: Iterate) -> tuple[Float[Array, "rows n"], Array]:
    """Each integral's terms as shares of it, and whether the optimum depends on that integral."""
    integrand, sensitivity = grid.data.integrand, iterate.sensitivity
    rows, decisive = [grid.price, grid.price * iterate.q], [True, True]
    for term in integrand.terms(iterate.q):
        logs = [term.log_size]
        if integrand.pole is not None:
            # u' may be singular, but only under a flat that hardly moves, whatever the error in it.
            usual = dot(grid.price, sensitivity) + jnp.finfo(sensitivity.dtype).tiny
            logs.append(term.log_marginal + log(sensitivity / (sensitivity + usual)))
        logs = [grid.log_mass + each for each in logs]
        rows += [jnp.exp(each - each.max()) for each in logs]
        decisive += [term.has_weight] * len(logs)
    shares = jnp.stack(rows)
    shares /= shares.sum(axis=1, keepdims=True)
    return jnp.where(jnp.isnan(shares), 0, shares), jnp.array(decisive)


def _panel_errors(integrands: Float[Array, "rows n"], rule: Quadrature) -> Array:
    """Each row's quadrature error on each panel, from how fast its Legendre coefficients fall."""
    nodes = np.polynomial.legendre.leggauss(rule.order)[0]
    basis = np.polynomial.legendre.legvander(nodes, rule.order - 1).T.astype(integrands.dtype)
    values = integrands.reshape(len(integrands), -1, rule.size)[..., rule.inner]
    middle, top = (
        sum(jnp.abs(dot(values, (2 * degree + 1) * basis[degree])) for degree in degrees)
        for degrees in (_MIDDLE_DEGREES, _TOP_DEGREES)
    )
    # From the top degrees to 16 is three more such falls.
    fall = jnp.minimum(top / (middle + jnp.finfo(integrands.dtype).tiny), 1)
    return _ERROR_PER_COEFFICIENT * top * fall**3
