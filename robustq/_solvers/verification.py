"""Checking any candidate against the optimality conditions of the paper's Theorem 3.10.

It has nodes of its own, and shares no grid code with a solver, so that a fault there cannot pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.display import repr_of_fields
from .._model.part import in_one_precision
from .._model.problem import Problem
from .._numerics import normal
from .._numerics.chain import least_above
from .._numerics.ellipsoid import maximise
from .._numerics.layers import cheapest_totals, layer_totals
from .._xla.compiled import compiled
from .feasibility.cheapest import MULTIPLIER_REACH_UNDER_CAP
from .quantile_problem import Coefficients, PerAverage, QuantileProblem, Scalar, Vector
from .sharing import with_tables
from .splits.family import has_splits
from .splits.inference import at_split_of

_TOLERANCE, _TOLERANCE_IN_FLOAT32 = 1e-5, 1e-3
# Cells are fine out to where p rounds to 1, so that a kink inside one costs about 1e-7, and
# coarser from there to where probabilities underflow.
_FINE_REACH, _FINE_EDGES, _TAIL_EDGES = 8, 16_383, 1024
# In a narrower cell, the candidate cannot know which side of a jump is meant.
_NARROWEST_CELL = 1e-9
# A ramp must reach a floor's jump at its very score, so a cell of this width is put just above.
_CELL_AT_A_JUMP = 1e-7
# A marginal value over e to this power fails the check anyway, and must not overflow.
_LARGEST_LOG_VALUE = 25
# The candidate is seen through p, which within so many roundings of 1 has too few digits.
_ROUNDINGS_UNSEEN = 100
# Layers that cost less than this share of the dearest would only multiply G's quadrature error.
_NEGLIGIBLE_LAYER = 1e-4
_MULTIPLIER_PRECISION = 1e-14


class Verification(eqx.Module):
    """How far a candidate is from meeting each condition, as a relative error.

    Attributes:
        budget: The gap between its price and x.
        monotonicity: The price of making it nondecreasing.
        constraints: The price of bringing it within its limits, or an average's shortfall.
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
        return repr_of_fields(self)


