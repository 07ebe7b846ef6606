"""The proportions of stocks that make the most of a limit on leverage.

A fixed mix is a market of one fund, which matters only through its reward and its volatility per
unit of money in stocks. The mixes worth trying have the least volatility for their reward. They
maximise πᵀ(b - r) - ½ πᵀσσᵀπ - κ Σ|πᵢ| for some κ ≥ 0, which is the path of a lasso. It runs from
the unconstrained mix to the one stock with the greatest reward, so the search is in one number.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float
from scipy import optimize

from .._model.constraints import Leverage
from .._model.markets.multi_asset import MultiAsset, restrictions_of
from .._model.problem import Problem
from .._solvers.feasibility.cheapest import minimum_budget
from .._solvers.search import padded_for
from .._solvers.sharing import with_tables
from .._solvers.solution import AbstractSolver
from .._solvers.solve import DEFAULT_SOLVER, solve
from .._solvers.status import Status

Vector = Float[np.ndarray, " stocks"]

# The value need not be concave along the path, so this many places are tried before one is refined.
_SCANNED = 9
# The best place is found to this share of the path. Near it the value is level to rounding.
_PLACE_TOLERANCE = 1e-7
# A place must beat the one before it by this many roundings, so that noise never changes a mix.
_ROUNDINGS = 16
# At the greatest penalty nothing is held. This share of it is the path's other end.
_NEARLY_ALL = 1 - 1e-7


def best_mix(problem: Problem, solver: AbstractSolver = DEFAULT_SOLVER) -> Float[Array, " stocks"]:
    """The `mix` of stocks with the greatest value under the problem's `Leverage`.

    Without a `mix`, a limit on leverage scales down the unconstrained portfolio. Under a tight
    limit it is better to drop the short positions and the stocks that earn little. Use this when
    the limit binds on several stocks. It takes a few dozen solves, and cannot be traced.

    Args:
        problem: One with a `Leverage`, in a `MultiAsset` market of several stocks with constant
            coefficients. Its `long_only` is respected, and any `mix` that it has is ignored.
        solver: The method of each solve.

    Returns:
        The share of the money in stocks that goes to each, negative for a short sale. The sizes
        add up to 1. If no stock is worth holding, every mix gives cash, and the shares are equal.

    Raises:
        InfeasibleError: If the budget meets the constraints with no mix.

    Example:
        >>> market = rq.MultiAsset(r=0.02, b=[0.08, 0.04], sigma=[[0.2, 0], [0, 0.1]], T=1)
        >>> limited = rq.Problem(rq.Power(2), rq.Constant(0), market, 0, 100, [rq.Leverage(1)])
        >>> print(np.round(mix := rq.best_mix(limited), 3))  # with no limit it is 3 to 4
        [0.6 0.4]
        >>> print(np.round(rq.replicate(rq.solve(limited.replace(mix=mix))).holdings(0, 1), 1))
        [60. 40.]
    """
    path, dtype = _LassoPath.of(_checked_market(problem)), problem.x.dtype
    problem = with_tables(padded_for(solver, problem))  # Once for all the solves.

    @functools.cache
    def certainty_equivalent(place: float) -> float:
        candidate = with_mix(problem, path.mix_at(place))
        solution = solve(candidate, solver, throw=False)
        if int(solution.status) == Status.INFEASIBLE:
            return -np.inf
        if int(solution.status) != Status.SUCCESS:
            solve(candidate, solver)  # Raises, with the reason.
        return float(solution.certainty_equivalent)

    places, eps = np.linspace(0, 1, _SCANNED), float(np.finfo(dtype).eps)
    if all(certainty_equivalent(place) == -np.inf for place in places):
        cheapest = _maximum(
            lambda at: -float(minimum_budget(with_mix(problem, path.mix_at(at)))), places, eps
        )
        solve(with_mix(problem, path.mix_at(cheapest)), solver)  # Raises, unless it is feasible.
        places = np.union1d(places, cheapest)
    return jax.device_put(path.mix_at(_maximum(certainty_equivalent, places, eps)).astype(dtype))


def with_mix(problem: Problem, mix: Vector) -> Problem:
    """A problem as good as this one with a `mix` whose sizes add up to 1, in the same structure.

    Giving a market its first `mix` would compile the solver again. So the first stock becomes the
    fund instead, and the others become independent noise that earns no more than the bond.
    """
    market, dtype = _checked_market(problem), problem.x.dtype
    if type(market) is not MultiAsset or restrictions_of(market)[1] is not None:
        return problem.replace(**{"market.mix": mix.astype(dtype)})
    r, b, sigma = (np.asarray(array) for array in (market.r, market.b, market.sigma))
    rewards, volatilities = np.zeros(mix.size), np.eye(mix.size)
    rewards[0] = (b - r).ravel() @ mix
    volatilities *= np.linalg.norm(mix @ sigma.reshape(mix.size, mix.size))
    fund = {
        "market.b": (r + rewards).reshape(b.shape),
        "market.sigma": volatilities.reshape(sigma.shape),
    }
    return problem.replace(**{name: value.astype(dtype) for name, value in fund.items()})


def _checked_market(problem: Problem) -> MultiAsset:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem (load reads a file), got {problem!r:.80}")
    if problem.x.ndim or any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(problem)):
        raise ValueError("best_mix takes one problem at a time, outside jit, vmap and grad")
    market = problem.market
    if not isinstance(market, MultiAsset) or market.b.shape[-1] < 2:
        raise ValueError("best_mix needs a MultiAsset market with at least two stocks to mix")
    stocks = market.b.shape[-1]
    if (market.r.size, market.b.size, market.sigma.size) != (1, stocks, stocks**2):
        raise ValueError(
            "best_mix needs constant coefficients: where they change, so does the best mix, and a "
            "mix is fixed"
        )
    if not any(isinstance(constraint, Leverage) for constraint in problem.constraints):
        raise ValueError(
            "best_mix needs a Leverage among the constraints; without one, the market's own mix "
            "is the best, so leave mix out"
        )
    return market


class _LassoPath(NamedTuple):
    rewards: Vector  # b - r.
    inverse_sigma: Float[np.ndarray, "stocks stocks"]
    long_only: bool

    @classmethod
    def of(cls, market: MultiAsset) -> "_LassoPath":
        r, b, sigma = (np.asarray(array, float) for array in (market.r, market.b, market.sigma))
        long_only, _ = restrictions_of(market)
        return cls((b - r).ravel(), np.linalg.inv(sigma.reshape(b.size, b.size)), long_only)

    def mix_at(self, place: float) -> Vector:
        """The mix whose reward is the share `place` of the way from the least to the greatest.

        The penalty κ would be a worse measure, as the mix stands still over whole ranges of it.
        """
        greatest = _NEARLY_ALL * np.max(self.rewards if self.long_only else np.abs(self.rewards))
        if greatest <= 0:
            return np.full(self.rewards.size, 1 / self.rewards.size)

        def reward(penalty: float) -> float:
            return float(self.rewards @ self._mix(penalty))

        low, high = reward(0), reward(greatest)
        wanted = low + place * (high - low)
        if not (low < wanted < high and place < 1):
            return self._mix(greatest if place == 1 else 0)
        return self._mix(optimize.brentq(lambda at: reward(at) - wanted, 0, greatest))  # pyright: ignore

    def _mix(self, penalty: float) -> Vector:
        """The lasso's solution, with sizes that add up to 1.

        It is found from the dual, a least-squares problem in a box: minimise |σ⁻¹(b - r - u)| over
        |u| ≤ κ. Then σσᵀπ = b - r - u, and a stock is held only where u is on a side of the box.
        Without short sales the box has no lower side.
        """
        sides, u = np.ones(self.rewards.size), np.zeros(self.rewards.size)
        if penalty > 0 or self.long_only:
            box = (-np.inf if self.long_only else -penalty, penalty)
            theta = self.inverse_sigma @ self.rewards
            dual = optimize.lsq_linear(self.inverse_sigma, theta, box, "bvls", tol=1e-15)
            sides, u = dual.active_mask, dual.x
        portfolio = self.inverse_sigma.T @ self.inverse_sigma @ (self.rewards - u)
        portfolio = np.where((sides == 0) | (self.long_only & (portfolio < 0)), 0, portfolio)
        return portfolio / np.abs(portfolio).sum()


def _maximum(function: Callable[[float], float], places: np.ndarray, eps: float) -> float:
    """Where `function` is greatest: near the best of `places`. It may be -inf in some."""
    values = np.array([function(place) for place in places])
    finite = values[np.isfinite(values)]
    if not finite.size:
        return places[0]
    noise = _ROUNDINGS * eps * np.abs(finite).max()
    best = int(np.argmax(values >= finite.max() - noise))

    def loss(place: float) -> float:
        # Brent's method needs finite values. This one rises away from a place that has one.
        value = function(place)
        distance = abs(place - places[best])
        return -value if value > -np.inf else np.abs(finite).max() * (2 + distance)

    bounds = places[max(best - 1, 0)], places[min(best + 1, places.size - 1)]
    refined = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": _PLACE_TOLERANCE})
    return refined.x if -refined.fun > values[best] + noise else places[best]  # pyright: ignore
