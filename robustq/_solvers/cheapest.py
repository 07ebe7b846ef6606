"""The cheapest payoff that meets a problem's constraints."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.part import in_one_precision, is_valid
from .._model.problem import Problem
from .._numerics.ellipsoid import maximise
from .._numerics.quadrature import Quadrature
from .._xla.vectors import dot
from .failure import constant
from .projected_gradient.grid import Grid, build, first_span, spread
from .terms import Scalar, Terms, Vector

Subsidies = Float[Array, " averages"]

_RULE = Quadrature(4)
_PANELS = 256
# Edges crowd towards each jump of the cheapest payoff, which a coarser grid has placed roughly.
_CROWD = np.outer([-1, 1], 0.03 * 0.4 ** np.arange(8)).ravel()


@eqx.filter_jit
def minimum_budget(problem: Problem) -> Scalar:
    """The price of the cheapest payoff that meets the constraints; inf if they contradict.

    It includes what a utility that needs positive wealth implies. `problem.x` is ignored.
    """
    problem = in_one_precision(problem)
    terms = Terms.of(problem)
    cost = jnp.where(terms.contradicts(), jnp.inf, _cheapest(terms)[0])
    negligible = cost < 2 * jnp.finfo(cost.dtype).tiny ** 0.45
    return jnp.where(is_valid(problem), jnp.where(negligible, 0, cost), jnp.nan)


def screen(terms: Terms, budgeted: bool) -> tuple[Bool[Array, ""], Subsidies]:
    """Whether the problem is infeasible in a way that the floor's price does not show.

    Also the scores at which the cheapest payoff jumps: with edges there, a grid can afford the
    constraints whenever the problem can.
    """
    nowhere = jnp.full(len(terms.averages), jnp.inf, terms.x.dtype)
    if not (terms.averages and budgeted):
        return terms.contradicts(), nowhere
    grid = build(terms, Quadrature(8), spread(first_span(terms), 16))
    plain = grid.price @ jnp.maximum(grid.states.floor, terms.least.max())
    cost, jumps = jax.lax.cond(
        terms.x > 1.02 * plain, lambda: (0 * plain, nowhere), lambda: _cheapest(terms)
    )
    return terms.contradicts() | (terms.x < cost), jumps


def _cheapest(terms: Terms) -> tuple[Scalar, Subsidies]:
    fixed = constant(terms)
    span = first_span(fixed) + jnp.array([-2, 4], terms.x.dtype)
    if not terms.averages:
        # Floors that cross leave kinks inside panels, which only a fine grid makes harmless.
        grid = build(terms, _RULE, spread(span, 16 * _PANELS))
        return grid.price @ grid.states.floor, jnp.zeros(0, span.dtype)

    def edges_for(jumps: Subsidies) -> Array:
        crowds = jumps[:, None] + np.r_[0, _CROWD].astype(span.dtype)[None]
        return jnp.concatenate([spread(span, _PANELS), jnp.clip(crowds.ravel(), *span)])

    def improve(_: int, state: tuple[Subsidies, ...]) -> tuple[Subsidies, ...]:
        grid = build(fixed, _RULE, edges_for(state[0]))
        subsidies = _best_subsidies(fixed, grid)
        # The payoff jumps where the price falls to the subsidy that is paid there.
        levels = jnp.stack([average.weight.scores[0] for average in fixed.averages])
        heights = jnp.stack([average.weight.levels[0] for average in fixed.averages])
        paid = jnp.sum(
            jnp.where(levels[None] >= levels[:, None], (subsidies * heights)[None], 0), 1
        )
        jumps = jnp.interp(-jnp.log(paid), -grid.states.log_price, grid.z)
        return jumps, state[0], subsidies

    zeros = jnp.zeros(len(terms.averages), span.dtype)
    jumps, used, subsidies = jax.lax.fori_loop(0, 3, improve, (zeros, zeros, zeros))
    grid = build(terms, _RULE, edges_for(used))
    return jnp.maximum(_dual(terms, grid, subsidies)[0], grid.price @ grid.states.floor), jumps


def sums_above(rows: Float[Array, "rows n"]) -> Float[Array, "rows n+1"]:
    """Each row's sum from each node up, and from beyond the last."""
    return jax.lax.cumsum(jnp.pad(rows, ((0, 0), (0, 1))), axis=1, reverse=True)


def cheapest_layers(
    tops: Float[Array, "rows n+1"], net: Float[Array, " n+1"], floor: Vector, ceiling: Scalar
) -> Float[Array, " rows"]:
    """The totals of `tops` for the payoff between `floor` and `ceiling` that is cheapest by `net`.

    Wealth is bought in layers. Each covers the states from some node up, at the price `net` of
    that node, and must reach down to where the floor needs it, or further if that is cheaper.
    """
    reach = jax.lax.cummax(jnp.where(net <= jax.lax.cummin(net), jnp.arange(net.size), 0))
    layers = jnp.diff(floor, prepend=jnp.zeros(1, floor.dtype), append=ceiling[None])
    return dot(tops[:, reach], layers)


def _dual(terms: Terms, grid: Grid, subsidies: Subsidies) -> tuple[Scalar, Subsidies]:
    """A lower bound on the price, tight at the best subsidies, and its gradient in them."""
    floor, tops = grid.states.floor, sums_above(jnp.vstack([grid.price, grid.shares]))
    # Without a cap, no optimal payoff rises above what the plain one's price buys outright.
    plain = grid.price @ jnp.maximum(floor, terms.least.max())
    narrowest = jnp.min(jnp.where(grid.shares > 0, tops[:1, :-1], jnp.inf))
    ceiling = floor[-1] + jnp.minimum(2 * plain / narrowest, 1e6 * plain / tops[0, 0])
    ceiling = jnp.where(terms.cap < ceiling, terms.cap, jax.lax.stop_gradient(ceiling))
    net = jax.lax.stop_gradient(tops[0] - subsidies @ tops[1:])
    bought = cheapest_layers(tops, net, floor, ceiling)
    miss = terms.least - bought[1:]
    return bought[0] + subsidies @ miss, miss


def _best_subsidies(terms: Terms, grid: Grid) -> Subsidies:
    # Without a cap a subsidy cannot pass the price of a sure unit; with one, it can.
    factor = 1e4 if terms.caps else 1
    precision = float(jnp.finfo(grid.z.dtype).eps) ** 0.8 / factor
    dual = functools.partial(_dual, terms, grid)
    return maximise(dual, len(terms.averages), factor * grid.price.sum(), precision)
