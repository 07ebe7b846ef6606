"""A check that a solution is optimal, which shares no code with the solver or with `verify`.

The problem is concave, so a feasible payoff is optimal if it maximises the Lagrangian's linear
part, for any multipliers that are complementary. The solver's own serve as that certificate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

import robustq as rq

from .plain_model import claims_given, law_of, logsumexp, market_of, utility_of

# Wealth grows so fast under a mild power utility that its price reaches this far up.
_LOWEST_SCORE, _HIGHEST_SCORE = -11, 13
# Wealth in states that together cost less than this cannot matter to the value.
_LEAST_LAYER_PRICE = 1e-8
# Next to a pole, rounding in q moves u' by any amount. So the payoff that is tested is the
# solver's with this share of the budget added in every state, which is as good to nine digits.
_NUDGE = 1e-9


class Claimed(NamedTuple):
    """What the solver says of a problem: Q is at the scores of `nodes_for`."""

    q: np.ndarray
    log_multiplier: float
    shadow_prices: np.ndarray
    certainty_equivalent: float


def nodes_for(problem: rq.Problem, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Two Gauss nodes in each cell, with an edge on every break, and their log-probabilities."""
    breaks = law_of(problem.claim).breaks
    levels = [ndtri(each.level) for each in problem.constraints if hasattr(each, "level")]
    even = np.linspace(np.arcsinh(_LOWEST_SCORE / 3), np.arcsinh(_HIGHEST_SCORE / 3), cells)
    edges = np.sort(np.concatenate([3 * np.sinh(even), breaks, -breaks, levels]))
    middle, width = np.repeat(edges[1:] + edges[:-1], 2) / 2, np.repeat(np.diff(edges), 2)
    z = middle + width * np.tile([-1, 1], edges.size - 1) / np.sqrt(12)
    # In a narrower cell it is rounding that decides the side of a jump.
    with np.errstate(divide="ignore"):
        log_width = np.log(np.where(width > 1e-9, width / 2, 0))
    return z, log_width - z * z / 2 - np.log(2 * np.pi) / 2


def errors(
    problem: rq.Problem, z: np.ndarray, log_mass: np.ndarray, claimed: Claimed
) -> dict[str, float]:
    """The relative error in each condition of optimality, and in the certainty equivalent."""
    counts = log_mass > -np.inf
    z, log_mass, q = z[counts], log_mass[counts], claimed.q[counts]
    utility, market, x = utility_of(problem.utility), market_of(problem.market), float(problem.x)
    mass, price = np.exp(log_mass), np.exp(log_mass + market.log_kernel(z))
    claims, log_weights = claims_given(problem, z)
    wealth = q + claims + _NUDGE * x
    equivalent = utility.certainty_equivalent(wealth, log_mass + log_weights)

    floor, cap, growth = np.zeros_like(z), np.inf, 0.0 if market.cash_only else np.inf
    if isinstance(problem.utility, rq.Power):
        floor = np.maximum.accumulate(np.maximum(-claims.min(axis=0), 0))
    paid, bound_prices, unmet, idle = np.zeros_like(z), np.zeros_like(z), 0.0, 0.0
    relative_prices = claimed.shadow_prices * np.exp(-max(claimed.log_multiplier, -700))
    for constraint, multiplier in zip(problem.constraints, relative_prices, strict=True):
        match constraint:
            case rq.Floor():
                floor = np.maximum(floor, law_of(constraint.wealth).at(z))
            case rq.Cap():
                cap = min(cap, float(constraint.wealth))
            case rq.ValueAtRisk():
                above = z > ndtri(constraint.level)
                floor = np.maximum(floor, np.where(above, constraint.wealth, 0))
                bound_prices[np.argmax(above)] += multiplier
            case rq.ExpectedShortfall():
                share = mass * (z < ndtri(constraint.level)) / constraint.level
                spare = share @ q - constraint.wealth
                if constraint.total:  # The least tail mean of a sum is the sum of the tail means.
                    spare += share @ law_of(problem.claim).at(z)
                paid += multiplier * share
                unmet, idle = max(unmet, -spare / x), idle + multiplier * abs(spare) / x
            case rq.Leverage():
                growth = min(growth, constraint.ratio / market.gross_exposure)

    found = {
        "bounds": price @ np.abs(np.clip(np.maximum.accumulate(q), floor, cap) - q) / x,
        "averages": max(unmet, idle),
        "equivalent": abs(claimed.certainty_equivalent - equivalent) / (x + abs(equivalent)),
    }
    if claimed.log_multiplier == -np.inf:  # The cap is affordable in every state.
        return found | {"budget": max(price @ q / x - 1, 0), "gap": price @ (cap - q) / x}
    log_marginal = logsumexp(utility.log_marginal(wealth) + log_weights, axis=0)
    value = np.exp(np.minimum(log_mass + log_marginal - claimed.log_multiplier, 50))
    net = price - paid - value
    if growth == np.inf:
        gap = _gap(net, q, floor, cap, price)
    else:
        on_floor = np.abs(q - floor) @ bound_prices * (growth > 0)
        # The node beside a jump of the floor is a fraction of a cell up its ramp.
        gap = _gap_under_growth(net - bound_prices, q, floor[0], growth * np.diff(z), price * q)
        gap += max(on_floor - 2 * growth * np.diff(z).max() * (q @ bound_prices), 0)
        too_fast = np.maximum(q[1:] - q[:-1] * np.exp(growth * np.diff(z)), 0)
        found["growth"] = np.cumsum(price[::-1])[::-1][1:] @ too_fast / x
    return found | {"budget": abs(price @ q / x - 1), "gap": gap / ((price + value) @ q / 2)}


def _gap(net: np.ndarray, q: np.ndarray, floor: np.ndarray, cap: float, price: np.ndarray) -> float:
    """How much lower `net @ q` can be for a rising payoff within bounds, at about q's price."""
    # A layer is a unit of wealth in all states from one up. Each rise of the floor is a layer that
    # must begin where it does or lower. Above the floor one may begin anywhere, or not be bought.
    layers, layer_prices = (np.cumsum(row[::-1])[::-1] for row in (net, price))
    for_the_floor = np.minimum.accumulate(layers) @ np.diff(floor, prepend=0)
    heights = np.minimum(cap - floor[-1], price @ q / np.maximum(layer_prices, _LEAST_LAYER_PRICE))
    return abs(net @ q - for_the_floor - min(np.min(layers * heights), 0))


def _gap_under_growth(
    net: np.ndarray, q: np.ndarray, floor: float, allowed: np.ndarray, worth: np.ndarray
) -> float:
    """The same in log q, whose level is free above `floor`, and whose rises are 0 to `allowed`."""
    slopes, rises = np.cumsum((net * q)[::-1])[::-1], np.diff(np.log(q))
    level = max(-slopes[0], slopes[0] * (1 - floor / q[0]))
    # The level's error is spread by each state's `worth`, and taken off. Else it would count again
    # for every rise that is possible among states of no price.
    slopes -= np.sign(slopes[0]) * level * np.cumsum(worth[::-1])[::-1] / worth.sum()
    return level + np.sum(np.where(slopes[1:] > 0, rises, rises - allowed) * slopes[1:])
