"""The cheapest payoff that meets a problem's constraints.

With bounds alone it is the floor. An average makes it a linear programme, which is solved through
its dual: a concave function of the averages' multipliers.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.part import in_one_precision, is_valid
from ..._model.problem import Problem
from ..._numerics.ellipsoid import maximise
from ..._numerics.layers import cheapest_totals, layer_totals
from ..._numerics.quadrature import Quadrature
from ..._xla.compiled import compiled
from ..failure import constant
from ..grid import END_WEIGHT, Grid, Span, build, edges_across, first_span
from ..quantile_problem import PerAverage, QuantileProblem, Scalar
from ..sharing import shared_form
from ..splits.derivatives import moving_split
from ..splits.family import Family, PerLimit, has_splits
from ..splits.search import Merit, best_split

_ORDER, _PANELS = 4, 256
# Floors that cross leave kinks inside panels, which only a fine grid makes harmless.
_PANELS_FOR_FLOORS = 4096
# A floor may grow without bound, so the span reaches further than a solve's first one.
_BEYOND_FIRST_SPAN = (-2, 4)
# Edges crowd towards each jump of the cheapest payoff, from half a panel away down to 5e-5.
_CROWD = np.r_[0, np.outer([-1, 1], 0.03 * 0.4 ** np.arange(8)).ravel()]
# The jumps are placed on one grid and then on a better one; the third grid gives the price.
_GRIDS = 3
# A budget this far above the price of a plainly feasible payoff needs no linear programme.
_CLEARLY_ENOUGH = 1.02
# No payoff is tried that is more than this many times the plainly feasible one.
_MOST_CONCENTRATION = 1e6
# Without a cap a multiplier cannot pass the price of a sure unit. With one it can, by far.
MULTIPLIER_REACH_UNDER_CAP = 1e4


def minimum_budget(problem: Problem) -> Scalar:
    """The price today of the cheapest payoff that meets the constraints.

    Use it to find the capital that a set of limits needs. It includes what a utility that needs
    positive wealth implies.

    Args:
        problem: The problem; its budget `x` is ignored.

    Returns:
        An amount of money today; infinite if the constraints contradict each other.

    Example:
        >>> guaranteed = problem.replace(constraints=[rq.Floor(5)])
        >>> print(f"{rq.minimum_budget(guaranteed):.4f}")
        4.9010
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem (load reads a file), got {problem!r:.80}")
    return _minimum_budget(shared_form(in_one_precision(problem)))


@compiled
def _minimum_budget(problem: Problem) -> Scalar:
    cost = _least_cost_over_splits(problem) if has_splits(problem) else least_cost(problem)
    # The margin above a pole at zero, tiny^0.5, is no cost.
    negligible = cost < 2 * jnp.finfo(cost.dtype).tiny ** 0.45
    return jnp.where(is_valid(problem), jnp.where(negligible, 0, cost), jnp.nan)


def least_cost(problem: Problem) -> Scalar:
    """The minimum budget of a valid problem that has no splits."""
    stated = QuantileProblem.of(problem)
    return jnp.where(stated.is_contradictory(), jnp.inf, _least_cost(stated))


def _least_cost_over_splits(problem: Problem) -> Scalar:
    family = Family.of(problem)
    fixed = constant(family)

    def attempt(chance: PerLimit, floor: PerLimit) -> tuple[Merit, None]:
        return Merit.of_cost(lambda *split: least_cost(fixed.member(*split)), chance, floor), None

    def merit_at(inputs: tuple[Family, None], _: None, chance: PerLimit, floor: PerLimit) -> Scalar:
        return -least_cost(inputs[0].member(chance, floor))

    best = best_split(fixed, attempt, budget=jnp.full_like(fixed.rest.x, -jnp.inf))
    split = moving_split((family, None), best.trial, merit_at)
    cost = least_cost(family.member(split.chance, split.floor))
    return jnp.where(best.is_certain, cost, jnp.nan)


class Screening(NamedTuple):
    """What can be said of a problem before it is solved.

    Attributes:
        infeasible: Whether it is so in a way that the price of the floor does not show.
        jumps: The scores at which the cheapest payoff jumps; infinite if they do not matter. With
            edges there, a grid can afford the constraints whenever the problem can.
    """

    infeasible: Bool[Array, ""]
    jumps: PerAverage


def screen(problem: QuantileProblem, has_budget: bool) -> Screening:
    """Look for infeasibility, at little cost if the budget is clearly enough."""
    nowhere = jnp.full(len(problem.averages), jnp.inf, problem.x.dtype)
    if not (problem.averages and has_budget):
        return Screening(problem.is_contradictory(), nowhere)
    coarse = build(problem, Quadrature(8, END_WEIGHT), edges_across(first_span(problem), 16))
    plain_cost = _plain_cost(problem, coarse)

    def exactly() -> tuple[Scalar, PerAverage]:
        dual = _solve_dual(problem)
        return dual.value, dual.jumps

    enough = problem.x > _CLEARLY_ENOUGH * plain_cost
    cost, jumps = jax.lax.cond(enough, lambda: (0 * plain_cost, nowhere), exactly)
    return Screening(problem.is_contradictory() | (problem.x < cost), jumps)


def _least_cost(problem: QuantileProblem) -> Scalar:
    """The least cost, with its derivatives."""
    if not problem.averages:
        edges = edges_across(_span(constant(problem)), _PANELS_FOR_FLOORS)
        grid = build(problem, _rule(problem), edges)
        return grid.price @ grid.floor
    dual = _solve_dual(constant(problem))
    grid = build(problem, _rule(problem), dual.edges)
    lagrangian = _lagrangian_at_optimum(problem, grid, dual.multipliers)
    return dual.value + (lagrangian - jax.lax.stop_gradient(lagrangian))


