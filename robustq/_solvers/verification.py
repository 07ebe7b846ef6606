"""Checking any candidate against the optimality conditions, on a fine grid of its own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.part import in_one_precision
from .._model.problem import Problem
from .._numerics import normal
from .._numerics.ellipsoid import maximise
from .._numerics.quadrature import Quadrature
from .cheapest import cheapest_layers, sums_above
from .projected_gradient.grid import Grid, build
from .terms import Scalar, Terms, Vector


class Verification(eqx.Module):
    """How far a candidate is from meeting each condition, as a relative error.

    Attributes:
        budget: The gap between its price and x.
        monotonicity: The price of making it nondecreasing.
        constraints: The price of bringing it within its bounds, or an average's shortfall.
        slack: How far G falls below zero: where more wealth is worth more than it costs.
        complementarity: How much Q rises where G is above zero.
        residual: The largest of those five.
        success: Whether `residual` is within the tolerance; also the result's truth value.
    """

    budget: Scalar
    monotonicity: Scalar
    constraints: Scalar
    slack: Scalar
    complementarity: Scalar
    residual: Scalar
    success: Bool[Array, ""]

    def __bool__(self) -> bool:
        return bool(self.success)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def verify(
    problem: Problem,
    quantile: Callable[[Array], Any],
    multiplier: ArrayLike | None = None,
    *,
    log_multiplier: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Verification:
    """Check that `quantile`, a function of a vector of probabilities, and λ are optimal.

    Give `log_multiplier` instead of `multiplier` where λ overflows. The multipliers of constraints
    are inferred. The default `tolerance` is 1e-5, and 1e-3 in float32.
    """
    if not isinstance(problem, Problem) or not callable(quantile):
        raise ValueError("verify takes a problem, a function such as solution.quantile, and λ")
    if (multiplier is None) == (log_multiplier is None):
        raise ValueError("verify needs exactly one of multiplier and log_multiplier")
    p = _probabilities(problem)
    q = jnp.asarray(quantile(p), p.dtype)
    if q.shape not in ((), p.shape):
        raise ValueError(f"quantile must return one wealth per probability, got shape {q.shape}")
    given = jnp.asarray(log_multiplier if multiplier is None else multiplier, p.dtype)
    if given.ndim:
        raise ValueError(f"the multiplier must be one number, got shape {given.shape}")
    errors = _errors(problem, q + 0 * p, given if multiplier is None else jnp.log(given))
    if tolerance is None:
        tolerance = 1e-5 if p.dtype == jnp.float64 else 1e-3
    residual = errors.max()
    return Verification(*errors, residual=residual, success=residual <= tolerance)


def _grid(terms: Terms) -> Grid:
    """Fine panels, and coarser ones out to where probabilities underflow."""
    dtype = terms.x.dtype
    tail = np.linspace(8, normal.farthest_score(dtype), 1024)[1:]
    edges = np.concatenate([-tail[::-1], np.linspace(-8, 8, 16_383), tail])
    # The barrier keeps XLA from building the grid while it compiles, which it does slowly.
    return build(terms, Quadrature(2), jax.lax.optimization_barrier(jnp.asarray(edges, dtype)))


@eqx.filter_jit
def _probabilities(problem: Problem) -> Vector:
    p = normal.cdf(_grid(Terms.of(in_one_precision(problem))).z)
    return jnp.minimum(p, 1 - jnp.finfo(p.dtype).epsneg)


@eqx.filter_jit
def _errors(problem: Problem, q: Vector, log_multiplier: Scalar) -> Float[Array, "5"]:
    terms = Terms.of(in_one_precision(problem))
    grid = _grid(terms)
    tiny = jnp.finfo(q.dtype).tiny ** 0.4
    x = terms.x + tiny
    # On a panel of no width the candidate cannot know which side of a jump is meant.
    wide = jnp.repeat(jnp.diff(grid.edges), 2) > 1e-9
    q, grid = (
        jnp.where(wide, q, 0),
        grid._replace(log_mass=jnp.where(wide, grid.log_mass, -jnp.inf)),
    )
    allowed = jnp.clip(q, grid.states.floor, terms.cap)
    rising = jax.lax.cummax(allowed)
    overspent = grid.price @ q - terms.x
    budget = jnp.where(log_multiplier == -jnp.inf, jnp.maximum(overspent, 0), jnp.abs(overspent))
    monotonicity = grid.price @ (jax.lax.cummax(q) - q)
    outside = grid.price @ jnp.abs(allowed - q) / x
    short = (terms.least - grid.shares @ q) / (jnp.abs(terms.least) + tiny)
    slack, complementarity = _stationarity(terms, grid, rising, log_multiplier)
    constraints = jnp.maximum(outside, short.max(initial=0))
    return jnp.stack([budget / x, monotonicity / x, constraints, slack, complementarity])


def _stationarity(terms: Terms, grid: Grid, q: Vector, log_multiplier: Scalar) -> Float[Array, "2"]:
    """The violations of G ≥ 0 and of G dQ = 0, in the form that allows for constraints.

    Q is a pile of layers of wealth, each covering the states from some p up, and G(p) is the net
    cost of such a layer. Q is optimal if no layer could begin somewhere cheaper that the floor
    allows, and none under the cap is worth adding.
    """
    tiny = jnp.finfo(q.dtype).tiny ** 0.4
    log_gain = grid.states.marginal(q)[0] - log_multiplier
    gain = jnp.exp(jnp.minimum(grid.log_mass + log_gain, 25))
    # Where p rounds to 1 the candidate cannot be seen, so it is taken to rise wherever that pays.
    unseen = normal.cdf(-grid.z) < 100 * jnp.finfo(q.dtype).eps
    gain = jnp.where(unseen, jnp.minimum(gain, grid.price), gain)
    tops = sums_above(jnp.vstack([grid.price - gain, grid.shares, grid.price]))
    # Layers so high that they cost next to nothing would multiply the quadrature error in G.
    worth = q * tops[-1, :-1]
    ceiling = jnp.max(jnp.where(worth >= 1e-4 * worth.max(), q, 0))
    held, floor = jnp.minimum(q, ceiling), jnp.minimum(grid.states.floor, ceiling)
    actual = tops[:-1, :-1] @ jnp.diff(held, prepend=jnp.zeros(1, q.dtype))
    spare = jnp.maximum(grid.shares @ q - terms.least, 0)
    room = jnp.where(q[-1] < terms.cap, 1 / tops[-1, 0], 0)
    size = (grid.price + gain) @ held / 2 + tiny

    def violations(subsidies: Float[Array, " averages"]) -> Float[Array, "2"]:
        signs = jnp.append(jnp.ones(1, q.dtype), -subsidies)
        slack = signs @ tops[:-1]
        best = cheapest_layers(tops[:-1], jax.lax.stop_gradient(slack), floor, ceiling)
        gap = signs @ (actual - best) + subsidies @ spare
        return jnp.abs(jnp.stack([slack.min() * room, gap / size]))

    subsidies = jnp.zeros(len(terms.averages), q.dtype)
    if terms.averages:
        merit = jax.value_and_grad(lambda subsidies: -violations(subsidies).sum())
        reach = (1e4 if terms.caps else 2) * tops[-1, 0]
        subsidies = maximise(merit, subsidies.size, reach, 1e-14)
    return violations(subsidies)