def verify(
    problem: Problem,
    quantile: Callable[[Array], Any],
    multiplier: ArrayLike | None = None,
    *,
    log_multiplier: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Verification:
    """Check that a quantile function and a multiplier are optimal for `problem`.

    Use it on a result from elsewhere, or for a second opinion on one of ours. The multipliers of
    constraints are inferred. So is the split of a total `ValueAtRisk`: the candidate is checked
    to meet the constraint and to be optimal for its own split, but not to have the best split.

    Args:
        problem: The problem.
        quantile: A function from a vector of probabilities to terminal wealth, in money.
        multiplier: λ, the marginal value of the budget.
        log_multiplier: log λ, to give instead where λ overflows.
        tolerance: The largest relative error to accept; by default 1e-5, and 1e-3 in float32.

    Returns:
        The error in each optimality condition. The result is true if all are within `tolerance`.

    Example:
        >>> solution = rq.solve(problem)
        >>> bool(rq.verify(problem, solution.quantile, solution.multiplier))
        True
        >>> bool(rq.verify(problem, solution.quantile, 1.01 * solution.multiplier))
        False
    """
    if not isinstance(problem, Problem) or not callable(quantile):
        raise ValueError("verify takes a problem, a function such as solution.quantile, and λ")
    if (multiplier is None) == (log_multiplier is None):
        raise ValueError("verify needs exactly one of multiplier and log_multiplier")
    problem = with_tables(in_one_precision(problem))
    if has_splits(problem):
        problem = at_split_of(problem, lambda p: _wealth(quantile, p))
    p = _probabilities(problem)
    q = _wealth(quantile, p)
    given = jnp.asarray(log_multiplier if multiplier is None else multiplier, p.dtype)
    if given.ndim:
        raise ValueError(f"the multiplier must be one number, got shape {given.shape}")
    if tolerance is None:
        tolerance = _TOLERANCE if p.dtype == jnp.float64 else _TOLERANCE_IN_FLOAT32
    return _check(problem, q, given, multiplier is None, tolerance)


def _wealth(quantile: Callable[[Array], Any], p: Vector) -> Array:
    q = jnp.asarray(quantile(p), p.dtype)
    if q.shape not in ((), p.shape):
        raise ValueError(f"quantile must return one wealth per probability, got shape {q.shape}")
    return q


class _Nodes(NamedTuple):
    """The nodes of the two-point Gauss rule on fine cells, and the problem's data on them."""

    z: Vector
    log_mass: Vector  # -inf in a cell that is too narrow to count.
    price: Vector
    shares: Float[Array, "averages n"]
    floor: Vector
    log_growth: Vector | None
    data: Coefficients

    @classmethod
    def of(cls, problem: QuantileProblem) -> "_Nodes":
        dtype = problem.x.dtype
        farthest = normal.farthest_score(dtype)
        tail = np.linspace(_FINE_REACH, farthest, _TAIL_EDGES)[1:]
        even = np.r_[-tail[::-1], np.linspace(-_FINE_REACH, _FINE_REACH, _FINE_EDGES), tail]
        breaks = [scores for scores in problem.breaks() if scores is not None]
        if problem.max_growth is not None:
            jumps = (floor.breaks() for floor in problem.floors)
            breaks += [scores + _CELL_AT_A_JUMP for scores in jumps if scores is not None]
        # The barrier keeps XLA from building the nodes while it compiles, which it does slowly.
        edges = jax.lax.optimization_barrier(jnp.asarray(even, dtype))
        if breaks:
            edges = jnp.sort(jnp.clip(jnp.concatenate([edges, *breaks]), -farthest, farthest))
        middle, width = jnp.repeat(edges[1:] + edges[:-1], 2) / 2, jnp.repeat(jnp.diff(edges), 2)
        z = middle + width * np.tile([-1, 1], edges.size - 1).astype(dtype) / 12**0.5
        log_mass = jnp.log(width / 2) + normal.log_density(z)
        log_mass = jnp.where(width > _NARROWEST_CELL, log_mass, -jnp.inf)
        data = problem.at(z)
        # Rounding may put a node of a cell of no width on either side of a floor's jump.
        floor, log_growth = jax.lax.cummax(jnp.where(log_mass > -jnp.inf, data.floor, 0)), None
        if (max_growth := problem.max_growth) is not None:
            log_growth = max_growth * z
            floor = least_above(floor, log_growth)
        price = jnp.exp(log_mass + data.log_kernel)
        shares = data.average_weights * jnp.exp(log_mass)[None]
        return cls(z, log_mass, price, shares, floor, log_growth, data)


@compiled
def _probabilities(problem: Problem) -> Vector:
    p = normal.cdf(_Nodes.of(QuantileProblem.of(problem)).z)
    return jnp.minimum(p, 1 - jnp.finfo(p.dtype).epsneg)


@compiled
def _check(
    problem: Problem, q: Array, multiplier: Scalar, is_logarithm: bool, tolerance: float
) -> Verification:
    stated = QuantileProblem.of(problem)
    nodes, log_multiplier = _Nodes.of(stated), multiplier if is_logarithm else jnp.log(multiplier)
    tiny = _tiny(q)
    x, price = stated.x + tiny, nodes.price
    q = jnp.where(nodes.log_mass > -jnp.inf, q, 0)
    bounded = jnp.clip(q, nodes.floor, stated.cap)
    rising = allowed = jax.lax.cummax(bounded)
    if nodes.log_growth is not None:
        # Near 1, the rounding of p makes a staircase of the candidate, which no ramp could climb.
        is_smooth = normal.cdf(-nodes.z) > jnp.finfo(q.dtype).eps ** 0.5
        allowed = jnp.maximum(
            rising, least_above(jnp.where(is_smooth, rising, 0), nodes.log_growth)
        )
    if stated.cash_only is not None:
        allowed = jnp.where(stated.cash_only, allowed[-1], allowed)

    overspent = price @ q - stated.x
    # At λ = 0 the budget need not all be spent.
    budget = jnp.where(log_multiplier == -jnp.inf, jnp.maximum(overspent, 0), jnp.abs(overspent))
    monotonicity = price @ (jax.lax.cummax(q) - q)
    outside = price @ (jnp.abs(bounded - q) + allowed - rising) / x
    least = stated.least_averages
    short = (least - nodes.shares @ q) / (jnp.abs(least) + tiny)
    constraints = jnp.maximum(outside, short.max(initial=0))
    stationarity = _stationarity(stated, nodes, allowed, log_multiplier)
    errors = jnp.stack([budget / x, monotonicity / x, constraints, *stationarity])
    return Verification(*errors, residual=errors.max(), success=errors.max() <= tolerance)


def _stationarity(
    problem: QuantileProblem, nodes: _Nodes, q: Vector, log_multiplier: Scalar
) -> Float[Array, "2"]:
    """The violations of G ≥ 0 and of G dQ = 0, in the form (3.11) that allows for constraints.

    Q is a sum of layers of wealth, each covering the states from some p up, and G(p) is the net
    cost of such a layer. Q is optimal if no layer under the cap is worth adding, and no other
    payoff of its height that the constraints allow has a lower net cost.
    """
    log_value = nodes.log_mass + nodes.data.integrand.log_marginal(q)[0] - log_multiplier
    value = jnp.exp(jnp.minimum(log_value, _LARGEST_LOG_VALUE))
    value = jnp.where(nodes.log_mass > -jnp.inf, value, 0)
    # Where p rounds to 1 the candidate cannot be seen, so it is taken to rise wherever that pays.
    unseen = normal.cdf(-nodes.z) < _ROUNDINGS_UNSEEN * jnp.finfo(q.dtype).eps
    value = jnp.where(unseen, jnp.minimum(value, nodes.price), value)
    rows = jnp.vstack([nodes.price - value, nodes.shares])
    if problem.cash_only is not None:  # Then the only layer is the one that covers every state.
        whole = jnp.zeros_like(rows).at[:, 0].set(rows.sum(axis=1))
        rows = jnp.where(problem.cash_only, whole, rows)
    layers, sure_price = layer_totals(rows, nodes.log_growth), nodes.price.sum()

    worth = q * layer_totals(nodes.price[None])[0, :-1]
    ceiling = jnp.max(jnp.where(worth >= _NEGLIGIBLE_LAYER * worth.max(), q, 0))
    clipped, floor = jnp.minimum(q, ceiling), jnp.minimum(nodes.floor, ceiling)
    spare = jnp.maximum(nodes.shares @ q - problem.least_averages, 0)
    may_add = jnp.where(q[-1] < problem.cap, 1 / sure_price, 0)
    size = (nodes.price + value) @ clipped / 2 + _tiny(q)

    def violations(average_multipliers: PerAverage) -> Float[Array, "2"]:
        factors = jnp.append(jnp.ones(1, q.dtype), -average_multipliers)
        best = cheapest_totals(rows, factors @ rows, floor, ceiling, nodes.log_growth)
        gap = factors @ (rows @ clipped - best) + average_multipliers @ spare
        return jnp.abs(jnp.stack([jnp.min(factors @ layers) * may_add, gap / size]))

    multipliers = jnp.zeros(len(problem.averages), q.dtype)
    if problem.averages:
        merit = jax.value_and_grad(lambda multipliers: -violations(multipliers).sum())
        reach = (MULTIPLIER_REACH_UNDER_CAP if problem.caps else 2) * sure_price
        multipliers = maximise(merit, multipliers.size, reach, _MULTIPLIER_PRECISION).point
    return violations(multipliers)


def _tiny(like: Array) -> float:
    """An amount of money that is nothing, but is far above the margin over a pole at zero."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4