def _span(problem: QuantileProblem) -> Span:
    return first_span(problem) + jnp.array(_BEYOND_FIRST_SPAN, problem.x.dtype)


def _rule(problem: QuantileProblem) -> Quadrature:
    """A ramp must reach a floor's jump at the very score of it, which takes a node there."""
    return Quadrature(_ORDER, 0.0 if problem.max_growth is None else END_WEIGHT)


def _plain_cost(problem: QuantileProblem, grid: Grid) -> Scalar:
    """The price of a plainly feasible payoff: in every state, what the averages must reach."""
    return grid.price @ jnp.maximum(grid.floor, problem.least_averages.max())


class _Dual(NamedTuple):
    """The dual's optimum on the grid with these `edges`, and where it says the payoff jumps."""

    value: Scalar
    multipliers: PerAverage
    edges: Float[Array, " edges"]
    jumps: PerAverage


def _solve_dual(problem: QuantileProblem) -> _Dual:
    span, dtype = _span(problem), problem.x.dtype
    reach = MULTIPLIER_REACH_UNDER_CAP if problem.caps else 1
    precision = float(jnp.finfo(dtype).eps) ** 0.8 / reach
    # Each average's weight is one step: `heights` below `ends`, and zero above.
    ends = jnp.stack([average.weight.scores[0] for average in problem.averages])
    heights = jnp.stack([average.weight.levels[0] for average in problem.averages])

    def edges_around(jumps: PerAverage) -> Float[Array, " edges"]:
        crowds = jumps[:, None] + _CROWD.astype(dtype)[None]
        return jnp.concatenate([edges_across(span, _PANELS), jnp.clip(crowds.ravel(), *span)])

    def on_better_grid(_: int, before: _Dual) -> _Dual:
        edges = edges_around(before.jumps)
        grid = build(problem, _rule(problem), edges)
        dual = functools.partial(_dual_function, problem, grid)
        multipliers, value = maximise(dual, ends.size, reach * grid.price.sum(), precision)
        if grid.log_growth is not None:
            return _Dual(value, multipliers, edges, _tops_of_ramps(grid))
        # The payoff jumps where the kernel falls to what the multipliers pay for wealth there.
        paid = jnp.where(ends[None] >= ends[:, None], (multipliers * heights)[None], 0).sum(axis=1)
        jumps = jnp.interp(-jnp.log(paid), -grid.data.log_kernel, grid.z)
        return _Dual(value, multipliers, edges, jumps)

    zeros = jnp.zeros_like(ends)
    first = _Dual(zeros[0], zeros, edges_around(zeros), zeros)
    return jax.lax.fori_loop(0, _GRIDS, on_better_grid, first)


def _tops_of_ramps(grid: Grid) -> PerAverage:
    """Where the layer that buys each average most cheaply levels off, as Q may not jump."""
    layers = layer_totals(jnp.vstack([grid.price, grid.shares]), grid.log_growth)[:, :-1]
    return grid.z[jnp.argmax(jnp.where(layers[:1] > 0, layers[1:] / layers[:1], 0), axis=1)]


def _dual_function(
    problem: QuantileProblem, grid: Grid, multipliers: PerAverage
) -> tuple[Scalar, PerAverage]:
    """A lower bound on the cost, tight at the best multipliers, and its gradient in them."""
    rows = jnp.vstack([grid.price, grid.shares])
    # No optimal payoff rises above what the plain one's price buys outright, in the cheapest layer
    # that counts in an average. Twice that keeps the programme bounded, and does not bind.
    layer_prices = layer_totals(grid.price[None])[0, :-1]
    cheapest_layer = jnp.min(jnp.where(grid.shares > 0, layer_prices[None], jnp.inf))
    height = jnp.minimum(2 / cheapest_layer, _MOST_CONCENTRATION / layer_prices[0])
    ceiling = jax.lax.stop_gradient(grid.floor[-1] + height * _plain_cost(problem, grid))
    ceiling = jnp.where(problem.cap < ceiling, problem.cap, ceiling)
    net_price = grid.price - multipliers @ grid.shares
    totals = cheapest_totals(rows, net_price, grid.floor, ceiling, grid.log_growth)
    shortfalls = problem.least_averages - totals[1:]
    return totals[0] + multipliers @ shortfalls, shortfalls


def _lagrangian_at_optimum(problem: QuantileProblem, grid: Grid, multipliers: PerAverage) -> Scalar:
    """The Lagrangian at the cheapest payoff, whose derivatives are those of the least cost.

    At the best multipliers the dual has a kink, where several payoffs tie. The cheapest feasible
    one is the combination of them that meets each binding average exactly.
    """
    count, dtype = multipliers.size, multipliers.dtype
    eps = float(jnp.finfo(dtype).eps)
    nudges = np.array(list(itertools.product((-1, 1), repeat=count)), dtype) * eps**0.4

    def tied_payoff(nudge: PerAverage) -> tuple[Scalar, PerAverage]:
        value, shortfalls = _dual_function(problem, grid, multipliers * (1 + nudge))
        return value - (multipliers * nudge) @ shortfalls, shortfalls

    values, shortfalls = jax.lax.map(tied_payoff, nudges)
    binds = multipliers > eps**0.5 * grid.price.sum()
    sizes = jnp.abs(shortfalls).max(axis=0) + jnp.finfo(dtype).tiny
    scaled = jnp.where(binds[:, None], shortfalls.T / sizes[:, None], 0)
    equations = jax.lax.stop_gradient(jnp.vstack([jnp.ones_like(values), scaled]))
    weights = jnp.linalg.pinv(equations)[:, 0]
    return weights @ values / weights.sum()
