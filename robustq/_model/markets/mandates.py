"""The growth-optimal portfolio of one period, where the choice of stocks is restricted.

Unrestricted, the portfolio π solves σᵀπ = θ. Restricted, it is the allowed π that brings σᵀπ
nearest to θ, and σᵀπ takes the place of θ as the price of risk. That loses nothing: a market with
this price of risk offers all that the restricted one does, and the hedge of a rising payoff in it
is a positive multiple of π, which is allowed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .matrices import inverse

Vector = Float[Array, " stocks"]
Matrix = Float[Array, "stocks stocks"]

# A reward of up to this many rounding errors of its terms counts as none.
_ROUNDINGS = 64
# A stock seldom enters or leaves the portfolio more than twice, so this stops only a cycle.
_STEPS_PER_STOCK = 10


def in_one_fund(theta: Vector, sigma: Matrix, mix: Vector, long_only: bool) -> Vector:
    """The multiple of `mix` to hold. A fund with a negative reward is sold short, if allowed."""
    volatility = jnp.linalg.norm(mix @ sigma)
    sharpe_ratio = mix @ sigma @ theta / volatility
    reward = sharpe_ratio if long_only else jnp.abs(sharpe_ratio)
    unrewarded = reward <= _ROUNDINGS * jnp.finfo(theta.dtype).eps * jnp.linalg.norm(theta)
    return jnp.where(unrewarded, 0, sharpe_ratio / volatility * mix)


@jax.jit
def without_short_sales(theta: Vector, sigma: Matrix) -> Vector:
    """The π ≥ 0 that minimises |σᵀπ - θ|: nonnegative least squares.

    Only the choice of stocks takes a search. Given that, π solves a linear system, and its
    derivatives are those of the system.
    """
    volatilities = jnp.linalg.norm(sigma, axis=1)
    directions = sigma / volatilities[:, None]
    correlation, sharpe_ratios = directions @ directions.T, directions @ theta
    search = _choose_stocks(*jax.lax.stop_gradient((correlation, sharpe_ratios)))
    risks = _best_risks(correlation, sharpe_ratios, search.held)
    return jnp.where(search.done, jnp.maximum(risks, 0) / volatilities, jnp.nan)


def _best_risks(correlation: Matrix, sharpe_ratios: Vector, held: Bool[Array, " stocks"]) -> Vector:
    """πᵢ times stock i's volatility, in the best portfolio of the `held` stocks alone."""
    identity = jnp.eye(held.size, dtype=correlation.dtype)
    among_held = jnp.where(held[:, None] & held[None], correlation, identity)
    return jnp.where(held, inverse(among_held) @ jnp.where(held, sharpe_ratios, 0), 0)


class _Search(NamedTuple):
    held: Bool[Array, " stocks"]
    risks: Vector  # Never negative, and zero where a stock is not held.
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def _choose_stocks(correlation: Matrix, sharpe_ratios: Vector) -> _Search:
    """Lawson and Hanson's active-set method, which ends at the exact set of stocks to hold.

    optax's `nnls` only approaches it, and so would leave small holdings where there are none.
    """
    stocks, eps = jnp.arange(sharpe_ratios.size), jnp.finfo(sharpe_ratios.dtype).eps

    def step(search: _Search) -> _Search:
        target = _best_risks(correlation, sharpe_ratios, search.held)
        # If the target sells short, go towards it until a holding reaches zero, and drop that.
        short = target < 0
        blocked = short.any()
        shares_of_way = jnp.where(short, search.risks / (search.risks - target), 1)
        risks = jnp.maximum(search.risks + shares_of_way.min() * (target - search.risks), 0)
        after_dropping = search.held & (stocks != jnp.argmin(shares_of_way))
        # If not, add the stock with the greatest reward beyond what the portfolio explains.
        rewards = jnp.where(search.held, 0, sharpe_ratios - correlation @ risks)
        after_adding = search.held | (stocks == jnp.argmax(rewards))
        rounding = _ROUNDINGS * eps * (jnp.abs(sharpe_ratios).max() + risks.sum())
        done = ~blocked & (rewards.max() <= rounding)
        held = jnp.where(blocked, after_dropping, jnp.where(done, search.held, after_adding))
        return _Search(held, jnp.where(held, risks, 0), done, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return ~search.done & (search.steps < _STEPS_PER_STOCK * stocks.size)

    nothing = jnp.zeros_like(sharpe_ratios)
    start = _Search(nothing > 0, nothing, jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, start)
